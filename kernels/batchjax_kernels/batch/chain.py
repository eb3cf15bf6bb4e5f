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

Where recaptures are removed, or the mark is released again, ``n_t`` animals go back after step
``t``, and not ``r_t``. Old and new are alike, so ``b_t`` of them are seen again, ``a_t = n_t -
b_t``, and the product gains ``n_t! / r_t!``. Where none goes back the next ``K`` is known from this
one, and their factors join. So a state ends at each step with ``n_t > 0``, and its count is that of
all its steps. One release into lethal traps has a single, known state, and so no sum.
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


class Changes(NamedTuple):
    """What removals and further releases do to a cohort."""

    net: Float[Array, " steps"]  # released less removed, after each step
    earlier: Float[Array, " steps"]  # the recaptures before each step, within its state
    returned: Float[Array, " states"]  # n; from the last state on, the count
    log_ways: Float[Array, ""]  # the log of prod n! / prod r!


class Cohort(NamedTuple):
    """A mark's counts, by step and by state. Both are padded with zeros."""

    released: Float[Array, ""]
    recaptures: Float[Array, " steps"]
    state: Int[Array, " steps"]  # the number of states that end before each step
    counts: Float[Array, " states"]  # the recaptures within each state
    changes: Changes | None = None

    @property
    def returned(self) -> Float[Array, " states"]:
        return self.counts if self.changes is None else self.changes.returned


class Moments(NamedTuple):
    """The sum over paths of ``K``, relative to the one path ``centre``."""

    log_sum: Float[Array, ""]
    mean: Float[Array, " states"]  # of K - centre
    covariance: Float[Array, "rows states"]  # or ``directions @ covariance``, where those are given
    error: Float[Array, ""]  # the estimated share of the sum that lies outside the windows


def state_range(
    released: Float[Array, ""], counts: Float[Array, " states"], returned: Float[Array, " states"]
) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
    """The least and the most that each ``K`` can be. Each is itself a possible path."""
    total, gained = jax.lax.cumsum(counts, reverse=True), gain_before(counts, returned)
    least = jax.lax.cummax(counts - gained, reverse=True) + gained
    return least, jnp.minimum(total, released + gained)


def gain_before(
    counts: Float[Array, " states"], returned: Float[Array, " states"]
) -> Float[Array, " states"]:
    """The further releases less the removals, before each state."""
    return preceding(jnp.cumsum(returned - counts))


def last_seen(
    path: Float[Array, " states"],
    counts: Float[Array, " states"],
    returned: Float[Array, " states"],
) -> Float[Array, " states"]:
    """``a``: those put back after each state that are never seen again."""
    return path - following(path) + (returned - counts)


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
    by_step = step_tilt(rates, log_chi)
    return jax.ops.segment_sum(by_step, cohort.state, cohort.counts.size, mode="drop")


def step_tilt(rates: Rates, log_chi: Float[Array, " steps"]) -> Float[Array, " steps"]:
    return rates.log_survival + rates.log_miss + (following(log_chi) - log_chi)


def path_loglik(
    rates: Rates, cohort: Cohort, log_chi: Float[Array, " steps"], path: Float[Array, " states"]
) -> Float[Array, ""]:
    """The log of one term of the sum."""
    last = last_seen(path, cohort.counts, cohort.returned)
    never = cohort.released - path[0]
    above = jnp.append(cohort.released, path[1:])
    below = jnp.concatenate([never[None], last, cohort.returned - last, path - cohort.counts])
    signs = jnp.append(jnp.ones(above.size), -jnp.ones(below.size))
    numbers = jnp.append(above, below)
    log_ways = jnp.sum(jnp.where(numbers > 1, signs * gammaln(numbers + 1), 0))
    ahead = path.at[cohort.state].get(mode="fill", fill_value=0)
    at_large = ahead
    if changes := cohort.changes:
        ahead, log_ways = ahead - changes.earlier, log_ways + changes.log_ways
        at_large = ahead + changes.net
    done = jnp.append(cohort.released, at_large[:-1]) - ahead
    return log_ways + jnp.sum(
        ahead * rates.log_survival
        + cohort.recaptures * rates.log_capture
        + (ahead - cohort.recaptures) * rates.log_miss
        + done * log_chi
    )


def anchored_loglik(
    rates: Rates,
    cohort: Cohort,
    centre: Float[Array, " states"],
    moments: Moments,
    along: tuple[Float[Array, "size states"], Float[Array, " size"]] | None = None,
) -> Float[Array, ""]:
    """``log L``, given the moments at these very rates.

    The value and its first two derivatives are exact, and no derivative passes through the sum.
    ``log_survival`` tilts the number alive, so the derivatives in it are that number's posterior
    mean and covariance.

    ``along`` holds the tilt's derivatives in some parameters, which were the moments' directions,
    and those parameters. A second derivative is then exact if it is at least once in them.
    """
    log_chi = log_never_seen(rates)
    slope = tilt(rates, cohort, log_chi)
    change = slope - jax.lax.stop_gradient(slope)
    if along is None:
        bend = jnp.sum(change * jnp.matmul(moments.covariance, change, precision="highest")) / 2
    else:
        move = (along[1] - jax.lax.stop_gradient(along[1]))[:, None]
        moved, spread = (jnp.sum(move * x, axis=0) for x in (along[0], moments.covariance))
        bend = jnp.sum((change - moved / 2) * spread)
    around = moments.log_sum + jnp.sum(change * moments.mean) + bend
    return path_loglik(rates, cohort, log_chi, centre) + around
