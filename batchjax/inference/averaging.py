"""Estimates averaged over models, with intervals that cover the choice of model."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from batchjax.inference.intervals import normal_quantile
from batchjax.inference.rows import Row, to_rows
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_LEAST_WEIGHT = 0.5


def average(
    tables: Sequence[pd.DataFrame],
    weights: np.ndarray,
    level: float,
    keys: Sequence[str],
    exists: Callable[[Row], bool],
) -> list[Row]:
    """Average tables of estimates, on the finest of the labels ``keys`` that any of them uses.

    Each row's ``weight`` is that of the models which estimate it, and the average is over those.
    Below a half, the row is unidentified. ``exists`` rules out impossible mixes of labels.
    """
    rows: list[Row] = []
    for name in dict.fromkeys(name for table in tables for name in table["parameter"]):
        own = [_by_label(table[table["parameter"] == name], keys) for table in tables]
        labels = reduce(_join, ([dict(key) for key in found] for found in own if found))
        labels = [label for label in labels if exists({"parameter": name, **label})]
        labels.sort(key=lambda label: [label[key] for key in keys if key in label])
        values = np.array([[_look_up(found, label) for found in own] for label in labels])
        combined = to_rows(_combine(values, weights, level))
        rows += [{"parameter": name, **a, **b} for a, b in zip(labels, combined, strict=True)]
    return rows


def _by_label(table: pd.DataFrame, keys: Sequence[str]) -> dict[tuple[Any, ...], list[float]]:
    return {
        tuple((key, row[key]) for key in keys if not pd.isna(row.get(key))): [
            row[name] for name in ("estimate", "se", "lower", "upper")
        ]
        for row in table.to_dict("records")
    }


def _join(left: list[Row], right: list[Row]) -> list[Row]:
    """Every compatible pair of labels, merged; with the same keys, the labels of either."""
    if left[0].keys() == right[0].keys():
        return [dict(key) for key in dict.fromkeys(tuple(sorted(x.items())) for x in left + right)]
    return [a | b for a in left for b in right if all(a[key] == b[key] for key in a.keys() & b)]


def _look_up(found: dict[tuple[Any, ...], list[float]], label: Row) -> list[float]:
    key = tuple((name, label[name]) for name, _ in next(iter(found), ()))
    return found.get(key, [np.nan] * 4)


def _combine(values: np.ndarray, weights: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """From ``values[row, model, 4]``: the mean, the unconditional standard error of Burnham and
    Anderson (2002), and the interval from averaged tail areas."""
    from scipy.special import ndtr

    known = np.isfinite(values[..., [0, 2, 3]]).all(axis=-1)
    covered = (weights * known).sum(axis=1)
    share = weights * known / np.maximum(covered, 1e-300)[:, None]
    estimate, se, lower, upper = np.moveaxis(np.where(known[..., None], values, 0), -1, 0)
    z = normal_quantile(level)
    below, above = (np.maximum(gap / z, 1e-100) for gap in (estimate - lower, upper - estimate))
    on_edge = np.isnan(se)
    se = np.where(on_edge, np.maximum(below, above), se)
    mean = (share * estimate).sum(axis=1)
    columns = {"estimate": mean}
    columns["se"] = np.sqrt((share * (se**2 + (estimate - mean[:, None]) ** 2)).sum(axis=1))
    # Each model's uncertainty is two half-normals, which reach its own interval's two ends.
    for name, ends, tail in (("lower", lower, (1 - level) / 2), ("upper", upper, (1 + level) / 2)):
        low = np.where(known, ends, ends.max(initial=0)).min(axis=1)
        high = np.where(known, ends, 0).max(axis=1)
        for _ in range(50):
            middle = (low + high) / 2
            gap = middle[:, None] - estimate
            short = (share * ndtr(gap / np.where(gap < 0, below, above))).sum(axis=1) < tail
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        columns[name] = (low + high) / 2
    enough, edge = covered >= _LEAST_WEIGHT, (share * on_edge).sum(axis=1) > 1 - 1e-6
    columns["se"] = np.where(edge, np.nan, columns["se"])
    columns = {name: np.where(enough, column, np.nan) for name, column in columns.items()}
    status = np.where(enough, np.where(edge, BOUNDARY, OK), UNIDENTIFIED)
    return columns | {"status": status, "weight": covered}
