"""Workbooks: xlsx, xls and ods.

python-calamine reads them, but gives a cell such as #DIV/0! as a blank, which would then count
as zero. So the error cells are made visible here first.
"""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from batchjax.data.limits import MAX_FILE_BYTES, MAX_SHEET_CELLS, check_limit
from batchjax.data.tables import cells
from batchjax.data.tables.reading import Reading, column_number
from batchjax.data.tables.table import Table
from batchjax.data.wording import listed, quoted

_ZIP, _OLE = SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_XLSX_FILLED = re.compile(rb"<(?:\w+:)?c [^<>]*?\br=[\"']([A-Z]{1,3})(\d{1,9})[\"'][^<>]*(?<!/)>")
_XLSX_ERROR = re.compile(rb"(<(?:\w+:)?c\b[^<>]* t=[\"'])e(?=[\"'])")
_XLSX_UNSAVED = re.compile(
    rb"<c( r=\"\w+\")(?: s=\"\d+\")?><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
)
_ODS_ERROR = re.compile(
    rb"<table:table-cell\b([^<>]*(?:table:formula=|value-type=\"error\")[^<>]*)>"
    rb"(?=\s*<text:p>(?:#[A-Z]|Err:))"
)
# BIFF8 records, from [MS-XLS]: BOF of a worksheet, BoolErr, and Formula with an error as its value.
_XLS_RECORD = re.compile(
    rb"\x09\x08\x10\x00\x00\x06\x10\x00"
    rb"|\x05\x02\x08\x00(...\x00)..(.)\x01"
    rb"|\x06\x00..(...\x00)..\x02\x00(.)\x00\x00\x00\xff\xff",
    re.DOTALL,
)
_XLS_ERRORS = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}


def read_workbook(raw: bytes, reading: Reading) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError

    reading.form, reading.workbook = "workbook", raw
    try:
        shown = _with_errors_as_text(raw, reading) if raw.startswith(_ZIP) else raw
        with CalamineWorkbook.from_filelike(io.BytesIO(shown)) as book:
            number, rows = _choose_sheet(book, reading)
    except PasswordError:
        raise reading.error("the workbook has a password. Save a copy without one.") from None
    except BaseException as error:
        # Some damage makes calamine panic, and a Rust panic is not an Exception.
        damage = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
        if not isinstance(error, damage) and type(error).__name__ != "PanicException":
            raise
        cause = f"it cannot be read as an xlsx, xls or ods workbook ({error})."
        raise reading.error(cause) from None
    if raw.startswith(_OLE):
        for row, column, text in _xls_errors(raw, number):
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = rows[row][column] or text
    width = max(map(len, rows), default=0)
    padded = (row + [""] * (width - len(row)) for row in rows)
    return Table.from_rows(enumerate(padded, 1), reading)


def _with_errors_as_text(raw: bytes, reading: Reading) -> bytes:
    """The archive with its error cells retyped as text, once its size has been checked."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, zipfile.ZipFile(copy, "w") as out:
        parts = {part.filename: part for part in archive.infolist()}
        size = sum(part.file_size for part in parts.values())
        check_limit(size, MAX_FILE_BYTES, "bytes, once unpacked,", reading.name)
        for name, part in parts.items():
            content = archive.read(part)
            if name == "content.xml":
                content = _ODS_ERROR.sub(_ods_text_cell, content)
            elif "worksheets/" in name and name.endswith(".xml"):
                _check_extent(content, reading)
                content = _XLSX_ERROR.sub(rb"\1str", content)
                content = _XLSX_UNSAVED.sub(
                    rb'<c\1 t="str"><v>#FORMULA with no saved value</v></c>', content
                )
            out.writestr(name, content)
    return copy.getvalue()


def _ods_text_cell(cell: re.Match[bytes]) -> bytes:
    repeated = re.search(rb' table:number-columns-repeated="\d+"', cell[1])
    return b'<table:table-cell office:value-type="string"%b>' % (repeated[0] if repeated else b"")


def _check_extent(sheet: bytes, reading: Reading) -> None:
    """A sheet is held as a full rectangle, so one stray far cell can ask for all the memory."""
    letters, height = set(), 0
    for cell in _XLSX_FILLED.finditer(sheet):
        letters.add(cell[1])
        height = max(height, int(cell[2]))
    numbers = (column_number(name.decode()) for name in letters)
    _check_sheet_size(height, max(numbers, default=0), reading)


def _check_sheet_size(height: int, width: int, reading: Reading) -> None:
    what = f"cells in a sheet ({height:,} rows x {width:,} columns, to its last filled cell)"
    check_limit(height * width, MAX_SHEET_CELLS, what, reading.name)


def _choose_sheet(book: Any, reading: Reading) -> tuple[int, list[list[str]]]:
    """The sheet's place among the worksheets, and its rows."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if reading.sheet is not None:
        name = _named_sheet(names, reading.sheet, reading)
    else:
        visible = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible] or names
        if reading.spared_sheet is not None:
            spared = _named_sheet(names, reading.spared_sheet, reading, "--visits a file, or")
            visible = [name for name in visible if name != spared]
        if not visible:
            raise reading.error("the workbook has no worksheet left to read.")
        # A cover sheet of prose often comes first.
        with_figures = (n for n in visible if len(visible) == 1 or _has_figures(book, n, reading))
        name = next(with_figures, visible[0])
        others = [n for n in visible if n != name and book.get_sheet_by_name(n).end is not None]
        reading.other_sheets = tuple(others)
        if others:
            reading.note(
                f"Read the sheet {quoted(name)}, not {listed(map(quoted, others))} "
                "(--sheet changes this)."
            )
    if len(names) > 1:
        reading.name += f", sheet {quoted(name)}"
    rows = _rows(book, name, reading)
    return names.index(name), [[cells.spell(value) for value in row] for row in rows]


def _named_sheet(
    names: list[str], sheet: str | int, reading: Reading, option: str = "--sheet"
) -> str:
    wanted = cells.spell(sheet).strip()
    if isinstance(sheet, str):
        for name in sorted(names, key=lambda name: name != sheet):
            if name.strip().casefold() == wanted.casefold():
                return name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise reading.error(
        f"there is no sheet {quoted(wanted)}. Give {option} a number from 1 to {len(names)}, or "
        f"one of {listed(map(quoted, names), 12)}."
    )


def _rows(book: Any, name: str, reading: Reading, most: int | None = None) -> list[list[Any]]:
    sheet = book.get_sheet_by_name(name)
    if sheet.end is None:
        return []
    _check_sheet_size(sheet.end[0] + 1, sheet.end[1] + 1, reading)
    return sheet.to_python(skip_empty_area=most is not None, nrows=most)


def _has_figures(book: Any, name: str, reading: Reading) -> bool:
    rows = _rows(book, name, reading, most=60)
    return sum(any(str(value)[:1].isdigit() for value in row) for row in rows) > 1


def _xls_errors(raw: bytes, number: int) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each error cell in worksheet ``number``."""
    sheet = -1
    for record in _XLS_RECORD.finditer(raw):
        place, code = record[1] or record[3], record[2] or record[4]
        if place is None:
            sheet += 1
        elif sheet == number and code[0] in _XLS_ERRORS:
            row, column = struct.unpack("<HH", place)
            yield row, column, _XLS_ERRORS[code[0]]
