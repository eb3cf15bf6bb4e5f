"""The sample-coverage estimator of a closed population whose animals differ in catchability."""

import jax.numpy as jnp
from jaxtyping import Array, Float

Occasions = Float[Array, " occasions"]


def coverage_estimate(
    catches: Occasions, first: Occasions, second: Occasions, pairs: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """N, the squared coefficient of variation of catchability, and the last sample coverage.

    ``first`` and ``second`` count first and second captures on each of the t occasions, and
    ``pairs`` is the sum of k (k - 1) over animals caught k times. With f_j animals caught exactly
    once up to occasion j, and M_j marked before it,

        C_{j-1} = 1 - f_j / (n_1 + ... + n_j),
        cv2 = max(t pairs M_{t+1} / (C_{t-1} (t - 1) (sum n)^2) - 1, 0),
        N = sum_j w_j (M_j + cv2 f_{j-1}) / sum_j w_j (1 - t u_j / sum n),  w_j = 1 / (1 - C_{j-1}).

    N is NaN where a weight is infinite, nothing is recaught or the denominator is not positive.
    Source: Huggins and Chao (2002), section 2.
    """
    t = catches.shape[0]
    so_far, once = jnp.cumsum(catches), jnp.cumsum(first - second)
    weights = jnp.where(once > 0, so_far / jnp.where(once > 0, once, 1.0), 1.0)
    coverage = 1 - 1 / weights[-1]
    defined = jnp.all((once > 0) | (so_far == 0)) & (coverage > 0)
    total = jnp.where(defined, so_far[-1], 1.0)
    rough = jnp.sum(first) / jnp.where(defined, coverage, 1.0)
    cv2 = jnp.maximum(rough * t * pairs / ((t - 1) * total**2) - 1, 0.0)
    marked = jnp.cumsum(first) - first + cv2 * (once - (first - second))
    denominator = jnp.sum(weights * (1 - t * first / total))
    solved = defined & (denominator > 1e-9)
    size = jnp.sum(weights * marked) / jnp.where(solved, denominator, 1.0)
    return (
        jnp.where(solved, size, jnp.nan),
        jnp.where(defined, cv2, jnp.nan),
        jnp.where(once[-1] > 0, coverage, 1.0),
    )
