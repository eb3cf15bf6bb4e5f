"""L-BFGS, which brings a model with many parameters near its maximum without Hessians."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from batchjax.inference.compiled import compiled


def approach(
    function: Callable[..., jax.Array], start: np.ndarray, *args: Any, max_steps: int = 500
) -> np.ndarray:
    """A point near the maximum of ``function(theta, *args)``, for Newton steps to finish."""
    with jax.enable_x64(True):
        theta = np.asarray(
            compiled(_lbfgs, "function", "version")(
                function, start, args, max_steps, optax.__version__
            )
        )
    return theta if np.isfinite(theta).all() else start


def _lbfgs(
    function: Callable[..., jax.Array], start: jax.Array, args: Any, max_steps: int, version: str
) -> Any:
    """``version`` tells a kept program from one of another optax."""

    def loss(theta: jax.Array) -> jax.Array:
        return -function(theta, *args)

    solver = optax.lbfgs(memory_size=20)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        theta, state, _ = carry
        value, grad = value_and_grad(theta, state=state)
        update, state = solver.update(grad, state, theta, value=value, grad=grad, value_fn=loss)
        return theta + update, state, value - optax.tree.get(state, "value")

    def gaining(carry: tuple[Any, Any, Any]) -> jax.Array:
        _, state, gain = carry
        return (optax.tree.get(state, "count") < max_steps) & (gain > 1e-5)

    return jax.lax.while_loop(gaining, step, (start, solver.init(start), jnp.asarray(jnp.inf)))[0]
