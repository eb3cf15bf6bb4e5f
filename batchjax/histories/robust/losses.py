"""Simulating the captures within primary periods where a capture can be an animal's last."""

import numpy as np
from scipy.special import expit

_IMPOSSIBLE = -1e9


def capture_chances(logits: np.ndarray, log_weights: np.ndarray | None) -> np.ndarray:
    """The chance of capture ``[..., occasion, captures so far]``, given one in the period.

    The log odds of k captures are ``log_weights[..., k - 1]``, or those that ``logits`` alone give.
    The recursion is that of `loglinear.censored_weight`.
    """
    occasions = logits.shape[-1]
    futures = np.zeros((*logits.shape[:-1], occasions + 1))
    if log_weights is not None:
        ways = np.where(np.arange(occasions + 1) > 0, _IMPOSSIBLE, futures)
        for j in range(occasions):
            ways[..., 1:] = np.logaddexp(ways[..., 1:], logits[..., j, None] + ways[..., :-1])
        futures[..., 1:] = np.maximum(log_weights - ways[..., 1:], _IMPOSSIBLE)
    futures[..., 0] = _IMPOSSIBLE
    chances = []
    for j in reversed(range(occasions)):
        caught = logits[..., j, None] + futures[..., 1:]
        chances.append(expit(caught - futures[..., :-1]))
        futures[..., :-1] = np.logaddexp(futures[..., :-1], caught)
    return np.stack(chances[::-1], axis=-2)


class LossyPeriods:
    """Draws each period as `draw_turnover` asks for its losses, and keeps the `Statistics`.

    ``chances`` are ``[row, period, occasion, captures so far]``, and ``hazard[row, period,
    occasion]`` is the chance that an animal caught then is lost.
    """

    def __init__(
        self, chances: np.ndarray, hazard: np.ndarray, rng: np.random.Generator, count: int
    ) -> None:
        self._chances, self._hazard, self._rng = chances, hazard, rng
        self.catches, self.first, self.frequencies = np.zeros((3, count, *hazard.shape))
        self.censored = np.zeros((count, *chances.shape))

    def __call__(self, period: int, caught: np.ndarray) -> np.ndarray:
        occasions = self._hazard.shape[-1]
        by_captures = np.zeros((*caught.shape, occasions + 1), np.int64)
        by_captures[..., 0] = caught
        for j in range(occasions):
            taken = self._rng.binomial(by_captures[..., :-1], self._chances[:, period, j])
            lost = self._rng.binomial(taken, self._hazard[:, period, j, None])
            by_captures[..., :-1] -= taken
            by_captures[..., 1:] += taken - lost
            self.catches[:, :, period, j] = taken.sum(-1)
            self.first[:, :, period, j] = taken[..., 0]
            self.censored[:, :, period, j] = lost
        losses = self.censored[:, :, period].sum(-2)
        self.frequencies[:, :, period] = by_captures[..., 1:] + losses
        return losses.sum(-1).astype(np.int64)
