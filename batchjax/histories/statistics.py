"""The sufficient statistics of capture histories, in one pass over their captures."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.histories import NOT_SAMPLED, HistoryData
from batchjax.errors import InputError

_CHUNK = 1 << 18


class Statistics(NamedTuple):
    """Counts by period, in Yauck's notation, after any leading axes of groups or data sets.

    The first four have a last axis as long as the longest period, padded with zeros.

    Attributes:
        catches: Animals caught on each occasion of the period.
        first: Animals whose first capture of the period was on that occasion.
        frequencies: Animals caught once, twice, ... in the period.
        sampled: Whether the occasion exists and was sampled.
        n: Animals caught in the period.
        u: Those of them that were caught in no earlier period.
        v: Those of them that were caught in no later period, losses included.
        w: Animals caught before the period, and again in it or later.
        lost: Animals that were caught in the period and not released.
        censored: Those of them lost on each occasion, by their number of captures in the period.
            None where there are no losses, or no period has a second occasion.
    """

    catches: Any
    first: Any
    frequencies: Any
    sampled: Any
    n: Any
    u: Any
    v: Any
    w: Any
    lost: Any
    censored: Any = None

    def map(self, function: Callable[[Any], Any]) -> "Statistics":
        return Statistics(*(None if array is None else function(array) for array in self))

    @staticmethod
    def stacked(sets: Sequence["Statistics"]) -> "Statistics":
        """Along a new first axis. All of them must have losses, or none."""
        fields = zip(*sets, strict=True)
        return Statistics(*(None if each[0] is None else np.array(each) for each in fields))

    @property
    def gone(self) -> Any:
        """The animals lost before each occasion of the period."""
        if self.censored is None:
            return np.zeros_like(self.catches)
        losses = self.censored.sum(-1)
        return losses.cumsum(-1) - losses


def group_index(data: HistoryData) -> tuple[list[str | None], np.ndarray]:
    """The names of the groups in order of appearance, or ``[None]``, and each row's place there."""
    if data.group is None:
        return [None], np.zeros(len(data.freq), np.intp)
    names, seen, index = np.unique(np.asarray(data.group), return_index=True, return_inverse=True)
    order = np.argsort(seen)
    return [str(name) for name in names[order]], np.argsort(order)[index]


def captures(data: HistoryData) -> tuple[np.ndarray, np.ndarray]:
    """The row and occasion of every capture, in row order, with no mask as large as the data."""
    cells = data.histories.ravel()
    starts = range(0, max(len(cells), 1), _CHUNK)
    found = [start + np.flatnonzero(cells[start : start + _CHUNK] > 0) for start in starts]
    return np.divmod(np.concatenate(found), data.occasions)


def summarise(
    data: HistoryData, periods: Sequence[int], *, group: np.ndarray | None = None
) -> Statistics:
    """Count ``data`` in periods of the given lengths, which must add up to its occasions.

    A closed study is one period, and an open study has periods of one occasion. With ``group``,
    each row's group as a number from 0, every array gains a leading axis of groups.
    """
    index = np.zeros(len(data.freq), np.intp) if group is None else group
    groups = int(index.max(initial=0)) + 1
    lengths = np.asarray(periods)
    count, longest = len(lengths), int(lengths.max())
    period_of = np.repeat(np.arange(count), lengths)
    place_of = np.arange(len(period_of)) - np.repeat(np.cumsum(lengths) - lengths, lengths)

    def tally(cells: np.ndarray, weights: np.ndarray, *shape: int) -> np.ndarray:
        size = groups * int(np.prod(shape))
        return np.bincount(cells, weights, size).astype(float).reshape(groups, *shape)

    sampled = np.zeros((groups, count, longest), bool)
    sampled[:, period_of, place_of] = _sampled(data, index, groups)

    row, column = captures(data)
    weight = data.freq[row].astype(float)
    cell = index[row] * count + period_of[column]
    slot = cell * longest + place_of[column]
    # Captures come in row order, so one animal's captures in one period are a run.
    starts = np.flatnonzero(np.diff(row * count + period_of[column], prepend=-1))
    times = np.diff(starts, append=len(row))
    row, cell, animals = row[starts], cell[starts], weight[starts]
    last = np.diff(row, append=-1) != 0
    u = tally(cell, animals * (np.diff(row, prepend=-1) != 0), count)
    v = tally(cell, animals * last, count)
    lost, censored = animals * (last & data.lost[row]), None
    if longest > 1 and lost.any():
        ends = slot[starts + times - 1] * longest + times - 1
        censored = tally(ends, lost, count, longest, longest)
    statistics = Statistics(
        catches=tally(slot, weight, count, longest),
        first=tally(slot[starts], animals, count, longest),
        frequencies=tally(cell * longest + times - 1, animals, count, longest),
        sampled=sampled,
        n=tally(cell, animals, count),
        u=u,
        v=v,
        w=np.cumsum(u - v, axis=-1) - (u - v),
        lost=tally(cell, lost, count),
        censored=censored,
    )
    return statistics.map(lambda array: array[0]) if group is None else statistics


def _sampled(data: HistoryData, index: np.ndarray, groups: int) -> np.ndarray:
    """Which occasions each group was sampled on. These statistics cannot express anything finer."""
    sampled = np.ones((groups, data.occasions), bool)
    if data.histories.min(initial=0) != NOT_SAMPLED:
        return sampled
    for number in range(groups):
        skipped = data.histories[(index == number) & (data.freq > 0)] == NOT_SAMPLED
        sampled[number] = ~skipped.any(axis=0)
        partial = np.flatnonzero(~sampled[number] & ~skipped.all(axis=0))
        if len(partial):
            raise InputError(
                f"{data.source or 'The histories'}: occasion {partial[0] + 1} is marked as not "
                "sampled for some animals only. This model needs each occasion to be sampled for "
                "all the animals of a group, or for none."
            )
    return sampled
