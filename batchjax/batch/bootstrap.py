"""The parametric bootstrap of a batch-mark fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from batchjax.batch.marked import MarkedModel
from batchjax.inference import goodness
from batchjax.inference.bootstrap import percentile_summary, replicate_rng, run_replicates
from batchjax.inference.covariance import covariance
from batchjax.inference.fitted import Fitted
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Row, to_rows, wald_columns
from batchjax.status import UNIDENTIFIED

_LARGEST_CHUNK = 256


class Bootstrap(NamedTuple):
    """The refits that converged."""

    draws: np.ndarray  # [refit, row of the estimates]; NaN where a refit does not identify it
    discrepancies: np.ndarray
    failed: int

    def summary(self, rows: list[Row], level: float) -> list[Row]:
        """Percentile intervals and standard errors for the estimates' rows."""
        found = to_rows(percentile_summary(self.draws, level)) if len(self.draws) > 1 else []
        return [
            {key: value for key, value in row.items() if key != "fixed"} | own
            for row, own in zip(rows, found, strict=False)
        ]

    def table(self, rows: list[Row], level: float) -> pd.DataFrame:
        return estimate_table(r for r in self.summary(rows, level) if r["status"] != UNIDENTIFIED)


def bootstrap(
    problem: MarkedModel, fitted: Fitted, replicates: int, seed: int, progress: bool
) -> Bootstrap:
    """Simulate from the fit and refit, in chunks that fit the memory budget."""
    parameters = fitted.parameters
    counted = goodness.large_enough(problem.cells(fitted.theta, problem.model.data.counts))
    start = np.where(np.abs(fitted.theta) > 25, 4 * np.sign(fitted.theta), fitted.theta)

    def run(numbers: np.ndarray) -> dict[str, np.ndarray]:
        counts = problem.simulate(fitted.theta, [replicate_rng(seed, n) for n in numbers])
        found = problem.refit(counts, start)
        spread = covariance(found.hessian, found.gradient)
        draws = [
            wald_columns(
                block.link,
                parameters.widen(name),
                block.offset,
                found.theta,
                spread,
                fitted.redundant,
                0.95,
            )["estimate"]
            for name, block in parameters.blocks.items()
        ]
        draws.append(problem.derived_draws(found.theta, spread, fitted.redundant, counts))
        return {
            "draws": np.concatenate(draws, axis=1),
            "discrepancies": goodness.discrepancies(problem.cells(found.theta, counts), counted),
            "converged": found.converged,
        }

    each = 8 * (16 * problem.model.rows["p"].size + 12 * parameters.size**2)
    chunk = int(np.clip(min(problem.objective.budget.size // 4, 2**28) // each, 1, _LARGEST_CHUNK))
    # Chunks of even size, so that the last does not need a program of its own.
    chunk = -(-replicates // -(-replicates // chunk))
    found = run_replicates(run, replicates, chunk, progress=progress)
    good = found["converged"]
    return Bootstrap(found["draws"][good], found["discrepancies"][good], int((~good).sum()))
