"""One simulated study, with its true values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax import options
from batchjax.progress import shows_progress
from batchjax.studies.draws import Draw
from batchjax.studies.populations import simulator

if TYPE_CHECKING:
    import pandas as pd

    from batchjax.data.types import Data


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated ``data``, the ``truth`` behind them, and the ``settings`` that draw them again.

    ``truth`` has the columns ``parameter``, ``occasion``, ``value`` and ``expected``. The last two
    differ for numbers of animals: ``value`` is the number in this draw. ``options`` are those that
    ``fit`` needs for a design with reused, removed, reared or lost marks.
    """

    data: Data
    truth: pd.DataFrame
    settings: Mapping[str, Any]
    options: Mapping[str, Any] = field(default_factory=dict)

    def save(
        self, out: str | PathLike[str], *, layout: str | None = None, force: bool = False
    ) -> None:
        """Write the data, ``truth.csv`` and ``settings.json`` into the folder ``out``."""
        from batchjax.studies.writing import save_simulation

        save_simulation(self, out, layout, force)


@shows_progress("Simulating")
def simulate(kind: str, *, seed: Any = 0, **settings: Any) -> Simulation:
    """Simulate a study with known true values.

    The settings of each kind:

    - ``batch``: ``phi``, ``p``, ``occasions``, and ``releases`` or a superpopulation ``N``.
      Also ``colours``, ``periods``, ``recaptures``, ``loss``, ``reared``, ``lead``, ``retention``
      and ``trial``.
    - ``open``: ``N`` (the superpopulation), ``occasions``, ``phi``, ``p`` and ``entry``.
    - ``closed``: ``N``, ``occasions``, ``p`` or ``p_star``, ``c`` (recapture), and
      ``heterogeneity`` (``normal``, ``darroch`` or ``beta``) with its ``spread``.
    - ``robust``: ``periods``, ``phi``, ``N`` or ``births``, capture as for ``closed``,
      ``persistent``, ``arrivals`` (``RD``, ``ED1`` or ``ED2``), and ``increase`` in births from
      period ``increase_at``.
    - ``run``: ``N``, ``occasions``, ``releases`` and ``p``. Also ``entry``, ``run_sd``, ``travel``,
      ``spread``, ``travel_sd`` and ``missing``, as for ``design``.

    Args:
        kind: ``batch``, ``open``, ``closed``, ``robust`` or ``run``.
        seed: A number. ``[study seed, scenario, replicate]`` gives the data of that replicate of a
            simulation study.
        settings: As above. Probabilities may be lists over time. ``phi_sd`` and ``p_sd`` make them
            vary at random among occasions, with this standard deviation on the logit scale.

    Returns:
        An object with the ``data``, a table of the ``truth``, the ``settings``, the ``options``
        that ``fit`` needs for them, and ``save(out, layout=None, force=False)``.

    Raises:
        InputError: A setting is unknown, absent or out of range.

    Examples:
        >>> study = bj.simulate("batch", releases=100, occasions=3, phi=0.8, p=0.3)
        >>> study.data.releases.tolist()
        [100.0, 100.0, 100.0]
        >>> study.truth.query("parameter == 'phi'")["value"].tolist()
        [0.8, 0.8]
    """
    settings = {name: value for name, value in settings.items() if value is not None}
    source, seeds = simulator(kind, settings), options.seeds(seed)
    draw = source.draw(np.random.default_rng(seeds))
    recorded = {name: np.asarray(value).tolist() for name, value in settings.items()}
    recorded = {"kind": kind, **recorded, "seed": seeds if len(seeds) > 1 else seeds[0]}
    return Simulation(source.data(draw), _truth(draw), recorded, source.fit_options(draw))


def _truth(draw: Draw) -> pd.DataFrame:
    import pandas as pd

    rows = []
    for name, expected in draw.expected.items():
        values = np.atleast_1d((draw.expected | draw.realised)[name])
        rows += [
            (name, i + 1 if np.ndim(expected) else None, float(values[i]), float(mean))
            for i, mean in enumerate(np.atleast_1d(expected))
            if not np.isnan(mean)
        ]
    table = pd.DataFrame(rows, columns=["parameter", "occasion", "value", "expected"])
    return table.astype({"occasion": "Int64"})
