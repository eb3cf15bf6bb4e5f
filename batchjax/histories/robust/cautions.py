"""What a reader must know before using a robust design's estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.data.wording import listed
from batchjax.histories.robust.estimates import (
    BIRTHS,
    BOUNDARY,
    OK,
    PHI,
    QUANTITIES,
    UNIDENTIFIED,
    N,
    PeriodEstimates,
)
from batchjax.histories.robust.options import Groups, Models
from batchjax.histories.robust.sequential import Sequential
from batchjax.histories.statistics import Statistics
from batchjax_kernels.robust.roots import FALLS, FLAT, RISES, UNFINISHED

_TOLERATED_FAILURES = 0.02
_UNEVEN = 0.1
_REASONS = {
    FALLS: "too few recaptures, so the estimate of N grows without limit",
    FLAT: "no recaptures that tell how many animals were missed",
    RISES: "the heterogeneity model has no root, as when no animal is caught three times",
    UNFINISHED: "the search for a root did not finish",
}


def _periods(mask: np.ndarray, groups: Groups) -> str:
    """``period 3``, or ``periods 2 (Male), 5 (Female)``."""
    names = [
        f"{i + 1}" if groups[g] is None else f"{i + 1} ({groups[g]})" for g, i in np.argwhere(mask)
    ]
    return f"period{'s' * (len(names) > 1)} {listed(names, 10)}"


def _say(groups: Groups, *cases: tuple[np.ndarray, str]) -> list[str]:
    """Each sentence whose mask has any period, with those periods in place of its braces."""
    return [text.replace("{}", _periods(mask, groups)) for mask, text in cases if mask.any()]


def _quantities(mask: np.ndarray, groups: Groups) -> str:
    places = ((name, mask[..., k]) for k, name in enumerate(QUANTITIES))
    return "; ".join(f"{name} in {_periods(each, groups)}" for name, each in places if each.any())


def rootless(fit: Sequential, statistics: Statistics, groups: Groups) -> list[str]:
    """Why some periods have no estimate."""
    empty = statistics.n == 0
    return _say(
        groups,
        (empty, "No animal was caught in {}, so N, survival and births next to it are unknown."),
        *(
            (
                ~fit.rooted & ~empty & (fit.outcome == outcome),
                f"No estimate of N in {{}}: {reason}.",
            )
            for outcome, reason in _REASONS.items()
        ),
    )


def uncombined(fit: Sequential, groups: Groups) -> list[str]:
    """Where the combined estimator had only one of its two parts."""
    if not fit.parts:
        return []
    alone = fit.rooted & ~np.all([x.status[..., N] == OK for x in fit.parts.values()], axis=0)
    alone[:, [0, -1]] = False
    text = (
        "In {} the closed or the Jolly-Seber estimate is missing or has no variance, so the "
        "sequential estimate is given instead of their combination."
    )
    return _say(groups, (alone, text))


def general(
    estimates: PeriodEstimates, statistics: Statistics, groups: Groups, *, survival: bool = True
) -> list[str]:
    """Clipped, boundary and doubtful estimates, whatever the method.

    Without ``survival``, the shared warnings speak of that.
    """
    outside, size = estimates.outside, estimates.value[..., N]
    unchanged = " The other estimates are unchanged; see the column `unclipped`."
    warnings = _say(
        groups,
        (outside[..., PHI], "Survival was above 1 in {} and is set to 1." + unchanged),
        (outside[..., BIRTHS], "Births were below 0 in {} and are set to 0." + unchanged),
        (
            (size < statistics.u + statistics.w - 0.5),
            "In {} N is below the number of animals known to be alive. This estimator allows that, "
            "but a large gap means that the model fits badly.",
        ),
        (
            estimates.se[..., N] > size,
            "In {} the standard error of N exceeds the estimate, which is therefore unreliable.",
        ),
    )
    edge = (estimates.status == BOUNDARY) & ~outside
    edge[..., PHI] &= survival
    if edge.any():
        warnings.append(
            f"On the boundary: {_quantities(edge, groups)}. The other standard errors treat such "
            "a value as known, so those near it may be too small."
        )
    if (bare := (estimates.status == OK) & np.isnan(estimates.se)).any():
        warnings.append(
            f"No standard error for {_quantities(bare, groups)}: the variance came out negative, "
            "or most bootstrap replicates had no estimate. Try another kind of variance."
        )
    return warnings


def conditional(estimates: PeriodEstimates, statistics: Statistics, groups: Groups) -> list[str]:
    """The periods that the conditional likelihood left open."""
    return _say(
        groups,
        (statistics.n == 0, "No animal was caught in {}."),
        (estimates.status[..., N] == UNIDENTIFIED, "This model gives no estimate of N in {}."),
    )


def failed_replicates(draws: np.ndarray, estimates: PeriodEstimates, groups: Groups) -> list[str]:
    """Where the bootstrap's variance leaves out a real share of its replicates."""
    failed = np.isnan(draws).mean(axis=0) * (estimates.status != UNIDENTIFIED)
    if failed.max() <= _TOLERATED_FAILURES:
        return []
    return [
        f"Up to {failed.max():.0%} of the bootstrap replicates had no estimate of "
        f"{_quantities(failed > _TOLERATED_FAILURES, groups)}. They are left out, so those "
        "standard errors may be too small."
    ]


def unused(data: HistoryData, models: Models, recorded: Mapping[str, Any]) -> list[str]:
    """What the data hold that the analysis did not use."""
    warnings = []
    if data.covariates:
        warnings.append(f"Individual covariates are not used: {listed(data.covariates)}.")
    if data.times is not None and recorded.get("phi") and recorded.get("times") is None:
        gaps = np.diff(data.times[np.cumsum(models.lengths) - models.lengths])
        if np.ptp(gaps) > _UNEVEN * gaps.mean():
            warnings.append(
                "The primary periods are unevenly spaced, but phi is survival from one to the "
                "next. Give their times with --times to make it survival per unit of time."
            )
    return warnings
