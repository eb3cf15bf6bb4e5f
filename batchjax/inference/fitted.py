"""A maximum of a likelihood with its covariance, alone or in a stack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batchjax.inference.covariance import Covariance, covariance, unmoved
from batchjax.inference.intervals import normal_quantile
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.links import FREE
from batchjax.inference.optimiser import TOLERANCE, Optimum, Status
from batchjax.inference.parameters import Parameters, Target
from batchjax.inference.rows import NEAR_EDGE, Columns, wald_columns
from batchjax.inference.variation import Variation
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED


@dataclass(frozen=True, eq=False)
class Fitted:
    """The maximum for the data set ``row`` of a likelihood."""

    likelihood: Likelihood
    row: int
    optimum: Optimum  # with no leading axis
    covariance: Covariance
    inverse: np.ndarray  # of the information, with no sandwich, inflation or error of variances
    redundant: np.ndarray  # [size, directions]
    bounded: bool = False  # the covariance is only an upper bound
    restarts: int = 0
    other_maxima: tuple[float, ...] = ()
    inflation: float = 1.0
    unchecked: bool = False  # restarts were called for, but would have taken too long
    variation: Variation | None = None  # where there are random effects or smooths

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
    def freedom(self) -> float:
        """The effective number of parameters. Shrinkage makes a random effect less than one."""
        if not self.variation:
            return self.rank
        return self.rank - (self.parameters.owner >= 0).sum() + float(self.variation.freedom.sum())

    @property
    def n_parameters(self) -> int:
        """The fixed effects that are identified, and the variances."""
        return self.parameters.count - self.redundant.shape[1]

    @property
    def aic(self) -> float | None:
        """With random effects it is the conditional AIC (Wood, Pya and Saefken 2016)."""
        if self.variation:
            return 2 * self.freedom - 2 * self.variation.conditional_loglik
        return None if self.likelihood.sandwich else 2 * self.rank - 2 * self.loglik

    def diagnostics(self) -> dict[str, Any]:
        mixed = {}
        if self.variation:
            mixed["conditional_loglik"] = self.variation.conditional_loglik
            mixed["effective_parameters"] = float(self.freedom)
        return mixed | {
            "status": Status(int(self.optimum.status)).name.lower(),
            "steps": int(self.optimum.steps),
            "largest_gradient": float(np.abs(self.optimum.gradient).max(initial=0)),
            "restarts": self.restarts,
        }

    def inflated(self, chat: float) -> Fitted:
        """This fit with every variance multiplied by ``chat``."""
        matrix = self.covariance.matrix * (chat / self.inflation)
        return replace(self, covariance=self.covariance._replace(matrix=matrix), inflation=chat)

    def with_variation(self, variation: Variation | None) -> Fitted:
        """This fit with its variances, and with a covariance that allows for their errors."""
        matrix = self.covariance.matrix + (variation.added_covariance if variation else 0)
        return replace(
            self, covariance=self.covariance._replace(matrix=matrix), variation=variation
        )

    def estimable(self, jacobian: np.ndarray) -> np.ndarray:
        """Whether the data determine each function, given its gradient on a link or log scale."""
        return self.covariance.estimable(jacobian)

    def coefficients(self, level: float = 0.95) -> tuple[pd.DataFrame, pd.DataFrame]:
        """``Result.coefficients`` and ``Result.vcov``."""
        labels, matrix, unit = self.parameters.coefficients()
        good = self.estimable(unit) & unmoved(unit, self.redundant) & matrix.any(axis=1)
        edge = unmoved(unit, self.redundant) & ~unmoved(unit, _edge_directions(self))
        estimate = np.where(good, matrix @ self.theta, np.nan)
        vcov = np.where(np.outer(good, good), matrix @ self.covariance.matrix @ matrix.T, np.nan)
        se = np.sqrt(np.maximum(np.diag(vcov), 0))
        reach = normal_quantile(level) * se
        columns = {name: [x[name] for x in labels] for name in ("parameter", "term", "link")}
        numbers = {"estimate": estimate, "se": se, "lower": estimate - reach}
        numbers["upper"] = estimate + reach
        status = np.where(good, OK, np.where(edge, BOUNDARY, UNIDENTIFIED)).tolist()
        names = pd.Index([f"{label['parameter']}:{label['term']}" for label in labels])
        table = pd.DataFrame({**columns, **numbers, "status": status}, copy=False)
        return table, pd.DataFrame(vcov, index=names, columns=names)


class Maxima(NamedTuple):
    """The maxima of many data sets, as arrays with a leading axis for the data set."""

    optimum: Optimum
    covariance: Covariance
    redundant: np.ndarray  # [set, size, directions], padded with zeros
    inflation: float = 1.0
    variations: Sequence[Variation | None] = ()
    inverses: Sequence[np.ndarray] = ()

    @classmethod
    def of(cls, fits: Sequence[Fitted]) -> Maxima:
        most = max(fit.redundant.shape[1] for fit in fits)
        redundant = np.zeros((len(fits), len(fits[0].theta), most))
        for padded, fit in zip(redundant, fits, strict=True):
            padded[:, : fit.redundant.shape[1]] = fit.redundant
        optimum = Optimum(*map(np.array, zip(*(fit.optimum for fit in fits), strict=True)))
        spread = Covariance(*map(np.array, zip(*(fit.covariance for fit in fits), strict=True)))
        each = [fit.variation for fit in fits], [fit.inverse for fit in fits]
        return cls(optimum, spread, redundant, fits[0].inflation, *each)

    @property
    def theta(self) -> np.ndarray:
        return self.optimum.theta

    def wald(self, target: Target, level: float = 0.95) -> Columns:
        """Estimates, Wald intervals and flags, as ``[set, row]``."""
        columns = wald_columns(
            target.link,
            target.matrix,
            target.offset,
            self.theta,
            self.covariance,
            self.redundant,
            level,
            target.df,
        )
        if np.isfinite(target.df):
            columns["df"] = np.full(columns["se"].shape, target.df)
        held = ~np.isnan(target.fixed)
        for name in ("estimate", "se", "lower", "upper"):
            columns[name][:, held] = 0.0 if name == "se" else target.fixed[held]
        return columns


def fitted_at(likelihood: Likelihood, found: Optimum, rows: np.ndarray) -> list[Fitted]:
    """Give each optimum its covariance and its redundant directions."""
    meat, bounded = None, np.zeros(len(rows), bool)
    if likelihood.sandwich:
        hessian, meat, bounded = likelihood.sandwich(found.theta, rows)
        found = found._replace(hessian=hessian)
    inverses, flats = covariance(found.hessian, found.gradient)
    matrices = inverses if meat is None else inverses @ meat @ inverses
    fits = []
    for i, row in enumerate(rows.tolist()):
        spread, none = Covariance(matrices[i], flats[i]), flats[i][:, :0]
        fitted = Fitted(likelihood, row, found.take(i), spread, inverses[i], none, bool(bounded[i]))
        if spread.flat.any() or likelihood.tolerance > TOLERANCE:
            fitted = replace(fitted, redundant=_redundant(fitted))
        fits.append(fitted)
    return fits


def _redundant(fitted: Fitted) -> np.ndarray:
    if fitted.likelihood.structure:
        return fitted.likelihood.redundant
    # Flat directions that do not lead to the boundary are taken for redundancy.
    flat, edges = fitted.covariance.flat, _edge_directions(fitted)
    vectors, lengths, _ = np.linalg.svd(flat - edges @ (edges.T @ flat))
    return vectors[:, lengths > 0.5]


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
