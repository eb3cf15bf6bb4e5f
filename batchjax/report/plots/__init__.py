"""Plots of a result. They use no pyplot state and need no display."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from batchjax.errors import InputError
from batchjax.report.plots import checks, counts, estimates, summaries
from batchjax.report.plots.canvas import Plot, style

if TYPE_CHECKING:
    from batchjax.inference.result import Result


class _Kind(NamedTuple):
    draw: Callable[[Result], Plot]
    applies: Callable[[Result], bool]
    caption: str


def _has_estimates(*parameters: str) -> Callable[[Result], bool]:
    return lambda result: any(not parameters or p in parameters for p in estimates.drawn(result))


def _has_table(name: str, *columns: str) -> Callable[[Result], bool]:
    def applies(result: Result) -> bool:
        table = result.tables.get(name)
        return table is not None and all(c in table and table[c].notna().any() for c in columns)

    return applies


def _of_study(draw: Callable[[Any], Plot], caption: str) -> _Kind:
    applies = _has_table("summary", "scenario", "rmse", "median")
    return _Kind(lambda result: draw(result.tables["summary"]), applies, caption)


_KINDS = {
    "estimates": _Kind(estimates.overview, _has_estimates(), "Estimates with their intervals."),
    "abundance": _Kind(estimates.abundance, _has_estimates("N"), "Abundance."),
    "survival": _Kind(estimates.survival, _has_estimates("phi"), "Survival."),
    "run": _Kind(
        counts.run,
        counts.has_run,
        "The run beside the catch, and the times by which 10, 50 and 90% had passed.",
    ),
    "marks": _Kind(
        counts.marks,
        _has_table("samples", "at_large", "share_marked", "expected_share"),
        "In a closed population that mixes well, the points follow the line.",
    ),
    "smooths": _Kind(
        estimates.smooths,
        _has_table("smooths", "variable", "value", "estimate"),
        "Each smooth with its band, at the mean of other numbers and the first level of factors.",
    ),
    "models": _Kind(
        checks.models,
        lambda result: checks.criterion(result) is not None,
        "Each model's distance from the best. Smaller is better.",
    ),
    "expected": _Kind(
        checks.expected,
        _has_table("expected", "observed", "expected"),
        "Observed against expected counts. Under a good model the points follow the line.",
    ),
    "residuals": _Kind(
        checks.residuals,
        _has_table("expected", "expected", "residual"),
        "Residuals. Under a good model few lie beyond 2, and they show no pattern.",
    ),
    "profile": _Kind(
        checks.profile,
        _has_table("profile", "parameter", "value", "loglik"),
        "Profile log-likelihoods, interpolated between the points. The band is the interval.",
    ),
    "alive": _Kind(
        estimates.alive,
        _has_table("alive", "occasion", "mean", "lower", "upper"),
        "The number of each marked cohort still alive, given the counts.",
    ),
    "boxes": _of_study(
        summaries.boxes, "The estimates of each scenario and method, beside the truth."
    ),
    "precision": _of_study(summaries.precision, "Precision against effort."),
}


def kinds(result: Result) -> list[str]:
    """The plots that a result has what it takes to draw."""
    return [name for name, kind in _KINDS.items() if kind.applies(result)]


def caption(kind: str) -> str:
    return _KINDS[kind].caption


def plot(result: Result, kind: str | None = None) -> Plot:
    """Draw the plot that ``kind`` names, by default the first that the result has."""
    available = kinds(result)
    if not available:
        raise InputError("this result has nothing to plot")
    kind = available[0] if kind is None else kind
    if kind not in available:
        raise InputError(f"this result has no {kind!r} plot. It has: {', '.join(available)}")
    with style():
        figure = _KINDS[kind].draw(result)
        if not result.converged:
            figure.suptitle("Not converged: do not trust these values", color="#b3261e")
    return figure


def images(result: Result) -> dict[str, bytes]:
    """Every plot of a result, as PNG."""
    return {kind: plot(result, kind).png() for kind in kinds(result)}
