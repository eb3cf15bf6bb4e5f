"""The narrow kernel, for long-lived animals.

A state then wanders far, but is tied closely to the next, so an edge's matrix is a narrow band. On
the finer of its two lattices the band is a convolution. That is quicker than a matrix product
where a message has only a few rows.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from batchjax_kernels.batch.chain import Moments, following
from batchjax_kernels.batch.factors import log_edge
from batchjax_kernels.batch.lattice import edge_steps, sum_lattice, tabulate
from batchjax_kernels.batch.recursion import Request
from batchjax_kernels.batch.windows import Lattice


def narrow_moments(
    lattice: Lattice, steps: Int[Array, ""], wanted: Request, *, width: int, band: int
) -> Moments:
    """The sum in ``chain``. ``width`` and ``band`` are at least the lattice's ``narrow_sizes``."""
    factors, windows = lattice
    unit, row_step, column_step = edge_steps(windows)
    level = windows.first - following(windows.first)
    least, count = _band(lattice)
    least -= jnp.floor((band - count) / 2)  # any room to spare widens the band both ways
    # The first value past each end of the band is tabulated too, for the error.
    changes = level[:, None] + unit[:, None] * (least[:, None] + jnp.arange(-1, band + 1))
    tables, peaks = tabulate(lambda which, x: log_edge(factors, which, x), changes, steps)
    ends, inner = tables[:, :: band + 1], tables[:, 1 : band + 1 : band - 1]
    ratio = jnp.minimum(ends / jnp.maximum(inner, 1e-30), 0.99)
    tables = tables[:, 1:-1]
    least, row_step, column_step = (x.astype(jnp.int32) for x in (least, row_step, column_step))

    def back(u: Array, weights: Array) -> Array:
        start = 1 - band - least[u]
        return _convolve(weights, tables[u, ::-1], start, column_step[u], row_step[u])

    def ahead(u: Array, weights: Array) -> Array:
        return _convolve(weights, tables[u], least[u], row_step[u], column_step[u])

    moments = sum_lattice(lattice, back, ahead, steps, width, wanted)
    crossed = jnp.arange(peaks.size) < steps
    return moments._replace(
        log_sum=moments.log_sum + jnp.sum(jnp.where(crossed, peaks, 0)),
        error=moments.error + jnp.sum(jnp.where(crossed[:, None], ends / (1 - ratio), 0)),
    )


def narrow_sizes(lattice: Lattice) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The least ``width`` and ``band`` at which ``narrow_moments`` can hold this lattice."""
    _, row_step, column_step = edge_steps(lattice.windows)
    gaps = lattice.windows.size - 1
    width = jnp.maximum(gaps * row_step, following(gaps) * column_step).max() + 1
    return width, _band(lattice)[1].max()


def _band(lattice: Lattice) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
    """The least shift between each state and the next that matters, and the number of them."""
    factors, windows = lattice
    unit, level = edge_steps(windows)[0], windows.first - following(windows.first)
    least = jnp.ceil((-jnp.minimum(windows.band, factors.last) - level) / unit)
    most = jnp.floor((jnp.minimum(windows.band, factors.again) - level) / unit)
    is_edge = jnp.cumsum(factors.again[::-1])[::-1] > 0
    return least, jnp.where(is_edge, most - least + 1, 1)


def _convolve(
    weights: Float[Array, "*rows width"],
    table: Float[Array, " band"],
    start: Int[Array, ""],
    source_step: Int[Array, ""],
    target_step: Int[Array, ""],
) -> Float[Array, "*rows width"]:
    """``sum_k table[k] weights[(i target_step + start + k) / source_step]``, over whole indices."""
    width, band = weights.shape[-1], table.size

    def pick(values: Array, index: Array) -> Array:
        return values.at[..., index].get(mode="clip", wrap_negative_indices=False)

    def shifted(values: Array) -> Array:
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(width + band, width + band)])
        return jax.lax.dynamic_slice_in_dim(padded, start + width + band, width + band, -1)

    def spread_out(values: Array) -> Array:
        fine = start + jnp.arange(width + band, dtype=jnp.int32)
        source = fine >> (31 - jax.lax.clz(source_step))
        is_point = (source * source_step == fine) & (source >= 0) & (source < width)
        return jnp.where(is_point, pick(values, source), 0)

    def thinned(values: Array) -> Array:
        return pick(values, target_step * jnp.arange(width, dtype=jnp.int32))

    # Most neighbours have the same stride, and then nothing need be gathered.
    fine = jax.lax.cond(source_step == 1, shifted, spread_out, weights)
    summed = sum(table[k] * fine[..., k : k + width] for k in range(band))
    return jax.lax.cond(target_step == 1, lambda values: values, thinned, summed)
