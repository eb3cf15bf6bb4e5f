"""The large-sample covariance of batch-mark estimates, in closed form.

A cohort's counts are a sum of ``R`` independent capture histories. Their mean is ``R Q``, with
``Q_j = p_j prod_{m<j} phi_m``, and their covariance is ``R S``, with ``S_jj = Q_j (1 - Q_j)`` and
``S_jl = Q_l (p_j - Q_j)`` for ``j < l``. With ``J`` the derivative of ``Q``, the information of the
exact likelihood is at least ``R J' S^-1 J`` (the Cramer-Rao inequality), and tends to it as ``R``
grows and the counts become normal. The pseudo-likelihood keeps only the diagonal of ``S``, and so
has a sandwich covariance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from batchjax.inference.covariance import covariance

_MOST_RELEASES = 1e9


class PlannedRates(NamedTuple):
    """A probability for each interval, with ``p`` at its end. A single value is one parameter."""

    phi: np.ndarray
    p: np.ndarray


def log_chances(rates: PlannedRates, occasions: int, cohort: int) -> np.ndarray:
    """``log Q`` on each occasion after a cohort's release."""
    phi, p = (np.broadcast_to(values, occasions - 1)[cohort:] for values in rates)
    return np.log(p) + np.cumsum(np.log(phi))


class Precision:
    """The standard errors that a pattern of releases gives, at any multiple of its size.

    A rate with a logit standard deviation in ``sds`` has a random effect for each interval, and its
    error is that of its mean. With ``B`` the information in the intervals' own rates and ``D``
    their variances, the information in their means is ``(B^-1 + D)^-1``.
    """

    def __init__(
        self, releases: np.ndarray, rates: PlannedRates, method: str, sds: Sequence[float] = (0, 0)
    ) -> None:
        k, self.values = len(releases), np.concatenate(rates)
        copies = [k - 1 if sd else 1 for sd in sds]
        own = PlannedRates(*map(np.repeat, rates, copies))
        self._variances = np.repeat(np.square(sds), list(map(len, own)))
        self._means = np.eye(len(self.values)).repeat(np.repeat(copies, list(map(len, rates))), 0)
        self._bread, meat = np.zeros((2, len(self._variances), len(self._variances)))
        for cohort in np.flatnonzero(releases[:-1]).tolist():
            slopes, correlation = _standardised(own, k, cohort)
            weighted = releases[cohort] * slopes.T
            if method == "exact":
                self._bread += weighted @ np.linalg.solve(correlation, slopes)
            else:
                self._bread += weighted @ slopes
                meat += weighted @ correlation @ slopes
        self._meat, self._most = None if method == "exact" else meat, releases[:-1].max()

    def errors(self, factor: float = 1.0) -> np.ndarray:
        """The standard error of each ``phi``, then each ``p``. NaN where one is not identified."""
        # Which directions count as flat must not depend on how many animals are marked.
        bread, scale = factor * self._bread, 1e6 / (factor * self._most)
        if self._variances.any():
            bread = np.linalg.solve(np.eye(len(bread)) + bread * self._variances, bread)
            bread = self._means.T @ (bread + bread.T) / 2 @ self._means
            scale = 1e6 / max(np.diag(bread).max(), 1e-300)
        meat = None if self._meat is None else scale * factor * self._meat
        found = covariance(-scale * bread, np.zeros(len(bread)), meat)
        each = np.eye(len(bread))
        errors = self.values * (1 - self.values) * np.sqrt(scale * found.variance(each))
        return np.where(found.estimable(each), errors, np.nan)

    def factors(self, wanted: np.ndarray) -> np.ndarray:
        """The multiples of the releases that give these errors. NaN where none does."""
        factors = (self.errors() / wanted) ** 2
        if not self._variances.any():
            return factors
        from scipy.optimize import brentq

        def excess(log_factor: float, row: int) -> float:
            return self.errors(np.exp(log_factor))[row] - wanted[row]

        ends = np.log(np.array([1e-6, _MOST_RELEASES]) / self._most)
        for row in np.flatnonzero(np.isfinite(factors)).tolist():
            reachable = excess(ends[1], row) < 0
            factors[row] = np.exp(brentq(excess, *ends, args=(row,))) if reachable else np.nan
        return factors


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
