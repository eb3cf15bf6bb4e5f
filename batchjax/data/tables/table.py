"""A grid of cells that remembers where each came from."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, count, islice
from typing import Any

import numpy as np

from batchjax.data import checks
from batchjax.data.limits import MAX_TABLE_CELLS, check_limit
from batchjax.data.tables import cells, dates
from batchjax.data.tables.cells import BLANK, NUMBER, TEXT
from batchjax.data.tables.reading import Reading, Row, column_letters
from batchjax.data.wording import listed, quoted
from batchjax.errors import InputError

LEVEL = "level "  # goes before a number that is a category


class Words:
    """The distinct texts of a table. Each is parsed once, however many cells hold it."""

    def __init__(self, texts: list[str], reading: Reading) -> None:
        self.texts = texts
        marks = {"." if reading.decimal == "point" else ","} if reading.decimal else None
        marks = marks or cells.decimal_marks(texts)
        self.settled = len(marks) == 1
        self.decimal = marks.pop() if self.settled else "."
        read = [cells.classify(text, self.decimal) for text in texts]
        self.kinds = np.array([kind for kind, _ in read], np.int8)
        self.values = np.array([value for _, value in read])


@dataclass(frozen=True)
class Table:
    """Cells as codes into ``words``, with each row's and column's number in the source."""

    reading: Reading
    words: Words
    codes: np.ndarray  # [row, column]; 0 is a blank cell
    lines: np.ndarray  # [row]
    columns: np.ndarray  # [column]
    widths: np.ndarray  # [row]; the number of fields that the row had in the source

    @classmethod
    def from_rows(cls, rows: Iterable[Row], reading: Reading) -> "Table":
        """The table of numbered rows, without its empty rows and columns."""
        code: dict[str, int] = defaultdict(count(1).__next__, {"": 0})
        filled = (row for row in reading.within_range(rows) if any(row[1]))
        pieces: list[np.ndarray] = []
        shapes: list[np.ndarray] = []
        height = widest = 0
        while block := list(islice(filled, 256)):
            numbers, fields = zip(*block, strict=True)
            if not pieces:
                reading.check_width(max(fields, key=len))
            shapes.append(np.array([numbers, list(map(len, fields))], np.int32))
            height, widest = height + len(block), max(widest, int(shapes[-1][1].max()))
            check_limit(height * widest, MAX_TABLE_CELLS, "cells", reading.name)
            pieces.append(np.fromiter(map(code.__getitem__, chain(*fields)), np.int32))
        if not pieces:
            raise reading.error("there is nothing in it.")
        lines, widths = np.hstack(shapes)
        cleaned: dict[str, int] = defaultdict(count().__next__)
        recode = np.array([cleaned[cells.clean(text)] for text in code], np.int32)
        codes = np.zeros((height, widest), np.int32)
        codes[np.arange(widest) < widths[:, None]] = recode[np.concatenate(pieces)]
        words = Words(list(cleaned), reading)
        table = cls(reading, words, codes, lines, np.arange(1, widest + 1), widths)
        if not codes.any():
            raise reading.error("there is nothing in it.")
        return table.take(codes.any(axis=1), codes.any(axis=0))

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Table":
        return replace(
            self,
            codes=self.codes[rows][:, columns],
            lines=self.lines[rows],
            columns=self.columns[columns],
            widths=self.widths[rows],
        )

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def width(self) -> int:
        return self.codes.shape[1]

    @property
    def kinds(self) -> np.ndarray:
        return self.words.kinds[self.codes]

    @property
    def values(self) -> np.ndarray:
        """Each cell's number, or NaN, with no checks."""
        return self.words.values[self.codes]

    def text(self, row: int, column: int = 0) -> str:
        return self.words.texts[self.codes[row, column]]

    def row(self, row: int) -> list[str]:
        return [self.words.texts[code] for code in self.codes[row].tolist()]

    def column(self, column: int) -> "Table":
        return self.take(columns=[column])

    def distinct(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The texts in order of appearance, each one's first flat index, and each cell's text."""
        codes, firsts, inverse = np.unique(self.codes, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        texts = [self.words.texts[code] for code in codes[order].tolist()]
        return texts, firsts[order], np.argsort(order)[inverse].reshape(self.codes.shape)

    def named(self, names: Collection[str]) -> np.ndarray:
        """Which cells hold one of ``names``, in any case or spacing."""
        used = np.zeros(len(self.words.texts), bool)
        used[self.codes] = True
        for code in np.flatnonzero(used).tolist():
            used[code] = cells.key(self.words.texts[code]) in names
        return used[self.codes]

    def line(self, row: int) -> str:
        number = int(self.lines[row])
        if self.reading.form == "frame" and number == 0:
            return "header"
        return f"{'line' if self.reading.form == 'text' else 'row'} {number}"

    def cell(self, row: int, column: int = 0) -> str:
        if self.reading.form == "workbook":
            return f"cell {column_letters(int(self.columns[column]))}{self.lines[row]}"
        return f"{self.line(row)}, column {self.columns[column]}"

    def place(self, row: int, column: int = 0) -> str:
        return f"{self.reading.name}, {self.cell(row, column)}"

    def error(self, row: int, column: int, cause: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {cause}")

    def refuse(self, mask: np.ndarray, cause: str) -> None:
        """Raise for the first cell in ``mask``. ``{}`` in ``cause`` stands for its text."""
        if at := checks.first(mask.reshape(len(self), -1) if mask.size else mask):
            text = self.text(*at)
            raise self.error(
                at[0], at[1], cause.replace("{}", quoted(text) if text else "blank", 1)
            )

    def skip(self, rows: np.ndarray, what: str) -> "Table":
        """The table without the rows in the mask ``rows``, with a note that says so."""
        if not rows.any():
            return self
        where = np.flatnonzero(rows).tolist()
        start = quoted(" ".join(filter(None, self.row(where[0]))))
        self.reading.note(f"Skipped {what} at {listed(map(self.line, where), 3)}: {start}.")
        return self.take(~rows)

    def numbers(self, whole: bool = False) -> np.ndarray:
        """Each cell's number, with NaN where there is none. Text is an error."""
        self.refuse(self.kinds == TEXT, "{} is not a number.")
        values = self.values
        if not self.words.settled:
            self._check_decimal(whole)
        return values

    def _check_decimal(self, whole: bool) -> None:
        """Refuse ``1,234`` or ``1.000`` where nothing shows which mark is the decimal one."""
        texts, delimiter = self.words.texts, self.reading.delimiter
        for code in np.unique(self.codes).tolist():
            if not cells.is_either(text := texts[code]):
                continue
            if "," in text and delimiter == ",":
                self.reading.note("Commas in numbers were read as separating thousands.")
            elif "," in text or delimiter == ";" or (whole and text.endswith(".000")):
                self.refuse(
                    self.codes == code,
                    "{} is ambiguous: its mark could separate thousands or decimals. "
                    "Give --decimal point or --decimal comma.",
                )

    def counts(self, signed: bool = False) -> np.ndarray:
        """Each cell's whole number, with NaN where there is none."""
        values = self.numbers(whole=True)
        if bad := checks.bad_count(np.abs(values) if signed else values):
            (row, column), cause = bad
            either = cells.is_either(self.text(row, column))
            hint = " If its mark separates thousands, set --decimal." if either else ""
            raise self.error(row, column, f"{cause}.{hint}")
        return values

    def dates(self) -> np.ndarray:
        """Each cell's date, in seconds since 1970."""
        if (self.kinds == NUMBER).all() and (serial := dates.from_serial(self.values)):
            self.reading.note(f"The dates were read as {serial[1]}.")
            return serial[0]
        texts, firsts, inverse = self.distinct()
        seconds = dates.read_dates(
            texts,
            self.reading.date_order,
            lambda i: self.place(*divmod(firsts[i], self.width)),
            self.reading.notes,
        )
        return seconds[inverse]

    def levels(self, what: str) -> tuple[list[str], np.ndarray]:
        """The names in one column, whatever their case, and each row's index into them."""
        self.refuse(self.kinds == BLANK, f"the {what} is blank.")
        texts, _, inverse = self.distinct()
        names = self._one_spelling(texts)
        number = {name: i for i, name in enumerate(dict.fromkeys(names))}
        return list(number), np.array([number[name] for name in names])[inverse[:, 0]]

    def _one_spelling(self, texts: list[str]) -> list[str]:
        spelling: dict[str, str] = {}
        names = []
        for text in map(cells.label, texts):
            names.append(spelling.setdefault(cells.folded(text), text))
            if names[-1] != text:
                self.reading.note(f"{quoted(text)} was read as {quoted(names[-1])}.")
        return names

    def variable(self) -> np.ndarray:
        """One column as floats with NaN for missing, or as an object array of str and None."""
        kinds = self.kinds[:, 0]
        words, numbers = kinds == TEXT, kinds == NUMBER
        if self.columns[0] in self.reading.factors and numbers.any():
            # As plain digits they would be read as numbers again from a saved result.
            names = [f"{LEVEL}{cells.label(self.text(row))}" for row in range(len(self))]
            return np.where(words | numbers, np.array(names, object), None)  # type: ignore[call-overload]
        # A few words among numbers are slips, and must not turn a trend into a factor.
        kinds_of_word, kinds_of_number = (len(np.unique(self.codes[m])) for m in (words, numbers))
        rare = kinds_of_word == words.sum() or kinds_of_number > 2 * kinds_of_word
        if not words.any() or (rare and numbers.sum() >= 2 * words.sum()):
            return self.numbers()[:, 0]
        if numbers.any():
            at = int(words.argmax())
            self.reading.note(
                f"Column {self.columns[0]} was read as categories, not numbers, because of "
                f"{quoted(self.text(at))} at {self.line(at)}."
            )
        texts, _, inverse = self.distinct()
        values = np.array(self._one_spelling(texts), object)[inverse[:, 0]]
        values[~(words | numbers)] = None
        return values

    def retitled(self, row: int, headings: Mapping[int, str]) -> "Table":
        """The table with these texts in the given columns of one row."""
        words, codes = copy(self.words), self.codes.copy()
        codes[row, list(headings)] = len(words.texts) + np.arange(len(headings))
        words.texts = [*words.texts, *headings.values()]
        words.kinds = np.append(words.kinds, np.full(len(headings), TEXT, np.int8))
        words.values = np.append(words.values, np.full(len(headings), np.nan))
        return replace(self, words=words, codes=codes)

    def top(self) -> Iterator[tuple[int, list[str]]]:
        """The rows that could be a header, each with the keys of its filled cells."""
        key = cache(cells.key)
        for row in range(min(len(self), 50)):
            codes = self.codes[row]
            words = codes[self.words.kinds[codes] >= NUMBER].tolist()
            yield row, [key(self.words.texts[code]) for code in words]
