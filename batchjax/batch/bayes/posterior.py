"""Sample the posterior of a batch-mark model, marked-only or joint."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batchjax.batch import abundance
from batchjax.batch.bayes.density import posterior
from batchjax.batch.bayes.options import Sampling
from batchjax.batch.bayes.priors import build_prior, log_prior
from batchjax.batch.bayes.sampler import Start, in_threads, run_chains
from batchjax.batch.bayes.summary import Counted, Posterior, summarise
from batchjax.batch.engine.information import likelihood_of, starting_values
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.joint import latent
from batchjax.batch.joint.counts import assumption
from batchjax.batch.joint.likelihood import CLOSED_FORM, STATES, inexact
from batchjax.batch.joint.model import JointModel, added, require_exact
from batchjax.batch.marked import MarkedModel
from batchjax.errors import EstimationError
from batchjax.inference.autodiff import autodiff_objective
from batchjax.inference.bootstrap import progress_bar, replicate_rng
from batchjax.inference.covariance import redundant_directions, unmoved
from batchjax.inference.fitted import Likelihood, maximum_likelihood
from batchjax.inference.result import Result

_TYPICAL_RECRUITS = 0.3  # for each animal, in an interval of average length
# Beyond this error in the log density at a draw, the chains are run again on a finer lattice.
_MOST_ERROR = 1e-3
_LATENT_STREAM = 2**16  # keeps the latent counts' generators apart from the chains'


class _Mode(NamedTuple):
    theta: np.ndarray
    covariance: np.ndarray
    other_maxima: tuple[float, ...]


def sample_posterior(objective: MarkedObjective, options: Sampling) -> Result:
    """Find the mode, run the chains from around it, then draw the latent counts."""
    require_exact(objective, "Posterior sampling")
    model, reporting = objective.model, options.reporting
    problem: MarkedModel
    if model.specification.recruitment:
        problem = JointModel(objective)
        start = problem.start()
        likelihood = problem.likelihood(start)
    else:
        problem = MarkedModel(objective)
        start, likelihood = starting_values(objective)[0], likelihood_of(objective)
    if not model.parameters.size:
        raise EstimationError("Every parameter is fixed, so there is no posterior to sample.")
    prior, priors = build_prior(options.priors or (), model.parameters, _typical(problem))
    density = added(likelihood.objective, autodiff_objective(log_prior, shared=(prior,)))
    mode = _mode(replace(likelihood, objective=density, structure=None), start, options)
    first = _scatter(density, mode, options)
    assert likelihood.structure
    redundant = redundant_directions(likelihood.structure(mode.theta))

    ladder = (CLOSED_FORM,)
    if isinstance(problem, JointModel):
        needed = problem.unmarked.checks(mode.theta)["unmarked_states"]
        ladder = tuple(n for n in problem.unmarked.ladder if n >= needed)  # type: ignore[assignment]
    steps, kept = options.warmup + options.draws, options.chains * options.draws
    for states in ladder:
        with progress_bar("Sampling", options.chains * steps, reporting.progress) as advance:
            theta, statistics = run_chains(
                posterior(problem, prior, states),
                first,
                mode.covariance,
                warmup=options.warmup,
                draws=options.draws,
                seed=reporting.seed,
                advance=advance,
            )
        points = theta.reshape(kept, -1)
        if not isinstance(problem, JointModel):
            counted, checks = _abundance(problem, points, redundant, reporting.seed), {}
            break
        error = max(in_threads(lambda x, n=states: problem.unmarked.error(x, n), points))  # type: ignore[misc]
        if error <= _MOST_ERROR:
            with progress_bar("Abundance", kept, reporting.progress) as advance:
                counted = _latent(problem, points, mode.theta, redundant, reporting.seed, advance)
            checks = {"unmarked_states": states, "unmarked_error": error}
            break
        if states == STATES[-1]:
            raise inexact(error)
    if mode.other_maxima:
        counted.warnings.append(
            "The posterior has more than one mode. The chains started around the highest, and "
            "may have missed the others."
        )
    found = Posterior(theta, statistics, counted, redundant, priors, checks)
    return summarise(objective, found, options)


def _typical(problem: MarkedModel) -> dict[str, float]:
    """The centres of the default priors of the positive parameters."""
    if not isinstance(problem, JointModel):
        return {}
    process = problem.process
    catch = process.observed.caught[process.observed.sampled].mean() + 1
    recruits = _TYPICAL_RECRUITS if process.per_capita.any() else catch
    return {"initial": catch / _TYPICAL_RECRUITS, "recruitment": recruits / process.gaps[1:].mean()}


def _mode(density: Likelihood, start: np.ndarray, options: Sampling) -> _Mode:
    reporting = options.reporting
    fitted = maximum_likelihood(density, start, restarts=reporting.restarts, seed=reporting.seed)
    if not np.isfinite(fitted.loglik):
        raise EstimationError("The posterior density could not be computed at the starting values.")
    # A direction that is flat at the mode is given the width of a vague prior.
    values, vectors = np.linalg.eigh(-fitted.optimum.hessian)
    covariance = (vectors / np.maximum(values, 0.1)) @ vectors.T
    close = tuple(value for value in fitted.other_maxima if value > fitted.loglik - 10)
    return _Mode(fitted.theta, covariance, close)


def _scatter(density: Callable[..., tuple], mode: _Mode, options: Sampling) -> Start:
    """Starts that are twice as spread out as the posterior, as R-hat needs."""
    rng = np.random.default_rng(options.reporting.seed)
    away = 2 * rng.multivariate_normal(0 * mode.theta, mode.covariance, options.chains)
    rows = np.zeros(options.chains, int)
    floor = density(mode.theta[None], rows[:1])[0] - 50 - 10 * len(mode.theta)
    while True:
        value, gradient, _ = density(mode.theta + away, rows)
        if not (far := ~(value > floor)).any():
            return Start(mode.theta + away, value, gradient)
        away[far] /= 2


def _abundance(
    problem: MarkedModel, theta: np.ndarray, redundant: np.ndarray, seed: int
) -> Counted:
    """``N`` given its catch and ``p``: under the prior ``1 / N``, a negative binomial."""
    model = problem.model
    design = abundance.capture_design(model)
    caught = model.catch(model.data.counts).ravel()
    capture = model.parameters["p"].link.inverse(theta @ design.matrix.T + design.offset)
    known = (caught > 0) & (capture > 1e-12 * caught).all(axis=0)
    rng = replicate_rng(seed, _LATENT_STREAM)
    draws = np.full(capture.shape, np.nan)
    draws[:, known] = caught[known] + rng.negative_binomial(caught[known], capture[:, known])
    labels = [
        {"parameter": "N", "group": group, "occasion": t + 1}
        for group in model.data.groups or (None,)
        for t in range(model.data.occasions)
    ]
    warnings = []
    if model.data.caught is None and known.any():
        warnings.append(
            "The data give no total catch, so the posterior of N takes every unmarked animal "
            "caught to have been marked. If some were not, N is too low: add a row `caught`."
        )
    return Counted(labels, draws, unmoved(np.nan_to_num(design.matrix), redundant), warnings)


def _latent(
    problem: JointModel,
    theta: np.ndarray,
    mode: np.ndarray,
    redundant: np.ndarray,
    seed: int,
    advance: Callable[[int], None],
) -> Counted:
    def draw(i: int) -> np.ndarray:
        counts = latent.draw_latent(
            replicate_rng(seed, _LATENT_STREAM + i), problem.hidden(theta[i])
        )
        advance(1)
        return counts.ravel()

    data, central = problem.model.data, problem.hidden(mode)
    identified = unmoved(central.jacobian / np.maximum(central.mean, 1e-30)[..., None], redundant)
    return Counted(
        latent.latent_labels(data.groups, data.occasions),
        np.array(in_threads(draw, range(len(theta)))),
        identified.ravel(),
        assumption(data, problem.process.fate),
    )
