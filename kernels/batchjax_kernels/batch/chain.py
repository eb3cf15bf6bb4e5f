"""The batch-mark likelihood as a short chain of latent counts.

Equation (2) of Cowen et al. (2014) sums over the deaths in each interval. Here the animals that
are never seen again are summed out in closed form, as in the Cormack-Jolly-Seber model. What
remains is ``K_t``, the number that are seen at step ``t`` or later. Of these, ``a_t = K_t -
K_{t+1}`` are seen for the last time, ``b_t = r_t - a_t`` are seen now and again, and ``z_t = K_t -
r_t`` are missed. With ``a_0 = R - K_1``, and ``chi_t`` the chance of never being seen after ``t``,

    L = sum_K  R! / a_0! chi_0^a_0
               prod_t  K_{t+1}! / (a_t! b_t! z_t!)  phi_t^K_t p_t^r_t (1 - p_t)^z_t chi_t^a_t.

``K`` does not move at a step with no recapture, so the chain has one *state* for each nonzero
count, and the last state is known. The parameters meet the states only through ``exp(tilt . K)``.
So the derivatives of ``log L`` need just the posterior mean and covariance of ``K``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from batchjax_kernels.links import log_add

LOG_ZERO = -2000.0  # stands for log(0): finite, yet below the log of any float
IMPOSSIBLE = -1e30  # the log weight of a path that cannot occur


class Rates(NamedTuple):
    """Log probabilities at each step after release. A count not taken has ``log_miss = 0``."""

    log_survival: Float[Array, " steps"]
    log_death: Float[Array, " steps"]
    log_capture: Float[Array, " steps"]
    log_miss: Float[Array, " steps"]


class Cohort(NamedTuple):
    """A cohort's counts, by step and by state. Both are padded with zeros."""

    released: Float[Array, ""]
    recaptures: Float[Array, " steps"]
    state: Int[Array, " steps"]  # the number of nonzero counts before each step
    counts: Float[Array, " states"]  # the nonzero counts


class Moments(NamedTuple):
    """The sum over paths of ``K``, relative to the one path ``centre``."""

    log_sum: Float[Array, ""]
    mean: Float[Array, " states"]  # of K - centre
    covariance: Float[Array, "states states"]
    error: Float[Array, ""]  # the estimated share of the sum that lies outside the windows


def state_range(
    released: Float[Array, ""], counts: Float[Array, " states"]
) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
    """The least and the most that each ``K`` can be. Each is itself a possible path."""
    total = jax.lax.cumsum(counts, reverse=True)
    return jax.lax.cummax(counts, reverse=True), jnp.minimum(total, released)


def following(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each entry's successor, with zero after the last."""
    return jnp.append(values[1:], jnp.zeros(1, values.dtype))


def preceding(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each entry's predecessor, with zero before the first."""
    return jnp.append(jnp.zeros(1, values.dtype), values[:-1])


def log_never_seen(rates: Rates) -> Float[Array, " steps"]:
    """``log chi`` before each step, from ``chi_{t-1} = 1 - phi_t + phi_t (1 - p_t) chi_t``."""

    def step(log_chi: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        log_chi = log_add(now[0], now[1] + log_chi)
        return log_chi, log_chi

    inputs = (rates.log_death, rates.log_survival + rates.log_miss)
    return jax.lax.scan(step, jnp.zeros((), rates.log_death.dtype), inputs, reverse=True)[1]


def tilt(rates: Rates, cohort: Cohort, log_chi: Float[Array, " steps"]) -> Float[Array, " states"]:
    """The coefficient of each state in the complete-data log-likelihood."""
    by_step = rates.log_survival + rates.log_miss + (following(log_chi) - log_chi)
    return jax.ops.segment_sum(by_step, cohort.state, cohort.counts.size, mode="drop")


def path_loglik(
    rates: Rates, cohort: Cohort, log_chi: Float[Array, " steps"], path: Float[Array, " states"]
) -> Float[Array, ""]:
    """The log of one term of the sum."""
    last = path - following(path)
    never = cohort.released - path[0]
    above = jnp.append(cohort.released, path[1:])
    below = jnp.concatenate([never[None], last, cohort.counts - last, path - cohort.counts])
    signs = jnp.append(jnp.ones(above.size), -jnp.ones(below.size))
    numbers = jnp.append(above, below)
    log_ways = jnp.sum(jnp.where(numbers > 1, signs * gammaln(numbers + 1), 0))
    ahead = path.at[cohort.state].get(mode="fill", fill_value=0)
    done = jnp.append(cohort.released, ahead[:-1]) - ahead
    return log_ways + jnp.sum(
        ahead * rates.log_survival
        + cohort.recaptures * rates.log_capture
        + (ahead - cohort.recaptures) * rates.log_miss
        + done * log_chi
    )


def anchored_loglik(
    rates: Rates, cohort: Cohort, centre: Float[Array, " states"], moments: Moments
) -> Float[Array, ""]:
    """``log L``, given the moments at these very rates.

    The value and its first two derivatives are exact, and no derivative passes through the sum.
    ``log_survival`` tilts the number alive, so the derivatives in it are that number's posterior
    mean and covariance.
    """
    log_chi = log_never_seen(rates)
    slope = tilt(rates, cohort, log_chi)
    change = slope - jax.lax.stop_gradient(slope)
    spread = jnp.matmul(moments.covariance, change, precision="highest")
    around = moments.log_sum + jnp.sum(change * (moments.mean + spread / 2))
    return path_loglik(rates, cohort, log_chi, centre) + around
