"""Plots of a study's summary: box plots, and precision against effort."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from batchjax.report.outline import main_quantities, varying
from batchjax.report.plots.canvas import GREY, Plot, colours, label, name_of, style

_EFFORT = ("releases", "N", "births", "occasions", "p", "p_star")
_MOST_SCENARIOS = 60
_MOST_PANELS = 12


def images(summary: pd.DataFrame) -> dict[str, bytes]:
    """Both plots, as PNG."""
    with style():
        return {"boxes": boxes(summary).png(110), "precision": precision(summary).png(110)}


def _figure(
    rows: int, columns: int, size: tuple[float, float], methods: dict[str, Any], *keys: Any
) -> tuple[Plot, Any]:
    figure = Plot(figsize=(max(size[0], 7), size[1] + 0.8), layout="constrained")
    handles = [Patch(color=colour, label=label(name)) for name, colour in methods.items()]
    figure.legend(handles=[*handles, *keys], loc="outside lower center", ncols=5)
    return figure, figure.subplots(max(rows, 1), columns, squeeze=False)


def _palette(summary: pd.DataFrame) -> dict[str, Any]:
    methods = summary["method"].unique()
    return dict(zip(methods, colours(len(methods)), strict=True))


def boxes(summary: pd.DataFrame) -> Plot:
    """The estimates of each scenario and method, beside the truth."""
    total = int(summary["scenario"].max())
    summary = summary[summary["scenario"] <= _MOST_SCENARIOS]
    quantities, methods, names = main_quantities(summary), _palette(summary), varying(summary)
    scenarios = summary.drop_duplicates("scenario")
    width = 1.2 + len(scenarios) * max(0.7, 0.17 * len(methods))
    truth = Line2D([], [], color="black", linestyle=":", label="truth")
    figure, grid = _figure(len(quantities), 1, (width, 2.7 * len(quantities)), methods, truth)
    part = f" (the first {_MOST_SCENARIOS} of {total} scenarios)" if total > _MOST_SCENARIOS else ""
    figure.suptitle(f"Estimates: median, quartiles, and 2.5% to 97.5%{part}")
    ticks = [
        "\n".join(name_of({name: row[name]}) for name in names if pd.notna(row[name]))
        for row in scenarios.to_dict("records")
    ]
    step = 0.8 / len(methods)
    for axes, (title, rows) in zip(grid[:, 0], quantities, strict=False):
        for place, (method, colour) in enumerate(methods.items()):
            own = rows[rows["method"] == method]
            x = own["scenario"] - 0.4 + step * (place + 0.5)
            axes.vlines(x, own["q025"], own["q975"], color=colour, linewidth=1)
            axes.bar(x, own["q75"] - own["q25"], 0.85 * step, own["q25"], color=colour)
            axes.hlines(own["median"], x - 0.42 * step, x + 0.42 * step, color="black", linewidth=1)
        true = rows.drop_duplicates("scenario")
        left, right = true["scenario"] - 0.47, true["scenario"] + 0.47
        axes.hlines(true["truth"], left, right, color="black", linestyle=":", linewidth=1)
        axes.set_xticks(scenarios["scenario"], ticks, fontsize=7)
        axes.set(title=title, xlim=(0.4, len(scenarios) + 0.6))
        axes.use_sticky_edges = False
        axes.grid(axis="x", visible=False)
        if rows["q025"].min() > 0 and rows["q975"].max() > 30 * rows["median"].min() > 30:
            axes.set_yscale("log")
    return figure


def precision(summary: pd.DataFrame) -> Plot:
    """RMSE as a share of the truth, against the setting that stands for effort."""
    names = varying(summary)
    numeric = [n for n in names if summary[n].dtype.kind in "iuf" and summary[n].notna().all()]
    effort = next((name for name in (*_EFFORT, *numeric) if name in numeric), "scenario")
    others = [] if effort == "scenario" else [name for name in names if name != effort]
    # One other setting is spread over the columns, and each combination of the rest is a line.
    across = [name for name in others if summary[name].nunique(False) <= _MOST_PANELS][:1]
    rest = [name for name in others if name not in across]
    quantities, methods = main_quantities(summary), _palette(summary)
    columns, lines = _levels(summary, across), _levels(summary, rest)
    marks = "osD^vP*X<>"
    keys = [
        Line2D([], [], color=GREY, marker=mark, label=name)
        for mark, (name, _) in zip(marks, lines, strict=False)
        if 1 < len(lines) <= len(marks)
    ]
    size = (3.2 * len(columns), 2.5 * len(quantities))
    figure, grid = _figure(len(quantities), len(columns), size, methods, *keys)
    figure.suptitle("RMSE as a percentage of the truth, with one Monte Carlo standard error")
    for panels, (title, rows) in zip(grid, quantities, strict=False):
        for axes, (heading, in_column) in zip(panels, columns, strict=True):
            axes.set(title=f"{title} at {heading}" if heading else title, xlabel=effort)
            for number, (_, in_line) in enumerate(lines):
                chosen = rows[(in_column & in_line)[rows.index]].sort_values(effort)
                _curves(axes, chosen, effort, methods, marks[number % len(marks)])
            axes.set_ylim(bottom=0)
            if summary[effort].nunique() <= 6:
                axes.set_xticks(np.unique(summary[effort]))
    return figure


def _levels(summary: pd.DataFrame, names: list[str]) -> list[tuple[str, pd.Series]]:
    """Each combination of these settings, with the rows that have it."""
    if not names:
        return [("", pd.Series(True, summary.index))]
    numbers = summary.groupby(names, sort=False, dropna=False).ngroup()
    return [
        (name_of(summary.loc[first, names].to_dict()), numbers == number)
        for first, number in numbers.drop_duplicates().items()
    ]


def _curves(
    axes: Axes, rows: pd.DataFrame, effort: str, methods: dict[str, Any], mark: str
) -> None:
    for method, own in rows[rows["truth"].abs() > 0].groupby("method", sort=False):
        scale = 100 / own["truth"].abs()
        axes.errorbar(
            own[effort],
            own["rmse"] * scale,
            own["rmse_mcse"].fillna(0) * scale,
            color=methods[str(method)],
            marker=mark,
            markersize=4,
            linewidth=0 if effort == "scenario" else 1,
            elinewidth=1,
        )
