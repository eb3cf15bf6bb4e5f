"""A table with a header that names its columns, and a record in each row below."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from batchjax.data.tables import cells, roles
from batchjax.data.tables.cells import BLANK, NUMBER, TEXT
from batchjax.data.tables.reading import LayoutError
from batchjax.data.tables.table import Table
from batchjax.data.wording import listed, quoted
from batchjax.errors import InputError


@dataclass
class Records:
    """``header`` is a table of one row, or of none. ``used`` holds the columns found so far."""

    header: Table
    body: Table
    used: set[int]

    @classmethod
    def below(cls, table: Table, start: int, headed: bool = True) -> "Records":
        """The records from row ``start`` on, without titles, totals and footnotes."""
        table = table.skip(np.arange(len(table)) < start, "a title")
        header, body = table.take(slice(int(headed))), table.take(slice(int(headed), None))
        if headed:
            body = body.skip((body.codes == header.codes).all(axis=1), "a repeated header")
        body = without_footnotes(body)
        body = body.skip(_totals(body), "totals")
        if not len(body):
            raise table.reading.error("there are no rows of data below the header.")
        if headed:
            beyond = (body.codes != 0) & (body.columns > header.widths[0])
            body.refuse(beyond, "{} lies beyond the last column of the header: the row is ragged.")
            if table.reading.delimiter == " " and header.widths[0] > body.widths.max():
                table.reading.warn(
                    f"The header has {header.widths[0]} words, but no row has more than "
                    f"{body.widths.max()} fields. If a heading holds a space, those after it are "
                    "over the wrong columns: put it in quotes."
                )
        keep = body.codes.any(axis=0) | header.codes.any(axis=0)
        return cls(header.take(columns=keep), body.take(columns=keep), set())

    @property
    def names(self) -> list[str]:
        return self.header.row(0) if len(self.header) else [""] * self.body.width

    def find(self, names: Sequence[str]) -> Table | None:
        """The column with the earliest of ``names`` that the header has."""
        keys = [cells.key(name) for name in self.names]
        for name in names:
            found = [c for c, key in enumerate(keys) if key == name and c not in self.used]
            if len(found) > 1:
                cause = f"a second column is named {quoted(self.names[found[1]])}."
                raise self.header.error(0, found[1], cause)
            if found:
                self.used.add(found[0])
                return self.body.column(found[0])
        return None

    def need(self, names: Sequence[str]) -> Table:
        column = self.find([cells.key(name) for name in names])
        if column is None:
            raise self.body.reading.unknown_layout(f"no column is named {quoted(names[0])}.")
        return column

    def rest(self) -> dict[str, Table]:
        """The named columns that nothing has claimed. Unnamed ones are row names."""
        found: dict[str, Table] = {}
        for c, name in enumerate(self.names):
            if c in self.used:
                continue
            if name in found:
                raise self.header.error(0, c, f"a second column is named {quoted(name)}.")
            if name:
                found[name] = self.body.column(c)
            elif c:
                self.body.reading.note(f"Ignored column {self.body.columns[c]}, which has no name.")
        return found


def header_with(table: Table, *wanted: Collection[str]) -> int | None:
    """The first row that has a name from each of ``wanted``."""
    for row, keys in table.top():
        if all(any(key in names for key in keys) for names in wanted):
            return row
    return None


def first_full_row(table: Table) -> int:
    """The first row that is not a title: a title has far fewer cells than the rows below it."""
    if table.lines[0] == table.reading.header:
        return 0
    top = table.take(slice(200))
    filled = (top.kinds != BLANK).sum(axis=1)
    if top.width == 1:
        return max(int((top.kinds != TEXT).argmax()) - 1, 0) if top.kinds[-1] == NUMBER else 0
    usual = np.bincount(top.widths[len(top) // 2 :]).argmax()
    for row in range(len(top) - 1):
        kinds = top.kinds[row]
        wordy = (kinds == TEXT).sum() >= max((kinds == NUMBER).sum(), 1)
        below = filled[row + 1 :]
        sparse = filled[row] == 1 < np.median(below) or 2 * filled[row] < np.median(below)
        sparse = sparse and not (top.width == 2 and kinds[0] == BLANK)  # a name beside row names
        wordy_next = (top.kinds[row + 1] == TEXT).sum() > (top.kinds[-1] == TEXT).sum()
        apart = top.lines[row + 1] > top.lines[row] + 1
        prose = apart or (top.reading.delimiter == " " and top.widths[row] < usual)
        misfit = top.widths[row] != usual
        odd = (prose and misfit) or (wordy_next and (apart or misfit or filled[row] < below.max()))
        # A table to one side can make the rows below a header fuller than it is.
        heads_ids = filled[row] >= max(np.median(below), 3) and cells.key(top.text(row)) in roles.ID
        if heads_ids or not (wordy and (sparse or odd)):
            return row
    return 0


def without_footnotes(table: Table) -> Table:
    """The table without the lines of prose that end it."""
    end = len(table)
    while end > 1 and table.width > 1:
        texts, kinds = table.row(end - 1), table.words.kinds[table.codes[end - 1]]
        filled = np.flatnonzero(kinds != BLANK)
        if not len(filled):
            break
        opening = texts[filled[0]]
        prose = kinds[filled[0]] == TEXT and (" " in opening or opening.endswith(":"))
        prose = prose and sum(map(str.isalpha, opening)) > sum(map(str.isdigit, opening))
        short = table.widths[end - 1] < table.widths[0] and (kinds[filled] == TEXT).all()
        if not (prose and (len(filled) == 1 or short)):
            break
        end -= 1
    return table.skip(np.arange(len(table)) >= end, "a footnote")


def _totals(body: Table) -> np.ndarray:
    """Which rows open with a word such as Total."""
    rows = np.arange(len(body))
    opening = body.codes[rows, (body.codes != 0).argmax(axis=1)]
    names = body.words.texts
    codes = [
        code
        for code in np.unique(opening).tolist()
        if names[code][:1] in "tTsSgGcCrR" and cells.key(names[code]) in roles.TOTAL
    ]
    return np.isin(opening, codes)


@contextmanager
def listing_headings(table: Table, example: str) -> Iterator[None]:
    """A table in no known layout is refused with its headings, and the options that could help."""
    try:
        yield
    except LayoutError as error:
        row = first_full_row(table)
        headings = listed(map(quoted, filter(None, table.row(row))), 20)
        headed = (table.take([row]).kinds == TEXT).any()
        found = f"Its headings are {headings}." if headed else "It has no headings."
        raise InputError(
            f"{error} {found} Say what its columns are, as in --columns {example}, or take a part "
            "of it with --range."
        ) from None
