"""The counts within primary periods that check a conditional fit.

Each is set beside its mean given those before it, so that their errors are uncorrelated.
"""

from typing import Any

import numpy as np
from scipy.special import expit, softmax

from batchjax.histories.returns import LARGEST_URN
from batchjax.histories.robust.design import RobustDesign
from batchjax.histories.robust.likelihood import Predictions
from batchjax.histories.statistics import Statistics
from batchjax.inference.goodness import Cells, joined, joined_labels


def within_cells(
    design: RobustDesign, data: Statistics, at: Predictions, rng: np.random.Generator | None
) -> Cells:
    """``rng`` draws what simulated data lack: the number caught just once."""
    before = data.first.cumsum(-1) - data.first
    waiting = data.n[..., None] - before
    capture, recapture = (expit(x) * data.sampled for x in (at.capture, at.recapture))
    missed_after = _from_the_end(np.log1p(-np.minimum(capture, 1 - 1e-16)))
    shares = softmax(at.log_weights, axis=-1)
    times, occasions = np.arange(1, shares.shape[-1] + 1), data.sampled.sum(-1, keepdims=True)
    even = np.minimum(times / np.maximum(occasions, 1), 1)
    mean, variance = (
        (data.frequencies * x).sum(-1, keepdims=True) for x in (even, even * (1 - even))
    )
    # Mth has a parameter for each catch.
    mean = np.where(design.models.among("Mth")[:, None], data.catches, mean)
    parts = {
        "first": _binomial(data.first, waiting, capture, -np.expm1(missed_after)),
        "again": _binomial(data.catches - data.first, before - data.gone, recapture),
        "once": _once(data, before, rng),
        "times": _binomial(
            data.frequencies, _from_the_end(data.frequencies), shares, _from_the_end(shares)
        ),
        "catch": Cells(data.catches, mean, np.broadcast_to(variance, mean.shape)),
    }
    return joined(
        *(
            Cells(*(field.reshape(-1, *mask.shape)[:, mask] for field in parts[name]))
            for name, mask in _masks(design).items()
        )
    )


def within_labels(design: RobustDesign) -> dict[str, Any]:
    """``secondary`` is the occasion, or for the part ``times`` the number of captures."""
    parts, groups = [], design.grid.groups
    for name, mask in _masks(design).items():
        group, period, place = np.nonzero(mask)
        labels = {"group": np.array(groups)[group]} if groups else {}
        labels |= {"part": np.full(len(period), name), "occasion": period + 1}
        parts.append(labels if name == "once" else labels | {"secondary": place + 1})
    return joined_labels(*parts)


def _masks(design: RobustDesign) -> dict[str, np.ndarray]:
    """Each part's cells. One that the others determine is left out, and so are those that
    count whole histories, in a period where losses cut some short."""
    sampled, mixed = design.statistics.sampled, design.arrays.heterogeneous[:, None]
    rank, count = sampled.cumsum(-1), sampled.sum(-1, keepdims=True)
    whole = ~(design.statistics.gone * sampled).any(-1, keepdims=True)
    return {
        "first": sampled & ~mixed & (rank < count),
        "again": sampled & ~mixed & (rank > 1),
        "once": whole & ~mixed & (count > 2),
        "times": whole & mixed & (np.arange(1, sampled.shape[-1] + 1) < count),
        "catch": whole & sampled & mixed & (rank < count),
    }


def _binomial(observed: Any, trials: Any, part: Any, whole: Any = 1.0) -> Cells:
    chance = np.minimum(part / np.maximum(whole, 1e-300), 1)
    return Cells(observed, trials * chance, trials * chance * (1 - chance))


def _once(data: Statistics, before: np.ndarray, rng: np.random.Generator | None) -> Cells:
    """The animals caught just once, if recaptures fall at random among those caught before.
    Unequal catchability makes them too many."""
    again = data.catches - data.first
    mean, variance, drawn = np.zeros((3, *data.n.shape))
    for first, pool, taken in zip(
        *(np.moveaxis(x, -1, 0) for x in (data.first, before, again)), strict=True
    ):
        share = taken / np.maximum(pool, 1)
        spread = (mean * (pool - mean) - variance) * share * (1 - share) / np.maximum(pool - 1, 1)
        mean, variance = mean * (1 - share) + first, variance * (1 - share) ** 2 + spread
        if rng and data.n.max() < LARGEST_URN:
            # Periods with heterogeneity are simulated without their first captures.
            urn = (x.astype(np.int64) for x in (drawn, pool - drawn, np.minimum(taken, pool)))
            drawn = drawn - rng.hypergeometric(*urn) + first
    observed = drawn if rng else data.frequencies[..., 0]
    return Cells(observed[..., None], mean[..., None], variance[..., None])


def _from_the_end(values: np.ndarray) -> np.ndarray:
    """The sum of each entry and those after it."""
    return values[..., ::-1].cumsum(-1)[..., ::-1]
