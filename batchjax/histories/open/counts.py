"""What the open models need from capture histories: a few counts for each stratum and occasion."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.histories import NOT_SAMPLED, HistoryData
from batchjax.data.times import period_times
from batchjax.errors import EstimationError, InputError
from batchjax.histories.statistics import Statistics, group_index, summarise


class OccasionCounts(NamedTuple):
    """Arrays with a last axis of occasions.

    Attributes:
        first: Animals caught for the first time.
        recaught: Marked animals that were caught.
        missed: Marked animals that were not caught, and were seen later.
        vanished: Animals that were released and never seen again.
        lost: Animals that were caught and not released.
        sampled: Whether there was a sample.
    """

    first: Any
    recaught: Any
    missed: Any
    vanished: Any
    lost: Any
    sampled: Any

    @classmethod
    def of(cls, statistics: Statistics) -> "OccasionCounts":
        n, u, v, w, lost = statistics.n, statistics.u, statistics.v, statistics.w, statistics.lost
        return cls(u, n - u, w - (n - u), v - lost, lost, statistics.sampled.any(axis=-1))

    @property
    def caught(self) -> np.ndarray:
        return self.first + self.recaught

    @property
    def factorials(self) -> np.ndarray:
        """The sum over occasions of log(first!), which the kernels leave out."""
        return np.vectorize(math.lgamma, otypes=[float])(self.first + 1).sum(axis=-1)

    @property
    def loss(self) -> np.ndarray:
        """The share of each catch that was not released."""
        return self.lost / np.maximum(self.caught, 1)

    def take(self, which: Any) -> "OccasionCounts":
        return OccasionCounts(*(array[which] for array in self))


class Strata(NamedTuple):
    """Sets of animals that share all their parameters. The arrays but the last are by stratum."""

    counts: OccasionCounts
    group: np.ndarray
    cohort: np.ndarray  # the earliest first capture
    covariates: dict[str, np.ndarray]
    of_history: np.ndarray  # each history's stratum


def one_stratum(counts: OccasionCounts) -> Strata:
    """Counts ``[1, occasion]`` with no histories behind them."""
    return Strata(counts, np.zeros(1, int), np.zeros(1, int), {}, np.zeros(0, int))


def by_group(data: HistoryData) -> Strata:
    """A stratum for each group. An occasion must be sampled for all of a group or for none."""
    index = group_index(data)[1]
    counts = OccasionCounts.of(summarise(data, [1] * data.occasions, group=index))
    groups = np.arange(len(counts.first))
    return Strata(counts, groups, np.zeros_like(groups), {}, index)


def by_animal(data: HistoryData, covariates: Sequence[str], cohorts: bool) -> Strata:
    """Split the groups by ``covariates``, by what was sampled, and if asked by first capture."""
    group, first = group_index(data)[1], (data.histories == 1).argmax(axis=1)
    columns = {name: (data.covariates or {})[name] for name in covariates}
    for name, values in columns.items():
        blank = np.isnan(values) if values.dtype.kind == "f" else np.equal(values, np.array(None))
        if blank.any():
            history = "".join("." if x < 0 else str(x) for x in data.histories[blank.argmax()])
            raise InputError(
                f"{data.source or 'The histories'}: the covariate {name!r} has no value in "
                f"{blank.sum()} of the rows, first for the history {history}."
            )
    keys = [first] * cohorts + list(columns.values())
    skipped = data.histories == NOT_SAMPLED
    if skipped.any():
        keys.append(np.unique(np.packbits(skipped, axis=1), axis=0, return_inverse=True)[1].ravel())
        data = HistoryData(np.maximum(data.histories, 0), data.freq, lost=data.lost)
    stratum = group
    for key in keys:
        levels, code = np.unique(key, return_inverse=True)
        stratum = np.unique(stratum * len(levels) + code, return_inverse=True)[1]
    member = np.unique(stratum, return_index=True)[1]
    counts = OccasionCounts.of(summarise(data, [1] * data.occasions, group=stratum))
    return Strata(
        counts._replace(sampled=~skipped[member]),
        group[member],
        (counts.first > 0).argmax(axis=1),
        {name: values[member] for name, values in columns.items()},
        stratum,
    )


def pooled(data: HistoryData, periods: Sequence[int]) -> HistoryData:
    """One occasion for each period, at the mean of its times: was the animal caught in it?"""
    starts = np.cumsum(periods) - periods
    return HistoryData(
        np.maximum.reduceat(data.histories, starts, axis=1),
        data.freq,
        lost=data.lost,
        group=data.group,
        covariates=data.covariates,
        group_columns=data.group_columns,
        times=None if data.times is None else period_times(data.times, periods),
        source=data.source,
    )


def require_recaptures(counts: OccasionCounts, data: HistoryData) -> None:
    if not counts.recaught.any():
        raise EstimationError(
            f"{data.source or 'The histories'}: no animal was recaught, so survival cannot be told "
            "from capture."
        )


def counts_table(strata: Strata, groups: tuple[str, ...] | None) -> dict[str, Any]:
    """The columns of the statistics that Jolly-Seber tables list: n, m, R, r and z."""
    counts, size = strata.counts, len(groups or [None])
    released, k = counts.caught - counts.lost, counts.first.shape[1]
    table: dict[str, Any] = {"group": np.repeat(groups, k)} if groups else {}
    table["occasion"] = np.tile(np.arange(1, k + 1), size)
    for name, values in {
        "caught": counts.caught,
        "marked": counts.recaught,
        "released": released,
        "seen_again": released - counts.vanished,
        "missed": counts.missed,
    }.items():
        total = np.zeros((size, k))
        np.add.at(total, strata.group, values)
        table[name] = total.ravel().astype(np.int64)
    return table
