"""The dense sum for a sampler, which asks for it many thousands of times near one point.

The chain's posterior at that anchor is kept as matrices of transition probabilities. At any other
tilt the sum is the anchor's times ``E[exp((tilt - anchor) . K)]``, which needs no factorial and
one product for each state. All cohorts go side by side. It is exact, but for paths whose chance at
the anchor is below the least float.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchjax_kernels.batch.dense import log_factors
from batchjax_kernels.batch.recursion import slices

_LARGEST_EXPONENT = 700.0


class Anchor(NamedTuple):
    """``runs`` cuts the transitions into consecutive states, each run only as wide as it needs."""

    tilt: Float[Array, "cohorts states"]
    log_sum: Float[Array, " cohorts"]
    first: Float[Array, "cohorts width"]  # the posterior of the first state
    runs: tuple[Float[Array, "states cohorts target source"], ...]


def anchor_at(
    released: Float[Array, " cohorts"],
    counts: Float[Array, "cohorts states"],
    returned: Float[Array, "cohorts states"],
    tilt: Float[Array, "cohorts states"],
    width: int,
) -> Anchor:
    """With a single run. The arguments are as for ``dense_moments``."""

    def one(cohort: Any) -> tuple[Array, Array, Array]:
        nodes, edges = log_factors(cohort[0], cohort[1], cohort[2], cohort[3], width)

        def look_back(ahead: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            terms = slices(state[1], jnp.arange(width - 1, -1, -1), width) + ahead
            return state[0] + jax.nn.logsumexp(terms, axis=1), jax.nn.softmax(terms).T

        ahead, chances = jax.lax.scan(look_back, nodes[-1], (nodes[:-1], edges[:-1]), reverse=True)
        return jax.nn.logsumexp(ahead), jax.nn.softmax(ahead), chances

    log_sum, first, chances = jax.vmap(one, out_axes=(0, 0, 1))((released, counts, returned, tilt))
    return Anchor(tilt, log_sum, first, (chances,))


def log_sums(anchor: Anchor, tilt: Float[Array, "cohorts states"]) -> Float[Array, " cohorts"]:
    """``Moments.log_sum``. The state after the last run must be known in every cohort."""

    def step(weights: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        change, chances = state
        exponent = change[:, None] * jnp.arange(weights.shape[1])
        peak = jax.lax.stop_gradient(jnp.max(jnp.log(weights) + exponent, axis=1))
        weights *= jnp.exp(jnp.minimum(exponent - peak[:, None], _LARGEST_EXPONENT))
        return jnp.sum(chances * weights[:, None], axis=2), peak

    changes, weights, total = (tilt - anchor.tilt).T, anchor.first, anchor.log_sum
    for run in anchor.runs:
        states = changes[: len(run)], run
        weights, peaks = jax.lax.scan(step, weights[:, : run.shape[-1]], states)
        changes, total = changes[len(run) :], total + peaks.sum(axis=0)
    return total + jnp.log(weights.sum(axis=1))
