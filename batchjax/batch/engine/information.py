"""From the marked cohorts' objective to a likelihood: starts, redundancy and the sandwich."""

from collections.abc import Callable
from functools import cache

import jax
import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.footprint import objective_bytes
from batchjax.batch.engine.likelihood import Evaluation, MarkedObjective
from batchjax.inference.autodiff import pad_to
from batchjax.inference.covariance import covariance
from batchjax.inference.fitted import Likelihood
from batchjax.inference.optimiser import Derivatives, maximise
from batchjax_kernels.batch import study

_MANY_PARAMETERS = 100  # from here on, gradients alone are the cheaper way to get close


def likelihood_of(objective: MarkedObjective) -> Likelihood:
    """The likelihood of the objective's first data set."""

    def first_sandwich(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hessian, meat, _ = sandwich(objective, theta[None], np.zeros(1, int))
        return hessian[0], meat[0]

    return Likelihood(
        objective,
        objective.model.parameters,
        structure=lambda theta: structure(objective, theta),
        sandwich=None if objective.method == "exact" else first_sandwich,
        tolerance=objective.tolerance,
        noise=objective.noise,
    )


def rough_rates(
    model: BatchDesign, released: np.ndarray, recaptures: np.ndarray
) -> dict[str, float]:
    """Constant ``phi`` and ``p`` from how fast one data set's recaptures fall off."""
    pairs = model.taken[:, 1:] & model.taken[:, :-1]
    decay = (recaptures[:, 1:][pairs].sum() + 1) / (recaptures[:, :-1][pairs].sum() + 2)
    decay = float(np.clip(decay, 0.1, 0.98))
    at_risk = released[:, None] * model.taken * decay ** np.arange(1, model.taken.shape[1] + 1)
    capture = min((recaptures.sum() + 0.5) / (at_risk.sum() + 1), 0.9)
    return {"phi": decay ** (1 / model.grid.gaps.mean()), "p": capture}


def rough_start(objective: MarkedObjective) -> np.ndarray:
    """``[data set, parameter]`` for ``phi`` and ``p`` alone, from ``rough_rates``."""
    model = objective.model
    counts = zip(objective.released, objective.recaptures, strict=True)
    return np.array([model.marked.start(rough_rates(model, *each)) for each in counts])


def starting_values(objective: MarkedObjective) -> np.ndarray:
    """Each data set's Huggins estimate, found roughly and kept off the edges."""
    model, theta = objective.model, rough_start(objective)
    pseudo = objective.pseudo(model.taken)
    whole = objective.plan.shape._replace(cohorts=pseudo.trials.shape[1], states=0)
    if model.size >= _MANY_PARAMETERS and 2 * objective_bytes(whole, 0) < objective.budget.size:
        from batchjax.inference.quasi_newton import approach

        for i, start in enumerate(pad_to(theta, (len(theta), whole.size))):
            own = study.Pseudo(pseudo.trials[i], pseudo.seen[i])
            with jax.default_device(objective.placement.host):
                near = approach(_pseudo_loglik(model.links), start, objective.design, own)
            theta[i] = near[: model.size]
    elif objective.method != "huggins":

        def huggins(points: np.ndarray, rows: np.ndarray) -> Derivatives:
            return objective.derivatives(points, rows, pseudo, exact=False)[:3]

        theta = maximise(huggins, theta, model.marked.kinds, goal=0.1, max_steps=12).theta
    return np.where(np.abs(theta) > 12, 4 * np.sign(theta), theta)


def structure(objective: MarkedObjective, theta: np.ndarray) -> np.ndarray:
    """``Likelihood.structure``.

    The chances of recapture determine the pseudo-likelihood. The exact likelihood also depends on
    ``p`` wherever a cohort is counted again later, through the covariance of its counts. A
    binomial's information, at its own expected count, gives the Gram matrix of either.
    """
    model, first = objective.model, np.zeros(1, int)

    def gram(cells: np.ndarray, stretch: float) -> np.ndarray:
        survival, capture = model.rates(theta)
        chance = np.cumprod(survival**stretch, axis=-1) * capture
        trials = cells / np.maximum(chance, 1e-200)
        shape = (1, *objective.design.gap.shape)
        pseudo = study.Pseudo(pad_to(trials[None], shape), pad_to((trials * chance)[None], shape))
        design = objective.design._replace(gap=objective.design.gap * stretch)
        found = objective.derivatives(theta[None], first, pseudo, exact=False, design=design)
        return -found.hessian[0]

    # Short intervals keep the chances in range, and stretching time changes no rank.
    total = gram(model.taken, min(1, 20 / len(model.grid.gaps)) / model.grid.gaps.mean())
    again = objective.exact & (np.cumsum(objective.exact[:, ::-1], axis=1)[:, ::-1] > 1)
    return total + gram(again, 0.0) if again.any() else total


def expected_derivatives(
    objective: MarkedObjective, theta: np.ndarray, rows: np.ndarray
) -> Evaluation:
    """The derivatives for data sets ``rows``, with the pseudo-likelihood's at their expectation."""
    if objective.method == "exact":
        return objective.evaluate(theta, rows)
    model = objective.model
    expected = np.zeros(objective.recaptures.shape)
    expected[rows] = objective.released[rows, :, None] * model.recapture_chance(theta)
    pseudo = objective.pseudo(model.taken & ~objective.exact, expected)
    return objective.derivatives(theta, rows, pseudo, exact=True)


def sandwich(
    objective: MarkedObjective, theta: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The expected Hessian, the score's variance, and ``Evaluation.capture``."""
    found = expected_derivatives(objective, theta, rows)
    meat = objective.excess_variance(theta, rows) - found.hessian
    if objective.method == "hybrid":
        # The exact part enters through observed quantities, which in a small study can make the
        # sum negative. The variance of a sum is at most twice the sum of the variances.
        inverse = covariance(found.hessian, 0 * found.gradient).matrix
        ratios = np.linalg.eigvals(inverse @ meat).real
        if (negative := ratios.min(axis=-1, initial=0) < -1e-6).any():
            apart = objective.excess_variance(theta, rows, exact=False) - found.hessian
            meat = np.where(negative[:, None, None], 2 * apart, meat)
            objective.bounded_variance = True
    return found.hessian, meat, found.capture


@cache
def _pseudo_loglik(links: tuple[str, str]) -> Callable[..., jax.Array]:
    return lambda theta, design, pseudo: study.objective(theta, None, design, pseudo, None, links)
