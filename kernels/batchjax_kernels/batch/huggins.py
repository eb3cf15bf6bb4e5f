"""The pseudo-likelihood of Huggins et al. (2010), as described by Cowen et al. (2014).

With further releases, a count is taken for a binomial of all released so far. A removal is taken
for a known share of its catch, so that the expected number alive is never negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from batchjax_kernels.batch.chain import IMPOSSIBLE, Rates, following, preceding
from batchjax_kernels.links import log_add, log_complement
from batchjax_kernels.open_population import accumulate


class Flow(NamedTuple):
    """The releases and removals of a mark that has more than one release, or any removal."""

    released: Float[Array, " steps"]  # in all, before each step
    removed: Float[Array, " steps"]  # the share of each step's recaptures


def log_recapture(rates: Rates, flow: Flow | None = None) -> Float[Array, " steps"]:
    """``log Q_t``, the log chance that a released animal is alive and seen at each step."""
    if flow is None:
        return jnp.cumsum(rates.log_survival) + rates.log_capture
    after = following(flow.released)
    old = jnp.where(after > 0, flow.released / jnp.maximum(after, 1), 1)
    log_old, log_new = (jnp.maximum(jnp.log(x), IMPOSSIBLE) for x in (old, 1 - old))

    def step(log_at_large: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        log_alive = log_at_large + now[0]
        return log_add(log_alive + now[1], now[2]), log_alive

    steps = (rates.log_survival, _log_staying(rates, flow) + log_old, log_new)
    return jax.lax.scan(step, jnp.zeros((), old.dtype), steps)[1] + rates.log_capture


def _log_staying(rates: Rates, flow: Flow) -> Float[Array, " steps"]:
    log_put_back = jnp.maximum(jnp.log1p(-flow.removed), IMPOSSIBLE)
    return log_add(rates.log_miss, rates.log_capture + log_put_back)


def pseudo_loglik(
    rates: Rates,
    trials: Float[Array, " steps"],
    seen: Float[Array, " steps"],
    flow: Flow | None = None,
) -> Float[Array, ""]:
    """``sum_t seen_t log Q_t + (trials_t - seen_t) log(1 - Q_t)``.

    Each count is taken for an independent binomial; its coefficient is left out. ``trials`` is
    the number released, or 0 for a count that takes no part.
    """
    return jnp.sum(binomial_terms(log_recapture(rates, flow), trials, seen))


def binomial_terms(log_q: Array, trials: Array, seen: Array) -> Array:
    return seen * log_q + (trials - seen) * log_complement(log_q)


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


def excess_with_flow(
    rates: Rates, trials: Float[Array, " steps"], flow: Flow, change: Float[Array, " steps"]
) -> Float[Array, ""]:
    """The form in a ``change`` of ``log Q`` whose Hessian is the score's variance less the
    information.

    The score is a weighted sum of the counts' errors. Those are linear in the chance of each step's
    deaths and captures, which are uncorrelated. ``worth`` is the weight of one more animal alive.
    """
    log_q = log_recapture(rates, flow)
    weight = jnp.where(trials > 0, change / jnp.exp(log_complement(log_q)), 0)
    p, onward = jnp.exp(rates.log_capture), following(jnp.exp(rates.log_survival))
    worth = accumulate(onward * jnp.exp(_log_staying(rates, flow)), weight * p, reverse=True)
    of_capture = (weight - flow.removed * onward * following(worth)) ** 2 * jnp.exp(rates.log_miss)
    alive = flow.released * jnp.exp(log_q - rates.log_capture)
    variance = alive * (p * of_capture + worth**2 * jnp.exp(rates.log_death))
    return jnp.sum(variance - trials * jnp.exp(log_q) * weight * change) / 2
