"""Profile-likelihood intervals, with the ends of all intervals sought together."""

import math
from typing import NamedTuple

import numpy as np

from batchjax.inference.links import EDGE, POSITIVE, PROBABILITY, Link
from batchjax.inference.optimiser import Derivatives, Objective, maximise

_MAX_ROUNDS = 40
_MAX_FAILURES = 2
_CLOSE = 1e-2  # in standard errors; a last Newton step then squares it
_MAX_HESSIAN_ENTRIES = 20_000_000


class Profile(NamedTuple):
    """Intervals on the natural scale, and the points of the profiles that were visited."""

    ends: np.ndarray  # [row, 2]; NaN where the search failed
    flat: np.ndarray  # [row]: whether the likelihood never fell
    points: list[tuple[int, float, float]]  # row, value, log-likelihood
    highest: np.ndarray  # [row]: the highest log-likelihood met
    peaks: np.ndarray  # [row, size]: where
    reached: np.ndarray  # [row, 2, size]: the last point on each side


def profile(
    objective: Objective,
    theta: np.ndarray,
    loglik: np.ndarray,
    kinds: np.ndarray,
    matrix: np.ndarray,
    offset: np.ndarray,
    link: Link,
    cutoff: np.ndarray,
    se: np.ndarray,
    *,
    sets: np.ndarray | None = None,
    slopes: np.ndarray | float = 0.0,
    tolerance: float,
    noise: float,
) -> Profile:
    """Find where ``sqrt(2 (loglik - profile))`` reaches ``cutoff`` for each row's predictor.

    Each row has its own maximum ``theta`` and ``loglik``, of the data set in ``sets``. ``se`` is
    each predictor's standard error, or NaN; it and the log-likelihood's ``slopes`` in each
    predictor guide only the first guess.
    """
    scale = _Scale(link)
    count = len(matrix)
    row, side = np.repeat(np.arange(count), 2), np.tile([-1.0, 1.0], count)
    sets = np.zeros(count, int) if sets is None else sets
    predictor = (matrix * theta).sum(axis=1) + offset
    inner = scale.forward(predictor)[row]  # the furthest point known to lie inside
    outer = np.full(2 * count, np.nan)  # the nearest point known to lie outside
    sound = np.ones(2 * count, bool)  # whether the fit at that point converged
    failures = np.zeros(2 * count, int)
    limit = np.where(side < 0, *scale.limits)
    guess = scale.forward(predictor[row] + side * (cutoff * se)[row])
    # From an edge, the log-likelihood falls at least as fast as it starts to.
    with np.errstate(divide="ignore"):
        fall = np.abs(slopes) / np.exp(-np.minimum(np.abs(predictor), EDGE))
        first = np.where(np.abs(predictor) > EDGE / 3, cutoff / np.sqrt(2 * fall), np.inf)
    first = np.clip(first, 2e-3, 0.4) if link.name == "logit" else np.full(count, 0.4)
    at = np.where(np.isnan(guess), inner + side * first[row], guess)
    at = side * np.minimum(side * at, side * (inner + 0.9 * (limit - inner)))
    ends = np.where(side < 0, *link.limits)
    active = np.flatnonzero(np.abs(limit - inner) > 1e-3)
    starts, deepest = theta[row], np.zeros(2 * count)
    points = [
        (r, float(value), float(loglik[r])) for r, value in enumerate(link.inverse(predictor))
    ]
    highest, peaks = loglik.copy(), theta.copy()
    chunk = max(1, _MAX_HESSIAN_ENTRIES // theta.shape[1] ** 2)
    for _ in range(_MAX_ROUNDS):
        if not len(active):
            break
        value, slope = np.zeros(len(active)), np.zeros(len(active))
        for part in np.array_split(np.arange(len(active)), math.ceil(len(active) / chunk)):
            which = active[part]
            target = scale.inverse(at[which]) - offset[row[which]]
            starts[which], value[part], slope[part] = _constrained(
                objective,
                sets[row[which]],
                starts[which],
                kinds,
                matrix[row[which]],
                target,
                tolerance,
                noise,
            )
        for i, reached in zip(active, value, strict=True):
            if np.isfinite(reached):
                points.append((int(row[i]), float(link.inverse(scale.inverse(at[i]))), reached))
                if reached > highest[row[i]]:
                    highest[row[i]], peaks[row[i]] = reached, starts[i]
        here, sign = at[active], side[active]
        failed = np.isnan(value)  # such a point is taken to be outside, but cannot be an end
        root = np.sqrt(2 * np.maximum(loglik[row[active]] - value, 0))
        deepest[active] = np.fmax(deepest[active], root)
        miss = cutoff[row[active]] - root
        starts[active[failed]] = theta[row[active[failed]]]
        failures[active] += failed
        sound[active] = np.where(miss > 0, sound[active], ~failed)
        inner[active] = np.where(miss > 0, here, inner[active])
        outer[active] = np.where(miss > 0, outer[active], here)
        with np.errstate(all="ignore"):
            newton = here - miss * root / (slope * scale.slope(here))
        reach = sign * np.minimum(sign * limit[active], sign * here + scale.longest_step)
        far = np.where(np.isnan(outer[active]), reach, outer[active])
        usable = (sign * (newton - inner[active]) > 0) & (sign * (far - newton) > 0)
        fallback = np.where(np.isnan(outer[active]), far, (inner[active] + far) / 2)
        at[active] = np.where(usable, newton, fallback)
        found = (np.abs(miss) < _CLOSE) | (np.abs(outer[active] - inner[active]) < 1e-7)
        ends[active[found]] = link.inverse(scale.inverse(np.where(usable, newton, here)))[found]
        ends[active[found & ~sound[active] & ~(np.abs(miss) < _CLOSE)]] = np.nan
        unbounded = (miss > 0) & (here == limit[active])
        hopeless = failures[active] > _MAX_FAILURES
        ends[active[hopeless]] = np.nan
        active = active[~(found | unbounded | hopeless)]
    ends[active] = np.nan
    level = (deepest < 1e-2) & ~np.isnan(ends)
    flat = level[::2] & level[1::2]
    return Profile(
        ends.reshape(count, 2), flat, points, highest, peaks, starts.reshape(count, 2, -1)
    )


class _Scale:
    """A scale of the predictor on which the signed root of the deviance is nearly straight."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.longest_step = 0.4 if link.kind == PROBABILITY else 1.6
        edges = np.array([-EDGE, EDGE]) / 2
        if link.kind == PROBABILITY:
            edges = link.forward(1 / (1 + np.exp(-edges * 1.2)))
        self.limits = self.forward(edges * (1 if link.kind == PROBABILITY else 1.6))

    def forward(self, predictor: np.ndarray) -> np.ndarray:
        if self.link.kind == PROBABILITY:
            return np.arcsin(np.sqrt(self.link.inverse(predictor)))
        return np.arcsinh(np.exp(predictor / 2)) if self.link.kind == POSITIVE else predictor

    def inverse(self, position: np.ndarray) -> np.ndarray:
        if self.link.kind == PROBABILITY:
            return self.link.predictor(np.sin(position) ** 2)
        return 2 * np.log(np.sinh(position)) if self.link.kind == POSITIVE else position

    def slope(self, position: np.ndarray) -> np.ndarray:
        if self.link.kind == PROBABILITY:
            return np.sin(2 * position) / self.link.slope(self.inverse(position))
        return 2 / np.tanh(position) if self.link.kind == POSITIVE else np.ones_like(position)


def _constrained(
    objective: Objective,
    sets: np.ndarray,
    starts: np.ndarray,
    kinds: np.ndarray,
    matrix: np.ndarray,
    target: np.ndarray,
    tolerance: float,
    noise: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Maximise with ``matrix[i] @ theta = target[i]``: the point, its value, the value's slope.

    The constrained predictor replaces the coordinate that it depends on most, and is frozen.
    """
    each = np.arange(len(matrix))
    pivot = np.abs(matrix).argmax(axis=1)
    unit = np.eye(matrix.shape[1])[pivot]
    shear = (unit - matrix) / matrix[each, pivot, None]

    def to_theta(point: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return point + unit[rows] * (shear[rows] * point).sum(axis=1, keepdims=True)

    def sheared(point: np.ndarray, rows: np.ndarray) -> Derivatives:
        value, gradient, hessian = objective(to_theta(point, rows), sets[rows])
        here, k, s = np.arange(len(rows)), pivot[rows], shear[rows]
        hessian = hessian + s[:, :, None] * hessian[here, k][:, None, :]
        hessian = hessian + hessian[here, :, k][:, :, None] * s[:, None, :]
        return value, gradient + s * gradient[here, k, None], hessian

    optimum = maximise(
        sheared,
        np.where(unit == 1, target[:, None], starts),
        kinds,
        frozen=unit == 1,
        tolerance=tolerance,
        goal=1e-4,
        max_steps=60,
        noise=noise,
    )
    value = np.where(optimum.converged, optimum.value, np.nan)
    return to_theta(optimum.theta, each), value, optimum.gradient[each, pivot]
