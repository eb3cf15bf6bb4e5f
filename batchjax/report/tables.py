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
_DECIMALS |= {"deviance": 2, "weight": 3, "delta_aic": 2, "rhat": 3, "ess_bulk": 0, "ess_tail": 0}
_SCALED = ("estimate", "se", "lower", "upper")


class TextTable(NamedTuple):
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


def further_labels(frame: pd.DataFrame) -> list[str]:
    """Columns after the estimate's own that tell its rows apart, such as a covariate's values."""
    names = list(frame.columns)
    if "estimate" not in names or "parameter" not in names or not frame.columns.is_unique:
        return []
    at = names.index("estimate")
    labels = names[:at]
    further: list[str] = []
    for name in names[at:]:
        if name not in (*_SCALED, "status", "fixed", "interval"):
            repeats = frame.duplicated([*labels, *further]).sum()
            if frame.duplicated([*labels, *further, name]).sum() < repeats:
                further.append(name)
    return further


def cells(frame: pd.DataFrame) -> TextTable:
    """Format a table. Columns with nothing in them are left out, but for the estimate's own."""
    frame = with_index(frame)
    if "fixed" in frame and "status" in frame:
        status = frame["status"].mask(frame["fixed"].isin([True]), "fixed")
        frame = frame.drop(columns="fixed").assign(status=status)
    if further := further_labels(frame):
        names = [name for name in frame if name not in further]
        at = names.index("estimate")
        frame = frame[[*names[:at], *further, *names[at:]]]
    header, columns, numeric = [], [], []
    for name, column in frame.items():
        if len(frame) and column.isna().all() and name not in ("estimate", "se"):
            continue
        header.append(phrase(name))
        columns.append(_column(name, column, frame))
        numeric.append(column.dtype.kind in "iuf")
    return TextTable(header, [list(row) for row in zip(*columns, strict=True)], numeric)


def _column(name: Any, column: pd.Series, frame: pd.DataFrame) -> list[str]:
    if column.dtype.kind != "f":
        return [phrase(value) for value in column.tolist()]
    values = floats(column)
    known = values[np.isfinite(values)]
    if name in _DECIMALS:
        decimals = np.full(len(values), _DECIMALS[name])
    elif name not in _SCALED and (known == np.round(known)).all():
        decimals = np.zeros(len(values), int)
    else:
        decimals = _shared_decimals(name, values, frame)
    return [
        MISSING if math.isnan(value) else number(value, None if places < 0 else places)
        for value, places in zip(values.tolist(), decimals.tolist(), strict=True)
    ]


def floats(column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=float, na_value=np.nan)


def _shared_decimals(name: Any, values: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """One number of decimals for each parameter, its errors and its limits, so that they line up.

    A value whose digits this would hide gets -1, and is shown in its own way.
    """
    scaled = name in _SCALED and "estimate" in frame and frame["estimate"].dtype.kind == "f"
    size = pd.Series(np.abs(floats(frame["estimate"]) if scaled else values))
    parameter = frame["parameter"].to_numpy() if "parameter" in frame else np.zeros(len(frame))
    typical = size.groupby(parameter, dropna=False).transform("median").fillna(0)
    decimals = np.array([_decimals(value) for value in typical], dtype=int)
    hidden = (values != 0) & (np.abs(values) < 10.0 ** (1 - decimals))
    if scaled and name != "se" and "se" in frame and frame["se"].dtype.kind == "f":
        se = floats(frame["se"])
        tight = (se > 1e-9) & (se < 1e-3)
        decimals[tight] = np.maximum(decimals[tight], -np.floor(np.log10(se[tight])))
    return np.where(hidden, -1, decimals)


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
