"""Newton steps in the logs of probabilities, for models that have many.

Counts determine products of survival and capture. So the likelihood has a narrow valley, which is
straight in the logs and curved on any other scale, where Newton steps creep along it. In the logs a
probability of 1 is a bound, so a step maximises a quadratic within bounds. It is offered only where
that quadratic is concave and its maximum near.
"""

from typing import NamedTuple

import numpy as np

from batchjax.inference.linalg import one_thread
from batchjax.inference.links import EDGE, FREE, PROBABILITY

FEWEST_PROBABILITIES = 6
_BOUND = 15.0  # a predictor beyond which rounding hides the curvature in the log
_LONGEST = 0.9  # towards a probability of 0, every step is of length 1
_RIDGE = 1e-8  # lets redundant parameters be
_NEAR = 1e-2  # a decrement at which those held at a bound can be sent to the edge


class Leap(NamedTuple):
    target: np.ndarray
    decrement: float


def leap(
    theta: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    kinds: np.ndarray,
    frozen: np.ndarray,
) -> Leap | None:
    """The step of one problem, or None where it cannot be trusted."""
    is_bounded = (kinds != FREE) & ~frozen & (np.abs(theta) > _BOUND - 1e-6)
    is_bounded &= (kinds == PROBABILITY) | (theta < 0)
    held = is_bounded & (theta * gradient > 0)
    if (is_bounded & ~held & (np.abs(theta) > _BOUND + 3)).any():
        return None
    free = np.flatnonzero(~frozen & ~held)
    is_probability, start = kinds[free] == PROBABILITY, theta[free]
    logs = np.where(is_probability, -np.logaddexp(0, -start), start)
    # The first derivative of theta in the log; for a probability the second is first * (first - 1).
    first = 1 + np.exp(np.where(is_probability, start, -np.inf))
    slope = gradient[free] * first
    curvature = hessian[np.ix_(free, free)]
    diagonal = -np.diag(curvature) * first**2 - slope * (first - 1)
    if not (len(free) and (diagonal > 1e-6).all()):
        return None
    scale = np.sqrt(diagonal)
    curvature *= -first / scale
    curvature *= (first / scale)[:, None]
    np.fill_diagonal(curvature, 1 + _RIDGE)
    room = np.where(is_probability, np.maximum(-np.logaddexp(0, -_BOUND) - logs, 0), np.inf)
    with one_thread(len(free)):
        scaled = _bounded_maximum(curvature, slope / scale, room * scale)
    if scaled is None or not np.abs(step := scaled / scale).max() < _LONGEST:
        return None
    logs = logs + np.minimum(step, room)
    target, decrement = theta.copy(), float(slope @ step)
    with np.errstate(all="ignore"):
        target[free] = np.where(is_probability, logs - np.log(-np.expm1(logs)), logs)
    short = held & (np.abs(theta) < EDGE)
    if decrement < _NEAR:
        target[short] = np.sign(theta[short]) * EDGE
    # Near an edge, what is still to be gained is the slope in the predictor.
    return Leap(target, decrement + 2 * np.abs(gradient[short]).sum())


def _bounded_maximum(
    curvature: np.ndarray, slope: np.ndarray, room: np.ndarray
) -> np.ndarray | None:
    """The maximum of ``slope @ x - x @ curvature @ x / 2`` with ``x <= room``, by its dual."""
    from scipy.linalg.lapack import dpotrf, dpotrs

    factor, failed = dpotrf(curvature.T, clean=False, overwrite_a=True)
    if failed:
        return None
    step = unbounded = dpotrs(factor, slope)[0]
    binding = np.zeros(len(slope), bool)
    while (over := (step > room) & ~binding).any():
        binding |= over
        which = np.flatnonzero(binding)
        pushes = dpotrs(factor, 1.0 * (np.arange(len(slope))[:, None] == which))[0]
        forces = _forces(pushes[which], (unbounded - room)[which])
        if forces is None:
            return None
        step = unbounded - pushes @ forces
    return step


def _forces(response: np.ndarray, excess: np.ndarray) -> np.ndarray | None:
    """The multipliers of the bounds: none is negative, and together they undo the ``excess``."""
    try:
        forces = np.linalg.solve(response, excess)
        if (forces >= 0).all():
            return forces
        from scipy.optimize import nnls

        root = np.linalg.cholesky(response)
        return nnls(root.T, np.linalg.solve(root, excess))[0]
    except (np.linalg.LinAlgError, RuntimeError):
        return None
