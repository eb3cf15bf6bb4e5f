"""Plots of estimates with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from batchjax.report.outline import PARAMETERS, unit_of_time
from batchjax.report.plots import canvas
from batchjax.report.plots.canvas import GREY, Plot, numbers
from batchjax.report.tables import further_labels
from batchjax.status import BOUNDARY

if TYPE_CHECKING:
    from batchjax.inference.result import Result

_PROBABILITIES = ("phi", "p", "p_star", "c", "retention")
_PLACES = ("occasion", "age", "cohort")
_MOST_PANELS = 8
_MOST_BARS = 40

_MARKS: dict[str, dict[str, Any]] = {
    "ok": {"marker": "o"},
    "on the boundary": {"marker": "D", "markerfacecolor": "white"},
    "fixed": {"marker": "s", "markerfacecolor": "white"},
}


def drawn(result: Result) -> list[str]:
    """The parameters with something to draw, abundance and survival first."""
    table = result.estimates
    if "parameter" not in table:
        return []
    present = list(table.loc[np.isfinite(numbers(table, "estimate")), "parameter"].unique())
    return [name for name in dict.fromkeys([*PARAMETERS, *present]) if name in present]


def overview(result: Result) -> Plot:
    names = drawn(result)
    return _figure(result, ([n for n in names if n in PARAMETERS] or names)[:_MOST_PANELS])


def abundance(result: Result) -> Plot:
    return _figure(result, ["N"])


def survival(result: Result) -> Plot:
    return _figure(result, ["phi"])


def _figure(result: Result, names: list[str]) -> Plot:
    tables = [result.estimates[result.estimates["parameter"] == name] for name in names]
    places = [_place(result, table) for table in tables]
    listed = max((len(t) for t, place in zip(tables, places, strict=True) if not place), default=0)
    figure, panels = canvas.panels(len(names), height=min(max(3.0, 0.22 * listed + 1), 20))
    for axes, name, table, place in zip(panels, names, tables, places, strict=True):
        axes.set_title(canvas.label(PARAMETERS.get(name, name)))
        limits = _limits(table, name)
        if place:
            _along(axes, result, table, place, limits)
            _mean(axes, result, name)
        else:
            _side_by_side(axes, table, limits)
        (axes.set_ylabel if place else axes.set_xlabel)(canvas.label(name))
    return figure


def _place(result: Result, table: pd.DataFrame) -> str | None:
    """The column that the values run along. A rate that all occasions share runs along them too."""
    for column in _PLACES:
        if column in table and table[column].notna().any():
            return column
    over_time = np.isfinite(numbers(result.estimates, "occasion")).any()
    rate = table["parameter"].iloc[0] in (*_PROBABILITIES, "recruitment")
    return "occasion" if over_time and rate and len(table) <= 3 else None


def _limits(table: pd.DataFrame, name: str) -> tuple[float, float]:
    """The range of values to show. One vast interval must not flatten all the others."""
    estimate = numbers(table, "estimate")
    values = np.concatenate([estimate, numbers(table, "lower"), numbers(table, "upper")])
    reach = 4 * np.nanmax(np.abs(estimate)) or np.inf
    low, high = min(0, max(np.nanmin(values), -reach)), max(0, min(np.nanmax(values), reach))
    if name in _PROBABILITIES:
        high = max(1, np.nanmax(estimate))
    margin = 0.04 * (high - low or 1)
    return low - margin, high + margin


def _along(
    axes: Axes, result: Result, table: pd.DataFrame, place: str, limits: tuple[float, float]
) -> None:
    # A cohort's age follows from the occasion, so it does not make a series of its own.
    by = _series_columns(table)
    if place != "cohort":
        by_age = place == "occasion" and not np.isfinite(numbers(table, "cohort")).any()
        by.append("age" if by_age else "cohort")
    table = _within_periods(table)
    series = canvas.split(table, by)
    bars = len(table) <= 2 * _MOST_BARS and table[place].nunique() <= _MOST_BARS
    spread = min(0.15 * (len(series) - 1), 0.5) if bars else 0
    shifts = np.linspace(-spread / 2, spread / 2, len(series))
    handles = []
    marks: dict[str, Line2D] = {}
    for (name, part), colour, shift in zip(
        series, canvas.colours(len(series)), shifts, strict=True
    ):
        shared = part[place].isna()
        for _, row in part[shared].groupby(level=0):
            marks |= _level(axes, row, colour)
        part = part[~shared].sort_values(place)
        x = numbers(part, place) + shift
        axes.plot(x, numbers(part, "estimate"), color=colour, linewidth=1, alpha=0.5 if bars else 1)
        if not bars:
            band = numbers(part, "lower"), numbers(part, "upper")
            axes.fill_between(x, *band, color=colour, alpha=_haze(len(series)), linewidth=0)
        marks |= _points(axes, x, part, colour, limits, bars=bars)
        handles.append(Line2D([], [], color=colour, label=name))
    axes.set_ylim(limits)
    place_axis(axes, result, numbers(result.estimates, place), place)
    canvas.legend(axes, handles, list(marks.values()))


def _mean(axes: Axes, result: Result, name: str) -> None:
    """The mean of a rate with random effects, where it has just one."""
    if (means := result.tables.get("means")) is not None:
        own = means[means["parameter"] == name]
        if len(own) == 1:
            _level(axes, own, GREY)
            axes.set_title(f"{axes.get_title('left')}, with its mean in grey")


def smooths(result: Result) -> Plot:
    curves = list(result.tables["smooths"].groupby(["parameter", "term"], sort=False))
    figure, panels = canvas.panels(len(curves))
    for axes, ((name, term), table) in zip(panels, curves, strict=True):
        x, band = numbers(table, "value"), (numbers(table, "lower"), numbers(table, "upper"))
        axes.fill_between(x, *band, color=canvas.COLOURS[0], alpha=_haze(1), linewidth=0)
        axes.plot(x, numbers(table, "estimate"), color=canvas.COLOURS[0], linewidth=1.5)
        axes.set_title(canvas.label(f"{PARAMETERS.get(str(name), name)}: {term}"))
        axes.set(xlabel=canvas.label(table["variable"].iat[0]), ylabel=canvas.label(name))
    return figure


def _series_columns(table: pd.DataFrame) -> list[str]:
    return [*canvas.SERIES, *(name for name in further_labels(table) if name != "secondary")]


def _within_periods(table: pd.DataFrame) -> pd.DataFrame:
    """Spread a primary period's own occasions around its place on the axis."""
    secondary = numbers(table, "secondary")
    if np.isnan(secondary).all():
        return table
    shift = 0.8 * np.nan_to_num((secondary - 0.5) / np.nanmax(secondary) - 0.5)
    return table.assign(occasion=numbers(table, "occasion") + shift)


def _haze(series: int) -> float:
    return 0.2 if series <= 12 else 0.06


def _level(axes: Axes, row: pd.DataFrame, colour: Any) -> dict[str, Line2D]:
    """A value that all occasions share: a line across the panel, in the band of its interval."""
    estimate, lower, upper = (numbers(row, name)[0] for name in ("estimate", "lower", "upper"))
    state = _states(row)[0]
    if np.isfinite(lower) and np.isfinite(upper):
        axes.axhspan(lower, upper, color=colour, alpha=0.18, linewidth=0)
    if np.isfinite(estimate):
        axes.axhline(
            estimate, color=colour, linewidth=1.5, linestyle="-" if state == "ok" else "--"
        )
    if state == "ok" or np.isnan(estimate):
        return {}
    return {f"{state} level": Line2D([], [], color=GREY, linestyle="--", label=state)}


def _states(table: pd.DataFrame) -> np.ndarray:
    states = np.full(len(table), "ok", dtype=object)
    if "status" in table:
        states[table["status"].isin([BOUNDARY])] = "on the boundary"
    if "fixed" in table:
        states[table["fixed"].isin([True])] = "fixed"
    return states


def _points(
    axes: Axes,
    at: np.ndarray,
    table: pd.DataFrame,
    colour: Any,
    limits: tuple[float, float],
    *,
    bars: bool = True,
    upright: bool = True,
) -> dict[str, Line2D]:
    """Estimates and their intervals. Returns the key to each unusual mark that it used."""
    estimate, lower, upper = (numbers(table, name) for name in ("estimate", "lower", "upper"))
    marks = {}

    def mark(name: str, where: np.ndarray, values: Any, **look: Any) -> None:
        if not where.any():
            return
        look |= {"linestyle": "none", "markersize": 4.5}
        pair = at[where], np.broadcast_to(values, at.shape)[where]
        axes.plot(*(pair if upright else pair[::-1]), color=colour, clip_on=False, zorder=3, **look)
        if name != "ok":
            marks[name] = Line2D([], [], color=GREY, label=name, **look)

    if bars:
        low, high = (np.where(np.isnan(end), estimate, end) for end in (lower, upper))
        (axes.vlines if upright else axes.hlines)(at, low, high, color=colour, linewidth=1.3)
    states = _states(table)
    for state, look in _MARKS.items():
        if bars or state != "ok":
            mark(state, (states == state) & np.isfinite(estimate), estimate, **look)
    mark("not estimable", np.isnan(estimate), limits[0], marker="x")
    mark("interval runs on", lower < limits[0], limits[0], marker="v" if upright else "<")
    mark("interval runs on", upper > limits[1], limits[1], marker="^" if upright else ">")
    return marks


def _side_by_side(axes: Axes, table: pd.DataFrame, limits: tuple[float, float]) -> None:
    columns = [c for c in _series_columns(table) if c in table and table[c].notna().any()]
    rows = table[columns].to_dict("records") if columns else []
    at = np.arange(len(table), dtype=float)
    marks = _points(axes, at, table, canvas.COLOURS[0], limits, upright=False)
    axes.set_yticks(at if rows else [], [canvas.name_of(row) for row in rows])
    axes.set(xlim=limits, ylim=(len(table) - 0.4, -0.6))
    canvas.legend(axes, [], list(marks.values()))


def place_axis(axes: Axes, result: Result, places: np.ndarray, place: str) -> None:
    first, last = int(np.nanmin(places)), int(np.nanmax(places))
    unit = unit_of_time(result) if place == "occasion" else place
    if unit == "occasion" and result.data is not None:
        last = max(last, result.data.occasions)
    axes.set_xlim(min(first, 1) - 0.6, last + 0.6)
    canvas.whole_ticks(axes.xaxis)
    axes.set_xlabel(getattr(result.data, "unit", unit).capitalize())
    names = getattr(result.data, "occasion_labels", None)
    if unit == "occasion" and names and last <= len(names):
        names = [canvas.label(name) for name in names]
        step = -(-last * (max(map(len, names)) + 2) // 50)
        ticks = range(1, last + 1, step)
        axes.set_xticks(ticks, [names[tick - 1] for tick in ticks])


def alive(result: Result) -> Plot:
    groups = canvas.split(result.tables["alive"], ["dataset", "model", "group"])
    figure, panels = canvas.panels(min(len(groups), _MOST_PANELS))
    if len(groups) > len(panels):
        figure.supxlabel(f"The first {len(panels)} of {len(groups)} groups", fontsize=9)
    for axes, (group, table) in zip(panels, groups, strict=False):
        cohorts, handles = canvas.split(table, ["mark" if "mark" in table else "cohort"]), []
        for (name, part), colour in zip(cohorts, canvas.colours(len(cohorts)), strict=True):
            x, band = numbers(part, "occasion"), (numbers(part, "lower"), numbers(part, "upper"))
            axes.fill_between(x, *band, color=colour, alpha=_haze(len(cohorts)), linewidth=0)
            look: dict[str, Any] = {"marker": ".", "markevery": [0], "linewidth": 1.2}
            handles += axes.plot(x, numbers(part, "mean"), color=colour, label=name, **look)
        axes.set(title=group or "Marked animals alive", ylabel="Number alive", ylim=(0, None))
        place_axis(axes, result, numbers(table, "occasion"), "occasion")
        canvas.legend(axes, handles)
    return figure
