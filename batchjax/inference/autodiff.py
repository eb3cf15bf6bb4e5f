"""Turn a JAX log-likelihood into what the optimiser needs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.inference.compiled import compiled
from batchjax.inference.optimiser import Derivatives, Objective


def bucket(size: int, smallest: int = 1) -> int:
    """Round up to 1, 2, 3, 4, 6, 8, 12, 16, 24, ..., so that similar shapes share a program."""
    size = max(int(size), smallest)
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if size <= power * 3 // 4 else power


def pad_to(array: np.ndarray, shape: tuple[int, ...], value: float = 0) -> Any:
    """Pad the leading axes of ``array`` at their ends, for a kernel to take as a JAX array."""
    padded = np.full((*shape, *array.shape[len(shape) :]), value, array.dtype)
    padded[tuple(slice(n) for n in array.shape)] = array
    return padded


def hessian_columns(
    gradient: Callable[[jax.Array], tuple[jax.Array, Any]], theta: jax.Array, columns: int | None
) -> tuple[Any, jax.Array, jax.Array]:
    """What ``gradient`` returns beside the gradient, the gradient, and its Jacobian.

    ``columns`` of the Jacobian are computed at a time, which bounds the memory.
    """
    slope, along, extra = jax.linearize(gradient, theta, has_aux=True)
    basis = jnp.eye(theta.size, dtype=theta.dtype)
    if columns is None or columns >= theta.size:
        return extra, slope, jax.vmap(along)(basis)
    return extra, slope, jax.lax.map(along, basis, batch_size=columns)


def value_gradient_hessian(
    function: Callable[[jax.Array], jax.Array], theta: jax.Array, columns: int | None = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A function's value and first two derivatives, from one trace."""
    return hessian_columns(lambda x: jax.value_and_grad(function)(x)[::-1], theta, columns)


def _derivatives(
    function: Callable[..., jax.Array], theta: jax.Array, each: Any, shared: Any
) -> Any:
    def one(point: jax.Array, own: Any) -> Any:
        return value_gradient_hessian(lambda x: function(x, *own, *shared), point)

    return jax.vmap(one)(theta, each)


def autodiff_objective(
    function: Callable[..., jax.Array],
    *,
    each: tuple[Any, ...] = (),
    shared: tuple[Any, ...] = (),
    lanes: int = 1,
    optimise: bool = True,
) -> Objective:
    """The objective for ``function(theta, *each, *shared)``, in float64.

    The arrays in ``each`` have a leading axis for the problem. ``lanes`` problems are evaluated
    together under ``vmap``, whatever their number, so there is one compilation. Define
    ``function`` at module level: a new function object compiles again. For ``optimise``, see
    ``compiled``.
    """

    def objective(theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        padded = np.arange(-(-len(theta) // lanes) * lanes).reshape(-1, lanes) % len(theta)
        program = compiled(_derivatives, "function", optimise=optimise)
        with jax.enable_x64(True):
            parts = [
                program(function, theta[chunk], _rows(each, rows[chunk]), shared)
                for chunk in padded
            ]
        value, gradient, hessian = (
            np.concatenate(field)[: len(theta)]
            for field in zip(*jax.device_get(parts), strict=True)
        )
        return value, gradient, hessian

    return objective


def _rows(arrays: Any, rows: np.ndarray) -> Any:
    return jax.tree.map(lambda array: np.asarray(array)[rows], arrays)
