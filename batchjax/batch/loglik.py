"""The exact log-likelihood as a function of the parameters."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.batch.chains import ChainCounts, Chains
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine import packing
from batchjax.batch.specification import Specification
from batchjax.data.batch import BatchData, Batches
from batchjax.errors import InputError
from batchjax.inference.compiled import compiled, pad_to
from batchjax_kernels.batch import differentiable
from batchjax_kernels.batch.chain import Cohort
from batchjax_kernels.batch.differentiable import Widths

_USUAL_WIDTH = 128


def loglik(
    data: Batches, phi: Any, p: Any, *, recaptures: str = "returned", lead: float | None = None
) -> Any:
    """The exact log-likelihood of Cowen et al. (2014), equation (2), with all its constants.

    ``phi`` and ``p`` are scalars, or have ``k - 1`` values each: ``phi`` for each whole interval,
    and ``p`` for occasions 2 to ``k``. They may also differ by cohort, as ``[k - 1, k - 1]`` or
    ``[k, k - 1]`` arrays, and by group along a further leading axis. For a ``MarkData`` the rows
    are its marks.

    ``recaptures`` and ``lead`` are as for ``fit``. With a lead, ``p`` starts at occasion 1.

    It works under ``jax.jit``, ``grad``, ``hessian`` and ``vmap``, for cohorts of any size. It
    computes in float64, and returns float64 unless JAX is tracing in float32. Impossible counts
    give -inf. So do rates outside [0, 1] when traced; concrete ones raise ``InputError``.
    """
    if not isinstance(data, Batches):
        raise InputError(
            f"loglik needs a BatchData or MarkData, as read_batch gives, not {type(data).__name__}."
        )
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((phi, p)))
    xp = jnp if traced else np
    given = [xp.asarray(rate, dtype=float) for rate in (phi, p)]
    options = Specification.parse(data, recaptures=recaptures, lead=lead, reared=True)
    counts = options.counts(data)
    gaps = np.diff(np.arange(data.occasions) if data.times is None else data.times)
    chains = Chains(counts, gaps, options.lead)
    cells = chains.cells(counts)
    shape = tuple(
        map(packing.padded_length, (chains.shape[0] * chains.shape[1], chains.taken.shape[1]))
    )
    cohorts = _packed(cells, shape[0])
    taken, share = pad_to(chains.taken, shape), pad_to(chains.gap / gaps[chains.interval], shape)
    starts = (chains.interval, chains.occasion - (lead is None))
    # Each cell's place among the given values. Cells that need none take a last, harmless one.
    values = xp.concatenate([given[0].ravel(), given[1].ravel(), xp.full(1, 0.5)])
    index = np.full((2, *taken.shape), -1, np.int32)
    for i, (name, needed) in enumerate((("phi", chains.gap > 0), ("p", chains.taken))):
        length = data.occasions - (name == "phi" or lead is None)
        places = (
            _places(name, given[i].shape, data, (*chains.shape[:2], length)) + i * given[0].size
        )
        own = places[chains.group[:, None], chains.mark[:, None], starts[i]]
        index[i] = pad_to(np.where(needed, own, -1), shape, -1)
        if not traced and (outside := ~((values >= 0) & (values <= 1))[index[i]]).any():
            raise InputError(
                f"{name} has the value {values[index[i]][outside][0]}, not from 0 to 1."
            )
    # A lead cuts intervals into steps, each with its share of the survival.
    power = None if lead is None else np.stack([share, np.ones(shape)])
    widths = safe_widths(cohorts)
    if not traced:
        with jax.enable_x64(True), jax.core.eval_context():
            program = compiled(differentiable.value, "widths")
            return np.float64(
                program(*_by_cell(values, index, power), taken * 1.0, cohorts, widths=widths)
            )
    if jax.enable_x64.value:
        return _derivative(0, widths, values, (index, power), taken, cohorts)
    return _from_float32(
        0, lambda order, x: _derivative(order, widths, x, (index, power), taken, cohorts), values
    )


def impossible_cohorts(design: BatchDesign, phi: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The cohorts whose counts cannot occur at these rates by cell; NaN is a rate in (0, 1)."""
    cohorts = _packed(design.chains.cells(design.counts), len(design.taken))
    rates = (np.nan_to_num(phi, nan=0.5), np.nan_to_num(p, nan=0.5), design.taken)
    padded = (pad_to(x, cohorts.recaptures.shape) for x in rates)
    with jax.enable_x64(True):
        return np.flatnonzero(~np.asarray(compiled(_possible)(*padded, cohorts)))


_possible = jax.vmap(differentiable.possible)


def safe_widths(cohorts: Cohort) -> Widths:
    """Widths that hold these cohorts at any parameters."""
    released, counts, returned = map(
        np.asarray, (cohorts.released, cohorts.counts, cohorts.returned)
    )
    dense = packing.dense_width(released, counts, returned)
    if (dense != packing.NO_WIDTH).all():
        return Widths(int(dense.max()), 0, 0)
    low, high = packing.state_range(released, counts, returned)
    values = (high - low).max() + 1
    if values <= _USUAL_WIDTH:
        return Widths(0, _USUAL_WIDTH, 0)
    # A state's variance is at most a quarter of its range, and a window spans 14 deviations.
    widest = min(values, 7.5 * np.sqrt(values + counts.shape[-1]) + 32)
    return Widths(0, _USUAL_WIDTH, packing.banded_width(widest))


def _packed(cells: ChainCounts, count: int) -> Cohort:
    numbers = (cells.released, cells.recaptures, cells.net)
    return packing.pack(*jax.tree.map(lambda x: pad_to(x, (count,)), numbers))


def _by_cell(values: Any, index: Any, power: Any) -> Any:
    return values[index] if power is None else values[index] ** power


def _places(name: str, shape: tuple[int, ...], data: Batches, full: tuple[int, ...]) -> np.ndarray:
    """The flat index, in an array of this shape, of each ``[group, mark, interval]``."""
    (groups, marks, length), k = full, data.occasions
    places = np.arange(math.prod(shape)).reshape(shape)
    if isinstance(data, BatchData):  # the last release is never seen again, and may be left out
        marks = k if shape[-2:-1] == (k,) else k - 1
    try:
        return np.broadcast_to(places, (groups, marks, length))
    except ValueError:
        raise InputError(
            f"{name} has shape {shape}. With {k} occasions it must be a scalar, {length} values, "
            f"or a {marks} x {length} array by cohort and interval."
        ) from None


@partial(jax.jit, static_argnums=(0, 1))
def _derivative(
    order: int,
    widths: Widths,
    values: jax.Array,
    layout: Any,
    taken: jax.Array,
    cohorts: Cohort,
) -> jax.Array:
    def function(x: jax.Array) -> jax.Array:
        survival, capture = _by_cell(x, *layout)
        return differentiable.loglik(survival, capture, taken.astype(x.dtype), cohorts, widths)

    for transform in (jax.grad, jax.jacfwd, jax.jacfwd)[:order]:
        function = transform(function)
    return function(values.astype(jnp.float64))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _from_float32(
    order: int, derivative: Callable[[int, Any], jax.Array], values: Any
) -> jax.Array:
    """A derivative in float64 for a caller in float32.

    JAX applies the caller's ``grad`` and ``vmap`` outside our ``enable_x64``, where they would
    lose or refuse float64. So both are given rules that apply them inside it.
    """

    def wrap(function: Callable[[Any], jax.Array]) -> Callable[[Any], jax.Array]:
        @jax.custom_batching.custom_vmap
        def wrapped(x: jax.Array) -> jax.Array:
            with jax.enable_x64(True):
                return function(x).astype(jnp.float32)

        wrapped.def_vmap(lambda size, batched, x: (wrap(jax.vmap(function))(x), True))
        return wrapped

    return wrap(partial(derivative, order))(values)


@_from_float32.defjvp
def _next_derivative(order: int, derivative: Any, primals: Any, tangents: Any) -> Any:
    slope = _from_float32(order + 1, derivative, *primals)
    moved = jnp.matmul(slope, tangents[0], precision="highest")
    return _from_float32(order, derivative, *primals), moved
