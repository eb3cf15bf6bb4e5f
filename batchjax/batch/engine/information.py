"""What the marked cohorts say of the parameters: redundancy, and the sandwich."""

from functools import partial
from typing import Any

import numpy as np

from batchjax.batch.engine.likelihood import Evaluation, MarkedObjective
from batchjax.inference.compiled import pad_to, rows_of
from batchjax.inference.covariance import covariance
from batchjax.inference.likelihood import Likelihood, Sandwich
from batchjax_kernels.batch import study

_REFIT_GOAL = 1e-6  # a thousandth of a standard error


def likelihood_of(objective: MarkedObjective) -> Likelihood:
    return Likelihood(
        objective,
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
    design, first = objective.design, np.zeros(1, int)

    flow: Any = rows_of(objective.pseudo(design.taken).flow, first)

    def gram(cells: np.ndarray, stretch: float, flow: Any) -> np.ndarray:
        survival, chance = design.rates(theta)
        if flow is None:
            chance = np.cumprod(survival**stretch, axis=-1) * chance
        else:
            own = rows_of(objective.cells, 0)
            chance = design.chains.alive_moments(own, survival**stretch, chance)[0] * chance
            chance /= np.maximum(own.so_far, 1)
        trials = cells / np.maximum(chance, 1e-200)
        shape = (1, *objective.layout.gap.shape)
        counts = (pad_to(x[None], shape) for x in (trials, trials * chance))
        layout = objective.layout._replace(gap=objective.layout.gap * stretch)
        pseudo = study.Pseudo(next(counts), next(counts), flow)
        return -objective.derivatives(
            theta[None], first, pseudo, exact=False, layout=layout
        ).hessian[0]

    # Short intervals keep the chances in range, and stretching time changes no rank.
    total = gram(design.taken, min(1, 20 / len(design.grid.gaps)) / design.grid.gaps.mean(), flow)
    again = objective.exact & (np.cumsum(objective.exact[:, ::-1], axis=1)[:, ::-1] > 1)
    if again.any() and not design.chains.lethal:
        total += gram(again, 0.0, None)
    if objective.trial:
        weights = design.parameters.widen("retention")
        total += weights.T @ weights * np.diag(total).max()
    return total


def expected_derivatives(
    objective: MarkedObjective, theta: np.ndarray, rows: np.ndarray
) -> Evaluation:
    """The derivatives for data sets ``rows``, with the pseudo-likelihood's at their expectation."""
    if objective.method == "exact":
        return objective.evaluate(theta, rows)
    design = objective.design
    expected = np.zeros(objective.recaptures.shape)
    expected[rows] = objective.count_moments(theta, rows)[0]
    pseudo = objective.pseudo(design.taken & ~objective.exact, expected)
    return objective.derivatives(theta, rows, pseudo, exact=True)


def sandwich(objective: MarkedObjective, theta: np.ndarray, rows: np.ndarray) -> Sandwich:
    """``Likelihood.sandwich``."""
    found = expected_derivatives(objective, theta, rows)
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
