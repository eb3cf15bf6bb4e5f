"""Sample the posterior of a batch-mark model, marked-only or joint."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchjax.batch.bayes.counts import counter_for
from batchjax.batch.bayes.density import posterior
from batchjax.batch.bayes.hierarchy import hierarchy_at, packed, packed_density, unpacked
from batchjax.batch.bayes.options import Sampling
from batchjax.batch.bayes.priors import build_prior, log_prior
from batchjax.batch.bayes.sampler import Start, run_chains
from batchjax.batch.bayes.summary import Posterior, summarise
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.joint.likelihood import inexact
from batchjax.batch.joint.model import require_exact
from batchjax.errors import EstimationError
from batchjax.inference.autodiff import autodiff_objective
from batchjax.inference.covariance import redundant_directions
from batchjax.inference.likelihood import Likelihood, added
from batchjax.inference.mixed import maximise_mixed
from batchjax.inference.optimiser import Objective
from batchjax.inference.penalised import Penalised
from batchjax.inference.result import Result
from batchjax.inference.search import maximum_likelihood
from batchjax.progress import stage

# Beyond this error in the log density at a draw, the chains are run again on a finer lattice.
_MOST_ERROR = 1e-3


class _Mode(NamedTuple):
    theta: np.ndarray
    hessian: np.ndarray
    covariance: np.ndarray
    other_maxima: tuple[float, ...]


def sample_posterior(objective: MarkedObjective, options: Sampling) -> Result:
    """Find the mode, run the chains from around it, then draw the latent counts."""
    require_exact(objective, "Posterior sampling")
    design, inference = objective.design, options.inference
    if not design.parameters.size:
        raise EstimationError("Every parameter is fixed, so there is no posterior to sample.")
    counter = counter_for(objective)
    start, likelihood = counter.model.start(), counter.model.likelihood()
    parameters = design.parameters
    prior, sd_prior, priors = build_prior(options.priors or (), parameters, counter.typical())
    density = added(likelihood.objective, autodiff_objective(log_prior, shared=(prior,)))
    target, sd = replace(likelihood, objective=density, structure=None), np.zeros(0)
    if parameters.random:
        start, sd = _plausible_sd(target, start)
        target, likelihood = (
            Penalised(each, sd[None] ** 2).likelihood() for each in (target, likelihood)
        )
    mode = _mode(target, start, options)
    hierarchy, centre, metric = None, mode.theta, mode.covariance
    if parameters.random:
        hierarchy = hierarchy_at(mode.hessian, parameters.owner, sd, sd_prior)
        centre, metric = packed(mode.theta, mode.covariance, sd, hierarchy)
        density = packed_density(density, hierarchy)
    first = _scatter(density, centre, metric, options)
    assert likelihood.structure
    redundant = redundant_directions(likelihood.structure(mode.theta))

    steps, kept = options.warmup + options.draws, options.chains * options.draws
    for states in counter.ladder(mode.theta):
        with stage("Sampling", options.chains * steps) as advance:
            theta, statistics = run_chains(
                posterior(
                    objective, mode.theta, prior, hierarchy, counter.unmarked_arrays(), states
                ),
                first,
                metric,
                warmup=options.warmup,
                draws=options.draws,
                seed=inference.seed,
                advance=advance,
            )
        theta, sd = unpacked(theta, hierarchy) if hierarchy else (theta, theta[..., :0])
        points = theta.reshape(kept, -1)
        checks = counter.checks(points, states)
        if (error := checks.get("unmarked_error", 0.0)) <= _MOST_ERROR:
            break
    else:
        raise inexact(error)
    counted = counter.counts(points, mode.theta, redundant, inference)
    if mode.other_maxima:
        counted.warnings.append(
            "The posterior has more than one mode. The chains started around the highest, and "
            "may have missed the others."
        )
    found = Posterior(theta, sd, statistics, counted, redundant, priors, checks)
    return summarise(objective, found, options)


def _plausible_sd(density: Likelihood, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A new start, and standard deviations within the bulk of their posterior, so never 0."""
    (fitted,) = maximise_mixed(density, start, restarts=0)
    if not fitted.variation:
        raise EstimationError("The posterior density could not be computed at the starting values.")
    upper = np.nan_to_num(fitted.variation.columns(0.5)["upper"], nan=1.0)
    return fitted.theta[None], np.minimum(np.maximum(fitted.variation.sd, upper / 1.5), 2.0)


def _mode(density: Likelihood, start: np.ndarray, options: Sampling) -> _Mode:
    inference = options.inference
    (fitted,) = maximum_likelihood(density, start, restarts=inference.restarts, seed=inference.seed)
    if not np.isfinite(fitted.loglik):
        raise EstimationError("The posterior density could not be computed at the starting values.")
    # A direction that is flat at the mode is given the width of a vague prior.
    values, vectors = np.linalg.eigh(-fitted.optimum.hessian)
    covariance = (vectors / np.maximum(values, 0.1)) @ vectors.T
    close = tuple(value for value in fitted.other_maxima if value > fitted.loglik - 10)
    return _Mode(fitted.theta, fitted.optimum.hessian, covariance, close)


def _scatter(density: Objective, mode: np.ndarray, spread: np.ndarray, options: Sampling) -> Start:
    """Starts that are twice as spread out as the posterior, as R-hat needs."""
    rng = np.random.default_rng(options.inference.seed)
    away = 2 * rng.multivariate_normal(0 * mode, spread, options.chains)
    rows = np.zeros(options.chains, int)
    floor = density(mode[None], rows[:1])[0] - 50 - 10 * len(mode)
    while True:
        value, gradient, _ = density(mode + away, rows)
        if not (far := ~(value > floor)).any():
            return Start(mode + away, value, gradient)
        away[far] /= 2
