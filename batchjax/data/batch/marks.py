"""The counts of a study whose marks may be released more than once."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from batchjax.data import checks
from batchjax.data.batch.counts import (
    Fault,
    MarkCounts,
    check_removed,
    describe_times,
    group_names,
    shaped,
)
from batchjax.data.limits import check_mark_size
from batchjax.data.wording import counted, description, listed, quoted
from batchjax.errors import InputError

_COUNTS = ("released", "recaptures", "removed", "unmarked")


def at_large(released: np.ndarray, lead: bool) -> np.ndarray:
    """The number released so far, at each catch. With ``lead``, a release precedes its catch."""
    return np.cumsum(released, axis=-1) - (0 if lead else released)


def find_impossible(counts: MarkCounts, lead: bool) -> Fault | None:
    """The first count that the releases and the removals before it rule out."""
    released, recaptures = counts.released, counts.recaptures
    removed = 0 * released if counts.removed is None else counts.removed
    marked, gone = at_large(released, lead), np.cumsum(removed, axis=-1) - removed
    if not (at := checks.first(recaptures > marked - gone)):
        return None
    cause = f"{recaptures[at]:,.0f} were caught on occasion {at[-1] + 1}"
    if marked[at]:
        cause += f", but at most {marked[at] - gone[at]:,.0f} can be alive"
        cause += f": {marked[at]:,.0f} were released, and {gone[at]:,.0f} removed"
    else:
        cause += ", before any was released"
    if released[at] and not lead:
        cause += ". If that occasion's release came before its catch, give --reared --lead"
    return Fault("recaptures", at, cause)


@dataclass(frozen=True, eq=False, repr=False)
class MarkData:
    """Numbers released, recaptured and removed, for marks that are used more than once.

    Within an occasion the catch comes first, then removals, then releases. Two data sets are equal
    when their counts, marks, times and groups are.

    Args:
        released, recaptures, removed: Each as ``[mark, occasion]``. NaN in ``recaptures`` is a
            count that was not taken.
        unmarked: Each occasion's catch of animals with no mark.
        marks, occasion_labels: Names for tables and plots.
        times: The occasions' times, in days where they came from dates.
        groups: The names of groups. Each array of counts then has a leading axis for the group.
        covariates: Lists by name, each with the shape of ``unmarked``.
        lines: Each count's row in ``source``, for messages.
        source, layout, notes, warnings: What a reader found and assumed, for ``describe``.

    Raises:
        InputError: A shape is wrong, or a count is impossible.

    Examples:
        >>> print(bj.MarkData([[30, 25, 0]], [[0, 9, 14]], marks=["red"]).describe())
        Data: 3 occasions, 55 marked, 23 recaptures.
          Marks: red (2 releases)
    """

    released: Any
    recaptures: Any
    _: KW_ONLY
    removed: Any = None
    unmarked: Any = None
    marks: tuple[str, ...] | None = None
    times: Any = None
    groups: tuple[str, ...] | None = None
    covariates: Mapping[str, list[Any]] | None = None
    occasion_labels: tuple[str, ...] | None = None
    source: str | None = None
    layout: str | None = None
    notes: tuple[str, ...] = ()
    lines: Any = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        released = checks.float_array(self.released, "released")
        if released.ndim not in (2, 3) or released.shape[-1] < 2 or not released.size:
            raise InputError(
                "released needs a row for each mark, with at least 2 occasions (and a leading axis "
                f"if there are groups), but has shape {released.shape}."
            )
        shape, (count, k) = released.shape, released.shape[-2:]
        check_mark_size(released.size // k, k, self.source)
        marks = range(1, count + 1) if self.marks is None else self.marks
        arrays = {"released": released, "recaptures": shaped(self.recaptures, shape, "recaptures")}
        if self.unmarked is not None:
            arrays["unmarked"] = shaped(self.unmarked, (*shape[:-2], k), "unmarked")
        for name, values in arrays.items():
            missing = name == "released" and checks.first(np.isnan(values))
            if bad := (missing, "the number is missing") if missing else checks.bad_count(values):
                raise InputError(f"{name}[{', '.join(map(str, bad[0]))}]: {bad[1]}.")
        removed = 0 * released if self.removed is None else shaped(self.removed, shape, "removed")
        check_removed(removed, arrays["recaptures"])
        checks.freeze(
            self,
            **arrays,
            removed=removed if removed.any() else None,
            marks=checks.checked_labels(marks, count, "marks"),
            times=None if self.times is None else checks.checked_times(self.times, k),
            groups=group_names(self.groups, released[..., 0, :]),
            occasion_labels=checks.checked_labels(self.occasion_labels, k, "occasion_labels"),
            notes=tuple(self.notes),
            warnings=tuple(self.warnings),
        )
        if len(set(self.marks or ())) < count:
            raise InputError(f"marks must have different names, not {listed(self.marks or ())}.")
        if fault := find_impossible(self.mark_counts, lead=True):
            raise InputError(f"{self.place(fault.at)}: {fault.cause}.")

    @property
    def occasions(self) -> int:
        return self.released.shape[-1]

    @property
    def mark_counts(self) -> MarkCounts:
        """The counts with a group axis, whether or not the study has groups."""
        shape = (-1, *self.released.shape[-2:])
        released, recaptures = self.released.reshape(shape), self.recaptures.reshape(shape)
        caught = None
        if self.unmarked is not None:
            marked = np.where((at_large(released, False) > 0) | (recaptures > 0), recaptures, 0)
            caught = self.unmarked.reshape(-1, self.occasions) + marked.sum(axis=1)
        removed = None if self.removed is None else self.removed.reshape(shape)
        return MarkCounts(released, recaptures, caught, removed)

    def place(self, at: tuple[int, ...]) -> str:
        """Names the count ``[group, mark, occasion]`` in a message."""
        parts = [self.source] if self.source else []
        if self.lines is not None and (
            line := np.reshape(self.lines, (-1, *self.released.shape[-2:]))[at]
        ):
            parts.append(f"row {line}")
        if self.groups:
            parts.append(f"group {quoted(self.groups[at[0]])}")
        return ", ".join([*parts, f"mark {quoted((self.marks or ())[at[1]])}"])

    def describe(self) -> str:
        """What was read, and each assumption that was made in reading it."""
        released, recaptures, *_ = self.mark_counts
        each = zip(self.marks or (), (released > 0).any(axis=0).sum(axis=1), strict=True)
        details = [f"Marks: {listed(f'{name} ({_releases(n)})' for name, n in each)}"]
        if self.groups:
            details.append(f"Groups: {listed(self.groups)}")
        if self.times is not None:
            details.append(describe_times(self.times, self.occasion_labels))
        if absent := (np.isnan(recaptures) & (at_large(released, False) > 0)).sum():
            details.append(f"Not taken: {counted(absent, 'count')} of recaptures")
        if self.covariates:
            details.append(f"Covariates: {listed(self.covariates)}")
        return description(self, self._totals(), details)

    def _totals(self) -> str:
        parts = [counted(self.occasions, "occasion"), f"{self.released.sum():,.0f} marked"]
        parts.append(counted(np.nansum(self.recaptures), "recapture"))
        if self.removed is not None:
            parts.append(f"{self.removed.sum():,.0f} of them removed")
        if self.unmarked is not None:
            parts.append(f"{np.nansum(self.unmarked):,.0f} caught unmarked")
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"<MarkData: {self._totals()}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MarkData):
            return NotImplemented
        return (self.groups, self.marks) == (other.groups, other.marks) and all(
            checks.same(getattr(self, name), getattr(other, name)) for name in (*_COUNTS, "times")
        )

    def __hash__(self) -> int:
        return hash((self.groups, self.marks, *self.released.ravel().tolist()))


def _releases(count: int) -> str:
    return counted(count, "release")
