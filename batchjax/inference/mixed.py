"""Fitting a model with random effects or smooths: the variances and the coefficients in turn."""

from dataclasses import replace

import numpy as np

from batchjax.errors import EstimationError
from batchjax.inference.fitted import Fitted
from batchjax.inference.likelihood import Expansion, Likelihood
from batchjax.inference.links import POSITIVE
from batchjax.inference.optimiser import Status, maximise
from batchjax.inference.penalised import Penalised
from batchjax.inference.search import maximum_likelihood
from batchjax.inference.variation import TOLERANCE, variation_at

FIRST_VARIANCE = 0.3**2
_ROUNDS, _UNDAMPED = 60, 8
_ROUGH = 1.0  # a decrement from which the expansion already finds the variances well
_SETTLED = 1e-4  # a gain that moves the variances by about a hundredth of a standard error


def maximise_mixed(
    likelihood: Likelihood,
    starts: np.ndarray,
    *,
    restarts: int | None = None,
    seed: int = 0,
    variances: np.ndarray | float = FIRST_VARIANCE,
) -> list[Fitted]:
    """As ``maximum_likelihood``. Each fit's likelihood is the penalised one, at its variances."""
    if likelihood.sandwich:
        raise EstimationError(
            "Random effects and smooths need the exact likelihood, and not the Huggins "
            "pseudo-likelihood or a hybrid. Raise --max-memory."
        )
    shape = (len(starts), len(likelihood.parameters.random))
    penalised = Penalised(likelihood, np.array(np.broadcast_to(variances, shape)))
    climbed = penalised.likelihood()
    theta, settled = _alternate(penalised.guide, starts)
    fits = maximum_likelihood(climbed, theta, restarts=restarts, seed=seed)
    if any(
        np.abs(fit.theta - x).max() > 0.1 and fit.other_maxima
        for fit, x in zip(fits, theta, strict=True)
    ):
        theta, settled = _alternate(penalised.guide, np.array([fit.theta for fit in fits]))
        again = maximum_likelihood(climbed, theta, restarts=0)
        fits = [
            replace(new, restarts=old.restarts, other_maxima=old.other_maxima)
            for new, old in zip(again, fits, strict=True)
        ]
    rows = np.arange(len(fits))
    expansions = penalised.expansions(np.array([fit.theta for fit in fits]), rows)
    return [
        _with_variation(fit, penalised, at, done)
        for fit, at, done in zip(fits, expansions, settled, strict=True)
    ]


def _alternate(penalised: Penalised, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Climb, then move the variances, until they stay put. Returns which data sets got there."""
    theta, settled = starts.copy(), np.zeros(len(starts), bool)
    active, climbed = np.arange(len(starts)), penalised.likelihood()
    for number in range(_ROUNDS):
        found = climbed.climb(theta[active], active, _ROUGH / 10 ** min(3 * number, 6))
        theta[active], active = found.theta, active[np.isfinite(found.value)]
        for row, at in zip(active, penalised.expansions(theta[active], active), strict=True):
            gain, best = _best_variances(penalised, at, row)
            settled[row] = number > 0 and gain < _SETTLED
            # In sparse data the expansion and the variances can chase each other round.
            damped = number >= _UNDAMPED and not settled[row]
            share = _UNDAMPED / (number + _UNDAMPED) if damped else 1.0
            sd = share * np.sqrt(best) + (1 - share) * np.sqrt(penalised.variances[row])
            penalised.variances[row] = sd**2
        active = active[~settled[active]]
        if not len(active):
            break
    return theta, settled


def _best_variances(penalised: Penalised, at: Expansion, row: int) -> tuple[float, np.ndarray]:
    """What the expansion gains from new variances, and those variances."""
    marginal, last = penalised.marginal(at, row), penalised.variances[row]
    start = marginal.point(last)[None]
    kinds, before = np.full(len(last), POSITIVE), marginal(start, np.zeros(1, int))[0]
    found = maximise(
        marginal, start, kinds, tolerance=TOLERANCE, goal=1e-6, noise=marginal.noise, max_steps=30
    )
    return float(found.value[0] - before[0]), marginal.variances(found.theta[0])


def _with_variation(fit: Fitted, penalised: Penalised, at: Expansion, settled: bool) -> Fitted:
    variation, optimum = None, fit.optimum
    if np.isfinite(fit.loglik):
        variances = penalised.variances[fit.row]
        marginal = penalised.marginal(at, fit.row)
        variation = variation_at(
            marginal, variances, at, fit.loglik, optimum.hessian, fit.parameters
        )
    if fit.converged and not (settled and variation):
        optimum = optimum._replace(status=np.asarray(Status.TOO_MANY_STEPS))
    return replace(fit, optimum=optimum).with_variation(variation)
