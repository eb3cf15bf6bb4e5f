"""The large-sample covariance of batch-mark estimates, in closed form.

A cohort's counts are a sum of ``R`` independent capture histories. Their mean is ``R Q``, with
``Q_j = p_j prod_{m<j} phi_m``, and their covariance is ``R S``, with ``S_jj = Q_j (1 - Q_j)`` and
``S_jl = Q_l (p_j - Q_j)`` for ``j < l``. With ``J`` the derivative of ``Q``, the information of the
exact likelihood is at least ``R J' S^-1 J`` (the Cramer-Rao inequality), and tends to it as ``R``
grows and the counts become normal. The pseudo-likelihood keeps only the diagonal of ``S``, and so
has a sandwich covariance.
"""

from typing import NamedTuple

import numpy as np

from batchjax.inference.covariance import covariance


class PlannedRates(NamedTuple):
    """A probability for each interval, with ``p`` at its end. A single value is one parameter."""

    phi: np.ndarray
    p: np.ndarray


def log_chances(rates: PlannedRates, occasions: int, cohort: int) -> np.ndarray:
    """``log Q`` on each occasion after a cohort's release."""
    phi, p = (np.broadcast_to(values, occasions - 1)[cohort:] for values in rates)
    return np.log(p) + np.cumsum(np.log(phi))


def standard_errors(releases: np.ndarray, rates: PlannedRates, method: str) -> np.ndarray:
    """The standard error of each ``phi``, then each ``p``. NaN where one is not identified."""
    k, values = len(releases), np.concatenate(rates)
    bread, meat = np.zeros((2, len(values), len(values)))
    # Which directions count as flat must not depend on how many animals are marked.
    scale = 1e6 / releases[:-1].max()
    for cohort in np.flatnonzero(releases[:-1]).tolist():
        slopes, correlation = _standardised(rates, k, cohort)
        weighted = scale * releases[cohort] * slopes.T
        if method == "exact":
            bread += weighted @ np.linalg.solve(correlation, slopes)
        else:
            bread += weighted @ slopes
            meat += weighted @ correlation @ slopes
    found = covariance(-bread, np.zeros(len(values)), None if method == "exact" else meat)
    each = np.eye(len(values))
    errors = values * (1 - values) * np.sqrt(scale * found.variance(each))
    return np.where(found.estimable(each), errors, np.nan)


def _standardised(rates: PlannedRates, k: int, cohort: int) -> tuple[np.ndarray, np.ndarray]:
    """``J`` for the logits, and ``S``, for counts in units of their standard deviations."""
    log_q = log_chances(rates, k, cohort)
    q = np.exp(log_q)
    by_phi, by_p = (
        (np.eye(k - 1) if len(values) > 1 else np.ones((k - 1, 1)))[cohort:] * (1 - values)
        for values in rates
    )
    slopes = np.sqrt(q / (1 - q))[:, None] * np.hstack([np.cumsum(by_phi, axis=0), by_p])
    p = np.broadcast_to(rates.p, k - 1)[cohort:]
    ratio = np.exp(np.triu(log_q - log_q[:, None], 1) / 2)
    above = np.triu(ratio * (p - q)[:, None] / np.sqrt(np.outer(1 - q, 1 - q)), 1)
    return slopes, np.eye(len(q)) + above + above.T
