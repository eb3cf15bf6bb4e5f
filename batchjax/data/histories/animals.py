"""Which column of an event log names the animal, and which of its ids are in doubt."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from batchjax.data.tables import cells, roles
from batchjax.data.tables.cells import NUMBER
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed, quoted

_NO_TAG = re.compile(
    r"unk|unknown(tag|id)?|none|missing|escaped?|unreadable|illegible|tbd|un(tagg|mark|ring|band|read)(ed)?"
    r"|not?(tag|tagged|id|mark|marked|ring|ringed|band|banded|read|pit|chip|recorded)"
    r"|(tag|ring|band)?lost(tag|ring|band)?"
)
_MAYBE_NO_TAG = re.compile(r"0+|-1|-?9{2,}|[xX]+|\?+")
_MANY_RETURNS = 0.1  # of the rows


class Animals(NamedTuple):
    of_row: np.ndarray
    tagged: np.ndarray  # [animal]. A row with a placeholder is an animal of its own, and is false.


class _Candidate(NamedTuple):
    """How the values of a column recur, as shares of the rows."""

    codes: np.ndarray
    returns: float  # rows with a value that another time has too
    repeats: float  # rows that repeat a value at one time


def choose_id(table: Table, row: int, columns: Sequence[int], times: Sequence[int]) -> int:
    """The column of the animal, below the header in ``row``, or a question."""
    if len(columns) == 1:
        return columns[0]
    order = {name: place for place, name in enumerate(roles.ID)}
    columns = sorted(columns, key=lambda c: order.get(cells.key(table.text(row, c)), len(order)))
    body = table.take(slice(row + 1, None))
    when = np.unique(body.codes[:, times], axis=0, return_inverse=True)[1].ravel()
    found = {column: _candidate(body.column(column), when) for column in columns}
    reasons = {c: "never comes back, like a record's number" for c in found if not found[c].returns}
    if any(x.returns > _MANY_RETURNS and x.repeats < 0.5 for x in found.values()):
        shared = (c for c in found if found[c].repeats >= 0.5)
        reasons |= dict.fromkeys(shared, "is shared by many captures at one time")
    first, *others = [column for column in columns if column not in reasons] or columns[:1]
    rivals = [c for c in others if not _are_nested(found[first].codes, found[c].codes)]
    roles.only_one(table, row, "id", [first, *rivals], "the animal")
    because = [
        f"{quoted(table.text(row, c))} {reasons.get(c, 'agrees with it')}"
        for c in found
        if c != first
    ]
    table.reading.note(
        f"The animal is {quoted(table.text(row, first))}: {'; '.join(because)} (--columns changes "
        "this)."
    )
    return first


def _candidate(column: Table, when: np.ndarray) -> _Candidate:
    filled = column.kinds[:, 0] >= NUMBER
    codes = np.where(filled, column.codes[:, 0], -1).astype(np.int64)
    values, pairs = (len(np.unique(x[filled])) for x in (codes, codes * len(when) + when))
    return _Candidate(codes, (pairs - values) / len(when), (filled.sum() - pairs) / len(when))


def _are_nested(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one column's value follows from the other's, as for a second tag or a species."""
    both = np.column_stack([first, second])[(first >= 0) & (second >= 0)]
    return len(np.unique(both, axis=0)) == max(len(np.unique(x)) for x in both.T)


def read_animals(identity: Table) -> Animals:
    """Ids are compared as written: Rb and rB are two colour bands, and 007 and 7 two tags."""
    texts, firsts, inverse = identity.distinct()
    for text, row in zip(texts, firsts, strict=True):
        if "+" in text and re.fullmatch(r"\d[.,]?\d*[eE]\+\d+", text):
            raise identity.error(
                row,
                0,
                f"a spreadsheet turned this id into the number {quoted(text)}, which has lost "
                "digits. Format the column as text and enter the ids again.",
            )
    texts = [cells.label(text) if text[-1] == "0" else text for text in texts]
    number = {text: i for i, text in enumerate(dict.fromkeys(texts))}
    names, index = list(number), np.array([number[text] for text in texts])[inverse[:, 0]]
    _warn_of_lookalikes(identity, names)
    _warn_of_codes(identity, names, index)
    _warn_of_row_numbers(identity, len(names))
    # Only an id with no digit can be a word, and a long log has few of those.
    is_word = np.array(
        [not x[-1].isdigit() and bool(_NO_TAG.fullmatch(cells.key(x))) for x in names]
    )
    if (untagged := is_word[index]).any():
        identity.reading.warn(
            f"Left out {counted(untagged.sum(), 'row')} whose id is a placeholder "
            f"({listed(quoted(names[i]) for i in np.flatnonzero(is_word))}), so the estimates are "
            "of tagged animals alone. Give the right id where it is known, and a new one to an "
            "animal that was then marked, or was lost on capture."
        )
        index[untagged] = len(names) + np.arange(untagged.sum())
    return Animals(index, np.append(~is_word, np.zeros(untagged.sum(), bool)))


def _warn_of_lookalikes(identity: Table, names: list[str]) -> None:
    alike = defaultdict(list)
    for name in names:
        plain = name.lower() if name.isascii() else cells.folded(name)
        plain = re.sub(r"(?<!\d)0+(?=\d)", "", plain) if "0" in plain else plain
        alike[plain.replace(" ", "").rstrip(".")].append(name)
    if twins := [each for each in alike.values() if len(each) > 1]:
        identity.reading.warn(
            f"{counted(sum(map(len, twins)), 'id')} differ from another only in case, width, "
            "leading zeros or a trailing point, such as "
            f"{' and '.join(map(quoted, twins[0][:2]))}. "
            "They were read as different animals. If they are the same, spell them alike."
        )


def _warn_of_codes(identity: Table, names: list[str], index: np.ndarray) -> None:
    """0 and 999 can be real ids. They are in doubt if they are caught more than any other."""
    codes = [i for i, name in enumerate(names) if _MAYBE_NO_TAG.fullmatch(name)]
    rows = np.bincount(index)
    most = np.delete(rows, codes).max(initial=1)
    if doubtful := [i for i in codes if rows[i] > most]:
        identity.reading.warn(
            f"The id {listed(quoted(names[i]) for i in doubtful)} has "
            f"{counted(rows[doubtful].sum(), 'row')}, more than any other, and was read as one "
            "animal. If it is a placeholder for no tag, write 'unknown' in its place."
        )


def _warn_of_row_numbers(identity: Table, animals: int) -> None:
    steps = np.diff(identity.values[:, 0]) == 1
    if len(steps) > 20 and steps.mean() > 0.9:
        identity.reading.warn(
            f"The ids count the rows, with {counted(len(identity) - animals, 'repeat')}. If they "
            "are record numbers, name the animal's column with --columns id=HEADING."
        )
