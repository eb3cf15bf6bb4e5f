"""The dense kernel: the sum over every possible state, in log space."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from batchjax_kernels.batch.chain import IMPOSSIBLE, Moments, following, last_seen, state_range
from batchjax_kernels.batch.recursion import posterior_moments, product, slices

LARGEST = 4  # the table of factorials is this many times the width


def dense_moments(
    released: Float[Array, ""],
    counts: Float[Array, " states"],
    returned: Float[Array, " states"],
    tilt: Float[Array, " states"],
    steps: Int[Array, ""],
    *,
    width: int,
    covariance: bool = True,
) -> Moments:
    """The sum in ``chain``, relative to the lowest path of ``state_range``.

    No state may have more than ``width`` possible values, and neither it nor ``returned`` may reach
    ``LARGEST * width``. ``steps`` is at least the number of states less one. The cost is ``steps *
    width^2`` exponentials, and nothing is left out.
    """
    low, high = state_range(released, counts, returned)
    table = jnp.asarray([math.lgamma(n + 1) for n in range(LARGEST * width)], low.dtype)

    def log_factorials(start: Array, change: Array) -> Array:
        def look_up(n: Array) -> Array:
            return table.at[n.astype(jnp.int32)].get(mode="clip", wrap_negative_indices=False)

        n = start[:, None] + change
        return jnp.where(n < 0, -IMPOSSIBLE, look_up(n) - look_up(start)[:, None])

    index = jnp.arange(width, dtype=low.dtype)
    falling = jnp.log(jnp.maximum(released - low[0] + 1 - index, 1)).at[0].set(0)
    nodes = log_factorials(low, index).at[0].set(jnp.cumsum(falling))
    nodes += tilt[:, None] * index - log_factorials(low - counts, index)
    nodes = jnp.where(index <= (high - low)[:, None], nodes, IMPOSSIBLE)
    last = last_seen(low, counts, returned)
    changes = jnp.arange(width - 1, -width, -1, dtype=low.dtype)
    edges = -log_factorials(last, changes) - log_factorials(returned - last, -changes)
    starts = jnp.arange(width - 1, -1, -1, dtype=jnp.int32)

    def look_back(size: int, edge: Array, ahead: Array) -> tuple[Array, Array]:
        terms = slices(edge, starts[:size], size) + ahead[:size]
        peak = terms.max(axis=1, keepdims=True)
        weights = jnp.exp(terms - peak)
        total = weights.sum(axis=1, keepdims=True)
        rest = (0, width - size)
        return jnp.pad((peak + jnp.log(total))[:, 0], rest), jnp.pad(weights * (1 / total), rest)

    # Most states of most cohorts have far fewer values than the widest.
    narrow = jnp.maximum(high - low, following(high - low)) < width // 2

    def step(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ahead, transitions = carry
        u = steps - 1 - done
        halves = partial(look_back, width // 2), partial(look_back, width)
        message, transition = jax.lax.cond(narrow[u], *halves, edges[u], ahead)
        return nodes[u] + message, transitions.at[u].set(transition)

    start = nodes[steps], jnp.zeros((counts.size, width, width), low.dtype)
    ahead, transitions = jax.lax.fori_loop(0, steps, step, start)
    first = jnp.exp(ahead - ahead.max())
    _, mean, spread = posterior_moments(
        first,
        lambda u, weights: product(weights, transitions[u]),
        jnp.ones_like(nodes),
        jnp.broadcast_to(index, nodes.shape),
        steps,
        covariance,
    )
    return Moments(ahead.max() + jnp.log(first.sum()), mean, spread, jnp.zeros((), low.dtype))
