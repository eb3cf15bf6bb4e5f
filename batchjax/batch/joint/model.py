"""The joint model's answers to the shared analysis of a batch-mark fit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from batchjax.batch.abundance import edge_upper
from batchjax.batch.engine.information import likelihood_of, starting_values
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.joint import latent
from batchjax.batch.joint.counts import Unmarked, assumption, split_catch
from batchjax.batch.joint.likelihood import UnmarkedLikelihood, inexact
from batchjax.batch.joint.path import most_likely_path
from batchjax.batch.joint.process import UnmarkedProcess, UnmarkedRates
from batchjax.batch.marked import REFIT_TOLERANCE, Derived, MarkedModel
from batchjax.data.batch import Counts
from batchjax.errors import EstimationError
from batchjax.inference.covariance import Covariance
from batchjax.inference.fitted import Estimates, Fitted, Likelihood, maximum_likelihood
from batchjax.inference.goodness import Cells
from batchjax.inference.optimiser import Objective, Optimum, Status, maximise
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Row, name_rows, to_rows
from batchjax.status import BOUNDARY, UNIDENTIFIED

_LATTICE_NOISE = 1e-8  # the jump in the log-likelihood as the lattice moves


class JointModel(MarkedModel):
    """The marked cohorts and the unmarked counts. Their log-likelihoods add."""

    def __init__(self, objective: MarkedObjective) -> None:
        require_exact(objective, "The joint model")
        self.process = UnmarkedProcess(objective.model)
        super().__init__(objective)
        self.unmarked = UnmarkedLikelihood(self.process)
        self.checks: dict[str, float] = {}

    def start(self) -> np.ndarray:
        return self.process.start(starting_values(self.objective)[0])

    def likelihood(self, near: np.ndarray) -> Likelihood:
        """The joint likelihood. Its rounding error is judged at the parameters ``near``."""
        marked, observed = likelihood_of(self.objective), self.process.observed
        unmarked = self.unmarked.objective(Unmarked(*(x[None] for x in observed)))

        def structure(theta: np.ndarray) -> np.ndarray:
            assert marked.structure
            grams = marked.structure(theta), self.process.structure(theta)
            return np.sum([gram / max(np.abs(gram).max(), 1e-300) for gram in grams], axis=0)

        return replace(
            marked,
            objective=added(marked.objective, unmarked),
            structure=structure,
            noise=marked.noise + self._noise(near),
        )

    def maximum(self, restarts: int | None, seed: int) -> Fitted:
        start = self.start()
        while True:
            fitted = maximum_likelihood(self.likelihood(start), start, restarts=restarts, seed=seed)
            if fitted.optimum.status == Status.NOT_FINITE:
                raise inexact()
            if self.is_accurate(fitted.theta):
                self.checks = self.unmarked.checks(fitted.theta)
                return fitted
            start = fitted.theta

    def hidden(self, theta: np.ndarray) -> latent.Latent:
        return latent.latent_counts(self.objective, self.unmarked, theta)

    def derived(self, estimates: Estimates, level: float) -> Derived:
        """Abundance, births and the most likely path."""
        data, fitted = self.model.data, estimates.fitted
        counts = self.hidden(fitted.theta)
        columns = latent.latent_columns(counts, fitted, level)
        limits = self._edge_limits(estimates, counts, level)
        columns["upper"] = np.where(columns["status"] == BOUNDARY, limits, columns["upper"])
        numbers = to_rows({name: column.ravel() for name, column in columns.items()})
        labels = latent.latent_labels(data.groups, data.occasions)
        rows, table = latent.split_rows(list(map(dict.__or__, labels, numbers)), data.occasions)
        tables = {
            "abundance": estimate_table(table),
            "path": self._path(fitted.theta, counts, columns["status"] != UNIDENTIFIED),
        }
        if products := self._products(estimates, level):
            tables["products"] = estimate_table(products)
        warnings = assumption(data, self.process.fate)
        if lost := [row for row in rows if row["status"] == UNIDENTIFIED]:
            warnings.append(f"No estimate of {name_rows(lost)}: the fit does not determine them.")
        return Derived(rows, tables, warnings)

    def simulate(self, theta: np.ndarray, rngs: list[np.random.Generator]) -> Counts:
        studies = [self.process.simulate(theta, rng) for rng in rngs]
        return Counts(*map(np.array, zip(*studies, strict=True)))

    def refit(self, counts: Counts, start: np.ndarray) -> Optimum:
        marked = self.objective.of(counts)
        objective = added(marked, self.unmarked.objective(split_catch(counts, self.process.fate)))
        return maximise(
            objective,
            np.tile(start, (len(counts.releases), 1)),
            self.model.parameters.kinds,
            tolerance=marked.tolerance,
            goal=REFIT_TOLERANCE,
            noise=marked.noise + self._noise(start),
        )

    def derived_draws(
        self, theta: np.ndarray, spread: Covariance, redundant: np.ndarray, counts: Counts
    ) -> np.ndarray:
        """Latent counts drawn given the *observed* data, at each refit's parameters (Harris 1989).

        A refit's own abundance would describe its simulated population, and not the real one.
        """
        data = self.model.data
        labels = latent.latent_labels(data.groups, data.occasions)
        draws = np.full((len(theta), len(labels)), np.nan)
        assert counts.caught is not None
        for point, caught, row in zip(theta, counts.caught, draws, strict=True):
            # The replicate's catches seed its draw, so the size of the chunks does not matter.
            rng = np.random.default_rng(np.nan_to_num(caught).astype(np.int64).ravel())
            with suppress(EstimationError):  # the bootstrap reports draws that are missing
                row[:] = latent.draw_latent(rng, self.hidden(point)).ravel()
        return draws[:, [latent.is_headline(label, data.occasions) for label in labels]]

    def cells(self, theta: np.ndarray, counts: Counts) -> Cells:
        """The recaptures, then the unmarked catches as forecast from the earlier ones."""
        own = split_catch(counts, self.process.fate)
        unmarked = (own.caught, *self.process.forecast(theta, own))
        return Cells(
            *(
                np.concatenate([first, second[..., self.process.observed.sampled]], axis=-1)
                for first, second in zip(super().cells(theta, counts), unmarked, strict=True)
            )
        )

    def cell_labels(self) -> dict[str, Any]:
        marked = super().cell_labels()
        group, occasion = np.nonzero(self.process.observed.sampled)
        labels: dict[str, Any] = {}
        if groups := self.model.data.groups:
            labels["group"] = np.append(marked["group"], np.array(groups)[group])
        return labels | {
            "part": np.repeat(["marked", "unmarked"], [len(marked["cohort"]), len(group)]),
            "cohort": pd.array([*marked["cohort"], *[None] * len(group)], dtype="Int64"),
            "occasion": np.append(marked["occasion"], occasion + 1),
        }

    def diagnostics(self) -> dict[str, Any]:
        return super().diagnostics() | self.checks

    def _noise(self, theta: np.ndarray) -> float:
        rounding = self.unmarked.rounding(theta, self.process.observed).sum()
        return float(rounding) + _LATTICE_NOISE * (not self.process.has_closed_form)

    def _edge_limits(self, estimates: Estimates, counts: latent.Latent, level: float) -> np.ndarray:
        """Upper limits for counts on the boundary, from the far end of each rate's interval."""
        from scipy.special import gammaincinv

        def ends(name: str, end: str) -> np.ndarray:
            rows: list[Row] = estimates.rows[name]
            return np.array([row[end] for row in rows], dtype=float)[self.process.rows[name]]

        least_capture = np.where(self.process.observed.sampled, ends("p", "lower"), np.nan)
        limits = edge_upper(counts.least, least_capture, level)
        parents = np.where(self.process.per_capita[1:], (counts.least + counts.mean)[0, :, :-1], 1)
        expected = ends("recruitment", "upper") * self.process.gaps[1:] * parents
        limits[3, :, :-1] = gammaincinv(expected, (1 + level) / 2)
        return np.ceil(limits)

    def _path(self, theta: np.ndarray, counts: latent.Latent, known: np.ndarray) -> pd.DataFrame:
        """The unmarked and each cohort are independent, so each has its own most likely path."""
        model, observed = self.model, self.process.observed
        start = counts.least[0] + counts.mean[0]
        every = zip(
            *self.process.rates(theta), observed.caught, observed.returned, start, strict=True
        )
        unmarked = np.array([most_likely_path(UnmarkedRates(*own[:4]), *own[4:]) for own in every])
        marked = np.zeros_like(unmarked)
        survival, capture = model.rates(theta)
        for c, followed in enumerate(model.followed):
            # A cohort is a population that is all caught at first, is returned, and never grows.
            released, seen = self.objective.released[0, c], self.objective.recaptures[0, c]
            cells = (survival[c], (capture * model.taken)[c], 0 * seen, 0 * seen, seen, seen)
            firsts = (0, 1, released, 0, released, released, released)
            own = [
                np.append(first, rest[followed])
                for first, rest in zip(firsts, (*cells, counts.cohorts[c]), strict=True)
            ]
            path = most_likely_path(UnmarkedRates(*own[:4]), *own[4:])
            marked[model.group[c], model.occasion[c, followed]] += path[1:]
        group, occasion = np.indices(marked.shape).reshape(2, -1)
        table = {"group": np.array(model.data.groups)[group]} if model.data.groups else {}
        table["occasion"] = occasion + 1
        sizes = (unmarked, marked, unmarked + marked)
        for part, size, told in zip(latent.PARTS, sizes, known, strict=False):
            table[part] = pd.array(np.where(told, size, np.nan).ravel(), dtype="Int64")
        return pd.DataFrame(table)


def added(first: Objective, second: Objective) -> Objective:
    """The objective of two independent parts."""

    def objective(theta: np.ndarray, rows: np.ndarray) -> Any:
        return tuple(map(np.add, first(theta, rows), second(theta, rows)))

    return objective


def require_exact(objective: MarkedObjective, what: str) -> None:
    if objective.method != "exact":
        raise EstimationError(
            f"{what} needs the exact likelihood of every cohort, but the method is "
            f"{objective.method}. Raise --max-memory."
        )
