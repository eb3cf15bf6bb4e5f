"""Tell the layouts of batch-mark counts apart."""

from batchjax.data.batch import Batches
from batchjax.data.batch.log import LOG_NAMES, read_log
from batchjax.data.batch.long import read_long
from batchjax.data.batch.matrix import read_matrix
from batchjax.data.tables import roles
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import Records, first_full_row, header_with, listing_headings
from batchjax.data.tables.sources import as_table
from batchjax.data.tables.table import Table

LAYOUTS = ("triangle", "square", "long", "marks")
BATCH_ROLES = (
    "date",
    "occasion",
    "release",
    "count",
    "mark",
    "marked",
    "caught",
    "removed",
    "group",
)
_LONG_NAMES = (roles.RELEASE, roles.OCCASION, roles.COUNT)


def batch_from(loaded: Table | str, reading: Reading, layout: str | None = None) -> Batches:
    table = as_table(loaded, reading)
    with listing_headings(table, "release=HEADING,occasion=HEADING,count=HEADING"):
        table = roles.recognise(roles.give_roles(table, (*BATCH_ROLES, roles.RUN)), BATCH_ROLES)
        if layout in (None, "marks") and not reading.run:
            row = _log_header(table)
            if row is not None or layout == "marks":
                return read_log(Records.below(table, first_full_row(table) if row is None else row))
        if layout in (None, "long") and not reading.run:
            row = header_with(table, *_LONG_NAMES)
            if row is None:
                row = _misnamed_long_header(table)
            if row is not None or layout == "long":
                start = first_full_row(table) if row is None else row
                return read_long(Records.below(table, start))
        return read_matrix(table, layout)


def _log_header(table: Table) -> int | None:
    """The other layouts may name colours and catches too, beside a count or numbered occasions."""
    for row, keys in table.top():
        found = sum(bool(set(keys) & set(names)) for names in LOG_NAMES)
        numbered = sum(any(map(str.isdigit, key)) for key in keys)
        # Catches and releases by occasion lack only the marks, and should be told so.
        if not numbered and set(keys) & set(roles.MARKED) and not set(keys) & set(roles.RELEASE):
            found += 1
        if found >= len(LOG_NAMES) and numbered < 2 and not set(keys) & set(roles.COUNT):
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
