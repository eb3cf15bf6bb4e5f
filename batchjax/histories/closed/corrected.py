"""Estimates of N with less small-sample bias, from slightly altered counts.

The corrections are those of Rivest and Levesque (2001), as Rcapture's closedp.bc applies them.
"""

import numpy as np

from batchjax.histories.closed.fitting import Columns, fit, size_columns
from batchjax.histories.closed.likelihood import ClosedCounts
from batchjax.histories.closed.models import Spec
from batchjax_kernels.loglinear import frequency_correction

_FIRST_CAPTURES = np.array([2.0, -1.0, -1.0])


def has_correction(spec: Spec, occasions: int) -> bool:
    if spec.model == "Mth":
        return spec.kind in ("chao", "darroch") or (spec.kind, spec.shape) == ("poisson", 2)
    return occasions >= {"Mb": 3, "Mbh": 4}.get(spec.model, 2) and spec.model != "coverage"


def corrected(spec: Spec, sample: ClosedCounts, level: float) -> tuple[Columns, np.ndarray]:
    """The columns of the corrected N, and whether each fit converged."""
    t, caught = sample.catches.shape[1], sample.caught
    converged = np.ones(len(caught), bool)
    if (spec.model, spec.kind) == ("Mh", "chao"):
        missed, se = _chao(sample.frequencies[:, 0], sample.frequencies[:, 1], t)
    elif (spec.model, t) == ("Mt", 2):
        missed, se = _chapman(sample)
    else:
        altered = _altered(spec, sample)
        found = fit(spec, altered, level)
        missed, se, converged = found.missed, found.se, found.converged
    # With no real recapture, an estimate would rest on the one that the correction adds.
    evidence = caught if spec.model in ("Mb", "Mbh") else sample.frequencies[:, 1:].sum(axis=1)
    return size_columns(caught, np.where(evidence > 0, missed, np.nan), se, level), converged


def _altered(spec: Spec, sample: ClosedCounts) -> ClosedCounts:
    catches, first, frequencies = (np.array(array, float) for array in sample)
    t = catches.shape[1]
    if spec.model in ("Mb", "Mbh"):
        at = np.arange(3) + (spec.model == "Mbh")
        first[:, at] = np.maximum(first[:, at] + _FIRST_CAPTURES, 0)
        # Recaptures say nothing of N here, and the altered first captures might contradict them.
        return ClosedCounts(first, first, frequencies)
    timed = spec.model in ("Mt", "Mth")
    change = np.array(frequency_correction(spec.kind, t, timed, spec.shape))[:t]
    frequencies[:, :3] = np.maximum(frequencies[:, :3] + change, 0)
    added = frequencies - sample.frequencies
    catches += (added @ np.arange(1, t + 1))[:, None] / t
    first[:, 0] += added.sum(axis=1)  # these models use only the total
    return ClosedCounts(catches, first, frequencies)


def _chao(f1: np.ndarray, f2: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
    share = (t - 1) / (2 * t)
    missed = share * f1 * (f1 - 1) / (f2 + 1)
    rest = share * (f1**2 + 4 * f1 * f2 + 3 * f1 - 6 * f2 - 6) / ((f2 + 1) * (f2 + 2))
    return missed, np.sqrt(missed * (1 + rest))


def _chapman(sample: ClosedCounts) -> tuple[np.ndarray, np.ndarray]:
    (n1, n2), both = sample.catches.T, sample.frequencies[:, 1]
    missed = (n1 - both) * (n2 - both) / (both + 1)
    return missed, np.sqrt(missed * (n1 + 1) * (n2 + 1) / ((both + 1) * (both + 2)))
