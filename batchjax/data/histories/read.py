"""Read capture histories in any of their layouts."""

from datetime import date, timedelta
from typing import Any

import numpy as np

from batchjax.data.batch import Batches
from batchjax.data.histories import HistoryData, inp
from batchjax.data.histories.columns import HISTORY, has_occasion_columns, read_history_table
from batchjax.data.histories.events import WHEN, Cuts, read_events
from batchjax.data.tables import cells, delimited
from batchjax.data.tables.records import Records, first_full_row, header_with
from batchjax.data.tables.sources import load
from batchjax.data.tables.table import Reading, Table
from batchjax.data.wording import quoted
from batchjax.errors import InputError
from batchjax.options import choice_or_none
from batchjax.progress import shows_progress

LAYOUTS = ("columns", "ch", "inp", "events")


@shows_progress("Reading")
def read_histories(
    source: Any,
    *,
    layout: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    blanks: str | None = None,
    groups: str | int | list[str] | tuple[str, ...] | None = None,
    occasions: int | None = None,
    occasion_length: str | float | timedelta | None = None,
    period_length: str | float | timedelta | None = None,
    period_gap: str | float | timedelta | None = None,
    start: str | float | date | None = None,
) -> HistoryData:
    """Read capture histories from a path, ``"-"`` (standard input), a frame or an array.

    ``sheet``, ``encoding``, ``decimal`` and ``date_order`` are as for ``read_batch``.
    ``describe()`` on the result says what was read and what was assumed.

    Args:
        layout: ``"columns"``, ``"ch"``, ``"inp"`` or ``"events"``.
        blanks: Whether a blank cell, or a day with no event, is ``"zero"`` (nothing caught) or
            ``"missing"`` (not sampled).
        groups: For a MARK file, the names of its columns of frequencies, or their number.
            For a table, the columns that define groups.
        occasions: The length of a history, to restore leading zeros that a spreadsheet dropped.
        occasion_length: Cut an event log into occasions of this length, such as ``"12h"``.
        period_length: Cut an event log into primary periods of this length, such as ``"7d"``.
        period_gap: Or start a new period wherever occasions are further apart than this.
        start: When an event log's first occasion begins.
    """
    if isinstance(source, HistoryData):
        return source
    if isinstance(source, Batches):
        raise InputError("These are batch-mark counts, and this analysis needs capture histories.")
    layout = choice_or_none("--layout", layout, LAYOUTS)
    if occasions is not None:
        if not str(occasions).isdecimal() or int(occasions) < 2:
            raise InputError(f"--occasions must be 2 or more, not {quoted(occasions)}.")
        occasions = int(occasions)
    reading = Reading("", sheet, encoding, decimal, date_order, blanks)
    cuts = Cuts(occasion_length, period_length, period_gap, start)
    plain = layout in (None, "columns") and not (cuts.given() or groups or occasions or blanks)
    if plain and _is_history_matrix(source):
        return HistoryData(source, source="the array", layout="columns")
    loaded = load(source, reading)
    if isinstance(loaded, str):
        if layout == "inp" or (layout is None and inp.looks_like_inp(loaded, reading.name)):
            _refuse_cuts(cuts, reading)
            return inp.read_inp(loaded, reading, groups, occasions)
        loaded = delimited.read_text(loaded, reading)
    elif layout == "inp":
        raise reading.error("--layout inp is for text files.")
    if layout in (None, "events") and (log := _event_log(loaded, layout == "events")):
        if occasions is not None:
            raise reading.error("--occasions is not for an event log. Use --occasion-length.")
        return read_events(log, cuts, groups)
    _refuse_cuts(cuts, reading)
    return read_history_table(loaded, layout, groups, occasions)


def _is_history_matrix(source: Any) -> bool:
    """Whether it is an array in ``HistoryData``'s own coding, which needs no reading."""
    if type(source) is not np.ndarray or source.ndim != 2 or source.dtype.kind not in "biuf":
        return False
    return bool(source.size and np.fmax.reduce(source, axis=None) == 1)


def _event_log(table: Table, stated: bool) -> Records | None:
    row = header_with(table, cells.ID, WHEN)
    if stated:
        return Records.below(table, first_full_row(table) if row is None else row)
    # Histories can have an id and a date of marking too.
    if row is None or header_with(table, HISTORY) == row:
        return None
    top = table.take(slice(row, row + 200))
    return None if has_occasion_columns(top) else Records.below(table, row)


def _refuse_cuts(cuts: Cuts, reading: Reading) -> None:
    if given := cuts.given():
        raise reading.error(
            f"{given[0]} cuts an event log, with columns 'id' and 'date', and this is not one."
        )
