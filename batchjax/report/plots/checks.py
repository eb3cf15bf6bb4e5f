"""Plots that check a fit: expected counts, residuals, profiles and rival models."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, StrMethodFormatter

from batchjax.report.outline import heading
from batchjax.report.plots import canvas
from batchjax.report.plots.canvas import COLOURS, GREY, Plot, numbers
from batchjax.report.tables import is_missing

if TYPE_CHECKING:
    from batchjax.inference.result import Result

_APART = ("dataset", "group")
_MOST_MAPS = 5
_MOST_PROFILES = 30
_MOST_MODELS = 60


def expected(result: Result) -> Plot:
    table = result.tables["expected"]
    figure, (axes,) = canvas.panels(1, height=4.6)
    top = 1.05 * max(1, *(np.nanmax(numbers(table, name)) for name in ("expected", "observed")))
    axes.plot([0, top], [0, top], color=GREY, linewidth=1)
    _scatter(axes, table, "observed")
    _root_scale(axes, "x", top)
    _root_scale(axes, "y", top)
    axes.set(title="Observed against expected", ylabel="Observed count")
    return figure


def residuals(result: Result) -> Plot:
    table = result.tables["expected"]
    rows = "Mark" if "mark" in table else "Cohort"
    if "mark" in table:
        number, marks = table["mark"].factorize()
        table = table.assign(cohort=np.where(number < 0, np.nan, number + 1))
    placed = np.isfinite(numbers(table, "cohort") + numbers(table, "occasion"))
    groups = (
        canvas.split(table[placed], ["dataset", "model", "group", "part"]) if placed.any() else []
    )
    groups = groups if len(groups) <= _MOST_MAPS else []
    figure, (axes, *maps) = canvas.panels(1 + len(groups), height=3.6)
    for y, line in ((-2, ":"), (0, "-"), (2, ":")):
        axes.axhline(y, color=GREY, linewidth=1, linestyle=line)
    _scatter(axes, table, "residual")
    _root_scale(axes, "x", 1.05 * max(1, np.nanmax(numbers(table, "expected"))))
    axes.set(title="Residuals", ylabel="Residual")
    for axes, (name, part) in zip(maps, groups, strict=True):
        cohort, occasion = (numbers(part, c).astype(int) for c in ("cohort", "occasion"))
        grid = np.full((cohort.max(), occasion.max()), np.nan)
        grid[cohort - 1, occasion - 1] = numbers(part, "residual")
        extent = (0.5, occasion.max() + 0.5, cohort.max() + 0.5, 0.5)
        look: dict[str, Any] = {"cmap": "coolwarm", "aspect": "auto", "interpolation": "nearest"}
        image = axes.imshow(grid, vmin=-3, vmax=3, extent=extent, **look)
        figure.colorbar(image, ax=axes, label="Residual", extend="both")
        axes.set(title=name or f"By {rows.lower()} and occasion", xlabel="Occasion", ylabel=rows)
        axes.grid(False)
        canvas.whole_ticks(axes.xaxis)
        canvas.whole_ticks(axes.yaxis)
        if "mark" in table and len(marks) <= 20:
            axes.set_yticks(range(1, len(marks) + 1), [canvas.label(x) for x in marks])
    return figure


def _scatter(axes: Axes, table: pd.DataFrame, column: str) -> None:
    series, handles = canvas.split(table, [*canvas.SERIES, "part"]), []
    look: dict[str, Any] = {"markersize": 4.5 if len(table) < 500 else 2, "markeredgewidth": 0}
    for (name, part), colour in zip(series, canvas.colours(len(series)), strict=True):
        x, y = numbers(part, "expected"), numbers(part, column)
        handles += axes.plot(x, y, "o", color=colour, alpha=0.7, label=name, clip_on=False, **look)
    axes.set_xlabel("Expected count (square-root scale)")
    canvas.legend(axes, handles)


def _root_scale(axes: Axes, which: str, top: float) -> None:
    """Spread out the many small counts, and give counts of every size the same scatter."""
    functions = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: np.sign(x) * np.square(x))
    getattr(axes, f"set_{which}scale")("function", functions=functions)
    getattr(axes, f"set_{which}lim")(0, top)
    ticks = [0.0]
    for tick in (step * 10.0**power for power in range(13) for step in (1, 2, 5)):
        if tick <= top and np.sqrt(tick) - np.sqrt(ticks[-1]) > 0.11 * np.sqrt(top):
            ticks.append(tick)
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def profile(result: Result) -> Plot:
    labels = ["dataset", "model", "parameter", "group", "mark", "occasion", "cohort", "age"]
    table = result.tables["profile"]
    labels = [name for name in labels if name in table]
    curves = canvas.split(table, labels)
    count = min(len(curves), _MOST_PROFILES)
    figure, panels = canvas.panels(count, columns=2 if count in (2, 4) else 3, height=2.5)
    if len(curves) > count:
        figure.supxlabel(f"The first {count} of {len(curves)} profiles", fontsize=9)
    for axes, (_, part) in zip(panels, curves, strict=False):
        part = part.sort_values("value")
        loglik, own = numbers(part, "loglik"), part[labels].iloc[0].to_dict()
        peak = max(np.nanmax(loglik, initial=-np.inf), _maximum(result, labels))
        value, drop = numbers(part, "value"), peak - loglik
        axes.plot(value, -drop, "o", color=COLOURS[0], markersize=3)
        axes.plot(*_through(value, drop), color=COLOURS[0])
        # The drop that bounds an interval depends on c-hat and on the kind of likelihood, so the
        # interval is taken from the estimates, not from a chi-squared threshold.
        row = _estimate(result, own)
        lower, upper = (numbers(row, end)[:1] for end in ("lower", "upper"))
        if len(row) == 1 and np.isfinite(lower + upper).all():
            axes.axvspan(lower[0], upper[0], color=COLOURS[0], alpha=0.15, linewidth=0)
            at_ends = np.interp([lower[0], upper[0]], value, drop).max()
            if np.nanmax(drop) > 3 * at_ends > 0:
                axes.set_ylim(-3 * at_ends, 0.15 * at_ends)
        axes.set_title(canvas.name_of(own))
        axes.xaxis.set_major_locator(MaxNLocator(5))
    figure.supylabel("Log-likelihood, less its maximum", fontsize=9)
    return figure


def _through(value: np.ndarray, drop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A curve through a profile's few points. Its signed square root is close to a line."""
    from scipy.interpolate import PchipInterpolator

    known = np.isfinite(value + drop)
    value, first = np.unique(value[known], return_index=True)
    drop = drop[known][first]
    if len(value) < 2:
        return value, -drop
    root = np.sqrt(drop) * np.where(value < value[drop.argmin()], -1, 1)
    grid = np.linspace(value[0], value[-1], 200)
    return grid, -(PchipInterpolator(value, root)(grid) ** 2)


def _maximum(result: Result, labels: list[str]) -> float:
    return -np.inf if result.loglik is None or "model" in labels else result.loglik


def _estimate(result: Result, labels: dict[str, Any]) -> pd.DataFrame:
    table = result.estimates
    for name in (name for name in labels if name in table):
        value = labels[name]
        table = table[table[name].isna() if is_missing(value) else table[name].isin([value])]
    return table


def criterion(result: Result) -> str | None:
    """The column that ranks the models: the one that ``delta`` was taken from."""
    table = result.tables.get("models")
    if table is None or "model" not in table:
        return None
    known = [c for c in ("aic", "aicc", "qaic", "qaicc") if np.isfinite(numbers(table, c)).any()]
    delta = numbers(table, "delta")
    for name in known:
        if np.allclose(_deltas(table, name), delta, equal_nan=True):
            return name
    return known[0] if known else None


def _deltas(table: pd.DataFrame, name: str) -> np.ndarray:
    """Distances from the best model. Groups that were fitted apart are ranked apart."""
    values = pd.Series(numbers(table, name))
    apart = [table[column].to_numpy() for column in _APART if column in table]
    best = values.groupby(apart, dropna=False).transform("min") if apart else values.min()
    return (values - best).to_numpy()


def models(result: Result) -> Plot:
    table, name = result.tables["models"], str(criterion(result))
    table = table.assign(delta=_deltas(table, name)).dropna(subset="delta")
    labels = [column for column in (*_APART, "model") if column in table]
    shown = table.sort_values([*labels[:-1], "delta"], kind="stable").head(_MOST_MODELS)
    figure, (axes,) = canvas.panels(1)
    figure.set_figheight(1.3 + 0.3 * len(shown))
    at, delta = np.arange(len(shown)), numbers(shown, "delta")
    axes.hlines(at, 0, delta, color=COLOURS[0], linewidth=1.3)
    axes.plot(delta, at, "o", color=COLOURS[0], clip_on=False)
    for y, x, weight in zip(at, delta, numbers(shown, "weight"), strict=True):
        note = f"{x:.1f}" + (f"  (weight {weight:.2f})" if np.isfinite(weight) else "")
        axes.annotate(note, (x, y), (7, 0), textcoords="offset points", va="center", fontsize=8)
    axes.set_yticks(at, [canvas.name_of(row) for row in shown[labels].to_dict("records")])
    title = "Models" if len(shown) == len(table) else f"{len(shown)} of {len(table)} models"
    axes.set(title=title, xlabel=f"{heading(name)}, less the smallest")
    axes.set(xlim=(0, 1.4 * max(delta.max(), 2)), ylim=(len(shown) - 0.4, -0.6))
    axes.grid(False, axis="y")
    return figure
