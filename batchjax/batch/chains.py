"""Each mark as a chain of steps after its first release: the cells that the kernels see."""

from typing import NamedTuple

import numpy as np

from batchjax.data.batch import MarkCounts
from batchjax.errors import InputError


class ChainCounts(NamedTuple):
    """Counts by ``[..., chain, step]``. The last two are None where there are neither."""

    released: np.ndarray  # [..., chain], at first
    recaptures: np.ndarray  # 0 where not taken
    added: np.ndarray | None  # released after each step
    removed: np.ndarray | None

    @property
    def net(self) -> np.ndarray | None:
        return None if self.added is None or self.removed is None else self.added - self.removed

    @property
    def so_far(self) -> np.ndarray:
        """The number released before each step. It broadcasts to the cells."""
        return self.released[..., None] + _before(self.added)

    def alive_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that can be alive at each step."""
        gained = _before(self.net)
        least = np.maximum.accumulate((self.recaptures - gained)[..., ::-1], axis=-1)[..., ::-1]
        return least + gained, self.released[..., None] + gained + 0 * least


def _before(changes: np.ndarray | None) -> np.ndarray | float:
    return 0.0 if changes is None else np.cumsum(changes, axis=-1) - changes


class Chains:
    """A step ends at a catch. With a ``lead``, one also ends at each release, which precedes its
    occasion's catch by that long. Marks with no release or no later count have no chain.

    Attributes:
        group, mark, release: Each chain's group, mark, and occasion of first release, from 0.
        start: The steps of the whole study that precede each chain's first.
        occasion: ``[chain, step]``, the occasion of that step's catch, or of the catch that
            follows.
        interval: ``[chain, step]``, the occasion that starts the interval in which it lies.
        taken: ``[chain, step]``, whether a count was taken.
        followed: ``[chain, step]``, whether that count or a later one was taken.
        at_catch: ``[chain, step]``, whether a followed step ends at a catch.
        gap: ``[chain, step]``, the length of a followed step.
    """

    def __init__(self, counts: MarkCounts, gaps: np.ndarray, lead: float | None = None) -> None:
        self.shape = counts.released.shape
        is_release, k = counts.released > 0, self.shape[-1]
        occasions, catches, lengths = _moments(is_release.sum(axis=(0, 1)) > 0, gaps, lead)
        first = is_release.argmax(axis=-1)
        start = np.searchsorted(occasions, first)  # a release is its occasion's first moment
        later = np.arange(k) > first[..., None] - (lead is not None)
        has_count = (~np.isnan(counts.recaptures) & later).any(axis=-1) & is_release.any(axis=-1)
        group, mark = np.nonzero(has_count)
        order = np.argsort(first[group, mark], kind="stable")
        self.group, self.mark = group[order], mark[order]
        self.release = first[self.group, self.mark]
        self.start = start[self.group, self.mark]
        moment = self.start[:, None] + np.arange(1, len(occasions))
        inside, moment = moment < len(occasions), np.minimum(moment, len(occasions) - 1)
        self.occasion = occasions[moment]
        self.interval = np.maximum(self.occasion - 1, 0)
        self._cell = (self.group[:, None], self.mark[:, None], self.occasion)
        self.taken = ~np.isnan(counts.recaptures[self._cell]) & catches[moment] & inside
        self.followed = np.logical_or.accumulate(self.taken[:, ::-1], axis=1)[:, ::-1]
        self.at_catch, self.gap = self.followed & catches[moment], lengths[moment] * self.followed
        self._releasing = self.followed & (catches[moment] == (lead is None))
        self.reused = bool((is_release.sum(axis=-1) > 1).any())
        self.lethal = counts.all_removed

    def cells(self, counts: MarkCounts) -> ChainCounts:
        released = counts.released[..., self.group, self.mark, self.release]
        cell = (..., *self._cell)
        recaptures = np.where(self.taken, counts.recaptures[cell], 0.0)
        if counts.removed is None and not self.reused:
            return ChainCounts(released, recaptures, None, None)
        removed = 0 * recaptures if counts.removed is None else counts.removed[cell] * self.taken
        return ChainCounts(released, recaptures, counts.released[cell] * self._releasing, removed)

    def by_mark(self, by_cell: np.ndarray) -> np.ndarray:
        """The values at the catches, as ``[..., group, mark, occasion]``."""
        square = np.zeros((*by_cell.shape[:-2], *self.shape))
        where = (np.broadcast_to(x, self.taken.shape)[self.at_catch] for x in self._cell)
        square[(..., *where)] = by_cell[..., self.at_catch]
        return square

    def removed_share(self, cells: ChainCounts) -> np.ndarray | None:
        if cells.removed is None:
            return None
        shares = cells.removed / np.maximum(cells.recaptures, 1)
        return np.where(self.lethal, 1.0, shares) * self.taken

    def alive_moments(
        self, cells: ChainCounts, survival: np.ndarray, capture: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the number alive at each step, with these shares removed."""
        share = self.removed_share(cells)
        if share is None or cells.added is None:
            chance = np.cumprod(survival, axis=-1)
            return cells.so_far * chance, cells.so_far * chance * (1 - chance)
        found = np.zeros((2, *np.broadcast_shapes(survival.shape, share.shape)))
        mean, variance = cells.released, 0.0
        for step in range(found.shape[-1]):
            phi, p, gone = survival[..., step], capture[..., step], share[..., step]
            found[..., step] = mean, variance = (
                phi * mean,
                phi * (phi * variance + (1 - phi) * mean),
            )
            variance = (1 - gone * p) ** 2 * variance + gone**2 * mean * p * (1 - p)
            mean = (1 - gone * p) * mean + cells.added[..., step]
        return found[0], found[1]

    def draw(
        self,
        rng: np.random.Generator,
        cells: ChainCounts,
        survival: np.ndarray,
        capture: np.ndarray,
        share: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers alive, caught and removed by cell, for the releases of ``cells``. Each animal
        caught is removed with the chance ``share``."""
        alive, caught, removed = np.zeros((3, *self.taken.shape), np.int64)
        now, capture = cells.released.astype(np.int64), capture * self.taken
        for step in range(alive.shape[1]):
            now = alive[:, step] = rng.binomial(now, survival[:, step])
            if share is not None:
                caught[:, step] = rng.binomial(now, capture[:, step])
                removed[:, step] = rng.binomial(caught[:, step], share[:, step])
                now = now - removed[:, step]
            if cells.added is not None:
                now = now + cells.added[:, step].astype(np.int64)
        return alive, rng.binomial(alive, capture) if share is None else caught, removed


def _moments(
    has_release: np.ndarray, gaps: np.ndarray, lead: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of all steps: each one's occasion, whether it is a catch, and the time before it."""
    led = has_release & (lead is not None)
    occasions = np.repeat(np.arange(len(led)), 1 + led)
    catches = np.diff(occasions, append=len(led)) > 0
    before, lead = np.append(np.inf, gaps)[occasions], lead or 0.0
    for occasion in occasions[~catches & (before < lead * (1 - 1e-9))][:1]:
        raise InputError(
            f"lead puts the release of occasion {occasion + 1} before the catch of occasion "
            f"{occasion}. Enter it on the first occasion that follows it."
        )
    lengths = np.where(
        catches, np.where(led[occasions], lead, before), np.maximum(before - lead, 0)
    )
    return occasions, catches, np.append(0.0, lengths[1:])
