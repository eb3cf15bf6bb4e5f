"""A batch study kept as two tables: one of its visits, and one of its recaptures."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.batch import BatchData, Batches, MarkCounts, MarkData
from batchjax.data.batch.draft import warn_of_empty_visits
from batchjax.data.batch.layouts import BATCH_ROLES
from batchjax.data.batch.log import occasion_covariates
from batchjax.data.batch.long import logged_occasions
from batchjax.data.batch.marks import at_large, find_impossible
from batchjax.data.checks import first, first_rows
from batchjax.data.limits import check_batch_size
from batchjax.data.tables import cells, dates, roles
from batchjax.data.tables.cells import DASH, NUMBER
from batchjax.data.tables.occasions import Occasions, are_dates, figures, times_beside
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import Records, first_full_row, listing_headings
from batchjax.data.tables.sources import read_table
from batchjax.data.tables.table import Table
from batchjax.data.tables.workbook import read_workbook
from batchjax.data.wording import counted, listed, quoted

_RECAPTURED = (*roles.COUNT, "recaptures", "recaptured", "recaps", "numberrecaptured")
_GROUP = (*roles.GROUP, "site")


class _Visits(NamedTuple):
    """The arrays are ``[group, occasion]``. A visit that a group lacks has the row -1."""

    groups: list[str] | None
    occasions: Occasions
    days: dict[str, int]  # the occasion of each date
    row: np.ndarray
    marked: np.ndarray
    caught: np.ndarray | None
    marks: np.ndarray  # the name of the mark given, or ""
    covariates: dict[str, list[list[Any]]]
    catches: Table | None


class _Recaptures(NamedTuple):
    """The cells of ``counts``, with the group and batch of each row and the occasion of each."""

    counts: Table
    group: Table | None
    batch: Table
    when: Table  # a row of headings, or a column


def read_with_visits(source: Any, visits: Any, reading: Reading) -> Batches:
    """``visits`` is a source of its own, or else a sheet of the workbook ``source``."""
    is_sheet = isinstance(visits, int | float) or (
        isinstance(visits, str) and not os.path.isfile(visits)
    )
    own = replace(reading.afresh(), sheet=None, range=None)
    own.columns = roles.columns_of("visits", reading.columns)
    reading.columns = {x: y for x, y in reading.columns.items() if not x.startswith("visits.")}
    reading.spared_sheet = visits if is_sheet else None
    table = read_table(source, reading)
    if is_sheet and reading.workbook:
        own.name, own.sheet = reading.name.partition(", sheet '")[0], visits
        listing = read_workbook(reading.workbook, own)
    else:
        listing = read_table(str(visits) if is_sheet else visits, own)
        own.name = own.name if own.form in ("text", "workbook") else "the visits"
    with listing_headings(table, "release=HEADING,occasions=FIRST:LAST"):
        table = roles.give_roles(table, (*BATCH_ROLES, roles.RUN), leave_absent=True)
        recaptures = _read_recaptures(roles.recognise(table, BATCH_ROLES))
    own.columns |= reading.columns
    with listing_headings(listing, "date=HEADING,marked=HEADING,caught=HEADING"):
        found = _read_visits(roles.recognise(roles.give_roles(listing, BATCH_ROLES), BATCH_ROLES))
    reading.note(f"The visits are from {own.name}.")
    reading.notes += [f"Visits: {note}" for note in own.notes]
    return _joined(found, recaptures)


def _read_visits(table: Table) -> _Visits:
    records = Records.below(table, first_full_row(table))
    marked, caught = records.need(roles.MARKED), records.find(roles.CAUGHT)
    date, mark = records.find(roles.DATE), records.find(roles.MARK)
    when, column = records.find((*roles.OCCASION, *roles.RELEASE)) or date, records.find(_GROUP)
    groups, group = column.levels("group") if column else ([""], np.zeros(len(marked), int))
    if when is None:
        position = np.array([(group[:row] == each).sum() for row, each in enumerate(group)])
        occasions = Occasions(tuple(map(str, range(1, position.max() + 2))), None, position)
    else:
        when.refuse(when.kinds < NUMBER, "every visit needs an occasion, but this is {}.")
        occasions = logged_occasions(when)
    position, k = occasions.position, len(occasions.labels)
    if k < 2:
        raise table.reading.error("it has only one visit, and at least 2 are needed.")
    check_batch_size(len(groups), k, table.reading.name)
    row, repeats = first_rows((group, position), (len(groups), k))
    (when or marked).refuse(repeats, "this is a second row for the visit {}.")
    unknown = np.isnan(marked.counts()) & (marked.kinds > DASH)
    if caught:
        unknown &= ~np.isnan(caught.counts())
    marked.refuse(unknown, "the number marked must be known, and not {}; 0 is none.")
    days = {}
    if date and date is not when:
        occasions = occasions._replace(times=times_beside(date, position, k))
    if date and are_dates(dated := date.take(date.kinds[:, 0] >= NUMBER)):
        at = position[date.kinds[:, 0] >= NUMBER].tolist()
        days = dict(zip(map(dates.iso, dated.dates()[:, 0].tolist()), at, strict=True))
    names = [
        mark.text(r) if mark and mark.kinds[r, 0] >= NUMBER else "" for r in range(len(marked))
    ]
    return _Visits(
        groups if len(groups) > 1 else None,
        occasions,
        days,
        row,
        np.nan_to_num(np.append(marked.counts(), 0)[row]),
        np.append(caught.counts(), np.nan)[row] if caught else None,
        np.array([*names, ""], object)[row],
        occasion_covariates(records, row[:, None]),
        caught,
    )


def _read_recaptures(table: Table) -> _Recaptures:
    """A row for each count, or a row for each batch with a column for each occasion."""
    records, reading = Records.below(table, first_full_row(table)), table.reading
    group, release = records.find(_GROUP), records.find(roles.RELEASE)
    batch = records.find(roles.MARK) if release is None else release
    numbered = sum(bool(figures(name)) for name in records.names)
    if not numbered and not reading.run:
        batch = batch or records.need(roles.RELEASE)
        return _Recaptures(records.need(_RECAPTURED), group, batch, records.need(roles.OCCASION))
    free = [c for c in range(records.body.width) if c not in records.used]
    if batch is None and figures(records.names[free[0]]):
        raise reading.unknown_layout("no column names the batch of each row of recaptures.")
    batch = batch or records.body.column(free.pop(0))
    chosen = [c for c in free if figures(records.names[c])]
    if reading.run:
        chosen = [c for c in free if records.body.columns[c] in reading.run]
    else:
        others = [c for c in free if c not in chosen]
        of_counts = (records.body.kinds[:, others] == NUMBER).any(axis=0)
        header = records.header.take(columns=others)
        header.refuse(
            of_counts & ~header.named(roles.TOTAL),
            "this column has numbers, but its heading, {}, names no occasion. Mend it, or choose "
            "the columns as in --columns occasions=FIRST:LAST.",
        )
    if ignored := [records.names[c] for c in free if c not in chosen]:
        reading.note(f"Ignored the column {listed(map(quoted, ignored))}.")
    counts = records.body.take(columns=chosen)
    if reading.blanks is None or reading.delimiter == " ":
        counts.refuse(counts.columns > counts.widths[:, None], "the row is ragged: it ends here.")
    return _Recaptures(counts, group, batch, records.header.take(columns=chosen))


def _occasions_of(labels: Table, visits: _Visits) -> np.ndarray:
    """The occasion that each cell names by its date, label or number, or -1."""
    known = {label.casefold(): j for j, label in enumerate(visits.occasions.labels)} | visits.days
    if are_dates(labels):
        days = [dates.iso(seconds) for seconds in labels.dates().ravel().tolist()]
        return np.reshape([known.get(day, -1) for day in days], labels.codes.shape)
    texts, _, inverse = labels.distinct()
    if (labels.kinds == NUMBER).all():
        plain = [f"{cells.classify(text, labels.words.decimal)[1]:.15g}" for text in texts]
        texts = [x if x.casefold() in known else y for x, y in zip(texts, plain, strict=True)]
    index = [known.get(cells.label(text).casefold(), -1) for text in texts]
    if -1 in index:
        numbers: dict[tuple[int, ...], int] = {
            (j + 1,): j for j in range(len(visits.occasions.labels))
        }
        by_number = [numbers.get(figures(cells.label(text)), -1) for text in texts]
        index = min(index, by_number, key=lambda each: each.count(-1))
    return np.array(index)[inverse]


def _groups_of(recaptures: _Recaptures, visits: _Visits) -> np.ndarray:
    column, reading = recaptures.group, recaptures.counts.reading
    if visits.groups is None:
        if column and len(column.levels("group")[0]) > 1:
            raise reading.error("it has several groups, but the visits have none.")
        return np.zeros(len(recaptures.counts), int)
    if column is None:
        raise reading.error("the visits are in groups, so the recaptures need a column 'group'.")
    names, level = column.levels("group")
    known = {cells.folded(name): g for g, name in enumerate(visits.groups)}
    group = np.array([known.get(cells.folded(name), -1) for name in names])[level]
    column.refuse(group < 0, "the group {} has no visits.")
    return group


def _batches_of(column: Table, visits: _Visits) -> tuple[np.ndarray, np.ndarray, list[str] | None]:
    """Each row's batch, the numbers released as ``[group, batch, occasion]``, and the batches'
    names if the rows name marks. Otherwise a batch is an occasion."""
    spelling = {cells.folded(name): name for name in visits.marks[visits.marked > 0][::-1]}
    names = list(dict.fromkeys(spelling[cells.folded(x)] for x in visits.marks[visits.marked > 0]))
    place = {cells.folded(name): number for number, name in enumerate(names)}
    batch = np.array([place.get(cells.folded(column.text(r)), -1) for r in range(len(column))])
    by_occasion = _occasions_of(column, visits)[:, 0]
    if "" in names or (batch < 0).sum() > (by_occasion < 0).sum():
        column.refuse(by_occasion < 0, "the batch {} is not an occasion or a mark of the visits.")
        return by_occasion, visits.marked[..., None] * np.eye(visits.marked.shape[1]), None
    column.refuse(batch < 0, "no animals were given the mark {} on any visit.")
    given = np.vectorize(lambda name: place.get(cells.folded(name), -1))(visits.marks)
    return batch, (given[:, None] == np.arange(len(names))[:, None]) * visits.marked[:, None], names


def _cell_of(recaptures: _Recaptures, at: tuple[np.ndarray, ...], shape: Any) -> np.ndarray:
    """The flat index into the counts of each group, batch and occasion, or -1."""
    counts = recaptures.counts
    cell, repeats = first_rows(
        tuple(np.broadcast_to(x, counts.codes.shape).ravel() for x in at), shape
    )
    counts.refuse(
        repeats,
        "this batch and occasion already have a count. Add {} to it, or remove one.",
    )
    return cell


def _values(counts: Table, cell: np.ndarray, released: np.ndarray, visits: _Visits) -> np.ndarray:
    """The recaptures. On a visit that was made, a count that is absent or blank is zero."""
    reading, values = counts.reading, np.append(counts.counts(), np.nan)[cell]
    values[(values == released) & (at_large(released, False) == 0)] = 0  # a triangle's diagonal
    rule = reading.blanks or ("missing" if reading.form == "frame" else "zero")
    blank = np.append(counts.kinds <= DASH, False)[cell]
    made = ~np.isnan(values).all(axis=1) | (visits.marked > 0)
    made |= visits.row >= 0 if visits.caught is None else ~np.isnan(visits.caught)
    zero = (blank & (rule == "zero")) | ((cell < 0) & (reading.blanks != "missing"))
    zero &= made[:, None]
    out = at_large(released, False) > 0
    if count := (zero & out).sum():
        reading.note(
            f"Read {counted(count, 'absent or blank count')} as zero. If nobody looked, write NA "
            "or give --blanks missing."
        )
    return np.where(zero | (np.isnan(values) & ~out & made[:, None]), 0.0, values)


def _joined(visits: _Visits, recaptures: _Recaptures) -> Batches:
    counts, reading = recaptures.counts, recaptures.counts.reading
    occasion = _occasions_of(recaptures.when, visits)
    recaptures.when.refuse(occasion < 0, "the occasion {} is not among the visits.")
    if not visits.marked.any():
        raise reading.error("no animals were marked on any visit.")
    batch, released, names = _batches_of(recaptures.batch, visits)
    at = (_groups_of(recaptures, visits)[:, None], batch[:, None], occasion)
    cell = _cell_of(recaptures, at, released.shape)
    values = _values(counts, cell, released, visits)
    if fault := find_impossible(MarkCounts(released, values, None), lead=names is not None):
        row, column = divmod(int(cell[fault.at]), counts.width)
        raise counts.error(row, column, f"{fault.cause}.")
    short = visits.caught is not None and first(visits.caught < np.nansum(values, axis=1))
    if short and visits.catches:
        raise visits.catches.error(
            visits.row[short],
            0,
            f"the catch is below this visit's {np.nansum(values, axis=1)[short]:,.0f} recaptures. "
            "It must count marked and unmarked animals.",
        )
    labels, pick = visits.occasions.labels, slice(None) if visits.groups else 0
    warn_of_empty_visits(reading, visits.marked, values, visits.caught, labels)
    shared: dict[str, Any] = reading.told | {
        "times": visits.occasions.times,
        "groups": visits.groups,
        "covariates": {name: x[pick] for name, x in visits.covariates.items()} or None,
        "occasion_labels": None if labels == tuple(map(str, range(1, len(labels) + 1))) else labels,
        "layout": "visits",
    }
    reused = ((released > 0).sum(axis=-1) > 1).any()
    if names is not None and (reused or (values * (at_large(released, False) == 0) > 0).any()):
        unmarked = None if visits.caught is None else (visits.caught - np.nansum(values, 1))[pick]
        return MarkData(
            released[pick], values[pick], unmarked=unmarked, marks=tuple(names), **shared
        )
    square = values if names is None else _by_release(values, released)
    caught = None if visits.caught is None else visits.caught[pick]
    cohorts = [str(name or j + 1) for j, name in enumerate(visits.marks[0])]
    named = visits.marks[0].any() and len(set(cohorts)) == len(cohorts)
    return BatchData(
        visits.marked[pick],
        square[pick],
        caught=caught,
        cohort_labels=tuple(cohorts) if named else None,
        **shared,
    )


def _by_release(values: np.ndarray, released: np.ndarray) -> np.ndarray:
    """A row for each occasion, from a row for each mark that was given once."""
    missed = np.isnan(values).all(axis=1, keepdims=True)
    square = np.repeat(np.where(missed, np.nan, 0.0), values.shape[-1], axis=1)
    group, mark, occasion = np.nonzero(released)
    square[group, occasion] = values[group, mark]
    return square
