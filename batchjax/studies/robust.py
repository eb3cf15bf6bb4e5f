"""Robust-design estimates of a chunk: by period, or of the change between two periods."""

from typing import Any

import numpy as np

from batchjax.errors import InputError
from batchjax.histories.robust.estimates import QUANTITIES
from batchjax.histories.robust.many import estimate_many
from batchjax.histories.robust.tables import size_interval
from batchjax.inference.intervals import normal_quantile
from batchjax.inference.many import ManyFits
from batchjax.inference.rows import Quantity, series_labels
from batchjax.options import number, numbers
from batchjax.status import OK
from batchjax.studies.sample import Sample


def by_period(
    sample: Sample,
    level: float,
    options: dict[str, Any],
    *,
    size: str = "N",
    first: int = 0,
    stop: int | None = None,
) -> ManyFits:
    """The estimates from the periods ``first`` to ``stop``, with the intervals of ``robust``."""
    statistics, periods = sample.statistics(first, stop), (sample.source.periods or ())[first:stop]
    key, seeds = repr((first, stop, options)), sample.bootstrap_seeds(first)
    if key not in sample.shared:
        sample.shared[key] = estimate_many(statistics, periods, seeds=seeds, level=level, **options)
    found = sample.shared[key]
    columns = {name: found.quantities[name].columns for name in QUANTITIES}
    estimate, se = (found.quantities[size].columns[name] for name in ("estimate", "se"))
    if not sample.realised:
        # About the expected N, the variance also holds the Poisson variance of the number alive.
        se = np.sqrt(se**2 + estimate)
        if "log_N" in found.quantities and size == "N":
            se = estimate * found.quantities["log_N"].columns["se"]
    lower, upper = size_interval(estimate, se, statistics, level)
    columns["N"] = columns["N"] | {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    occasions = range(first + 1, first + len(periods) + 1)
    quantities = {
        name: Quantity(series_labels(name, None, occasions[: each["se"].shape[1]]), each)
        for name, each in columns.items()
    }
    others = found.quantities.keys() - {*QUANTITIES, "N_kendall", "log_N"}
    return found._replace(quantities=quantities | {x: found.quantities[x] for x in sorted(others)})


def change(
    sample: Sample, level: float, options: dict[str, Any], pair: Any, window: Any
) -> ManyFits:
    """``N[b] / N[a] - 1``, with each N fitted apart, from the ``window`` periods around it."""
    count = len(sample.source.periods or ())
    if pair is None or window is None:
        raise InputError("Give change, such as [5, 35], together with window, such as 9.")
    width = number("window", window, 3, count, whole=True)
    half = width // 2
    centres = numbers("change", pair, 1 + half, count - half, whole=True).tolist()
    if width % 2 == 0 or len(centres) != 2 or centres[1] - centres[0] < width:
        raise InputError("change takes two periods at least a window apart, and window is odd.")
    sizes = [
        by_period(sample, level, options, first=centre - half - 1, stop=centre + half)
        .quantities["N"]
        .columns
        for centre in centres
    ]
    size, se = (np.array([each[name][:, half] for each in sizes]) for name in ("estimate", "se"))
    before, after = (sample.truth("N", centre) for centre in centres)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio, spread, truth = size[1] / size[0], np.hypot(*(se / size)), after / before - 1
        factor = np.exp(normal_quantile(level) * spread)
        columns = {"estimate": ratio - 1, "se": ratio * spread, "status": np.full(len(ratio), OK)}
        columns |= {"lower": ratio / factor - 1, "upper": ratio * factor - 1}
    columns = {name: values[:, None] for name, values in columns.items()}
    found = Quantity([{"parameter": "change"}], columns | {"truth": truth})
    return ManyFits({"change": found}, np.ones(len(ratio), bool))
