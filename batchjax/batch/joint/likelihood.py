"""The likelihood of the unmarked counts, on lattices refined until their error is small."""

from typing import NamedTuple

import jax
import numpy as np

from batchjax.batch.joint.counts import Unmarked
from batchjax.batch.joint.process import UnmarkedProcess
from batchjax.errors import EstimationError
from batchjax.inference.compiled import bucket, compiled, pad_to, rows_of
from batchjax.inference.optimiser import Derivatives, Objective
from batchjax_kernels.unmarked import likelihood
from batchjax_kernels.unmarked.likelihood import Series
from batchjax_kernels.unmarked.process import LOG_ZERO

CLOSED_FORM = 0  # in place of a number of states
STATES = (64, 256, 1024)
# The most that doubling the states may change a group's log-likelihood, beyond rounding. The value
# is that of the doubled lattice, whose error is nearer the square of this.
TOLERANCE = 1e-6


class LatentMoments(NamedTuple):
    """A latent count given the data, and how its mean depends on the parameters."""

    mean: np.ndarray  # [group, occasion]
    variance: np.ndarray
    jacobian: np.ndarray  # [group, occasion, size]


class _Sum(NamedTuple):
    value: float  # NaN if no lattice was accurate enough
    error: float
    states: int
    gradient: np.ndarray  # [5, occasion]
    products: np.ndarray  # [direction, 5, occasion]


class UnmarkedLikelihood:
    """The unmarked part of a joint likelihood.

    ``counts`` are ``[set, group, occasion]``; by default, those that the design was laid over.
    Occasions are padded to a common length with ones at which a single animal arrives unseen.
    """

    def __init__(self, process: UnmarkedProcess, counts: Unmarked | None = None) -> None:
        self.process = process
        self.counts = rows_of(process.observed, np.newaxis) if counts is None else counts
        groups, _, k, _ = process.matrix.shape
        self.length = bucket(k, 12)
        self.matrix = pad_to(process.matrix, (groups, 5, self.length))
        self.offset = pad_to(process.offset, (groups, 5, self.length))
        self.offset[:, 0, k:] = LOG_ZERO
        independent = process.has_closed_form and not self.counts.returned[..., :-1].any()
        self.ladder = (CLOSED_FORM,) if independent else STATES

    def series(self, counts: Unmarked) -> Series:
        """What the kernels take, with the leading axes of ``counts``."""
        shape = counts.caught.shape
        gaps, per_capita = (
            np.broadcast_to(x, shape) for x in (self.process.gaps, self.process.per_capita)
        )
        padded = (*shape[:-1], self.length)
        caught, returned, sampled = (pad_to(x, padded) for x in counts)
        return Series(
            caught, returned, sampled, pad_to(gaps, padded, 1), pad_to(per_capita, padded)
        )

    def rounding(self, theta: np.ndarray, counts: Unmarked) -> np.ndarray:
        """The rounding error of each group's log-likelihood, which its log-factorials set."""
        sizes = counts.caught + 2
        if self.ladder != (CLOSED_FORM,):
            with np.errstate(over="ignore", invalid="ignore"):
                capture = self.process.rates(theta).capture
                sizes = np.maximum(sizes, counts.caught / np.maximum(capture, 1e-6))
        return 4e-16 * (sizes * np.log(sizes)).sum(axis=-1)

    def objective(self) -> Objective:
        """It is NaN where it is not exact."""
        series = self.series(self.counts)
        used = [np.flatnonzero(matrix.any(axis=(0, 1))) for matrix in self.matrix]
        directions = [np.moveaxis(m[..., u], -1, 0) for m, u in zip(self.matrix, used, strict=True)]

        def objective(theta: np.ndarray, rows: np.ndarray) -> Derivatives:
            count, size = theta.shape
            value, gradient, hessian = (np.zeros((count, *[size] * n)) for n in range(3))
            rounding = self.rounding(theta, rows_of(self.counts, rows))
            for i, g in np.ndindex(count, len(used)):
                own = Series(*(x[rows[i], g] for x in series))
                found = self._sum(theta[i], g, own, directions[g], float(rounding[i, g]))
                value[i] += found.value
                gradient[i, used[g]] += np.tensordot(directions[g], found.gradient)
                hessian[i][np.ix_(used[g], used[g])] += np.tensordot(
                    directions[g], found.products, ((1, 2), (1, 2))
                )
            return value, gradient, hessian

        return objective

    def checks(self, theta: np.ndarray) -> dict[str, float]:
        """The states that the observed counts need (0 for the closed form), and the error."""
        return _checks(self._observed(theta, np.zeros((0, 5, self.length))))

    def error(self, theta: np.ndarray, states: int) -> float:
        """The error of the observed log-likelihood on ``states`` states, beyond rounding."""
        if states == CLOSED_FORM:
            return 0.0
        observed, links = self.process.observed, self.process.design.links
        check = compiled(likelihood.bounded_loglik, "links", "states")
        total = -self.rounding(theta, observed).sum()
        every = zip(self.matrix @ theta + self.offset, *self.series(observed), strict=True)
        with jax.enable_x64(True):
            for inputs, *own in every:
                series = Series(*own)
                centre = compiled(likelihood.locate, "links")(inputs, series, links)
                (value, _), (finer, bound) = (
                    check(inputs, series, centre, links, n).tolist() for n in (states, 2 * states)
                )
                total += abs(finer - value) + bound
        return np.inf if np.isnan(total) else max(float(total), 0.0)

    def moments(
        self, theta: np.ndarray, row: int = 0
    ) -> tuple[LatentMoments, LatentMoments, dict[str, float]]:
        """The unmarked animals that were missed, those just recruited, and ``checks``."""
        groups, k = self.process.observed.caught.shape
        probes = np.eye(5 * self.length).reshape(5, self.length, 5, self.length)[3:, :k]
        probes = probes.reshape(2 * k, 5, self.length)
        sums = self._observed(theta, probes, row)
        mean = np.array([found.gradient[3:, :k] for found in sums])
        products = np.array([found.products for found in sums])
        variance = np.einsum("gdit,dit->gd", products, probes).reshape(groups, 2, k)
        jacobian = np.einsum("gdit,gits->gds", products, self.matrix).reshape(groups, 2, k, -1)
        missed, recruits = (
            LatentMoments(np.maximum(mean[:, i], 0), np.maximum(variance[:, i], 0), jacobian[:, i])
            for i in range(2)
        )
        return missed, recruits, _checks(sums)

    def _observed(self, theta: np.ndarray, directions: np.ndarray, row: int = 0) -> list[_Sum]:
        observed = rows_of(self.counts, row)
        series = self.series(observed)
        sums = [
            self._sum(theta, g, Series(*(x[g] for x in series)), directions, rounding)
            for g, rounding in enumerate(self.rounding(theta, observed))
        ]
        if any(np.isnan(found.value) for found in sums):
            raise inexact(max(found.error for found in sums))
        return sums

    def _sum(
        self, theta: np.ndarray, group: int, series: Series, directions: np.ndarray, rounding: float
    ) -> _Sum:
        inputs = self.matrix[group] @ theta + self.offset[group]
        room, links = 3 * self.length, self.process.design.links
        chunks = [directions[i : i + room] for i in range(0, max(len(directions), 1), room)]
        differentiate = compiled(likelihood.derivatives, "links", "states")
        check = compiled(likelihood.bounded_loglik, "links", "states")
        with jax.enable_x64(True):
            centre = None
            if self.ladder != (CLOSED_FORM,):
                centre = compiled(likelihood.locate, "links")(inputs, series, links)
            for states in self.ladder:
                parts = [
                    differentiate(inputs, pad_to(x, (room,)), len(x), series, centre, links, states)
                    for x in chunks
                ]
                value, error = float(parts[0][0]), 0.0
                if centre is not None:
                    finer, bound = check(inputs, series, centre, links, 2 * states).tolist()
                    value, error = finer, abs(finer - value) + bound
                if exact := error <= TOLERANCE + rounding:
                    break
        products = np.concatenate([part[2] for part in parts])[: len(directions)]
        return _Sum(value if exact else np.nan, error, states, np.asarray(parts[0][1]), products)


def _checks(sums: list[_Sum]) -> dict[str, float]:
    return {
        "unmarked_states": max(found.states for found in sums),
        "unmarked_error": sum(found.error for found in sums),
    }


def inexact(error: float | None = None) -> EstimationError:
    """The error for parameters at which even the finest lattice is not enough."""
    size = f" (its error is about {error:.2g})" if error is not None and np.isfinite(error) else ""
    return EstimationError(
        f"The likelihood of the unmarked counts cannot be computed exactly here{size}. That "
        "happens when very few animals must have had very many recruits, or the catches are all "
        "but impossible. Check any fixed parameters, or try --recruitment poisson."
    )
