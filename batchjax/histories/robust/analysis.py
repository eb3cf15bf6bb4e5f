"""Running one robust-design analysis, from checked options to its result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.errors import EstimationError
from batchjax.histories.robust import cautions, process, resampling, tables
from batchjax.histories.robust.design import lay_out
from batchjax.histories.robust.deviance import poisson_fit
from batchjax.histories.robust.estimates import PHI, UNIDENTIFIED, N, PeriodEstimates
from batchjax.histories.robust.likelihood import Demography, Problems
from batchjax.histories.robust.options import Models
from batchjax.histories.robust.packing import parameter_count
from batchjax.histories.robust.sequential import Sequential, fit_sequential
from batchjax.histories.statistics import Statistics, group_index, summarise
from batchjax.inference.bootstrap import percentile_summary
from batchjax.inference.covariance import Covariance
from batchjax.inference.fitted import Fitted, Likelihood, maximum_likelihood
from batchjax.inference.grid import Grid
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.status import OK

_LARGEST_VCOV = 1000  # rows; the matrix is the only thing that grows as the square of the periods


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked options of ``robust``. ``recorded`` is their form in ``Result.model``."""

    models: Models
    method: str
    formulas: dict[str, str | None]
    grid: Grid
    variance: str
    bootstrap: int
    changes: list[tuple[range, range]]
    level: float
    seed: int
    progress: bool
    recorded: dict[str, Any]
    notes: list[str]


@dataclass(kw_only=True)
class _Answer:
    """What an estimator found, with the first axis of each array over groups.

    ``sizes`` is the covariance of each group's errors in N, where they are correlated.
    ``covariance`` builds that of the flattened estimates. ``rows`` are those of formulas, and
    ``fields`` go to the result as they are.
    """

    estimates: PeriodEstimates
    loglik: float
    bootstrap: Callable[[], tuple[process.RobustProcess, resampling.Refit]]
    covariance: Callable[[], np.ndarray] | None = None
    sizes: np.ndarray | None = None
    fitted: Fitted | None = None
    rows: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def analyse(data: HistoryData, request: Request) -> Result:
    """Estimate, resample if asked, and tabulate."""
    groups, index = group_index(data)
    statistics = summarise(data, request.models.lengths, group=index)
    estimator = _conditional if request.method == "conditional" else _sequential
    answer = estimator(statistics, groups, request)
    if (answer.estimates.status[..., [N, PHI]] == UNIDENTIFIED).all():
        raise EstimationError(
            " ".join(["Neither abundance nor survival can be estimated.", *answer.warnings])
        )
    errors = _resample(answer, groups, request) if request.bootstrap else None
    estimates, fields = answer.estimates, answer.fields
    diagnostics = answer.fitted.diagnostics() if answer.fitted else {}

    if request.method in ("sequential", "constrained"):
        fields["loglik"], diagnostics["deviance"] = poisson_fit(
            answer.loglik, data, index, statistics, request.models
        )
        if not (estimates.status[..., N] == UNIDENTIFIED).any():
            fields["n_parameters"] = parameter_count(statistics, request.models)
            fields["aic"] = 2 * fields["n_parameters"] - 2 * fields["loglik"]
    if answer.covariance and estimates.value.size <= _LARGEST_VCOV:
        fields["vcov"] = tables.vcov(answer.covariance(), estimates, groups)
    rows = tables.estimate_rows(estimates, statistics, groups, request.level) | answer.rows
    change = tables.changes(estimates, answer.sizes, errors, request.changes, groups, request.level)
    warnings = request.notes + answer.warnings + cautions.general(estimates, statistics, groups)
    return Result(
        analysis="robust",
        method=request.method,
        converged=answer.fitted.converged if answer.fitted else True,
        estimates=estimate_table(row for each in rows.values() for row in each),
        tables={
            "periods": tables.periods(statistics, groups, answer.columns),
            "change": change,
            **answer.tables,
        },
        model=request.recorded,
        data=data,
        diagnostics=diagnostics,
        warnings=tuple(warnings + cautions.unused(data, request.models, request.recorded)),
        provenance=provenance(seed=request.seed if request.bootstrap else None),
        **fields,
    )


def _sequential(statistics: Statistics, groups: list[str | None], request: Request) -> _Answer:
    models, constrained = request.models, request.method == "constrained"
    method = "sequential" if constrained else request.method
    variance = "closed-form" if request.variance == "closed-form" else "autodiff"
    fit = fit_sequential(statistics, models, method=method, variance=variance)
    warnings = cautions.rootless(fit, statistics, groups)
    if constrained and fit.rooted.any() and (fit.estimates.outside.any() or request.bootstrap):
        return _constrained(fit, statistics, request, warnings)
    regular = np.isfinite(fit.estimates.se[..., N]) & np.isfinite(fit.efficiency)
    columns = {"kendall_efficiency": np.where(regular, fit.efficiency, np.nan)}
    for name, part in fit.parts.items():
        name = name.replace("-", "_")
        columns |= {f"N_{name}": part.value[..., N], f"se_{name}": part.se[..., N]}
    return _Answer(
        estimates=fit.estimates,
        loglik=float(fit.loglik.sum()),
        bootstrap=lambda: (
            process.from_sequential(fit, statistics, models),
            resampling.refit_sequential(models, method),
        ),
        covariance=lambda: tables.unband(fit.own, fit.onward),
        columns=columns,
        warnings=warnings + cautions.uncombined(fit, groups),
    )


def _constrained(
    free: Sequential, statistics: Statistics, request: Request, warnings: list[str]
) -> _Answer:
    """The maximum of the Poisson likelihood with survival in [0, 1] and births from 0."""
    layout = lay_out(statistics.sampled, request.models, request.grid, {}, entries=True)
    problems = Problems(layout, statistics)
    likelihood = Likelihood(problems.objective, layout.parameters)
    fitted = maximum_likelihood(likelihood, problems.start(), restarts=0)
    derived = _derive(problems, fitted, "cla")
    # A constraint can end a ridge, and so pin down a number about which the data say nothing.
    unknown = free.estimates.status == UNIDENTIFIED
    value, se, status = derived.estimates
    value[unknown], se[unknown], status[unknown] = np.nan, np.nan, UNIDENTIFIED
    return _Answer(
        estimates=derived.estimates,
        loglik=fitted.loglik,
        bootstrap=lambda: (
            process.from_likelihood(derived, statistics, request.models),
            resampling.refit_likelihood(layout, fitted.theta),
        ),
        covariance=lambda: tables.delta(derived, fitted.covariance.matrix),
        sizes=derived.size_covariance,
        fitted=fitted,
        warnings=warnings,
    )


def _conditional(statistics: Statistics, groups: list[str | None], request: Request) -> _Answer:
    layout = lay_out(statistics.sampled, request.models, request.grid, request.formulas)
    problems = Problems(layout, statistics)
    likelihood = Likelihood(problems.objective, layout.parameters)
    # With no formula for p or c, the periods' own parameters leave no room for a second maximum.
    restarts = None if request.formulas["p"] or request.formulas["c"] else 0
    best = maximum_likelihood(likelihood, problems.start(), restarts=restarts, seed=request.seed)
    fitted, rows, profile, _ = best.estimates(request.level)
    rows = {name: rows[name] for name in ("phi", "p", "c") if name in rows}
    derived = _derive(problems, fitted, "autodiff" if request.bootstrap else request.variance)
    coefficients, vcov = fitted.coefficients(request.level)
    return _Answer(
        estimates=derived.estimates,
        loglik=fitted.loglik,
        bootstrap=lambda: (
            process.from_likelihood(derived, statistics, request.models),
            resampling.refit_likelihood(layout, fitted.theta),
        ),
        sizes=derived.size_covariance,
        fitted=fitted,
        rows=rows,
        columns={"N_kendall": derived.kendall(statistics)},
        tables={} if profile is None else {"profile": profile},
        fields={
            "loglik": fitted.loglik,
            "aic": fitted.aic,
            "n_parameters": fitted.rank,
            "coefficients": coefficients,
            "vcov": vcov,
        },
        warnings=cautions.conditional(fitted, rows, derived.estimates, statistics, groups),
    )


def _derive(problems: Problems, fitted: Fitted, variance: str) -> Demography:
    if not fitted.converged:
        raise EstimationError(cautions.failure(fitted))
    spread = Covariance(*(x[None] for x in fitted.covariance))
    return problems.derive(fitted.theta[None], spread, np.array([True]), variance)


def _resample(answer: _Answer, groups: list[str | None], request: Request) -> np.ndarray:
    """Put bootstrap variances into ``answer``; return each replicate's errors in log N."""
    draws = resampling.resample(
        *answer.bootstrap(), request.bootstrap, request.seed, progress=request.progress
    )
    answer.estimates = resampling.bootstrapped(
        answer.estimates, draws, logarithmic=request.method != "conditional"
    )
    answer.warnings += cautions.failed_replicates(draws.value, answer.estimates, groups)
    answer.columns["replicates"] = np.isfinite(draws.value[..., N]).sum(axis=0)
    if answer.covariance:
        answer.covariance = lambda: resampling.covariance(draws)
    for name, rows in answer.rows.items():
        assert answer.fitted is not None
        summary = percentile_summary(
            answer.fitted.parameters.values(name, draws.theta), request.level
        )
        for i, row in enumerate(rows):
            if row["status"] == OK:
                row.update({key: summary[key][i] for key in ("se", "lower", "upper")})
    return draws.log_errors
