"""The dense kernel: the sum over every possible state, in log space."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from batchjax_kernels.batch.chain import IMPOSSIBLE, Moments, following, last_seen, state_range
from batchjax_kernels.batch.recursion import posterior_moments, product, slices

LARGEST = 4  # the table of factorials is this many times the width
_LEAST_SIZE = 16


def dense_moments(
    released: Float[Array, ""],
    counts: Float[Array, " states"],
    returned: Float[Array, " states"],
    tilt: Float[Array, " states"],
    steps: Int[Array, ""],
    *,
    width: int,
    covariance: bool = True,
    together: bool = False,
) -> Moments:
    """The sum in ``chain``, relative to the lowest path of ``state_range``.

    No state may have more than ``width`` possible values, and neither it nor ``returned`` may reach
    ``LARGEST * width``. ``steps`` is at least the number of states less one. The cost is ``steps *
    width^2`` exponentials, and nothing is left out. Cohorts that go ``together`` under ``vmap`` all
    take the whole width.
    """
    low, high = state_range(released, counts, returned)
    nodes, edges = log_factors(released, counts, returned, tilt, width)
    # Most states of most cohorts have far fewer values than the widest.
    sizes = [size for size in (width // 4, width // 2) if size >= _LEAST_SIZE and not together] + [
        width
    ]
    needed = jnp.maximum(high - low, following(high - low))
    branch = sum((needed >= size for size in sizes[:-1]), jnp.zeros(needed.shape, jnp.int32))

    def log_terms(size: int, u: Array, ahead: Array) -> Array:
        starts = jnp.arange(width - 1, width - 1 - size, -1, dtype=jnp.int32)
        return slices(edges[u], starts, size) + ahead[:size]

    def look_back(size: int, u: Array, ahead: Array) -> Array:
        terms = log_terms(size, u, ahead)
        peak = terms.max(axis=1)
        return jnp.pad(
            peak + jnp.log(jnp.exp(terms - peak[:, None]).sum(axis=1)), (0, width - size)
        )

    def step(done: Array, messages: Array) -> Array:
        u = steps - 1 - done
        branches = [partial(look_back, size) for size in sizes]
        return messages.at[u].set(
            jax.lax.switch(branch[u], branches, u, nodes[u + 1] + messages[u + 1])
        )

    messages = jax.lax.fori_loop(0, steps, step, jnp.zeros_like(nodes))
    ahead = nodes + messages

    def move_on(size: int, u: Array, weights: Array) -> Array:
        log_chances = log_terms(size, u, ahead[u + 1]) - messages[u, :size, None]
        moved = product(weights[:, :size], jnp.exp(jnp.minimum(log_chances, 0)))
        return jnp.pad(moved, ((0, 0), (0, width - size)))

    def push(u: Array, weights: Array) -> Array:
        return jax.lax.switch(branch[u], [partial(move_on, size) for size in sizes], u, weights)

    first, offsets = (
        jnp.exp(ahead[0] - ahead[0].max()),
        jnp.arange(width, dtype=low.dtype) + 0 * low[:, None],
    )
    _, mean, spread = posterior_moments(
        first, push, jnp.ones_like(nodes), offsets, steps, covariance
    )
    return Moments(ahead[0].max() + jnp.log(first.sum()), mean, spread, jnp.zeros((), low.dtype))


def log_factors(
    released: Float[Array, ""],
    counts: Float[Array, " states"],
    returned: Float[Array, " states"],
    tilt: Float[Array, " states"],
    width: int,
) -> tuple[Float[Array, "states width"], Float[Array, "states 2*width-1"]]:
    """The nodes and edges of ``factors``, over their values on the lowest path. The edge from a
    state's value ``i`` to the next one's ``j`` is entry ``width - 1 - i + j``."""
    low, high = state_range(released, counts, returned)
    logs = [math.lgamma(n + 1) for n in range((LARGEST + 2) * width)]
    table = jnp.asarray([-IMPOSSIBLE] * width + logs, low.dtype)

    def log_factorials(start: Array, before: int) -> Array:
        """From ``start - before`` to ``start + width - 1``, relative to that of ``start``."""
        run = slices(table, start.astype(jnp.int32) + (width - before), before + width)
        return run - run[:, before, None]

    index = jnp.arange(width, dtype=low.dtype)
    falling = jnp.log(jnp.maximum(released - low[0] + 1 - index, 1)).at[0].set(0)
    nodes = log_factorials(low, 0).at[0].set(jnp.cumsum(falling))
    nodes += tilt[:, None] * index - log_factorials(low - counts, 0)
    nodes = jnp.where(index <= (high - low)[:, None], nodes, IMPOSSIBLE)
    last = last_seen(low, counts, returned)
    edges = -log_factorials(last, width - 1)[:, ::-1] - log_factorials(returned - last, width - 1)

    return nodes, edges
