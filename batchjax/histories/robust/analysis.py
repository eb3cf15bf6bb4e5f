"""The result of the estimators that give each period its own survival, clipped or constrained."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.errors import EstimationError
from batchjax.histories.robust import cautions, process, resampling, tables
from batchjax.histories.robust.design import RobustDesign
from batchjax.histories.robust.deviance import poisson_fit
from batchjax.histories.robust.estimates import PHI, UNIDENTIFIED, N, PeriodEstimates
from batchjax.histories.robust.model import RobustModel
from batchjax.histories.robust.options import Groups, Models
from batchjax.histories.robust.packing import parameter_count
from batchjax.histories.robust.sequential import Sequential, fit_sequential
from batchjax.histories.statistics import Statistics, group_index, summarise
from batchjax.inference.fitted import Maxima
from batchjax.inference.grid import Grid
from batchjax.inference.many import maximise_model
from batchjax.inference.optimiser import Status
from batchjax.inference.refits import refit_simulations
from batchjax.inference.result import Result, estimate_table
from batchjax.options import Inference

_LARGEST_VCOV = 1000  # rows; the matrix is the only thing that grows as the square of the periods


@dataclass(kw_only=True)
class _Answer:
    """What an estimator found, with the first axis of each array over groups."""

    estimates: PeriodEstimates
    loglik: float
    resample: Callable[[], resampling.Draws]
    covariance: Callable[[], np.ndarray]  # of the flattened estimates
    sizes: np.ndarray | None = None  # the covariance of the errors in N, if they are correlated
    converged: bool = True
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def sequential_result(
    data: HistoryData,
    models: Models,
    method: str,
    inference: Inference,
    variance: str,
    changes: list[tuple[range, range]],
) -> Result:
    """Estimate, resample if asked, and tabulate."""
    groups, index = group_index(data)
    statistics, level = summarise(data, models.lengths, group=index), inference.level
    solver = "sequential" if method == "constrained" else method
    analytic = "closed-form" if variance == "closed-form" else "autodiff"
    fit = fit_sequential(
        statistics, models, method=solver, variance=analytic, wide=bool(inference.bootstrap)
    )
    warnings = cautions.rootless(fit, statistics, groups)
    if (fit.estimates.status[..., [N, PHI]] == UNIDENTIFIED).all():
        raise EstimationError(
            " ".join(["Neither abundance nor survival can be estimated.", *warnings])
        )
    binding = fit.rooted.any() and (fit.estimates.outside.any() or inference.bootstrap)
    if method == "constrained" and binding:
        grid = Grid(len(models.lengths), groups=data.groups)
        answer = _constrained(fit, RobustDesign(statistics, models, grid, entries=True), inference)
    else:
        answer = _clipped(fit, statistics, models, solver, groups, inference)
    estimates, covariance, errors = answer.estimates, answer.covariance, None
    warnings += answer.warnings
    if inference.bootstrap and answer.converged:
        draws = answer.resample()
        estimates = resampling.bootstrapped(estimates, draws, logarithmic=True)
        covariance, errors = partial(resampling.covariance, draws), draws.log_errors
        warnings += cautions.failed_replicates(draws.value, estimates, groups)
        answer.columns["replicates"] = draws.used

    fields: dict[str, Any] = {}
    if solver == "sequential":
        fields["loglik"], deviance = poisson_fit(answer.loglik, data, index, statistics, models)
        if deviance is not None:
            answer.diagnostics["deviance"] = deviance
        if not (estimates.status[..., N] == UNIDENTIFIED).any():
            fields["n_parameters"] = parameter_count(statistics, models)
            fields["aic"] = 2 * fields["n_parameters"] - 2 * fields["loglik"]
    if estimates.value.size <= _LARGEST_VCOV:
        fields["vcov"] = tables.vcov(covariance(), estimates, groups)
    quantities = tables.quantities(estimates, statistics, groups, level)
    return Result(
        analysis="robust",
        method=method,
        converged=answer.converged,
        estimates=estimate_table(row for each in quantities.values() for row in each.rows()),
        tables={
            "periods": tables.periods(statistics, groups, answer.columns),
            "change": tables.changes(estimates, answer.sizes, errors, changes, groups, level),
        },
        data=data,
        diagnostics=answer.diagnostics,
        warnings=(*warnings, *cautions.general(estimates, statistics, groups)),
        **fields,
    )


def _clipped(
    fit: Sequential,
    statistics: Statistics,
    models: Models,
    method: str,
    groups: Groups,
    inference: Inference,
) -> _Answer:
    regular = np.isfinite(fit.estimates.se[..., N]) & np.isfinite(fit.efficiency)
    columns = {"kendall_efficiency": np.where(regular, fit.efficiency, np.nan)}
    for name, part in fit.parts.items():
        name = name.replace("-", "_")
        columns |= {f"N_{name}": part.value[..., N], f"se_{name}": part.se[..., N]}
    return _Answer(
        estimates=fit.estimates,
        loglik=float(fit.loglik.sum()),
        resample=lambda: resampling.resample_sequential(
            process.from_sequential(fit, statistics, models), models, method, inference
        ),
        covariance=lambda: tables.unband(fit.own, fit.onward),
        columns=columns,
        warnings=cautions.uncombined(fit, groups),
    )


def _constrained(free: Sequential, design: RobustDesign, inference: Inference) -> _Answer:
    """The maximum of the Poisson likelihood with survival in [0, 1] and births from 0."""
    # A constraint can end a ridge, and so pin down a number about which the data say nothing.
    unknown = free.estimates.status == UNIDENTIFIED
    model = RobustModel(design, design.statistics, "cla", unknown=unknown)
    (fitted,) = maximise_model(model)
    found = model.demography(Maxima.of([fitted]))
    return _Answer(
        estimates=found.estimates,
        loglik=fitted.loglik,
        resample=lambda: resampling.Draws.of(
            refit_simulations(model, fitted, inference.bootstrap, inference.seed)
        ),
        covariance=lambda: tables.delta(found, fitted.covariance.matrix),
        sizes=found.size_covariance,
        converged=fitted.converged,
        diagnostics=fitted.diagnostics(),
        warnings=[] if fitted.converged else [Status(int(fitted.optimum.status)).message],
    )
