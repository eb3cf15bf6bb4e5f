"""The time-stratified Petersen likelihood of a migrating run (Bonner and Schwarz 2011).

Of ``n_i`` fish released in stratum ``i``, the recaptures are multinomial with cells
``q_ij = theta_ij p_j``. The unmarked catch is binomial in ``U_j`` and ``p_j``. ``U_j`` is Poisson
about the expected run, so it sums out and leaves a Poisson catch.

``predictors`` has a row for capture and one for the log of the expected run. Where fish may pass in
a later stratum, two more rows give each release's log-normal travel time: the log of its median,
and the log of the standard deviation of its logarithm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from batchjax_kernels.links import log_complement, log_probabilities

Predictors = Float[Array, "parameters strata"]
Square = Float[Array, "parameters strata parameters strata"]

_FURTHEST = 100.0  # standard deviations; a chance beyond them is below exp(-5000)


class RunCounts(NamedTuple):
    """A count that was not taken is 0, with a weight of 0. All others have a weight of 1."""

    released: Float[Array, "strata"]  # noqa: F821
    recaptures: Float[Array, "strata strata"]
    recapture_weight: Float[Array, "strata strata"]
    unmarked: Float[Array, "strata"]  # noqa: F821
    unmarked_weight: Float[Array, "strata"]  # noqa: F821


def log_passage(lag: Array, log_median: Array, log_spread: Array) -> Array:
    """The log of the chance that a travel time lies between ``lag`` and ``lag + 1``."""
    scale = jnp.exp(-log_spread)
    low = jnp.where(lag > 0, (jnp.log(jnp.maximum(lag, 1)) - log_median) * scale, -2 * _FURTHEST)
    high = (jnp.log1p(lag) - log_median) * scale
    # The difference is taken in the nearer tail, where it does not cancel.
    near, far = jnp.where(low > 0, -low, high), jnp.where(low > 0, -high, low)
    near, far = log_ndtr(jnp.clip(jnp.stack([near, far]), -2 * _FURTHEST, _FURTHEST))
    return near + log_complement(far - near)


def _by_cell(predictors: Predictors) -> Float[Array, "inputs strata strata"]:
    """Capture by the stratum of recovery, then any travel times by that of release."""
    k = predictors.shape[1]
    travel = jnp.broadcast_to(predictors[2:, :, None], (len(predictors) - 2, k, k))
    return jnp.concatenate([jnp.broadcast_to(predictors[0], (1, k, k)), travel])


def _log_cells(inputs: Float[Array, "inputs strata strata"], link: str) -> Array:
    """``log q``. Cells that no fish can reach hold a finite number, and have no weight."""
    log_p, _ = log_probabilities(inputs[0], link)
    if len(inputs) == 1:
        return log_p
    strata = jnp.arange(len(log_p), dtype=log_p.dtype)
    return log_p + log_passage(jnp.maximum(strata - strata[:, None], 0), inputs[1], inputs[2])


def _unmarked(capture: Array, log_run: Array, counts: RunCounts, link: str) -> Array:
    """Each catch's log-likelihood, less its largest value."""
    log_mean = (log_probabilities(capture, link)[0] + log_run) * counts.unmarked_weight
    excess = log_mean - jnp.log(jnp.maximum(counts.unmarked, 1))
    caught = counts.unmarked * (excess - jnp.expm1(excess))
    return jnp.where(counts.unmarked > 0, caught, -jnp.exp(log_mean)) * counts.unmarked_weight


def _missed(log_cells: Array, counts: RunCounts) -> tuple[Array, Array]:
    """The fish of each release that were not recaught, and the chance of that."""
    caught = (jnp.exp(log_cells) * counts.recapture_weight).sum(axis=1)
    return counts.released - counts.recaptures.sum(axis=1), jnp.maximum(1 - caught, 1e-15)


def run_derivatives(
    predictors: Predictors, counts: RunCounts, link: str
) -> tuple[Float[Array, ""], Predictors, Square]:
    """The log-likelihood, but for terms that depend only on the counts, with two derivatives.

    Each cell depends on three predictors at most, so they are differentiated cell by cell. That
    takes three passes over the cells, where ``jax.hessian`` would take one for each predictor.
    """
    rows, k = predictors.shape
    inputs = _by_cell(predictors)
    log_cells, first, second = _pointwise(lambda x: _log_cells(x, link), inputs)
    missed, chance = _missed(log_cells, counts)
    cells = jnp.exp(log_cells) * counts.recapture_weight
    expected = cells * (missed / chance)[:, None]
    residual = counts.recaptures - expected
    within = residual * second - expected * first[:, None] * first
    # How each input moves the predictors: capture by column, and travel by row.
    eye, marked = jnp.eye(k, dtype=predictors.dtype), jnp.array([0, *range(2, rows)])
    moves = cells * first
    moves = jnp.concatenate([moves[:1], moves[1:].sum(axis=2)[:, None] * eye])
    hessian = -jnp.einsum("aij,i,bil->ajbl", moves, missed / chance**2, moves)
    hessian += jnp.block(
        [
            [_cell_block(within[a, b], a > 0, b > 0) for b in range(rows - 1)]
            for a in range(rows - 1)
        ]
    ).reshape(hessian.shape)
    slope = residual * first
    slope = jnp.concatenate([slope[:1].sum(axis=1), slope[1:].sum(axis=2)])

    catches, pull, bend = _pointwise(lambda x: _unmarked(x[0], x[1], counts, link), predictors[:2])
    value = (counts.recaptures * log_cells).sum() + missed @ jnp.log(chance) + catches.sum()
    place, own = jnp.eye(rows, dtype=eye.dtype)[marked], jnp.eye(2, rows, dtype=eye.dtype)
    hessian = jnp.einsum("ap,ajbl,bq->pjql", place, hessian, place)
    hessian += jnp.einsum("ap,abj,bq,jl->pjql", own, bend, own, eye)
    return value, place.T @ slope + own.T @ pull, hessian


def _cell_block(values: Array, first_by_row: bool, second_by_row: bool) -> Array:
    """The block of the Hessian for two inputs, from their second derivative in each cell."""
    if first_by_row == second_by_row:
        return jnp.diag(values.sum(axis=int(first_by_row)))
    return values if first_by_row else values.T


def _pointwise(function: Callable[[Array], Array], inputs: Array) -> tuple[Array, Array, Array]:
    """The value and two derivatives of a function that maps ``inputs[:, place]`` to ``[place]``."""
    units = jnp.eye(len(inputs), dtype=inputs.dtype).reshape(
        len(inputs), -1, *[1] * (inputs.ndim - 1)
    )

    def moved(step: Array) -> Array:
        return function(inputs + jnp.tensordot(step, units, 1))

    def slope(step: Array) -> tuple[Array, tuple[Array, Array]]:
        first, value = jax.jacfwd(lambda x: (moved(x),) * 2, has_aux=True)(step)
        return first, (value, first)

    second, (value, first) = jax.jacfwd(slope, has_aux=True)(jnp.zeros(len(inputs), inputs.dtype))
    return value, jnp.moveaxis(first, -1, 0), jnp.moveaxis(second, (-2, -1), (0, 1))


def run_skew(
    predictors: Predictors, counts: RunCounts, covariance: Square, link: str
) -> Predictors:
    """Half the third derivative, summed against ``covariance``.

    The covariance times this is, to first order, the way from a posterior's mode to its mean.
    """
    return jax.grad(lambda x: (run_derivatives(x, counts, link)[2] * covariance).sum() / 2)(
        predictors
    )
