"""The pseudo-likelihood of Huggins et al. (2010), as described by Cowen et al. (2014)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from batchjax_kernels.batch.chain import Rates, preceding
from batchjax_kernels.links import log_complement


def log_recapture(rates: Rates) -> Float[Array, " steps"]:
    """``log Q_t``, the log chance that a released animal is alive and seen at each step."""
    return jnp.cumsum(rates.log_survival) + rates.log_capture


def pseudo_loglik(
    rates: Rates, trials: Float[Array, " steps"], seen: Float[Array, " steps"]
) -> Float[Array, ""]:
    """``sum_t seen_t log Q_t + (trials_t - seen_t) log(1 - Q_t)``.

    Each count is taken for an independent binomial; its coefficient is left out. ``trials`` is
    the number released, or 0 for a count that takes no part.
    """
    log_q = log_recapture(rates)
    return jnp.sum(seen * log_q + (trials - seen) * log_complement(log_q))


def score_weights(
    rates: Rates, trials: Float[Array, " steps"]
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """``u`` and ``v`` such that the scores in ``log Q_j`` and ``log Q_l`` have covariance
    ``u_j v_l`` for ``j < l``.

    The score is ``(r - R Q) / (1 - Q)``, and ``Cov(r_j, r_l) = R Q_l (p_j - Q_j)``.
    """
    log_q = log_recapture(rates)
    missed = jnp.exp(log_complement(log_q))
    dead = -jnp.expm1(log_q - rates.log_capture)
    earlier = jnp.where(trials > 0, jnp.exp(rates.log_capture) * dead / missed, 0)
    return earlier, trials * jnp.exp(log_q) / missed


def score_covariance(
    earlier: Float[Array, " steps"], later: Float[Array, " steps"], change: Float[Array, " steps"]
) -> Float[Array, ""]:
    """The form in a ``change`` of ``log Q`` whose Hessian holds those covariances."""
    return jnp.sum(preceding(jnp.cumsum(earlier * change)) * later * change)
