"""Wald intervals that respect a parameter's range."""

from statistics import NormalDist

import numpy as np

from batchjax.inference.links import Link
from batchjax.options import confidence


def normal_quantile(level: float) -> float:
    """The number of standard errors on each side of an interval at this confidence level."""
    return NormalDist().inv_cdf((1 + confidence(level)) / 2)


def wald(
    link: Link, predictor: np.ndarray, variance: np.ndarray, level: float, df: float = np.inf
) -> dict[str, np.ndarray]:
    """The estimate, its standard error and its interval, from a predictor and its variance."""
    se = np.sqrt(variance)
    reach = quantile(level, df) * se
    return {
        "estimate": link.inverse(predictor),
        "se": link.slope(predictor) * se,
        "lower": link.inverse(predictor - reach),
        "upper": link.inverse(predictor + reach),
    }


def abundance_interval(
    estimate: np.ndarray, se: np.ndarray, seen: np.ndarray | float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """An interval that is log-normal in the number never seen, so stays above ``seen``.

    The method of Chao (1987). With ``seen = 0`` it is the usual log-normal interval.
    """
    unseen = np.maximum(estimate - seen, 0.0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread = np.sqrt(np.log1p(np.where(unseen > 0, se / unseen, 0 * se) ** 2))
        factor = np.exp(normal_quantile(level) * spread)
        return seen + unseen / factor, seen + unseen * factor


def quantile(level: float, df: float) -> float:
    """As ``normal_quantile``, or Student's where the degrees of freedom are finite."""
    if not np.isfinite(df):
        return normal_quantile(level)
    from scipy.special import stdtrit

    return float(stdtrit(df, (1 + level) / 2))
