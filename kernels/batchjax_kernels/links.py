"""Links from a linear predictor to a probability, in log space."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def log_probabilities(
    predictor: Float[Array, "*shape"], link: str
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """``log p`` and ``log(1 - p)`` under the ``logit`` or ``cloglog`` link.

    Both keep their relative accuracy, and that of their derivatives, as ``p`` nears 0 or 1.
    """
    if link == "cloglog":
        hazard = jnp.exp(predictor)
        return log_complement(-hazard), -hazard
    return -log_add(jnp.zeros_like(predictor), -predictor), -log_add(
        jnp.zeros_like(predictor), predictor
    )


@jax.custom_jvp
def log_add(x: Float[Array, "*shape"], y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``log(exp(x) + exp(y))`` for finite arguments."""
    return jnp.maximum(x, y) + jnp.log1p(jnp.exp(-jnp.abs(x - y)))


@log_add.defjvp
def _log_add_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Each weight comes from its own exponential: one minus the other would lose a small one.
    (x, y), (dx, dy) = primals, tangents
    total = log_add(x, y)
    return total, jnp.exp(x - total) * dx + jnp.exp(y - total) * dy


def log_complement(log_p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``log(1 - p)`` from ``log p``. It stays finite at ``p = 1``, where it is about -230, or in
    float32 -32: the square of the reciprocal must be finite too, for second derivatives."""
    least = 1e-100 if jnp.result_type(log_p) == jnp.float64 else 1e-14
    return jnp.log(-jnp.expm1(log_p - least))
