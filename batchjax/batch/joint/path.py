"""The most likely sequence of population sizes, given the catches and the parameters."""

import numpy as np
from scipy.special import gammaln, logsumexp, xlog1py, xlogy

from batchjax.batch.joint.process import UnmarkedRates

_REACH = 6  # animals on each side of the path that a pass may move to
_SPLITS = np.arange(-24, 25)  # the lattice over which survivors and recruits are told apart
_MAX_PASSES = 200


def most_likely_path(
    rates: UnmarkedRates, caught: np.ndarray, returned: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Climb from the sizes ``start`` by passes of the Viterbi algorithm over a moving window.

    No path that stays within ``_REACH / 2`` of the result on every occasion is more likely, beyond
    rounding. The result is NaN if no possible path was found.
    """
    path = np.maximum(np.round(start), caught)
    rounding = 1e-15 * gammaln(path + 2).sum()
    best = -np.inf
    for _ in range(_MAX_PASSES):
        sizes = np.maximum(path - _REACH, caught)[:, None] + np.arange(2 * _REACH + 1)
        score, found = _viterbi(rates, caught, returned, sizes)
        if not np.isfinite(score):
            break
        if score <= best + rounding or np.abs(found - path).max() < _REACH // 2:
            return found
        best, path = score, found
    return np.full(len(path), np.nan)


def _viterbi(
    rates: UnmarkedRates, caught: np.ndarray, returned: np.ndarray, sizes: np.ndarray
) -> tuple[float, np.ndarray]:
    before = np.vstack([np.zeros_like(sizes[0]), sizes[:-1]])
    at_risk = before - np.append(0, (caught - returned)[:-1])[:, None]
    expected = rates.inflow[:, None] + rates.fertility[:, None] * before
    moves = _log_transition(
        at_risk[:, :, None], rates.survival[:, None, None], expected[:, :, None], sizes[:, None, :]
    )
    moves += _log_binomial(caught[:, None], sizes, rates.capture[:, None])[:, None, :]
    score, pointers = np.zeros(sizes.shape[1]), []
    for move in moves:
        ways = score[:, None] + move
        score = ways.max(axis=0)
        pointers.append(ways.argmax(axis=0))
    states = [score.argmax()]
    for pointer in pointers[:0:-1]:
        states.append(pointer[states[-1]])
    return float(score.max()), sizes[np.arange(len(sizes)), states[::-1]]


def _log_transition(n: np.ndarray, phi: np.ndarray, mean: np.ndarray, to: np.ndarray) -> np.ndarray:
    """``log P(Bin(n, phi) + Poisson(mean) = to)``. The sum over survivors is log-concave."""
    if not mean[1:].any():  # a marked cohort, or no recruitment: only the first step has arrivals
        first = _log_poisson(to[:1], mean[:1])
        return np.concatenate([first, _log_binomial(to[1:], n[1:], phi[1:])])
    # The mode solves phi (n - s) (to - s) = (1 - phi) mean s.
    b = phi * (n + to) + (1 - phi) * mean + 1e-300
    mode = 2 * phi * n * to / (b + np.sqrt(np.maximum(b * b - 4 * phi**2 * n * to, 0)))
    sd = (1 / (mode + 1) + 1 / (n - mode + 1) + 1 / (to - mode + 1)) ** -0.5
    stride = np.maximum(np.floor(sd / 1.5), 1)
    survivors = np.round(mode)[..., None] + stride[..., None] * _SPLITS
    ways = _log_binomial(survivors, n[..., None], phi[..., None])
    ways += _log_poisson(to[..., None] - survivors, mean[..., None])
    return logsumexp(ways, axis=-1) + np.log(stride)


def _log_binomial(k: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    inside = np.clip(k, 0, n)
    ways = gammaln(n + 1) - gammaln(inside + 1) - gammaln(n - inside + 1)
    return np.where(k == inside, ways + xlogy(inside, p) + xlog1py(n - inside, -p), -np.inf)


def _log_poisson(k: np.ndarray, mean: np.ndarray) -> np.ndarray:
    inside = np.maximum(k, 0)
    return np.where(k == inside, xlogy(inside, mean) - mean - gammaln(inside + 1), -np.inf)
