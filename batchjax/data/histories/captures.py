"""Capture histories of individually marked animals."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from batchjax.data import checks
from batchjax.data.batch import BatchData
from batchjax.data.batch.counts import describe_times
from batchjax.data.limits import MAX_GROUPS, check_batch_size, check_history_size, check_limit
from batchjax.data.tables.cells import R_MISSING
from batchjax.data.wording import counted, description, listed
from batchjax.errors import InputError
from batchjax.options import period_lengths

NOT_SAMPLED = -1


@dataclass(frozen=True, eq=False, repr=False)
class HistoryData:
    """Capture histories of individually marked animals.

    Args:
        histories: A row for each history: 1 caught, 0 not caught, -1 or NaN not sampled. A row with
            no capture is not an observed animal, so it is left out, with a note.
        freq: The number of animals that share each row.
        lost: Whether a row's animals were not released after their last capture.
        group: Each row's group.
        covariates: Further columns by name, with a value for each row.
        periods: The number of occasions in each primary period.
        times: The occasions' times, in days where they came from dates.
        occasion_labels: Names for tables and plots.
        group_columns: Each group's value in each column that the groups were made from.
        source, layout, notes, warnings: What a reader found and assumed, for ``describe``.

    Raises:
        InputError: A shape or a code is wrong.

    Examples:
        >>> data = bj.HistoryData([[1, 1, 0], [0, 1, 1]], freq=[3, 2])
        >>> data.to_batch().releases.tolist()
        [3.0, 2.0, 0.0]
    """

    histories: Any
    freq: Any = None
    _: KW_ONLY
    lost: Any = None
    group: Any = None
    covariates: dict[str, Any] | None = None
    periods: tuple[int, ...] | None = None
    times: Any = None
    occasion_labels: tuple[str, ...] | None = None
    source: str | None = None
    layout: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    group_columns: Mapping[str, Mapping[str, str]] | None = None

    def __post_init__(self) -> None:
        histories = _history_matrix(self.histories, self.source)
        rows, k = histories.shape
        freq = _frequencies(self.freq, rows)
        seen = histories.max(axis=1) == 1
        keep = slice(None) if seen.all() else seen
        notes = tuple(self.notes)
        if unseen := freq[~seen].sum():
            notes += (f"Left out {counted(unseen, 'animal')} with no capture in the history.",)
        covariates = _covariates(self.covariates, rows)
        checks.freeze(
            self,
            histories=histories[keep],
            freq=freq[keep],
            lost=_losses(self.lost, rows)[keep],
            group=None if self.group is None else _group(self.group, rows)[keep],
            covariates={name: values[keep] for name, values in covariates.items()} or None,
            periods=None if self.periods is None else period_lengths(self.periods, k, self.source),
            times=None if self.times is None else checks.checked_times(self.times, k),
            occasion_labels=checks.checked_labels(self.occasion_labels, k, "occasion_labels"),
            notes=notes,
            warnings=tuple(self.warnings),
        )
        for values in (self.covariates or {}).values():
            values.flags.writeable = False
        check_limit(len(self.groups or ()), MAX_GROUPS, "groups", self.source)

    @property
    def occasions(self) -> int:
        return self.histories.shape[1]

    @cached_property
    def groups(self) -> tuple[str, ...] | None:
        """The names of the groups, in order of first appearance."""
        return None if self.group is None else tuple(dict.fromkeys(self.group.tolist()))

    def to_batch(self) -> BatchData:
        """The counts that batch marks would have given: a cohort for each first capture.

        An animal lost at its first capture counts as caught but not as marked, and one lost later
        as ``removed``. A count is missing if any animal that could be in it was not sampled.
        """
        k, size = self.occasions, len(self.groups or ("",))
        check_batch_size(size, k, self.source)
        caught = self.histories == 1
        first = caught.argmax(axis=1)
        last = k - 1 - caught[:, ::-1].argmax(axis=1)
        cohort = self._group_numbers() * k + first

        def tally(mask: np.ndarray) -> np.ndarray:
            row, occasion = np.nonzero(mask)
            sums = np.bincount(cohort[row] * k + occasion, self.freq[row], size * k * k)
            return sums.reshape(size, k, k).astype(float)

        table, unsampled = tally(caught), tally(self.histories == NOT_SAMPLED) > 0
        released = ~(self.lost & (first == last))
        releases = np.bincount(cohort, self.freq * released, size * k).reshape(size, k)
        total, partial = table.sum(axis=1), unsampled.any(axis=1)
        missed = partial & (total == 0)
        removed = tally(
            self.lost[:, None] & (np.arange(k) == last[:, None]) & (first < last)[:, None]
        )
        if (unknown := np.argwhere((removed > 0) & unsampled)).size:
            raise InputError(
                f"{self.source or 'These histories'} cannot become batch data: on occasion "
                f"{unknown[0, 2] + 1} a batch has losses on capture, and animals not sampled."
            )
        removed[..., -1] = 0  # nothing follows
        table[unsampled | missed[:, None, :]] = np.nan
        total[partial] = np.nan
        pick = slice(None) if self.groups else 0
        return BatchData(
            releases[pick],
            table[pick],
            caught=total[pick],
            removed=removed[pick],
            times=self.times,
            groups=self.groups or None,
            occasion_labels=self.occasion_labels,
            source=self.source,
            layout=self.layout,
            notes=(*self.notes, "Histories were collapsed to a batch for each first capture."),
            warnings=self.warnings,
        )

    def describe(self) -> str:
        """What was read, and each assumption that was made in reading it."""
        captures = np.count_nonzero(self.histories == 1, axis=1) @ self.freq
        totals = f"{self._totals()}, {counted(captures - self.freq.sum(), 'recapture')}"
        details = []
        if self.groups:
            sizes = zip(self.groups, np.bincount(self._group_numbers(), self.freq), strict=True)
            details.append(f"Groups: {listed(f'{name} ({n:,.0f} marked)' for name, n in sizes)}")
        if self.periods:
            lengths = self.periods if len(set(self.periods)) > 1 else self.periods[:1]
            details.append(f"Periods: {len(self.periods)}, of {listed(lengths, 12)} occasions")
        if self.times is not None:
            details.append(describe_times(self.times, self.occasion_labels))
        if self.covariates:
            details.append(f"Covariates: {listed(self.covariates)}")
        if lost := self.freq[self.lost].sum():
            details.append(f"Losses on capture: {counted(lost, 'animal')}")
        if (unsampled := self.histories.min(axis=0, initial=0) == NOT_SAMPLED).any():
            where = listed(np.flatnonzero(unsampled) + 1)
            details.append(f"Not sampled, for some or all animals: occasion {where}")
        return description(self, totals, details)

    def _group_numbers(self) -> np.ndarray:
        if not self.groups:
            return np.zeros(len(self.freq), np.int64)
        number = {name: g for g, name in enumerate(self.groups)}
        return np.array([number[name] for name in self.group.tolist()], np.int64)

    def _totals(self) -> str:
        groups = f"{counted(len(self.groups), 'group')}, " if self.groups else ""
        return f"{counted(self.occasions, 'occasion')}, {groups}{self.freq.sum():,} marked"

    def __repr__(self) -> str:
        return f"<HistoryData: {self._totals()}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, HistoryData):
            return NotImplemented
        mine, theirs = self.covariates or {}, other.covariates or {}
        return (
            self.periods == other.periods
            and mine.keys() == theirs.keys()
            and all(checks.same(mine[name], theirs[name]) for name in mine)
            and all(
                checks.same(getattr(self, name), getattr(other, name))
                for name in ("histories", "freq", "lost", "group", "times")
            )
        )

    def __hash__(self) -> int:
        return hash((self.histories.shape, self.freq.tobytes()))


def _history_matrix(values: Any, source: str | None) -> np.ndarray:
    whole = type(values) is np.ndarray and values.dtype.kind in "biu"
    whole = whole and int(values.min(initial=0)) != R_MISSING
    if not whole:
        if isinstance(values, list | tuple) and values and isinstance(values[0], str):
            values = [[NOT_SAMPLED if c == "." else c for c in history] for history in values]
        values = checks.float_array(values, "histories")
        values[np.isnan(values)] = NOT_SAMPLED
    if values.ndim != 2 or values.shape[1] < 2:
        raise InputError(
            "histories needs a row for each history and a column for each of at least 2 "
            f"occasions, but has shape {values.shape}."
        )
    check_history_size(values.shape[0], values.shape[1], source)
    # The range settles it for whole numbers, without a mask as large as the matrix.
    doubtful = not whole or values.min(initial=0) < -1 or values.max(initial=0) > 1
    if doubtful and (at := checks.first((values != 0) & (values != 1) & (values != -1))):
        raise InputError(
            f"histories[{at[0]}, {at[1]}] is {values[at]:g}; it must be 1 (caught), "
            "0 (not caught) or -1 (not sampled)."
        )
    # An array that is already read-only and owns its memory needs no protective copy.
    settled = values.flags.owndata and not values.flags.writeable
    return values.astype(np.int8, order="C", copy=not settled)


def _per_row(values: np.ndarray, rows: int, name: str) -> np.ndarray:
    if values.shape != (rows,):
        raise InputError(
            f"{name} needs one value for each of the {rows} histories, but has shape "
            f"{values.shape}."
        )
    return values


def _frequencies(values: Any, rows: int) -> np.ndarray:
    if values is None:
        return np.ones(rows, np.int64)
    freq = _per_row(checks.float_array(values, "freq"), rows, "freq")
    if at := checks.first(np.isnan(freq)):
        raise InputError(f"freq[{at[0]}] is missing.")
    if bad := checks.bad_count(freq):
        hint = "; mark losses on capture with lost=" if freq[bad[0]] < 0 else ""
        raise InputError(f"freq[{bad[0][0]}]: {bad[1]}{hint}.")
    return freq.astype(np.int64)


def _losses(values: Any, rows: int) -> np.ndarray:
    if values is None:
        return np.zeros(rows, bool)
    lost = _per_row(checks.float_array(values, "lost"), rows, "lost")
    if at := checks.first((lost != 0) & (lost != 1)):
        raise InputError(f"lost[{at[0]}] is {lost[at]:g}; it must be true or false.")
    return lost.astype(bool)


def _texts(values: np.ndarray) -> np.ndarray:
    """An object array of str, with None for None, NaN and pandas' NA."""
    texts = [None if v is None or str(v) in ("nan", "<NA>") else str(v) for v in values.tolist()]
    return np.array(texts, object)


def _group(values: Any, rows: int) -> np.ndarray:
    names = _texts(_per_row(np.array(values, object), rows, "group"))
    if None in (as_list := names.tolist()):
        raise InputError(f"group[{as_list.index(None)}] is missing.")
    return names.astype(str)


def _covariates(columns: Any, rows: int) -> dict[str, np.ndarray]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError("covariates must map each name to a value for each history.")
    arrays = {}
    for name, column in (columns or {}).items():
        values = _per_row(np.array(column, object), rows, f"covariate {name!r}")
        words = any(isinstance(value, str) for value in values.tolist())
        arrays[str(name)] = _texts(values) if words else checks.float_array(column, repr(name))
    return arrays
