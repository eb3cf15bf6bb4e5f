"""The marks layout: a row for each occasion and mark, with what was caught and released."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.data.batch import Batches, MarkCounts, MarkData
from batchjax.data.batch.draft import warn_of_empty_visits
from batchjax.data.batch.long import logged_occasions
from batchjax.data.batch.marks import at_large, find_impossible
from batchjax.data.checks import first_rows
from batchjax.data.limits import check_mark_size
from batchjax.data.tables import cells, roles
from batchjax.data.tables.cells import DASH, NUMBER, TEXT
from batchjax.data.tables.occasions import are_dates, times_beside
from batchjax.data.tables.records import Records
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed, quoted

if TYPE_CHECKING:
    import pandas as pd

_RELEASED = ("released", *roles.MARKED)
_UNMARKED = ("none", "unmarked", "wild")
LOG_NAMES = (roles.MARK, roles.OCCASION, roles.CAUGHT)


def read_log(records: Records) -> MarkData:
    occasion, mark = records.need(roles.OCCASION), records.need(roles.MARK)
    caught, released = records.need(roles.CAUGHT), records.need(_RELEASED)
    removed, reading = records.find(("removed",)), mark.reading
    column, date = records.find((*roles.GROUP, "site")), records.find(("date",))
    groups, group = column.levels("group") if column else ([""], np.zeros(len(mark), int))
    for each in (caught, released, removed or caught):
        each.refuse(each.columns > each.widths[:, None], "the row is ragged: it ends before this.")
    occasion.refuse(occasion.kinds < NUMBER, "every row needs an occasion, but this is {}.")
    if (occasion.kinds == NUMBER).mean() >= 0.5 and not are_dates(occasion):
        occasion.refuse(occasion.kinds == TEXT, "{} is not the number of an occasion.")
    occasions = logged_occasions(occasion)
    position, k = occasions.position, len(occasions.labels)
    if k < 2:
        raise reading.error("it has only one occasion, and at least 2 are needed.")
    names, index = _marks(mark)
    check_mark_size(len(groups) * len(names), k, reading.name)
    row = _rows(mark, (group, index, position), (len(groups), len(names) + 1, k))

    # The last mark is the unmarked animals, and the row -1 is one that the file lacks.
    seen, added, gone = (
        np.append(each.counts()[:, 0], np.nan) if each else np.full(len(mark) + 1, np.nan)
        for each in (caught, released, removed)
    )
    for each in filter(None, (released, removed)):
        unknown = np.isnan(each.values) & (each.kinds > DASH) & (index < len(names))[:, None]
        lacking = np.isnan(seen[:-1, None]) if each is removed else False
        each.refuse(
            unknown & ~np.asarray(lacking), "this number must be known, and not {}; 0 is none."
        )
    added, gone = np.nan_to_num(added), np.nan_to_num(gone)
    released.refuse(
        (added[:-1] > 0) & (index == len(names)),
        "{} are released with no mark. Put them on the row of the mark that they got.",
    )
    if not added.any():
        raise reading.error("no animals were marked: every release is 0 or blank.")
    if removed:
        removed.refuse(
            gone[:-1] > np.nan_to_num(seen[:-1]), "{} were removed: more than were caught."
        )
        if gone[row[:, -1]].any():
            reading.note("Removals of unmarked animals were not used; --unmarked gives their fate.")
    values = _with_zeros(caught, seen[row], row, added[row])
    counts = MarkCounts(added[row[:, :-1]], values[:, :-1], None, gone[row[:, :-1]])
    if fault := find_impossible(counts, lead=True):
        raise caught.error(
            row[fault.at], 0, f"of mark {quoted(names[fault.at[1]])}, {fault.cause}."
        )

    pick = slice(None) if len(groups) > 1 else 0
    times = times_beside(date, position, k) if date else None
    numbered = occasions.labels == tuple(str(j + 1) for j in range(k))
    covariates = occasion_covariates(records, row)
    unmarked = values[:, -1] if (row[:, -1] >= 0).any() else None
    marked = counts.released.sum(axis=1)
    warn_of_empty_visits(reading, marked, counts.recaptures, unmarked, occasions.labels)
    return MarkData(
        counts.released[pick],
        counts.recaptures[pick],
        removed=gone[row[pick, :-1]],
        unmarked=None if unmarked is None else unmarked[pick],
        marks=tuple(names),
        times=occasions.times if times is None else times,
        groups=tuple(groups) if len(groups) > 1 else None,
        covariates={name: each[pick] for name, each in covariates.items()} or None,
        occasion_labels=None if numbered else occasions.labels,
        layout="marks",
        lines=np.append(mark.lines, 0)[row[pick, :-1]],
        **reading.told,
    )


def _marks(column: Table) -> tuple[list[str], np.ndarray]:
    """The marks' names, and each row's place among them; the unmarked come after the last."""
    levels, level = column.levels("mark")
    names = [name for name in levels if cells.key(name) not in _UNMARKED]
    place = {name: i for i, name in enumerate(names)}
    return names, np.array([place.get(name, len(names)) for name in levels])[level]


def _rows(mark: Table, at: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> np.ndarray:
    """The row of each group, mark and occasion, or -1."""
    row, repeats = first_rows(at, shape)
    for again in np.flatnonzero(repeats)[:1].tolist():
        raise mark.error(
            again,
            0,
            f"this mark and occasion already have a row, at {mark.line(row[at][again])}. Put the "
            "catch and the release in one row.",
        )
    return row


def _with_zeros(caught: Table, values: np.ndarray, row: np.ndarray, released: np.ndarray) -> Any:
    """On a sampled occasion, a row that is absent or blank is a catch of none."""
    reading = caught.reading
    rule = reading.blanks or ("missing" if reading.form == "frame" else "zero")
    blank = np.append(caught.kinds[:, 0] <= DASH, False)[row]
    sampled = (~np.isnan(values) | (blank & (reading.blanks == "zero"))).any(axis=1, keepdims=True)
    absent = (row < 0) & (reading.blanks != "missing")
    zero = (absent | (blank & (rule == "zero"))) & sampled
    matters = at_large(released, False) > 0
    matters[:, -1] = (row[:, -1] >= 0).any()
    if count := (zero & matters).sum():
        reading.note(
            f"Read {counted(count, 'absent or blank count')} as none caught. If nobody looked, "
            "write NA or give --blanks missing."
        )
    if (missed := ~sampled[:, 0] & matters.any(axis=1)).any():
        reading.note(f"Not sampled: occasion {listed(np.flatnonzero(missed.any(axis=0)) + 1)}.")
    return np.where(zero, 0.0, values)


def occasion_covariates(records: Records, row: np.ndarray) -> dict[str, list[list[Any]]]:
    """The other columns that have one value for each group and occasion."""
    found, ignored = {}, []
    for name, column in records.rest().items():
        values = [None if x != x else x for x in column.variable().tolist()] + [None]
        distinct = [[{values[i] for i in rows} - {None} for rows in own.T.tolist()] for own in row]
        if all(len(each) < 2 for own in distinct for each in own):
            found[name] = [[next(iter(each), None) for each in own] for own in distinct]
        else:
            ignored.append(name)
    if ignored:
        records.body.reading.note(
            f"Ignored the column {listed(map(quoted, ignored))}, which varies within an occasion."
        )
    return found


def log_table(data: Batches) -> pd.DataFrame:
    """Any batch-mark counts in this layout. A mark has rows from its first release on."""
    import pandas as pd

    released, recaptures, caught, removed, _ = data.mark_counts
    names = getattr(data, "marks", None) or [str(i + 1) for i in range(released.shape[1])]
    unmarked = 0 * released[:, 0] if caught is None else caught - np.nansum(recaptures, axis=1)
    if isinstance(data, MarkData) and data.unmarked is not None:
        unmarked = data.unmarked.reshape(unmarked.shape)
    counts = {
        "caught": recaptures,
        "removed": 0 * released if removed is None else removed,
        "released": released,
    }
    rows = np.pad(
        at_large(released, True) > 0, ((0, 0), (1, 0), (0, 0)), constant_values=caught is not None
    )
    group, occasion, mark = np.nonzero(rows.swapaxes(1, 2))
    labels = data.occasion_labels or [str(j + 1) for j in range(data.occasions)]
    table = {"group": np.array(data.groups)[group]} if data.groups else {}
    table |= {
        "occasion": np.array(labels)[occasion],
        "mark": np.array([_UNMARKED[0], *names])[mark],
    }
    for name, values in counts.items():
        first = unmarked[group, occasion] if name == "caught" else 0
        table[name] = np.where(mark == 0, first, values[group, mark - 1, occasion])
    return pd.DataFrame(table)
