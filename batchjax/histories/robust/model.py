"""Robust designs whose periods are tied by formulas or constraints, for the shared inference."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import expit

from batchjax.errors import EstimationError, InputError
from batchjax.histories.returns import ReturnCells, count_returns, draw_returns
from batchjax.histories.robust import cautions, checks, process, resampling, tables
from batchjax.histories.robust.demography import Demography, derive
from batchjax.histories.robust.design import RobustDesign
from batchjax.histories.robust.estimates import BIRTHS, P_STAR
from batchjax.histories.robust.likelihood import Linearised, PeriodObjective
from batchjax.histories.statistics import Statistics, group_index
from batchjax.histories.turnover import Turnover
from batchjax.inference.analyse import analyse
from batchjax.inference.estimates import Estimates
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.goodness import Cells, joined, joined_labels
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.model import Findings, Refits, Simulates
from batchjax.inference.result import Result
from batchjax.inference.rows import Quantity, Row
from batchjax.options import Inference

_DERIVED = ("N", "p_star", "births")
_FAR = 100.0  # a logit that is as good as certain, and half of the one that stands for 1


def conditional_result(
    design: RobustDesign, inference: Inference, variance: str, changes: list[tuple[range, range]]
) -> Result:
    model = RobustModel(design, design.statistics, variance, changes)
    if not model.hopeful().all():
        raise EstimationError(
            "Neither abundance nor survival can be estimated: no animal was caught twice."
        )
    if _contradicted(design):
        raise InputError(f"With {design.held(design.fixes)}, what was observed is impossible.")
    return analyse(model, inference)


class RobustModel(Simulates):
    """``statistics`` have a first axis that runs over data sets and, within each, over groups.

    ``variance`` and ``changes`` are as in ``robust``, and ``unknown`` marks estimates to withhold.
    A simulated model also has the ``turnover`` behind its counts, and the generator that drew it.
    """

    design: RobustDesign

    def __init__(
        self,
        design: RobustDesign,
        statistics: Statistics,
        variance: str = "autodiff",
        changes: Sequence[tuple[range, range]] = (),
        unknown: np.ndarray | bool = False,
        turnover: Turnover | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        self.design, self.statistics, self.turnover, self._rng = design, statistics, turnover, rng
        self.variance, self.changes, self.unknown = variance, changes, unknown
        self.objective = PeriodObjective(design, statistics)
        self._last: dict[bytes, Linearised] = {}

    def likelihood(self) -> Likelihood:
        # With no formula for p or c, the periods' own parameters leave room for one maximum.
        shared = self.design.formulas.get("p") or self.design.formulas.get("c")
        return Likelihood(self.objective, self.design.parameters, unimodal=not shared)

    def start(self) -> np.ndarray:
        data = self.statistics
        size = 1.3 * self._by_set(data.u + data.w).mean(axis=1) + 1
        catch = self._by_set(data.catches).sum(axis=1) / self._by_set(data.sampled).sum(axis=1)
        p = np.clip(catch / size, 0.01, 0.8)
        phi = np.full_like(p, 0.7 ** (1 / self.design.grid.gaps.mean()))
        values = {"phi": phi, "p": p, "c": p, "beta": np.log(p / (1 - p)), "tau": 0 * p}
        return self.design.parameters.constant_starts(values | {"entries": size / 2})

    def hopeful(self) -> Any:
        return self._by_set(self.statistics.catches.sum(-1) > self.statistics.u).any(axis=1)

    def demography(self, maxima: Maxima) -> Demography:
        variance = "autodiff" if self.variance == "bootstrap" else self.variance
        return derive(
            self.design, self.statistics, self._at(maxima.theta), maxima, variance, self.unknown
        )

    def derived(
        self, maxima: Maxima, own: Mapping[str, Quantity], level: float
    ) -> dict[str, Quantity]:
        estimates = self.demography(maxima).estimates
        found = tables.quantities(estimates, self.statistics, self.design.groups, level)
        return {name: found[name] for name in _DERIVED}

    def report(
        self, estimates: Estimates, rows: dict[str, list[Row]], refits: Refits | None
    ) -> Findings:
        data, groups, level = self.statistics, self.design.groups, estimates.level
        found = self.demography(Maxima.of([estimates.fitted]))
        periods, errors, columns = found.estimates, None, {"N_kendall": found.kendall(data)}
        warnings = cautions.conditional(periods, data, groups)
        if refits and self.variance == "bootstrap":
            draws = resampling.Draws.of(refits)
            periods, errors = (
                resampling.bootstrapped(periods, draws, logarithmic=False),
                draws.log_errors,
            )
            warnings += cautions.failed_replicates(draws.value, periods, groups)
            columns["replicates"] = draws.used
            resampled = tables.quantities(periods, data, groups, level)
            rows = rows | {
                name: [
                    row | {"interval": "bootstrap" if np.isfinite(row["lower"]) else None}
                    for row in resampled[name].rows()
                ]
                for name in _DERIVED
            }
        order = ("N", "phi", "p_star", "births", "p", "c")
        change = tables.changes(periods, found.size_covariance, errors, self.changes, groups, level)
        return Findings(
            [row for name in order for row in rows.get(name, ())],
            {"periods": tables.periods(data, groups, columns), "change": change},
            warnings + cautions.general(periods, data, groups, survival=False),
        )

    def simulate(
        self, fitted: Fitted, theta: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> Self:
        rng, design = rngs[0], self.design
        found = self.demography(Maxima.of([fitted]))._replace(
            predictions=self._at(theta[None]).predictions
        )
        source = process.from_likelihood(found, self.statistics, design.models)
        statistics, turnover = process.simulate(source, rng, len(rngs))
        return type(self)(design, statistics, turnover=turnover, rng=rng)

    def at_a_time(self, replicates: int) -> int:
        return resampling.block_size(self.statistics.sampled, self.statistics.lost)

    def draws(
        self, fitted: Fitted, copies: Self, refits: Maxima, plausible: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The fields of ``resampling.Draws``, since N is judged against the number alive."""
        assert copies.turnover
        alive = copies.turnover.alive
        value = copies.demography(refits).estimates.value
        value = value.reshape(*alive.shape, 4)
        if fitted.variation:  # new random effects give each replicate its own truth
            value[..., P_STAR] = expit(self._at(plausible).predictions.theta)
            value[..., BIRTHS] -= np.roll(copies.turnover.arrived, -1, axis=-1)
        return {"value": value, "alive": alive}

    def cells(self, maxima: Maxima) -> Cells:
        """The returns from period to period, then the captures within periods."""
        at, checked = self._at(maxima.theta).predictions, self._checked
        returns, shape = checked.observed, (len(maxima.theta), len(self.design.groups), -1)
        if self.turnover and self._rng:
            returns = draw_returns(self._rng, self.turnover, checked.group)
        survival, p = np.exp(at.log_phi).reshape(shape), expit(at.theta).reshape(shape)
        within = checks.within_cells(self.design, self.statistics, at, self._rng)
        return joined(checked.cells(returns, survival[..., :-1], p), within)

    def cell_labels(self) -> dict[str, Any]:
        between = self._checked.labels(self.design.grid.groups)
        return joined_labels(between, checks.within_labels(self.design))

    @cached_property
    def _checked(self) -> ReturnCells:
        design, group = self.design, np.arange(len(self.design.groups))
        assert design.data is not None
        observed = count_returns(
            design.data, design.models.lengths, group_index(design.data)[1], group
        )
        return ReturnCells(observed, group, design.statistics.sampled.any(-1))

    def _at(self, theta: np.ndarray) -> Linearised:
        """The last point is kept, since the estimates, the checks and the report all ask for it."""
        if theta.tobytes() not in self._last:
            self._last = {theta.tobytes(): self.objective.linearised(theta)}
        return self._last[theta.tobytes()]

    def _by_set(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.objective.sets, -1)


def _contradicted(design: RobustDesign) -> bool:
    """Whether values fixed at 0 or 1 rule out the data. They stand as large predictors, and the
    likelihood falls with their size only if they do."""
    if not design.held(design.fixes):
        return False
    offset = design.arrays.offset
    exact, nearer = (PeriodObjective(design, design.statistics) for _ in range(2))
    nearer.arrays = design.arrays._replace(offset=np.clip(offset, -_FAR, _FAR))
    point = (np.zeros((1, design.parameters.size)), np.zeros(1, int))
    return not exact(*point)[0][0] > nearer(*point)[0][0] - 1
