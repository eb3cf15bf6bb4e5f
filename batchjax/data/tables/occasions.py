"""The order and the times of occasions, from their labels."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from batchjax.data.checks import repeated
from batchjax.data.tables import cells, dates
from batchjax.data.tables.cells import NUMBER
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed

_SURE_CATCH = 10
_ORDINALS: tuple[object, ...] = (
    *("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth"),
    *("tenth", "eleventh", "twelfth"),
)


class Occasions(NamedTuple):
    labels: tuple[str, ...]  # in order of time
    times: np.ndarray | None
    position: np.ndarray  # the occasion of each cell that was read


def are_dates(labels: Table) -> bool:
    """Whether most labels are dates, so that any other is a slip to report."""
    if not labels.codes.size:
        return False
    if (labels.kinds == NUMBER).all() and dates.from_serial(labels.values):
        return True
    texts = labels.distinct()[0][:200]
    hits = sum(map(dates.is_date, texts))
    return hits == len(texts) or (2 * hits >= len(texts) and (labels.kinds != NUMBER).any())


def have_an_order(labels: Table) -> bool:
    """Whether the labels show their own order, as numbers, dates and ``first``, ``second`` do."""
    return all(figures(x) or x.casefold() in _ORDINALS for x in labels.distinct()[0][:200] if x)


def stem(text: str) -> str:
    """What is left of a label without its numbers: ``t1`` and ``T 10`` share a stem."""
    return re.sub(r"\d+", "", cells.key(text))


def figures(text: str) -> tuple[int, ...]:
    return tuple(int(digits[:18]) for digits in re.findall(r"\d+", text))


def read_occasions(labels: Table, in_order: bool) -> Occasions:
    """Dates and numbers in order of time, so that 10 follows 9; other labels as they come.

    ``in_order`` says that the labels are a header, whose order stands unless they prove it wrong.
    """
    reading = labels.reading
    if are_dates(labels):
        seconds, index = np.unique(labels.dates(), return_inverse=True)
        names = tuple(map(dates.iso, seconds.tolist()))
        return Occasions(names, (seconds - seconds[0]) / 86400, index.ravel())
    if (labels.kinds == NUMBER).all():
        numbers, index = np.unique(labels.numbers(), return_inverse=True)
        names = tuple(f"{number:.15g}" for number in numbers)
        if (np.diff(numbers) == 1).all():
            return Occasions(names, None, index.ravel())
        return Occasions(names, numbers, index.ravel())
    texts, _, inverse = labels.distinct()
    numbered = all(map(figures, texts)) and len(set(map(stem, texts))) == 1
    keys = [figures(text) if numbered else text.casefold() for text in texts]
    spelling = dict(reversed(list(zip(keys, texts, strict=True))))
    order = list(dict.fromkeys(keys))
    if numbered and (not in_order or _sortable(list(map(figures, spelling.values())))):
        order.sort()
    elif set(order) <= set(_ORDINALS):
        order.sort(key=_ORDINALS.index)
    elif not in_order:
        shown = listed(spelling[key] for key in order)
        reading.note(f"Occasions were taken in the order that they first appear: {shown}.")
    position = {key: j for j, key in enumerate(order)}
    index = np.array([position[key] for key in keys])[inverse.ravel()]
    return Occasions(tuple(spelling[key] for key in order), None, index)


def _sortable(numbers: list[tuple[int, ...]]) -> bool:
    """Whether the numbers count 1, 2, 3 in some order. c19, c110, c21 do not, and must stay."""
    ordered = sorted(numbers)
    steps = pairwise(ordered)
    return all(b == (*a[:-1], a[-1] + 1) or (len(b) == 2 and b == (a[0] + 1, 1)) for a, b in steps)


def header_occasions(header: Table) -> Occasions:
    """The occasions of a header row, which must name each of them once."""
    header.refuse(header.codes == 0, "this column of counts has no heading.")
    occasions = read_occasions(header, in_order=True)
    index = occasions.position
    header.refuse(repeated(index), "a second column is headed {}.")
    if (np.diff(index) < 0).any():
        header.reading.note(f"Columns were put in order of time: {listed(occasions.labels)}.")
    return occasions


def times_beside(column: Table, position: np.ndarray, occasions: int) -> np.ndarray | None:
    """Days from a column of dates beside numbered occasions: each occasion's earliest date."""
    reading, dated = column.reading, column.kinds[:, 0] >= NUMBER
    known = column.take(dated)
    seconds = np.full(occasions, np.inf)
    if are_dates(known):
        np.minimum.at(seconds, position[dated], known.dates()[:, 0])
    if np.isinf(seconds).any() or (np.diff(seconds) <= 0).any():
        reading.note(
            f"The dates in column {column.columns[0]} were not used, as they do not give each "
            "occasion a later date than the one before. Give uneven gaps in --times."
        )
        return None
    reading.note(f"The occasions' times are the dates in column {column.columns[0]}.")
    return (seconds - seconds[0]) / 86400


def note_times(labels: Table, occasions: Occasions) -> None:
    if occasions.times is not None and not are_dates(labels):
        labels.reading.note(
            f"The occasions' numbers ({listed(occasions.labels)}) were taken as their times."
        )


def warn_of_empty(
    reading: Reading, catch: np.ndarray, labels: Sequence[str] | None, remedy: str
) -> None:
    """Zeros are often written for a visit that was missed. ``catch[group, occasion]`` is NaN where
    nothing could be caught. One group's empty occasion counts if that group is usually caught."""
    usual = np.array([np.median(row[row > 0]) if (row > 0).any() else 0 for row in catch])
    empty = ((catch == 0) & (usual >= _SURE_CATCH)[:, None]).any(axis=0)
    empty |= (catch == 0).any(axis=0) & ~(catch > 0).any(axis=0)
    if empty.any():
        names = [labels[j] if labels else j + 1 for j in np.flatnonzero(empty).tolist()]
        whose = " of some group" if (catch[:, empty] > 0).any() else ""
        reading.warn(
            f"Nothing{whose} was caught on {counted(len(names), 'occasion')} ({listed(names)}). A "
            f"zero is read as a sample that caught nothing. If nobody looked, {remedy}."
        )
