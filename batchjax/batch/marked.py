"""The model of the marked cohorts alone, with Horvitz-Thompson abundance."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from batchjax.batch import abundance, reared
from batchjax.batch.alive import alive_table
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.information import likelihood_of
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.engine.noise import CellNoise
from batchjax.batch.engine.starts import starting_values
from batchjax.batch.products import identified_products
from batchjax.batch.simulate import draw_studies
from batchjax.inference.compiled import ceil_div, rows_of
from batchjax.inference.estimates import Estimates
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.goodness import Cells
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.model import Findings, Refits, Simulates
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Quantity, Row, name_rows, series_labels, unidentified
from batchjax.status import BOUNDARY, UNIDENTIFIED

_MOST_ERROR = {"float64": 1e-9, "float32": 1e-3}  # in the log-likelihood, for each cohort
_LARGEST_CHUNK = 256


class MarkedModel(Simulates):
    """With ``alive``, the result has a table of the number alive in each cohort."""

    design: BatchDesign

    def __init__(self, objective: MarkedObjective, alive: bool = False) -> None:
        self.objective, self.design, self.counts = objective, objective.design, objective.counts
        self.alive, self.sizes = alive, np.empty(0)  # a simulated model has its true abundances
        self.noise = CellNoise(objective) if self.design.noisy else None
        self.accuracy: dict[str, Any] = {}  # of the latent sums, at the last maximum

    def likelihood(self) -> Likelihood:
        return replace(
            likelihood_of(self.objective), local=self.noise.effects if self.noise else None
        )

    def start(self) -> np.ndarray:
        return starting_values(self.objective)

    def hopeful(self) -> Any:
        return self.objective.recaptures.any(axis=(1, 2))

    def refine(self, maxima: Maxima) -> bool:
        objective = self.objective
        if noise := self.noise:
            each = enumerate(zip(maxima.theta, self._local(maxima), strict=True))
            error = max(noise.error(theta, local, row) for row, (theta, local) in each)
        else:
            error = float(objective.error(maxima.theta).max())
        self.accuracy = {
            "kernels": [
                f"{each.name} {each.width}" for each in sorted(objective.sums.chooser.known)
            ],
            "lattice_error": error,
            "lattice_refinements": objective.sums.refinement,
        }
        most = _MOST_ERROR[objective.placement.precision] * max(len(self.design.taken), 10)
        if rough := error > most:
            objective.sums.refine()
        return rough

    def derived(
        self, maxima: Maxima, own: Mapping[str, Quantity], level: float
    ) -> dict[str, Quantity]:
        design, capture = self.design, self._capture
        # With noise in single counts this covariance is left out, which errs on the wide side.
        score = np.zeros((*maxima.theta.shape, len(capture.row)))
        if not self.noise:
            cross = self.objective.evaluate(maxima.theta, np.arange(len(score)), expected=True)
            score = -np.array(maxima.inverses) @ cross.capture.reshape(score.shape)
        columns = abundance.abundance(design, capture, self.counts, maxima, score, level)
        # A profile knows more of p than its Wald interval does.
        p, reported = own["p"].columns, capture.row >= 0
        upper = abundance.edge_upper(columns["lower"], p["lower"][:, capture.row], level)
        on_edge = reported & (columns["status"] == BOUNDARY)
        columns["upper"] = np.where(on_edge, upper, columns["upper"])
        columns = unidentified(columns, reported & (p["status"][:, capture.row] == UNIDENTIFIED))
        if reared.hides_among_wild(design):
            columns = reared.wild_alone(
                design, self.objective.cells, capture, columns, maxima, level
            )
        labels = series_labels("N", design.data.groups, range(1, design.data.occasions + 1))
        return {"N": Quantity(labels, columns)}

    def report(
        self, estimates: Estimates, rows: dict[str, list[Row]], refits: Refits | None
    ) -> Findings:
        objective, fitted = self.objective, estimates.fitted
        findings = self._abundance_findings(estimates, rows)
        if products := identified_products(self.design, estimates):
            findings.tables["products"] = estimate_table(products)
            told = [f"{row['parameter']} = {row['estimate']:.4g}" for row in products[:4]]
            findings.warnings.append(f"Only the product is identified: {'; '.join(told)}.")
        findings.tables |= reared.tables(
            self.design, rows, fitted.theta, fitted.covariance, estimates.level
        )
        if self.alive and objective.method == "exact":
            findings.tables["alive"] = alive_table(objective, estimates.fitted, estimates.level)
        elif self.alive:
            findings.warnings.append(
                "The numbers alive are left out: they need the exact likelihood."
            )
        if estimates.fitted.bounded:
            findings.warnings.append(
                "The covariance between the two parts of the hybrid could not be estimated, so the "
                "standard errors are upper bounds."
            )
        findings.method = objective.method
        if objective.method != "huggins":
            findings.diagnostics = self.accuracy | findings.diagnostics
        return findings

    def simulate(
        self, fitted: Fitted, theta: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> Self:
        """Each data set has the same releases, and the estimated number of unmarked animals."""
        design, counts, noise = self.design, self.design.counts, None
        if self.noise and fitted.variation:
            owner = self.noise.effects.owner
            noise = self.noise.by_cell(
                rngs[0].normal(size=owner.shape) * fitted.variation.sd[owner]
            )
        size = np.round(design.catch(counts) / self._chance(fitted.theta))
        sizes = size = size + (self._marked_alive(theta) - self._marked_alive(fitted.theta))
        known, rates = size < 1e15, design.rates(theta, noise)
        size, chance = (
            np.where(known, size, 0).astype(np.int64),
            np.where(known, self._chance(theta), 0),
        )
        rngs = list(rngs)
        alive, studies = draw_studies(rngs, design, counts, theta, rates)
        marked = alive.sum(axis=2).astype(np.int64) * (not design.specification.reared)
        unmarked = zip(rngs, np.maximum(size - marked, 0), strict=True)
        caught = np.array([rng.binomial(present, chance) for rng, present in unmarked])
        caught = np.where(known, caught + np.nansum(studies.recaptures, axis=2), np.nan)
        copies = type(self)(self.objective.of(studies._replace(caught=caught)))
        copies.sizes = sizes
        return copies

    def at_a_time(self, replicates: int) -> int:
        """Within the memory budget, and even, so that the last chunk needs no new program."""
        each = 8 * (16 * self.design.rows["p"].size + 12 * self.design.parameters.size**2)
        most = int(np.clip(min(self.objective.budget.size // 4, 2**28) // each, 1, _LARGEST_CHUNK))
        return ceil_div(replicates, ceil_div(replicates, most))

    def draws(
        self, fitted: Fitted, copies: Self, refits: Maxima, plausible: np.ndarray
    ) -> dict[str, np.ndarray]:
        p = abundance.capture_estimates(self.design, self._capture, refits)["estimate"]
        with np.errstate(divide="ignore", invalid="ignore"):
            # New random effects give a replicate its own abundance, by which it is judged.
            ours = np.round(self.design.catch(self.counts)[0] / self._chance(fitted.theta))
            scale = np.where(ours == copies.sizes, 1.0, ours / copies.sizes).ravel()
            unmarked = self.design.catch(copies.counts).reshape(p.shape) / p * scale
        return {
            "N": unmarked - reared.lost_marks(self.design, copies.objective.cells, refits.theta)
        }

    def cells(self, maxima: Maxima) -> Cells:
        noise = None
        if self.noise:
            noise = np.stack([self.noise.by_cell(x) for x in self._local(maxima)], axis=1)
        moments = self.objective.count_moments(maxima.theta, slice(None), noise)
        fields = (self.objective.recaptures, *moments)
        return Cells(*(field[:, self.design.taken] for field in fields))

    def cell_labels(self) -> dict[str, Any]:
        return self.design.labels(*np.nonzero(self.design.taken))

    def _chance(self, theta: np.ndarray) -> np.ndarray:
        """Capture for the catch as a whole, by group and occasion."""
        predictor = self._capture.matrix @ theta + self._capture.offset
        return (
            self.design.parameters["p"]
            .link.inverse(predictor)
            .reshape(-1, self.design.data.occasions)
        )

    def _marked_alive(self, theta: np.ndarray) -> np.ndarray | float:
        """The number expected that count towards N, by group and occasion."""
        if self.design.specification.reared:
            return 0.0
        return np.round(
            reared.marked_alive(self.design, rows_of(self.objective.cells, 0), theta)[0]
        )

    def _local(self, maxima: Maxima) -> list[np.ndarray]:
        assert self.noise
        none = np.zeros(self.noise.effects.owner.shape)
        return [each.local if each else none for each in maxima.variations]

    @cached_property
    def _capture(self) -> abundance.CaptureDesign:
        return abundance.capture_design(self.design)

    def _abundance_findings(self, estimates: Estimates, rows: dict[str, list[Row]]) -> Findings:
        """The rows, with what must be said of abundance."""
        design, findings = self.design, Findings([row for each in rows.values() for row in each])
        if abundance.varies_among_animals(design):
            findings.warnings.append(
                "N is not estimated: p depends on mark, cohort or age, which unmarked animals lack."
            )
            return findings
        counts, is_reared = design.counts, design.specification.reared
        if not is_reared and (counts.released.sum(axis=1) > design.catch(counts)).any():
            findings.warnings.append(
                "On some occasions more were released than caught. If the animals were brought in, "
                "N counts them as wild ones: give --reared."
            )
        if counts.caught is None and not is_reared:
            findings.warnings.append(
                "The data give no total catch, so N assumes that every unmarked animal caught was "
                "marked. If some were not, N is too low: add a row labelled `caught`."
            )
        uncounted = np.isnan(design.catch(counts)).ravel()
        lost = np.array([row["status"] == UNIDENTIFIED for row in rows["N"]])
        for reason, which in (
            ("the total catch is not known", lost & uncounted),
            ("p is not identified, or is 0", lost & ~uncounted),
        ):
            if which.any():
                named = name_rows(rows["N"][i] for i in np.flatnonzero(which))
                findings.warnings.append(f"No estimate of {named}: there {reason}.")
        return findings
