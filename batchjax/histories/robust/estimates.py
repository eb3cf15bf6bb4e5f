"""The arrays in which every robust-design estimator answers, for many data sets at once."""

from typing import NamedTuple

import numpy as np

from batchjax import status as statuses

QUANTITIES = ("N", "phi", "p_star", "births")
N, PHI, P_STAR, BIRTHS = range(4)
STATUSES = np.array([statuses.OK, statuses.BOUNDARY, statuses.UNIDENTIFIED])
OK, BOUNDARY, UNIDENTIFIED = range(3)

LARGEST = np.array([np.inf, 1.0, 1.0, np.inf])
_ROUNDING = 1e-7


class PeriodEstimates(NamedTuple):
    """Arrays over [data set, period, quantity]. NaN is a number that cannot be given.

    ``value`` is not clipped. The last period has no survival or births.
    """

    value: np.ndarray
    se: np.ndarray
    status: np.ndarray

    @property
    def clipped(self) -> np.ndarray:
        return np.clip(self.value, 0, LARGEST)

    @property
    def outside(self) -> np.ndarray:
        return np.abs(self.value - self.clipped) > _ROUNDING


def flagged(value: np.ndarray, variance: np.ndarray, known: np.ndarray) -> PeriodEstimates:
    """Give each number its status. One that is on its boundary has no standard error, but one
    beyond it keeps the standard error of the unclipped value."""
    known = known & np.isfinite(value)
    known[:, -1, [PHI, BIRTHS]] = False
    value = np.where(known, value, np.nan)
    low, high = np.abs(value) <= _ROUNDING, np.abs(value - LARGEST) <= _ROUNDING
    value = np.where(low, 0.0, np.where(high, LARGEST, value))
    edge = (value <= 0) | (value >= LARGEST)
    # Where every animal is caught or accounted for, N has no error to linearise.
    census = high[..., P_STAR] & ~(variance[..., N] > 1e-4) | (np.abs(variance[..., N]) < 1e-9)
    edge[..., N] |= census
    high[..., N] = census
    se = np.sqrt(np.where(known & ~low & ~high & (variance >= 0), variance, np.nan))
    return PeriodEstimates(value, se, np.where(known, np.where(edge, BOUNDARY, OK), UNIDENTIFIED))
