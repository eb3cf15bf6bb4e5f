"""Read the counts of a run in any of their layouts."""

from collections.abc import Mapping
from typing import Any

from batchjax.data.batch import Batches
from batchjax.data.histories import HistoryData
from batchjax.data.limits import MAX_STRATA
from batchjax.data.refusals import explained
from batchjax.data.runs import RunData
from batchjax.data.runs.layouts import LAYOUTS, run_from
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.roles import parse_columns
from batchjax.data.tables.sources import load
from batchjax.errors import InputError
from batchjax.options import choice_or_none


def read_run(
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
) -> RunData:
    """The options are as for ``read_batch``. The layouts are diagonal, lags and matrix."""
    if isinstance(source, RunData):
        return source
    if isinstance(source, Batches | HistoryData):
        raise InputError("These data are not of a run, which needs a table of its strata.")
    layout = choice_or_none("--layout", layout, LAYOUTS)
    reading = Reading("", sheet, encoding, decimal, date_order, blanks, range)
    reading.columns, reading.most_occasions = parse_columns(columns), MAX_STRATA
    loaded = load(source, reading)
    with explained(loaded, reading, run_from):
        return run_from(loaded, reading, layout)
