"""The banded kernel, for lattices too wide or too uneven to tabulate.

One small count among large ones ties a state to the next, so that its stride stays 1 while its
window grows as the square root of the cohort. Edges are then computed tile by tile, only within
their bands, and never stored. Memory is linear in the width.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from batchjax_kernels.batch.chain import Moments
from batchjax_kernels.batch.factors import log_edge
from batchjax_kernels.batch.lattice import sum_lattice
from batchjax_kernels.batch.recursion import Request, product
from batchjax_kernels.batch.windows import Lattice

TILE = 32


def banded_moments(
    lattice: Lattice, steps: Int[Array, ""], wanted: Request, *, width: int
) -> Moments:
    """The sum in ``chain``. ``width`` is a multiple of ``TILE`` that no window's size exceeds."""
    factors, windows = lattice
    within = jnp.arange(TILE).astype(windows.first.dtype)
    # An edge peaks within one of the central path.
    peaks = log_edge(factors, (slice(None), None), within[:3] - 1).max(axis=1)

    def cross(u: Array, weights: Array, source: Array, target: Array, sign: int) -> Array:
        def values(state: Array, tile: Array) -> Array:
            return windows.first[state] + windows.stride[state] * (tile * TILE + within)

        def tile_of(value: Array) -> Array:
            position = (value - windows.first[source]) / windows.stride[source]
            return (jnp.clip(position, 0, windows.size[source] - 1) // TILE).astype(jnp.int32)

        def fill(tile: Array, result: Array) -> Array:
            targets = values(target, tile)

            def add(other: Array, total: Array) -> Array:
                change = sign * (values(source, other)[:, None] - targets)
                block = jnp.exp(log_edge(factors, u, change) - peaks[u])
                part = jax.lax.dynamic_slice_in_dim(weights, other * TILE, TILE, axis=1)
                return total + product(part, block)

            low, high = (
                tile_of(targets[0] - windows.band[u]),
                tile_of(targets[-1] + windows.band[u]),
            )
            total = jax.lax.fori_loop(low, high + 1, add, jnp.zeros_like(weights[:, :TILE]))
            return jax.lax.dynamic_update_slice_in_dim(result, total, tile * TILE, axis=1)

        tiles = jnp.ceil(windows.size[target] / TILE).astype(jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), tiles, fill, jnp.zeros_like(weights))

    moments = sum_lattice(
        lattice,
        lambda u, weights: cross(u, jnp.atleast_2d(weights), u + 1, u, -1).reshape(weights.shape),
        lambda u, weights: cross(u, weights, u, u + 1, 1),
        steps,
        width,
        wanted,
    )
    crossed = jnp.arange(peaks.size) < steps
    return moments._replace(log_sum=moments.log_sum + jnp.sum(jnp.where(crossed, peaks, 0)))
