"""Checks that batch data and capture histories share."""

from collections.abc import Collection
from typing import Any

import numpy as np

from batchjax.data.limits import MAX_COUNT
from batchjax.data.tables.cells import R_MISSING
from batchjax.errors import InputError


def float_array(values: Any, name: str) -> np.ndarray:
    """A float copy of ``values``, with NaN for masked entries and for R's NA."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        if np.iscomplexobj(values):
            raise TypeError("complex numbers")
        numbers = np.array(values, dtype=float, order="C")
        numbers[numbers == R_MISSING] = np.nan
        return numbers
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be numbers, in rows of equal length ({error}).") from error


def first(mask: np.ndarray) -> tuple[int, ...] | None:
    """The index of the first true entry."""
    if not mask.any():
        return None
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def bad_count(values: np.ndarray) -> tuple[tuple[int, ...], str] | None:
    """The first value that is neither a count nor NaN, and what is wrong with it."""
    index = first((values < 0) | (values > MAX_COUNT) | (np.floor(values) < values))
    if index is None:
        return None
    value = values[index]
    if value < 0:
        return index, f"the count {value:.15g} is negative"
    if value > MAX_COUNT:
        return index, f"the count {value:.15g} is more than the limit of {MAX_COUNT:,}"
    return index, f"the count {float(value)!r} is not a whole number"


def checked_times(values: Any, occasions: int) -> np.ndarray:
    times = float_array(values, "times")
    if times.shape != (occasions,):
        raise InputError(
            f"times needs one value for each of the {occasions} occasions, but has {times.size}."
        )
    if bad := first(~np.isfinite(times)):
        raise InputError(f"times: the time of occasion {bad[0] + 1} is not a finite number.")
    if bad := first(np.diff(times) <= 0):
        j = bad[0]
        raise InputError(
            f"times must increase, but occasion {j + 2} (at {times[j + 1]:.15g}) "
            f"is not after occasion {j + 1} (at {times[j]:.15g})."
        )
    return times


def checked_labels(values: Any, length: int, name: str) -> tuple[str, ...] | None:
    if values is None:
        return None
    if isinstance(values, str) or not isinstance(values, Collection) or len(values) != length:
        raise InputError(f"{name} must be a sequence of {length} names.")
    return tuple(map(str, values))


def freeze(target: object, **fields: Any) -> None:
    """Set the fields of a frozen dataclass, and make its arrays read-only."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(target, name, value)


def same(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None:
        return a is b
    return np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")


def first_rows(at: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The first row that gives each place, or -1, and which rows repeat an earlier one's place."""
    row = np.full(shape, -1)
    places, firsts = np.unique(np.ravel_multi_index(at, shape), return_index=True)
    row.flat[places] = firsts
    return row, row[at] != np.arange(len(at[0]))


def repeated(values: np.ndarray) -> np.ndarray:
    """Which values equal an earlier one."""
    mask = np.ones(len(values), bool)
    mask[np.unique(values, return_index=True)[1]] = False
    return mask
