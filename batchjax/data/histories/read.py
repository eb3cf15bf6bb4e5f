"""Read capture histories in any of their layouts."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np

from batchjax.data.batch import Batches
from batchjax.data.histories import HistoryData
from batchjax.data.histories.cuts import Cuts
from batchjax.data.histories.history_rows import Coding
from batchjax.data.histories.layouts import LAYOUTS, histories_from
from batchjax.data.limits import MAX_HISTORY_OCCASIONS
from batchjax.data.refusals import explained
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.roles import parse_columns
from batchjax.data.tables.sources import load
from batchjax.errors import InputError
from batchjax.options import choice_or_none
from batchjax.progress import shows_progress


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
    range: str | None = None,
    columns: str | Mapping[str, Any] | None = None,
    loss_code: str | int | None = None,
    live: bool = False,
) -> HistoryData:
    """Read capture histories from a path, ``"-"`` (standard input), a frame or an array.

    ``describe()`` on the result says what was read and what was assumed.

    Args:
        source, sheet, encoding, decimal, date_order, range: As for ``read_batch``.
        layout: ``"columns"``, ``"ch"``, ``"inp"`` or ``"events"``.
        blanks: Whether a blank cell, or a day with no event, is ``"zero"`` (nothing caught) or
            ``"missing"`` (not sampled).
        groups: For a MARK file, the names of its columns of frequencies, or their number.
            For a table, the columns that define groups.
        occasions: The length of a history, to restore leading zeros that a spreadsheet dropped.
        occasion_length: Cut an event log into occasions of this length, such as ``"12h"``
            or ``"1y"``.
        period_length: Cut an event log into primary periods of this length, such as ``"7d"``.
        period_gap: Or start a new period wherever occasions are further apart than this.
        start: When an event log's first occasion begins.
        columns: The heading of each role, as ``"id=PIT,date=Date captured"`` or as a dict. The
            role ``occasions`` takes a run (``visit1:visit5``), a wildcard or a list.
        loss_code: What stands in a history for a capture after which the animal was not released.
        live: The histories are of live recaptures, even if they look like live/dead pairs.

    Returns:
        The histories, with any periods, times, groups and covariates that the source shows.

    Raises:
        InputError: The source cannot be read, can be read in two ways, or holds another kind of
            data.

    Examples:
        >>> log = {"id": ["A", "B", "A"], "date": ["2025-05-01", "2025-05-01", "2025-05-08"]}
        >>> data = bj.read_histories(log)
        >>> data.histories.tolist(), data.times.tolist()
        ([[1, 1], [1, 0]], [0.0, 7.0])
    """
    if isinstance(source, HistoryData):
        return source
    if isinstance(source, Batches):
        raise InputError("These are batch-mark counts, and this analysis needs capture histories.")
    layout = choice_or_none("--layout", layout, LAYOUTS)
    groups = int(groups) if isinstance(groups, float) and groups.is_integer() else groups
    coding = Coding.parse(occasions, loss_code, live)
    reading = Reading("", sheet, encoding, decimal, date_order, blanks, range)
    reading.columns, reading.most_occasions = parse_columns(columns), MAX_HISTORY_OCCASIONS
    cuts = Cuts(occasion_length, period_length, period_gap, start)
    others = cuts.given() or groups or occasions or blanks or range or columns or coding.loss
    if layout in (None, "columns") and not others and is_history_matrix(source):
        return HistoryData(source, source="the array", layout="columns")
    loaded = load(source, reading)
    with explained(loaded, reading, histories_from):
        return histories_from(loaded, reading, layout, groups, coding, cuts)


def is_history_matrix(source: Any) -> bool:
    """Whether it is an array in ``HistoryData``'s own coding, which needs no reading."""
    if type(source) is not np.ndarray or source.ndim != 2 or source.dtype.kind not in "biuf":
        return False
    return bool(source.size and np.fmax.reduce(source, axis=None) == 1)
