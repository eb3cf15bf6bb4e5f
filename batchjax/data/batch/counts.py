"""The counts of a batch-mark study."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from batchjax.data import checks
from batchjax.data.limits import check_batch_size
from batchjax.data.wording import counted, description, listed, printable, quoted
from batchjax.errors import InputError


class Counts(NamedTuple):
    """Batch-mark counts with a leading axis for groups. NaN marks a count that was not taken."""

    releases: np.ndarray  # [group, occasion]
    recaptures: np.ndarray  # [group, release, occasion]; 0 on and below the diagonal
    caught: np.ndarray | None  # [group, occasion]


class MarkCounts(NamedTuple):
    """The counts of any design, by mark. Every array may have further leading axes."""

    released: np.ndarray  # [group, mark, occasion]
    recaptures: np.ndarray  # [group, mark, occasion]
    caught: np.ndarray | None  # [group, occasion]: marked or not
    removed: np.ndarray | None = None  # [group, mark, occasion]
    retained: np.ndarray | None = None  # [row] of a trial of mark loss

    @property
    def all_removed(self) -> bool:
        removed = self.removed
        return removed is not None and np.array_equal(removed, np.nan_to_num(self.recaptures))

    @classmethod
    def of(cls, counts: Counts, removed: np.ndarray | None = None) -> "MarkCounts":
        """With a mark for each occasion."""
        releases, recaptures, caught = counts
        return cls(releases[..., None] * np.eye(releases.shape[-1]), recaptures, caught, removed)


class Fault(NamedTuple):
    """An impossible count: its field in ``Counts``, its index there, and the cause."""

    field: str
    at: tuple[int, ...]
    cause: str


def find_fault(counts: Counts) -> Fault | None:
    """The first impossible count. Readers use this to name the cell of the file."""
    releases, recaptures, caught = counts
    for field, values in zip(Counts._fields, counts, strict=True):
        if values is not None and (bad := checks.bad_count(values)):
            return Fault(field, *bad)
    if at := checks.first(np.isnan(releases)):
        return Fault("releases", at, "the number marked is missing; give 0 where none were marked")
    if at := checks.first(recaptures > releases[:, :, None]):
        g, i, j = at
        cause = (
            f"{counted(recaptures[at], 'recapture')} of release {i + 1} on occasion {j + 1}, "
            f"but only {releases[g, i]:,.0f} were marked"
        )
        return Fault("recaptures", at, cause)
    if caught is not None:
        marked = np.nansum(recaptures, axis=1)
        if at := checks.first(caught < marked):
            cause = (
                f"the total catch of {caught[at]:,.0f} on occasion {at[1] + 1} is below that "
                f"occasion's {counted(marked[at], 'recapture')}; it must count marked and "
                "unmarked animals"
            )
            return Fault("caught", at, cause)
    return None


@dataclass(frozen=True, eq=False, repr=False)
class BatchData:
    """Numbers marked and recaptured on ``k`` occasions.

    Two data sets are equal when their counts, times and groups are, wherever they came from.

    Args:
        releases: The ``k`` numbers marked.
        recaptures: ``k x k``, where ``[i, j]`` counts only for ``j > i``. NaN there is a count that
            was not taken.
        caught: Each occasion's total catch, marked or not.
        times: The occasions' times, in days where they came from dates.
        groups: The names of groups. Each array of counts then has a leading axis for the group.
        occasion_labels, cohort_labels: Names for tables and plots.
        removed: As ``recaptures``: those of them that were not put back.
        covariates: Lists by name, each with the shape of ``releases``.
        source, layout, notes, warnings: What a reader found and assumed, for ``describe``.

    Raises:
        InputError: A shape is wrong, or a count is impossible.

    Examples:
        >>> data = bj.BatchData([21, 22, 17], [[0, 16, 9], [0, 0, 15], [0, 0, 0]])
        >>> print(data.describe())
        Data: 3 occasions, 60 marked, 40 recaptures.
    """

    releases: Any
    recaptures: Any
    _: KW_ONLY
    caught: Any = None
    times: Any = None
    groups: tuple[str, ...] | None = None
    occasion_labels: tuple[str, ...] | None = None
    cohort_labels: tuple[str, ...] | None = None
    source: str | None = None
    layout: str | None = None
    notes: tuple[str, ...] = ()
    removed: Any = None
    covariates: Mapping[str, list[Any]] | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        releases = checks.float_array(self.releases, "releases")
        if releases.ndim not in (1, 2) or releases.shape[-1] < 2 or not releases.size:
            raise InputError(
                "releases needs a number marked for each of at least 2 occasions (and a row for "
                f"each group, if there are groups), but has shape {releases.shape}."
            )
        k = releases.shape[-1]
        check_batch_size(releases.size // k, k, self.source)
        recaptures = shaped(self.recaptures, (*releases.shape, k), "recaptures")
        removed = None
        if self.removed is not None:
            removed = np.triu(shaped(self.removed, recaptures.shape, "removed"), 1)
            check_removed(removed, recaptures)
        checks.freeze(
            self,
            releases=releases,
            recaptures=np.triu(recaptures, 1),
            caught=None if self.caught is None else shaped(self.caught, releases.shape, "caught"),
            times=None if self.times is None else checks.checked_times(self.times, k),
            groups=group_names(self.groups, releases),
            occasion_labels=checks.checked_labels(self.occasion_labels, k, "occasion_labels"),
            cohort_labels=checks.checked_labels(self.cohort_labels, k, "cohort_labels"),
            notes=tuple(self.notes),
            warnings=tuple(self.warnings),
            removed=removed if removed is not None and removed.any() else None,
        )
        if fault := find_fault(self.counts):
            index = ", ".join(map(str, fault.at if self.groups else fault.at[1:]))
            group = f" (group {quoted(self.groups[fault.at[0]])})" if self.groups else ""
            raise InputError(f"{fault.field}[{index}]{group}: {fault.cause}.")

    @property
    def occasions(self) -> int:
        return self.releases.shape[-1]

    @property
    def counts(self) -> Counts:
        """The counts with a group axis, whether or not the study has groups."""
        k = self.occasions
        caught = None if self.caught is None else self.caught.reshape(-1, k)
        return Counts(self.releases.reshape(-1, k), self.recaptures.reshape(-1, k, k), caught)

    @property
    def mark_counts(self) -> MarkCounts:
        counts = self.counts
        removed = None if self.removed is None else self.removed.reshape(counts.recaptures.shape)
        return MarkCounts.of(counts, removed)

    def place(self, at: tuple[int, ...]) -> str:
        """Names the count ``[group, release, occasion]`` in a message."""
        group = f"group {quoted(self.groups[at[0]])}" if self.groups else None
        return ", ".join(filter(None, [self.source, group, f"release {at[1] + 1}"]))

    def describe(self) -> str:
        """What was read, and each assumption that was made in reading it."""
        details = []
        if self.groups:
            marked = zip(self.groups, self.releases.sum(axis=1), strict=True)
            details.append(f"Groups: {listed(f'{name} ({n:,.0f} marked)' for name, n in marked)}")
        if self.times is not None:
            details.append(describe_times(self.times, self.occasion_labels))
        details += self._gaps()
        if self.covariates:
            details.append(f"Covariates: {listed(self.covariates)}")
        return description(self, self._totals(), details)

    def _totals(self) -> str:
        parts = [counted(self.occasions, "occasion")]
        if self.groups:
            parts.append(counted(len(self.groups), "group"))
        parts.append(f"{self.releases.sum():,.0f} marked")
        parts.append(counted(np.nansum(self.recaptures), "recapture"))
        if self.removed is not None:
            parts.append(f"{self.removed.sum():,.0f} of them removed")
        if self.caught is not None:
            parts.append(f"{np.nansum(self.caught):,.0f} caught in all")
        return ", ".join(parts)

    def _gaps(self) -> list[str]:
        """Lines on missed occasions, missing counts and catches that look too small."""
        releases, recaptures, caught = self.counts
        absent = np.isnan(recaptures).sum(axis=1)
        missed = (absent > 0) & (absent == np.arange(self.occasions)) & (releases == 0)
        lines = []
        if missed.any():
            lines.append(f"Not sampled: occasion {self._occasions(missed)}")
        if cells := absent[~missed].sum():
            lines.append(f"Not taken: {counted(cells, 'count')} of recaptures")
        if caught is not None:
            if (unknown := np.isnan(caught) & ~missed).any():
                lines.append(f"No total catch: occasion {self._occasions(unknown)}")
            if (short := caught < releases + np.nansum(recaptures, axis=1)).any():
                lines.append(
                    f"More were marked and recaptured than caught on occasion "
                    f"{self._occasions(short)}. Check that the catch counts marked animals too."
                )
        return lines

    def _occasions(self, mask: np.ndarray) -> str:
        names = [f" ({name})" for name in self.groups] if self.groups else [""]
        return listed(f"{j + 1}{names[g]}" for g, j in np.argwhere(mask))

    def __repr__(self) -> str:
        return f"<BatchData: {self._totals()}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BatchData):
            return NotImplemented
        return self.groups == other.groups and all(
            checks.same(getattr(self, name), getattr(other, name))
            for name in (*Counts._fields, "removed", "times")
        )

    def __hash__(self) -> int:
        return hash((self.groups, *self.releases.ravel().tolist()))


def check_removed(removed: np.ndarray, recaptures: np.ndarray) -> None:
    at, cause = checks.bad_count(removed) or (None, "")
    if not at and (at := checks.first(~(removed <= np.nan_to_num(recaptures)))):
        cause = f"{removed[at]:,.0f} were removed, but {recaptures[at]:,.0f} were caught"
    if at:
        raise InputError(f"removed[{', '.join(map(str, at))}]: {cause}.")


def describe_times(times: np.ndarray, labels: tuple[str, ...] | None) -> str:
    ends = (labels[0], labels[-1]) if labels else (f"{times[0]:g}", f"{times[-1]:g}")
    shortest, longest = (f"{gap:g}" for gap in (np.diff(times).min(), np.diff(times).max()))
    gaps = shortest if shortest == longest else f"{shortest} to {longest}"
    return printable(f"Times: {ends[0]} to {ends[1]}, with gaps of {gaps}")


def shaped(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = checks.float_array(values, name)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape} to match releases, not {array.shape}.")
    return array


def group_names(names: Any, releases: np.ndarray) -> tuple[str, ...] | None:
    if releases.ndim == 1:
        if names is not None:
            raise InputError("With groups, releases needs a row for each group.")
        return None
    default = range(1, len(releases) + 1)
    groups = checks.checked_labels(default if names is None else names, len(releases), "groups")
    if groups and len(set(groups)) < len(groups):
        raise InputError(f"groups must have different names, not {listed(groups)}.")
    return groups
