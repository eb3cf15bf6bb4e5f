"""The one step that gives columns their roles, for every reader.

A column gets a role from the user's ``columns`` option or from a usual heading, and is then headed
with the role's own name. So the layouts need to know only the names below.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.tables import cells
from batchjax.data.tables.table import Table
from batchjax.data.wording import listed, quoted
from batchjax.errors import InputError

# The names of the columns and rows that have a meaning, as cells.key spells them.
RELEASE = ("release", "cohort", "releaseoccasion", "releasedate", "batch")
OCCASION = ("occasion", "occ", "recaptureoccasion", "recapturedate", "date", "visit", "sample")
DATE = ("date", "datetime", "timestamp", "capturedate")
PERIOD = ("period", "primaryperiod", "primary", "session")
GROUP = ("group", "groups")
MARK = ("mark", "colour", "color")
MARKED = (
    *("marked", "released", "releases", "tagged", "numbermarked", "numberreleased"),
    *("nmarked", "r", "ri"),
)
CAUGHT = ("caught", "catch", "totalcaught", "totalcatch", "numbercaught", "ncaught", "captured")
COUNT = ("count", "counts", "n", "number", "freq", "frequency")
TOTAL = ("total", "totals", "sum", "grandtotal", "rowtotal", "columntotal", "totalrecaptures")
ID = (
    *("id", "animalid", "individualid", "tagid", "deviceid", "individual", "animal", "tag"),
    *("pittag", "ring", "band", "device"),
)
HISTORY = ("ch", "history", "histories", "capturehistory", "encounterhistory", "eh")
FREQ = ("freq", "frequency", "count", "n")
LOST = ("lost", "loss", "lossoncapture", "removed", "dead", "died")
DETECTED = ("caught", "captured", "detected", "detect", "seen", "present")
STRATUM = (
    *("stratum", "strata", "week", "jweek", "julianweek", "statweek", "weekno", "day", "jday"),
    *("julianday", "doy", "time", "occasion"),
)

RUN = "occasions"  # the role of several columns
_NUMBER_OF = "(no|nr|n|num|number)(of)?(fish|animals)?"
_SAMPLING = "(capture|catch|collect|trap|sampl|survey|visit|event|obs|seen|sight|caught)[a-z]*"
_BRACKETS = re.compile(r"\(.*?\)|\[.*?\]")


class Role(NamedTuple):
    """``names`` are the keys that the layouts look for, and ``usual`` matches further ones."""

    names: tuple[str, ...]
    usual: str = ""

    def suits(self, heading: str) -> bool:
        """Whether the heading is usual for the role, with or without units in brackets."""
        key = cells.key(_BRACKETS.sub("", cells.folded(heading)))
        return key in self.names or bool(key and re.fullmatch(self.usual, key))


ROLES = {
    "id": Role(
        ID,
        "(animal|individual|indiv|ind|tag|pit|pittag|eartag|ring|band|chip|microchip|transponder)"
        "(id|no|nr|num|number|code)?|(fish|bird)(id|code)",
    ),
    "date": Role(DATE, f"date(time)?(of)?{_SAMPLING}|{_SAMPLING}date(time)?"),
    "occasion": Role(
        tuple(name for name in OCCASION if name != "date"),
        "(sampling|capture|trap)?(occasion|event|sample|visit|night|survey)(no|nr|num|number)?",
    ),
    "time": Role(("time",)),
    "period": Role(PERIOD),
    "ch": Role(HISTORY),
    "freq": Role(FREQ),
    "lost": Role(LOST),
    "detected": Role(DETECTED),
    "group": Role(GROUP),
    "release": Role(RELEASE, "(release|cohort|batch)(no|nr|num|number)"),
    "count": Role(COUNT),
    "mark": Role(MARK, "(mark|tag|dye)colou?r"),
    "marked": Role(MARKED, f"{_NUMBER_OF}(marked|tagged|released)"),
    "caught": Role(CAUGHT, f"{_NUMBER_OF}(caught|captured|sampled|examined)"),
    "removed": Role(("removed",), f"{_NUMBER_OF}removed"),
    "stratum": Role(STRATUM),
    "released": Role(
        ("released",), f"n1|releases|({_NUMBER_OF})?(marked|tagged|marks)?(released|marked|tagged)"
    ),
    "recaptured": Role(("recaptured",), f"m2|({_NUMBER_OF})?(recap(ture)?[sd]?|recover(ed|ies))"),
    "unmarked": Role(("unmarked",), f"u2|({_NUMBER_OF})?un(marked|tagged|clipped)(caught|catch)?"),
    "returned": Role(
        ("returned",),
        f"ret(urned)?marks|({_NUMBER_OF})?(marks|marked)?(returned|released)(alive|marked)?",
    ),
    "new": Role(("new",), f"({_NUMBER_OF})?(newlymarked|newmarks|newtags)"),
    "at_large": Role(("atlarge",), "(marks|marked[a-z]*)atlarge"),
}
_ALSO_CALLED = {"released": "marked", "cohort": "release", "colour": "mark", "history": "ch"}
_ALSO_CALLED |= {"week": "stratum", "recaptures": "recaptured"}


def parse_columns(value: Any) -> dict[str, Any]:
    """Each role's heading, from a dict or from text such as ``id=PIT,date=Date captured``."""
    if value is None or isinstance(value, Mapping):
        pairs = list((value or {}).items())
    elif isinstance(value, str):
        pairs = [part.partition("=")[::2] for part in re.split(r",(?=\s*[\w.]+\s*=)", value)]
    else:
        pairs = [(value, "")]
    columns: dict[str, Any] = {}
    for role, heading in pairs:
        role = str(role).strip().lower()
        if heading is None or not str(heading).strip():
            raise InputError(
                "--columns must give a heading for each role, as in 'id=PIT,date=Date captured', "
                f"not {quoted(value)}."
            )
        if role in columns:
            raise InputError(f"--columns gives the role {quoted(role)} twice.")
        columns[role] = heading
    return columns


def columns_of(table: str, columns: Mapping[str, Any]) -> dict[str, Any]:
    """The roles that are written as ``table.role``."""
    prefix = f"{table}."
    return {role.removeprefix(prefix): x for role, x in columns.items() if role.startswith(prefix)}


def give_roles(table: Table, roles: Sequence[str], *, leave_absent: bool = False) -> Table:
    """The table with the columns that the user named headed by their roles, and no title.

    With ``leave_absent``, headings that it lacks stay in ``reading.columns`` for another table.
    """
    reading = table.reading
    wanted = {role: _known_role(role, roles) for role in reading.columns}
    if not wanted:
        return table
    rows = [table.row(row) for row, _ in table.top()]
    places = [{x: _places(row, x, reading.columns[x]) for x in wanted} for row in rows]
    row = int(np.argmax([sum(map(bool, each.values())) for each in places]))
    found = {given: columns for given, columns in places[row].items() if columns}
    for given in wanted:
        if given not in found and not leave_absent:
            raise reading.unknown_layout(
                f"--columns names {quoted(reading.columns[given])} for {given}, but no column is "
                "headed so."
            )
    if not found:
        return table
    headings: dict[int, str] = {}
    for given, columns in found.items():
        if wanted[given] == RUN:
            reading.run = tuple(table.columns[columns].tolist())
        elif len(columns) > 1:
            cause = f"a second column is named {quoted(rows[row][columns[1]])}."
            raise table.error(row, columns[1], cause)
        elif columns[0] in headings:
            raise table.error(row, columns[0], "--columns gives this column two roles.")
        else:
            headings[columns[0]] = wanted[given]
        del reading.columns[given]
    taken = {name for role in headings.values() for name in ROLES.get(role, Role((role,))).names}
    rivals = {
        column: f"other_{text}"
        for column, text in enumerate(rows[row])
        if cells.key(text) in taken and column not in headings
    }
    reading.header = int(table.lines[row])
    table = retitle(table, row, headings | rivals)
    return table.skip(np.arange(len(table)) < row, "a title")


def usual_headings(table: Table, roles: Sequence[str]) -> tuple[int, dict[str, list[int]]]:
    """The row that has headings for most of these roles, and the columns that suit each."""
    best: tuple[int, dict[str, list[int]]] = (0, {role: [] for role in roles})
    for row, keys in table.top():
        words = np.flatnonzero(table.words.kinds[table.codes[row]] == cells.TEXT).tolist()
        found = {x: [c for c in words if ROLES[x].suits(table.text(row, c))] for x in roles}
        if len(keys) > 1 and sum(map(bool, found.values())) > sum(map(bool, best[1].values())):
            best = row, found
    return best


def recognise(table: Table, roles: Sequence[str]) -> Table:
    """The table with usual headings replaced, for each role that no column has by name."""
    row, found = usual_headings(table, roles)
    keys, headings = set(map(cells.key, table.row(row))), {}
    for role, columns in found.items():
        if columns and not keys & set(ROLES[role].names):
            headings[only_one(table, row, role, columns)] = role
    return retitle(table, row, headings)


def only_one(table: Table, row: int, role: str, columns: Sequence[int], what: str = "") -> int:
    """The column, or a question if there are several."""
    if len(columns) > 1:
        names = [table.text(row, column) for column in columns]
        raise table.reading.error(
            f"the columns {listed(map(quoted, names))} could each be {what or f'the {role}'}. Say "
            f"which, as in --columns {quoted(f'{role}={names[-1]}')}."
        )
    return columns[0]


def retitle(table: Table, row: int, headings: Mapping[int, str]) -> Table:
    """Head these columns anew, with a note for each."""
    changed = {
        c: name for c, name in headings.items() if cells.key(table.text(row, c)) != cells.key(name)
    }
    for column, name in changed.items():
        table.reading.note(f"Read the column {quoted(table.text(row, column))} as {quoted(name)}.")
    return table.retitled(row, changed) if changed else table


def _known_role(given: str, roles: Sequence[str]) -> str:
    for role in (given, _ALSO_CALLED.get(given, given)):
        if role in roles:
            return role
    raise InputError(
        f"--columns: these data have no role {quoted(given)}. The roles are {', '.join(roles)}."
    )


def _places(row: list[str], role: str, heading: Any) -> list[int]:
    """The columns that a heading names. Occasions take a run, a wildcard or a list."""
    if role != RUN:
        return _headed(row, heading)
    if isinstance(heading, Iterable) and not isinstance(heading, str):
        each = [_headed(row, name) for name in heading]
        return sorted({columns[0] for columns in each}) if all(each) else []
    text = cells.folded(str(heading))
    if "*" in text:
        pattern = text.replace("[", "[[]")
        return [c for c, name in enumerate(row) if fnmatchcase(cells.folded(name), pattern)]
    for colon in re.finditer(":", text):
        first, last = _headed(row, text[: colon.start()]), _headed(row, text[colon.end() :])
        if first and last and first[0] < last[0]:
            return list(range(first[0], last[0] + 1))
    return []


def _headed(row: list[str], heading: Any) -> list[int]:
    """The columns with this heading: as written, or else whatever its case and punctuation."""
    text = cells.clean(cells.spell(heading))
    for spelling in (str, cells.folded, cells.key):
        columns = [c for c, name in enumerate(row) if spelling(name) == spelling(text) != ""]
        if columns:
            return columns
    return []
