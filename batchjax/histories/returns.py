"""When released animals were next caught: the counts that check an open population's fit.

This is the m-array, with newly marked animals apart from those marked before. The occasions of a
robust design are here its primary periods. Strata must be in the order of their groups.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.histories.statistics import captures
from batchjax.histories.turnover import Turnover
from batchjax.inference.goodness import Cells

LONGEST_WAIT = 20  # occasions. Later returns are not checked, which keeps the cost linear.
LARGEST_URN = 10**9  # NumPy's limit for a hypergeometric draw
_KINDS = np.array(["new", "marked"])


class Returns(NamedTuple):
    """``kind`` is 0 for animals first caught at their release, and 1 for the rest."""

    released: np.ndarray  # [set, stratum, kind, occasion]
    seen: np.ndarray  # [set, group, kind, occasion, wait]: next caught wait + 1 occasions later


def count_returns(
    data: HistoryData, periods: Sequence[int], stratum: np.ndarray, group: np.ndarray
) -> Returns:
    """Count one data set, given each history's ``stratum`` and each stratum's ``group``."""
    k, waits = len(periods), min(len(periods) - 1, LONGEST_WAIT)
    row, column = captures(data)
    occasion = np.repeat(np.arange(k), periods)[column]
    earliest = np.diff(row * k + occasion, prepend=-1) != 0
    row, occasion = row[earliest], occasion[earliest]
    kind, again = np.diff(row, prepend=-1) == 0, np.diff(row, append=-1) == 0
    animals, wait = data.freq[row], np.diff(occasion, append=0) - 1

    def tally(place: tuple[np.ndarray, ...], shape: tuple[int, ...], which: np.ndarray) -> Any:
        cells = np.ravel_multi_index([x[which] for x in place], shape)
        return np.bincount(cells, animals[which], np.prod(shape)).reshape(1, *shape)

    return Returns(
        tally((stratum[row], kind, occasion), (len(group), 2, k), again | ~data.lost[row]),
        tally(
            (group[stratum[row]], kind, occasion, wait),
            (group[-1] + 1, 2, k, waits),
            again & (wait < waits),
        ),
    )


def draw_returns(rng: np.random.Generator, turnover: Turnover, group: np.ndarray) -> Returns:
    """Given the sufficient statistics, all ways to fill the m-array are equally likely.

    ``seen`` is NaN where there are too many animals to draw it exactly.
    """
    n, u, v, lost = turnover[:4]
    sets, strata, k = n.shape
    waits = min(k - 1, LONGEST_WAIT)
    seen = np.zeros((sets, group[-1] + 1, 2, k, waits))
    if u.sum(axis=-1).max() >= LARGEST_URN:
        return Returns(np.stack([u, n - u], axis=2), seen * np.nan)
    new = u - rng.hypergeometric(u, n - u, lost)
    old = n - lost - new
    new_returning = rng.hypergeometric(new, old, n - v)
    awaited = np.stack([new_returning, n - v - new_returning], axis=2)
    total = np.zeros((sets, strata), np.int64)
    for j in range(1, k):
        total += awaited[..., j - 1].sum(axis=2)
        others, left = total.copy(), (n - u)[..., j]
        total -= left
        for wait, kind in np.ndindex(min(j, waits), 2):
            pool = awaited[:, :, kind, j - 1 - wait]
            others -= pool
            caught = rng.hypergeometric(pool, others, left)
            pool -= caught
            left = left - caught
            seen[:, :, kind, j - 1 - wait, wait] = _by_group(caught, group)
    return Returns(np.stack([new, old], axis=2), seen)


class ReturnCells:
    """The counts that the observed releases could have given, with their expectations."""

    def __init__(self, observed: Returns, group: np.ndarray, sampled: np.ndarray) -> None:
        self.observed, (k, waits) = observed, observed.seen.shape[-2:]
        self.group, self.later = group, np.arange(k)[:, None] + np.arange(1, waits + 1)
        sought = np.pad(_by_group(sampled[None], group)[0], ((0, 0), (0, waits))) > 0
        released = _by_group(observed.released, group)[0] > 0
        self.checked = released[..., None] & sought[:, None, self.later]

    def cells(self, returns: Returns, survival: np.ndarray, p: np.ndarray) -> Cells:
        """At ``survival[set, stratum, interval]`` and ``p[set, stratum, occasion]``."""
        expected, variance = np.zeros((2, *returns.seen.shape))
        unseen = np.ones(p.shape)
        for wait in range(returns.seen.shape[-1]):
            alive = unseen[..., :-1] * survival[..., wait:]
            chance = (alive * p[..., wait + 1 :])[:, :, None]
            unseen = alive * (1 - p[..., wait + 1 :])
            mean = returns.released[..., : -wait - 1] * chance
            expected[..., : -wait - 1, wait] = _by_group(mean, self.group)
            variance[..., : -wait - 1, wait] = _by_group(mean * (1 - chance), self.group)
        return Cells(*(field[:, self.checked] for field in (returns.seen, expected, variance)))

    def labels(self, groups: tuple[str, ...] | None) -> dict[str, Any]:
        """``cohort`` is the occasion of release."""
        group, kind, release, wait = np.nonzero(self.checked)
        labels = {"group": np.array(groups)[group]} if groups else {}
        occasion = self.later[release, wait] + 1
        return labels | {"part": _KINDS[kind], "cohort": release + 1, "occasion": occasion}


def _by_group(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Sum the second axis, of strata, within groups."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(group, prepend=-1)), axis=1, dtype=float)
