"""Counts packed into the padded arrays that the kernels take, and the widths that they need."""

import math
from typing import Any

import numpy as np

from batchjax.inference.compiled import bucket, ceil_div, pad_to
from batchjax_kernels.batch.banded import TILE
from batchjax_kernels.batch.chain import Changes, Cohort
from batchjax_kernels.batch.dense import LARGEST

DENSE_WIDTHS = (16, 32, 64, 96)
LATTICE_WIDTHS = (32, 48, 64, 96, 128, 192, 256)
NARROW_WIDTHS = (*LATTICE_WIDTHS, 384, 512, 768, 1024)
BANDS = (16, 32, 48, 64, 96)
NO_WIDTH = 0


def padded_length(length: int) -> int:
    """A length that similar studies share, with little waste where waste would count."""
    return bucket(length, 4) if length <= 64 else ceil_div(int(length), 16) * 16


def pack(released: np.ndarray, recaptures: np.ndarray, net: np.ndarray | None = None) -> Any:
    """A ``Cohort`` from ``released[...]`` and ``recaptures[..., step]``, with its steps padded.

    ``net`` is the number released less the number removed, after each step.
    """
    steps = padded_length(recaptures.shape[-1])
    recaptures = pad_to(recaptures, (*released.shape, steps))
    ends = recaptures > 0
    if net is not None:
        net = pad_to(net, recaptures.shape)
        seen_later = np.cumsum(ends[..., ::-1], axis=-1)[..., ::-1] > ends
        ends = np.where(seen_later, recaptures + net > 0, ends)
    state = np.cumsum(ends, axis=-1, dtype=np.int32) - ends
    # Short studies all get the same shape, whatever their counts.
    states = steps if steps <= 16 else min(padded_length(max(ends.sum(axis=-1).max(), 16)), steps)

    def by_state(values: np.ndarray) -> Any:
        found = np.zeros((*released.shape, states))
        found[(*np.nonzero(ends)[:-1], state[ends])] = values[ends]
        return found

    if net is None:
        return Cohort(released, recaptures, state, by_state(recaptures))  # type: ignore[arg-type]
    from scipy.special import gammaln

    total = np.cumsum(recaptures, axis=-1)
    closed = np.maximum.accumulate(total * ends, axis=-1)
    within = total - np.concatenate([0 * closed[..., :1], closed[..., :-1]], axis=-1)
    returned = np.where(seen_later, recaptures + net, within)
    log_ways = (gammaln(returned * ends + 1) - gammaln(recaptures + 1)).sum(axis=-1)
    changes = Changes(net, within - recaptures, by_state(returned), log_ways)
    return Cohort(released, recaptures, state, by_state(within), changes)  # type: ignore[arg-type]


def state_range(
    released: np.ndarray, counts: np.ndarray, returned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``chain.state_range``, on the host."""
    gained = np.cumsum(returned - counts, axis=-1) - (returned - counts)
    least = np.maximum.accumulate((counts - gained)[..., ::-1], axis=-1)[..., ::-1] + gained
    total = np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]
    return least, np.minimum(total, released[..., None] + gained)


def dense_width(released: np.ndarray, counts: np.ndarray, returned: np.ndarray) -> np.ndarray:
    """The width at which the dense kernel holds each cohort; ``NO_WIDTH`` if it is too large."""
    low, high = state_range(released, counts, returned)
    largest = np.maximum(high, returned).max(axis=-1)
    need = np.maximum((high - low).max(axis=-1), largest // LARGEST) + 1
    # Past 2^24, float32 cannot tell the number released from its neighbours.
    return np.where(released < 2**24, round_up(need, DENSE_WIDTHS), NO_WIDTH)


def banded_width(count: float) -> int:
    return TILE * bucket(math.ceil(count / TILE))


def round_up(need: np.ndarray, widths: tuple[int, ...]) -> np.ndarray:
    """The least of ``widths`` that meets each need, or ``NO_WIDTH``."""
    return np.array([*widths, NO_WIDTH])[np.searchsorted(widths, need)]
