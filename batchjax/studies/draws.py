"""What every simulator gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.batch import BatchData, MarkCounts, MarkData
from batchjax.data.histories import HistoryData
from batchjax.data.runs import RunData
from batchjax.data.types import Data
from batchjax.errors import InputError

Values = dict[str, Any]


class Draw(NamedTuple):
    """One simulated study.

    ``expected`` holds each parameter: a number, or a value for each occasion or period from the
    first, with NaN where there is none. ``realised`` holds the numbers of animals in this draw.
    """

    counts: Any  # the first arguments of BatchData or HistoryData, MarkCounts, or RunData
    expected: Values
    realised: Values


class Simulator(NamedTuple):
    """Draws studies of one design. ``periods`` is None for batch marks.

    ``restated`` are settings that give the same design, with each rate listed by occasion, and with
    nothing left to follow from the rates. ``means`` is the ``expected`` of its draws. Where the
    draws are ``MarkCounts``, ``options`` are those of ``fit`` that describe the design.
    """

    draw: Callable[[np.random.Generator], Draw]
    periods: tuple[int, ...] | None
    restated: Values
    means: Values
    options: Values | None = None

    def fit_options(self, draw: Draw) -> Values:
        """``options``, with any trial of mark loss as it came out in this draw."""
        options = dict(self.options or {})
        if isinstance(trial := options.get("retention"), dict):
            options["retention"] = trial | {"retained": draw.counts.retained.tolist()}
        return options

    def data(self, draw: Draw) -> Data:
        """A draw as the readers would give it, with like histories on one row."""
        if isinstance(counts := draw.counts, RunData):
            return counts
        if isinstance(counts, MarkCounts):
            unmarked = (
                None if counts.caught is None else (counts.caught - counts.recaptures.sum(1))[0]
            )
            removed = None if counts.removed is None else counts.removed[0]
            return MarkData(
                counts.released[0], counts.recaptures[0], removed=removed, unmarked=unmarked
            )
        if self.periods is None:
            releases, recaptures, caught = draw.counts
            return BatchData(releases, recaptures, caught=caught)
        if not len(draw.counts):
            raise InputError("No animal was caught in this simulation. Raise N or p.")
        packed = np.packbits(draw.counts, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, rows, freq = np.unique(keys, return_index=True, return_counts=True)
        robust = 1 < len(self.periods) < sum(self.periods)
        return HistoryData(
            draw.counts[rows[::-1]], freq[::-1], periods=self.periods if robust else None
        )
