"""The objective of a whole study, as a function of a model's parameters.

Each count enters either the exact likelihood of its cohort or the pseudo-likelihood. So one
function serves the exact, Huggins and hybrid methods.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from batchjax_kernels.batch import chain, huggins
from batchjax_kernels.batch.chain import Cohort, Moments, Rates
from batchjax_kernels.links import log_complement, log_probabilities

Links = tuple[str, str]  # of survival and capture
Cells = Float[Array, "cohorts steps"]


class CellDesign(NamedTuple):
    """How parameters reach the cells. The leading axis of 2 is survival, then capture."""

    matrix: Float[Array, "2 rows size"]
    offset: Float[Array, "2 rows"]
    row: Int[Array, "2 cohorts steps"]
    gap: Cells  # the length of the interval before each step; 0 past the last count
    place: Int[Array, "cohorts steps"]  # numbers each cell's group and occasion
    noise: Float[Array, "2 cohorts steps"] | None = None  # added to each cell's predictors
    retention: Float[Array, " size+1"] | None = None  # weights and offset of its logit


class Pseudo(NamedTuple):
    """The counts that enter the pseudo-likelihood; zeros elsewhere."""

    trials: Cells
    seen: Cells
    flow: huggins.Flow | None = None


class Exact(NamedTuple):
    """The counts that enter the exact likelihood, and their sums at the current parameters."""

    taken: Cells  # 1 for each such count
    cohorts: Cohort
    centre: Float[Array, "cohorts states"]
    moments: Moments
    directions: Float[Array, "cohorts size states"] | None = None  # see ``anchored_loglik``


def cell_rates(theta: Float[Array, " size"], design: CellDesign, links: Links) -> Rates:
    """The rates of every cell. Survival is raised to the length of its interval, and is that of
    the mark, so it includes retention."""
    predictors = jnp.matmul(design.matrix, theta, precision="highest") + design.offset
    row = design.row
    if design.noise is not None:  # each cell becomes a row of its own
        predictors = jnp.take_along_axis(predictors, row.reshape(2, -1), axis=1)
        predictors += design.noise.reshape(2, -1)
        row = jnp.broadcast_to(jnp.arange(design.gap.size).reshape(design.gap.shape), row.shape)
    survival, _ = log_probabilities(predictors[0], links[0])
    if design.retention is not None:
        survival += log_retention(theta, design.retention)
    capture = jnp.stack(log_probabilities(predictors[1], links[1]), axis=1)
    log_survival = survival.at[row[0]].get(mode="promise_in_bounds") * design.gap
    capture = capture.at[row[1]].get(mode="promise_in_bounds")
    return Rates(log_survival, log_complement(log_survival), capture[..., 0], capture[..., 1])


def log_retention(
    theta: Float[Array, " size"], predictor: Float[Array, " size+1"]
) -> Float[Array, ""]:
    return log_probabilities(jnp.sum(predictor * jnp.append(theta, 1)), "logit")[0]


def trial_loglik(
    theta: Float[Array, " size"],
    retained: Float[Array, " rows"],
    age: Float[Array, " rows"],
    checked: Float[Array, " rows"],
    predictor: Float[Array, " size+1"],
) -> Float[Array, ""]:
    """Each row is binomial, with the chance that a mark lasts to its age."""
    log_kept, lost = age * log_retention(theta, predictor), checked - retained
    log_ways = gammaln(checked + 1) - gammaln(retained + 1) - gammaln(lost + 1)
    return jnp.sum(log_ways + retained * log_kept + lost * log_complement(log_kept))


def tilts(
    theta: Float[Array, " size"], design: CellDesign, taken: Cells, cohorts: Cohort, links: Links
) -> Float[Array, "cohorts states"]:
    """What the dense and lattice kernels need to know of the parameters."""
    rates = only_taken(cell_rates(theta, design, links), taken)
    return jax.vmap(lambda r, c: chain.tilt(r, c, chain.log_never_seen(r)))(rates, cohorts)


def objective(
    theta: Float[Array, " size"],
    nudge: Float[Array, " places"] | None,
    design: CellDesign,
    pseudo: Pseudo,
    exact: Exact | None,
    links: Links,
) -> Float[Array, ""]:
    """The exact log-likelihood of some counts plus the pseudo-log-likelihood of the others.

    ``nudge`` is zero. The derivative in it is the score for each occasion's own logit of capture,
    which gives the covariance between a catch and the estimate of ``p``.
    """
    rates = cell_rates(theta, design, links)
    if nudge is not None:
        by_cell = nudge.at[design.place].get(mode="promise_in_bounds")
        rates = rates._replace(
            log_capture=rates.log_capture + by_cell * jnp.exp(rates.log_miss),
            log_miss=rates.log_miss - by_cell * jnp.exp(rates.log_capture),
        )
    total = jnp.sum(jax.vmap(huggins.pseudo_loglik)(rates, *pseudo))
    return total if exact is None else total + _exact_loglik(rates, exact, theta)


def alive(
    theta: Float[Array, " size"], design: CellDesign, exact: Exact, links: Links
) -> tuple[Cells, Cells, Float[Array, "cohorts steps size"]]:
    """The posterior mean and variance of the number alive, and the mean's Jacobian."""
    rates = cell_rates(theta, design, links)
    mean, along = jax.linearize(lambda r: _alive_mean(r, exact), rates)
    still = jax.tree.map(jnp.zeros_like, rates)
    step = jnp.arange(mean.shape[1])

    def variance(at: Array) -> Array:
        tangent = jnp.broadcast_to(step == at, mean.shape).astype(mean.dtype)
        return along(still._replace(log_survival=tangent))[:, at]

    def slope(direction: Array) -> Array:
        return along(jax.jvp(lambda x: cell_rates(x, design, links), (theta,), (direction,))[1])

    slopes = jax.lax.map(slope, jnp.eye(theta.size, dtype=theta.dtype))
    return mean, jax.lax.map(variance, step).T, jnp.moveaxis(slopes, 0, -1)


def excess_variance(
    direction: Float[Array, " size"],
    theta: Float[Array, " size"],
    design: CellDesign,
    pseudo: Pseudo,
    exact: Exact | None,
    links: Links,
) -> Float[Array, ""]:
    """A form in ``direction`` whose Hessian is the score's variance less the information.

    It holds the covariances between a cohort's pseudo-likelihood counts, and between those and
    its exact part. The latter pass through ``M``, the number alive at the last exact count, and
    ``Cov(exact score, M) = d E[M] - d E[M | counts]``.
    """
    rates, moved = jax.jvp(lambda x: cell_rates(x, design, links), (theta,), (direction,))
    trials, _, flow = pseudo
    if flow is not None:  # such a mark is all exact, or not at all
        change = jax.jvp(lambda r: jax.vmap(huggins.log_recapture)(r, flow), (rates,), (moved,))[1]
        return jnp.sum(jax.vmap(huggins.excess_with_flow)(rates, trials, flow, change))
    earlier, later = jax.vmap(huggins.score_weights)(rates, trials)
    change = jax.vmap(huggins.log_recapture)(moved)
    total = jnp.sum(jax.vmap(huggins.score_covariance)(earlier, later, change))
    if exact is None:
        return total
    step = jnp.arange(trials.shape[1])
    last = jnp.max(jnp.where(exact.taken > 0, step, -1), axis=1, keepdims=True)
    log_alive, prior = (jnp.sum((step <= last) * r.log_survival, axis=1) for r in (rates, moved))
    posterior = jax.jvp(lambda r: _alive_mean(r, exact), (rates,), (moved,))[1]
    expected = jnp.maximum(exact.cohorts.released * jnp.exp(log_alive), 1e-300)
    linked = prior - jnp.sum((step == last) * posterior, axis=1) / expected
    return total + jnp.sum(linked * jnp.sum(later * change, axis=1))


def only_taken(rates: Rates, taken: Cells) -> Rates:
    return rates._replace(log_miss=rates.log_miss * taken)


def _exact_loglik(rates: Rates, exact: Exact, theta: Array | None = None) -> Float[Array, ""]:
    along = None if exact.directions is None else (exact.directions, theta)
    each = jax.vmap(chain.anchored_loglik, (0, 0, 0, 0, along and (0, None)))
    return jnp.sum(each(only_taken(rates, exact.taken), *exact[1:4], along))  # type: ignore[arg-type]


def _alive_mean(rates: Rates, exact: Exact) -> Cells:
    return jax.grad(_exact_loglik)(rates, exact).log_survival
