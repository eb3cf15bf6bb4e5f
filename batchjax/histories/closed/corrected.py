"""Estimates of N with less small-sample bias, from slightly altered counts."""

import numpy as np

from batchjax.histories.closed.fitting import fit, size_columns
from batchjax.histories.closed.likelihood import ClosedCounts
from batchjax.histories.closed.models import Spec
from batchjax.histories.within import less_biased
from batchjax.inference.rows import Columns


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
        sampled = np.ones(sample.catches.shape, bool)
        altered = less_biased(spec.model, spec.kind, spec.shape, sample, sampled)
        found = fit(spec, ClosedCounts(*altered), level)
        missed, se, converged = found.missed, found.se, found.converged
    # With no real recapture, an estimate would rest on the one that the correction adds.
    evidence = caught if spec.model in ("Mb", "Mbh") else sample.frequencies[:, 1:].sum(axis=1)
    return size_columns(caught, np.where(evidence > 0, missed, np.nan), se, level), converged


def _chao(f1: np.ndarray, f2: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
    share = (t - 1) / (2 * t)
    missed = share * f1 * (f1 - 1) / (f2 + 1)
    rest = share * (f1**2 + 4 * f1 * f2 + 3 * f1 - 6 * f2 - 6) / ((f2 + 1) * (f2 + 2))
    return missed, np.sqrt(missed * (1 + rest))


def _chapman(sample: ClosedCounts) -> tuple[np.ndarray, np.ndarray]:
    (n1, n2), both = sample.catches.T, sample.frequencies[:, 1]
    missed = (n1 - both) * (n2 - both) / (both + 1)
    return missed, np.sqrt(missed * (n1 + 1) * (n2 + 1) / ((both + 1) * (both + 2)))
