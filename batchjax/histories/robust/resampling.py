"""The parametric bootstrap of every robust-design estimator."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from batchjax.histories.robust.design import Layout
from batchjax.histories.robust.estimates import OK, N, PeriodEstimates
from batchjax.histories.robust.likelihood import Problems
from batchjax.histories.robust.options import Models
from batchjax.histories.robust.process import RobustProcess, simulate
from batchjax.histories.robust.sequential import fit_sequential
from batchjax.histories.statistics import Statistics
from batchjax.inference.bootstrap import replicate_rng, run_replicates

Refit = Callable[[Statistics], dict[str, np.ndarray]]

_BLOCK = 250  # Replicates that share a generator. Changing it changes what a seed gives.
_BLOCK_NUMBERS = 4_000_000


class Draws(NamedTuple):
    """Bootstrap replicates: ``value`` over [replicate, row, period, quantity], and the rest.

    NaN is a replicate with no estimate. ``theta`` is empty for the sequential estimators.
    """

    value: np.ndarray
    alive: np.ndarray
    theta: np.ndarray

    @property
    def log_errors(self) -> np.ndarray:
        """log(estimate of N / number alive)."""
        size = self.value[..., N]
        return np.log(size / np.where((self.alive > 0) & (size > 0), self.alive, np.nan))


def refit_sequential(models: Models, method: str) -> Refit:
    def refit(statistics: Statistics) -> dict[str, np.ndarray]:
        fit = fit_sequential(statistics, models, method=method, variance=None, corrected=True)
        return {"value": fit.estimates.value, "theta": np.zeros((len(statistics.n), 0))}

    return refit


def refit_likelihood(layout: Layout, theta: np.ndarray) -> Refit:
    def refit(statistics: Statistics) -> dict[str, np.ndarray]:
        problems = Problems(layout, statistics)
        start = np.where(layout.parameters.kinds > 0, np.maximum(theta, -6), theta)
        found, spread = problems.maximise(start)
        derived = problems.derive(found.theta, spread, found.converged, "alt")
        fitted = np.where(found.converged[:, None], found.theta, np.nan)
        return {"value": derived.estimates.value, "theta": fitted}

    return refit


def resample(
    process: RobustProcess, refit: Refit, replicates: int, seed: int, *, progress: bool = False
) -> Draws:
    """Simulate the process and refit it: Yauck (2019), 2.5.2 and 4.3.3."""
    rows = len(process.p)

    def run(numbers: np.ndarray) -> dict[str, np.ndarray]:
        statistics, alive = simulate(process, replicate_rng(seed, int(numbers[0])), len(numbers))
        found = refit(statistics)
        return {
            "value": found["value"].reshape(len(numbers), rows, -1, 4),
            "alive": alive.reshape(len(numbers), rows, -1),
            "theta": found["theta"].reshape(len(numbers), found["theta"].size // len(numbers)),
        }

    block = int(np.clip(_BLOCK_NUMBERS // process.sampled.size, 1, _BLOCK))
    return Draws(**run_replicates(run, replicates, block, progress=progress))


def bootstrapped(estimates: PeriodEstimates, draws: Draws, *, logarithmic: bool) -> PeriodEstimates:
    """The estimates with bootstrap standard errors, where at least half the replicates give one.

    N is judged against the number alive in each replicate: by the standard deviation of the
    ``logarithmic`` error (2.5.2), or by the root mean squared error (4.3.3).
    """
    se = spread(draws.value)
    if logarithmic:
        se[..., N] = estimates.value[..., N] * spread(draws.log_errors)
    else:
        se[..., N] = spread(draws.value[..., N] - draws.alive, centred=False)
    given = np.isfinite(estimates.se) | (estimates.status == OK)
    return estimates._replace(se=np.where(given, se, np.nan))


def deviations(draws: np.ndarray, *, centred: bool = True) -> np.ndarray:
    """Draws scaled so that their squares sum to their variance, with zero for a failed one."""
    good = np.isfinite(draws)
    used, draws = good.sum(axis=0), np.where(good, draws, 0.0)
    draws = good * (draws - centred * draws.sum(axis=0) / np.maximum(used, 1))
    return draws / np.sqrt(np.where(used >= max(len(draws) / 2, 2), used - centred, np.nan))


def spread(draws: np.ndarray, *, centred: bool = True) -> np.ndarray:
    """The standard deviation, or root mean square, of the draws; NaN if most of them failed."""
    return np.linalg.norm(deviations(draws, centred=centred), axis=0)


def covariance(draws: Draws) -> np.ndarray:
    """The covariance of the flattened estimates, with N as its error in log N."""
    value = draws.value.copy()
    value[..., N] = draws.log_errors
    scaled = deviations(value).reshape(len(value), -1)
    return scaled.T @ scaled
