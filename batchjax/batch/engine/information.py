"""What the marked cohorts say of the parameters: redundancy, and the sandwich."""

from functools import partial

import numpy as np

from batchjax.batch.chains import ChainCounts
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.inference.compiled import rows_of
from batchjax.inference.covariance import covariance
from batchjax.inference.likelihood import Likelihood, Sandwich

_REFIT_GOAL = 1e-6  # a thousandth of a standard error


def likelihood_of(objective: MarkedObjective) -> Likelihood:
    return Likelihood(
        objective.guided(),
        objective.design.parameters,
        structure=partial(structure, objective),
        sandwich=None if objective.method == "exact" else partial(sandwich, objective),
        refit_goal=_REFIT_GOAL,
        tolerance=objective.tolerance,
        noise=objective.noise,
    )


def structure(objective: MarkedObjective, theta: np.ndarray) -> np.ndarray:
    """``Likelihood.structure``.

    The chances of recapture determine the pseudo-likelihood. The exact likelihood also depends on
    ``p`` wherever a cohort is put back and counted again later, through the covariance of its
    counts. A binomial's information, at its own expected count, gives the Gram matrix of either.
    """
    design, chains = objective.design, objective.design.chains
    # The design's own releases, since those of a simulated data set may be empty.
    own = chains.cells(design.counts)

    def gram(used: np.ndarray, stretch: float, cells: ChainCounts) -> np.ndarray:
        survival, capture = design.rates(theta)
        alive, _ = chains.alive_moments(cells, survival**stretch, capture)
        chance = alive / cells.so_far * capture
        trials = used / np.maximum(chance, 1e-200)
        stack = rows_of((trials, trials * chance, cells), np.newaxis)
        pseudo, first = objective.padded_pseudo(*stack), np.zeros(1, int)
        found = objective.derivatives(
            theta[None], first, pseudo, exact=False, stretch=stretch, trial=False
        )
        return -found.hessian[0]

    # Short intervals keep the chances in range, and stretching time changes no rank.
    total = gram(design.taken, min(1, 20 / len(design.grid.gaps)) / design.grid.gaps.mean(), own)
    again = objective.exact & (np.cumsum(objective.exact[:, ::-1], axis=1)[:, ::-1] > 1)
    if again.any() and not chains.lethal:
        total += gram(again, 0.0, own._replace(added=None, removed=None))
    if objective.trial:
        weights = design.parameters.widen("retention")
        total += weights.T @ weights * np.diag(total).max()
    return total


def sandwich(objective: MarkedObjective, theta: np.ndarray, rows: np.ndarray) -> Sandwich:
    """``Likelihood.sandwich``."""
    found = objective.evaluate(theta, rows, expected=True)
    meat = objective.excess_variance(theta, rows) - found.hessian
    negative = np.zeros(len(rows), bool)
    if objective.method == "hybrid":
        # The exact part enters through observed quantities, which in a small study can make the
        # sum negative. The variance of a sum is at most twice the sum of the variances.
        inverse = covariance(found.hessian, 0 * found.gradient).matrix
        ratios = np.linalg.eigvals(inverse @ meat).real
        if (negative := ratios.min(axis=-1, initial=0) < -1e-6).any():
            apart = objective.excess_variance(theta, rows, exact=False) - found.hessian
            meat = np.where(negative[:, None, None], 2 * apart, meat)
    return Sandwich(found.hessian, meat, negative)
