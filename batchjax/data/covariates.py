"""The user's covariates: values for occasions, cohorts or groups."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from batchjax.data.batch import Batches
from batchjax.data.histories import HistoryData
from batchjax.data.runs import RunData
from batchjax.data.tables import cells, dates, roles
from batchjax.data.tables.cells import NUMBER, TEXT
from batchjax.data.tables.occasions import are_dates
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import Records, first_full_row, header_with
from batchjax.data.tables.sources import read_table
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed, quoted
from batchjax.errors import InputError

_Study = Batches | HistoryData | RunData

_KEYS = {
    "group": roles.GROUP,
    "cohort": ("cohort", "release", "releaseoccasion", "releasedate"),
    "occasion": ("occasion", "occ"),
}
_KEY_NAMES = ("date", *(name for names in _KEYS.values() for name in names))


@dataclass(frozen=True, eq=False)
class Covariate:
    """``values[g, i]`` is for group ``g`` and cohort ``i`` if it varies by cohort, else occasion.

    ``values`` holds floats with NaN for missing, or str objects with None for missing. ``keys``
    are those of group, occasion and cohort that it varies with. ``notes`` are the assumptions
    made in reading its table.
    """

    values: np.ndarray
    keys: tuple[str, ...]
    notes: tuple[str, ...] = ()


class _Columns(dict[str, list[Any]]):
    """A table as JSON would hold it, which still knows its source for the sake of messages."""

    source = ""
    notes: tuple[str, ...] = ()

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.source}: {cause}")


def read_covariates(
    source: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    columns: Mapping[str, Any] | None = None,
) -> list[dict[str, list[Any]]]:
    """Read a table of covariates, or a list of tables, into a form that JSON can hold.

    A table is a path, a frame or a dict of sequences. The options are those of ``read_batch``.
    """
    several = isinstance(source, list | tuple) and not any(
        isinstance(item, list | tuple) for item in source
    )
    tables: list[dict[str, list[Any]]] = []
    absent = dict(columns or {})
    for item in source if several else [source]:
        if isinstance(item, _Columns):
            tables.append(item)
            absent = {}
        elif item is not None and not (isinstance(item, Mapping) and not item):
            reading = Reading("", sheet, encoding, decimal, date_order, columns=dict(columns or {}))
            tables.append(_read_one(item, reading))
            absent = {role: x for role, x in absent.items() if role in reading.columns}
    for role, heading in absent.items():
        raise InputError(
            f"--columns names {quoted(heading)} for {role}, but no covariates have it."
        )
    return tables


def read_columns(source: Any, **options: Any) -> dict[str, np.ndarray]:
    """Each named column of a plain table, as floats or as str objects.

    In a dict, a single value stands for all rows. The options are those of ``read_covariates``.
    """
    if isinstance(source, Mapping):
        single = {name for name, value in source.items() if np.array(value, object).ndim == 0}
        rows = next((len(value) for name, value in source.items() if name not in single), 1)
        source = {name: [v] * rows if name in single else v for name, v in source.items()}
    records = _records(source, Reading(**options))
    return {name: column.variable() for name, column in records.rest().items()}


def _records(source: Any, reading: Reading) -> Records:
    if hasattr(source, "iloc"):
        names = [*source.index.names, *getattr(source, "columns", ())]
        if not any(cells.key(str(name)) in _KEY_NAMES for name in names):
            # With no key, a row of NaN holds an occasion's place and is not an empty row.
            source = source.to_frame() if source.ndim == 1 else source
            factors = {
                name: "category" for name, x in source.dtypes.items() if x.name == "category"
            }
            source = source.astype(object).where(source.notna(), "NA").astype(factors)
    table = read_table(source, reading)
    if isinstance(source, Mapping):
        reading.name = "the covariates"
    table = roles.give_roles(table, ("date", *_KEYS), leave_absent=True)
    start = 0 if table.lines[0] == 0 else header_with(table, _KEY_NAMES)
    records = Records.below(table, first_full_row(table) if start is None else start)
    if table.lines[0] and _is_units(records.body):
        records.body = records.body.skip(np.arange(len(records.body)) == 0, "units")
    records.header.refuse(
        (records.header.kinds == NUMBER) & (records.header.columns > (table.width > 1)),
        "{} is not a name. Covariates need a header that names each column.",
    )
    body = records.body
    short = (body.columns > body.widths[:, None]) & (reading.delimiter == " ")
    body.refuse(short, "the row is ragged: it ends before this cell. Write NA for no value.")
    return records


def _is_units(body: Table) -> bool:
    """Whether the first row holds units such as (mm) over columns of numbers."""
    kinds = body.take(slice(3)).kinds
    over_numbers = (kinds[0] == TEXT) & (kinds[1:].max(axis=0, initial=0) == NUMBER)
    units = all(re.fullmatch(r"[^\d#]{0,12}\d?[)\]]?", text) for text in body.row(0))
    return len(body) > 2 and over_numbers.any() and units and not (kinds[0] == NUMBER).any()


def _read_one(source: Any, reading: Reading) -> _Columns:
    records, columns = _records(source, reading), _Columns()
    keys = {name: records.find(names) for name, names in _KEYS.items()}
    date = records.find(("date",))
    if not (date or records.names[0] or any(keys.values())) and are_dates(records.body.column(0)):
        date = records.body.column(0)  # a frame's index
    if keys["occasion"] is None and keys["cohort"] is None:
        keys["occasion"] = date
    elif date:
        reading.note("The date column was not used: the occasion or cohort column is the key.")
    if keys["occasion"] and keys["cohort"]:
        raise reading.error(
            "it has both an occasion and a cohort column. Give a table for each of the two."
        )
    for name, column in keys.items():
        if column:
            column.refuse(column.kinds < NUMBER, f"every row needs its {name}, but this is {{}}.")
            columns[name] = _key_texts(column, name)
    for name, column in records.rest().items():
        values = column.variable().tolist()
        columns[name] = [None if isinstance(v, float) and math.isnan(v) else v for v in values]
    if not set(columns) - set(_KEYS):
        raise reading.error("it has no column of covariate values.")
    columns.source, columns.notes = reading.name, tuple(reading.notes)
    return columns


def _key_texts(column: Table, name: str) -> list[str]:
    if name != "group" and are_dates(column):
        return [dates.iso(seconds) for seconds in column.dates()[:, 0].tolist()]
    if name != "group" and (column.kinds == NUMBER).all():
        return [f"{number:.15g}" for number in column.numbers()[:, 0]]
    return [cells.label(column.text(row)) for row in range(len(column))]


def align(source: Any, data: _Study) -> dict[str, Covariate]:
    """Each covariate of ``source``, laid out by the groups and occasions of ``data``.

    ``source`` is anything that ``read_covariates`` takes or returns.
    """
    aligned: dict[str, Covariate] = {}
    for table in read_covariates(source):
        assert isinstance(table, _Columns)
        for name, covariate in _align_one(table, data).items():
            if name in aligned:
                raise table.error(f"the covariate {quoted(name)} is in two tables.")
            aligned[name] = covariate
    return aligned


def _align_one(table: _Columns, data: _Study) -> dict[str, Covariate]:
    k, size = data.occasions, len(data.groups or ("",))
    rows, notes = len(next(iter(table.values()))), list(table.notes)
    group_key, group = _groups(table, data)
    axis = next((name for name in ("cohort", "occasion") if name in table), None)
    if axis:
        position = _positions(table, axis, data, notes)
    elif group is None or np.bincount(group).max() > 1:
        axis, position = "occasion", _in_row_order(table, group, rows, k)
    # row_of[g, j] is the row that holds the value; -1 picks the missing value appended below.
    row_of = np.full((size, k), -1)
    for row in range(rows):
        if axis and position[row] < 0:
            continue
        at = (slice(None) if group is None else group[row], position[row] if axis else slice(None))
        if (row_of[at] >= 0).any():
            advice = "Is a group column missing?" if group is None and size > 1 else "Keep one."
            raise table.error(f"{axis} {quoted(table[axis or ''][row])} has two rows. {advice}")
        row_of[at] = row
    covariates = {}
    for name, column in table.items():
        if name not in (*_KEYS, group_key):
            words = any(isinstance(value, str) for value in column)
            values = np.array([*column, None], object if words else float)[row_of]
            varies = {"group": _differs(values, values[:1]), axis: _differs(values, values[:, :1])}
            keys = tuple(key for key, does in varies.items() if key and does)
            covariates[name] = Covariate(values, keys)
    named = tuple(f"{table.source}: {note}" for note in notes)
    return {name: replace(covariate, notes=named) for name, covariate in covariates.items()}


def _differs(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(((a != b) & ((a == a) | (b == b))).any())


def _groups(table: _Columns, data: _Study) -> tuple[str | None, np.ndarray | None]:
    """The name of the column that gives each row's group, and the groups' indices."""
    site = next((name for name in table if cells.key(name) == "site" and data.groups), None)
    name = "group" if "group" in table else site
    if name is None:
        return None, None
    texts = [cells.spell(value) for value in table[name]]
    if not data.groups:
        if len(set(texts)) > 1:
            raise table.error("it has several groups, but the data have none.")
        return name, np.zeros(len(texts), int)
    number = {group.casefold(): g for g, group in enumerate(data.groups)}
    index = [
        data.groups.index(text) if text in data.groups else number.get(text.casefold(), -1)
        for text in texts
    ]
    if -1 not in index:
        return name, np.array(index)
    if name != "group":
        return None, None
    raise table.error(
        f"the group {quoted(texts[index.index(-1)])} is not in the data, whose groups are "
        f"{listed(data.groups)}."
    )


def _in_row_order(table: _Columns, group: np.ndarray | None, rows: int, k: int) -> np.ndarray:
    group = np.zeros(rows, int) if group is None else group
    position = np.empty(rows, int)
    for g in np.unique(group):
        if (n := (group == g).sum()) != k:
            raise table.error(
                f"{counted(n, 'row')} of values for {k} occasions. Give a row for each occasion, "
                "with NA where none applies, or add an occasion column. Survival belongs to the "
                "occasion that starts its interval, and capture begins at occasion 2."
            )
        position[group == g] = np.arange(k)
    return position


def _positions(table: _Columns, axis: str, data: _Study, notes: list[str]) -> np.ndarray:
    """Each row's occasion or cohort, or -1 for a date on which there was no occasion."""
    texts, k = table[axis], data.occasions
    cohorts = getattr(data, "cohort_labels", None) if axis == "cohort" else None
    labels = [data.occasion_labels or (), cohorts or ()]
    known = {name.casefold(): j for names in labels for j, name in enumerate(names)}
    by_label = np.array([known.get(text.casefold(), -1) for text in texts])
    numbers = {str(j + 1): j for j in range(k)}
    by_number = np.array([numbers.get(text, -1) for text in texts])
    if by_label.min() >= 0 and by_number.min() >= 0 and (by_label != by_number).any():
        raise table.error(
            f"the {axis}s {listed(texts)} could be the data's labels or count from 1. "
            f"Give a row for each of the {k}, with NA where there is no value."
        )
    for position in (by_label, by_number):
        if position.min() >= 0:
            return position
    if all(cells.classify(text)[0] == TEXT and dates.is_date(text) for text in texts):
        return _by_date(table, texts, data, notes)
    best = max(by_label, by_number, key=lambda position: (position >= 0).sum())
    also = f", or its label ({listed(labels[1] or labels[0])})" if known else ""
    raise table.error(
        f"the {axis} {quoted(texts[best.argmin()])} is not in the data. Give its number from 1 "
        f"to {k}{also}."
    )


def _by_date(table: _Columns, texts: list[str], data: _Study, notes: list[str]) -> np.ndarray:
    labels = list(data.occasion_labels or ())
    if not labels or not all(map(dates.is_date, labels)):
        labels = sorted(set(texts))
        if len(labels) != data.occasions:
            raise table.error(
                f"it has {counted(len(labels), 'date')}, but the data have {data.occasions} "
                "occasions and no dates. Number the occasions from 1 instead."
            )
        notes.append("The data have no dates, so these dates were taken as the occasions in turn.")
    seconds = dates.read_dates([*labels, *texts], None, lambda _: table.source, notes)
    own, given = seconds[: len(labels)], seconds[len(labels) :]
    if len(set(own // 86400)) == len(own):
        own, given = own // 86400, given // 86400
    known = {moment: j for j, moment in enumerate(own.tolist())}
    position = np.array([known.get(moment, -1) for moment in given.tolist()])
    if position.max() < 0:
        raise table.error(f"none of its dates is an occasion of the data ({listed(labels)}).")
    if unused := (position < 0).sum():
        notes.append(f"Ignored {counted(unused, 'row')} for dates that are not occasions.")
    return position
