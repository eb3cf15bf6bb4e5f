"""Counts packed into the padded arrays that the kernels take, and the widths that they need."""

import math

import numpy as np

from batchjax.inference.compiled import bucket, ceil_div, pad_to
from batchjax_kernels.batch.banded import TILE
from batchjax_kernels.batch.chain import Cohort
from batchjax_kernels.batch.dense import LARGEST

DENSE_WIDTHS = (16, 32, 64, 96)
LATTICE_WIDTHS = (32, 48, 64, 96, 128, 192, 256)
NO_WIDTH = 0


def padded_length(length: int) -> int:
    """A length that similar studies share, with little waste where waste would count."""
    return bucket(length, 4) if length <= 64 else ceil_div(int(length), 16) * 16


def pack(released: np.ndarray, recaptures: np.ndarray) -> Cohort:
    """Cohorts from ``released[...]`` and ``recaptures[..., step]``, with their steps padded."""
    steps = padded_length(recaptures.shape[-1])
    recaptures = pad_to(recaptures, (*released.shape, steps))
    seen = recaptures > 0
    state = np.cumsum(seen, axis=-1, dtype=np.int32) - seen
    # Short studies all get the same shape, whatever their counts.
    states = steps if steps <= 16 else min(padded_length(max(seen.sum(axis=-1).max(), 16)), steps)
    counts = np.zeros((*released.shape, states))
    counts[(*np.nonzero(seen)[:-1], state[seen])] = recaptures[seen]
    return Cohort(released, recaptures, state, counts)  # type: ignore[arg-type]


def state_range(released: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``chain.state_range``, on the host."""
    backward = counts[..., ::-1]
    high = np.minimum(np.cumsum(backward, axis=-1), released[..., None])
    return np.maximum.accumulate(backward, axis=-1)[..., ::-1], high[..., ::-1]


def dense_width(released: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The width at which the dense kernel holds each cohort; ``NO_WIDTH`` if it is too large."""
    low, high = state_range(released, counts)
    need = np.maximum((high - low).max(axis=-1) + 1, high[..., 0] // LARGEST + 1)
    # Past 2^24, float32 cannot tell the number released from its neighbours.
    return np.where(released < 2**24, round_up(need, DENSE_WIDTHS), NO_WIDTH)


def banded_width(count: float) -> int:
    return TILE * bucket(math.ceil(count / TILE))


def round_up(need: np.ndarray, widths: tuple[int, ...]) -> np.ndarray:
    """The least of ``widths`` that meets each need, or ``NO_WIDTH``."""
    return np.array([*widths, NO_WIDTH])[np.searchsorted(widths, need)]
