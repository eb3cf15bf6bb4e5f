"""The lattice kernel: the sum over the few values of each state that matter."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from batchjax_kernels.batch.chain import IMPOSSIBLE, Moments, following
from batchjax_kernels.batch.factors import log_edge, log_nodes
from batchjax_kernels.batch.recursion import (
    Request,
    carrying,
    posterior_moments,
    product,
    projected_moments,
    rough_moments,
    slices,
)
from batchjax_kernels.batch.windows import Lattice, Windows

# (state, weights) -> the weights carried across the edge from that state to the next, or back
Crossing = Callable[[Array, Array], Array]

_BLOCK = 4


def lattice_moments(
    lattice: Lattice, steps: Int[Array, ""], wanted: Request, *, width: int
) -> Moments:
    """The sum in ``chain`` over a lattice whose ``lattice_width`` is at most ``width``, which is a
    multiple of 16 up to 256.

    With strides that are powers of two, an edge is a Toeplitz matrix of ``2 * width`` distinct
    values. So a step needs only that many logarithms, and one matrix product.
    """
    factors, windows = lattice
    unit, row_step, column_step = edge_steps(windows)
    unit, row_step, column_step = unit[:, None], row_step[:, None], column_step[:, None]
    # A row of the matrix takes every ``column_step``-th value. The table is ordered so that those
    # lie side by side, in runs, and the matrix is then made of plain slices.
    position = jnp.arange(2 * width, dtype=unit.dtype)
    run = jnp.floor((position + 0.5) * (column_step / (2 * width)))
    entry = position * column_step - run * (2 * width - 1)
    largest = windows.first + (windows.size - 1) * windows.stride - following(windows.first)
    changes = largest[:, None] - unit * entry
    tables, peaks = tabulate(lambda which, x: log_edge(factors, which, x), changes, steps)
    tables = jnp.pad(tables, ((0, 0), (0, width)))
    entry = jnp.maximum(windows.size[:, None] - 1 - position[:width], 0) * row_step
    along = jnp.floor(entry / column_step)
    starts = ((entry / column_step - along) * (2 * width) + along).astype(jnp.int32)

    def matrix(u: Array) -> Array:
        # Entries beyond a window meet a zero weight, so any finite value will do there.
        return slices(tables[u], starts[u], width)

    moments = sum_lattice(
        lattice,
        lambda u, weights: product(matrix(u), weights.T).T,
        lambda u, weights: product(weights, matrix(u)),
        steps,
        width,
        wanted,
    )
    crossed = jnp.arange(peaks.size) < steps
    return moments._replace(log_sum=moments.log_sum + jnp.sum(jnp.where(crossed, peaks, 0)))


def lattice_width(windows: Windows) -> Float[Array, ""]:
    """The least ``width`` at which ``lattice_moments`` can hold these windows."""
    _, row_step, column_step = edge_steps(windows)
    table = (windows.size - 1) * row_step + following(windows.size - 1) * column_step + 1
    return jnp.maximum(windows.size, jnp.ceil(table / 2)).max()


def sum_lattice(
    lattice: Lattice,
    back: Crossing,
    ahead: Crossing,
    steps: Int[Array, ""],
    width: int,
    wanted: Request,
) -> Moments:
    """The backward and forward passes over a lattice, however its edges are applied."""
    (factors, windows), directions = lattice, wanted.directions
    index = jnp.arange(width).astype(windows.first.dtype)
    inside = index < windows.size[:, None]
    offsets = jnp.where(inside, windows.first[:, None] + windows.stride[:, None] * index, 0)

    def log_values(which: Array, x: Array) -> Array:
        return jnp.where(index < windows.size[which], log_nodes(factors, which, x), IMPOSSIBLE)

    nodes, peaks = tabulate(log_values, offsets, steps + 1)

    def step(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        backward, totals = carry
        u = steps - 1 - done
        message = nodes[u + 1] * backward[u + 1] / totals[u + 1]
        if directions is not None:
            message = carrying(message, directions[:, u + 1], offsets[u + 1])
        message = back(u, message)
        total = product(nodes[u], message if directions is None else message[0])
        return backward.at[u].set(message), totals.at[u].set(total)

    def push(u: Array, weights: Array) -> Array:
        return ahead(u, weights) * nodes[u + 1]

    last = jnp.ones_like(nodes)
    if directions is not None:
        last = jnp.pad(last[:, None], ((0, 0), (0, len(directions)), (0, 0)))
    backward, totals = jax.lax.fori_loop(0, steps, step, (last, jnp.ones_like(peaks)))
    passes, forward = (nodes[0], push, backward, offsets), steps * wanted.mean
    if directions is not None:
        marginals, mean, covariance = projected_moments(*passes, directions, forward)
    elif wanted.covariance == "rough":
        marginals, mean, covariance = rough_moments(*passes, forward)
    else:
        marginals, mean, covariance = posterior_moments(
            *passes, forward, wanted.covariance == "full"
        )
    log_sum = jnp.sum(jnp.log(totals * windows.stride) + peaks)
    return Moments(log_sum, mean, covariance, _mass_outside(marginals, windows))


def tabulate(
    log_values: Callable[[Array, Array], Array], points: Float[Array, "states n"], rows: Array
) -> tuple[Float[Array, "states n"], Float[Array, " states"]]:
    """Each row's values over their largest, and the log of that.

    The logarithms are much of the kernel's cost, so the padding past ``rows`` is skipped.
    """

    def block(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(number * _BLOCK, len(points) - _BLOCK)
        which = first + jnp.arange(_BLOCK, dtype=first.dtype)[:, None]
        logs = log_values(which, jax.lax.dynamic_slice_in_dim(points, first, _BLOCK))
        peak = logs.max(axis=1)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return put(carry[0], jnp.exp(logs - peak[:, None])), put(carry[1], peak)

    blocks = jnp.asarray((rows + _BLOCK - 1) // _BLOCK, jnp.int32)
    empty = jnp.zeros_like(points), jnp.zeros_like(points[:, 0])
    return jax.lax.fori_loop(jnp.int32(0), blocks, block, empty)


def edge_steps(windows: Windows) -> tuple[Array, Array, Array]:
    """The spacing of each edge's table, and the steps in it for a row and for a column."""
    next_count, next_stride = following(windows.size), following(windows.stride)
    stride = jnp.where(windows.size > 1, windows.stride, jnp.maximum(next_stride, 1))
    next_stride = jnp.where(next_count > 1, next_stride, stride)
    unit = jnp.minimum(stride, next_stride)
    return unit, stride / unit, next_stride / unit


def _mass_outside(marginals: Float[Array, "states width"], windows: Windows) -> Float[Array, ""]:
    """A bound on the posterior mass beyond the windows: log-concave tails fall geometrically."""
    count = windows.size.astype(jnp.int32)[:, None]
    where = jnp.concatenate([0 * count, count - 1, 0 * count + 1, count - 2], axis=1)
    end, inner = jnp.split(jnp.take_along_axis(marginals, where, axis=1, mode="clip"), 2, axis=1)
    ratio = jnp.minimum(end / jnp.maximum(inner, 1e-30), 0.99)
    cut = jnp.stack([windows.cut_below, windows.cut_above], axis=1)
    return jnp.sum(cut * end * ratio / (1 - ratio))
