"""The unmarked part of each catch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from batchjax.batch.specification import FATES, Specification
from batchjax.data.batch import Batches, MarkCounts
from batchjax.data.batch.marks import at_large
from batchjax.errors import InputError


class Unmarked(NamedTuple):
    """Arrays ``[..., group, occasion]``. The counts are 0 where there was no sample."""

    caught: np.ndarray
    returned: np.ndarray  # caught, and let go without a mark
    sampled: np.ndarray


def split_catch(counts: MarkCounts, unmarked: str | None, reared: bool) -> Unmarked:
    """Take the recaptures from the total catches. ``counts`` may have further leading axes."""
    assert counts.caught is not None
    sampled = ~np.isnan(counts.caught)
    caught = np.where(sampled, counts.caught - np.nansum(counts.recaptures, axis=-2), 0.0)
    marked = 0 if reared else counts.released.sum(axis=-2)
    return Unmarked(caught, (caught - marked) * (unmarked == "returned"), sampled)


def checked_catch(data: Batches, options: Specification) -> Unmarked:
    """The unmarked counts, or an error that says why the joint model cannot use these data."""
    source, counts = f"{data.source}: " if data.source else "", data.mark_counts
    releases, recaptures, total = counts.released.sum(axis=1) * (not options.reared), *counts[1:3]
    if total is None:
        raise InputError(
            f"{source}the joint model (--recruitment) needs each occasion's total catch. Add a "
            "row labelled 'caught', or rows of the mark 'none', or give BatchData(..., caught=...)."
        )

    def refuse(mask: np.ndarray, cause: Callable[[tuple[int, int]], str]) -> None:
        for g, t in np.argwhere(mask)[:1]:
            group = f" of group {data.groups[g]!r}" if data.groups else ""
            raise InputError(f"{source}on occasion {t + 1}{group}, {cause((g, t))}.")

    found = split_catch(counts, options.unmarked, options.reared)
    out = at_large(counts.released, options.lead is not None) > 0
    absent = np.isnan(recaptures)
    refuse(
        ~found.sampled & ((releases > 0) | (out & ~absent).any(axis=1)),
        lambda _: (
            "animals were marked or recaptures counted, but the total catch is missing. "
            "The joint model needs it, unless the whole occasion is missing"
        ),
    )
    refuse(
        found.sampled & (out & absent).any(axis=1),
        lambda _: (
            "a count of recaptures is missing, so the total catch does not give the number "
            "of unmarked animals that the joint model needs"
        ),
    )
    refuse(
        found.caught < releases,
        lambda at: (
            f"{releases[at]:,.0f} were marked, but the total catch of {total[at]:,.0f} "
            f"holds only {found.caught[at]:,.0f} unmarked animals. It must count recaptures too"
        ),
    )
    return found


def assumption(counts: MarkCounts, unmarked: str, reared: bool) -> list[str]:
    """What was assumed of animals caught but not marked, if that bears on the likelihood."""
    spare = split_catch(counts, "returned", reared).returned[:, :-1].sum()
    if not spare:
        return []
    other = FATES[unmarked == "removed"]
    fate = "removed from" if unmarked == "removed" else "returned unmarked to"
    return [
        f"Before the last occasion, {spare:,.0f} unmarked animals were caught but not marked. "
        f"The model takes them to have been {fate} the population; if they were not, use "
        f"--unmarked {other}."
    ]
