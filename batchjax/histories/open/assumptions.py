"""Two tests of what every open model here assumes: that marked animals are all alike."""

import math
from typing import Any

import numpy as np
import pandas as pd

from batchjax.data.histories import NOT_SAMPLED, HistoryData
from batchjax.histories.statistics import group_index


def assumption_tests(data: HistoryData) -> pd.DataFrame:
    """Mantel-Haenszel tests over the 2 x 2 tables of all occasions, by group.

    Transience: of the animals released, are the newly marked less often seen again? Trap response:
    of the marked animals seen later, are those just caught more often caught next time? Under CJS
    with time effects each table is hypergeometric. Animals are compared only with others of their
    group that were sought on the same occasions.
    """
    names, index = group_index(data)
    rows: list[dict[str, Any]] = []
    for number, group in enumerate(names):
        members = np.flatnonzero(index == number)
        skipped = data.histories[members] == NOT_SAMPLED
        sets = [members]
        if skipped.any():
            pattern = np.unique(np.packbits(skipped, axis=1), axis=0, return_inverse=True)[
                1
            ].ravel()
            order = np.argsort(pattern, kind="stable")
            sets = np.split(members[order], np.flatnonzero(np.diff(pattern[order])) + 1)
        moments = np.sum([_moments(data, animals) for animals in sets], axis=0)
        for test, (excess, variance) in zip(("transience", "trap response"), moments, strict=True):
            z = excess / math.sqrt(variance) if variance > 0 else math.nan
            labels = {} if group is None else {"group": group}
            rows.append(labels | {"test": test, "z": z, "p_value": math.erfc(abs(z) / 2**0.5)})
    return pd.DataFrame(rows)


def _moments(data: HistoryData, animals: np.ndarray) -> list[tuple[float, float]]:
    caught = (data.histories[animals] == 1)[:, data.histories[animals[0]] != NOT_SAMPLED]
    freq, kept, k = data.freq[animals].astype(float), ~data.lost[animals], caught.shape[1]
    first, last = caught.argmax(axis=1), k - 1 - caught[:, ::-1].argmax(axis=1)
    row, column = np.nonzero(caught)
    n = np.bincount(column, freq[row], k)
    u, v, once = np.bincount(first, freq, k), np.bincount(last, freq, k), first == last
    vanished, returned = np.bincount(last, freq * kept, k), n - v
    new = np.bincount(first, freq * (kept | ~once), k)
    new_vanished = np.bincount(first, freq * (kept & once), k)
    row, column = np.nonzero(caught[:, :-1] & caught[:, 1:])
    running = np.bincount(column, freq[row], k - 1)
    return [
        _hypergeometric(new_vanished, new, vanished, returned + vanished),
        _hypergeometric(running, returned[:-1], (n - u)[1:], np.cumsum(u - v)[:-1]),
    ]


def _hypergeometric(
    corner: np.ndarray, row: np.ndarray, column: np.ndarray, total: np.ndarray
) -> tuple[float, float]:
    """The summed excess of each table's corner over its mean, given the margins; its variance."""
    corner, row, column, total = (array[total > 1] for array in (corner, row, column, total))
    mean = row * column / total
    return np.sum(corner - mean), np.sum(mean * (1 - row / total) * (total - column) / (total - 1))
