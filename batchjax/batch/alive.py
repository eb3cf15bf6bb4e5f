"""How many of each cohort were alive on each occasion, given all of its counts."""

import numpy as np
import pandas as pd

from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.inference.fitted import Fitted


def alive_table(objective: MarkedObjective, fitted: Fitted, level: float) -> pd.DataFrame:
    """The posterior mean, with a standard deviation and interval that also cover the parameters.

    The mean and the variance given the parameters are exact. The interval is that of a beta
    distribution with the same mean and variance over the possible numbers.
    """
    from scipy.special import betaincinv

    design = objective.design
    at_catch = design.chains.at_catch
    mean, variance, slopes = (x[at_catch] for x in objective.alive(fitted.theta))
    variance = np.maximum(variance, 0) + fitted.covariance.variance(slopes)
    cohort, step = np.nonzero(at_catch)
    least, most = (x[0][at_catch] for x in objective.cells.alive_range())
    mean = np.clip(mean, least, most)  # only rounding can take it outside
    span = most - least + 1
    share = (mean - least + 0.5) / span
    size = np.maximum(share * (1 - share) * span**2 / np.maximum(variance, 1e-6) - 1, 1e-3)
    tails = np.array([[1 - level], [1 + level]]) / 2
    quantiles = least + np.floor(span * betaincinv(share * size, (1 - share) * size, tails))
    columns = {"mean": mean, "sd": np.sqrt(variance)}
    columns |= dict(zip(("lower", "upper"), np.minimum(quantiles, most), strict=True))
    known = fitted.estimable(slopes / (1 + mean[:, None]))
    return pd.DataFrame(
        design.labels(cohort, step)
        | {name: np.where(known, x, np.nan) for name, x in columns.items()}
    )
