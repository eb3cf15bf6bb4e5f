"""What the shared analysis needs from a batch-mark model, and the marked-only model's answers."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from batchjax.batch import abundance
from batchjax.batch.engine.information import expected_derivatives, likelihood_of, starting_values
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.simulate import draw_alive
from batchjax.data.batch import Counts
from batchjax.inference.covariance import Covariance
from batchjax.inference.fitted import Estimates, Fitted, maximum_likelihood
from batchjax.inference.goodness import Cells
from batchjax.inference.links import LINKS
from batchjax.inference.optimiser import Optimum, maximise
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Row, name_rows, to_rows, wald_columns
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_MOST_ERROR = {"float64": 1e-9, "float32": 1e-3}  # in the log-likelihood, for each cohort
REFIT_TOLERANCE = 1e-6  # a thousandth of a standard error


@dataclass
class Derived:
    """What a model reports beyond its own parameters."""

    rows: list[Row]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class MarkedModel:
    """The marked cohorts alone. A model with more data overrides what differs."""

    def __init__(self, objective: MarkedObjective) -> None:
        self.objective, self.model = objective, objective.model
        self.lattice_error = 0.0
        self._capture = abundance.capture_design(self.model)

    def maximum(self, restarts: int | None, seed: int) -> Fitted:
        """The fit, on a lattice refined until its error is small."""
        likelihood, start = likelihood_of(self.objective), starting_values(self.objective)
        while True:
            fitted = maximum_likelihood(likelihood, start, restarts=restarts, seed=seed)
            if self.is_accurate(fitted.theta):
                return fitted
            start = fitted.theta

    def is_accurate(self, theta: np.ndarray) -> bool:
        """Record the lattice's error; refine it if that is too large."""
        objective = self.objective
        self.lattice_error = objective.error(theta)
        most = _MOST_ERROR[objective.placement.precision] * max(len(self.model.taken), 10)
        if self.lattice_error > most:
            objective.sums.refine()
        return not self.lattice_error > most

    def derived(self, estimates: Estimates, level: float) -> Derived:
        """Abundance, and the identified products of redundant parameters."""
        model, fitted = self.model, estimates.fitted
        theta, first = fitted.theta[None], np.zeros(1, int)
        cross = expected_derivatives(self.objective, theta, first).capture
        optimum, counts = fitted.optimum, model.data.counts
        score = abundance.capture_covariance(optimum.hessian, optimum.gradient, cross[0])
        spread = (fitted.covariance, fitted.redundant)
        rows = to_rows(
            abundance.abundance(
                model, self._capture, counts, fitted.theta, *spread, score, level, fitted.inflation
            )
        )
        groups, k = model.data.groups or (None,), model.data.occasions
        for i, (row, own) in enumerate(zip(rows, self._capture.row, strict=True)):
            row.update(parameter="N", group=groups[i // k], occasion=i % k + 1)
            p = estimates.rows["p"][own]
            if own >= 0 and p["status"] == UNIDENTIFIED:
                row.update(dict.fromkeys(("estimate", "se", "lower", "upper")), status=UNIDENTIFIED)
            elif own >= 0 and row["status"] == BOUNDARY:
                row["upper"] = float(abundance.edge_upper(row["lower"], p["lower"], level))
        found = Derived(rows, warnings=self._abundance_warnings(rows))
        if products := self._products(estimates, level):
            found.tables["products"] = estimate_table(products)
            told = [f"{row['parameter']} = {row['estimate']:.4g}" for row in products[:4]]
            found.warnings.append(f"Only the product is identified: {'; '.join(told)}.")
        return found

    def simulate(self, theta: np.ndarray, rngs: list[np.random.Generator]) -> Counts:
        """A data set from each generator, with the same releases and the estimated abundance."""
        model, counts = self.model, self.model.data.counts
        survival, capture = (model.square(x) for x in model.rates(theta))
        survival = np.roll(survival, -1, axis=-1)
        chance = self._chance(theta).reshape(counts.releases.shape)
        size = np.round(model.catch(counts) / chance)
        known = size < 1e15
        size, chance = np.where(known, size, 0).astype(np.int64), np.where(known, chance, 0)
        recaptures, caught = [], []
        for rng in rngs:
            alive = draw_alive(rng, counts.releases, survival)
            recaptures.append(rng.binomial(alive, capture))
            unmarked = rng.binomial(np.maximum(size - alive.sum(axis=1), 0), chance)
            caught.append(np.where(known, unmarked + recaptures[-1].sum(axis=1), np.nan))
        releases = np.broadcast_to(counts.releases, np.shape(caught))
        missing = np.isnan(counts.recaptures)
        return Counts(releases, np.where(missing, np.nan, recaptures), np.array(caught))

    def refit(self, counts: Counts, start: np.ndarray) -> Optimum:
        """The maximum for each of many data sets."""
        objective = self.objective.of(counts)
        starts = np.tile(start, (len(counts.releases), 1))
        kinds = self.model.parameters.kinds
        return maximise(
            objective,
            starts,
            kinds,
            tolerance=objective.tolerance,
            goal=REFIT_TOLERANCE,
            noise=objective.noise,
        )

    def derived_draws(
        self, theta: np.ndarray, spread: Covariance, redundant: np.ndarray, counts: Counts
    ) -> np.ndarray:
        """The estimates of ``derived``'s rows for many refits, as ``[refit, row]``."""
        link, design = self.model.parameters["p"].link, self._capture
        p = wald_columns(link, design.matrix, design.offset, theta, spread, redundant, 0.95)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.model.catch(counts).reshape(len(theta), -1) / p["estimate"]

    def cells(self, theta: np.ndarray, counts: Counts) -> Cells:
        """Each count with its mean and variance. Both arguments may have a leading axis."""
        released, recaptures = self.model.cells(counts)
        chance = self.model.recapture_chance(theta)
        expected = released[..., None] * chance
        return Cells(
            *(x[..., self.model.taken] for x in (recaptures, expected, expected * (1 - chance)))
        )

    def cell_labels(self) -> dict[str, Any]:
        return self.model.labels(*np.nonzero(self.model.taken))

    def diagnostics(self) -> dict[str, Any]:
        if self.objective.method == "huggins":
            return {}
        kernels = sorted(self.objective.sums.kernels)
        return {
            "kernels": [f"{kernel.name} {kernel.width}" for kernel in kernels],
            "lattice_error": self.lattice_error,
            "lattice_refinements": self.objective.sums.refinement,
        }

    def _chance(self, theta: np.ndarray) -> np.ndarray:
        return self.model.parameters["p"].link.inverse(
            self._capture.matrix @ theta + self._capture.offset
        )

    def _abundance_warnings(self, rows: list[Row]) -> list[str]:
        if abundance.varies_among_animals(self.model):
            return ["N is not estimated: p depends on cohort or age, which unmarked animals lack."]
        warnings = []
        if self.model.data.caught is None:
            warnings.append(
                "The data give no total catch, so N assumes that every unmarked animal caught was "
                "marked. If some were not, N is too low: add a row labelled `caught`."
            )
        unknown = np.isnan(self.model.catch(self.model.data.counts)).ravel()
        lost = [
            (row, bool(u))
            for row, u in zip(rows, unknown, strict=True)
            if row["status"] == UNIDENTIFIED
        ]
        for reason, which in (
            ("the total catch is not known", True),
            ("p is not identified, or is 0", False),
        ):
            if named := [row for row, u in lost if u == which]:
                warnings.append(f"No estimate of {name_rows(named)}: there {reason}.")
        return warnings

    def _products(self, estimates: Estimates, level: float) -> list[Row]:
        """Survival from one count to the next, with or without capture there, wherever the
        product is identified and its factors are not."""
        model, fitted = self.model, estimates.fitted
        lost = {
            name: np.array([row["status"] == UNIDENTIFIED for row in estimates.rows[name]])
            for name in ("phi", "p")
        }
        affected = (lost["phi"][model.cell_rows[0]] & model.followed).any(axis=1)
        runs: dict[tuple[Any, ...], None] = {}
        for cohort in np.flatnonzero(affected):
            (phi, p), gap = model.cell_rows[:, cohort].tolist(), model.gap[cohort].tolist()
            for before, at in pairwise([-1, *np.flatnonzero(model.taken[cohort])]):
                run = tuple(("phi", phi[t], gap[t]) for t in range(before + 1, at + 1))
                run += (("p", p[at], 1.0),) * bool(lost["p"][p[at]])
                if sum(lost[name][row] for name, row, _ in set(run)) > 1:
                    runs[run] = None
        products = []
        for run in runs:
            log_value, jacobian, names = 0.0, np.zeros(len(fitted.theta)), []
            for name, row, power in run:
                block = model.parameters[name]
                predictor = model.parameters.predictors(name, fitted.theta)[row]
                value = block.link.inverse(predictor)
                log_value += power * np.log(value)
                jacobian[model.parameters.slices[name]] += (
                    power * block.link.slope(predictor) / value * block.matrix[row]
                )
                names.append(name_rows([block.label(row)]) + ("" if power == 1 else f"^{power:g}"))
            logit = LINKS["logit"].predictor(np.exp(log_value))
            slope = jacobian[None] / max(-np.expm1(log_value), 1e-12)
            (found,) = to_rows(
                wald_columns(
                    LINKS["logit"],
                    slope,
                    logit - slope @ fitted.theta,
                    fitted.theta,
                    fitted.covariance,
                    fitted.redundant[:, :0],
                    level,
                )
            )
            if found["status"] in (OK, BOUNDARY):
                products.append({"parameter": " * ".join(names), **found})
        return products
