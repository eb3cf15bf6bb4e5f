"""The parametric bootstrap of every robust-design estimator."""

from typing import NamedTuple

import numpy as np

from batchjax.histories.robust.estimates import OK, N, PeriodEstimates
from batchjax.histories.robust.options import Models
from batchjax.histories.robust.process import RobustProcess, simulate
from batchjax.histories.robust.sequential import fit_sequential
from batchjax.inference.bootstrap import Streams, run_replicates
from batchjax.inference.compiled import pad_to
from batchjax.inference.model import Refits
from batchjax.options import Inference

_BLOCK = 250  # Replicates that share a generator. Changing it changes what a seed gives.
_BLOCK_NUMBERS = 4_000_000


class Draws(NamedTuple):
    """Bootstrap replicates: ``value`` over [replicate, row, period, quantity], and the numbers
    alive. NaN is a replicate with no estimate.
    """

    value: np.ndarray
    alive: np.ndarray

    @classmethod
    def of(cls, refits: Refits) -> "Draws":
        """Those of a likelihood, with its failed refits put back."""
        kept = (refits.draws[name].astype(float) for name in cls._fields)
        return cls(*(pad_to(x, (refits.used + refits.failed,), np.nan) for x in kept))

    @property
    def used(self) -> np.ndarray:
        """The number of replicates with an estimate of N."""
        return np.isfinite(self.value[..., N]).sum(axis=0)

    @property
    def log_errors(self) -> np.ndarray:
        """log(estimate of N / number alive)."""
        size = self.value[..., N]
        return np.log(size / np.where((self.alive > 0) & (size > 0), self.alive, np.nan))


def block_size(sampled: np.ndarray, lost: np.ndarray) -> int:
    numbers = sampled.size * (sampled.shape[-1] if lost.any() else 1)
    return int(np.clip(_BLOCK_NUMBERS // numbers, 1, _BLOCK))


def resample_sequential(
    process: RobustProcess, models: Models, method: str, inference: Inference
) -> Draws:
    """Simulate the process and solve it again: Yauck (2019), 2.5.2."""

    def run(rngs: Streams) -> dict[str, np.ndarray]:
        statistics, turnover = simulate(process, rngs[0], len(rngs))
        fit = fit_sequential(statistics, models, method=method, variance=None, corrected=True)
        value = fit.estimates.value.reshape(*turnover.alive.shape, 4)
        return {"value": value, "alive": turnover.alive}

    replicates, block = inference.bootstrap, block_size(process.sampled, process.lost)
    return Draws(**run_replicates(run, replicates, inference.seed, block))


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
