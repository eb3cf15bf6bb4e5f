"""The optimiser: safeguarded Newton steps on the exact Hessian, for many problems at once.

It runs on the host and asks the model for values and derivatives. So it adds nothing to
compilation, and problems that have converged cost nothing more.

A probability is moved on the arcsine scale, and a positive number on the square-root scale. There
the end of the range is an ordinary maximum, which Newton steps reach in a few iterations. On the
logit scale it lies at infinity, and each step gains only one unit. Where there are many
probabilities, a step in their logs is tried first; see ``leaps``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from batchjax.inference.leaps import FEWEST_PROBABILITIES, leap
from batchjax.inference.linalg import eigh
from batchjax.inference.links import EDGE, FREE, POSITIVE, PROBABILITY
from batchjax.progress import count_step

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]
# (theta [b, size], rows [b]) -> (value [b], gradient [b, size], Hessian [b, size, size]).
# ``rows`` says to which of the problems each theta belongs.
Objective = Callable[[np.ndarray, np.ndarray], Derivatives]

TOLERANCE = 1e-10
_SMALLEST_FRACTION = 1e-7
_MOST_FAILED_LEAPS = 3


@dataclass(frozen=True)
class Guided:
    """An ``Objective`` with a ``guide``: the same value and gradient, and a quicker, rough
    Hessian."""

    exact: Objective
    guide: Objective

    def __call__(self, theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        return self.exact(theta, rows)


def guide_of(objective: Objective) -> Objective:
    return objective.guide if isinstance(objective, Guided) else objective


class Status(IntEnum):
    """How a maximisation ended. Failure is data, so one bad problem does not stop the rest."""

    CONVERGED = 0
    TOO_MANY_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3

    @property
    def message(self) -> str:
        return (
            "The optimiser converged.",
            "The optimiser ran out of steps. Try a simpler model, or more restarts.",
            "The optimiser found no step uphill, short of a maximum. Try a simpler model.",
            "The likelihood is zero at the starting values. Check any fixed parameters.",
        )[self]


class Optimum(NamedTuple):
    """Where each problem ended. Every field has a leading axis for the problem."""

    theta: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    status: np.ndarray
    steps: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED

    def take(self, which: np.ndarray | int) -> "Optimum":
        return Optimum(*(field[which] for field in self))


def maximise(
    objective: Objective,
    start: np.ndarray,
    kinds: np.ndarray | None = None,
    *,
    rows: np.ndarray | None = None,
    frozen: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    goal: float = 0.0,
    noise: float = 0.0,
    max_steps: int = 200,
) -> Optimum:
    """Maximise from each row of ``start``.

    A problem has converged when the Newton decrement (twice the gain still to be had, or the
    squared distance in standard errors) is below ``tolerance`` and no direction curves upward.

    Args:
        kinds: ``Parameters.kinds``. By default no coordinate is special.
        rows: What to tell ``objective`` for each start. By default 0, 1, 2, ...
        frozen: Coordinates to leave alone, for all starts or for each.
        tolerance: The least decrement that the derivatives are accurate enough to show.
        goal: A larger decrement to stop at, where a rough answer will do.
        noise: The rounding error of a value, where that is more than its own last digits.
    """
    theta = np.array(start, dtype=float, ndmin=2)
    count, size = theta.shape
    goal = max(goal, tolerance)
    kinds = np.full(size, FREE) if kinds is None else kinds
    rows = np.arange(count) if rows is None else rows
    frozen = np.broadcast_to(False if frozen is None else frozen, theta.shape)
    theta = np.where(frozen | (kinds == FREE), theta, np.clip(theta, -EDGE, EDGE))
    value, gradient, hessian = (np.array(x, dtype=float) for x in objective(theta, rows))
    status = np.where(_finite(value, gradient, hessian), Status.TOO_MANY_STEPS, Status.NOT_FINITE)
    steps, fraction = np.zeros(count, int), np.ones(count)
    direction, decrement = np.zeros_like(theta), np.zeros(count)
    target, leaping = theta.copy(), np.zeros(count, bool)
    chances = np.full(
        count, _MOST_FAILED_LEAPS * ((kinds == PROBABILITY).sum() >= FEWEST_PROBABILITIES)
    )
    active = moved = np.flatnonzero(status != Status.NOT_FINITE)
    while len(active):
        for i in moved[chances[moved] > 0]:  # after a leap that failed, the other step is taken
            offer = (
                None if leaping[i] else leap(theta[i], gradient[i], hessian[i], kinds, frozen[i])
            )
            leaping[i] = offer is not None
            if offer is not None:
                target[i], decrement[i] = offer
                status[i] = Status.CONVERGED if decrement[i] < goal else status[i]
        if len(moved := moved[~leaping[moved]]):
            direction[moved], decrement[moved], concave = _newton(
                theta[moved], gradient[moved], hessian[moved], kinds, frozen[moved], tolerance, goal
            )
            status[moved[concave & (decrement[moved] < goal)]] = Status.CONVERGED
        stuck = active[fraction[active] < _SMALLEST_FRACTION]
        status[stuck] = np.where(
            decrement[stuck] < 1e3 * tolerance, Status.CONVERGED, Status.STALLED
        )
        active = active[(status[active] == Status.TOO_MANY_STEPS) & (steps[active] < max_steps)]
        if not len(active):
            break
        trial = _move(theta[active], fraction[active, None] * direction[active], kinds)
        trial = np.where(leaping[active, None], target[active], trial)
        trial = np.where(frozen[active], theta[active], trial)
        found = objective(trial, rows[active])
        steps[active] += 1
        count_step()
        # Only a whole Newton step may be excused by rounding; a shortened one must show a gain.
        slack = (noise + 1e-12 * (1 + np.abs(value[active]))) * (fraction[active] == 1)
        better = _finite(*found) & (found[0] > value[active] - slack)
        moved = active[better]
        theta[moved] = trial[better]
        value[moved], gradient[moved], hessian[moved] = (x[better] for x in found)
        fraction[active] = np.where(better | leaping[active], 1.0, fraction[active] / 4)
        leaping[moved] = False
        fell = active[leaping[active]]
        chances[fell] -= 1
        leaping[fell], moved = chances[fell] > 0, np.concatenate([moved, fell])
    return Optimum(theta, value, gradient, hessian, status, steps)


def _finite(value: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    return np.isfinite(value) & np.isfinite(gradient).all(-1) & np.isfinite(hessian).all((-1, -2))


def _newton(
    theta: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    kinds: np.ndarray,
    frozen: np.ndarray,
    tolerance: float,
    goal: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step on the working scale, the decrement, and whether no way curves up."""
    half = np.clip(theta, -2 * EDGE, 2 * EDGE) / 2
    probability, positive = kinds == PROBABILITY, kinds == POSITIVE
    # First and second derivatives of theta = 2 log tan(w), or of theta = 2 log(w).
    first = np.where(probability, 4 * np.cosh(half), np.where(positive, 2 * np.exp(-half), 1.0))
    second = np.where(probability, 2 * np.sinh(half), np.where(positive, -np.exp(-half), 0.0))
    # A steep trend has large coordinates, which must move together and far.
    radius = np.maximum(2.0, np.abs(theta) / 2)
    radius = np.where(probability, 0.35, np.where(positive, 0.3 + 0.7 * np.exp(half), radius))
    frozen = frozen | ((kinds != FREE) & (np.abs(theta) >= EDGE) & (theta * gradient > 0))
    first = np.where(frozen, 0.0, first)
    slope = gradient * first
    curvature = -hessian * first[:, :, None] * first[:, None, :]
    each = np.arange(theta.shape[1])
    curvature[:, each, each] += frozen - slope * second
    scale = np.sqrt(np.maximum(np.abs(curvature[:, each, each]), 1e4 * tolerance))
    values, vectors = eigh(curvature / (scale[:, :, None] * scale[:, None, :]))
    vectors = vectors / scale[:, :, None]
    along = np.einsum("bi,bik->bk", slope, vectors)
    length = np.abs(along) / np.maximum(np.abs(values), 100 * tolerance)
    decrement = (length * np.abs(along)).sum(axis=1)
    # Each direction is limited apart, so that a flat one does not shorten the step in the others.
    longest = 1 / np.abs(vectors / radius[:, :, None]).max(axis=1, initial=1e-300)
    # At a saddle, or on an edge that should be left, the slope is no guide to how far to go.
    upward = (values < -0.5) | (
        (values < -max(1e-3, 1e3 * tolerance)) & (decrement < goal)[:, None]
    )
    length = np.minimum(np.where(upward, np.maximum(length, longest / 4), length), longest)
    step = np.einsum("bik,bk->bi", vectors, np.where(along < 0, -length, length))
    step /= np.maximum(np.abs(step / radius).max(axis=1, initial=0) / 1.5, 1)[:, None]
    return step, decrement, ~upward.any(axis=1)


def _move(theta: np.ndarray, step: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    root = np.exp(np.clip(theta, -EDGE, EDGE) / 2)
    tangent = np.tan(step)
    with np.errstate(divide="ignore"):
        # A step past the end of the range is reflected.
        ratio = np.where(kinds == PROBABILITY, (root + tangent) / (1 - root * tangent), root + step)
        moved = np.clip(2 * np.log(np.abs(ratio)), -EDGE, EDGE)
    return np.where(kinds == FREE, theta + step, moved)
