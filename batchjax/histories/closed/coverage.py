"""The sample-coverage estimator of Huggins and Chao (2002), with its two bootstraps."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from batchjax.inference.bootstrap import Streams, percentile_summary, run_replicates
from batchjax.inference.compiled import compiled, in_lanes, vectorised
from batchjax_kernels.coverage import coverage_estimate

BOOTSTRAPS = ("population", "conditional")

_LANES = 64
_LARGEST_DRAW = 2.0**62


class Coverage(NamedTuple):
    """N is as the formula gives it, so it may be NaN or below the number caught.

    ``se`` and ``used``, the number of replicates with an estimate, are by bootstrap.
    """

    size: float
    cv2: float
    coverage: float
    se: dict[str, float]
    used: dict[str, int]


def features(caught: np.ndarray) -> sparse.csr_array:
    """What each history adds to the catches, first captures, second captures and pairs."""
    count, t = caught.shape
    row, column = np.nonzero(caught)
    times = np.bincount(row, minlength=count)
    order = np.arange(len(row)) - (np.cumsum(times) - times)[row]
    early = order < 2
    rows = np.concatenate([row, row[early], np.arange(count)])
    columns = np.concatenate([column, (column + t * (order + 1))[early], np.full(count, 3 * t)])
    values = np.concatenate([np.ones(len(row) + early.sum()), times * (times - 1)])
    return sparse.csr_array((values, (rows, columns)), shape=(count, 3 * t + 1))


def _estimate(totals: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    catches, first, second = totals[:-1].reshape(3, -1)
    return coverage_estimate(catches, first, second, totals[-1])


def _slope(totals: jax.Array) -> jax.Array:
    return jax.grad(lambda x: _estimate(x)[0])(totals)


def estimate_totals(totals: np.ndarray) -> np.ndarray:
    """N, the squared CV and the coverage, as three rows, from rows of summed ``features``."""
    return np.array(in_lanes(vectorised(_estimate), _LANES, (totals,)))


def estimate(caught: np.ndarray, counts: np.ndarray, replicates: int, seed: int) -> Coverage:
    """Estimate from histories and their counts.

    The population bootstrap draws N animals from the n histories and N - n empty ones. The
    conditional bootstrap draws n from the n. With no ``replicates``, each standard error is that
    of the estimator's linear approximation under the same resampling.
    """
    matrix, n = features(caught).T, counts.sum()
    totals = matrix @ counts
    size, cv2, coverage = estimate_totals(totals[None])[:, 0].tolist()
    if not size < _LARGEST_DRAW:
        nothing = dict.fromkeys(BOOTSTRAPS, np.nan)
        return Coverage(np.nan, cv2, coverage, nothing, dict.fromkeys(BOOTSTRAPS, 0))
    draws = {"population": max(round(size), round(n)), "conditional": round(n)}
    if not replicates:
        with jax.enable_x64(True):
            influence = matrix.T @ np.asarray(compiled(_slope, optimise=False)(totals))
        square = float(counts @ influence**2)
        # N is homogeneous of degree 1 in the counts, so the influences add up to it.
        se = {name: max(square - size**2 / total, 0) ** 0.5 for name, total in draws.items()}
        return Coverage(size, cv2, coverage, se, dict.fromkeys(BOOTSTRAPS, 0))

    def run(rngs: Streams) -> dict[str, np.ndarray]:
        resampled = np.empty((2, len(rngs), len(totals)))
        for i, rng in enumerate(rngs):
            seen = rng.binomial(draws["population"], n / draws["population"]), round(n)
            resampled[:, i] = (matrix @ rng.multinomial(seen, counts / n).T).T
        return {name: estimate_totals(resampled[i])[0] for i, name in enumerate(BOOTSTRAPS)}

    found = run_replicates(run, replicates, seed, _LANES)
    summary = {name: percentile_summary(values, 0.95) for name, values in found.items()}
    se = {name: float(summary[name]["se"]) for name in BOOTSTRAPS}
    return Coverage(size, cv2, coverage, se, {x: int(summary[x]["used"]) for x in BOOTSTRAPS})
