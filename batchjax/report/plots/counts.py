"""Plots for the studies that keep only totals: a run past a trap, and samples with one mark."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.lines import Line2D

from batchjax.data.runs import RunData
from batchjax.report.plots import canvas
from batchjax.report.plots.canvas import COLOURS, GREY, Plot, numbers
from batchjax.report.plots.estimates import place_axis

if TYPE_CHECKING:
    from batchjax.inference.result import Result

_MOST_GROUPS = 8


def has_run(result: Result) -> bool:
    table = result.estimates
    return (
        isinstance(result.data, RunData)
        and table.loc[table["parameter"] == "total", "estimate"].notna().any()
    )


def run(result: Result) -> Plot:
    data, table = result.data, result.estimates
    assert isinstance(data, RunData)
    rows = table[table["parameter"] == "run"]
    strata, size = numbers(rows, "occasion"), numbers(rows, "estimate")
    figure, (sizes, timing) = canvas.panels(2, height=3.8)
    sizes.vlines(strata, numbers(rows, "lower"), numbers(rows, "upper"), color=COLOURS[0])
    handles = [
        *sizes.plot(strata, size, "o", color=COLOURS[0], markersize=4, label="passed"),
        *sizes.plot(strata, data.unmarked, "x", color=GREY, markersize=4, label="caught"),
    ]
    sizes.set_yscale("symlog", linthresh=1)
    lowest = np.nanmin([numbers(rows, "lower"), data.unmarked])
    sizes.set(title="Run in each stratum", ylabel="Unmarked fish", ylim=(lowest / 2, None))
    canvas.legend(sizes, handles)
    edges = np.append(strata, strata[-1] + 1) - 0.5
    timing.plot(edges, np.cumsum([0, *size]) / size.sum() * 100, color=COLOURS[0])
    starts = np.append(data.times, 2 * data.times[-1] - data.times[-2:][0])
    for row in table[table["parameter"].str.startswith("passed_")].to_dict("records"):
        share = float(row["parameter"].removeprefix("passed_"))
        at, low, high = np.interp([row["estimate"], row["lower"], row["upper"]], starts, edges)
        timing.hlines(share, low, high, color=COLOURS[1])
        timing.plot(at, share, "o", color=COLOURS[1], markersize=4)
    timing.set(title="Timing", ylabel="Passed so far (%)", ylim=(-3, 103))
    for axes in (sizes, timing):
        place_axis(axes, result, strata, "occasion")
    return figure


def marks(result: Result) -> Plot:
    groups = canvas.split(result.tables["samples"], ["dataset", "group"])
    figure, panels = canvas.panels(min(len(groups), _MOST_GROUPS))
    if len(groups) > len(panels):
        figure.supxlabel(f"The first {len(panels)} of {len(groups)} groups", fontsize=9)
    for axes, (group, table) in zip(panels, groups, strict=False):
        marked, caught = numbers(table, "at_large"), numbers(table, "caught")
        line = axes.plot(marked, numbers(table, "expected_share"), color=GREY, label="expected")
        areas = 8 + 70 * caught / caught.max()
        axes.scatter(marked, numbers(table, "share_marked"), areas, COLOURS[0], alpha=0.7, zorder=3)
        axes.set(
            title=group or "Share marked against number marked",
            xlabel="Marked animals at large",
            ylabel="Share of the catch with a mark",
        )
        dot = Line2D(
            [],
            [],
            color=COLOURS[0],
            marker="o",
            linestyle="none",
            label="a sample, sized by its catch",
        )
        canvas.legend(axes, [dot, *line])
    return figure
