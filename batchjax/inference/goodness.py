"""Goodness of fit: residuals, two discrepancies, and overdispersion."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_LEAST_EXPECTED = 1.0  # smaller expected counts make Pearson's statistic erratic


class Cells(NamedTuple):
    """The counts that a fit is checked against, as ``[set, count]``."""

    observed: np.ndarray
    expected: np.ndarray
    variance: np.ndarray


def discrepancies(cells: Cells, counted: np.ndarray) -> np.ndarray:
    """Pearson's statistic over the ``counted`` cells, and Freeman and Tukey's over all."""
    pearson = np.where(counted, residuals(cells) ** 2, 0).sum(axis=-1)
    tukey = 4 * ((np.sqrt(cells.observed) - np.sqrt(cells.expected)) ** 2).sum(axis=-1)
    return np.stack([pearson, tukey], axis=-1)


def joined(*parts: Cells) -> Cells:
    return Cells(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def joined_labels(*parts: dict[str, Any]) -> dict[str, Any]:
    """The labels of ``joined`` cells. A number that some parts lack is missing there."""
    table = pd.concat([pd.DataFrame(part) for part in parts], ignore_index=True)
    gapped = [name for name in table if table[name].dtype.kind == "f"]
    return dict(table.astype(dict.fromkeys(gapped, "Int64")).items())


def large_enough(cells: Cells) -> np.ndarray:
    return (cells.expected >= _LEAST_EXPECTED) & (cells.variance > 1e-6)


def expected_table(labels: dict[str, Any], cells: Cells) -> pd.DataFrame:
    numbers = {
        "observed": cells.observed[0],
        "expected": cells.expected[0],
        "residual": residuals(cells)[0],
    }
    return pd.DataFrame(labels | numbers, copy=False)


def goodness_table(cells: Cells, rank: float, replicates: np.ndarray | None) -> pd.DataFrame:
    """A row for each discrepancy. ``replicates`` holds those of the bootstrap's refits.

    A cohort's counts are correlated, so neither statistic is chi-squared. A p-value comes only
    from the bootstrap. ``chat`` is the statistic over its bootstrap mean, or else over ``df``.
    """
    counted = large_enough(cells)
    (value,) = discrepancies(cells, counted)
    df = np.array([counted.sum() - rank if counted.sum() >= rank + 1 else np.nan, np.nan])
    typical, p_value = df, np.full(2, np.nan)
    if replicates is not None and len(replicates) and np.isfinite(replicates).all():
        typical = np.where(replicates.any(axis=0), replicates.mean(axis=0), np.nan)
        p_value = (1 + (replicates >= value).sum(axis=0)) / (1 + len(replicates))
    columns = {"statistic": ["Pearson", "Freeman-Tukey"], "value": value, "df": df}
    return pd.DataFrame(columns | {"chat": value / typical, "p_value": p_value}, copy=False)


def is_poor(chat: float, df: float, p_value: float = np.nan) -> bool:
    """Whether Pearson's statistic is clearly too large."""
    return bool(p_value < 0.01 if np.isfinite(p_value) else chat > 1 + 4 * np.sqrt(2 / df))


def residuals(cells: Cells) -> np.ndarray:
    return (cells.observed - cells.expected) / np.sqrt(np.maximum(cells.variance, 1e-12))
