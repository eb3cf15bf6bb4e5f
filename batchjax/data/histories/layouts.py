"""Tell the layouts of capture histories apart."""

from typing import Any

from batchjax.data.histories import HistoryData, inp
from batchjax.data.histories.animals import choose_id
from batchjax.data.histories.columns import read_history_table
from batchjax.data.histories.cuts import Cuts
from batchjax.data.histories.events import WHEN, read_events
from batchjax.data.histories.history_rows import Coding
from batchjax.data.histories.kinds import check_live, refuse_by_headings, refuse_by_statement
from batchjax.data.histories.occasion_columns import has_occasion_columns
from batchjax.data.tables import cells, roles
from batchjax.data.tables.occasions import are_dates, have_an_order
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import Records, first_full_row, header_with, listing_headings
from batchjax.data.tables.sources import as_table
from batchjax.data.tables.table import Table

LAYOUTS = ("columns", "ch", "inp", "events")
_ROLES = ("id", "date", "occasion", "time", "period", "detected", "ch", "freq", "group", "lost")


def histories_from(
    loaded: Table | str,
    reading: Reading,
    layout: str | None = None,
    groups: Any = None,
    coding: Coding | None = None,
    cuts: Cuts | None = None,
) -> HistoryData:
    coding, cuts = coding or Coding(), cuts or Cuts()
    if isinstance(loaded, str):
        refuse_by_statement(loaded, reading)
        if layout == "inp" or (layout is None and inp.looks_like_inp(loaded, reading.name)):
            _refuse_cuts(cuts, reading)
            return check_live(inp.read_inp(loaded, reading, groups, coding), coding)
    elif layout == "inp":
        raise reading.error("--layout inp is for text files.")
    table = as_table(loaded, reading)
    refuse_by_headings(table)
    with listing_headings(table, "id=HEADING,date=HEADING or occasions=FIRST:LAST"):
        is_id_named = "id" in reading.columns
        table = roles.give_roles(table, (*_ROLES, roles.RUN))
        may_be_log = layout in (None, "events") and not reading.run
        if may_be_log and (log := _event_log(table, layout == "events", is_id_named)):
            if coding.occasions is not None or coding.loss is not None:
                raise reading.error(
                    "--occasions and --loss-code are not for an event log. Use --occasion-length, "
                    "and a column 'lost'."
                )
            return read_events(log, cuts, groups)
        _refuse_cuts(cuts, reading)
        return check_live(read_history_table(table, layout, groups, coding), coding)


def _event_log(table: Table, stated: bool, is_id_named: bool) -> Records | None:
    """The records of a log, with the columns of the animal and of the time headed as such."""
    row, usual = roles.usual_headings(table, ("id", "date", "occasion"))
    if (by_name := header_with(table, roles.ID, WHEN)) is not None and by_name != row:
        row, usual = roles.usual_headings(table.take([by_name]), tuple(usual))
        row = by_name
    keys = [cells.key(text) for text in table.row(row)]
    ids = [keys.index("id")] if is_id_named else usual["id"]
    # Histories can have an id and a date of marking too.
    top = table.take(slice(row, row + 200))
    if not stated and (set(keys) & set(roles.HISTORY) or has_occasion_columns(top)):
        return None
    body = table.take(slice(row + 1, None))
    named = [keys.index(name) for name in WHEN if name in keys]
    role, times = _unnamed_times(body, usual, [keys[c] for c in named], by_name is not None)
    if not (ids and (named or times)):
        return Records.below(table, first_full_row(table)) if stated else None
    repeats = any(len(body.column(c).distinct()[0]) < len(body) for c in ids)
    if not (stated or repeats or by_name is not None):
        return None
    headings = {roles.only_one(table, row, role, times): role} if times else {}
    chosen = choose_id(table, row, ids, times or named)
    # The layout takes the first of these names that it finds.
    headings |= {c: f"other_{table.text(row, c)}" for c in ids if c != chosen and keys[c] == "id"}
    if len(ids) > 1 or keys[chosen] not in roles.ID:
        headings[chosen] = "id"
    return Records.below(roles.retitle(table, row, headings), row)


def _unnamed_times(
    body: Table, usual: dict[str, list[int]], named: list[str], is_log_by_name: bool
) -> tuple[str, list[int]]:
    """The role and the columns of a usual heading that says when, if no name says it better."""
    if set(named) & {*roles.DATE, "occasion"} or (is_log_by_name and set(named) - {"time"}):
        return "", []
    if dated := [c for c in usual["date"] if are_dates(body.column(c))]:
        return "date", dated
    # An event may be the word recapture, and a sample the number of a tube.
    columns = {c: body.column(c) for c in ([] if named else usual["occasion"])}
    return "occasion", [
        c for c, x in columns.items() if have_an_order(x) and 2 * len(x.distinct()[0]) <= len(x)
    ]


def _refuse_cuts(cuts: Cuts, reading: Reading) -> None:
    if given := cuts.given():
        raise reading.unknown_layout(
            f"{given[0]} cuts an event log, with columns 'id' and 'date', and this is not one."
        )
