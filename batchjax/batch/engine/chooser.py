"""Which kernel sums each cohort: the cheapest that fits, with as few compilations as pay."""

from typing import Any, NamedTuple

import numpy as np

from batchjax.batch.engine import packing
from batchjax.batch.engine.footprint import Kernel, sum_bytes
from batchjax.batch.engine.packing import (
    BANDS,
    DENSE_WIDTHS,
    LATTICE_WIDTHS,
    NARROW_WIDTHS,
    NO_WIDTH,
)

# In matrix entries per evaluation: what a further compilation, or a second thread, must save.
_WORTH_COMPILING = 4e6
WORTH_A_THREAD = 2e5
_NARROW_COST = 1.25  # of an entry in its band

Shares = dict[Kernel, np.ndarray]  # the cohorts that each kernel takes


class OverBudget(Exception):
    """Some cohorts' sums need more memory than the budget allows, even one at a time."""

    def __init__(self, cohorts: np.ndarray, needed: int) -> None:
        super().__init__(f"{len(cohorts)} cohorts need up to {needed} bytes")
        self.cohorts, self.needed = cohorts, needed


class Needs(NamedTuple):
    """The least sizes that hold each cohort's lattice."""

    lattice: np.ndarray
    narrow: np.ndarray
    band: np.ndarray
    banded: np.ndarray


class Chooser:
    """For calls of ``capacity`` cohorts. ``known`` kernels have been run, and so compiled."""

    def __init__(self, capacity: int, budget: int, itemsize: int) -> None:
        self.capacity, self.budget, self.itemsize = capacity, budget, itemsize
        self.known: set[Kernel] = set()

    def dense(
        self, widths: np.ndarray, cohorts: np.ndarray, steps: np.ndarray, states: int
    ) -> Shares | None:
        """None unless every cohort is small."""
        if len(cohorts) and not (
            widths.all() and self._fits(Kernel("dense", int(widths.max())), states)
        ):
            return None
        return self._share(Kernel("dense", 0), DENSE_WIDTHS, widths, cohorts, steps)

    def on_lattices(
        self, needs: Needs, cohorts: np.ndarray, steps: np.ndarray, states: int, few_rows: bool
    ) -> Shares:
        lattice = Kernel("lattice", 0)
        widths = self._fitting(lattice, LATTICE_WIDTHS, needs.lattice, states)
        narrow, spans = self._narrow(
            widths, needs.narrow, needs.band, steps[cohorts], states, few_rows
        )
        is_narrow = spans != NO_WIDTH
        tabled = (widths != NO_WIDTH) & ~is_narrow
        shares = self._share(narrow, NARROW_WIDTHS, spans[is_narrow], cohorts[is_narrow], steps)
        shares |= self._share(lattice, LATTICE_WIDTHS, widths[tabled], cohorts[tabled], steps)
        if (wide := ~tabled & ~is_narrow).any():
            kernels = [Kernel("banded", packing.banded_width(size)) for size in needs.banded[wide]]
            sizes = np.array([self.bytes(kernel, states) for kernel in kernels])
            if sizes.max() > self.budget:
                raise OverBudget(cohorts[wide][sizes > self.budget], int(sizes.max()))
            shares[max(kernels)] = cohorts[wide]
        return shares

    def bytes(self, kernel: Kernel, states: int, lanes: int = 1) -> int:
        return sum_bytes(kernel, states, self.capacity, lanes, self.itemsize)

    def _fits(self, kernel: Kernel, states: int) -> bool:
        return self.bytes(kernel, states) <= self.budget

    def _fitting(
        self, kind: Kernel, ladder: tuple[int, ...], needs: Any, states: int
    ) -> np.ndarray:
        """The least width that meets each need within the budget, or ``NO_WIDTH``."""
        allowed = tuple(x for x in ladder if self._fits(kind._replace(width=x), states))
        return packing.round_up(needs, allowed)

    def _narrow(
        self, widths: Any, spans: Any, bands: Any, steps: Any, states: int, few_rows: bool
    ) -> tuple[Kernel, np.ndarray]:
        """One band for all, and the width of each cohort that the narrow kernel is to take.

        It takes those too wide for the lattice kernel, and where messages have few rows, any that
        fit the band if that saves time.
        """
        bands, is_wide = packing.round_up(bands, BANDS), widths == NO_WIDTH
        saving = steps * (widths**2 - _NARROW_COST * spans * bands) * few_rows * (bands != NO_WIDTH)
        known = [each.band for each in self.known if each.band]
        pays = saving.clip(0).sum() > (WORTH_A_THREAD if known else _WORTH_COMPILING)
        needed = bands[is_wide | (pays & (saving > 0))].max(initial=NO_WIDTH)
        band = min((x for x in known if x >= needed > 0), default=int(needed))
        taken = (is_wide | pays) & (bands != NO_WIDTH) & (bands <= band)
        taken &= is_wide | (spans <= widths.max(initial=0))
        kind = Kernel("narrow", 0, band)
        return kind, np.where(taken, self._fitting(kind, NARROW_WIDTHS, spans, states), NO_WIDTH)

    def _share(
        self,
        kind: Kernel,
        ladder: tuple[int, ...],
        widths: np.ndarray,
        cohorts: np.ndarray,
        steps: np.ndarray,
    ) -> Shares:
        """Group cohorts by width, with a narrower program only where it repays its compilation."""
        if not len(cohorts):
            return {}
        # Once compiled, a slightly wider program is cheaper than a new one.
        known = [x for x in ladder if kind._replace(width=x) in self.known]
        current = min((x for x in known if x >= widths.max()), default=int(widths.max()))
        chosen = np.full(len(cohorts), current)
        for width in reversed([w for w in ladder if w < current]):
            narrow = widths <= width
            saving = steps[cohorts[narrow]].sum() * (
                step_cost(kind, current) - step_cost(kind, width)
            )
            if saving > (WORTH_A_THREAD if width in known else _WORTH_COMPILING):
                chosen[narrow], current = width, width
        return {kind._replace(width=int(w)): cohorts[chosen == w] for w in np.unique(chosen)}


def step_cost(kind: Kernel, width: int) -> float:
    """The cost of a step, in entries of the lattice kernel's matrix."""
    return width * (_NARROW_COST * kind.band or width)
