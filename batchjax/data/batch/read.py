"""Read batch-mark counts in any of their layouts."""

from typing import Any

from batchjax.data.batch import BatchData, MarkData
from batchjax.data.batch.log import LOG_NAMES, read_log
from batchjax.data.batch.long import COUNT, read_long
from batchjax.data.batch.matrix import read_matrix
from batchjax.data.histories import HistoryData
from batchjax.data.tables import cells
from batchjax.data.tables.records import Records, first_full_row, header_with
from batchjax.data.tables.sources import read_table
from batchjax.data.tables.table import Reading, Table
from batchjax.errors import InputError
from batchjax.options import choice_or_none
from batchjax.progress import shows_progress

LAYOUTS = ("triangle", "square", "long", "marks")
_LONG_NAMES = (cells.RELEASE, cells.OCCASION, COUNT)


@shows_progress("Reading")
def read_batch(
    source: Any,
    *,
    layout: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    blanks: str | None = None,
) -> BatchData | MarkData:
    """Read batch-mark counts from a path, ``"-"`` (standard input), a frame or an array.

    Every option is found from the data unless it is given. ``describe()`` on the result says
    what was read and what was assumed.

    Args:
        layout: ``"triangle"``, ``"square"``, ``"long"``, or ``"marks"``, which gives a
            ``MarkData``.
        sheet: The name of a workbook's sheet, or its number from 1.
        encoding: The encoding of a text file, such as ``"cp1250"``.
        decimal: The decimal mark, ``"point"`` or ``"comma"``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 03/04/2020.
        blanks: Whether a blank count of recaptures is ``"zero"`` or ``"missing"``.
    """
    if isinstance(source, BatchData | MarkData):
        return source
    if isinstance(source, HistoryData):
        raise InputError("These are capture histories. Their to_batch() gives batch-mark counts.")
    layout = choice_or_none("--layout", layout, LAYOUTS)
    reading = Reading("", sheet, encoding, decimal, date_order, blanks)
    table = read_table(source, reading)
    if layout in (None, "marks"):
        row = _log_header(table)
        if row is not None or layout == "marks":
            return read_log(Records.below(table, first_full_row(table) if row is None else row))
    if layout in (None, "long"):
        row = header_with(table, *_LONG_NAMES)
        if row is None:
            row = _misnamed_long_header(table)
        if row is not None or layout == "long":
            return read_long(Records.below(table, first_full_row(table) if row is None else row))
    return read_matrix(table, layout)


def _log_header(table: Table) -> int | None:
    """The other layouts may name colours and catches too, beside a count or numbered occasions."""
    for row, keys in table.top():
        found = sum(bool(set(keys) & set(names)) for names in LOG_NAMES)
        numbered = sum(any(map(str.isdigit, key)) for key in keys)
        if found == len(LOG_NAMES) and numbered < 2 and not set(keys) & set(COUNT):
            return row
    return None


def _misnamed_long_header(table: Table) -> int | None:
    """A short header with two of the three names and no occasions in it, to report the third."""
    for row, keys in table.top():
        found = sum(bool(set(keys) & set(names)) for names in _LONG_NAMES)
        short = sum(map(bool, keys)) <= 4 and not any(map(str.isdigit, "".join(keys)))
        filled = row + 1 < len(table) and table.codes[row + 1, table.codes[row] != 0].all()
        if found == 2 and short and filled:
            return row
    return None
