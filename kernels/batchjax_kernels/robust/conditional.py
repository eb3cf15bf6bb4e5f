"""The robust design's likelihood when periods share parameters (Yauck 2019, chapter 4).

Arrays run over primary periods. Survival belongs to the period that starts its interval, so its
last entry is not used. Cost is linear in the number of periods. Animals lost on capture are left
out of v, and are taken from the u of `marked_alive`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchjax_kernels.open_population import accumulate, hidden_marked, never_seen_again

Periods = Float[Array, " periods"]


def _previous(values: Periods) -> Periods:
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


def last_sight(log_phi: Periods, theta: Periods) -> Periods:
    """The chance chi of never being seen again, where ``theta`` is logit p* (2.3.1)."""
    between = log_phi[:-1]
    return never_seen_again(jnp.exp(between), -jnp.expm1(between), jax.nn.sigmoid(-theta))


def conditional_loglik(
    log_phi: Periods, theta: Periods, weight: Periods, u: Periods, v: Periods, w: Periods
) -> Float[Array, ""]:
    """log(L2 L3) of 4.3.1: the histories, given the period in which each was first caught.

    ``weight`` sums the log odds of the period's histories against the empty one. Then this is
    sum_i weight_i - u_i theta_i + w_i log(phi_{i-1} (1 - p*_i)) + v_i log chi_i.
    """
    stayed = w * (_previous(log_phi) - jax.nn.softplus(theta))
    chi = jnp.where(v > 0, last_sight(log_phi, theta), 1.0)
    return jnp.sum(weight - u * theta + stayed + v * jnp.log(chi))


def unmarked_alive(log_phi: Periods, theta: Periods, entries: Periods) -> Periods:
    """U_i = U_{i-1} (1 - p*_{i-1}) phi_{i-1} + B_{i-1}. ``entries`` is N_1 and then the births."""
    return accumulate(_previous(jnp.exp(log_phi) * jax.nn.sigmoid(-theta)), entries)


def first_capture_loglik(
    log_phi: Periods, theta: Periods, entries: Periods, u: Periods
) -> Float[Array, ""]:
    """log L1, without -sum log y!: each u_i is Poisson with mean U_i p*_i (2.3.2)."""
    expected = unmarked_alive(log_phi, theta, entries) * jax.nn.sigmoid(theta)
    return jnp.sum(u * jnp.log(jnp.where(u > 0, expected, 1.0)) - expected)


def marked_alive(log_phi: Periods, u: Periods) -> Periods:
    """M_i = sum_{k<i} u_k phi_k ... phi_{i-1}, which is (4.3). N_i is this plus u_i / p*_i."""
    phi = _previous(jnp.exp(log_phi))
    return accumulate(phi, phi * _previous(u))


def hidden_alive(log_phi: Periods, theta: Periods, v: Periods) -> Periods:
    """The expected number of marked animals that are alive in period i but never seen again."""
    unseen = jnp.exp(log_phi[:-1]) * jax.nn.sigmoid(-theta[1:])
    return hidden_marked(last_sight(log_phi, theta), unseen, v)
