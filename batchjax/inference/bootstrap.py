"""Seeding bootstrap replicates, running them in chunks, and summing them up."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from batchjax.progress import stage


class Streams(Sequence[np.random.Generator]):
    """A generator for each of these numbers. It depends on nothing but its number and the seed,
    so results do not depend on how the work is split."""

    def __init__(self, seed: int, numbers: range) -> None:
        self.seed, self.numbers = seed, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, place: Any) -> Any:
        return np.random.default_rng([self.seed, self.numbers[place]])


def run_replicates(
    run: Callable[[Streams], Mapping[str, np.ndarray]],
    replicates: int,
    seed: int,
    chunk: int,
) -> dict[str, np.ndarray]:
    """Call ``run`` on chunks of replicates, and join its arrays along their first axis."""
    parts = []
    with stage("Bootstrap", replicates) as advance:
        for first in range(0, replicates, chunk):
            rngs = Streams(seed, range(replicates)[first : first + chunk])
            parts.append(run(rngs))
            advance(len(rngs))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def percentile_summary(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """``se``, ``lower``, ``upper`` and the number ``used``, for each column of ``draws``.

    NaN is a replicate with no estimate. Infinity counts towards the interval, and leaves no ``se``.
    """
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a column with no estimates gives NaN
        se = np.nanstd(draws, axis=0, ddof=1)
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.nanquantile(draws, tails, axis=0, method="inverted_cdf")
    return {"se": se, "lower": lower, "upper": upper, "used": (~np.isnan(draws)).sum(axis=0)}
