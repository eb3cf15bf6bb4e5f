"""The replicates of one chunk, in the forms that the estimators take."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.batch.simulate import stacked
from batchjax.batch.specification import Specification
from batchjax.data.batch import MarkCounts, MarkData
from batchjax.data.histories import HistoryData
from batchjax.histories.statistics import Statistics, summarise
from batchjax.studies.draws import Simulator
from batchjax.studies.varying import SPREADS


class Sample:
    """One draw for each seed. With ``realised``, the true numbers of animals are each draw's."""

    def __init__(self, source: Simulator, seeds: list[list[int]], *, realised: bool) -> None:
        self.source, self.seeds, self.realised = source, seeds, realised
        self.draws = [source.draw(np.random.default_rng(seed)) for seed in seeds]
        self._statistics: dict[tuple[int, int], Statistics] = {}
        self.shared: dict[str, Any] = {}  # fits from which several methods take their estimates

    def truth(self, parameter: str, occasion: int) -> np.ndarray:
        """Each replicate's true value, or NaN. Occasion 0 asks for a value that all share, which
        for a rate that varies at random is its mean."""
        known = self.draws[0].expected
        if parameter == "c" and "c" not in known:
            parameter = "p"  # there is no trap response
        if not occasion and f"{parameter}_mean" in known:
            parameter += "_mean"
        if parameter.endswith("_mean") and parameter not in known:
            parameter = parameter.removesuffix("_mean")
        absent = 0.0 if parameter in SPREADS else np.nan
        each = (x.expected | x.realised if self.realised else x.expected for x in self.draws)
        values = np.array([own.get(parameter, absent) for own in each], float)
        if values.ndim == 1:
            return values
        if occasion:
            return values[:, occasion - 1]
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        return np.where(low == high, low, np.nan)

    def bootstrap_seeds(self, stream: int = 0) -> list[int]:
        """A seed for each replicate's bootstrap, independent of its data and of other streams."""
        sequences = (np.random.SeedSequence(seed, spawn_key=(stream,)) for seed in self.seeds)
        return [int(sequence.generate_state(1, np.uint64)[0]) for sequence in sequences]

    @cached_property
    def batch_counts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Releases, recaptures and catches. An animal's batch is that of its first capture."""
        if self.source.periods is None:
            pairs = [draw.counts[:2] for draw in self.draws]
        else:
            pairs = [_collapsed(draw.counts) for draw in self.draws]
        releases, recaptures = (np.array(each, float) for each in zip(*pairs, strict=True))
        return releases, recaptures, releases + recaptures.sum(axis=1)

    def marked(self, **formulas: Any) -> tuple[BatchDesign, MarkCounts]:
        """The design that all replicates share, and their counts, where those are by mark."""
        counts, options = (
            stacked([draw.counts for draw in self.draws]),
            self.source.fit_options(self.draws[0]),
        )
        if counts.retained is not None:
            options["retention"]["retained"] = options["retention"]["checked"]
        # A release that happens to be empty in some replicates is still part of the design.
        released = counts.released.max(axis=0)[0]
        unmarked = None if counts.caught is None else released.sum(axis=0)
        template = MarkData(released, 0 * released, unmarked=unmarked)
        return BatchDesign(template, Specification.parse(template, **formulas, **options)), counts

    def statistics(self, first: int = 0, stop: int | None = None) -> Statistics:
        """The statistics of the histories in these periods, by default all, for each replicate."""
        assert self.source.periods is not None
        stop = len(self.source.periods) if stop is None else stop
        if (first, stop) not in self._statistics:
            periods, skipped = self.source.periods[first:stop], sum(self.source.periods[:first])
            occasions = slice(skipped, skipped + sum(periods))
            each = [_summarised(draw.counts[:, occasions], periods) for draw in self.draws]
            self._statistics[first, stop] = Statistics.stacked(each)
        return self._statistics[first, stop]


def _collapsed(histories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    batches = histories.argmax(axis=1) == np.arange(histories.shape[1])[:, None]
    counts = batches.astype(float) @ histories
    return np.diag(counts), np.triu(counts, 1)


def _summarised(histories: np.ndarray, periods: tuple[int, ...]) -> Statistics:
    if histories.any():
        return summarise(HistoryData(histories), periods)
    # Data with no animal are refused as input, but a replicate may well have none.
    like = summarise(HistoryData(np.ones((1, sum(periods)))), periods)
    return like.map(np.zeros_like)._replace(sampled=like.sampled)
