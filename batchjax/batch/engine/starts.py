"""Starting values for the marked cohorts."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.footprint import objective_bytes
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.inference.compiled import pad_to
from batchjax.inference.mixed import FIRST_VARIANCE
from batchjax.inference.optimiser import Derivatives, maximise
from batchjax_kernels.batch import study

_MANY_PARAMETERS = 100  # from here on, gradients alone are the cheaper way to get close


def rough_rates(
    design: BatchDesign, released: np.ndarray, recaptures: np.ndarray
) -> dict[str, float]:
    """Constant ``phi`` and ``p`` from how fast one data set's recaptures fall off."""
    pairs = design.taken[:, 1:] & design.taken[:, :-1]
    decay = (recaptures[:, 1:][pairs].sum() + 1) / (recaptures[:, :-1][pairs].sum() + 2)
    decay = float(np.clip(decay, 0.1, 0.98))
    at_risk = released[:, None] * design.taken * decay ** np.arange(1, design.taken.shape[1] + 1)
    capture = min((recaptures.sum() + 0.5) / (at_risk.sum() + 1), 0.9)
    return {"phi": decay ** (1 / design.grid.gaps.mean()), "p": capture}


def rough_start(objective: MarkedObjective) -> np.ndarray:
    """``[data set, parameter]`` for ``phi`` and ``p`` alone, from ``rough_rates``."""
    design = objective.design
    counts = zip(objective.released, objective.recaptures, strict=True)
    return np.array([design.marked.start(rough_rates(design, *each)) for each in counts])


def starting_values(objective: MarkedObjective) -> np.ndarray:
    """Each data set's Huggins estimate, found roughly and kept off the edges."""
    design, theta = objective.design, rough_start(objective)
    ridge = (design.marked.owner >= 0) / FIRST_VARIANCE  # random terms have no estimate without it
    pseudo = objective.pseudo(design.taken)
    whole = objective.plan.shape._replace(cohorts=pseudo.trials.shape[1], states=0)
    if design.size >= _MANY_PARAMETERS and 2 * objective_bytes(whole, 0) < objective.budget.size:
        from batchjax.inference.quasi_newton import approach

        for i, start in enumerate(pad_to(theta, (len(theta), whole.size))):
            own = study.Pseudo(pseudo.trials[i], pseudo.seen[i])
            with jax.default_device(objective.placement.host):
                near = approach(
                    _pseudo_loglik(design.links),
                    start,
                    objective.layout,
                    own,
                    pad_to(ridge, start.shape),
                )
            theta[i] = near[: design.size]
    elif objective.method != "huggins":

        def huggins(points: np.ndarray, rows: np.ndarray) -> Derivatives:
            value, gradient, hessian = objective.derivatives(points, rows, pseudo, exact=False)[:3]
            pull = ridge * points
            return value - (pull * points).sum(1) / 2, gradient - pull, hessian - np.diag(ridge)

        theta = maximise(huggins, theta, design.marked.kinds, goal=0.1, max_steps=12).theta
    return np.where(np.abs(theta) > 12, 4 * np.sign(theta), theta)


@cache
def _pseudo_loglik(links: tuple[str, str]) -> Callable[..., jax.Array]:
    def loglik(theta: jax.Array, layout: Any, pseudo: Any, ridge: jax.Array) -> jax.Array:
        return study.objective(theta, None, layout, pseudo, None, links) - ridge @ theta**2 / 2

    return loglik
