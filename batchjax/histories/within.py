"""What the closed models share with the periods of a robust design."""

import numpy as np

HETEROGENEITIES = ("chao", "poisson", "darroch", "gamma")

_FIRST_CAPTURES = np.array([2.0, -1.0, -1.0])


def less_biased(
    model: str,
    kind: str | None,
    shape: float | None,
    counts: tuple[np.ndarray, np.ndarray, np.ndarray],
    sampled: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Catches, first captures and frequencies, altered so that N has less small-sample bias.

    All are ``[set, occasion]``. The corrections are those of Rivest and Levesque (2001), as
    Rcapture's closedp.bc applies them.
    """
    from batchjax_kernels.loglinear import frequency_correction

    catches, first, frequencies = counts
    if model in ("Mb", "Mbh"):
        place = sampled.cumsum(axis=1) - 1 - (model == "Mbh")
        altered = sampled & (place >= 0) & (place < len(_FIRST_CAPTURES))
        first = np.maximum(first + altered * _FIRST_CAPTURES.take(place, mode="clip"), 0)
        # Recaptures say nothing of N here, and the altered first captures might contradict them.
        return first, first, frequencies
    occasions = sampled.sum(axis=1)
    added = np.zeros(frequencies.shape)
    for k, change in enumerate(frequency_correction(kind, occasions, "t" in model, shape)):
        added[:, k : k + 1] = np.reshape(change, (-1, 1))
    added = np.maximum(added, -frequencies)
    captures = added @ np.arange(1, added.shape[1] + 1)
    first = first.astype(float)
    first[:, 0] += added.sum(axis=1)  # these models use only the total
    catches = catches + sampled * (captures / np.maximum(occasions, 1))[:, None]
    return catches, first, frequencies + added
