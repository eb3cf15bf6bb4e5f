"""The stratified Petersen model, for the shared inference."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from batchjax.errors import BatchjaxError
from batchjax.inference.covariance import Covariance
from batchjax.inference.estimates import Estimates
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.goodness import Cells, joined_labels
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.many import maximise_model
from batchjax.inference.model import Findings, Refits, Simulates
from batchjax.inference.rows import Quantity, Row, series_labels
from batchjax.runs import process
from batchjax.runs.design import RunDesign
from batchjax.runs.leverage import leverage
from batchjax.runs.likelihood import Catches, RunObjective
from batchjax.runs.outliers import Outlier, outlier_warnings, outliers, without
from batchjax.runs.passage import SHARES, Missed, missed, passage, passed_by
from batchjax.runs.tables import run_findings


class RunModel(Simulates):
    """A simulated model also has the ``runs`` that really passed, as ``[set, stratum]``."""

    design: RunDesign

    def __init__(
        self,
        design: RunDesign,
        seed: int = 0,
        catches: list[Catches] | None = None,
        runs: np.ndarray | None = None,
    ) -> None:
        self.design, self.seed, self.runs = design, seed, runs
        self.catches = catches or [Catches.of(design.data)]
        self.objective = RunObjective(design, self.catches)
        self.trapped = design.data.trapped

    def likelihood(self) -> Likelihood:
        travels = self.design.data.longest_lag > 0
        return Likelihood(self.objective, self.design.parameters, unimodal=not travels)

    def start(self) -> np.ndarray:
        return np.array([self._start(each) for each in self.catches])

    def _start(self, catches: Catches) -> np.ndarray:
        data, parameters = self.design.data, self.design.parameters
        recaptures, strata = catches.recaptures, np.arange(data.occasions)
        p = (recaptures.sum() + 0.5) / (data.released @ data.watched.any(axis=1) + 1)
        log_run = np.log((catches.unmarked + 0.5) / p)
        run = np.exp(np.interp(strata, strata[self.trapped], log_run[self.trapped]))
        log_time, weights = np.log(np.abs(strata - strata[:, None]) + 0.5), recaptures + 1e-9
        log_median = np.average(log_time, weights=weights)
        spread = max(np.sqrt(np.average((log_time - log_median) ** 2, weights=weights)), 0.3)
        if data.longest_lag and "spread" not in parameters.blocks:
            log_median = np.log(data.longest_lag)
        rows = parameters["run"].index
        by_row = np.bincount(rows, run) / np.bincount(rows)
        return parameters.start(
            {"p": p, "run": by_row, "travel": np.exp(log_median), "spread": spread}
        )

    def missed(self, maxima: Maxima, row: int) -> Missed:
        theta, spread = maxima.theta[row], Covariance(*(x[row] for x in maxima.covariance))
        to_mean = None
        if self.design.parameters.random:
            to_mean = self.objective.to_mean(theta, maxima.inverses[row], row)
        return missed(self.design, theta, spread, to_mean)

    def passed(self, maxima: Maxima) -> np.ndarray:
        """The estimates of the run, as ``[set, stratum]``."""
        each = [self.missed(maxima, row) for row in range(len(self.catches))]
        unseen = [np.where(x.known, x.mean, np.nan) for x in each]
        return np.array([x.unmarked for x in self.catches]) + unseen

    def derived(
        self, maxima: Maxima, own: Mapping[str, Quantity], level: float
    ) -> dict[str, Quantity]:
        each = [
            passage(self.design, catches.unmarked, self.missed(maxima, row), level, self.seed)
            for row, catches in enumerate(self.catches)
        ]
        labels = {
            "total": [{"parameter": "total"}],
            "passed": [{"parameter": f"passed_{share}"} for share in SHARES],
            "run": series_labels("run", None, range(1, self.design.data.occasions + 1)),
        }
        return {
            name: Quantity(
                rows, {key: np.array([x[name][key] for x in each]) for key in each[0][name]}
            )
            for name, rows in labels.items()
        }

    def report(
        self, estimates: Estimates, rows: dict[str, list[Row]], refits: Refits | None
    ) -> Findings:
        findings = run_findings(self.design, rows, estimates.level)
        if estimates.fitted.converged and (odd := outliers(self.design, estimates.fitted)):
            findings.warnings[:0] = outlier_warnings(
                self.design.data, odd, self._total_without(odd)
            )
        return findings

    def _total_without(self, odd: list[Outlier]) -> float:
        """The total when these counts are missing, or NaN if there is then none."""
        try:
            design = RunDesign.lay_out(without(self.design.data, odd), self.design.options)
            design.require_counts()
        except BatchjaxError:
            return np.nan
        model = RunModel(design)
        maxima = Maxima.of(maximise_model(model))
        return model.passed(maxima).sum() if maxima.optimum.converged[0] else np.nan

    def simulate(
        self, fitted: Fitted, theta: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> Self:
        p, expected, cells = process.chances(self.design, theta)
        runs = np.array([rng.poisson(np.minimum(expected, 1e15)) for rng in rngs])
        catches = [
            Catches(
                process.draw_recaptures(rng, self.design.data.released, cells),
                rng.binomial(run, p * self.trapped) * 1.0,
            )
            for rng, run in zip(rngs, runs, strict=True)
        ]
        return type(self)(self.design, self.seed, catches, runs)

    def at_a_time(self, replicates: int) -> int:
        return int(np.clip(2_000_000 // self.objective.matrix.size, 1, 250))

    def draws(
        self, fitted: Fitted, copies: Self, refits: Maxima, plausible: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The estimates, each corrected by a refit's own error in the fish that it had."""
        assert copies.runs is not None
        ours, theirs, real = self.passed(Maxima.of([fitted])), copies.passed(refits), copies.runs
        totals = [x.sum(axis=1, keepdims=True) for x in (ours, theirs, real)]
        times = [passed_by(self.design.data.times, x) for x in (ours, theirs, real)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "total": totals[0] * totals[2] / totals[1],
                "passed": times[0] + times[2] - times[1],
                "run": ours * real / theirs,
            }

    def cells(self, maxima: Maxima) -> Cells:
        """The recaptures, up to the longest lag seen, and then the unmarked fish."""
        each, released = [], self.design.data.released[:, None]
        for theta, (recaptures, unmarked) in zip(maxima.theta, self.catches, strict=True):
            p, run, cells = process.chances(self.design, theta)
            marked = np.array([recaptures, released * cells, released * cells * (1 - cells)])
            caught = np.array([unmarked, run * p, run * p])
            each.append(np.hstack([marked[:, self._checked], caught[:, self.trapped]]))
        return Cells(*np.swapaxes(each, 0, 1))

    def spent(self, fitted: Fitted, counted: np.ndarray) -> float:
        """The small counts, which are left out, have taken much of the rest."""
        followed = leverage(self.design, fitted)
        return np.append(followed.cells[self._checked], followed.unmarked[self.trapped]) @ counted

    def cell_labels(self) -> dict[str, Any]:
        release, recovery = np.nonzero(self._checked)
        return joined_labels(
            {"part": "marked", "cohort": release + 1, "occasion": recovery + 1},
            {"part": "unmarked", "occasion": np.flatnonzero(self.trapped) + 1},
        )

    @cached_property
    def _checked(self) -> np.ndarray:
        return np.tril(self.design.data.watched, self.design.data.longest_lag)
