"""Find the counts of a triangle or square among titles, headings, labels and totals."""

from dataclasses import dataclass, replace

import numpy as np

from batchjax.data.tables import cells, dates, roles
from batchjax.data.tables.cells import BLANK, NUMBER, TEXT
from batchjax.data.tables.records import without_footnotes
from batchjax.data.tables.table import Table
from batchjax.data.wording import quoted

_LABELS = (
    *roles.RELEASE,
    *roles.GROUP,
    *("occasion", "date", "colour", "color", "mark", "tag", "site", "label", "name", "i"),
)


@dataclass
class Parts:
    """The parts of the table. ``labels`` and ``counts`` have the same rows."""

    names: list[str]  # the key of each label column's heading
    labels: Table
    header: Table | None  # one row, with the columns of counts
    counts: Table

    def labelled(self, names: tuple[str, ...]) -> np.ndarray:
        return np.asarray(self.labels.named(names).any(axis=1))

    def rows(self, rows: np.ndarray) -> "Parts":
        return replace(self, labels=self.labels.take(rows), counts=self.counts.take(rows))


def find_grid(table: Table, layout: str | None) -> Parts:
    if table.reading.delimiter == " ":
        table = _undo_staircase(table)
    header: Table | None
    if table.reading.run:
        header, body = table.take([0]), table.take(slice(1, None))
    else:
        header, body = _split_header(_with_label_column(table), layout)
    body = without_footnotes(body)
    keep = body.codes.any(axis=0) | (header.codes.any(axis=0) if header else False)
    header, body = header and header.take(columns=keep), body.take(columns=keep)
    headings = header.row(0) if header else [""] * body.width
    if table.reading.run:
        start, end = _named_run(body)
    else:
        start = _label_columns(headings, body, layout)
        end = _end_of_counts(headings, body, start)
    if end - start < 2:
        raise table.reading.unknown_layout(
            "it does not hold batch-mark counts for at least 2 occasions. Expected a triangle, a "
            "square, or columns named release, occasion and count."
        )
    _check_ragged(header, body, start, end)
    if header and not header.codes[0, start:end].any():
        header = None
    grid = Parts(
        [cells.key(name) for name in headings[:start]],
        body.take(columns=slice(start)),
        header and header.take(columns=slice(start, end)),
        body.take(columns=slice(start, end)),
    )
    return _without_totals(grid)


def _with_label_column(table: Table) -> Table:
    """Line up a table in which only the row of catches or totals has a label."""
    labelled = table.column(0).named((*roles.CAUGHT, *roles.TOTAL))[:, 0]
    others = table.take(~labelled)
    if not labelled.any() or not len(others) or (others.kinds[:, 0] == TEXT).any():
        return table
    if not (others.widths == table.width - 1).all() or table.columns[-1] != table.width:
        return table
    codes = np.where(labelled[:, None], table.codes, np.roll(table.codes, 1, axis=1))
    # Messages count columns as in the rows of releases.
    return replace(table, codes=codes, columns=table.columns - 1, widths=table.widths - labelled)


def _undo_staircase(table: Table) -> Table:
    """Put back the blanks left of the diagonal, which white space cannot show."""
    widths = table.widths
    steps = np.flatnonzero(np.diff(widths) == -1)
    if not len(steps):
        return table
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    run = max(reversed(runs), key=len)
    top, rows = run[0], run + 1
    if table.kinds[top, widths[top] - 1] == TEXT and len(rows) > 1:
        top, rows = top + 1, rows[1:]
    last = table.take([rows[-1]], slice(widths[rows[-1]]))
    labels = int(np.flatnonzero(last.kinds[0] == TEXT).max(initial=-1)) + 1
    if not labels and (np.diff(table.values[top : rows[-1] + 1, 0]) == 1).all():
        labels = 1
    # The last release has one count, or two if nothing was marked on the last occasion.
    if last.width - labels not in (1, 2) or (len(rows) < 2 and last.width - labels != 1):
        return table
    codes, widths, full = table.codes.copy(), widths.copy(), widths[top]
    for row in range(len(table)):
        catch = cells.key(table.text(row)) in (*roles.CAUGHT, *roles.TOTAL)
        kept = labels if row in rows else 1 if catch else 0
        heading = row == top - 1 and widths[row] == full - labels
        if widths[row] < full and (
            row in rows or heading or (catch and widths[row] > full - labels)
        ):
            codes[row, kept:full] = np.roll(codes[row, kept:full], full - widths[row])
            widths[row] = full
    return replace(table, codes=codes, widths=widths)


def _first_counts(table: Table) -> tuple[int, int]:
    """The first row with two figures, and the first release, which may have only one."""
    kinds = table.kinds
    words = (kinds == TEXT).sum(axis=1)
    figures = (kinds != BLANK).sum(axis=1) - words
    regular = table.widths == np.bincount(table.widths[len(table) // 2 :]).argmax()
    full = (figures >= 2) & ((words < figures) | regular)
    if not full.any():
        full = (figures == 1) & regular
    if not full.any():
        raise table.reading.unknown_layout("it has no row of counts.")
    start = first = int(full.argmax())
    while first and figures[first - 1] == 1 and regular[first - 1]:
        column = (kinds[first - 1] == NUMBER).argmax()
        below = table.take([first], [column])
        if below.values[0, 0] > 0 or (kinds[first - 1 : first + 1, column:] == TEXT).any():
            break
        first -= 1
    return start, first


def _is_text_header(table: Table, row: int) -> bool:
    """Whether ``row`` has words over the columns of counts below it."""
    kinds = table.kinds
    counted = np.flatnonzero((kinds[row + 1 :] == NUMBER).any(axis=0))
    words = (kinds[row, counted] == TEXT).sum()
    # Prose that was cut at its spaces or commas seldom has just the table's width.
    prose = table.reading.delimiter == " " or table.lines[row + 1] > table.lines[row] + 1
    fits = table.widths[row] == table.widths[row + 1] or not prose
    return bool(fits and words >= max(len(counted) - 2, 1) and kinds[row, counted[-2:]].all())


def _split_header(table: Table, layout: str | None) -> tuple[Table | None, Table]:
    start, first = _first_counts(table)
    above = first > 0 and _is_text_header(table, first - 1)
    numbered = above and sum(map(_has_digit, table.row(first - 1))) > 1
    if not numbered and _is_numeric_header(table.take(slice(start, None)), layout):
        start, above = start + 1, True
    else:
        start = first
    if not above:
        return None, table.skip(np.arange(len(table)) < start, "a title")
    header, titles = table.take([start - 1]), start - 1
    # Cowen et al. print "Release, Color, Occasion" over a second line with the occasions' numbers.
    if titles and cells.key(table.text(titles - 1)) in _LABELS and not header.codes[0, 0]:
        titles -= 1
        header = replace(header, codes=np.where(header.codes, header.codes, table.codes[titles]))
    table.skip(np.arange(len(table)) < titles, "a title")
    if start == len(table):
        raise table.reading.error("there are no rows of counts below the header.")
    return header, table.take(slice(start, None))


def _is_numeric_header(table: Table, layout: str | None) -> bool:
    """Whether the first row numbers the occasions. No release's counts rise all along its row."""
    kinds, keys = table.take([0]).kinds[0], [cells.key(text) for text in table.row(0)]
    columns = np.flatnonzero(kinds == NUMBER)
    if len(columns) < 2 or any(key in roles.CAUGHT for key in keys[: columns[0]]):
        return False
    numbers = table.take([0]).values[0, columns]
    steps = np.diff(numbers)
    # A pivot table sorts 10 between 1 and 2.
    ordered = (steps > 0).all() or sorted(texts := [f"{n:g}" for n in numbers]) == texts
    counting = ordered and (np.diff(np.sort(numbers)) == 1).all()
    if any(key in _LABELS for key in keys[: columns[0]]):
        return True
    if counting and (numbers[0] <= 2 or 1900 < numbers[0] < 2100):
        return True
    if not (steps > 0).all() or len(table) < 3:
        return False
    # The catches in the first row of a square can rise too. Below them, its releases fill the
    # first column, and the cells just left of the diagonal are empty.
    positive = table.values[:, columns] > 0
    return bool(np.diagonal(positive, -1)[1:].any()) or (
        layout != "square" and not positive[2:, 0].any()
    )


def _named_run(body: Table) -> tuple[int, int]:
    named = np.flatnonzero(np.isin(body.columns, body.reading.run))
    if (np.diff(named) > 1).any():
        raise body.reading.error("the columns of the occasions must stand side by side.")
    if named[-1] + 1 < body.width:
        body.reading.note(f"Ignored the columns after column {body.columns[named[-1]]}.")
    return int(named[0]), int(named[-1]) + 1


def _label_columns(headings: list[str], body: Table, layout: str | None) -> int:
    kinds, values = body.kinds, body.values
    special = body.take(columns=slice(6)).named((*roles.CAUGHT, *roles.TOTAL))
    plain = ~special.any(axis=1)
    titled = any(headings)
    for c, heading in enumerate(headings):
        key, numbers = cells.key(heading), values[plain, c]
        words = (kinds[plain, c] == TEXT).sum()
        steps = np.diff(numbers)
        counting = len(steps) and (steps == 1).all() and (numbers[0] <= 1 or len(steps) > 1)
        if not (
            key in _LABELS
            or key in roles.MARKED
            or (c < special.shape[1] and special[:, c].any())
            or 2 * words > max(len(numbers), 1)
            or (counting and not _names_occasion(heading, headings))
            or (titled and not heading and (kinds[:, c] != BLANK).all() and any(headings[c:]))
            or (heading and not _has_digit(heading) and all(map(_has_digit, headings[c + 1 :][:2])))
        ) or (key in roles.MARKED and layout == "square"):
            return c
    return body.width


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _names_occasion(heading: str, headings: list[str]) -> bool:
    """V1, V2, V3 name any columns at all, but a number or a date names an occasion."""
    return heading != headings[0] and (heading.isdigit() or dates.is_date(heading))


def _end_of_counts(headings: list[str], body: Table, start: int) -> int:
    """Where the counts end and totals or remarks begin."""
    end, kinds = body.width, body.kinds
    while end > start:
        heading, column = headings[end - 1], kinds[:, end - 1]
        key = cells.key(heading)
        if key.startswith(("never", "notrecap", "notseen")):
            raise body.error(
                0,
                end - 1,
                f"the column {quoted(heading)} shows that this is an m-array, which counts only "
                "each animal's first recapture. Batch-mark models need all recaptures. For "
                "individually marked animals, give their capture histories to 'batchjax open'.",
            )
        numbered = sum(map(_has_digit, headings[start : end - 1])) > 1
        remarks = not (column == NUMBER).any() and (numbered or (column == TEXT).any())
        if key in roles.TOTAL or key.startswith("total"):
            body.reading.note(f"Ignored the column of totals, {quoted(heading)}.")
        elif remarks and not _has_digit(heading) and (heading or (column == TEXT).sum() > 1):
            body.reading.note(f"Ignored column {body.columns[end - 1]}, which holds no counts.")
        else:
            break
        end -= 1
    return end


def _check_ragged(header: Table | None, body: Table, start: int, end: int) -> None:
    last = body.columns[end - 1]
    if header:
        expected = header.widths[0]
    else:
        sizes, often = np.unique(np.minimum(body.widths, last), return_counts=True)
        expected = body.widths[0] if often.max() == 1 else sizes[often == often.max()][-1]
    counts = body.take(columns=slice(start, end))
    beyond = (counts.codes != 0) & (counts.columns > expected)
    counts.refuse(beyond, f"the row is ragged: {{}} lies beyond the table's {expected} columns.")
    if body.reading.blanks is None or body.reading.delimiter == " ":
        counts.refuse(
            counts.columns > counts.widths[:, None],
            f"the row is ragged: it ends before this cell, while others have {last} columns. "
            "Fill in 0, or NA for a count that was not taken.",
        )


def _without_totals(grid: Parts) -> Parts:
    """Drop totals, once they prove to be sums: a total catch under that name must not be lost."""
    totals, counts = grid.labelled(roles.TOTAL), grid.counts
    values = np.nan_to_num(counts.values)
    if not totals.any() and len(values) > 2 and values[-1, :-1].any():
        totals[-1] = not grid.labels.codes[-1].any() and (values[-1] == values[:-1].sum(0)).all()
    others = ~totals & ~grid.labelled(roles.CAUGHT)
    since = 0
    for row in np.flatnonzero(totals).tolist():
        near = others & (np.arange(len(values)) >= since) & (np.arange(len(values)) < row)
        parts = [values[others], values[~totals], values[near], values[others][1:]]
        sums = [part.sum(axis=0) for part in parts] + [np.triu(p, 1).sum(axis=0) for p in parts]
        given = counts.take([row]).kinds[0] == NUMBER
        if not any((total == values[row])[given].all() for total in sums):
            c = int(((sums[0] != values[row]) & given).argmax())
            raise counts.error(
                row,
                c,
                f"the total {values[row, c]:,.0f} is not the sum of its column, {sums[0][c]:,.0f}. "
                "If this row is each occasion's total catch, label it 'caught'.",
            )
        since = row
    counts.skip(totals, "totals")
    grid, values = grid.rows(~totals), values[~totals]
    sums = values[:, :-1].sum(axis=1)
    # In a triangle with a row for each occasion, a column more than that cannot be an occasion.
    if not grid.header and 2 < len(values) < values.shape[1] and (sums == values[:, -1]).all():
        counts.reading.note(f"Ignored column {counts.columns[-1]}, which holds each row's total.")
        grid.counts = grid.counts.take(columns=slice(-1))
    return grid
