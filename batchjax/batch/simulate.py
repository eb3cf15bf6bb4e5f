"""Draw the recaptures of a batch-mark study."""

import numpy as np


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
