"""One source being read: the user's options, and what has been assumed so far."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from batchjax.data.tables import dates
from batchjax.data.wording import quoted
from batchjax.errors import InputError
from batchjax.options import choice_or_none

Row = tuple[int, Sequence[str]]  # its number in the source, and its fields

_RANGE = re.compile(r"([A-Z]{0,3})([1-9]\d{0,8})?:([A-Z]{0,3})([1-9]\d{0,8})?")
_LABEL_COLUMNS = 20  # allowed beside the most occasions, before a row is refused at sight


class LayoutError(InputError):
    """The table is in no layout that the reader knows."""


@dataclass
class Reading:
    """The first fields are the options of the readers.

    Attributes:
        columns: The heading of each role, until ``roles.give_roles`` has found it.
        most_occasions: The limit of the kind of data that is being read.
        header: The line on which the user's headings were found.
        run: The numbers of the columns that the user named as the occasions.
        factors: The numbers of a frame's categorical columns.
        workbook, other_sheets: A workbook's bytes, and the names of its sheets that were not read.
        spared_sheet: A sheet that holds another table, and so is not the one to choose.
    """

    name: str = ""
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    blanks: str | None = None
    range: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    most_occasions: int | None = None
    form: str = "text"  # or "workbook", "frame", "array"
    delimiter: str | None = None
    header: int | None = None
    run: tuple[int, ...] = ()
    factors: tuple[int, ...] = ()
    workbook: bytes | None = None
    other_sheets: tuple[str, ...] = ()
    spared_sheet: str | int | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        decimal = {".": "point", ",": "comma"}.get(self.decimal or "", self.decimal)
        self.decimal = choice_or_none("--decimal", decimal, ("point", "comma"))
        self.date_order = choice_or_none("--date-order", self.date_order, dates.ORDERS)
        self.blanks = choice_or_none("--blanks", self.blanks, ("zero", "missing"))

    def note(self, text: str) -> None:
        """An assumption, for ``describe()``."""
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """A doubt that could change the estimates, so that every result repeats it."""
        if text not in self.warnings:
            self.warnings.append(text)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}")

    def unknown_layout(self, cause: str) -> LayoutError:
        return LayoutError(f"{self.name}: {cause}")

    def afresh(self) -> "Reading":
        """For another try at the same source, with no headings named and nothing assumed."""
        return replace(self, columns={}, header=None, run=(), notes=[], warnings=[])

    @property
    def told(self) -> dict[str, Any]:
        """What every kind of data keeps of its reading."""
        return {"source": self.name, "notes": tuple(self.notes), "warnings": tuple(self.warnings)}

    def within_range(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of ``range``. Cells to its left become blank, so that all keep their places."""
        if self.range is None:
            yield from rows
            return
        if self.form in ("frame", "array"):
            raise self.error("--range is for files. Take that part before passing it.")
        first_row, last_row, first_column, last_column = _corners(self.range)
        self.note(f"Read only the range {self.range}.")
        for number, fields in rows:
            if last_row and number > last_row:
                return
            if number >= first_row:
                yield number, [""] * (first_column - 1) + [*fields[first_column - 1 : last_column]]

    def check_width(self, fields: Sequence[str]) -> None:
        """Refuse a table whose first rows are past the limit, without reading the others."""
        most = self.most_occasions
        if most is not None and len(fields) > most + _LABEL_COLUMNS:
            figures = sum(any(map(str.isdigit, text)) for text in fields)
            if figures > most + _LABEL_COLUMNS:
                raise self.error(
                    f"{figures:,} columns of figures are more than the limit of {most:,} occasions."
                )


def _corners(text: Any) -> tuple[int, int | None, int, int | None]:
    """The first and last row, and the first and last column, each counted from 1."""
    match = _RANGE.fullmatch(re.sub(r"[$\s]", "", str(text)).upper())
    if match and (match[1] or match[2]) and (match[3] or match[4]):
        top, bottom = int(match[2] or 1), int(match[4] or 0) or None
        left, right = column_number(match[1]) or 1, column_number(match[3]) or None
        if top <= (bottom or top) and left <= (right or left):
            return top, bottom, left, right
    raise InputError(
        f"--range must run from a top left cell to a bottom right one, such as A3:G60, or be "
        f"columns (A:G) or rows (3:60), not {quoted(text)}."
    )


def column_number(letters: str) -> int:
    return sum((ord(c) - 64) * 26**place for place, c in enumerate(reversed(letters)))


def column_letters(number: int) -> str:
    letters = ""
    while number:
        number, remainder = divmod(number - 1, 26)
        letters = chr(ord("A") + remainder) + letters
    return letters
