"""Large-sample biases of the sample-coverage estimator when catchability has a beta distribution.

These are Theorems 3 and 4 of Huggins and Chao (2002), both as printed and as corrected.
"""

from typing import NamedTuple

import numpy as np

from batchjax.errors import InputError


class Bias(NamedTuple):
    """Limits as the population grows, each divided by the true N.

    Attributes:
        estimate: The bias of the estimate of N.
        conditional_variance: The bias of the variance from resampling the animals caught.
        population_variance: The bias of the variance from resampling the estimated population.
        printed_estimate, printed_conditional_variance: What Theorems 3 and 4 give as printed.
    """

    estimate: float
    conditional_variance: float
    population_variance: float
    printed_estimate: float
    printed_conditional_variance: float


def beta_bias(alpha: float, beta: float, occasions: int) -> Bias:
    """The biases when each animal's capture probability is drawn once from beta(alpha, beta).

    Theorem 3 takes the limit of the estimated squared CV to be a cv2; it is a (1 + cv2) - 1, or 0.

    Theorem 4 holds the estimated coverages and CV fixed. Without that, let N-hat / N tend to r,
    and let an animal be caught with probability P. N-hat is homogeneous of degree 1 in the counts
    of the histories, so it is about a sum of influences psi, with mean r, and psi = 0 for an animal
    never caught. Its variance over N is E psi^2 - r^2. Resampling the N P animals caught gives
    E psi^2 - r^2 / P, and resampling N max(r, P) animals gives E psi^2 - r^2 / max(r, P).
    """
    if not (1e-6 <= alpha <= 1e6 and 1e-6 <= beta <= 1e6):
        raise InputError(
            f"beta is {alpha:g},{beta:g}; both shapes must be from 0.000001 to 1,000,000."
        )
    t, j = occasions, np.arange(occasions + 1)
    unseen = np.cumprod(np.append(1.0, (beta + j[:-1]) / (alpha + beta + j[:-1])))  # E (1 - p)^j
    first = unseen * alpha / (alpha + beta + j)  # E p (1 - p)^j
    mean, cv2 = alpha / (alpha + beta), beta / (alpha * (alpha + beta + 1))
    if first[t] < 1e-300:
        return Bias(0.0, 0.0, 0.0, 0.0, 0.0)
    uncovered, caught = first[:t] / mean, 1 - unseen[t]
    weights = 1 / uncovered / np.sum(1 / uncovered - 1)
    once = j[:t] * np.append(0.0, first[: t - 1])

    def bias(limit_of_cv2: float) -> float:
        return float(-weights @ (unseen[:t] - uncovered - limit_of_cv2 * once))

    # The printed a divides by the coverage of all t samples; the estimator has only that of t - 1.
    estimate = bias(max(caught / (1 - uncovered[-1]) * (1 + cv2) - 1, 0))
    printed = bias(caught / (1 - first[t] / mean) * cv2)
    r, total = 1 + estimate, weights.sum() / mean
    second = first[t] * (alpha + 1) / (alpha + beta + t + 1)  # E p^2 (1 - p)^t
    quadratic_form = (
        total**2 * (second + first[t] ** 2)
        + 2 * total * printed * first[t] * (1 + unseen[t])
        + printed**2 * unseen[t] * (1 + unseen[t])
    )
    conditional, population = r**2 * (1 - 1 / caught), r**2 * (1 - 1 / max(r, caught))
    return Bias(estimate, float(conditional), float(population), printed, float(-quadratic_form))
