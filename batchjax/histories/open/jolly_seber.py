"""The Jolly-Seber estimates in closed form, with their flags and intervals."""

from typing import NamedTuple

import jax
import numpy as np

from batchjax.histories.open.counts import OccasionCounts
from batchjax.inference.compiled import bucket, pad_to, vectorised
from batchjax.inference.intervals import abundance_interval, normal_quantile, wald
from batchjax.inference.links import LINKS
from batchjax.inference.rows import Quantity, series_labels
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED
from batchjax_kernels.open_population import jolly_seber

_ROUNDING = 1e-9


class ClosedForm(NamedTuple):
    """By parameter, as ``[set, occasion]``."""

    quantities: dict[str, Quantity]
    unclipped: dict[str, np.ndarray]  # NaN where the estimate was within its range


def closed_form(
    counts: OccasionCounts, gaps: np.ndarray, level: float, inflation: float = 1.0
) -> ClosedForm:
    """Estimate from each row of ``counts``. Survival is per unit of the time in ``gaps``."""
    sets, k = counts.first.shape
    arguments = counts.caught, counts.first, counts.vanished + counts.lost, counts.lost
    with jax.enable_x64(True):
        padded = (pad_to(x, (bucket(sets), bucket(k, 8))) for x in arguments)
        found = vectorised(jolly_seber)(*padded)
    result = ClosedForm({}, {})
    for name in ("phi", "p", "N", "births"):
        width = k - (name in ("phi", "births"))
        estimate, variance = (np.asarray(x)[:sets, :width] for x in found[name])
        se = np.sqrt(np.maximum(variance, 0) * inflation)
        low, high = (counts.caught if name == "N" else 0), (1 if name in ("phi", "p") else np.inf)
        with np.errstate(all="ignore"):
            if name == "phi":
                se, estimate = se * estimate ** (1 / gaps - 1) / gaps, estimate ** (1 / gaps)
            lower, upper = interval(name, estimate, se, counts.caught, level)
        edge = (estimate < low + _ROUNDING) | (estimate > high - _ROUNDING)
        edge |= se <= _ROUNDING * np.abs(estimate)
        # On the boundary the variance vanishes, which says nothing about the real uncertainty.
        ends = np.where(se > _ROUNDING, np.clip([lower, upper], low, high), np.nan)
        outside = (estimate < low - _ROUNDING) | (estimate > high + _ROUNDING)
        result.unclipped[name] = np.where(outside, estimate, np.nan)
        columns = {
            "estimate": np.clip(estimate, low, high),
            "se": np.where(edge & ~outside, np.nan, se),
            "lower": np.where(ends[0] < ends[1], ends[0], np.nan),
            "upper": np.where(ends[0] < ends[1], ends[1], np.nan),
            "status": np.where(np.isnan(estimate), UNIDENTIFIED, np.where(edge, BOUNDARY, OK)),
        }
        result.quantities[name] = Quantity(series_labels(name, None, range(1, width + 1)), columns)
    return result


def interval(
    name: str, estimate: np.ndarray, se: np.ndarray, caught: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    if name == "N":
        return abundance_interval(estimate, se, caught, level)
    if name == "births":
        return estimate - normal_quantile(level) * se, estimate + normal_quantile(level) * se
    # Survival may exceed 1 here, so it has no logit.
    link = LINKS["log" if name == "phi" else "logit"]
    predictor = link.forward(estimate)
    columns = wald(link, predictor, (se / link.slope(predictor)) ** 2, level)
    return columns["lower"], columns["upper"]


def binomial_peak(successes: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """The highest log-likelihood of independent trials on each occasion, summed over occasions."""
    trials = np.maximum(successes + failures, 1)
    terms = [x * np.log(np.where(x > 0, x / trials, 1)) for x in (successes, failures)]
    return (terms[0] + terms[1]).sum(axis=-1)


def closed_form_loglik(counts: OccasionCounts) -> np.ndarray:
    """The superpopulation log-likelihood at these estimates, where it splits into free factors."""
    first = (counts.first * (np.log(np.maximum(counts.first, 1)) - 1)).sum(axis=-1)
    returned = counts.caught - counts.lost - counts.vanished
    returns = binomial_peak(returned, counts.vanished)
    return first - counts.factorials + returns + binomial_peak(counts.recaught, counts.missed)
