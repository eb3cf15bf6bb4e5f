"""Running bootstrap replicates in chunks, and summing them up."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from batchjax.errors import InputError

MAX_REPLICATES = 1_000_000


def check_replicates(replicates: int) -> int:
    """Check the user's number of bootstrap replicates. Zero asks for none."""
    if replicates != 0 and not (
        replicates == int(replicates) and 2 <= replicates <= MAX_REPLICATES
    ):
        raise InputError(
            f"bootstrap is {replicates}; it must be 0, or a whole number from 2 to "
            f"{MAX_REPLICATES:,}."
        )
    return int(replicates)


def replicate_rng(seed: int, replicate: int) -> np.random.Generator:
    """A replicate's own generator, so that results do not depend on the size of the chunks."""
    return np.random.default_rng([seed, replicate])


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar on standard error."""
    if not shown:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.advance(task, done)


def run_replicates(
    run: Callable[[np.ndarray], Mapping[str, np.ndarray]],
    replicates: int,
    chunk: int,
    *,
    progress: bool = False,
) -> dict[str, np.ndarray]:
    """Call ``run`` on chunks of replicate numbers, and join its arrays along their first axis."""
    parts = []
    with progress_bar("Bootstrap", replicates, progress) as advance:
        for first in range(0, replicates, chunk):
            numbers = np.arange(first, min(first + chunk, replicates))
            parts.append(run(numbers))
            advance(len(numbers))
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
