"""Counts that are far from what all the others predict.

A random effect lets a fit follow such a count, so its plain residual is small. Each residual is
therefore scaled by the share of its variance that the fit leaves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from batchjax.data.runs import RunData
from batchjax.data.wording import counted
from batchjax.inference.fitted import Fitted
from batchjax.inference.intervals import normal_quantile
from batchjax.runs.design import RunDesign
from batchjax.runs.leverage import leverage
from batchjax.runs.process import chances

_FALSE_ALARMS = 0.05  # in a study, under the model
_MOST_NAMED = 3
_LEAST_LEFT = 1e-7  # a count with less than this share of its variance has a parameter to itself


class Outlier(NamedTuple):
    is_marked: bool  # the recaptures of this stratum's release, or else its unmarked fish
    stratum: int
    residual: float


def outliers(design: RunDesign, fitted: Fitted) -> list[Outlier]:
    """The worst first. An odd ``p`` makes both of a stratum's counts look odd, so only the worse of
    them is named."""
    data, (p, run, cells) = design.data, chances(design, fitted.theta)
    chance, trapped = cells.sum(axis=1), data.trapped
    recaught, mean = np.nansum(data.recaptures, axis=1), data.released * chance
    caught, expected = np.nan_to_num(data.unmarked), run * p * trapped
    deviance = np.append(
        _deviance(recaught, mean) + _deviance(data.released - recaught, data.released - mean),
        _deviance(caught, expected),
    )
    followed = leverage(design, fitted)
    left = 1 - np.append(followed.releases, followed.unmarked)
    tested = np.append(data.watched.any(axis=1), trapped) & (left > _LEAST_LEFT)
    size = np.sqrt(deviance * tested / np.maximum(left, _LEAST_LEFT) / fitted.inflation)
    residual = (size * np.sign(np.append(recaught - mean, caught - expected))).reshape(2, -1)
    worse, cutoff = (
        np.abs(residual).argmax(axis=0),
        normal_quantile(1 - _FALSE_ALARMS / max(tested.sum(), 1)),
    )
    found = [Outlier(not part, j, residual[part, j]) for j, part in enumerate(worse.tolist())]
    found = [each for each in found if abs(each.residual) > cutoff]
    return sorted(found, key=lambda each: -abs(each.residual))[:_MOST_NAMED]


def without(data: RunData, odd: list[Outlier]) -> RunData:
    recaptures, unmarked = data.recaptures.copy(), data.unmarked.copy()
    for each in odd:
        (recaptures if each.is_marked else unmarked)[each.stratum] = np.nan
    return replace(data, recaptures=recaptures, unmarked=unmarked)


def outlier_warnings(data: RunData, odd: list[Outlier], total_without: float) -> list[str]:
    sentences = []
    for is_marked, j, residual in odd:
        recaught, way = np.nansum(data.recaptures[j]), "many" if residual > 0 else "few"
        count = f"{counted(recaught, 'recapture')} of {data.released[j]:,.0f} released"
        count = count if is_marked else f"{data.unmarked[j]:,.0f} unmarked fish"
        text = (
            f"Out of line: {data.stratum(j)} has {count}, too {way} by {abs(residual):.1f} "
            "standard errors."
        )
        if is_marked and recaught and data.unmarked[j] > 0 and not data.longest_lag:
            alone = data.unmarked[j] * data.released[j] / recaught
            text += f" Taken alone, it would put that stratum's run at {alone:,.0f}."
        sentences.append(text)
    if np.isfinite(total_without):
        these = "this count" if len(odd) == 1 else "these counts"
        sentences.append(f"Without {these} the total is {total_without:,.0f}.")
    sentences.append("Check the field notes, and write NA for a count that is not to be trusted.")
    if any(not each.is_marked and each.residual > 0 for each in odd):
        sentences.append("If the run really jumped, name the stratum before it in --jumps.")
    return [" ".join(sentences)]


def _deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    ratio = observed / np.maximum(expected, 1e-300)
    return np.maximum(2 * (xlogy(observed, ratio) - observed + expected), 0)
