"""Rows of estimates: their Wald numbers, their flags and their names."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from batchjax.inference.covariance import Covariance, unmoved
from batchjax.inference.intervals import wald
from batchjax.inference.links import Link
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

Row = dict[str, Any]

NEAR_EDGE, _AT_EDGE = 1e-3, 1e-6


def wald_columns(
    link: Link,
    matrix: np.ndarray,
    offset: np.ndarray,
    theta: np.ndarray,
    spread: Covariance,
    redundant: np.ndarray,
    level: float,
) -> dict[str, np.ndarray]:
    """``estimate``, ``se``, ``lower``, ``upper`` and ``status`` for rows of a design matrix.

    ``theta`` and ``spread`` may have leading axes, for many fits. NaN rows are unidentified.
    """
    predictor = theta @ matrix.T + offset
    variance = spread.variance(matrix)
    columns = wald(link, predictor, variance, level)
    identified = unmoved(matrix, redundant)
    good = spread.estimable(matrix) & identified
    distance = np.abs(columns["estimate"][..., None] - link.limits)
    # A finite but vague predictor can put a value so near its limit that the error is no guide.
    good &= ~((distance.min(axis=-1) < _AT_EDGE) & (variance > 1))
    low, high = np.moveaxis(distance < NEAR_EDGE, -1, 0)
    edge = ~good & identified & (low | high)
    columns = {name: np.where(good, values, np.nan) for name, values in columns.items()}
    columns["estimate"] = np.where(edge, np.where(low, *link.limits), columns["estimate"])
    return columns | {"status": np.where(good, OK, np.where(edge, BOUNDARY, UNIDENTIFIED))}


def to_rows(columns: Mapping[str, np.ndarray]) -> list[Row]:
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]


def name_rows(rows: Iterable[Mapping[str, Any]], most: int = 8) -> str:
    """Name estimates in a sentence: ``phi (occasion 7), p (occasion 11)``."""
    names = []
    for row in rows:
        keys = [key for key in ("group", "occasion", "cohort", "age") if row.get(key) is not None]
        place = ", ".join(f"{key} {row[key]}" for key in keys)
        names.append(f"{row['parameter']} ({place})" if place else row["parameter"])
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
