"""The long layout: a row for each count, with its release and its occasion."""

from dataclasses import replace

import numpy as np

from batchjax.data.batch import BatchData
from batchjax.data.batch.draft import Draft
from batchjax.data.tables import roles
from batchjax.data.tables.cells import NUMBER, TEXT
from batchjax.data.tables.occasions import (
    Occasions,
    are_dates,
    note_times,
    read_occasions,
    times_beside,
)
from batchjax.data.tables.records import Records
from batchjax.data.tables.table import Table
from batchjax.data.wording import listed, quoted


def read_long(records: Records) -> BatchData:
    release, occasion = records.need(roles.RELEASE), records.need(roles.OCCASION)
    count, reading = records.need(roles.COUNT), release.reading
    count.refuse(count.columns > count.widths[:, None], "the row is ragged: it has no count.")
    column = records.find((*roles.GROUP, "site"))
    groups, group = column.levels("group") if column else (None, np.zeros(len(count), int))
    totals, date = records.find(roles.CAUGHT), records.find(("date", "recapturedate"))
    if ignored := records.rest():
        reading.note(f"Ignored the column {listed(map(quoted, ignored))}.")

    catch = release.named(roles.CAUGHT)[:, 0]
    release = replace(release, codes=np.where(catch[:, None], occasion.codes, release.codes))
    occasions = _occasions(_beside(occasion, release))
    j, i = occasions.position.reshape(-1, 2).T
    k = len(occasions.labels)
    if k < 2:
        raise reading.error("it has only one occasion, and at least 2 are needed.")
    values = count.counts()[:, 0]
    occasion.refuse((j < i) & (values > 0), "the occasion {} is before its release.")

    table = _beside(count, totals) if totals else count
    draft = Draft(table, groups if groups and len(groups) > 1 else None, k)
    _refuse_repeats(
        count, (group * (k + 1) + np.where(catch, k, i)) * k + j, list(ignored), (i == j) & ~catch
    )
    flat = np.arange(len(count)) * table.width
    draft.cell[group[~catch], i[~catch], j[~catch]] = flat[~catch]
    draft.catch[group[catch], j[catch]] = flat[catch]
    if totals:
        caught = totals.counts()[:, 0]
        given = ~np.isnan(caught)
        draft.catch[group[given], j[given]] = flat[given] + 1
        kept = table.values.ravel()[draft.catch[group, j]]
        totals.refuse(
            given & (caught != kept), "the catch {} differs between this occasion's rows."
        )
    times = times_beside(date, j, k) if date else None
    return draft.finish("long", occasions.labels, occasions.times if times is None else times)


def _beside(left: Table, right: Table) -> Table:
    codes, columns = np.hstack([left.codes, right.codes]), np.append(left.columns, right.columns)
    return replace(left, codes=codes, columns=columns)


def _occasions(labels: Table) -> Occasions:
    kinds = labels.kinds
    labels.refuse(kinds < NUMBER, "every row needs a release and an occasion, but this is {}.")
    if are_dates(labels.column(0)) and (kinds[:, 1] == NUMBER).all() and kinds[0, 0] == TEXT:
        found = read_occasions(labels.column(0), in_order=False)
        release = labels.column(1).counts()[:, 0].astype(int) - 1
        outside = (release < 0) | (release >= len(found.labels))
        labels.column(1).refuse(outside, "the release {} is not the number of an occasion.")
        return found._replace(position=np.column_stack([found.position, release]).ravel())
    if (kinds == NUMBER).mean() >= 0.5 and not are_dates(labels):
        labels.refuse(kinds == TEXT, "{} is not the number of an occasion.")
    return logged_occasions(labels)


def logged_occasions(labels: Table) -> Occasions:
    """The occasions of records that may come in any order, and may skip a visit."""
    found = read_occasions(labels, in_order=False)
    times = found.times
    if times is None or are_dates(labels):
        return found
    # 1, 2, 4, 5 are occasions with one missed. 1, 8, 15 or 2001, 2003 are times.
    if times[0] == 1 and (times % 1 == 0).all() and times[-1] <= 1.5 * len(times):
        names = tuple(str(j + 1) for j in range(int(times[-1])))
        return Occasions(names, None, times.astype(int)[found.position] - 1)
    note_times(labels, found)
    return found


def _refuse_repeats(
    count: Table, keys: np.ndarray, ignored: list[str], is_release: np.ndarray
) -> None:
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    again = np.flatnonzero(firsts[inverse] != np.arange(len(keys)))
    if len(again):
        row = int(again[0])
        advice = f" If {quoted(ignored[0])} tells them apart, name it 'group'." if ignored else ""
        remedy = "Add the two up or remove one."
        if is_release[row]:
            remedy = (
                "Such a row is the number marked. Recaptures on the day of release need the marks "
                "layout (occasion, mark, caught, released), with --reared --lead."
            )
        raise count.error(
            row,
            0,
            f"this release and occasion already have a count, at {count.line(firsts[inverse[row]])}"
            f". {remedy}{advice}",
        )
