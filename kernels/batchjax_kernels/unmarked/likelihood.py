"""The log-likelihood of one group's unmarked counts, as a function of linear predictors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from batchjax_kernels.links import log_complement, log_probabilities
from batchjax_kernels.unmarked.lattice import lattice_loglik, revival_bound
from batchjax_kernels.unmarked.process import LOG_ZERO, UnmarkedLogRates, poisson_loglik
from batchjax_kernels.unmarked.saddle import Saddle, saddle

Links = tuple[str, str]  # of survival and capture
# The predictors of survival, capture and recruits, then the two probes of ``poisson_loglik``.
Inputs = Float[Array, "5 occasions"]


class Series(NamedTuple):
    """What is known of each occasion, and of the interval that ends there."""

    caught: Float[Array, " occasions"]
    returned: Float[Array, " occasions"]
    sampled: Bool[Array, " occasions"]
    gap: Float[Array, " occasions"]
    per_capita: Bool[Array, " occasions"]


def locate(inputs: Inputs, series: Series, links: Links) -> Saddle:
    """Where to lay the lattice."""
    return saddle(_rates(inputs, series, links), series.caught, series.returned)


def loglik(
    inputs: Inputs, series: Series, centre: Saddle | None, links: Links, states: int
) -> Float[Array, ""]:
    """The log-likelihood on a lattice around ``centre``, or with none in closed form."""
    rates = _rates(inputs, series, links)
    if centre is None:
        return poisson_loglik(rates, series.caught, inputs[3:])
    return lattice_loglik(rates, series.caught, series.returned, centre, states, inputs[3:])


def bounded_loglik(
    inputs: Inputs, series: Series, centre: Saddle, links: Links, states: int
) -> Float[Array, " 2"]:
    """The log-likelihood and its ``revival_bound``."""
    bound = revival_bound(_rates(inputs, series, links), series.caught, centre, states)
    return jnp.stack([loglik(inputs, series, centre, links, states), bound])


def derivatives(
    inputs: Inputs,
    directions: Float[Array, "directions 5 occasions"],
    count: Int[Array, ""],
    series: Series,
    centre: Saddle | None,
    links: Links,
    states: int,
) -> tuple[Float[Array, ""], Inputs, Float[Array, "directions 5 occasions"]]:
    """The value, the gradient, and the Hessian times the first ``count`` directions.

    ``count`` is not a shape, so one compiled program serves every formula, and the moments too.
    """

    def gradient(at: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(loglik)(at, series, centre, links, states)[::-1]

    slope, along, value = jax.linearize(gradient, inputs, has_aux=True)
    products = jax.lax.fori_loop(
        0, count, lambda i, done: done.at[i].set(along(directions[i])), jnp.zeros_like(directions)
    )
    return value, slope, products


def _rates(inputs: Inputs, series: Series, links: Links) -> UnmarkedLogRates:
    """Survival is raised to the length of its interval."""
    survive = log_probabilities(inputs[0], links[0])[0] * series.gap
    catch, miss = log_probabilities(inputs[1], links[1])
    return UnmarkedLogRates(
        survive,
        log_complement(survive),
        jnp.where(series.sampled, catch, LOG_ZERO),
        jnp.where(series.sampled, miss, 0.0),
        jnp.where(series.per_capita, LOG_ZERO, inputs[2]),
        jnp.where(series.per_capita, inputs[2], LOG_ZERO),
    )
