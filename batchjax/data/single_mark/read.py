"""Read a closed population's data, be they capture histories or totals."""

from contextlib import suppress
from dataclasses import fields
from functools import wraps
from typing import Any

from batchjax.data.batch import Batches
from batchjax.data.histories import HistoryData
from batchjax.data.histories.read import is_history_matrix, read_histories
from batchjax.data.limits import MAX_HISTORY_OCCASIONS
from batchjax.data.refusals import explained
from batchjax.data.single_mark import SingleMarkData
from batchjax.data.single_mark.layouts import LAYOUT, OWN_ROLES, has_totals, single_mark_from
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.roles import parse_columns
from batchjax.data.tables.sources import Loaded, as_table, load
from batchjax.data.tables.table import Table
from batchjax.errors import InputError

_TOP = 20_000  # characters


@wraps(read_histories)
def read_closed(source: Any, **options: Any) -> Any:
    if isinstance(source, SingleMarkData):
        return source
    layout = options.get("layout")
    if (
        layout not in (None, LAYOUT)
        or isinstance(source, HistoryData | Batches)
        or is_history_matrix(source)
    ):
        return read_histories(source, **options)
    shared = {field.name: options[field.name] for field in fields(Reading) if field.name in options}
    reading = Reading(**shared, most_occasions=MAX_HISTORY_OCCASIONS)
    reading.columns = parse_columns(options.get("columns"))
    loaded = load(source, reading)
    if not (
        layout or reading.columns.keys() & {"caught", *OWN_ROLES} or _has_totals(loaded, reading)
    ):
        return read_histories(Loaded(loaded, reading), **options)
    if group := options.pop("groups", None):
        reading.columns["group"] = group
    for name in options.keys() - {*shared, "layout"}:
        if options[name] not in (None, False):
            raise reading.error(f"it holds totals, and {name} is for capture histories.")
    with explained(loaded, reading, single_mark_from):
        return single_mark_from(loaded, reading)


def _has_totals(loaded: Table | str, reading: Reading) -> bool:
    with suppress(InputError):
        top = loaded[: loaded.find("\n", _TOP) + 1 or None] if isinstance(loaded, str) else loaded
        return has_totals(as_table(top, reading.afresh()))
    return False
