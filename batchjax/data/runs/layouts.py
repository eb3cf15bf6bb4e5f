"""The layouts of a run: a row for each stratum, with its recaptures in one column, in a column for
each lag, or in a column for each stratum of recovery."""

import re
from itertools import groupby
from typing import Any

import numpy as np

from batchjax.data.batch.log import occasion_covariates
from batchjax.data.checks import repeated
from batchjax.data.runs import RunData
from batchjax.data.runs.strata import RunStrata, read_strata, with_dates
from batchjax.data.tables import cells, dates, roles
from batchjax.data.tables.cells import BLANK, DASH, NUMBER
from batchjax.data.tables.occasions import are_dates, figures, stem
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import Records, first_full_row, header_with, listing_headings
from batchjax.data.tables.sources import as_table
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed, quoted

LAYOUTS = ("diagonal", "lags", "matrix")
_ROLES = ("stratum", "date", "released", "recaptured", "unmarked")
_OF_RECAPTURES = re.compile(r"|x|m|r|(recap|recov|lag|day|week|stratum).*")


def run_from(loaded: Table | str, reading: Reading, layout: str | None = None) -> RunData:
    table = as_table(loaded, reading)
    example = "stratum=HEADING,released=HEADING,recaptured=HEADING,unmarked=HEADING"
    with listing_headings(table, example):
        table = roles.recognise(roles.give_roles(table, (*_ROLES, roles.RUN)), _ROLES[1:])
        row = header_with(table, ("released",))
        records = Records.below(table, first_full_row(table) if row is None else row)
        catch_row = _take_catch_row(records)
        released, date = records.need(("released",)), records.find(roles.DATE)
        unmarked = None if catch_row else records.need(("unmarked",))
        numbered, total = records.find(roles.STRATUM), records.find(("recaptured",))
        when = numbered or date or _first_column(records, catch_row is not None)
        chosen = [] if layout == "diagonal" else _recapture_columns(records, total is not None)
        if not chosen and (total is None or catch_row or layout in ("lags", "matrix")):
            raise reading.unknown_layout(
                "it needs a column 'recaptured', or one for each lag or stratum of recovery."
            )
    header = records.header.take(columns=chosen)
    block = records.body.take(columns=chosen) if chosen else total
    assert block is not None
    layout = layout or _layout(header, when, catch_row is not None)
    if catch_row and layout != "matrix":
        raise reading.error("a row of unmarked fish belongs to a matrix. Give them a column.")
    strata, rows, recovery = _places(layout, header, when, len(block), catch_row is not None)
    if numbered and date:
        strata = with_dates(strata, date, rows)
    k = len(strata.labels)
    catches = np.full(k, np.nan)
    if catch_row:
        (in_row,) = _counts(catch_row.take(columns=chosen), "missing", "unmarked fish")
        catches[recovery[0]] = in_row
    elif unmarked:
        catches[rows] = _counts(unmarked, "missing", "unmarked fish")[:, 0]
    marked, recaptures = _marked(released, block, total if chosen else None, rows, recovery, k)
    _skip_untrapped(recaptures, marked, catches, strata, reading)
    heading = (
        cells.key(records.names[records.body.columns.searchsorted(when.columns[0])]) if when else ""
    )
    row_of = np.full(k, -1)
    row_of[rows] = np.arange(len(rows))
    covariates = occasion_covariates(records, row_of[None, None])
    unit = next((word for word in ("week", "day") if word in heading), "stratum")
    return RunData(
        marked,
        recaptures,
        catches,
        times=strata.times,
        dates=strata.dates,
        occasion_labels=strata.labels,
        unit="date" if strata.dates == strata.labels else unit,
        covariates={name: values[0] for name, values in covariates.items()} or None,
        layout=layout,
        **reading.told,
    )


def _take_catch_row(records: Records) -> Table | None:
    """A matrix has its unmarked fish in a row, which leaves the records."""
    first = records.body.column(0)
    is_catch = np.array([roles.ROLES["unmarked"].suits(first.text(r)) for r in range(len(first))])
    if not is_catch.any() or is_catch.all():
        return None
    first.refuse(is_catch & (is_catch.cumsum() > 1), "this is a second row of {}.")
    row, records.body = records.body.take(is_catch), records.body.take(~is_catch)
    return row


def _first_column(records: Records, is_matrix: bool) -> Table | None:
    """Labels under no heading, or at the side of a matrix."""
    if 0 not in records.used and (is_matrix or cells.key(records.names[0]) in ("", *roles.RELEASE)):
        records.used.add(0)
        return records.body.column(0)
    if len(records.body) > 1:
        records.body.reading.note(
            "No column is headed week, date or stratum, so the rows were taken as strata in turn."
        )
    return None


def _recapture_columns(records: Records, has_total: bool) -> list[int]:
    """The numbered columns of recaptures. Others, such as depth1 and depth2, are covariates."""
    reading, names = records.body.reading, records.names
    free = [c for c in range(len(names)) if c not in records.used]
    if reading.run:
        chosen = [c for c in free if records.body.columns[c] in reading.run]
    else:

        def family(column: int) -> str:
            is_plain = dates.is_date(names[column]) or records.header.kinds[0, column] == NUMBER
            return "" if is_plain else stem(names[column])

        numbered = sorted((c for c in free if figures(names[c])), key=family)
        families = [
            [*columns]
            for name, columns in groupby(numbered, family)
            if _OF_RECAPTURES.fullmatch(name)
        ]
        families = [columns for columns in families if len(columns) > has_total]
        if len(families) > 1:
            raise reading.unknown_layout(
                f"the columns from {listed(quoted(names[x[0]]) for x in families)} could each be "
                "the recaptures. Name them as occasions=FIRST:LAST."
            )
        chosen = families[0] if families else []
        among = [c for c in free if chosen and chosen[0] - 1 <= c <= chosen[-1] + 1]
        header = records.header.take(columns=among)
        header.refuse(
            (header.kinds < NUMBER) & (records.body.kinds[:, among] == NUMBER).any(axis=0),
            "this column of counts has no heading.",
        )
    records.used.update(chosen)
    return chosen


def _layout(header: Table, when: Table | None, has_catch_row: bool) -> str:
    if not header.width:
        return "diagonal"
    names = header.row(0)
    if has_catch_row or are_dates(header):
        return "matrix"
    numbers = sorted(figures(cells.label(name))[-1:] for name in names)
    own = sorted(figures(when.text(row))[-1:] for row in range(len(when))) if when else []
    if "lag" in stem(names[0]) or (numbers[0] == (0,) and numbers != own):
        return "lags"
    if numbers == own and numbers[0] != (0,):
        return "matrix"
    raise header.reading.error(
        f"the columns {listed(map(quoted, names), 3)} could count the strata since release, where "
        "0 is that of release, or could name the strata of recovery. Give --layout lags or "
        "--layout matrix."
    )


def _places(
    layout: str, header: Table, when: Table | None, rows: int, has_catch_row: bool
) -> tuple[RunStrata, np.ndarray, np.ndarray]:
    """The strata, that of each row, and the stratum of recovery of each count of recaptures."""
    if when is None:
        when = Table.from_rows(((r, [str(r)]) for r in range(1, rows + 1)), header.reading.afresh())
    strata = read_strata(header if has_catch_row else when)
    if layout == "matrix":
        own, other = strata.position, _named(when if has_catch_row else header, strata)
        release, recovery = (other, own) if has_catch_row else (own, other)
        return strata, release, np.tile(recovery, (rows, 1))
    lags = np.zeros(1, int)
    if layout == "lags":
        numbers = [figures(cells.label(name)) for name in header.row(0)]
        header.refuse(np.array([len(x) != 1 for x in numbers]), "{} does not give one lag.")
        lags = np.array(numbers)[:, 0]
        header.refuse(repeated(lags), "a second column is for {}.")
        if absent := sorted(set(range(min(lags.max(), len(strata.labels)))) - set(lags)):
            header.reading.warn(f"No column is for the lag {listed(absent)}, so it was read as 0.")
        header.reading.note(f"No fish was taken to be recaught after a lag of {lags.max()}.")
    return strata, strata.position, strata.position[:, None] + lags


def _named(labels: Table, strata: RunStrata) -> np.ndarray:
    """The stratum that each of a matrix's other labels names."""
    texts = [labels.words.texts[code] for code in labels.codes.flat]
    keys: list[Any] = [_number(x) or cells.key(x) for x in (*strata.labels, *texts)]
    if strata.dates and are_dates(labels):
        keys = [*strata.dates, *map(dates.iso, labels.dates().ravel().tolist())]
    known = {key: j for j, key in enumerate(keys[: len(strata.labels)])}
    index = np.array([known.get(key, -1) for key in keys[len(strata.labels) :]])
    labels.refuse(index < 0, f"{{}} is not among the strata ({listed(strata.labels, 3)}).")
    labels.refuse(repeated(index), "{} is given twice.")
    return index


def _number(text: str) -> tuple[float, ...]:
    kind, value = cells.classify(text)
    return (value,) if kind == NUMBER else figures(text)


def _counts(block: Table, usual: str, what: str, wanted: np.ndarray | bool = True) -> np.ndarray:
    """``usual`` is what a blank means in a file, unless ``--blanks`` says otherwise."""
    reading, values, blank = block.reading, block.counts(), block.kinds <= DASH
    if reading.delimiter == " ":
        block.refuse(block.columns > block.widths[:, None], "the row is ragged: it ends here.")
    rule = reading.blanks or ("missing" if reading.form == "frame" else usual)
    if (count := (blank & wanted).sum()) and reading.form != "frame":
        reading.note(f"Read {counted(count, 'blank count')} of {what} as {rule} (see --blanks).")
    return np.where(blank & (rule == "zero"), 0, values)


def _marked(
    released: Table,
    block: Table,
    total: Table | None,
    rows: np.ndarray,
    recovery: np.ndarray,
    k: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers released, and the recaptures by the strata of release and of recovery."""
    numbers, early, late = released.counts(), recovery < rows[:, None], recovery >= k
    inside = ~(early | late)
    usual = "zero" if block.width > 1 else "missing"
    values = _counts(block, usual, "recaptures", inside & (numbers > 0))
    block.refuse(early & (values > 0), "{} were recaught before they were released.")
    block.refuse(
        late & (values > 0),
        "{} were recaught after the last stratum. Add a row for each stratum until then, with its "
        "unmarked fish or NA.",
    )
    sums = np.nansum(values, axis=1, keepdims=True)
    if total:
        total.refuse(
            np.abs(total.counts() - sums) > 0, "{} is not the sum of its row's recaptures."
        )
    released.refuse(sums > numbers, "only {} were released, and more were recaptured.")
    unknown = np.isnan(numbers) & (sums > 0)
    released.refuse(
        unknown & (released.kinds == BLANK) & (block.reading.form != "frame"),
        "the number released is blank, but some were recaptured. If it is not known, write NA.",
    )
    if unknown.any():
        block.reading.note(
            f"Left out {counted(sums[unknown].sum(), 'recapture')} from a release of unknown size, "
            f"at {listed(map(released.line, np.flatnonzero(unknown).tolist()))}."
        )
    marked, recaptures = np.zeros(k), np.zeros((k, k))
    marked[rows] = np.nan_to_num(numbers[:, 0])
    used = inside & (numbers > 0)
    recaptures[rows[np.nonzero(used)[0]], recovery[used]] = values[used]
    # A release with no count at all is not known to have had none at longer lags.
    recaptures[rows[used.any(axis=1) & (np.isnan(values) | ~used).all(axis=1)]] = np.nan
    return marked, recaptures


def _skip_untrapped(
    recaptures: np.ndarray,
    marked: np.ndarray,
    catches: np.ndarray,
    strata: RunStrata,
    reading: Reading,
) -> None:
    """Where nothing at all was recorded the trap was not running, so its zeros are not counts."""
    untrapped = np.isnan(catches) & ~(recaptures > 0).any(axis=0)
    recaptures[:, untrapped] = np.nan
    if untrapped.any() and marked.any():
        reading.note(
            "With no count of unmarked fish and no recapture, the trap was taken not to be "
            f"running: {listed(np.array(strata.labels)[untrapped])}."
        )
