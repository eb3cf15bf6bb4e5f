"""The look that all plots share."""

import io
import math
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import MaxNLocator

from batchjax.report.tables import floats, is_missing, phrase

GREY = "#6b6b6b"
# Okabe and Ito's colours, which readers with colour-blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")

# The columns that tell apart whole analyses in one result.
SERIES = ("dataset", "model", "group", "mark")

_FALLBACK_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "Hiragino Sans", "Arial Unicode MS")
_LONGEST_LABEL = 44


class Plot(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot was imported."""

    def png(self, dpi: int = 160) -> bytes:
        stream = io.BytesIO()
        with warnings.catch_warnings():
            # A letter that no font has is drawn as a box. The tables still spell it out.
            warnings.filterwarnings("ignore", message="Glyph .* missing from")
            self.savefig(stream, format="png", dpi=dpi, facecolor="white")
        return stream.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png(dpi=100)


def style() -> AbstractContextManager[None]:
    installed = {font.name for font in fontManager.ttflist}
    settings: Any = {
        "font.family": ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)],
        "font.size": 9,
        "text.usetex": False,
        "text.parse_math": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "axes.titleweight": "bold",
        "axes.axisbelow": True,
        "axes.formatter.useoffset": False,
        "axes.grid": True,
        "grid.color": "#e8e8e8",
        "legend.frameon": False,
        "legend.fontsize": 8,
    }
    return matplotlib.rc_context(settings)


def panels(count: int, *, columns: int = 2, height: float = 3.0) -> tuple[Plot, list[Axes]]:
    """A figure of ``count`` panels, about as wide as a page's text."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (6.4, max(height, 3.8)) if count == 1 else (9.0, height * rows)
    figure = Plot(figsize=size, layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    spare = count % 2 if columns == 2 else 0  # the first of an odd number takes a whole row
    places = [grid[0, : 1 + spare], *(grid[divmod(i + spare, columns)] for i in range(1, count))]
    return figure, [figure.add_subplot(place) for place in places]


def label(value: Any) -> str:
    """Text that matplotlib draws as it stands: never as mathematics, nor hidden from a legend."""
    text = phrase(value)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL - 15]}\N{HORIZONTAL ELLIPSIS}{text[-14:]}"
    return (f" {text}" if text.startswith("_") else text).replace("$", r"\$")


def split(table: pd.DataFrame, columns: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    """The table in parts that agree on ``columns``, each with a name from those that vary."""
    varying = [c for c in columns if c in table and table[c].nunique(dropna=False) > 1]
    if not varying:
        return [("", table)]
    parts = table.groupby(varying, sort=False, dropna=False, observed=True)
    return [(name_of(dict(zip(varying, key, strict=True))), part) for key, part in parts]


def name_of(labels: dict[str, Any]) -> str:
    words = [
        phrase(value) if isinstance(value, str) else f"{column} {phrase(value)}"
        for column, value in labels.items()
        if not is_missing(value)
    ]
    return label(", ".join(words) or "all")


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    """A column as floats, with NaN for whatever cannot be drawn."""
    if column not in table:
        return np.full(len(table), np.nan)
    values = floats(table[column])
    return np.where(np.isfinite(values), values, np.nan)


def colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [tuple(rgba) for rgba in matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count))]


def legend(axes: Axes, series: list[Any], marks: Sequence[Any] = ()) -> None:
    """A key under the panel. Of many series in graded colours, it names an even sample."""
    if len(series) > 12:
        series = [series[round(i)] for i in np.linspace(0, len(series) - 1, 6)]
    handles = [*(series if len(series) > 1 else []), *marks]
    if not handles:
        return
    longest = max(len(handle.get_label()) for handle in handles)
    axes.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.5,
        ncols=max(1, min(4, 64 // (longest + 6))),
        columnspacing=1.2,
        handletextpad=0.4,
    )


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(12, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
