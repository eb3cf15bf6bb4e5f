"""The likelihood of the marked cohorts of one or many data sets, as the optimiser needs it.

An evaluation has three stages. The parameters give each cohort's tilt. The kernels sum over its
latent chain. Autodiff of the anchored likelihood then gives the gradient and Hessian. Only the
small first and last stages depend on the model, so all models share the compiled kernels.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from batchjax.batch.chains import ChainCounts
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine import packing, programs
from batchjax.batch.engine.latent import Detail, LatentSums
from batchjax.batch.engine.layout import cell_design, leaders, padded_cells, tracks_of
from batchjax.batch.engine.memory import plan_memory
from batchjax.batch.engine.retention import trial_of
from batchjax.data.batch import MarkCounts
from batchjax.inference.compiled import compiled, pad_to, rows_of
from batchjax.inference.devices import Budget, Placement
from batchjax.inference.optimiser import TOLERANCE, Derivatives, Guided, Objective
from batchjax_kernels.batch import study
from batchjax_kernels.batch.huggins import Flow
from batchjax_kernels.batch.study import Pseudo

_FLOAT32_TOLERANCE = 1e-6
_STATES_PER_PARAMETER = 8  # from here on, the sums carry a row for each parameter, not each state
_WORTH_A_GUIDE = 48  # states
_FEW = 8  # fewer data sets than this are evaluated one by one, which needs no second compilation


class Evaluation(NamedTuple):
    """Every field has a leading axis for the point."""

    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    capture: np.ndarray  # [point, marked parameter, group, occasion]; see ``nudge`` in the kernel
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
        leader_of = None if self.method == "hybrid" else leaders(design)
        tracks = 0 if leader_of is None else len(np.unique(leader_of))
        many = len(self.released) >= _FEW
        self.plan = plan_memory(design, states, tracks, budget, placement, many, frugal)
        shape = self.plan.shape
        self.layout, self._padded = cell_design(design, shape), padded_cells(design, shape)
        self._tracks = None
        if shape.tracks and leader_of is not None:
            self._tracks = tracks_of(design, leader_of, self.layout)
        cohorts = jax.tree.map(lambda x: pad_to(x, (len(x), self._padded[0])), cohorts)
        taken = pad_to(self.exact.astype(float), self._padded)
        self.latent = LatentSums(cohorts, taken, design.links, self.plan, placement)
        self.sums = self.latent.sums
        is_long = shape.states >= _STATES_PER_PARAMETER * max(shape.size, 6)
        # A projection serves only a program that takes all columns at once.
        projects = is_long and self.plan.columns == shape.size and not shape.tracks
        self._covariance = "projected" if projects else "full"
        self._pseudo = self.pseudo(design.taken & ~self.exact)
        self._constant = _log_coefficients(*self._pseudo[:2])
        self.trial = trial_of(design, self.counts, self.layout.retention)
        self._memo: dict[tuple[Any, ...], Evaluation] = {}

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
        other.sums.chooser.known = self.sums.chooser.known
        return other

    def __call__(self, theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        return self.evaluate(theta, rows)[:3]

    def guided(self) -> Objective:
        """This objective, with a quicker Hessian to steer by where its chains are long."""
        if self._covariance == "projected" or self.plan.shape.states < _WORTH_A_GUIDE:
            return self
        cohorts: Any = self.latent.cohorts
        if packing.dense_width(cohorts.released, cohorts.counts, cohorts.returned).all():
            return self
        return Guided(self, lambda theta, rows: self.evaluate(theta, rows, rough=True)[:3])

    def evaluate(
        self, theta: np.ndarray, rows: np.ndarray, *, rough: bool = False, expected: bool = False
    ) -> Evaluation:
        """If ``expected``, the pseudo-likelihood's counts are at their expectation."""
        expected = expected and self.method != "exact"
        key = (theta.tobytes(), rows.tobytes(), self.sums.refinement, rough, expected)
        if key not in self._memo:
            pseudo = self._pseudo
            if expected:
                counts = np.zeros(self.recaptures.shape)
                counts[rows] = self.count_moments(theta, rows)[0]
                pseudo = self.pseudo(self.design.taken & ~self.exact, counts)
            found = self.derivatives(theta, rows, pseudo, exact=True, rough=rough)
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
        rough: bool = False,
        stretch: float = 1.0,
        trial: bool = True,
    ) -> Evaluation:
        """The pseudo-likelihood of ``pseudo``, without its coefficients, plus the ``exact`` part
        and any ``trial`` of mark loss. Every interval is multiplied by ``stretch``."""
        size, shape, count = self.design.size, self.plan.shape, len(theta)
        total = np.zeros((count, shape.size + 1, shape.size + shape.places))
        log_sums, outside = np.zeros((count, self._padded[0])), np.zeros(count)
        program = compiled(programs.differentiate, "links", "columns")
        layout = (
            self.layout if stretch == 1 else self.layout._replace(gap=self.layout.gap * stretch)
        )
        detail = Detail(exact, "rough" if rough else self._covariance)
        for piece in self.latent.pieces(self.padded(theta), rows, layout, detail):
            own = rows_of(pseudo, (rows[piece.points], piece.cohorts))
            total[piece.points] += self.latent.in_lanes(
                partial(program, links=self.design.links, columns=self.plan.columns),
                (piece.theta, own, piece.exact),
                piece.layout,
                self._tracks,
                np.zeros(shape.places),
            )
            if piece.exact is not None:
                log_sums[piece.points, piece.cohorts] = piece.exact.moments.log_sum
                outside[piece.points] += piece.exact.moments.error.sum(axis=1)
        if self.trial and trial:
            value, gradient, hessian = self.trial(self.padded(theta), rows)
            total[:, 0, -1] += value
            total[:, :, : shape.size] += np.concatenate([gradient[:, None], hessian], axis=1)
        capture = total[:, 1 : size + 1, shape.size :].reshape(
            count, size, len(self.design.rows["p"]), shape.steps + 1
        )
        return Evaluation(
            total[:, 0, -1],
            pad_to(total[:, 0, :size], theta.shape),
            pad_to(total[:, 1 : size + 1, :size], (*theta.shape, theta.shape[1])),
            capture[..., : self.design.data.occasions],
            log_sums,
            outside,
        )

    def error(self, theta: np.ndarray) -> np.ndarray:
        """The estimated error of each data set's log-likelihood, due to the lattice."""
        if all(kernel.name == "dense" for kernel in self.sums.chooser.known):
            return np.zeros(len(theta))
        rows = np.arange(len(theta))
        here = self.evaluate(theta, rows)
        covariance = self._covariance if self.guided() is self else "rough"
        points = (self.padded(theta), rows, self.layout)
        return self.latent.shift_error(*points, here.log_sums, covariance) + here.outside

    def alive(self, theta: np.ndarray, row: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the data set ``row``, by ``[cohort, step]``: the posterior mean and variance of the
        number alive, and the mean's Jacobian."""
        parts = []
        for piece in self.latent.pieces(
            self.padded(theta[None]), np.array([row]), self.layout, Detail()
        ):
            own = jax.tree.map(lambda x: x[0], piece.exact)
            with self.in_float64():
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
        for piece in self.latent.pieces(self.padded(theta), rows, self.layout, Detail()):
            own = rows_of(self._pseudo, (rows[piece.points], piece.cohorts))
            total[piece.points] += self.latent.in_lanes(
                partial(program, links=self.design.links, columns=self.plan.columns),
                (piece.theta, own, piece.exact if exact else None),
                piece.layout,
                self._tracks,
            )[:, :size, :size]
        return total

    @contextmanager
    def in_float64(self) -> Iterator[None]:
        with jax.enable_x64(True), jax.default_device(self.placement.wide):
            yield

    def padded(self, theta: np.ndarray) -> np.ndarray:
        """The marked animals' parameters at each point, as the programs take them."""
        return pad_to(theta[:, : self.design.size], (len(theta), self.plan.shape.size))


def _log_coefficients(trials: Any, seen: Any) -> np.ndarray:
    """The sum of each data set's log binomial coefficients."""
    if not trials.any():
        return np.zeros(len(trials))
    from scipy.special import gammaln

    return (gammaln(trials + 1) - gammaln(seen + 1) - gammaln(trials - seen + 1)).sum(axis=(1, 2))
