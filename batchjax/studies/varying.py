"""Rates that vary at random from one occasion to the next, in any simulator."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit

from batchjax.studies.draws import Draw, Simulator
from batchjax.studies.settings import logit_sd

SPREADS = {"phi_sd": "phi", "p_sd": "p"}


def with_varying_rates(
    build: Callable[..., Simulator], settings: Mapping[str, Any], spreads: Mapping[str, Any]
) -> Simulator:
    """Each study gets its own rates, normal on the logit scale about those of ``settings``.

    Its ``expected`` values are those at its own rates, with ``phi_mean``, ``phi_sd`` and so on. In
    a robust design, the occasions of a period share one effect.
    """
    steady = build(**settings)
    sds = {SPREADS[name]: logit_sd(name, value) for name, value in spreads.items()}
    if not any(sds.values()):
        return steady
    restated = {**settings, **steady.restated}
    periods = steady.periods if "periods" in settings else None

    def varied(rng: np.random.Generator) -> Simulator:
        rates = {}
        for name in sorted(sds):
            lengths = periods if periods and name == "p" else (1,) * len(restated[name])
            effects = np.repeat(rng.normal(0, sds[name], len(lengths)), lengths)
            rates[name] = expit(logit(restated[name]) + effects)
        return build(**(restated | rates))

    varied(np.random.default_rng(0))  # some kinds of heterogeneity need equal rates
    about = {f"{name}_mean": steady.means[name] for name in sds if name in steady.means}
    about |= {f"{name}_sd": sd for name, sd in sds.items()}

    def draw(rng: np.random.Generator) -> Draw:
        drawn = varied(rng).draw(rng)
        return drawn._replace(expected=drawn.expected | about)

    return steady._replace(draw=draw)
