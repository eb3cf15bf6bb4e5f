"""The likelihood of a robust design whose periods are tied together, by formulas or constraints.

Statistics and results have a first axis that runs over data sets and, within each, over groups.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.histories.robust.design import PeriodDesign, RobustDesign
from batchjax.histories.robust.packing import possible_counts
from batchjax.histories.statistics import Statistics
from batchjax.inference.autodiff import value_gradient_hessian
from batchjax.inference.compiled import in_lanes, pad_to, rows_of, vectorised
from batchjax.inference.optimiser import Derivatives
from batchjax_kernels import loglinear
from batchjax_kernels.robust import conditional
from batchjax_kernels.robust.estimators import quantities

_LANES = 32
_LANE_NUMBERS = 200_000
_HESSIAN_COLUMNS = 512


class Predictions(NamedTuple):
    """The fitted model of each group, over [period] or [period, occasion]."""

    log_phi: Any
    theta: Any
    weight: Any
    capture: Any
    recapture: Any
    log_weights: Any
    entries: Any


class Linearised(NamedTuple):
    """N, phi, p* and births over [row, period, quantity], with derivatives along a last axis."""

    value: np.ndarray
    jacobian: np.ndarray
    seen: np.ndarray  # the derivatives of the marked animals alive that will be seen again
    predictions: Predictions


def _predict(theta: Any, data: Statistics, possible: Any, design: PeriodDesign) -> Predictions:
    predictors = design.matrix @ theta + design.offset
    capture, recapture = predictors[design.capture], predictors[design.recapture]
    weight, odds = jax.vmap(jax.vmap(loglinear.behaviour_terms))(
        capture, recapture, data.first, data.catches, data.sampled
    )
    if data.censored is not None:  # a lost animal has no further chance to be missed
        losses = jnp.sum(data.censored, axis=-1)
        gone = (jnp.cumsum(losses, axis=-1) - losses) * data.sampled
        weight += jnp.sum(gone * jax.nn.softplus(recapture), axis=-1)
    log_weights = jnp.zeros_like(capture)
    if design.effects is not None:
        effects = jnp.einsum("ikc,gic->gik", design.terms, predictors[design.effects])
        ways = jax.vmap(jax.vmap(loglinear.log_symmetric))(capture, data.sampled)
        log_weights = jnp.where(possible, ways + effects, loglinear.IMPOSSIBLE)
        summed = jnp.sum(data.catches * capture + data.frequencies * effects, axis=-1)
        if data.censored is not None:
            effects = jnp.where(possible, effects, loglinear.IMPOSSIBLE)
            futures = jax.vmap(jax.vmap(loglinear.censored_weight))
            summed += futures(capture, effects, data.censored, data.sampled)
        weight = jnp.where(design.heterogeneous, summed, weight)
        odds = jnp.where(design.heterogeneous, jax.nn.logsumexp(log_weights, axis=-1), odds)
    log_phi = jax.nn.log_sigmoid(predictors[design.phi]) * design.gaps
    entries = None if design.entries is None else jnp.exp(predictors[design.entries])
    # A period that was never sampled has p* = 0, and a finite logit keeps its arithmetic finite.
    odds = jnp.maximum(odds, -200.0)
    return Predictions(log_phi, odds, weight, capture, recapture, log_weights, entries)


def _derivatives(theta: Any, data: Statistics, possible: Any, design: PeriodDesign) -> Any:
    def loglik(theta: Any) -> Any:
        at = _predict(theta, data, possible, design)
        total = jax.vmap(conditional.conditional_loglik)(
            at.log_phi, at.theta, at.weight, data.u, data.v - data.lost, data.w
        )
        if at.entries is not None:
            first = jax.vmap(conditional.first_capture_loglik)
            total += first(at.log_phi, at.theta, at.entries, data.u)
        return jnp.sum(total)

    return value_gradient_hessian(loglik, theta, _HESSIAN_COLUMNS)


def _group_quantities(at: Predictions, u: Any, v: Any, lost: Any) -> Any:
    """N, phi, p* and births; and last, M less the marked animals alive but never seen again."""
    p = jax.nn.sigmoid(at.theta)
    if at.entries is None:
        unmarked = u * (1 + jnp.exp(-at.theta))
    else:
        unmarked = conditional.unmarked_alive(at.log_phi, at.theta, at.entries)
    marked = conditional.marked_alive(
        at.log_phi, (u if at.entries is None else unmarked * p) - lost
    )
    seen = marked - conditional.hidden_alive(at.log_phi, at.theta, v - lost)
    return jnp.column_stack([quantities(marked + unmarked, jnp.exp(at.log_phi), p, lost), seen])


def _linearised(theta: Any, data: Statistics, possible: Any, design: PeriodDesign) -> Any:
    def derived(theta: Any) -> Any:
        at = _predict(theta, data, possible, design)
        found = jax.vmap(_group_quantities)(at, data.u, data.v, data.lost)
        return found, (found, at)

    return jax.jacfwd(derived, has_aux=True)(theta)


class PeriodObjective:
    """An ``Objective`` whose ``rows`` pick among the data sets of ``statistics``."""

    def __init__(self, design: RobustDesign, statistics: Statistics) -> None:
        self.arrays, self.size = design.arrays, design.parameters.size
        self.sets = len(statistics.n) // len(design.groups)
        possible = possible_counts(statistics, design.models, statistics.sampled)
        self._data = jax.tree.map(
            lambda x: x.reshape(self.sets, -1, *x.shape[1:]), (statistics, possible)
        )

    def __call__(self, theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        value, gradient, hessian = self._run(_derivatives, theta, rows)
        return value, gradient[:, : self.size], hessian[:, : self.size, : self.size]

    def linearised(self, theta: np.ndarray) -> Linearised:
        """At ``theta[set]``."""
        found = self._run(_linearised, theta, np.arange(self.sets))
        jacobian, (value, at) = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
        jacobian = jacobian[..., : self.size]
        return Linearised(value[..., :4], jacobian[:, :, :4], jacobian[:, :, 4], at)

    def _run(self, function: Callable[..., Any], theta: np.ndarray, rows: np.ndarray) -> Any:
        width = self.arrays.matrix.shape[1]
        work = width * self.arrays.capture.size
        lanes = 1 if self.sets == 1 else int(np.clip(_LANE_NUMBERS // work, 1, _LANES))
        hot = function is _derivatives and work * self.sets > _LANE_NUMBERS
        each = (pad_to(theta, (len(theta), width)), *rows_of(self._data, rows))
        return in_lanes(vectorised(function, (0, 0, 0, None), hot), lanes, each, self.arrays)
