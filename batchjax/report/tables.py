"""Numbers and tables as people read them, for the terminal and the report alike."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batchjax.report.labels import printable

MISSING = "-"

# Differences between these matter, not their relative size, so they keep fixed decimals.
_DECIMALS = {"loglik": 3, "aic": 2, "aicc": 2, "qaic": 2, "qaicc": 2, "bic": 2, "delta": 2}
_DECIMALS |= {"deviance": 2, "weight": 3}
_SCALED = ("estimate", "se", "lower", "upper")


class Cells(NamedTuple):
    """A table of text. ``numeric`` marks the columns that are set flush right."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]


def is_missing(value: Any) -> bool:
    return value is None or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))


def number(value: float, decimals: int | None = None) -> str:
    """Four significant digits or so. Only zero is shown as zero, unless ``decimals`` is given."""
    size = abs(value)
    if size >= 1e12 or (decimals is None and 0 < size < 1e-3):
        return f"{value:.2e}"
    return f"{value + 0.0:.{_decimals(size) if decimals is None else decimals}f}"


def _decimals(size: float) -> int:
    return 4 if size < 10 else 2 if size < 100 else 1


def phrase(value: Any) -> str:
    """Any value of a result, in one line."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_missing(value):
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e12 else f"{value:.6g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{phrase(key)} {phrase(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(phrase(item) for item in value)
    if isinstance(value, pd.DataFrame):
        return f"a table of {len(value)} rows"
    return printable(str(value))


def with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its row labels as columns, unless they only count rows."""
    if frame.index.dtype.kind == "i" and frame.index.name is None:
        return frame
    names = ["" if name is None else name for name in frame.index.names]
    return frame.reset_index(names=names, allow_duplicates=True)


def cells(frame: pd.DataFrame) -> Cells:
    """Format a table. Columns with nothing in them are left out, but for the estimate's own."""
    frame = with_index(frame)
    if "fixed" in frame and "status" in frame:
        status = frame["status"].mask(frame["fixed"].isin([True]), "fixed")
        frame = frame.drop(columns="fixed").assign(status=status)
    header, columns, numeric = [], [], []
    for name, column in frame.items():
        if len(frame) and column.isna().all() and name not in ("estimate", "se"):
            continue
        header.append(phrase(name))
        columns.append(_column(name, column, frame))
        numeric.append(column.dtype.kind in "iuf")
    return Cells(header, [list(row) for row in zip(*columns, strict=True)], numeric)


def _column(name: Any, column: pd.Series, frame: pd.DataFrame) -> list[str]:
    values = column.tolist()
    if column.dtype.kind != "f":
        return [phrase(value) for value in values]
    present = [value for value in values if not is_missing(value)]
    decimals: list[int | None] = [_DECIMALS.get(name)] * len(values)
    if name in _SCALED and "estimate" in frame and frame["estimate"].dtype.kind == "f":
        errors = frame["se"] if "se" in frame else [None] * len(values)
        rows = zip(values, frame["estimate"], errors, strict=True)
        decimals = [_shared_decimals(name, *row) for row in rows]
    elif name not in _DECIMALS and all(value.is_integer() for value in present):
        decimals = [0] * len(values)
    return [
        MISSING if is_missing(value) else number(value, places)
        for value, places in zip(values, decimals, strict=True)
    ]


def _shared_decimals(name: str, value: Any, estimate: Any, se: Any) -> int | None:
    """An estimate's error and limits take its decimals, unless that would hide their digits."""
    if is_missing(value) or is_missing(estimate) or not math.isfinite(estimate):
        return None
    decimals = _decimals(abs(estimate))
    if value != 0 and abs(value) < 10.0 ** (1 - decimals):
        return None
    if name != "se" and not is_missing(se) and 1e-9 < se < 1e-3:
        return max(decimals, -math.floor(math.log10(se)))
    return decimals


def plain_table(frame: pd.DataFrame) -> str:
    """A table in aligned columns of plain text."""
    from rich.cells import cell_len

    header, rows, numeric = cells(frame)
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]

    def line(row: list[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        parts = zip(row, gaps, numeric, strict=True)
        return "  ".join(gap + cell if right else cell + gap for cell, gap, right in parts).rstrip()

    return "\n".join(map(line, [header, ["-" * width for width in widths], *rows]))
