"""A table of totals, under the headings that textbooks and programs give it."""

import re

import numpy as np

from batchjax.data.checks import repeated
from batchjax.data.histories.occasion_columns import has_occasion_columns
from batchjax.data.single_mark import Samples, SingleMarkData
from batchjax.data.tables import cells, roles
from batchjax.data.tables.cells import NUMBER
from batchjax.data.tables.occasions import have_an_order, read_occasions
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import Records, first_full_row, header_with, listing_headings
from batchjax.data.tables.sources import as_table
from batchjax.data.tables.table import Table
from batchjax.data.wording import quoted

LAYOUT = "totals"
OWN_ROLES = ("recaptured", "returned", "new", "at_large")
_ROLES = ("caught", *OWN_ROLES, "removed", "occasion", "group")
# Case matters here, and R means one thing to Seber and another to Ricker.
_SYMBOLS = (
    {"n": "caught", "m": "recaptured", "R": "returned", "M": "at_large"},
    {"C": "caught", "R": "recaptured", "M": "at_large"},
)
_WHEN = (*roles.OCCASION, "t", "i", "time", "day", "week")


def has_totals(table: Table) -> bool:
    """Capture histories may have such headings too: beside their occasions, or as their names."""
    row, found = roles.usual_headings(table, ("caught", "recaptured", "id", "ch"))
    if found["id"] or found["ch"]:
        return False
    caught = found["caught"] if found["recaptured"] else []
    if symbols := _symbols(table):
        row, caught = symbols[0], [c for c, role in symbols[1].items() if role == "caught"]
    top = table.take(slice(row, row + 200))
    return bool((top.values[1:, caught] > 1).any()) and not has_occasion_columns(top)


def _symbols(table: Table) -> tuple[int, dict[int, str]] | None:
    """The row that is headed with letters, which may have a subscript, and their roles."""
    for row, _ in table.top():
        letters = [re.sub(r"(?<=^[nmRMC])[_.( ]?[tij]\)?$", "", text) for text in table.row(row)]
        for symbols in _SYMBOLS:
            if set(list(symbols)[:2]) <= set(letters):
                return row, {c: symbols[x] for c, x in enumerate(letters) if x in symbols}
    return None


def single_mark_from(loaded: Table | str, reading: Reading) -> SingleMarkData:
    table = as_table(loaded, reading)
    with listing_headings(table, "caught=HEADING,recaptured=HEADING,returned=HEADING"):
        table = roles.give_roles(table, _ROLES)
        if symbols := _symbols(table):
            table = roles.retitle(table, *symbols)
        table = roles.recognise(table, _ROLES[:-2])
        row = header_with(table, ("recaptured",))
        records = Records.below(table, first_full_row(table) if row is None else row)
        columns = {
            "caught": records.need(roles.CAUGHT),
            "recaptured": records.need(("recaptured",)),
        }
        for role in ("returned", "new", "removed", "at_large"):
            if column := records.find([cells.key(role)]):
                columns[role] = column
        group, when = records.find(roles.GROUP), records.find(_WHEN)
        for name in records.rest() if len(columns) == 2 else ():
            if re.search("mark|tag|releas|dead|died|lost|kill", name.casefold()):
                raise reading.unknown_layout(
                    f"the column {quoted(name)} could count all the marked animals returned, the "
                    "newly marked, those at large, or those removed. Give it the role returned, "
                    "new, at_large or removed."
                )
    if len(columns) == 2:
        reading.note("Every animal caught was taken to be marked and returned.")
    names, level = group.levels("group") if group else ([""], np.zeros(len(records.body), int))
    each = []
    for number in range(len(names)):
        rows = _in_order(np.flatnonzero(level == number), when)
        each.append(_samples({role: column.take(rows) for role, column in columns.items()}))
    labels = tuple(name for name, x in zip(names, each, strict=True) for _ in x.caught)
    return SingleMarkData(
        *np.hstack(each), group=labels if len(names) > 1 else None, layout=LAYOUT, **reading.told
    )


def _in_order(rows: np.ndarray, when: Table | None) -> np.ndarray:
    if when is None:
        return rows
    own = when.take(rows)
    own.refuse(own.kinds < NUMBER, "every row needs an occasion, but this is {}.")
    position = read_occasions(own, in_order=not have_an_order(own)).position
    own.refuse(
        repeated(position),
        "this is a second row for the occasion {}. If there are several populations, name their "
        "column 'group'.",
    )
    if (np.diff(position) < 0).any():
        own.reading.note("The rows were put in order of time.")
    return rows[np.argsort(position)]


def _samples(columns: dict[str, Table]) -> Samples:
    """No mark is out on the first occasion, and the last one's releases are never seen again."""
    values, reading = {}, columns["caught"].reading
    count = len(columns["caught"])
    if count < 2:
        raise reading.error("a population has only one sample, and at least 2 are needed.")
    for role, column in columns.items():
        unknown = np.isnan(counts := column.counts()[:, 0])
        if role != "caught":
            unknown[0 if role in ("recaptured", "at_large") else -1] = False
            unknown &= (column.kinds[:, 0] > cells.DASH) | (reading.blanks != "zero")
        column.refuse(unknown, "this count is needed, and is {}. Write 0 if there were none.")
        values[role] = np.nan_to_num(counts)
    caught, recaptured = values["caught"], values["recaptured"]
    returns = {
        "returned": lambda x: x,
        "new": lambda x: x + recaptured,
        "removed": lambda x: caught - x,
        "at_large": lambda x: np.append(np.diff(x) + recaptured[:-1], 0),
    }
    given = [role for role in returns if role in values]
    returned = returns[given[0]](values[given[0]]) if given else caught
    samples = Samples(caught, recaptured, returned)
    if given:
        columns["returned"] = columns[given[0]]
        columns["returned"].refuse(returned < 0, "{} leaves fewer than no animals to return.")
    if "at_large" in values:
        columns["at_large"].refuse(
            values["at_large"] != samples.at_large,
            "{} is not the number of marks that the earlier rows leave at large.",
        )
    if fault := samples.fault():
        raise columns[fault[0]].error(fault[1], 0, f"{fault[2]}.")
    if "removed" in values and given[0] != "removed":
        columns["removed"].refuse(
            np.append((caught - returned != values["removed"])[:-1], False),
            "{} were removed, which is not the catch less the marked animals returned.",
        )
    return samples
