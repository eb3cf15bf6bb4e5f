"""Histories in a table: a column for each occasion, or one column of strings."""

import re
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from batchjax.data.histories import NOT_SAMPLED, HistoryData, history_rows
from batchjax.data.histories.history_rows import Coding, flags
from batchjax.data.histories.occasion_columns import are_frequencies, are_losses, occasion_columns
from batchjax.data.limits import check_history_size
from batchjax.data.tables import cells, dates, roles
from batchjax.data.tables.cells import DASH, NA, NUMBER, TEXT
from batchjax.data.tables.occasions import figures, header_occasions, note_times
from batchjax.data.tables.records import Records, first_full_row, header_with
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed, quoted


def read_history_table(
    table: Table, layout: str | None, groups: Any, coding: Coding
) -> HistoryData:
    records = _records(table, layout, coding)
    by_column = layout == "columns" or table.reading.run
    strings = None if by_column else _find_strings(records, layout == "ch", coding)
    identity = records.find(roles.ID)
    plainly_freq = records.find(("freq", "frequency"))
    freq = plainly_freq or records.find(roles.FREQ)
    group, group_columns = history_rows.find_group(records, groups)
    lost = history_rows.find_losses(records)
    totals = records.find(roles.TOTAL)
    extras: dict[str, Any] = {}
    if strings:
        texts, firsts, inverse = strings.distinct()
        histories = history_rows.from_strings(
            texts, coding, lambda i: strings.place(firsts[i]), table.reading
        )[inverse[:, 0]]
    else:
        histories, extras = _from_columns(records, coding)
    if not len(records.header):
        freq = _unnamed_frequencies(records, strings is not None)
    if totals:
        table.reading.note("Ignored the column of totals. Frequencies belong in a column 'freq'.")
    if identity:
        _note_repeats(identity)
    if freq and not plainly_freq and len(records.header):
        _refuse_other_counts(freq, histories)
    if freq:
        freq.refuse(freq.kinds < NUMBER, "every row needs a frequency, but this is {}.")
    covariates = history_rows.covariate_columns(records)
    if not freq and not identity:
        _note_possible_frequencies(table, histories, covariates)
    return history_rows.assemble(
        table.reading,
        "ch" if strings else "columns",
        histories,
        freq.counts(signed=True)[:, 0] if freq else np.ones(len(histories)),
        lost=lost,
        group=group,
        group_columns=group_columns,
        covariates=covariates,
        **extras,
    )


def _records(table: Table, layout: str | None, coding: Coding) -> Records:
    if table.lines[0] == table.reading.header:
        return Records.below(table, 0)
    row = None if layout == "columns" else header_with(table, roles.HISTORY)
    if row is not None and row <= first_full_row(table):
        return Records.below(table, row)
    start = first_full_row(table) if row is None else row
    if row is not None or table.lines[start] == 0:
        return Records.below(table, start)
    top, below = table.take([start]), table.take(slice(start + 1, start + 201))
    coded = ~np.isnan(flags(below)) | (below.kinds < NUMBER)
    coded |= are_losses(below, coding) & bool(coding.loss)
    binary = coded.all(axis=0) & (below.codes != 0).any(axis=0)
    unlike = np.isnan(flags(top))[0] & (top.kinds[0] >= NUMBER)
    over_words = (below.kinds == NUMBER).any(axis=0) & (top.kinds[0] == TEXT)
    strings = np.array([_is_history(text, coding) for text in top.row(0)])
    # One odd cell is a slip in the first history, unless the row counts the occasions.
    headed = 2 * (unlike & binary & ~strings).sum() > binary.sum()
    headed = headed or (not binary.any() and over_words.any() and not strings.any())
    counting = top.values[0, binary]
    headed = headed or (len(counting) > 1 and (np.diff(counting) == 1).all() and counting[-1] > 1)
    return Records.below(table, start, headed=bool(headed))


def _is_history(text: str, coding: Coding) -> bool:
    text = text.replace(coding.loss, "1") if coding.loss else text
    return len(text) > 1 and not text.strip("01.") and not re.fullmatch(r"[01]?\.0*", text)


def _find_strings(records: Records, stated: bool, coding: Coding) -> Table | None:
    if column := records.find(roles.HISTORY):
        return column
    body = records.body.take(slice(200))
    if not stated and (~np.isnan(flags(body))).all(axis=0).sum() >= 2 and body.width > 3:
        lengths = [len(text) for text in body.row(0) if _is_history(text, coding)]
        if max(lengths, default=0) < 4:
            return None
    for c, name in enumerate(records.names):
        texts = [body.text(row, c) for row in range(len(body))]
        if cells.key(name) not in (*roles.ID, *roles.FREQ) and (
            2 * sum(_is_history(text, coding) for text in texts) > len(texts)
        ):
            records.used.add(c)
            return records.body.column(c)
    if stated:
        return records.need(roles.HISTORY)
    return None


def _from_columns(records: Records, coding: Coding) -> tuple[np.ndarray, dict[str, Any]]:
    reading, occasions = records.body.reading, coding.occasions
    chosen = occasion_columns(records, coding)
    if len(chosen) < 2:
        raise reading.unknown_layout(
            "it does not hold capture histories. Expected a column of 0 and 1 for each occasion, "
            "a column 'ch' of strings, a MARK .inp file, or an event log with columns 'id' and "
            "'date'."
        )
    if occasions not in (None, len(chosen)):
        raise reading.error(f"it has {len(chosen)} occasions, but --occasions is {occasions}.")
    check_history_size(len(records.body), len(chosen), reading.name)
    records.used.update(chosen)
    block = records.body.take(columns=chosen)
    extras: dict[str, Any] = {}
    if len(records.header):
        header = records.header.take(columns=chosen)
        found = header_occasions(header)
        block = block.take(columns=np.argsort(found.position))
        periods = (
            _periods(found.labels) if found.times is None or header.kinds[0, 0] != TEXT else None
        )
        if periods and not dates.is_date(found.labels[0]):
            reading.note(f"The headings ({listed(found.labels, 3)}) show the primary periods.")
            extras = {"periods": periods}
        else:
            note_times(header, found)
            extras = {"times": found.times}
        extras["occasion_labels"] = found.labels
    elif (np.diff(block.columns) > 1).any() or block.widths.min() > records.body.columns[-1]:
        reading.note("Empty columns were ignored. Write 0 or NA if they are occasions.")
    return _matrix(block, coding), extras


def _matrix(block: Table, coding: Coding) -> np.ndarray:
    values, kinds, reading = flags(block), block.kinds, block.reading
    if (losses := are_losses(block, coding)).any():
        _check_losses(block, losses, (values == 1) | losses, coding)
        values[losses] = history_rows.LOST
    block.refuse(
        np.isnan(values) & (kinds >= NUMBER),
        "{} is not 1 (caught), 0 (not caught) or NA (not sampled). A column of frequencies must "
        "be headed 'freq'. If it marks a loss on capture, give it as --loss-code.",
    )
    zeros = (values == 0).any()
    if reading.delimiter == " " or (zeros and reading.blanks is None):
        block.refuse(
            block.columns > block.widths[:, None], "the row is ragged: it ends before this cell."
        )
    blank = kinds <= DASH
    missing = kinds == NA
    if blank.any():
        rule = reading.blanks or ("missing" if zeros else "zero")
        if reading.blanks is None and zeros and reading.form != "frame":
            block.refuse(
                blank & ~blank.all(axis=0),
                "this cell is blank, while others are 0. It could mean not caught or not sampled: "
                "give --blanks zero or --blanks missing.",
            )
        meaning = "not sampled" if rule == "missing" else "not caught"
        reading.note(
            f"Read {counted(blank.sum(), 'blank cell')} as {meaning} (--blanks changes this)."
        )
        missing |= blank & (rule == "missing")
    histories = (values == 1).astype(np.int8)
    histories[missing], histories[losses] = NOT_SAMPLED, history_rows.LOST
    return histories


def _check_losses(block: Table, losses: np.ndarray, caught: np.ndarray, coding: Coding) -> None:
    later = np.logical_or.accumulate(caught[:, :0:-1], axis=1)[:, ::-1]
    wrong = losses & np.pad(later, ((0, 0), (0, 1)))
    if coding.loss is None:
        wrong |= losses & ~(flags(block) == 0).any(axis=0)
    block.refuse(
        wrong,
        "{} cannot be a loss on capture: the animal is caught again, or no animal was missed. "
        "Write NA for an occasion that was not sampled.",
    )
    if coding.loss is None:
        block.reading.warn(
            f"Read {counted(losses.sum(), 'cell')} of -1 as a loss on capture (--loss-code -1 "
            "confirms this). If -1 means not sampled, write NA."
        )


def _periods(labels: tuple[str, ...]) -> tuple[int, ...] | None:
    """The periods' lengths, from headings such as c11, c12, c21, c22 or p1_1, p1_2, p2_1."""
    numbers = [figures(label) for label in labels]
    if all(len(n) == 1 and n[0] > 10 for n in numbers):
        numbers = [(int(str(n[0])[0]), int(str(n[0])[1:])) for n in numbers]
    if not all(len(n) == 2 for n in numbers):
        return None
    runs = [[n[1] for n in run] for _, run in groupby(numbers, key=lambda n: n[0])]
    counting = all(run == list(range(1, len(run) + 1)) for run in runs)
    return tuple(map(len, runs)) if counting and 1 < len(runs) < len(labels) else None


def _unnamed_frequencies(records: Records, strings: bool) -> Table | None:
    """With no header, whole numbers just after the histories are their frequencies."""
    body, after = records.body, max(records.used) + 1
    freq = None
    if after < body.width and (body.column(after).kinds == NUMBER).mean() > 0.5:
        freq = body.column(after)
        if not strings and not are_frequencies(freq):
            freq.refuse(
                np.isnan(flags(freq)), "{} is not 1 or 0. Add a header to name the columns."
            )
        if after + 1 < body.width and (body.column(after + 1).kinds == NUMBER).all():
            raise body.reading.error(
                "several columns of numbers follow the histories. Add a header, with 'freq' over "
                "the frequencies. In a MARK .inp file, each history ends with a semicolon."
            )
        records.used.add(after)
        body.reading.note(f"With no header, column {freq.columns[0]} was read as the frequencies.")
    if rest := [c for c in range(body.width) if c not in records.used]:
        for column in map(body.column, rest):
            ids = len(column.distinct()[0]) == len(column)
            column.refuse(
                (column.kinds == NUMBER) & np.isnan(flags(column)) & (not ids),
                "{} is not 1 or 0. If this column is not an occasion, add a header that names it.",
            )
        body.reading.note(f"With no header, ignored column {listed(body.columns[rest])}.")
        records.used.update(rest)
    return freq


def _refuse_other_counts(column: Table, histories: np.ndarray) -> None:
    """A column headed n or count may number the rows, or count each animal's captures."""
    values = column.values[:, 0]
    meanings = {
        "each row's number": np.arange(1, len(values) + 1),
        "each history's number of captures": (histories == 1).sum(axis=1),
    }
    for meaning, expected in meanings.items():
        if len(values) > 3 and values.max() > 1 and (values == expected).all():
            raise column.reading.error(
                f"column {column.columns[0]} holds {meaning}, so it may not be a frequency. "
                "Head it 'freq' if it is one, and 'total' or 'id' if not."
            )


def _note_possible_frequencies(
    table: Table, histories: np.ndarray, covariates: dict[str, np.ndarray]
) -> None:
    whole = [
        quoted(name)
        for name, values in covariates.items()
        if values.dtype == float and (values % 1 == 0).all() and values.max() > 1
    ]
    if whole and len({row.tobytes() for row in histories}) == len(histories):
        table.reading.note(
            f"Each row was read as one animal. If {listed(whole)} holds frequencies, "
            "head it 'freq'."
        )


def _note_repeats(identity: Table) -> None:
    named = replace(identity, codes=identity.codes[identity.kinds[:, 0] >= NUMBER])
    texts, _, inverse = named.distinct()
    if repeated := [texts[i] for i in np.flatnonzero(np.bincount(inverse.ravel()) > 1)]:
        identity.reading.note(
            f"Each row was read as its own animal, though some ids repeat: {listed(repeated)}."
        )
