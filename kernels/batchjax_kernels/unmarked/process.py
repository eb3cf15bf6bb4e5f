"""The unmarked animals of a batch-mark study: the process, and its closed form.

Of ``U_t`` unmarked animals, ``u_t ~ Bin(U_t, p_t)`` are caught and ``Z_t = U_t - u_t`` are missed.
Of those caught, ``y_t`` go back unmarked. Then

    U_{t+1} = Bin(Z_t + y_t, phi_{t+1}) + Poisson(inflow_{t+1} + fertility_{t+1} U_t).

Every rate is indexed by the occasion that *ends* its interval, and there are no animals before the
first. So ``inflow[0]`` is the expected initial population. The model is that of Cowen et al. (2017,
Biometrics 73), with a choice of recruitment.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from batchjax_kernels.links import log_add

LOG_ZERO = -200.0  # stands for the logarithm of 0, so that every derivative is finite


class UnmarkedLogRates(NamedTuple):
    """Logarithms of the rates. Each is finite: use ``LOG_ZERO`` for a rate of 0.

    A probability and its complement are given apart, so that both are accurate near 0 and 1.
    """

    survive: Float[Array, " occasions"]
    die: Float[Array, " occasions"]
    catch: Float[Array, " occasions"]
    miss: Float[Array, " occasions"]
    inflow: Float[Array, " occasions"]
    fertility: Float[Array, " occasions"]


def earlier(values: Float[Array, " occasions"], first: float = 0.0) -> Float[Array, " occasions"]:
    """Each occasion's predecessor in ``values``."""
    return jnp.concatenate([jnp.full(1, first, values.dtype), values[:-1]])


def later(values: Float[Array, " occasions"]) -> Float[Array, " occasions"]:
    """Each occasion's successor in ``values``, and 0 after the last."""
    return jnp.concatenate([values[1:], jnp.zeros(1, values.dtype)])


def poisson_loglik(
    rates: UnmarkedLogRates,
    caught: Float[Array, " occasions"],
    probes: Float[Array, "2 occasions"] | None = None,
) -> Float[Array, ""]:
    """The log-likelihood where fertility is 0 and no animal goes back unmarked.

    Thinning keeps a Poisson population Poisson, so the catches are independent:

        u_t ~ Poisson(m_t p_t),   m_t = m_{t-1} (1 - p_{t-1}) phi_t + inflow_t.

    With ``probes`` the result gains ``log E[exp(probes[0] . Z + probes[1] . recruits) | u]``, whose
    derivatives at 0 are the moments of the numbers missed and recruited, given the catches.
    """
    missed, recruited = jnp.zeros((2, len(caught))) if probes is None else probes

    def predict(log_mean: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        stay, arrive = step
        log_mean = log_add(log_mean + stay, arrive)
        return log_mean, log_mean

    stay = earlier(rates.miss + missed) + rates.survive
    arrive = rates.inflow + recruited
    _, log_mean = jax.lax.scan(predict, jnp.asarray(2 * LOG_ZERO, stay.dtype), (stay, arrive))
    log_catch = log_mean + rates.catch
    terms = caught * log_catch - jnp.exp(log_catch) - gammaln(caught + 1)
    terms += jnp.exp(log_mean + rates.miss) * jnp.expm1(missed)
    return jnp.sum(terms + jnp.exp(rates.inflow) * jnp.expm1(recruited))
