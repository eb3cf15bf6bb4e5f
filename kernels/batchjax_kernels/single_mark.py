"""The likelihood of a closed population's size when all marks are alike (Darroch 1958)."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

_STIRLING = 1000.0  # from here the series' next term is below 3e-12


def single_mark_loglik(
    unmarked: Float[Array, "*occasions"],
    marked: Float[Array, "*occasions"],
    caught: Float[Array, "*occasions"],
    recaptured: Float[Array, "*occasions"],
) -> Float[Array, ""]:
    """The hypergeometric log-likelihood of the recaptures, but for terms free of ``unmarked``.

    ``unmarked`` and ``marked`` are the numbers at large before each sample.
    """
    return (
        log_falling(unmarked, caught - recaptured) - log_falling(unmarked + marked, caught)
    ).sum()


def log_falling(x: Array, n: Array) -> Array:
    """``log(x! / (x - n)!)``. For large ``x`` a difference of the two logs would cancel."""
    rest = x - n
    large = jnp.maximum(rest, _STIRLING)
    series = n * jnp.log(large + n) + (large + 0.5) * jnp.log1p(n / large) - n
    series -= n / (12 * large * (large + n))
    return jnp.where(rest > _STIRLING, series, gammaln(x + 1) - gammaln(rest + 1))
