"""Rows of estimates: their Wald numbers, their flags and their names."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from batchjax.inference.covariance import Covariance, unmoved
from batchjax.inference.intervals import wald
from batchjax.inference.links import Link
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

Row = dict[str, Any]
# estimate, se, lower, upper and status, each with the same shape
Columns = dict[str, np.ndarray]

PLACES = ("group", "mark", "occasion", "cohort", "age")
NEAR_EDGE, _AT_EDGE = 1e-3, 1e-6


class Quantity(NamedTuple):
    """Rows of estimates for each of some data sets: their labels, and columns ``[set, row]``."""

    labels: list[Row]
    columns: Columns

    def rows(self) -> list[Row]:
        """The rows of the first data set."""
        numbers = to_rows({name: values[0] for name, values in self.columns.items()})
        return [label | row for label, row in zip(self.labels, numbers, strict=True)]


def series_labels(
    parameter: str, groups: Iterable[str | None] | None, occasions: Iterable[int]
) -> list[Row]:
    """The labels of a parameter for each group, and within it each occasion."""
    return [
        {"parameter": parameter, "group": group, "occasion": int(occasion)}
        for group in groups or (None,)
        for occasion in occasions
    ]


def unidentified(columns: Columns, where: np.ndarray) -> Columns:
    """The columns with no numbers in these places."""
    return {
        name: np.where(where, UNIDENTIFIED if name == "status" else np.nan, values)
        for name, values in columns.items()
    }


def wald_columns(
    link: Link,
    matrix: np.ndarray,
    offset: np.ndarray,
    theta: np.ndarray,
    spread: Covariance,
    redundant: np.ndarray,
    level: float,
    df: float = np.inf,
) -> dict[str, np.ndarray]:
    """``estimate``, ``se``, ``lower``, ``upper`` and ``status`` for rows of a design matrix.

    ``theta`` and ``spread`` may have leading axes, for many fits. NaN rows are unidentified.
    """
    predictor = theta @ matrix.T + offset
    variance = spread.variance(matrix)
    columns = wald(link, predictor, variance, level, df)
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
        keys = [key for key in PLACES if row.get(key) is not None]
        place = ", ".join(f"{key} {row[key]}" for key in keys)
        names.append(f"{row['parameter']} ({place})" if place else row["parameter"])
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
