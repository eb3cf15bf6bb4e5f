"""Read batch-mark counts in any of their layouts."""

from collections.abc import Mapping
from typing import Any

from batchjax.data.batch import BatchData, MarkData
from batchjax.data.batch.layouts import LAYOUTS, batch_from
from batchjax.data.batch.visits import read_with_visits
from batchjax.data.histories import HistoryData
from batchjax.data.limits import MAX_BATCH_OCCASIONS
from batchjax.data.refusals import explained
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.roles import parse_columns
from batchjax.data.tables.sources import load
from batchjax.errors import InputError
from batchjax.options import choice_or_none
from batchjax.progress import shows_progress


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
    range: str | None = None,
    columns: str | Mapping[str, Any] | None = None,
    visits: Any = None,
) -> BatchData | MarkData:
    """Read batch-mark counts from a path, ``"-"`` (standard input), a frame or an array.

    Every option is found from the data unless it is given. ``describe()`` on the result says
    what was read and what was assumed.

    Args:
        source: A text file or workbook, an open file, a frame, a dict of columns or an array.
        layout: ``"triangle"``, ``"square"``, ``"long"``, or ``"marks"``, which gives a
            ``MarkData``.
        sheet: The name of a workbook's sheet, or its number from 1.
        encoding: The encoding of a text file, such as ``"cp1250"``.
        decimal: The decimal mark, ``"point"`` or ``"comma"``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 03/04/2020.
        blanks: Whether a blank count of recaptures is ``"zero"`` or ``"missing"``.
        range: The part of a sheet or text file to read, such as ``"A3:G60"``.
        columns: The heading of each role, as ``"release=Batch,count=Fish"`` or as a dict.
        visits: A table with a row for each visit, or the name or number of its sheet. ``source``
            then holds only the recaptures.

    Returns:
        A ``BatchData``, or a ``MarkData`` where the file is by mark.

    Raises:
        InputError: The source cannot be read, or can be read in two ways. The message names the
            cell, or the option that settles it.

    Examples:
        >>> table = {"release": [1, 1, 2], "occasion": [1, 2, 2], "count": [21, 16, 22]}
        >>> data = bj.read_batch(table)
        >>> data.releases.tolist(), data.recaptures.tolist()
        ([21.0, 22.0], [[0.0, 16.0], [0.0, 0.0]])
    """
    if isinstance(source, BatchData | MarkData):
        return source
    if isinstance(source, HistoryData):
        raise InputError("These are capture histories. Their to_batch() gives batch-mark counts.")
    layout = choice_or_none("--layout", layout, LAYOUTS)
    reading = Reading("", sheet, encoding, decimal, date_order, blanks, range)
    reading.columns, reading.most_occasions = parse_columns(columns), MAX_BATCH_OCCASIONS
    if visits is not None:
        if layout is not None:
            raise InputError("With --visits the layout is found from the headings: omit --layout.")
        return read_with_visits(source, visits, reading)
    loaded = load(source, reading)
    with explained(loaded, reading, batch_from):
        return batch_from(loaded, reading, layout)
