"""Turn a JAX log-likelihood into what the optimiser needs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.inference.compiled import compiled, in_lanes, rows_of
from batchjax.inference.optimiser import Derivatives, Objective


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
        program = partial(compiled(_derivatives, "function", optimise=optimise), function)
        return in_lanes(program, lanes, (theta, rows_of(each, rows)), shared)

    return objective
