"""The large-sample covariance of batch-mark estimates, in closed form.

A release's counts are a sum of ``R`` independent capture histories. Their mean is ``R Q``, with
``Q_j = p_j prod_{m<j} phi_m``, and their covariance is ``R S``, with ``S_jj = Q_j (1 - Q_j)`` and
``S_jl = Q_l (p_j - Q_j)`` for ``j < l``. In lethal traps ``Q`` gains each earlier ``1 - p``, and
``S_jl = -Q_j Q_l``. The releases of one mark add. With ``J`` the derivative of the mean, the
information of the exact likelihood is at least ``J' (R S)^-1 J`` (the Cramer-Rao inequality), and
tends to it as ``R`` grows and the counts become normal. The pseudo-likelihood takes the counts for
independent binomials, and so has a sandwich covariance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from batchjax.inference.covariance import covariance
from batchjax.studies.marking import Marking

_MOST_RELEASES = 1e9
_LEAST_MEAN = 1e-150  # a count that is expected so seldom tells nothing


class PlannedRates(NamedTuple):
    """Survival for each open interval, and capture for each occasion that can have recaptures. A
    single value is one parameter."""

    phi: np.ndarray
    p: np.ndarray


def rate_counts(occasions: int, marking: Marking) -> tuple[int, int]:
    """The lengths of ``PlannedRates`` that vary in time."""
    return int(marking.is_open(occasions).sum()), occasions - (marking.lead is None)


class Precision:
    """The standard errors that a pattern of releases gives, at any multiple of its size.

    A rate with a logit standard deviation in ``sds`` has a random effect for each interval, and its
    error is that of its mean. With ``B`` the information in the intervals' own rates and ``D``
    their variances, the information in their means is ``(B^-1 + D)^-1``.
    """

    def __init__(
        self,
        releases: np.ndarray,
        rates: PlannedRates,
        method: str,
        marking: Marking,
        sds: Sequence[float],
    ) -> None:
        k, self.values = len(releases), np.concatenate(rates)
        copies = [
            count if sd else 1 for count, sd in zip(rate_counts(k, marking), sds, strict=True)
        ]
        own = PlannedRates(*map(np.repeat, rates, copies))
        self._variances = np.repeat(np.square(sds), list(map(len, own)))
        self._means = np.eye(len(self.values)).repeat(np.repeat(copies, list(map(len, rates))), 0)
        self._bread, meat = np.zeros((2, len(self._variances), len(self._variances)))
        self.recaptures, mark = 0.0, marking.mark(k)  # the number expected
        for each in np.unique(mark[releases > 0]):
            mean, trials, slopes, spread = _mark_moments(releases * (mark == each), own, marking)
            self.recaptures += float(mean.sum())
            sd = np.sqrt(mean * (1 - mean / trials))
            slopes, correlation = slopes / sd[:, None], spread / np.outer(sd, sd)
            if method == "exact":
                self._bread += slopes.T @ np.linalg.solve(correlation, slopes)
            else:
                self._bread += slopes.T @ slopes
                meat += slopes.T @ correlation @ slopes
        self._meat, self._most = None if method == "exact" else meat, releases.max()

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


def _mark_moments(
    releases: np.ndarray, rates: PlannedRates, marking: Marking
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For one mark's counts: their mean, the numbers released before them, the mean's derivatives
    in the logits, and their covariance."""
    k, lead, lethal = len(releases), marking.lead, marking.recaptures == "removed"
    is_open, counted = marking.is_open(k), np.arange(k) >= (lead is None)
    # Each interval's and each occasion's parameter, as a row of an identity matrix
    by_phi, by_p = np.zeros((k - 1, len(rates.phi))), np.zeros((k, len(rates.p)))
    for rows, used in ((by_phi, is_open), (by_p, counted)):
        rows[used] = np.eye(rows.shape[1]) if rows.shape[1] > 1 else 1
    log_survival, p = np.log(rates.phi * (marking.retention or 1)), by_p @ rates.p
    elapsed = np.vstack([0 * by_phi[0], np.cumsum(by_phi, axis=0)])
    trapped = (np.cumsum(by_p, axis=0) - by_p) * lethal
    mean, trials, spread = np.zeros(k), np.zeros(k), np.zeros((k, k))
    slopes = np.zeros((k, len(rates.phi) + len(rates.p)))
    for release in np.flatnonzero(releases[: k - (lead is None)]).tolist():
        later, count = slice(release + (lead is None), k), releases[release]
        exposure = elapsed[later] - elapsed[release] + (lead or 0) * by_phi[max(release - 1, 0)]
        missed = trapped[later] - trapped[later.start]
        q = p[later] * np.exp(exposure @ log_survival + missed @ np.log1p(-rates.p))
        by_capture = by_p[later] * (1 - rates.p) - missed * rates.p
        slopes[later] += count * q[:, None] * np.hstack([exposure * (1 - rates.phi), by_capture])
        above = np.triu(np.outer(p[later] * (not lethal) - q, q), 1)
        spread[later, later] += count * (np.diag(q * (1 - q)) + above + above.T)
        mean[later], trials[later] = mean[later] + count * q, trials[later] + count
    kept = mean > _LEAST_MEAN
    return mean[kept], trials[kept], slopes[kept], spread[np.ix_(kept, kept)]
