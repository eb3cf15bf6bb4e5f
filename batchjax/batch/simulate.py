"""Draw the recaptures of a batch-mark study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.data.batch import MarkCounts

if TYPE_CHECKING:
    from batchjax.batch.design import BatchDesign


def draw_alive(
    rng: np.random.Generator, releases: np.ndarray, survival: np.ndarray | float
) -> np.ndarray:
    """The marked animals alive, ``[..., cohort, occasion]``, on each occasion after release.

    ``survival`` broadcasts to that shape. ``survival[..., j]`` is for the whole interval that
    starts at occasion ``j``, so its last column is not used.
    """
    current = np.array(releases).astype(np.int64)
    k = current.shape[-1]
    alive = np.zeros((*current.shape, k), np.int64)
    survival = np.broadcast_to(survival, alive.shape)
    for j in range(1, k):
        current[..., :j] = rng.binomial(current[..., :j], survival[..., :j, j - 1])
        alive[..., :j, j] = current[..., :j]
    return alive


def draw_recaptures(
    rng: np.random.Generator,
    releases: np.ndarray,
    survival: np.ndarray | float,
    capture: np.ndarray | float,
) -> np.ndarray:
    """Recaptures ``[..., cohort, occasion]`` for ``releases[..., cohort]``; see ``draw_alive``."""
    alive = draw_alive(rng, releases, survival)
    return rng.binomial(alive, np.where(alive > 0, capture, 0.0))


def draw_studies(
    rngs: Sequence[np.random.Generator],
    design: BatchDesign,
    counts: MarkCounts,
    theta: np.ndarray,
    rates: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, MarkCounts]:
    """For each generator, the numbers alive by mark and a new study with the releases of
    ``counts``. Each count loses the share to removals that it really did."""
    chains = design.chains
    observed = chains.cells(design.counts)
    share = chains.removed_share(observed)
    if share is not None and observed.removed is not None:
        usual = observed.removed.sum() / max(observed.recaptures.sum(), 1)
        share = np.where(observed.recaptures > 0, share, usual)
    cells = chains.cells(counts)
    drawn = np.array([chains.draw(rng, cells, *rates, share) for rng in rngs])
    alive, seen, removed = chains.by_mark(drawn.swapaxes(0, 1))
    return alive, MarkCounts(
        np.repeat(counts.released[None], len(rngs), axis=0),
        np.where(np.isnan(design.counts.recaptures), np.nan, seen),
        None,
        None if design.counts.removed is None else removed,
        None if design.trial is None else np.array([draw_trial(x, design, theta) for x in rngs]),
    )


def stacked(studies: Sequence[MarkCounts]) -> MarkCounts:
    fields = zip(*studies, strict=True)
    return MarkCounts(*(None if each[0] is None else np.array(each) for each in fields))  # type: ignore[arg-type]


def draw_trial(rng: np.random.Generator, design: BatchDesign, theta: np.ndarray) -> Any:
    """``MarkCounts.retained`` for a new study."""
    if (trial := design.trial) is None:
        return None
    ages, checked = trial
    return 1.0 * rng.binomial(checked.astype(np.int64), np.ravel(design.retention(theta)) ** ages)
