"""Maximum likelihood from start to tables: restarts, covariance, flags and intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batchjax.inference.covariance import Covariance, covariance, redundant_directions, unmoved
from batchjax.inference.intervals import normal_quantile
from batchjax.inference.links import FREE, Link
from batchjax.inference.optimiser import TOLERANCE, Objective, Optimum, Status, maximise
from batchjax.inference.parameters import Block, Parameters
from batchjax.inference.profile import profile
from batchjax.inference.result import typed_column
from batchjax.inference.rows import NEAR_EDGE, Row, name_rows, to_rows, wald_columns
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_SPARSE_SE, _VAGUE_SE = 0.5, 5.0  # on the scale of the link
DEFAULT_RESTARTS = 3
# Past these sizes, restarts and profiles take far longer than the fit, and must be asked for.
_MOST_TO_RESTART = 100  # parameters
_MOST_TO_PROFILE = 500_000  # estimates on the boundary, times the parameters squared
HIGHER = 1e-4
_ROUGH = 1e-2


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What a model gives to be fitted.

    Attributes:
        objective: The log-likelihood and its derivatives. Its ``rows`` are always 0 here.
        structure: ``J.T @ J`` at a point, for the Jacobian ``J`` of quantities that determine the
            likelihood, such as log cell probabilities. It shows which parameters are redundant
            whatever the data. Without it, redundancy is judged at the estimate.
        sandwich: The expected Hessian and the variance of the score at a point, if the objective
            is a pseudo-likelihood.
        tolerance, noise: See ``maximise``.
    """

    objective: Objective
    parameters: Parameters
    structure: Callable[[np.ndarray], np.ndarray] | None = None
    sandwich: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    tolerance: float = TOLERANCE
    noise: float = 0.0

    def climb(self, starts: np.ndarray, goal: float = 0.0) -> Optimum:
        starts = np.atleast_2d(starts)
        return maximise(
            self.objective,
            starts,
            self.parameters.kinds,
            rows=np.zeros(len(starts), int),
            tolerance=self.tolerance,
            goal=goal,
            noise=self.noise,
        )


class Estimates(NamedTuple):
    """The rows of a fit's own parameters. ``fitted`` replaces the fit that was asked for them."""

    fitted: Fitted
    rows: dict[str, list[Row]]  # by parameter, in the order of its block's rows
    profile: pd.DataFrame | None
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Fitted:
    """A maximum of a likelihood, with its covariance."""

    likelihood: Likelihood
    optimum: Optimum  # of one problem, with no leading axis
    covariance: Covariance
    redundant: np.ndarray  # [size, directions]
    restarts: int = 0
    other_maxima: tuple[float, ...] = ()
    inflation: float = 1.0
    unchecked: bool = False  # restarts were called for, but would have taken too long

    @property
    def parameters(self) -> Parameters:
        return self.likelihood.parameters

    @property
    def theta(self) -> np.ndarray:
        return self.optimum.theta

    @property
    def loglik(self) -> float:
        return float(self.optimum.value)

    @property
    def converged(self) -> bool:
        return bool(self.optimum.converged)

    @property
    def rank(self) -> int:
        """The number of parameters that the model's structure identifies."""
        return self.parameters.size - self.redundant.shape[1]

    @property
    def aic(self) -> float | None:
        return None if self.likelihood.sandwich else 2 * self.rank - 2 * self.loglik

    def diagnostics(self) -> dict[str, Any]:
        return {
            "status": Status(int(self.optimum.status)).name.lower(),
            "steps": int(self.optimum.steps),
            "largest_gradient": float(np.abs(self.optimum.gradient).max(initial=0)),
            "restarts": self.restarts,
        }

    def inflated(self, chat: float) -> Fitted:
        """This fit with every variance multiplied by ``chat``."""
        matrix = self.covariance.matrix * (chat / self.inflation)
        return replace(self, covariance=self.covariance._replace(matrix=matrix), inflation=chat)

    def estimable(self, jacobian: np.ndarray) -> np.ndarray:
        """Whether the data determine each function, given its gradient on a link or log scale."""
        return self.covariance.estimable(jacobian)

    def linear(self, link: Link, matrix: np.ndarray, offset: np.ndarray, level: float) -> list[Row]:
        """Estimates, Wald intervals and flags for ``link.inverse(matrix @ theta + offset)``."""
        columns = wald_columns(
            link, matrix, offset, self.theta, self.covariance, self.redundant, level
        )
        return to_rows(columns)

    def estimates(self, level: float = 0.95, *, profile_all: bool = False) -> Estimates:
        """The rows of every block. Estimates on the boundary get a profile interval.

        Should a profile find a higher maximum, the fit moves there and starts over.
        """
        rows: dict[str, list[Row]] = {}
        points: list[Row] = []
        skipped: list[Row] = []
        for name, block in self.parameters.blocks.items():
            found = self.linear(block.link, self.parameters.widen(name), block.offset, level)
            rows[name] = [block.label(i) | row for i, row in enumerate(found)]
            for i in np.flatnonzero(~np.isnan(block.fixed)):
                value = float(block.fixed[i])
                rows[name][i].update(estimate=value, se=0.0, lower=value, upper=value, fixed=True)
            wanted = (BOUNDARY, OK) if profile_all else (BOUNDARY,)
            chosen = [i for i, row in enumerate(found) if row["status"] in wanted]
            chosen = [i for i in chosen if block.matrix[i].any()]
            if not profile_all and len(chosen) * self.parameters.size**2 > _MOST_TO_PROFILE:
                skipped += [rows[name][i] for i in chosen]
            elif chosen and self.converged:
                value, theta = self._profile(block, chosen, level, rows[name], points)
                if value > self.loglik + HIGHER + self.likelihood.noise:
                    higher = _at(self.likelihood, self.likelihood.climb(theta).take(0))
                    others = (self.loglik, *self.other_maxima)
                    higher = replace(higher, restarts=self.restarts, other_maxima=others)
                    return higher.inflated(self.inflation).estimates(level, profile_all=profile_all)
        every = [row for block_rows in rows.values() for row in block_rows]
        table = _profile_table(points) if points else None
        return Estimates(self, rows, table, self._warnings(every, skipped))

    def coefficients(self, level: float = 0.95) -> tuple[pd.DataFrame, pd.DataFrame]:
        """``Result.coefficients`` and ``Result.vcov``."""
        blocks = self.parameters.blocks.values()
        matrix = np.concatenate([self.parameters.widen(b.name, b.to_coefficients) for b in blocks])
        terms = [(b.name, term, b.link.name) for b in blocks for term in b.terms.terms]
        length = np.linalg.norm(matrix, axis=1, keepdims=True)
        unit = matrix / np.where(length > 0, length, 1)
        good = self.estimable(unit) & unmoved(unit, self.redundant) & (length[:, 0] > 0)
        edge = unmoved(unit, self.redundant) & ~unmoved(unit, _edge_directions(self))
        estimate = np.where(good, matrix @ self.theta, np.nan)
        vcov = np.where(np.outer(good, good), matrix @ self.covariance.matrix @ matrix.T, np.nan)
        se = np.sqrt(np.maximum(np.diag(vcov), 0))
        reach = normal_quantile(level) * se
        columns = {
            name: [term[i] for term in terms]
            for i, name in enumerate(("parameter", "term", "link"))
        }
        numbers = {"estimate": estimate, "se": se, "lower": estimate - reach}
        numbers["upper"] = estimate + reach
        status = np.where(good, OK, np.where(edge, BOUNDARY, UNIDENTIFIED)).tolist()
        names = pd.Index([f"{parameter}:{term}" for parameter, term, _ in terms])
        table = pd.DataFrame({**columns, **numbers, "status": status}, copy=False)
        return table, pd.DataFrame(vcov, index=names, columns=names)

    def _profile(
        self, block: Block, chosen: list[int], level: float, rows: list[Row], points: list[Row]
    ) -> tuple[float, np.ndarray]:
        """Put profile intervals into ``rows``; return the highest point met."""
        design = np.column_stack([self.parameters.widen(block.name), block.offset])[chosen]
        distinct, which = np.unique(design, axis=0, return_inverse=True)
        matrix, offset = distinct[:, :-1], distinct[:, -1]
        inside = self.estimable(matrix) & (self.covariance.variance(matrix) < _VAGUE_SE**2)
        variance = self.covariance.variance(matrix)
        inflation = np.full(len(matrix), self.inflation)
        if self.likelihood.sandwich:
            # A pseudo-likelihood ratio is chi-squared times the ratio of the true variance to the
            # naive one. On the boundary that ratio is unknown, so the largest one stands in.
            naive = covariance(self.optimum.hessian, self.optimum.gradient)
            ratios = np.linalg.eigvals(-self.optimum.hessian @ self.covariance.matrix).real
            own = variance / np.where(inside, naive.variance(matrix), 1)
            inflation = np.where(inside, own, max(ratios.max(), self.inflation))
        found = profile(
            self.likelihood.objective,
            self.theta,
            self.loglik,
            self.parameters.kinds,
            matrix,
            offset,
            block.link,
            normal_quantile(level) * np.sqrt(inflation),
            np.where(inside, np.sqrt(variance), np.nan),
            tolerance=self.likelihood.tolerance,
            noise=self.likelihood.noise,
        )
        for i, j in zip(chosen, which.ravel(), strict=True):
            if found.flat[j]:
                rows[i].update(dict.fromkeys(("estimate", "se", "lower", "upper"), np.nan))
                rows[i]["status"] = UNIDENTIFIED
                continue
            rows[i]["lower"], rows[i]["upper"] = found.ends[j].tolist()
            visited = sorted(point[1:] for point in found.points if point[0] == j)
            points.extend(block.label(i) | {"value": v, "loglik": ll} for v, ll in visited)
        return found.best

    def _warnings(self, rows: list[Row], skipped: list[Row]) -> list[str]:
        warnings = [] if self.converged else [Status(int(self.optimum.status)).message]
        if self.other_maxima:
            warnings.append(
                "The likelihood has more than one maximum. The highest found is reported; the "
                f"next is {self.loglik - self.other_maxima[0]:.3g} lower in log-likelihood."
            )
        if edge := [row for row in rows if row["status"] == BOUNDARY]:
            warnings.append(
                f"On the boundary: {name_rows(edge)}. Such an estimate has no standard error, its "
                "interval is from the profile likelihood, and the other standard errors treat it "
                "as known. In sparse data that makes their Wald intervals too narrow; profile "
                "intervals allow for it."
            )
        if lost := [row for row in rows if row["status"] == UNIDENTIFIED]:
            warnings.append(f"Not identified by this model and these data: {name_rows(lost)}.")
        if self.unchecked:
            warnings.append(
                "The data are sparse for so large a model, and no other maximum was sought. "
                "Ask for that with --restarts."
            )
        if skipped:
            warnings.append(
                f"No interval was computed for {name_rows(skipped)}, since profiles of so large a "
                "model are slow. Ask for them with --intervals profile."
            )
        told = [row for row in rows if row["status"] != UNIDENTIFIED and self.converged]
        told = [row for row in told if not any(row is other for other in skipped)]
        if failed := [row for row in told if np.isnan([row["lower"], row["upper"]]).any()]:
            warnings.append(f"No end was found for the profile interval of {name_rows(failed)}.")
        return warnings


def maximum_likelihood(
    likelihood: Likelihood, start: np.ndarray, *, restarts: int | None = None, seed: int = 0
) -> Fitted:
    """Fit from one start or several, then from ``restarts`` random ones.

    By default there are restarts only where local maxima occur: when the first fit fails, or
    leaves a parameter on the boundary or poorly determined.
    """
    found = likelihood.climb(start)
    fitted = _at(likelihood, found.take(int(best_of(found))))
    if restarts is None:
        doubtful = is_sparse(fitted.covariance, fitted.redundant) or not fitted.converged
        if doubtful and likelihood.parameters.size > _MOST_TO_RESTART:
            return replace(fitted, unchecked=True)
        restarts = DEFAULT_RESTARTS * bool(doubtful)
    if restarts and likelihood.parameters.size:
        starts = scatter(np.atleast_2d(start)[0], likelihood.parameters, restarts, seed)
        rough = likelihood.climb(starts, _ROUGH)
        # Most restarts return to the first maximum, and need not be followed to the end.
        new = ~(np.abs(rough.value - fitted.loglik + _ROUGH) < _ROUGH) | (not fitted.converged)
        if new.any():
            polished = likelihood.climb(rough.theta[new])
            found = Optimum(*map(np.concatenate, zip(found, polished, strict=True)))
        best = found.take(int(best_of(found)))
        if best.value > fitted.loglik + HIGHER or not fitted.converged:
            fitted = _at(likelihood, best)
    lower = found.converged & (found.value < fitted.loglik - 10 * HIGHER - likelihood.noise)
    others = tuple(sorted(found.value[lower].tolist(), reverse=True))
    return replace(fitted, restarts=restarts, other_maxima=others)


def is_sparse(spread: Covariance, redundant: np.ndarray) -> np.ndarray:
    """Whether a fit leaves some parameter on the boundary, or poorly determined."""
    largest = np.diagonal(spread.matrix, axis1=-2, axis2=-1).max(axis=-1, initial=0)
    return (largest > _SPARSE_SE**2) | (spread.flat.any(axis=-2).sum(axis=-1) > redundant.shape[1])


def best_of(found: Optimum, starts: int | None = None) -> np.ndarray:
    """The index of the highest optimum, among all or in each run of ``starts``. Ties go to those
    that converged."""
    score = np.where(np.isfinite(found.value), found.value + HIGHER * found.converged, -np.inf)
    if starts is None:
        return np.asarray(score.argmax())
    return score.reshape(-1, starts).argmax(axis=1) + np.arange(0, len(score), starts)


def scatter(theta: np.ndarray, parameters: Parameters, count: int, seed: int) -> np.ndarray:
    """Starts around ``theta``. Each block moves as a whole, and each coordinate a little more."""
    rng = np.random.default_rng(seed)
    starts = np.tile(theta, (count, 1))
    for number, (name, block) in enumerate(parameters.blocks.items()):
        part = starts[:, parameters.slices[name]]
        if block.link.limits[1] == 1:
            part[:] = np.clip(part, -2, 2 if block.link.name == "logit" else 0.7)
        # Survival and capture trade off, so neighbouring blocks are sent opposite ways.
        sign = (-1.0) ** (np.arange(count) + number)
        part += (sign * rng.uniform(0.5, 1.5, count))[:, None] + rng.normal(0, 0.4, part.shape)
    return starts


def structural_redundancy(likelihood: Likelihood) -> np.ndarray:
    """The directions that ``likelihood.structure`` leaves undetermined, whatever the data."""
    assert likelihood.structure is not None
    point = np.random.default_rng(0).uniform(-0.5, 0.5, likelihood.parameters.size)
    return redundant_directions(likelihood.structure(point))


def _at(likelihood: Likelihood, optimum: Optimum) -> Fitted:
    meat = None
    if likelihood.sandwich:
        hessian, meat = likelihood.sandwich(optimum.theta)
        optimum = optimum._replace(hessian=hessian)
    spread = covariance(optimum.hessian, optimum.gradient, meat)
    fitted = Fitted(likelihood, optimum, spread, np.zeros((len(optimum.theta), 0)))
    if not spread.flat.any() and likelihood.tolerance <= TOLERANCE:
        return fitted
    if likelihood.structure:
        return replace(fitted, redundant=structural_redundancy(likelihood))
    # Flat directions that do not lead to the boundary are taken for redundancy.
    edges = _edge_directions(fitted)
    vectors, lengths, _ = np.linalg.svd(spread.flat - edges @ (edges.T @ spread.flat))
    return replace(fitted, redundant=vectors[:, lengths > 0.5])


def _edge_directions(fitted: Fitted) -> np.ndarray:
    """An orthonormal basis of the flat directions along which an estimate nears its boundary."""
    parameters, flat = fitted.parameters, fitted.covariance.flat
    rows = [np.zeros((0, parameters.size))]
    for name, block in parameters.blocks.items():
        if block.link.kind != FREE:
            values = parameters.values(name, fitted.theta)
            near = np.abs(values[:, None] - block.link.limits).min(axis=1) < NEAR_EDGE
            rows.append(parameters.widen(name, block.matrix[near]))
    projected = np.concatenate(rows) @ flat @ flat.T
    vectors, lengths, _ = np.linalg.svd(projected.T, full_matrices=False)
    return vectors[:, lengths > 1e-2]


def _profile_table(points: list[Row]) -> pd.DataFrame:
    names = dict.fromkeys(name for point in points for name in point)
    order = sorted(names, key=lambda name: name in ("value", "loglik"))
    return pd.DataFrame({name: typed_column(name, [x.get(name) for x in points]) for name in order})
