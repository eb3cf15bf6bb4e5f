"""Draw the recaptures of a batch-mark study."""

import numpy as np


def draw_recaptures(
    rng: np.random.Generator,
    releases: np.ndarray,
    survival: np.ndarray | float,
    capture: np.ndarray | float,
) -> np.ndarray:
    """Recaptures ``[..., cohort, occasion]`` for ``releases[..., cohort]``.

    ``survival`` and ``capture`` broadcast to that shape. ``survival[..., j]`` is for the whole
    interval that starts at occasion ``j``, so its last column is not used.
    """
    releases = np.asarray(releases).astype(np.int64)
    k = releases.shape[-1]
    shape = (*releases.shape, k)
    survival, capture = np.broadcast_to(survival, shape), np.broadcast_to(capture, shape)
    alive = np.zeros(shape, np.int64)
    current = releases.copy()
    for j in range(1, k):
        current[..., :j] = rng.binomial(current[..., :j], survival[..., :j, j - 1])
        alive[..., :j, j] = current[..., :j]
    return rng.binomial(alive, np.where(alive > 0, capture, 0.0))
