"""The information in one batch-mark cohort, by listing every possible set of counts."""

import numpy as np
from scipy.stats import binom


def count_probabilities(marked, phi, p):
    """The chance of each vector of recaptures, with an axis for each occasion."""
    n = np.arange(marked + 1)
    joint = (n == marked).astype(float)  # the last axis is the number alive
    for survival, capture in zip(phi, p, strict=True):
        joint = joint @ binom.pmf(n, n[:, None], survival)
        joint = joint[..., None, :] * binom.pmf(n[:, None], n, capture)
    return joint.sum(axis=-1)


def exact_standard_errors(releases, phi, p):
    """Of constant ``phi`` and ``p``, from the exact Fisher information."""
    information, h = np.zeros((2, 2)), 1e-5
    for cohort, marked in enumerate(releases[:-1]):
        ones = np.ones(len(releases) - 1 - cohort)
        at = [
            count_probabilities(marked, (phi + a) * ones, (p + b) * ones).ravel()
            for a, b in ((0, 0), (h, 0), (-h, 0), (0, h), (0, -h))
        ]
        slopes = np.array([at[1] - at[2], at[3] - at[4]]) / (2 * h)
        information += slopes / np.maximum(at[0], 1e-300) @ slopes.T
    return np.sqrt(np.diag(np.linalg.inv(information)))
