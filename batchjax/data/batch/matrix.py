"""The two layouts with a row for each release: the triangle, and extBatchMarking's square."""

from dataclasses import replace

import numpy as np

from batchjax.data.batch import BatchData
from batchjax.data.batch.draft import Draft
from batchjax.data.batch.locate import Parts, find_grid
from batchjax.data.limits import check_batch_size
from batchjax.data.tables import cells, dates, roles
from batchjax.data.tables.cells import NUMBER, TEXT
from batchjax.data.tables.occasions import (
    Occasions,
    are_dates,
    figures,
    header_occasions,
    note_times,
    stem,
    times_beside,
)
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed

_M_ARRAY = (
    "An m-array counts only each animal's first recapture, and batch-mark models need them all. "
)
_NO_MARKED = (
    "this is a table of recaptures with no numbers marked. A triangle needs a column for every "
    "occasion, the first too, with the number marked in each release on the diagonal. If a table "
    "of the visits has those numbers, name it in --visits."
)


def read_matrix(table: Table, layout: str | None) -> BatchData:
    grid = find_grid(table, layout)
    check_batch_size(1, grid.counts.width, table.reading.name)
    occasions = None
    if grid.header:
        occasions = header_occasions(grid.header)
        note_times(grid.header, occasions)
        grid.counts = grid.counts.take(columns=np.argsort(occasions.position))
    if layout is None and not _groups(grid)[0] and not grid.labelled(roles.CAUGHT).any():
        _refuse_histories(grid.counts)
    grid.counts.counts()
    marked = next((c for c, name in enumerate(grid.names) if name in roles.MARKED), None)
    if marked is not None and (grid.labels.column(marked).kinds == NUMBER).any():
        grid, occasions = _marked_to_diagonal(grid, marked, occasions, layout)
    if layout == "square" or (layout is None and _is_square(grid)):
        return _square(grid, occasions, layout is not None)
    return _triangle(grid, occasions, layout is not None)


def _refuse_histories(counts: Table) -> None:
    values = counts.values
    if len(counts) > counts.width and np.isin(values[:, :-1], (0, 1)).mean() > 0.9:
        raise counts.reading.error(
            "this looks like capture histories, not batch-mark counts. In Python, "
            "read_histories(...).to_batch() turns them into counts."
        )


def _is_square(grid: Parts) -> bool:
    """A square has every release in its first column, where a triangle has only the first."""
    if _groups(grid)[0] or not np.triu(grid.counts.values > 0, 1).any():
        return False
    values = grid.counts.values[~grid.labelled(roles.CAUGHT)][1:] > 0
    return 2 * values[:, 0].sum() > values.any(axis=1).sum()


def _square(grid: Parts, occasions: Occasions | None, stated: bool) -> BatchData:
    top = int(grid.labelled(roles.CAUGHT).argmax())
    counts = grid.counts.take([top, *(r for r in range(len(grid.counts)) if r != top)])
    rows, k = counts.codes.shape
    values = counts.values
    if not stated and rows > 2 and not (np.diagonal(values)[1:] > 0).any():
        raise counts.reading.error(
            "the first column seems to hold the numbers marked, with no row of total catches "
            f"above them, as in an m-array. {_M_ARRAY}If these are all the recaptures of batch "
            "marks, head that column 'marked' and give --layout triangle. If the first row is "
            "the total catch, give --layout square."
        )
    if rows > k + 1 or (rows < k and not stated):
        raise counts.reading.error(
            f"it has {counted(rows, 'row')} and {k} columns of counts, so it is not a square, and "
            "its first column is too full for a triangle. Look for a missing row or an extra "
            "column, or give --layout."
        )
    row, column = np.indices((rows, k))
    counts.refuse(
        (values > 0) & (column > 0) & (column < row),
        "{} would be recaptured before they were marked. In a square, row i + 1 has release i in "
        "its first column and its recaptures from column i + 1 on.",
    )
    draft = Draft(counts, None, k)
    flat = row * k + column
    draft.catch[0] = flat[0]
    draft.cell[0, : rows - 1] = flat[1:]
    draft.cell[0, range(rows - 1), range(rows - 1)] = flat[1:, 0]
    return draft.finish("square", *(occasions[:2] if occasions else ()))


def _marked_to_diagonal(
    grid: Parts, marked: int, occasions: Occasions | None, layout: str | None
) -> tuple[Parts, Occasions | None]:
    """Make a triangle of a table that keeps the numbers marked in a column of their own."""
    column, counts = grid.labels.column(marked), grid.counts
    rows = np.flatnonzero(~grid.labelled(roles.CAUGHT))
    steps = np.arange(len(rows))
    inside = steps < counts.width
    diagonal = counts.values[rows[inside], steps[inside]]
    if np.array_equal(diagonal, column.values[rows[inside], 0]):
        return grid, occasions
    if layout != "triangle":
        raise column.error(
            0,
            0,
            "the numbers marked have a column of their own, as in an m-array. "
            f"{_M_ARRAY}If these are all the recaptures of batch marks, give --layout triangle.",
        )
    column.counts()
    codes, columns = counts.codes.copy(), counts.columns
    starts_later = occasions is not None and _starts_at_2(occasions)
    if starts_later or (diagonal > 0).any():
        codes = np.column_stack([np.zeros(len(codes), codes.dtype), codes])
        columns, occasions = np.append(column.columns, columns), None
        if grid.header and are_dates(grid.header):
            counts.reading.note("The first occasion has no date, so give the times in --times.")
    if len(rows) > codes.shape[1]:
        raise counts.reading.error("it has more releases than occasions.")
    codes[rows, steps] = column.codes[rows, 0]
    return replace(grid, counts=replace(counts, codes=codes, columns=columns)), occasions


def _starts_at_2(occasions: Occasions) -> bool:
    """R's V2, V3 are only the columns after a column of labels."""
    return figures(occasions.labels[0]) == (2,) and occasions.labels[0] != "V2"


def _groups(grid: Parts) -> tuple[list[str] | None, np.ndarray]:
    """Triangles stacked one above another. A group that has a single row is just its label."""
    for c, name in enumerate(grid.names):
        if name in (*roles.GROUP, "site"):
            column = grid.labels.column(c)
            filled = column.codes[:, 0] != 0
            # A merged cell, or a name written once, stands for the rows below it.
            above = np.maximum.accumulate(np.where(filled, np.arange(len(column)), 0))
            names, index = column.take(above).levels("group")
            if 1 < len(names) < len(column) - grid.labelled(roles.CAUGHT).sum():
                return names, index
    return None, np.zeros(len(grid.counts), int)


def _triangle(grid: Parts, occasions: Occasions | None, stated: bool) -> BatchData:
    counts, k = grid.counts, grid.counts.width
    groups, group = _groups(grid)
    catch = grid.labelled(roles.CAUGHT)
    draft = Draft(counts, groups, k)
    cohorts, position = None, np.zeros(len(counts), int)
    for g in range(len(draft.cell)):
        for number, row in enumerate(np.flatnonzero((group == g) & catch).tolist()):
            if number:
                raise counts.error(row, 0, "this is a second row of total catches.")
            draft.catch[g] = row * k + np.arange(k)
        rows = np.flatnonzero((group == g) & ~catch)
        part = grid.rows(rows)
        release = _release_of_each_row(part, occasions, stated)
        _check_triangle(part.counts, release)
        draft.cell[g, release] = rows[:, None] * k + np.arange(k)
        cohorts, position[rows] = cohorts or _cohort_labels(part, release), release
    if not grid.header:
        _note_doubts(counts.take(~catch), groups is not None)
    hint = (
        " The diagonal must hold the numbers marked: a table of recaptures alone, or an m-array, "
        "is not a triangle."
    )
    labels, times = occasions[:2] if occasions else (None, None)
    for column in map(grid.labels.take(~catch).column, range(grid.labels.width)):
        if times is None and are_dates(column):
            times = times_beside(column, position[~catch], k)
    return draft.finish("triangle", labels, times, cohorts, hint)


def _release_of_each_row(grid: Parts, occasions: Occasions | None, stated: bool) -> np.ndarray:
    """Rows follow the occasions, unless their labels say otherwise."""
    rows, k = grid.counts.codes.shape
    named = [c for c, name in enumerate(grid.names) if name in (*roles.RELEASE, "occasion", "date")]
    for c in [*named, *reversed(range(grid.labels.width))]:
        column = grid.labels.column(c)
        if grid.names[c] in (*roles.MARKED, *roles.GROUP, "site") or not rows:
            continue
        index = _match(column, grid.header, occasions, k)
        if index is None:
            continue
        if index[0] == -1 and (index[1:] == np.arange(rows - 1)).all() and rows > 1:
            # Row names from 0 over columns from 1 are pandas' index, not a missing first column.
            if c in named or column.values[0, 0] != 0:
                raise grid.counts.reading.error(_NO_MARKED)
        elif (index >= 0).all() and len(set(index.tolist())) == rows:
            return index
        elif c in named and occasions is not None and (index >= 0).sum() > rows / 2:
            column.refuse(index < 0, "the release {} is not one of the occasions in the header.")
            again = np.array([j in index[:r] for r, j in enumerate(index)])
            column.refuse(again, "this is a second row for release {}. Is a group column missing?")
    if rows > k:
        raise grid.counts.error(
            k,
            0,
            f"there are {rows} rows of counts but only {k} occasions. Label a row of total catches "
            "'caught', and name stacked triangles in a column headed 'group'.",
        )
    if not stated and occasions and _starts_at_2(occasions) and occasions.times is None:
        raise grid.counts.reading.error(
            "its columns start at occasion 2, as in a table of recaptures with no numbers marked. "
            "If its diagonal does hold the numbers marked, give --layout triangle."
        )
    return np.arange(rows)


def _match(
    column: Table, header: Table | None, occasions: Occasions | None, k: int
) -> np.ndarray | None:
    """The occasion that each row's label names, or -1. None if the labels are of another kind."""
    labels = occasions.labels if occasions else tuple(str(j + 1) for j in range(k))
    texts = [cells.label(column.text(r)) for r in range(len(column))]
    if header and are_dates(header) and are_dates(column):
        texts = [dates.iso(seconds) for seconds in _dates_beside(column, header).tolist()]
    elif all(len(figures(text)) == 1 for text in texts) and len(set(map(stem, texts))) == 1:
        own = [figures(label) for label in labels]
        numbered = all(len(f) == 1 for f in own) and {figures(t) for t in texts} & set(own)
        labels = tuple(str(f[0] if numbered else j + 1) for j, f in enumerate(own))
        texts = [str(figures(text)[0]) for text in texts]
        # Releases 1, 2, 3 count the occasions even where the header gives days 1, 3, 8.
        if occasions and occasions.times is not None and not set(texts) <= set(labels):
            labels = tuple(str(j + 1) for j in range(k))
    position = {label.casefold(): j for j, label in enumerate(labels)}
    index = np.array([position.get(text.casefold(), -1) for text in texts])
    return index if (index >= 0).any() else None


def _dates_beside(column: Table, header: Table) -> np.ndarray:
    """The column's dates, with the header's to settle the order of day and month."""
    if (column.kinds == NUMBER).all() or (header.kinds == NUMBER).all():
        return column.dates()[:, 0]
    texts = [*header.row(0), *(column.text(row) for row in range(len(column)))]
    order, k = column.reading.date_order, header.width
    return dates.read_dates(texts, order, lambda i: column.place(max(i - k, 0)), [])[k:]


def _check_triangle(counts: Table, release: np.ndarray) -> None:
    offset = np.arange(counts.width) - release[:, None]
    positive = counts.values > 0
    if positive[offset > 0].any() and not positive[offset <= 0].any():
        raise counts.reading.error(_NO_MARKED)
    turned = positive[offset < 0].sum() > 1 and not positive[offset > 0].any()
    counts.refuse(
        positive & (offset < 0),
        "{} is left of the diagonal, so these animals would be recaptured before they were "
        "marked. A triangle has a row for each release and a column for each occasion"
        + (": this one seems to be transposed." if turned else "."),
    )


def _cohort_labels(grid: Parts, release: np.ndarray) -> tuple[str, ...] | None:
    for c in reversed(range(grid.labels.width)):
        column = grid.labels.column(c)
        texts = column.distinct()[0]
        if (column.kinds == TEXT).all() and len(texts) == len(column) and not are_dates(column):
            names = dict(zip(release.tolist(), texts, strict=True))
            return tuple(names.get(i, str(i + 1)) for i in range(grid.counts.width))
    return None


def _note_doubts(counts: Table, grouped: bool) -> None:
    """Say what a table without a header cannot prove about itself."""
    reading = counts.reading
    reading.note(
        "With no header to confirm it, the diagonal was taken as the numbers marked "
        f"({listed(f'{n:,.0f}' for n in np.nan_to_num(np.diagonal(counts.values)))}). "
        "A table of recaptures alone, or an m-array, would be misread."
    )
    if not grouped and (np.diff(counts.columns) > 1).any() and (np.diff(counts.lines) > 1).any():
        reading.note("Empty rows and columns were ignored. Write NA for a missed occasion.")
