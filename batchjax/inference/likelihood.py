"""A log-likelihood in the form that the optimiser climbs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from batchjax.inference.covariance import redundant_directions
from batchjax.inference.optimiser import (
    TOLERANCE,
    Derivatives,
    Guided,
    Objective,
    Optimum,
    guide_of,
    maximise,
)
from batchjax.inference.parameters import Parameters


class Sandwich(NamedTuple):
    """The parts of a pseudo-likelihood's covariance, with a leading axis for the point."""

    hessian: np.ndarray  # at its expectation
    meat: np.ndarray  # the variance of the score
    bounded: np.ndarray  # whether ``meat`` is only an upper bound


class Expansion(NamedTuple):
    """One data set's log-likelihood to second order, in ``theta`` and in any local effects."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    local: np.ndarray  # [block, effect]
    local_gradient: np.ndarray  # [block, effect]
    cross: np.ndarray  # [block, effect, size]
    local_hessian: np.ndarray  # [block, effect, effect]


class LocalEffects(NamedTuple):
    """Random effects that are too many for ``theta``, in blocks that meet only through it.

    ``owner[block, effect]`` is each one's place in ``Parameters.random``. ``expand`` takes
    ``theta``, their values and the data set.
    """

    owner: np.ndarray
    expand: Callable[[np.ndarray, np.ndarray, int], Expansion]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of one data set, or of each of many that share a design.

    Attributes:
        objective: The log-likelihood and its derivatives. Its ``rows`` pick the data sets.
        structure: ``J.T @ J`` at a point, for the Jacobian ``J`` of quantities that determine the
            likelihood, such as log cell probabilities. It shows which parameters are redundant
            whatever the data. Without it, redundancy is judged at the estimate.
        sandwich: For points and their ``rows``, if the objective is a pseudo-likelihood.
        local: The effects of any terms that the design holds as ``local``.
        unimodal: Whether there can be no second maximum, so that restarts must be asked for.
        refit_goal: The ``goal`` of the bootstrap's refits, where steps are dear.
        tolerance, noise: See ``maximise``.
    """

    objective: Objective
    parameters: Parameters
    structure: Callable[[np.ndarray], np.ndarray] | None = None
    sandwich: Callable[[np.ndarray, np.ndarray], Sandwich] | None = None
    local: LocalEffects | None = None
    unimodal: bool = False
    refit_goal: float = 0.0
    tolerance: float = TOLERANCE
    noise: float = 0.0

    def climb(self, starts: np.ndarray, rows: np.ndarray, goal: float = 0.0) -> Optimum:
        """Any guide leads the way. The Hessian that is returned is exact."""
        search = partial(
            maximise,
            kinds=self.parameters.kinds,
            rows=rows,
            tolerance=self.tolerance,
            goal=goal,
            noise=self.noise,
        )
        if not isinstance(self.objective, Guided):
            return search(self.objective, starts)
        near = search(self.objective.guide, starts)
        found = search(self.objective, near.theta)
        return found._replace(steps=near.steps + found.steps)

    @cached_property
    def redundant(self) -> np.ndarray:
        """The directions that ``structure`` leaves undetermined at ``arbitrary_point``."""
        assert self.structure is not None
        return redundant_directions(self.structure(arbitrary_point(self.parameters.size)))


def arbitrary_point(size: int) -> np.ndarray:
    """Parameters with no special relation among them, and none near a limit."""
    return np.random.default_rng(0).uniform(-0.5, 0.5, size)


def added(first: Objective, second: Objective) -> Objective:
    """The objective of two independent parts."""
    exact = partial(_sum_of, first, second)
    if not (isinstance(first, Guided) or isinstance(second, Guided)):
        return exact
    return Guided(exact, partial(_sum_of, guide_of(first), guide_of(second)))


def _sum_of(
    first: Objective, second: Objective, theta: np.ndarray, rows: np.ndarray
) -> Derivatives:
    value, gradient, hessian = map(np.add, first(theta, rows), second(theta, rows))
    return value, gradient, hessian
