"""The likelihood of the marked cohorts of one or many data sets, as the optimiser needs it.

An evaluation has three stages. The parameters give each cohort's tilt. The kernels sum over its
latent chain. Autodiff of the anchored likelihood then gives the gradient and Hessian. Only the
small first and last stages depend on the model, so all models share the compiled kernels.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from batchjax.batch.chains import ChainCounts
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine import packing, programs
from batchjax.batch.engine.memory import MemoryPlan, plan_memory
from batchjax.batch.engine.retention import retention_predictor, trial_of
from batchjax.batch.engine.sums import OverBudget, Sums
from batchjax.data.batch import MarkCounts
from batchjax.inference.compiled import ceil_div, compiled, in_lanes, pad_to, rows_of
from batchjax.inference.devices import Budget, Placement
from batchjax.inference.optimiser import TOLERANCE, Derivatives
from batchjax_kernels.batch import study
from batchjax_kernels.batch.huggins import Flow
from batchjax_kernels.batch.study import CellDesign, Exact, Pseudo

_FLOAT32_TOLERANCE = 1e-6
_STATES_PER_PARAMETER = 8  # from here on, the sums carry a row for each parameter, not each state
_FEW = 8  # fewer data sets than this are evaluated one by one, which needs no second compilation


class Evaluation(NamedTuple):
    """Every field has a leading axis for the point."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    capture: np.ndarray  # [point, parameter, group, occasion]; see ``nudge`` in the kernel
    log_sums: np.ndarray  # [point, cohort]
    outside: np.ndarray  # the share of the sums beyond their windows


class MarkedObjective:
    """An ``Objective`` whose ``rows`` pick among data sets that share one design.

    ``counts`` has a leading axis for the data set, or none if there is one. ``exact[cohort, step]``
    marks the counts that enter the exact likelihood; the others enter the pseudo-likelihood.
    """

    def __init__(
        self,
        design: BatchDesign,
        counts: MarkCounts,
        exact: np.ndarray,
        placement: Placement,
        budget: Budget,
        frugal: bool = False,
    ) -> None:
        self.design, self.placement, self.budget, self.frugal = design, placement, budget, frugal
        self.exact = exact & design.taken
        self.counts = counts if counts.released.ndim == 4 else rows_of(counts, np.newaxis)
        self.cells = design.chains.cells(self.counts)
        self.released, self.recaptures, net = *self.cells[:2], self.cells.net
        net = None if net is None else net * self.exact.any(axis=1, keepdims=True)
        cohorts = packing.pack(self.released, self.recaptures * self.exact, net)
        states = cohorts.counts.shape[-1] if self.exact.any() else 0
        self.plan: MemoryPlan = plan_memory(
            design, states, budget, placement, len(self.released) >= _FEW, frugal
        )
        self.sums = Sums(placement, self.plan.capacity, self.plan.for_sums)
        shape = self.plan.shape
        is_long = shape.states >= _STATES_PER_PARAMETER * max(shape.size, 6)
        self._projects = is_long and self.plan.columns == shape.size  # it takes all columns at once
        self._padded = (ceil_div(len(design.taken), shape.cohorts) * shape.cohorts, shape.steps)
        self._cohorts = jax.tree.map(lambda x: pad_to(x, (len(x), self._padded[0])), cohorts)
        self._taken = pad_to(self.exact.astype(float), self._padded)
        self.layout = self._layout()
        self._pseudo = self.pseudo(design.taken & ~self.exact)
        self._constant = _log_coefficients(*self._pseudo[:2])
        self.trial = trial_of(design, self.counts, self.layout.retention)
        self._memo: dict[tuple[bytes, bytes, int], Evaluation] = {}

    @property
    def method(self) -> str:
        if not self.exact.any():
            return "huggins"
        return "exact" if (self.exact == self.design.taken).all() else "hybrid"

    @property
    def tolerance(self) -> float:
        rough = self.placement.precision == "float32" and self.exact.any()
        return _FLOAT32_TOLERANCE if rough else TOLERANCE

    @property
    def noise(self) -> float:
        """The rounding error of a value: its terms are as large as ``R log R``."""
        most = self.cells.so_far[..., -1]
        terms = most * np.log1p(most) * np.sqrt(self.design.taken.sum(axis=1))
        rounding = 2e-15 * float(np.linalg.norm(terms, axis=1).max())
        return rounding + 30 * self.tolerance * float(np.sqrt(self.exact.sum()))

    def of(self, counts: MarkCounts) -> "MarkedObjective":
        """The same method and plan for other data sets."""
        other = MarkedObjective(
            self.design, counts, self.exact, self.placement, self.budget, self.frugal
        )
        other.sums.kernels = self.sums.kernels
        return other

    def __call__(self, theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        return self.evaluate(theta, rows)[:3]

    def evaluate(self, theta: np.ndarray, rows: np.ndarray) -> Evaluation:
        key = (theta.tobytes(), rows.tobytes(), self.sums.refinement)
        if key not in self._memo:
            found = self.derivatives(theta, rows, self._pseudo, exact=True)
            # The last point is asked for again, for its error and its covariance with the catch.
            self._memo = {key: found._replace(value=found.value + self._constant[rows])}
        return self._memo[key]

    def pseudo(self, cells: np.ndarray, seen: np.ndarray | None = None) -> Pseudo:
        """The pseudo-likelihood's counts in ``cells``: those observed, or ``seen``."""
        seen = self.recaptures if seen is None else seen
        return self.padded_pseudo(self.cells.so_far * cells, seen * cells, self.cells)

    def padded_pseudo(self, trials: Any, seen: Any, counts: ChainCounts) -> Pseudo:
        """These cells of some data sets, with the releases and removals of their ``counts``."""
        share = self.design.chains.removed_share(counts)
        flow = None if share is None else Flow(counts.so_far, share)  # type: ignore[arg-type]
        return jax.tree.map(
            lambda x: pad_to(x, (len(x), *self._padded)), Pseudo(trials, seen, flow)
        )

    def count_moments(
        self, theta: np.ndarray, rows: Any, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each count of the data sets ``rows``, at their ``theta``."""
        survival, p = self.design.rates(theta, noise)
        alive, variance = self.design.chains.alive_moments(rows_of(self.cells, rows), survival, p)
        return p * alive, p * (p * variance + (1 - p) * alive)

    def derivatives(
        self,
        theta: np.ndarray,
        rows: np.ndarray,
        pseudo: Pseudo,
        *,
        exact: bool,
        shift: bool = False,
        layout: CellDesign | None = None,
    ) -> Evaluation:
        """The pseudo-likelihood of ``pseudo``, plus the exact part if asked, and any trial of mark
        loss unless ``layout`` is given. The pseudo-likelihood has no coefficients."""
        size, shape, count = self.design.size, self.plan.shape, len(theta)
        total = np.zeros((count, shape.size + 1, shape.size + shape.places))
        log_sums, outside = np.zeros((count, self._padded[0])), np.zeros(count)
        program = compiled(programs.differentiate, "links", "columns")
        for piece in self.pieces(theta, rows, layout or self.layout, exact, shift, self._projects):
            own = rows_of(pseudo, (rows[piece.points], piece.cohorts))
            total[piece.points] += self._in_lanes(
                partial(program, links=self.design.links, columns=self.plan.columns),
                (piece.theta, own, piece.exact),
                piece.layout,
                np.zeros(shape.places),
            )
            if piece.exact is not None:
                log_sums[piece.points, piece.cohorts] = piece.exact.moments.log_sum
                outside[piece.points] += piece.exact.moments.error.sum(axis=1)
        if self.trial and layout is None:
            value, gradient, hessian = self.trial(
                pad_to(theta[:, :size], (count, shape.size)), rows
            )
            total[:, 0, -1] += value
            total[:, :, : shape.size] += np.concatenate([gradient[:, None], hessian], axis=1)
        capture = total[:, 1 : size + 1, shape.size :].reshape(
            count, size, len(self.design.rows["p"]), shape.steps + 1
        )
        return Evaluation(
            total[:, 0, -1],
            pad_to(total[:, 0, :size], theta.shape),
            pad_to(total[:, 1 : size + 1, :size], (*theta.shape, theta.shape[1])),
            pad_to(capture[..., : self.design.data.occasions], theta.shape),
            log_sums,
            outside,
        )

    def error(self, theta: np.ndarray) -> np.ndarray:
        """The estimated error of each data set's log-likelihood, due to the lattice."""
        if all(kernel.name == "dense" for kernel in self.sums.kernels):
            return np.zeros(len(theta))
        rows = np.arange(len(theta))
        here = self.evaluate(theta, rows)
        shifted = self.derivatives(theta, rows, self._pseudo, exact=True, shift=True)
        return np.abs(here.log_sums - shifted.log_sums).sum(axis=1) + here.outside

    def sum_inputs(self, theta: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """For each chunk of the first data set: its first cohort, and what ``Sums`` takes."""
        point = pad_to(theta[None, : self.design.size], (1, self.plan.shape.size))
        for cohorts, layout in self._chunks(self.layout) if self.exact.any() else ():
            own, tilt = self._tilts(point, np.zeros(1, int), cohorts, layout)
            yield cohorts.start, own.released[0], own.counts[0], own.returned[0], tilt[0]

    def check_memory(self, theta: np.ndarray) -> int:
        """The most that a latent sum takes near ``theta``. Raises ``OverBudget`` for all that
        would not fit. It sums nothing."""
        needs, over = [0], []
        for first, *inputs in self.sum_inputs(theta):
            try:
                kernels = self.sums.plan(*inputs).shares
                needs += [self.sums.bytes(kernel, self.plan.shape.states) for kernel in kernels]
            except OverBudget as error:
                needs.append(error.needed)
                over.append(error.cohorts + first)
        if over:
            raise OverBudget(np.concatenate(over), max(needs))
        return max(needs)

    def alive(self, theta: np.ndarray, row: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the data set ``row``, by ``[cohort, step]``: the posterior mean and variance of the
        number alive, and the mean's Jacobian."""
        parts = []
        for piece in self.pieces(theta[None], np.array([row]), self.layout, True, False):
            own = jax.tree.map(lambda x: x[0], piece.exact)
            with self.on_host():
                found = compiled(study.alive, "links")(
                    piece.theta[0], piece.layout, own, self.design.links
                )
            parts.append(jax.device_get(found))
        cells = tuple(slice(n) for n in self.design.taken.shape)
        mean, variance, slopes = (np.concatenate(x)[cells] for x in zip(*parts, strict=True))
        return mean, variance, pad_to(slopes[..., : self.design.size], (*mean.shape, len(theta)))

    def excess_variance(
        self, theta: np.ndarray, rows: np.ndarray, exact: bool = True
    ) -> np.ndarray:
        """The variance of the score less the information; within the pseudo-likelihood alone, or
        with its covariance with the ``exact`` part."""
        size = self.design.size
        total = np.zeros((len(theta), size, size))
        program = compiled(programs.excess_variance, "links", "columns")
        for piece in self.pieces(theta, rows, self.layout, True, False):
            own = rows_of(self._pseudo, (rows[piece.points], piece.cohorts))
            total[piece.points] += self._in_lanes(
                partial(program, links=self.design.links, columns=self.plan.columns),
                (piece.theta, own, piece.exact if exact else None),
                piece.layout,
            )[:, :size, :size]
        return total

    def pieces(
        self,
        theta: np.ndarray,
        rows: np.ndarray,
        layout: CellDesign,
        exact: bool,
        shift: bool,
        projected: bool = False,
    ) -> Iterator["Piece"]:
        """The points and cohorts in pieces that fit the plan, each with its latent sums. If
        ``projected``, those serve only for derivatives in ``theta``."""
        shape = self.plan.shape
        theta = pad_to(theta[:, : self.design.size], (len(theta), shape.size))
        moments = 8 * shape.cohorts * shape.states * (shape.states + 24)
        at_once = self.plan.lanes * max(
            1, min(self.budget.size // 8, 2**26) // (1 + self.plan.lanes * moments)
        )
        for first in range(0, len(theta), at_once):
            points = slice(first, first + at_once)
            for cohorts, part in self._chunks(layout):
                summed = None
                if shape.states:
                    summed = self._exact(
                        theta[points], rows[points], cohorts, part, exact, shift, projected
                    )
                yield Piece(points, cohorts, theta[points], part, summed)

    def _exact(
        self,
        theta: np.ndarray,
        rows: np.ndarray,
        cohorts: slice,
        layout: CellDesign,
        wanted: bool,
        shift: bool,
        projected: bool,
    ) -> Exact | None:
        shape = self.plan.shape
        leading = (len(theta), shape.cohorts)
        if not wanted:
            if shape.cohorts * shape.steps * shape.size > 200_000:
                return None
            # For a small study, empty cohorts cost less than compiling the program without them.
            own = jax.tree.map(lambda x: np.zeros((*leading, *x.shape[2:]), x.dtype), self._cohorts)
            tilt = np.zeros((*leading, 1 + shape.size, shape.states)) if projected else own.counts
        else:
            own, tilt = self._tilts(theta, rows, cohorts, layout, projected)
        slopes: Any
        tilt, slopes = (tilt[:, :, 0], tilt[:, :, 1:]) if projected else (tilt, None)
        directions = None if slopes is None else slopes.reshape(-1, *slopes.shape[2:])
        numbers = (own.released, own.counts, own.returned, tilt)
        flat = (np.asarray(x).reshape(-1, *x.shape[2:]) for x in numbers)
        try:
            found = self.sums(*flat, shift=shift, directions=directions)
        except OverBudget as error:
            over = np.unique(error.cohorts % shape.cohorts) + cohorts.start
            raise OverBudget(over, error.needed) from None
        centre, moments = jax.tree.map(lambda x: x.reshape(*leading, *x.shape[1:]), found)
        taken: Any = np.broadcast_to(self._taken[cohorts], (*leading, shape.steps))
        return Exact(taken, own, centre, moments, slopes)

    def _tilts(
        self,
        theta: np.ndarray,
        rows: np.ndarray,
        cohorts: slice,
        layout: CellDesign,
        slopes: bool = False,
    ) -> tuple[Any, Any]:
        own = rows_of(self._cohorts, (rows, cohorts))
        function = programs.tilts_and_slopes if slopes else programs.tilts
        program = partial(compiled(function, "links"), links=self.design.links)
        return own, self._in_lanes(program, (theta, own), layout, self._taken[cohorts])

    def _in_lanes(self, program: Callable[..., jax.Array], each: Any, *shared: Any) -> np.ndarray:
        with jax.default_device(self.placement.host):
            return in_lanes(program, self.plan.lanes, each, *shared)

    @contextmanager
    def on_host(self) -> Iterator[None]:
        with jax.enable_x64(True), jax.default_device(self.placement.host):
            yield

    def _chunks(self, layout: CellDesign) -> Iterator[tuple[slice, CellDesign]]:
        for first in range(0, self._padded[0], self.plan.shape.cohorts):
            chunk = slice(first, first + self.plan.shape.cohorts)
            cells = {
                "row": layout.row[:, chunk],
                "gap": layout.gap[chunk],
                "place": layout.place[chunk],
            }
            noise = None if layout.noise is None else layout.noise[:, chunk]
            yield chunk, layout._replace(**cells, noise=noise)

    def _layout(self) -> CellDesign:
        design, shape = self.design, self.plan.shape
        names = ("phi", "p")
        matrices = [design.parameters.widen(name)[:, : design.size] for name in names]
        place = design.chains.group[:, None] * (shape.steps + 1) + design.chains.occasion
        matrix: Any = np.stack([pad_to(x, (shape.rows, shape.size)) for x in matrices])
        offset: Any = np.stack(
            [pad_to(design.parameters[name].offset, (shape.rows,)) for name in names]
        )
        return CellDesign(
            matrix,
            offset,
            pad_to(design.cell_rows.astype(np.int32), (2, *self._padded)),
            pad_to(design.chains.gap, self._padded),
            pad_to(place.astype(np.int32), self._padded),
            retention=retention_predictor(design, shape.size),
        )


class Piece(NamedTuple):
    points: slice
    cohorts: slice
    theta: np.ndarray
    layout: CellDesign
    exact: Exact | None


def _log_coefficients(trials: Any, seen: Any) -> np.ndarray:
    """The sum of each data set's log binomial coefficients."""
    if not trials.any():
        return np.zeros(len(trials))
    from scipy.special import gammaln

    return (gammaln(trials + 1) - gammaln(seen + 1) - gammaln(trials - seen + 1)).sum(axis=(1, 2))
