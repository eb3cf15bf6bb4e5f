"""Program MARK's encounter-history files: ``history frequencies covariates;`` and comments."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from batchjax.data.histories import HistoryData, history_rows
from batchjax.data.histories.history_rows import Coding
from batchjax.data.tables.cells import NUMBER
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed, quoted
from batchjax.errors import InputError

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
_RECORD = re.compile(r"^\s*\w[\w.]+([ \t]+[-+]?[\d.]+)+\s*;\s*$", re.MULTILINE)


def looks_like_inp(text: str, name: str) -> bool:
    if name.lower().endswith((".inp", ".inp.gz")):
        return True
    head = _COMMENT.sub("", re.sub(r"\r\n?", "\n", text[:100_000]))
    lines = [line for line in head.split("\n") if line.strip()][:20]
    return 2 * sum(bool(_RECORD.match(line[:30_000])) for line in lines) > len(lines)


def read_inp(text: str, reading: Reading, groups: Any, coding: Coding) -> HistoryData:
    if reading.columns or reading.range:
        raise reading.error("--columns and --range are for tables, and this is a MARK file.")
    text = re.sub(r"\r\n?", "\n", text).replace("\x1a", "")
    comments: list[str] = []

    def blank_out(comment: re.Match[str]) -> str:
        if not comment[1]:
            line = text.count("\n", 0, comment.start()) + 1
            raise InputError(f"{reading.name}, line {line}: this /* comment is never closed.")
        comments.append(comment[0][2:-2])
        return " " + "\n" * comment[0].count("\n")

    bare = _COMMENT.sub(blank_out, text)
    reading.delimiter = " "
    table = Table.from_rows(_records(bare, reading), reading)
    _check_widths(table)
    texts, firsts, inverse = table.column(0).distinct()
    histories = history_rows.from_strings(
        texts, coding, lambda i: f"{reading.name}, {table.line(firsts[i])}", reading
    )
    numbers = table.take(columns=slice(1, None))
    names = _group_names(numbers, groups, "\n".join(comments[:20]), len(texts) == len(table))
    columns = numbers.take(columns=slice(len(names)))
    columns.refuse(columns.kinds != NUMBER, "the frequency {} is not a number.")
    freq = columns.counts(signed=True)
    group, row = np.nonzero(freq.T)  # group by group, so that groups keep the columns' order
    if empty := [name for name, n in zip(names, freq.T, strict=True) if not n.any()]:
        reading.note(f"There are no animals in group {listed(empty)}.")
    traits = numbers.take(columns=slice(len(names), None)).numbers()
    return history_rows.assemble(
        reading,
        "inp",
        histories[inverse[row, 0]],
        freq[row, group],
        group=np.array(names)[group] if len(names) > 1 else None,
        covariates={f"cov{c + 1}": values[row] for c, values in enumerate(traits.T)},
    )


def _records(text: str, reading: Reading) -> Iterator[tuple[int, list[str]]]:
    """Each record's line and fields. A record ends at its semicolon, not at the end of a line."""
    fields: list[str] = []
    start, usual = 0, None
    for number, line in enumerate(text.split("\n"), 1):
        for i, part in enumerate(line.split(";")):
            if i:
                yield start, fields
                usual = len(fields) or usual
                fields = []
            words = part.split()
            alike = fields and words and len(words[0]) == len(fields[0]) > 2
            if alike and not words[0].strip("01."):
                raise _unended(fields, start, reading)
            if not fields:
                start = number
            fields += words
    if len(fields) == usual:
        reading.warn(
            f"The last history, on line {start}, has no semicolon, and was read as if it had. "
            "Check that the file was not cut short."
        )
        yield start, fields
    elif fields:
        raise _unended(fields, start, reading)


def _unended(fields: list[str], line: int, reading: Reading) -> InputError:
    return InputError(
        f"{reading.name}, line {line}: {quoted(' '.join(fields[:9]))} does not end with a "
        "semicolon. Text that is not a history belongs between /* and */."
    )


def _check_widths(table: Table) -> None:
    usual = int(np.bincount(table.widths).argmax())
    for row in np.flatnonzero((table.widths != usual) | (table.widths < 2))[:1]:
        others = f"the others have {usual - 1}" if usual > 1 else "it needs a frequency"
        raise InputError(
            f"{table.reading.name}, {table.line(row)}: {quoted(table.text(row))} is followed by "
            f"{counted(table.widths[row] - 1, 'field')}, but {others}. Text that is not a history "
            "belongs between /* and */."
        )


def _group_names(numbers: Table, groups: Any, comments: str, pooled: bool) -> list[str]:
    """A name for each column of frequencies. The file does not say where the covariates begin."""
    names, reading = history_rows.names_of(groups), numbers.reading
    if len(names) == 1 and names[0].isdecimal():
        size, names = int(names[0]), []
    else:
        size = len(names) or _count_groups(numbers, comments, pooled)
    if not 1 <= size <= numbers.width:
        raise reading.error(
            f"--groups gives {counted(size, 'group')}, but each history is followed by "
            f"{counted(numbers.width, 'number')}."
        )
    if not names:
        stated = re.findall(r"group\s*(\d+)\s*[=:]\s*([^\W\d][\w-]*)", comments, re.IGNORECASE)
        found = {int(number): name for number, name in stated}
        names = [found.get(g, str(g)) for g in range(1, size + 1)]
        names = names if len(set(names)) == size else [str(g + 1) for g in range(size)]
    if groups is None and numbers.width > 1:
        reading.note(
            f"The numbers after each history were read as the frequencies of "
            f"{counted(size, 'group')} and {counted(numbers.width - size, 'covariate')} "
            "(--groups changes this)."
        )
    return names


def _count_groups(numbers: Table, comments: str, pooled: bool) -> int:
    values = numbers.values
    whole = max(int(np.cumprod((values % 1 == 0).all(axis=0)).sum()), 1)
    if whole == 1:
        return 1
    stated = re.search(r"\bgroups\s*[=:]\s*(\d+)|\b(\d+)\s+groups?\b", comments, re.IGNORECASE)
    size = int(stated[1] or stated[2]) if stated else 0
    if size == whole or (size < whole and values[:, :size].any(axis=1).all()):
        return size
    # With a row for each animal, its group's column is 1 and the other groups' are 0.
    for size in range(whole, 0, -1):
        part = values[:, :size]
        single = (np.abs(part) <= 1).all() or size > 1
        if single and ((part != 0).sum(axis=1) == 1).all() and part[:, -1].any():
            return size
    if pooled and whole == numbers.width and (values == 0).any():
        return whole
    raise numbers.reading.error(
        f"each history is followed by {whole} whole numbers, which could be the frequencies of "
        "groups or covariates. Name the groups in --groups, or give their number: --groups 1 "
        "reads all but the first as covariates."
    )
