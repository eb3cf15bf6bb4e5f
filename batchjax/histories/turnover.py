"""Simulating an open population's counts exactly, with no individual animals.

The cost does not depend on the number of animals, and is linear in the number of occasions. The
occasions of a robust design are here its primary periods.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from batchjax.inference.compiled import vectorised
from batchjax_kernels.open_population import never_seen_again


class Turnover(NamedTuple):
    """Arrays ``[set, row, occasion]``. The first four are as in ``Statistics``."""

    n: np.ndarray
    u: np.ndarray
    v: np.ndarray
    lost: np.ndarray
    alive: np.ndarray
    arrived: np.ndarray


def last_sight(survival: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The chance that an animal released on each occasion is never seen again, for each row."""
    with jax.enable_x64(True):
        return np.asarray(vectorised(never_seen_again)(survival, 1 - survival, 1 - p))


def draw_turnover(
    rng: np.random.Generator,
    count: int,
    survival: np.ndarray,
    p: np.ndarray,
    arrivals: np.ndarray,
    *,
    marked_on_arrival: bool = False,
    loss: np.ndarray | float | Callable[[int, np.ndarray], np.ndarray] = 0.0,
) -> Turnover:
    """Draw ``count`` studies of every row, with ``survival`` over each whole interval.

    ``arrivals`` are the means of Poisson numbers, or if ``marked_on_arrival`` the very numbers
    first caught. ``loss`` is the chance that an animal caught is not released, or a function
    that draws the number lost from an occasion's index and its catch.

    Whether an animal will ever be seen again is drawn when it is caught, and its later course is
    drawn given that. So the last captures v are known without following each cohort.
    """
    rows, occasions = p.shape
    chi = last_sight(survival, p)
    never = (1 - p) * chi

    def share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return np.clip(part / np.maximum(whole, 1e-300), 0, 1)

    found = np.zeros((len(Turnover._fields), count, rows, occasions), np.int64)
    unmarked, awaited, hidden = np.zeros((3, count, rows), np.int64)
    for i in range(occasions):
        if marked_on_arrival:
            u = unmarked = arrived = np.tile(arrivals[:, i].astype(np.int64), (count, 1))
        else:
            arrived = rng.poisson(arrivals[:, i], (count, rows))
            unmarked = unmarked + arrived
            u = rng.binomial(unmarked, p[:, i])
        n = u + rng.binomial(awaited, share(p[:, i], 1 - never[:, i]))
        lost = (
            loss(i, n) if callable(loss) else rng.binomial(n, np.broadcast_to(loss, p.shape)[:, i])
        )
        vanished = rng.binomial(n - lost, np.minimum(chi[:, i], 1))
        found[..., i] = n, u, lost + vanished, lost, unmarked + awaited + hidden, arrived
        if i + 1 < occasions:
            awaited = awaited + u - lost - vanished
            unseen = share(survival[:, i] * never[:, i + 1], chi[:, i])
            hidden = rng.binomial(hidden + vanished, unseen)
            unmarked = rng.binomial(unmarked - u, survival[:, i])
    return Turnover(*found)
