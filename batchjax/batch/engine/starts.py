"""Starting values for the marked cohorts."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from batchjax.batch.chains import ChainCounts
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.footprint import objective_bytes
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.inference.compiled import pad_to, rows_of
from batchjax.inference.mixed import FIRST_VARIANCE
from batchjax.inference.optimiser import Derivatives, maximise
from batchjax_kernels.batch import study

_DECAYS = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95, 0.98])
_MANY_PARAMETERS = 100  # from here on, gradients alone are the cheaper way to get close


def rough_rates(design: BatchDesign, cells: ChainCounts, retained: Any) -> dict[str, float]:
    """Constant rates for one data set: from how fast its recaptures fall off, or where there are
    removals or further releases, the best of a few by their expected counts."""
    chains, recaptures, retention = design.chains, cells.recaptures, design.specification.retention
    if (trial := design.trial) is not None:
        ages, checked = trial
        retention = np.exp(-((checked - retained).sum() + 0.5) / (checked @ ages))
    retention = retention if isinstance(retention, float) else 1.0
    if cells.net is None and design.specification.lead is None and design.grid.gaps.all():
        pairs = design.taken[:, 1:] & design.taken[:, :-1]
        decay = (recaptures[:, 1:][pairs].sum() + 1) / (recaptures[:, :-1][pairs].sum() + 2)
        decay = float(np.clip(decay, 0.1, 0.98))
        at_risk = cells.so_far * design.taken * decay ** np.arange(1, design.taken.shape[1] + 1)
        capture = min((recaptures.sum() + 0.5) / (at_risk.sum() + 1), 0.9)
        phi = decay ** (1 / design.grid.gaps.mean())
    else:
        rates = _DECAYS ** (1 / design.grid.gaps.mean())
        survival, captures = rates[:, None, None] ** chains.gap, np.zeros((len(rates), 1, 1))
        for _ in range(3):  # removals make the number alive depend on capture
            alive = chains.alive_moments(cells, survival, captures + 0 * survival)[0] * design.taken
            captures = np.minimum(
                (recaptures.sum() + 0.5) / (alive.sum((1, 2), keepdims=True) + 1), 0.9
            )
        expected = alive * captures + 1e-300
        best = (recaptures * np.log(expected) - expected).sum(axis=(1, 2)).argmax()
        phi, capture = rates[best], captures[best].item()
    return {"phi": min(phi / retention, max(phi, 0.98)), "p": capture, "retention": retention}


def rough_start(objective: MarkedObjective) -> np.ndarray:
    """``[data set, parameter]`` for the marked animals alone, from ``rough_rates``."""
    design, each = objective.design, (objective.cells, objective.counts.retained)
    rates = (rough_rates(design, *rows_of(each, row)) for row in range(len(objective.released)))
    return np.array([design.marked.start(own) for own in rates])


def starting_values(objective: MarkedObjective) -> np.ndarray:
    """Each data set's Huggins estimate, found roughly and kept off the edges."""
    design, theta = objective.design, rough_start(objective)
    ridge = (design.marked.owner >= 0) / FIRST_VARIANCE  # random terms have no estimate without it
    pseudo = objective.pseudo(design.taken)
    whole = objective.plan.shape._replace(cohorts=pseudo.trials.shape[1], states=0)
    is_large = design.size >= _MANY_PARAMETERS and not (objective.trial or whole.tracks)
    if is_large and 2 * objective_bytes(whole, 0) < objective.budget.size:
        from batchjax.inference.quasi_newton import approach

        for i, start in enumerate(pad_to(theta, (len(theta), whole.size))):
            own = rows_of(pseudo, i)
            with jax.default_device(objective.placement.wide):
                near = approach(
                    _with_links(design.links),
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
def _with_links(links: tuple[str, str]) -> Callable[..., jax.Array]:
    return partial(_pseudo_loglik, links=links)


def _pseudo_loglik(
    theta: jax.Array, layout: Any, pseudo: Any, ridge: jax.Array, links: tuple[str, str]
) -> jax.Array:
    return study.objective(theta, None, layout, pseudo, None, links) - ridge @ theta**2 / 2
