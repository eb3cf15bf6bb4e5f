"""Robust-design models whose periods are tied together, by formulas or by constraints.

Statistics and results have a first axis that runs over data sets and, within each, over groups.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.histories.robust.design import Layout, PeriodDesign
from batchjax.histories.robust.estimates import BIRTHS, P_STAR, PHI, N, PeriodEstimates, flagged
from batchjax.histories.robust.packing import possible_counts
from batchjax.histories.robust.programs import batched
from batchjax.histories.statistics import Statistics
from batchjax.inference.autodiff import pad_to, value_gradient_hessian
from batchjax.inference.covariance import Covariance, covariance
from batchjax.inference.optimiser import Derivatives, Objective, Optimum, maximise
from batchjax_kernels import loglinear
from batchjax_kernels.robust import conditional
from batchjax_kernels.robust.estimators import quantities

_LANES = 32
_LANE_NUMBERS = 200_000
_HESSIAN_COLUMNS = 512
_NEAR = 1e-6


class Predictions(NamedTuple):
    """The fitted model of each group, over [period] or [period, occasion]."""

    log_phi: Any
    theta: Any
    weight: Any
    capture: Any
    recapture: Any
    log_weights: Any
    entries: Any


class Demography(NamedTuple):
    """The estimates, and the covariance of the errors in each group's N, [row, period, period]."""

    estimates: PeriodEstimates
    size_covariance: np.ndarray
    jacobian: np.ndarray  # [row, period, quantity, parameter]
    predictions: Predictions

    def kendall(self, statistics: Statistics) -> np.ndarray:
        """Kendall's n / p*, which is (4.2)."""
        value = self.estimates.value
        return statistics.n / np.where(value[..., N] > 0, value[..., P_STAR], np.nan)


def _predict(theta: Any, data: Statistics, possible: Any, design: PeriodDesign) -> Predictions:
    predictors = design.matrix @ theta + design.offset
    capture, recapture = predictors[design.capture], predictors[design.recapture]
    weight, odds = jax.vmap(jax.vmap(loglinear.behaviour_terms))(
        capture, recapture, data.first, data.catches, data.sampled
    )
    log_weights = jnp.zeros_like(capture)
    if design.effects is not None:
        effects = jnp.einsum("ikc,gic->gik", design.terms, predictors[design.effects])
        ways = jax.vmap(jax.vmap(loglinear.log_symmetric))(capture, data.sampled)
        log_weights = jnp.where(possible, ways + effects, loglinear.IMPOSSIBLE)
        summed = jnp.sum(data.catches * capture + data.frequencies * effects, axis=-1)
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
            at.log_phi, at.theta, at.weight, data.u, data.v, data.w
        )
        if at.entries is not None:
            first = jax.vmap(conditional.first_capture_loglik)
            total += first(at.log_phi, at.theta, at.entries, data.u)
        return jnp.sum(total)

    return value_gradient_hessian(loglik, theta, _HESSIAN_COLUMNS)


def _group_quantities(at: Predictions, u: Any, v: Any) -> Any:
    """N, phi, p* and births; and last, M less the marked animals alive but never seen again."""
    p = jax.nn.sigmoid(at.theta)
    if at.entries is None:
        unmarked = u * (1 + jnp.exp(-at.theta))
    else:
        unmarked = conditional.unmarked_alive(at.log_phi, at.theta, at.entries)
    marked = conditional.marked_alive(at.log_phi, u if at.entries is None else unmarked * p)
    seen = marked - conditional.hidden_alive(at.log_phi, at.theta, v)
    return jnp.column_stack([quantities(marked + unmarked, jnp.exp(at.log_phi), p), seen])


def _linearised(theta: Any, data: Statistics, possible: Any, design: PeriodDesign) -> Any:
    def derived(theta: Any) -> Any:
        at = _predict(theta, data, possible, design)
        found = jax.vmap(_group_quantities)(at, data.u, data.v)
        return found, (found, at)

    return jax.jacfwd(derived, has_aux=True)(theta)


class Problems:
    """One model, and the data sets to which it is fitted."""

    def __init__(self, layout: Layout, statistics: Statistics) -> None:
        self.layout, self.statistics, self.size = layout, statistics, layout.parameters.size
        self.groups = len(layout.design.phi)
        self.count = len(statistics.n) // self.groups
        possible = possible_counts(statistics, layout.models, statistics.sampled)
        self._data = jax.tree.map(
            lambda x: x.reshape(self.count, self.groups, *x.shape[1:]), (statistics, possible)
        )

    def _run(self, function: Callable[..., Any], theta: np.ndarray, rows: np.ndarray) -> Any:
        design = self.layout.design
        width = design.matrix.shape[1]
        work = width * design.capture.size
        lanes = 1 if self.count == 1 else int(np.clip(_LANE_NUMBERS // work, 1, _LANES))
        hot = function is _derivatives and work * self.count > _LANE_NUMBERS
        program = batched(function, axes=(0, 0, 0, None), hot=hot)
        theta, parts = pad_to(theta, (len(theta), width)), []
        with jax.enable_x64(True):
            for first in range(0, len(theta), lanes):
                chosen = np.minimum(np.arange(first, first + lanes), len(theta) - 1)
                data = jax.tree.map(lambda x, at=rows[chosen]: x[at], self._data)
                parts.append(program(theta[chosen], *data, design))
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(theta)], *parts)

    @property
    def objective(self) -> Objective:
        def evaluate(theta: np.ndarray, rows: np.ndarray) -> Derivatives:
            value, gradient, hessian = self._run(_derivatives, theta, rows)
            return value, gradient[:, : self.size], hessian[:, : self.size, : self.size]

        return evaluate

    def start(self) -> np.ndarray:
        """One rough starting point for all the data sets."""
        data, parameters = self.statistics, self.layout.parameters
        size = 1.3 * np.mean(data.u + data.w) + 1
        p = np.clip(data.catches.sum() / (data.sampled.sum() * size), 0.01, 0.8)
        phi = 0.7 ** (1 / np.mean(self.layout.design.gaps[:-1]))
        values = {"phi": phi, "p": p, "c": p, "beta": np.log(p / (1 - p)), "tau": 0.0}
        return parameters.start(values | {"entries": size / 2})

    def maximise(self, start: np.ndarray) -> tuple[Optimum, Covariance]:
        """Fit every data set from the same start."""
        starts = np.tile(start, (self.count, 1))
        found = maximise(self.objective, starts, self.layout.parameters.kinds)
        return found, covariance(found.hessian, found.gradient)

    def derive(
        self, theta: np.ndarray, spread: Covariance, converged: np.ndarray, variance: str
    ) -> Demography:
        """N, phi, p* and births at each data set's ``theta``, with their variances.

        ``variance`` says how N is treated as a predictor: ``autodiff``, ``cla`` or ``alt``.
        """
        found = self._run(_linearised, theta, np.arange(self.count))
        jacobian, (value, at) = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
        jacobian, seen = jacobian[:, :, :4, : self.size], jacobian[:, :, 4, : self.size]
        value = value[..., :4].copy()
        spread = Covariance(*(np.repeat(x, self.groups, axis=0) for x in spread))
        flat = jacobian.reshape(len(value), -1, self.size)
        variances = spread.variance(flat).reshape(value.shape)
        size, phi, p = (value[..., k] for k in (N, PHI, P_STAR))

        pulled = jacobian[:, :, N] @ spread.matrix
        sizes = pulled @ jacobian[:, :, N].swapaxes(1, 2)
        if at.entries is not None:
            sizes -= _carried(size, phi)
        else:
            odds, u = np.exp(-at.theta), self.statistics.u
            unmarked = u * (1 + odds)
            sizes += (unmarked * odds)[..., None] * np.eye(u.shape[1])
            deaths = _carried(_death_variance(size - unmarked + u, phi), phi)
            sizes += -deaths if variance == "cla" else deaths
            if variance == "autodiff":
                # The estimates follow the deaths that the recaptures reveal, which (4.10) omits.
                shared = pulled @ seen.swapaxes(1, 2)
                sizes -= shared + shared.swapaxes(1, 2)
            onward = np.roll(unmarked * (1 + odds), -1, axis=1)
            variances[..., BIRTHS] += onward + (phi * odds) ** 2 * u
        variances[..., N] = np.einsum("rii->ri", sizes)

        scale = np.where(value > _NEAR, value, 1.0)
        scale[..., BIRTHS] = scale[..., N]
        known = spread.estimable(flat / scale.reshape(len(value), -1, 1)).reshape(value.shape)
        known &= np.repeat(converged, self.groups)[:, None, None]
        counted = (p > _NEAR) & ((p < 1 - _NEAR) | ~self.layout.design.heterogeneous)
        absent = (p <= _NEAR) & (self.statistics.n == 0) & self.statistics.sampled.any(-1)
        counted &= known[..., P_STAR]
        known[..., P_STAR] &= counted | absent & (self.statistics.w > 0)
        known[..., N] &= counted
        known[..., BIRTHS] &= counted & np.roll(counted, -1, axis=1)
        value[..., BIRTHS] *= np.abs(value[..., BIRTHS]) > 1e-3 * _NEAR * size
        return Demography(flagged(value, variances, known), sizes, jacobian, at)


def _death_variance(released: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The variance of the number of marked animals alive, given the numbers marked."""
    variance = np.zeros_like(phi)
    for i in range(1, phi.shape[1]):
        survival = phi[:, i - 1]
        variance[:, i] = survival * (
            survival * variance[:, i - 1] + released[:, i - 1] * (1 - survival)
        )
    return variance


def _carried(variance: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """The covariance of counts that pass from each period to the next by survival alone."""
    logs = np.log(np.maximum(phi, 1e-300))
    lost = np.cumsum(logs, axis=1) - logs
    earlier = np.minimum.outer(*[np.arange(phi.shape[1])] * 2)
    return variance[:, earlier] * np.exp(-np.abs(lost[:, :, None] - lost[:, None]))
