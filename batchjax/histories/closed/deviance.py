"""Deviance against the table of all 2^k histories, from the few of them that were observed."""

import math
from typing import NamedTuple

import numpy as np


class HistoryTable(NamedTuple):
    """Sums over the counts y of the distinct histories, for the Poisson likelihood."""

    saturated: float  # sum (y log y - y)
    factorials: float  # sum log y!

    def deviance(self, loglik: float) -> float:
        """``loglik`` is the sum of y log(mean) - mean over all the histories."""
        return max(2 * (self.saturated - loglik), 0.0)


def distinct(flags: np.ndarray, freq: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row number for each distinct row of ``flags`` that any animal has, and its count."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, rows, index = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.bincount(index, freq, len(rows))
    return rows[counts > 0], counts[counts > 0]


def table_of(counts: np.ndarray) -> HistoryTable:
    values, times = np.unique(counts, return_counts=True)
    factorials = np.array([math.lgamma(value + 1) for value in values])
    return HistoryTable(float(times @ (values * (np.log(values) - 1))), float(times @ factorials))


def degrees_of_freedom(occasions: int, parameters: int) -> float:
    """2^k - 1 - parameters, or NaN where a float cannot hold it exactly."""
    return float(2**occasions - 1 - parameters) if occasions <= 53 else math.nan
