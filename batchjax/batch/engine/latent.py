"""The latent sums of an objective's cohorts at any parameters, in pieces that fit its plan."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from batchjax.batch.engine import programs
from batchjax.batch.engine.chooser import OverBudget
from batchjax.batch.engine.layout import chunks
from batchjax.batch.engine.memory import MemoryPlan
from batchjax.batch.engine.sums import Sums
from batchjax.inference.compiled import compiled, in_lanes, pad_to, rows_of
from batchjax.inference.devices import Placement
from batchjax_kernels.batch.chain import Cohort
from batchjax_kernels.batch.study import CellDesign, Exact, Links

_SMALL_STUDY = 200_000  # cells times parameters


class Detail(NamedTuple):
    """How much the sums are to tell."""

    counted: bool = True  # if not, the cohorts are empty
    covariance: str = "full"  # ``rough``, or ``projected``: only for derivatives in ``theta``
    shift: bool = False  # only the sums, on a shifted lattice; NaN where a shift changes nothing


class Piece(NamedTuple):
    points: slice
    cohorts: slice
    theta: np.ndarray
    layout: CellDesign
    exact: Exact | None


class LatentSums:
    """``cohorts`` has a leading axis for the data set. It and ``taken`` are padded."""

    def __init__(
        self,
        cohorts: Cohort,
        taken: np.ndarray,
        links: Links,
        plan: MemoryPlan,
        placement: Placement,
    ) -> None:
        self.cohorts, self.taken, self.links = cohorts, taken, links
        self.plan, self.placement = plan, placement
        self.sums = Sums(placement, plan.capacity, plan.for_sums)

    def pieces(
        self, theta: np.ndarray, rows: np.ndarray, layout: CellDesign, detail: Detail
    ) -> Iterator[Piece]:
        """The points and cohorts in pieces, each with its sums. ``theta`` is padded."""
        shape, lanes = self.plan.shape, self.plan.lanes
        moments = 8 * shape.cohorts * shape.states * (shape.states + 24)
        at_once = lanes * max(1, min(self.plan.budget.size // 8, 2**26) // (1 + lanes * moments))
        for first in range(0, len(theta), at_once):
            points = slice(first, first + at_once)
            for cohorts, part in chunks(layout, shape.cohorts):
                summed = self._exact(theta[points], rows[points], cohorts, part, detail)
                yield Piece(points, cohorts, theta[points], part, summed)

    def shift_error(
        self,
        theta: np.ndarray,
        rows: np.ndarray,
        layout: CellDesign,
        log_sums: Any,
        covariance: str,
    ) -> np.ndarray:
        """How far each point's ``log_sums[point, cohort]`` move in all when the lattice shifts."""
        moved, detail = np.zeros(len(theta)), Detail(True, covariance, shift=True)
        for piece in self.pieces(theta, rows, layout, detail) if self.sums.strided else ():
            assert piece.exact is not None
            change = piece.exact.moments.log_sum - log_sums[piece.points, piece.cohorts]
            moved[piece.points] += np.nansum(np.abs(change), axis=1)
        return moved

    def sum_inputs(self, theta: np.ndarray, layout: CellDesign) -> Iterator[tuple[Any, ...]]:
        """For each chunk of the first data set: its first cohort, and what ``Sums`` takes."""
        shape = self.plan.shape
        point = pad_to(theta[None], (1, shape.size))
        for cohorts, part in chunks(layout, shape.cohorts) if shape.states else ():
            own, tilt = self._tilts(point, np.zeros(1, int), cohorts, part, programs.tilts)
            yield cohorts.start, own.released[0], own.counts[0], own.returned[0], tilt[0]

    def check_memory(self, theta: np.ndarray, layout: CellDesign) -> int:
        """The most that a latent sum takes near ``theta``. Raises ``OverBudget`` for all that
        would not fit. It sums nothing."""
        needs, over = [0], []
        for first, *inputs in self.sum_inputs(theta, layout):
            try:
                kernels = self.sums.plan(*inputs).shares
                needs += [
                    self.sums.chooser.bytes(kernel, self.plan.shape.states) for kernel in kernels
                ]
            except OverBudget as error:
                needs.append(error.needed)
                over.append(error.cohorts + first)
        if over:
            raise OverBudget(np.concatenate(over), max(needs))
        return max(needs)

    def in_lanes(self, program: Callable[..., jax.Array], each: Any, *shared: Any) -> np.ndarray:
        with jax.default_device(self.placement.wide):
            return in_lanes(program, self.plan.lanes, each, *shared)

    def _exact(
        self,
        theta: np.ndarray,
        rows: np.ndarray,
        cohorts: slice,
        layout: CellDesign,
        detail: Detail,
    ) -> Exact | None:
        shape, projected = self.plan.shape, detail.covariance == "projected"
        leading = (len(theta), shape.cohorts)
        is_small = shape.cohorts * shape.steps * shape.size <= _SMALL_STUDY
        if not shape.states or not (detail.counted or is_small):
            return None
        if detail.counted:
            function = programs.tilts_and_slopes if projected else programs.tilts
            own, tilt = self._tilts(theta, rows, cohorts, layout, function)
        else:  # for a small study, empty cohorts cost less than compiling the program without them
            own = jax.tree.map(lambda x: np.zeros((*leading, *x.shape[2:]), x.dtype), self.cohorts)
            tilt = np.zeros((*leading, 1 + shape.size, shape.states)) if projected else own.counts
        slopes: Any
        tilt, slopes = (tilt[:, :, 0], tilt[:, :, 1:]) if projected else (tilt, None)
        directions = None if slopes is None else slopes.reshape(-1, *slopes.shape[2:])
        numbers = (own.released, own.counts, own.returned, tilt)
        flat = (np.asarray(x).reshape(-1, *x.shape[2:]) for x in numbers)
        rough = detail.covariance == "rough"
        try:
            found = self.sums(*flat, shift=detail.shift, directions=directions, rough=rough)
        except OverBudget as error:
            over = np.unique(error.cohorts % shape.cohorts) + cohorts.start
            raise OverBudget(over, error.needed) from None
        centre, moments = jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), found)
        taken: Any = np.broadcast_to(self.taken[cohorts], (*leading, shape.steps))
        return Exact(taken, own, centre, moments, slopes)

    def _tilts(
        self,
        theta: np.ndarray,
        rows: np.ndarray,
        cohorts: slice,
        layout: CellDesign,
        function: Callable[..., jax.Array],
    ) -> tuple[Any, Any]:
        own = rows_of(self.cohorts, (rows, cohorts))
        program = partial(compiled(function, "links"), links=self.links)
        return own, self.in_lanes(program, (theta, own), layout, self.taken[cohorts])
