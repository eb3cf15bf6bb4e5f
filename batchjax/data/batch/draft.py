"""Batch-mark counts on their way from a table to ``BatchData``, each with its cell."""

import numpy as np

from batchjax.data.batch import BatchData, Counts
from batchjax.data.batch.counts import find_fault
from batchjax.data.limits import check_batch_size
from batchjax.data.tables.cells import DASH
from batchjax.data.tables.occasions import warn_of_empty
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed, quoted

ABSENT = -1


class Draft:
    """A layout says which cell of ``table`` holds each count. ``finish`` does the rest.

    ``cell[group, i, j]`` is a flat index into the table: the number marked where ``j == i``,
    and recaptures where ``j > i``. ``catch[group, j]`` is the cell of the total catch.
    """

    def __init__(self, table: Table, groups: list[str] | None, occasions: int) -> None:
        size = len(groups or [""])
        check_batch_size(size, occasions, table.reading.name)
        self.table, self.groups = table, tuple(groups) if groups else None
        self.cell = np.full((size, occasions, occasions), ABSENT, np.int32)
        self.catch = np.full((size, occasions), ABSENT, np.int32)

    def finish(
        self,
        layout: str,
        labels: tuple[str, ...] | None = None,
        times: np.ndarray | None = None,
        cohorts: tuple[str, ...] | None = None,
        hint: str = "",
    ) -> BatchData:
        """``hint`` is added to the message when recaptures exceed the number marked."""
        table, k = self.table, self.catch.shape[1]
        # The index ABSENT picks the entry appended here.
        numbers = np.append(table.counts().ravel(), np.nan)
        blank = np.append(table.kinds.ravel() <= DASH, True)
        values, caught = numbers[self.cell], numbers[self.catch]
        releases = self._releases(values)
        self._fill_blanks(values, blank[self.cell], releases, caught, layout)
        counts = Counts(releases, np.triu(values, 1), None if np.isnan(caught).all() else caught)
        if fault := find_fault(counts):
            cell = (self.catch if fault.field == "caught" else self.cell)[fault.at]
            advice = hint if fault.field == "recaptures" else ""
            raise table.error(*divmod(int(cell), table.width), f"{fault.cause}.{advice}")
        if not releases.any():
            raise table.reading.error("no animals were marked: every release is 0 or blank.")
        warn_of_empty_visits(table.reading, releases, counts.recaptures, counts.caught, labels)
        pick = slice(None) if self.groups else 0
        numbered = labels == tuple(str(j + 1) for j in range(k))
        return BatchData(
            releases[pick],
            counts.recaptures[pick],
            caught=None if counts.caught is None else caught[pick],
            times=times,
            groups=self.groups,
            occasion_labels=None if numbered else labels,
            cohort_labels=cohorts,
            layout=layout,
            **table.reading.told,
        )

    def _releases(self, values: np.ndarray) -> np.ndarray:
        releases = np.diagonal(values, axis1=1, axis2=2)
        unknown = np.isnan(releases)
        orphans = np.argwhere(unknown[:, :, None] & (np.triu(values, 1) > 0))
        if len(orphans):
            g, i, j = orphans[0]
            group = f" of group {quoted(self.groups[g])}" if self.groups else ""
            raise self.table.error(
                *divmod(int(self.cell[g, i, j]), self.table.width),
                f"release {i + 1}{group} has recaptures but no number marked. That number belongs "
                "where the occasion equals the release: on the diagonal of a triangle.",
            )
        # Marking nothing on the last occasion is the rule, and changes no estimate.
        if unknown[:, :-1].any():
            where = listed(np.flatnonzero(unknown.any(axis=0)) + 1)
            self.table.reading.note(f"No number marked on occasion {where}: read as no release.")
        return np.nan_to_num(releases)

    def _fill_blanks(
        self,
        values: np.ndarray,
        blank: np.ndarray,
        releases: np.ndarray,
        caught: np.ndarray,
        layout: str,
    ) -> None:
        """Set to zero the blank recaptures that mean zero. The others stay NaN."""
        reading = self.table.reading
        rule = reading.blanks or ("missing" if reading.form == "frame" else "zero")
        # A frame's NaN is a count not taken, but a row that it lacks is like one that a file lacks.
        zero = blank & ((rule == "zero") | ((self.cell == ABSENT) & (reading.blanks is None)))
        missed = ~(np.triu(values, 1) > 0).any(axis=1) & (releases == 0) & ~(caught > 0)
        missed &= ~np.triu(values == 0, 1).any(axis=1) & np.isnan(caught)
        missed &= ~(np.diagonal(values, axis1=1, axis2=2) == 0)
        if reading.blanks == "zero":
            missed &= ~np.triu(blank, 1).any(axis=1) | np.triu(~blank, 1).any(axis=1)
        zero &= ~missed[:, None, :]
        matters = np.triu(blank, 1) & (releases > 0)[:, :, None]
        # Nothing marked, nothing to count: such cells are zero unless the whole visit was missed.
        sampled = (np.triu(~np.isnan(values) | zero, 1) & (releases > 0)[:, :, None]).any(axis=1)
        sampled |= ~np.isnan(np.triu(values, 1)).any(axis=1) | (releases > 0)
        zero = np.where((releases == 0)[:, :, None], np.isnan(values) & sampled[:, None, :], zero)
        values[zero] = 0
        what = "absent or blank count" if layout == "long" else "blank cell"
        where = "" if layout == "long" else " above the diagonal"
        if zeros := (matters & zero).sum():
            reading.note(
                f"Read {counted(zeros, what)}{where} as zero. If nobody looked, write NA or give "
                "--blanks missing."
            )
        if unknown := (matters & ~zero).sum():
            why = "" if rule == "missing" else ", as the whole occasion is blank"
            reading.note(
                f"Read {counted(unknown, what)}{where} as not sampled{why}. If nothing was "
                "caught, write 0 or give --blanks zero."
            )


def warn_of_empty_visits(
    reading: Reading,
    marked: np.ndarray,
    recaptures: np.ndarray,
    caught: np.ndarray | None,
    labels: tuple[str, ...] | None,
) -> None:
    """``marked`` and ``caught`` are ``[group, occasion]``, and ``recaptures`` has an axis
    between."""
    seen = np.nansum(recaptures, axis=1) + marked + (0 if caught is None else np.nan_to_num(caught))
    before = np.cumsum(marked, axis=1) > marked
    taken = ~np.isnan(recaptures).any(axis=1)
    catch = np.where((seen > 0) | (before & taken), seen, np.nan)
    warn_of_empty(reading, catch, labels, "write NA for its counts")
