"""The exact log-likelihood as one pure function, for a caller's own transformations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from batchjax_kernels.batch import chain
from batchjax_kernels.batch.anchored import Anchor, log_sums
from batchjax_kernels.batch.banded import banded_moments
from batchjax_kernels.batch.chain import LOG_ZERO, Cohort, Moments, Rates
from batchjax_kernels.batch.dense import dense_moments
from batchjax_kernels.batch.lattice import lattice_moments, lattice_width
from batchjax_kernels.batch.recursion import Request
from batchjax_kernels.batch.windows import plan_lattice

Cells = Float[Array, "cohorts steps"]

_INSIDE = 1e-10


class Widths(NamedTuple):
    """Static sizes that suffice for these counts at any parameters. Zero means not needed."""

    dense: int
    lattice: int
    banded: int  # for cohorts whose lattice, at the parameters met, is wider than ``lattice``
    together: bool = False  # cohorts go side by side, in loops of known length, for an accelerator


def loglik(
    survival: Cells, capture: Cells, taken: Cells, cohorts: Cohort, widths: Widths
) -> Float[Array, ""]:
    """The log-likelihood of all cohorts, in float64. ``taken`` is 1 for each count taken.

    It is -inf for impossible counts and for rates outside [0, 1]. At a rate of exactly 0 or 1 the
    value is exact, and the derivatives are those at ``1e-10`` inside the range.
    """
    rates = jnp.stack([survival, capture])
    invalid = jnp.any(~((rates >= 0) & (rates <= 1)))
    fixed = jax.lax.stop_gradient(jnp.where(invalid, 0.5, rates))
    on_edge = (fixed == 0) | (fixed == 1)
    inside = jnp.where(invalid, 0.5, rates) + on_edge * _INSIDE * (1 - 2 * fixed)

    smooth = _from_probabilities(inside[0], inside[1], taken, cohorts, widths)
    near = jax.lax.stop_gradient(smooth)
    # A loop that runs at most once, unlike a conditional, is skipped under vmap as well.
    _, exact = jax.lax.while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.bool_(False), value(fixed[0], fixed[1], taken, cohorts, widths)),
        (on_edge.any(), near),
    )
    return jnp.where(invalid, -jnp.inf, exact) + (smooth - near)


def value(
    survival: Cells, capture: Cells, taken: Cells, cohorts: Cohort, widths: Widths
) -> Float[Array, ""]:
    """``loglik`` for rates in [0, 1] where no derivative is wanted."""
    allowed = jax.vmap(possible)(survival, capture, taken, cohorts).all()
    return jnp.where(
        allowed, _from_probabilities(survival, capture, taken, cohorts, widths), -jnp.inf
    )


def _from_probabilities(
    survival: Cells, capture: Cells, taken: Cells, cohorts: Cohort, widths: Widths
) -> Float[Array, ""]:
    logs = (jnp.log(survival), jnp.log1p(-survival), jnp.log(capture), jnp.log1p(-capture))
    rates = Rates(*(jnp.maximum(log, LOG_ZERO) for log in logs))
    return log_loglik(rates._replace(log_miss=rates.log_miss * taken), cohorts, widths)


def log_loglik(
    rates: Rates, cohorts: Cohort, widths: Widths, anchor: Anchor | None = None
) -> Float[Array, ""]:
    """The log-likelihood of all cohorts from finite log rates. It has two derivatives. An
    ``anchor`` stands in for the dense kernel."""
    log_chi = jax.vmap(chain.log_never_seen)(rates)
    tilt = jax.vmap(chain.tilt)(rates, cohorts, log_chi)
    numbers = cohorts.released, cohorts.counts, cohorts.returned
    if widths.dense:
        centre, lattice = jax.vmap(chain.state_range)(*numbers)[0], None
    else:
        centre, lattice = jax.vmap(plan_lattice)(*numbers, jax.lax.stop_gradient(tilt))
    paths = jax.vmap(chain.path_loglik)(rates, cohorts, log_chi, centre)
    sums = _log_sum(widths, tilt, (numbers, lattice)) if anchor is None else log_sums(anchor, tilt)
    return jnp.sum(paths + sums)


def possible(
    survival: Float[Array, " steps"],
    capture: Float[Array, " steps"],
    taken: Float[Array, " steps"],
    cohort: Cohort,
) -> Bool[Array, ""]:
    """Whether the counts can occur at all, which only rates of exactly 0 or 1 can prevent."""

    def step(alive: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, Array]:
        phi, p, counted, seen, net = now
        least = jnp.maximum(jnp.where(phi == 1, alive[0], 0), seen)
        most = jnp.where(phi == 0, 0, alive[1])
        most = jnp.where((p == 1) & (counted > 0), jnp.minimum(most, seen), most)
        return (least + net, most + net), (least <= most) & ((p > 0) | (seen == 0))

    net = cohort.changes.net if cohort.changes else 0 * cohort.recaptures
    steps = (survival, capture, taken, cohort.recaptures, net)
    return jax.lax.scan(step, (cohort.released, cohort.released), steps)[1].all()


@partial(jax.jit, static_argnums=(0, 3))
def _moments(widths: Widths, tilt: Array, fixed: Any, order: int) -> Moments:
    if widths.together:
        return _all_cohorts(widths, order, tilt, fixed)
    # Under a plain vmap every problem would take every branch, for as long as the slowest.
    return jax.custom_batching.sequential_vmap(partial(_all_cohorts, widths, order))(tilt, fixed)


def _all_cohorts(widths: Widths, order: int, tilt: Array, fixed: Any) -> Moments:
    numbers, lattice = fixed
    steps = jnp.max((numbers[1] > 0) * jnp.arange(tilt.shape[1]), axis=1)

    def each(kernel: Callable[..., Moments], *inputs: Any) -> Moments:
        if widths.together:
            return jax.vmap(lambda *own: kernel(*own, tilt.shape[1] - 1))(*inputs)
        return jax.lax.map(lambda own: kernel(*own), (*inputs, steps))

    if widths.dense:
        dense = partial(
            dense_moments, width=widths.dense, covariance=order == 2, together=widths.together
        )
        return each(dense, *numbers, tilt)
    wanted = Request("full" if order == 2 else "none")
    moments = each(partial(lattice_moments, wanted=wanted, width=widths.lattice), lattice)
    if not widths.banded:
        return moments

    def redo(carry: tuple[Array, Moments]) -> tuple[Array, Moments]:
        waiting, moments = carry
        i = jax.lax.argmax(waiting, 0, jnp.int32)  # int64 cannot be lowered for a float32 caller
        own = jax.tree.map(lambda x: x[i], lattice)
        wide = banded_moments(own, steps[i], wanted, width=widths.banded)
        return waiting.at[i].set(False), jax.tree.map(lambda x, y: x.at[i].set(y), moments, wide)

    too_wide = jax.vmap(lattice_width)(lattice.windows) > widths.lattice
    return jax.lax.while_loop(lambda carry: carry[0].any(), redo, (too_wide, moments))[1]


# Each derivative is one more posterior moment, computed only when it is asked for.
@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_sum(widths: Widths, tilt: Array, fixed: Any) -> Array:
    return _moments(widths, tilt, fixed, 1).log_sum


@_log_sum.defjvp
def _first_derivative(widths: Widths, primals: Any, tangents: Any) -> Any:
    log_sum, mean = _sum_and_mean(widths, *primals)
    return log_sum, jnp.sum(mean * tangents[0], axis=1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_and_mean(widths: Widths, tilt: Array, fixed: Any) -> tuple[Array, Array]:
    return _moments(widths, tilt, fixed, 1)[:2]


@_sum_and_mean.defjvp
def _second_derivative(widths: Widths, primals: Any, tangents: Any) -> Any:
    log_sum, mean, covariance, _ = _all_moments(widths, *primals)
    moved = jnp.einsum("cij,cj->ci", covariance, tangents[0], precision="highest")
    return (log_sum, mean), (jnp.sum(mean * tangents[0], axis=1), moved)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _all_moments(widths: Widths, tilt: Array, fixed: Any) -> Moments:
    return _moments(widths, tilt, fixed, 2)


@_all_moments.defjvp
def _third_derivative(widths: Widths, primals: Any, tangents: Any) -> NoReturn:
    raise NotImplementedError(
        "The batch-mark log-likelihood has first and second derivatives only."
    )
