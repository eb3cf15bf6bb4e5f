"""Maximum likelihood for one closed model, on any number of data sets of one length."""

from typing import NamedTuple

import numpy as np

from batchjax.histories.closed import likelihood
from batchjax.histories.closed.likelihood import ClosedCounts
from batchjax.histories.closed.models import Spec
from batchjax.inference.covariance import covariance
from batchjax.inference.intervals import abundance_interval
from batchjax.inference.links import FREE, LINKS, PROBABILITY
from batchjax.inference.optimiser import Objective, Optimum, maximise
from batchjax.inference.rows import Columns, Quantity, wald_columns
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_NONE_MISSED = 1e-3  # as a share of those caught, where the maximum lies at infinity
_ROUNDING = 1e-8


class ClosedFits(NamedTuple):
    """Arrays by data set. The number missed is NaN where it cannot be estimated."""

    missed: np.ndarray
    se: np.ndarray
    loglik: np.ndarray  # of the histories, given the number caught
    size: np.ndarray  # the number of parameters, with N
    converged: np.ndarray
    rates: dict[str, Columns]  # ``p`` and ``c``, where all animals share them

    def columns(self, caught: np.ndarray, level: float) -> Columns:
        return size_columns(caught, self.missed, self.se, level)


def size_columns(caught: np.ndarray, missed: np.ndarray, se: np.ndarray, level: float) -> Columns:
    """The columns of N. With none missed it is on the boundary, and has no standard error."""
    size, se = caught + np.maximum(missed, 0), np.where(missed > 0, se, np.nan)
    lower, upper = abundance_interval(size, se, caught, level)
    status = np.where(np.isnan(missed), UNIDENTIFIED, np.where(missed > 0, OK, BOUNDARY))
    return {"estimate": size, "se": se, "lower": lower, "upper": upper, "status": status}


def quantity(parameter: str, columns: Columns, occasions: np.ndarray) -> Quantity:
    """Label columns that hold one value for each data set, or one for each of its occasions."""
    columns = {name: values.reshape(len(values), -1) for name, values in columns.items()}
    places = occasions.tolist() if columns["estimate"].shape[1] > 1 else [None]
    return Quantity([{"parameter": parameter, "occasion": place} for place in places], columns)


def fit(spec: Spec, sample: ClosedCounts, level: float = 0.95) -> ClosedFits:
    """Maximise the likelihood conditional on capture; then N = n / p*.

    This is the maximum of the Poisson log-linear model too, and has its variance.
    """
    t, caught = sample.catches.shape[1], sample.caught
    most = int(np.flatnonzero(sample.frequencies.any(axis=0)).max(initial=0)) + 1
    logits, effects = designs = spec.design(t, most)
    behaviour = spec.family == "behaviour"
    extra = np.asarray(effects.any(axis=0)) & (not behaviour)
    guess = (sample.catches + 0.5) / (1.2 * caught[:, None] + 1)
    share = logits / np.maximum(logits.sum(axis=0), 1)
    start = np.where(logits.any(axis=0), LINKS["logit"].predictor(guess @ share), 0.0)
    frozen = np.zeros(start.shape, bool)
    if spec.family == "timed":
        frozen[:, :t] = sample.catches == 0
    objective = likelihood.objective(spec.family, designs, sample)
    if spec.kind == "chao":
        # One coefficient beyond the highest count stands for them all: each would be dropped.
        reached = np.cumsum(sample.frequencies[:, ::-1], axis=1)[:, ::-1] > 0
        frozen[:, extra] = ~reached[:, 1 : extra.sum() + 1]
        optimum = _without_negatives(objective, start, frozen, extra)
    else:
        kinds = np.full(start.shape[1], PROBABILITY if behaviour else FREE)
        optimum = maximise(objective, start, kinds, frozen=frozen)

    n = np.maximum(caught, 1e-300)
    if behaviour:
        predictors = optimum.theta @ logits.T
        cost = np.logaddexp(0, predictors).sum(axis=1)
        odds = cost + np.log(-np.expm1(-cost))
        slope = LINKS["logit"].inverse(predictors) @ logits / -np.expm1(-cost)[:, None]
    else:
        # The log-likelihood is statistics . theta - n logit p*.
        statistics = sample.catches @ logits + sample.frequencies @ effects
        odds = ((statistics * optimum.theta).sum(axis=1) - optimum.value) / n
        slope = (statistics - optimum.gradient) / n[:, None]
    # A term such as 2^k is so large that, unscaled, it would make every other direction look flat.
    curvature = np.abs(np.diagonal(optimum.hessian, axis1=1, axis2=2))
    scale = np.where(extra, np.sqrt(n[:, None] / np.maximum(curvature, n[:, None])), 1.0) * ~frozen
    hessian = optimum.hessian * scale[:, :, None] * scale[:, None, :]
    spread = covariance(hessian, optimum.gradient * scale)
    slope = (slope * scale)[:, None, :]
    usable = optimum.converged & (caught > 0)
    with np.errstate(over="ignore", invalid="ignore"):
        missed = caught * np.exp(-odds)
        se = np.sqrt(missed + missed**2 * (1 / n + spread.variance(slope)[:, 0]))
    inside = spread.estimable(slope)[:, 0] & np.isfinite(se)
    missed = np.where(inside, missed, np.where(missed < _NONE_MISSED * n, 0.0, np.nan))

    rates = {}
    shared = {"p": logits, "c": effects} if spec.model in ("Mb", "Mbh") else {"p": logits}
    for name, matrix in shared.items() if spec.kind is None else ():
        rows = matrix[:1] if (matrix == matrix[0]).all() else matrix
        unbound = np.zeros((rows.shape[1], 0))
        offset = np.where(usable[:, None], np.zeros(len(rows)), np.nan)
        columns = wald_columns(LINKS["logit"], rows, offset, optimum.theta, spread, unbound, level)
        rates[name] = columns | {
            "status": np.where(usable[:, None], columns["status"], UNIDENTIFIED)
        }
    size = 1 + start.shape[1] - (frozen & extra).sum(axis=1)
    return ClosedFits(
        np.where(usable, missed, np.nan), se, optimum.value, size, optimum.converged, rates
    )


def _without_negatives(
    objective: Objective, start: np.ndarray, frozen: np.ndarray, bounded: np.ndarray
) -> Optimum:
    """Hold the first negative coefficient at 0 and refit, until none is left. Updates ``frozen``.

    This is how Rcapture defines the log-linear form of Chao's lower bound.
    """
    optimum = maximise(objective, start, frozen=frozen)
    start_value = objective(start, np.arange(len(start)))[0]
    while True:
        negative = (optimum.theta < -_ROUNDING) & bounded
        rows = np.flatnonzero(negative.any(axis=1))
        if not len(rows):
            return optimum
        frozen[rows, negative[rows].argmax(axis=1)] = True
        # The last fit is a good start, unless the dropped coefficient was balancing another.
        warm = np.where(frozen[rows] & bounded, 0.0, optimum.theta[rows])
        better = objective(warm, rows)[0] > start_value[rows]
        nearest = np.where(better[:, None], warm, start[rows])
        again = maximise(objective, nearest, rows=rows, frozen=frozen[rows])
        for field, new in zip(optimum, again, strict=True):
            field[rows] = new
