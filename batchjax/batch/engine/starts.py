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


def rough_start(objective: MarkedObjective) -> np.ndarray:
    """``[data set, parameter]`` for the marked animals alone, at constant rates: from how fast the
    recaptures fall off, or with removals or further releases, the best of a few."""
    design, cells, retention = (
        objective.design,
        objective.cells,
        objective.design.specification.retention,
    )
    kept = np.full(len(cells.released), retention if isinstance(retention, float) else 1.0)
    if (trial := design.trial) is not None:
        ages, checked = trial
        kept = np.exp(-((checked - objective.counts.retained).sum(axis=1) + 0.5) / (checked @ ages))
    if cells.net is None and design.specification.lead is None and design.grid.gaps.all():
        phi, capture = _from_decay(design, cells)
    else:
        phi, capture = np.transpose(
            [_best_of_few(design, rows_of(cells, i)) for i in range(len(kept))]
        )
    rates = {"phi": np.minimum(phi / kept, np.maximum(phi, 0.98)), "p": capture, "retention": kept}
    return design.marked.constant_starts(rates)


def _from_decay(design: BatchDesign, cells: ChainCounts) -> tuple[np.ndarray, np.ndarray]:
    seen, pairs = cells.recaptures, design.taken[:, 1:] & design.taken[:, :-1]
    later, earlier = (x[:, pairs].sum(axis=1) for x in (seen[..., 1:], seen[..., :-1]))
    decay = np.clip((later + 1) / (earlier + 2), 0.1, 0.98)
    at_risk = (cells.released @ design.taken) * decay[:, None] ** np.arange(1, seen.shape[-1] + 1)
    capture = np.minimum((seen.sum(axis=(1, 2)) + 0.5) / (at_risk.sum(axis=1) + 1), 0.9)
    return decay ** (1 / design.grid.gaps.mean()), capture


def _best_of_few(design: BatchDesign, cells: ChainCounts) -> tuple[float, float]:
    """For one data set, by their expected counts."""
    chains, seen, rates = design.chains, cells.recaptures, _DECAYS ** (1 / design.grid.gaps.mean())
    survival, captures = rates[:, None, None] ** chains.gap, np.zeros((len(rates), 1, 1))
    for _ in range(3):  # removals make the number alive depend on capture
        alive = chains.alive_moments(cells, survival, captures + 0 * survival)[0] * design.taken
        captures = np.minimum((seen.sum() + 0.5) / (alive.sum((1, 2), keepdims=True) + 1), 0.9)
    expected = alive * captures + 1e-300
    best = (seen * np.log(expected) - expected).sum(axis=(1, 2)).argmax()
    return rates[best], captures[best].item()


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
