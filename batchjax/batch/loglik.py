"""The exact log-likelihood as a function of the parameters."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.batch.engine import packing
from batchjax.batch.packed import Outline, Packed, pack, unpacked
from batchjax.data.batch import Batches
from batchjax.errors import InputError
from batchjax.inference.compiled import compiled, current_device, pad_to, vectorised
from batchjax.inference.devices import platform_of
from batchjax_kernels.batch import differentiable

Shapes = tuple[tuple[int, ...], tuple[int, ...]]  # of phi and p

_HOW_TO_MAP = "Write jax.vmap(lambda one: bj.loglik(one, phi, p))(bj.pack(data_sets))."


def loglik(
    data: Batches | Packed,
    phi: Any,
    p: Any,
    *,
    recaptures: str = "returned",
    lead: float | None = None,
) -> Any:
    """The exact log-likelihood of batch-mark counts (Cowen et al. 2014), with all its constants.

    It works under ``jax.jit``, ``grad``, ``hessian`` and ``vmap``, for cohorts of any size.

    Args:
        data: A ``BatchData`` or ``MarkData``, or data from ``pack``, which may be traced.
        phi, p: Scalars, or ``k - 1`` values each: ``phi`` for each whole interval, and ``p`` for
            occasions 2 to ``k``. They may also differ by cohort, as ``[k - 1, k - 1]`` or
            ``[k, k - 1]`` arrays, and by group along a further leading axis. For a ``MarkData`` the
            rows are its marks.
        recaptures, lead: As for ``fit``. With a lead, ``p`` starts at occasion 1.

    Returns:
        A float64 number, unless JAX is tracing in float32. Impossible counts give -inf, and so do
        traced rates outside [0, 1].

    Raises:
        InputError: A rate has the wrong shape, or is concrete and outside [0, 1].

    Examples:
        One of two marked animals is seen again, each with a chance of 0.8 times 0.5:

        >>> import math
        >>> data = bj.BatchData([2, 0], [[0, 1], [0, 0]])
        >>> round(math.exp(bj.loglik(data, 0.8, 0.5)), 6)
        0.48
    """
    if not isinstance(data, Packed):
        if isinstance(data, list | tuple):
            raise InputError(f"loglik takes one BatchData or MarkData, not a list. {_HOW_TO_MAP}")
        data = pack(data, recaptures=recaptures, lead=lead)
    elif recaptures != "returned" or lead is not None:
        raise InputError("For packed data, give recaptures and lead to pack, and not to loglik.")
    elif data.places.ndim != 3:
        raise InputError(f"loglik takes one data set, and these are several. {_HOW_TO_MAP}")
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((phi, p, data)))
    xp = jnp if traced else np
    given = [xp.asarray(rate, dtype=float) for rate in (phi, p)]
    # Cells that need no value take a last, harmless one.
    values = xp.concatenate([given[0].ravel(), given[1].ravel(), xp.full(1, 0.5)])
    shapes = given[0].shape, given[1].shape
    platform = platform_of(current_device())
    if platform == "tpu":
        warnings.warn("A TPU has no float64, so loglik runs on the host.", stacklevel=2)
    elif platform != "cpu":
        data = replace(data, widths=data.widths._replace(together=True))
    if traced and jax.enable_x64.value and platform != "tpu":
        return _derivative(0, shapes, values, data)
    if traced:
        return _from_float32(0, shapes, values, data)
    rates = values[_sources(shapes, data.outline)[[[[0]], [[1]]], np.asarray(data.places)]]
    for name, own in zip(("phi", "p"), rates, strict=True):
        if (outside := ~((own >= 0) & (own <= 1))).any():
            raise InputError(f"{name} has the value {own[outside][0]}, not from 0 to 1.")
    with jax.enable_x64(True), jax.core.eval_context():
        return np.float64(compiled(_value)(rates, data))


def impossible_cohorts(design: BatchDesign, phi: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The cohorts whose counts cannot occur at these rates by cell; NaN is a rate in (0, 1)."""
    cells = design.chains.cells(design.counts)
    cohorts = packing.pack(cells.released, cells.recaptures, cells.net)
    rates = (np.nan_to_num(phi, nan=0.5), np.nan_to_num(p, nan=0.5), design.taken)
    padded = (pad_to(x, cohorts.recaptures.shape) for x in rates)
    with jax.enable_x64(True):
        return np.flatnonzero(~np.asarray(vectorised(differentiable.possible)(*padded, cohorts)))


@lru_cache(maxsize=16)
def _sources(shapes: Shapes, outline: Outline) -> np.ndarray:
    """``[rate, place]``: where each of ``Packed.places`` lies among the values that were given."""
    groups, marks, k = outline[:3]
    found, first = np.full((2, groups, marks, k), -1, np.int32), 0
    for own, name, shape in zip(found, ("phi", "p"), shapes, strict=True):
        length = k - (name == "phi" or not outline.has_lead)
        # The last release of a square is never seen again, and may be left out.
        rows = marks - (outline.is_square and shape[-2:-1] != (k,))
        places = first + np.arange(math.prod(shape)).reshape(shape)
        try:
            own[:, :rows, :length] = np.broadcast_to(places, (groups, rows, length))
        except ValueError:
            raise InputError(
                f"{name} has shape {shape}. With {k} occasions it must be a scalar, {length} "
                "values, "
                f"or a {rows} x {length} array by cohort and interval."
            ) from None
        first += places.size
    return pad_to(found.reshape(2, -1), (2, found[0].size + 1), -1)


def _inputs(rates: jax.Array, data: Packed) -> tuple[Any, ...]:
    """The arguments of the kernel, from the rates by cell."""
    cohorts, share = unpacked((data.cohorts, data.share))
    survival = rates[0] if share is None else rates[0] ** share
    return survival, rates[1], (data.places[1] >= 0).astype(rates.dtype), cohorts, data.widths


def _value(rates: jax.Array, data: Packed) -> jax.Array:
    return differentiable.value(*_inputs(rates, data))


@partial(jax.jit, static_argnums=(0, 1))
def _derivative(order: int, shapes: Shapes, values: jax.Array, data: Packed) -> jax.Array:
    index = jax.vmap(jnp.take)(_sources(shapes, data.outline), data.places)

    def function(x: jax.Array) -> jax.Array:
        return differentiable.loglik(*_inputs(x[index], data))

    for transform in (jax.grad, jax.jacfwd, jax.jacfwd)[:order]:
        function = transform(function)
    return function(values.astype(jnp.float64))


def _on_host(order: int, shapes: Shapes, values: Any, data: Packed) -> np.ndarray:
    with jax.enable_x64(True):
        found = compiled(_derivative, "order", "shapes")(
            order, shapes, *jax.device_get((values, data))
        )
    return np.asarray(found, np.float32)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _from_float32(order: int, shapes: Shapes, values: Any, data: Packed) -> jax.Array:
    """A derivative in float64 for a caller in float32.

    JAX applies the caller's ``grad`` and ``vmap`` outside our ``enable_x64``, where they would
    lose or refuse float64. So both are given rules that apply them inside it.
    """

    if platform_of(current_device()) == "tpu":
        result = jax.ShapeDtypeStruct(values.shape * order, jnp.float32)
        on_host = partial(_on_host, order, shapes)
        return jax.pure_callback(on_host, result, values, data, vmap_method="sequential").astype(
            values.dtype
        )

    def wrap(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        @jax.custom_batching.custom_vmap
        def wrapped(*arguments: Any) -> jax.Array:
            with jax.enable_x64(True):
                return function(*arguments).astype(jnp.float32)

        @wrapped.def_vmap
        def mapped(size: int, batched: Any, *arguments: Any) -> tuple[jax.Array, bool]:
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
            return wrap(jax.vmap(function, axes))(*arguments), True

        return wrapped

    return wrap(partial(_derivative, order, shapes))(values, data)


@_from_float32.defjvp
def _next_derivative(order: int, shapes: Shapes, primals: Any, tangents: Any) -> Any:
    slope = _from_float32(order + 1, shapes, *primals)
    moved = jnp.matmul(slope, tangents[0], precision="highest")
    return _from_float32(order, shapes, *primals), moved
