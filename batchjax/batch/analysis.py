"""From a batch-mark problem to its result: intervals, checks of fit, and tables."""

from typing import Any

import numpy as np

from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.marked import MarkedModel
from batchjax.batch.options import Reporting
from batchjax.inference import goodness
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.inference.rows import name_rows
from batchjax.status import OK


def analyse(problem: MarkedModel, options: Reporting) -> Result:
    """Fit, and report all that ``options`` ask for."""
    model, objective, level = problem.model, problem.objective, options.level
    fitted = problem.maximum(options.restarts, options.seed)
    if not isinstance(options.chat, str | None):
        fitted = fitted.inflated(options.chat)
    profile_all = options.intervals == "profile"
    estimates = fitted.estimates(level, profile_all=profile_all and options.chat != "estimate")
    fitted = estimates.fitted
    warnings, diagnostics = list(model.notes), fitted.diagnostics() | problem.diagnostics()

    refits = None
    if options.bootstrap and fitted.converged:
        from batchjax.batch.bootstrap import bootstrap

        refits = bootstrap(problem, fitted, options.bootstrap, options.seed, options.progress)
        diagnostics |= {"bootstrap": options.bootstrap, "bootstrap_failed": refits.failed}
        if refits.failed:
            warnings.append(
                f"{refits.failed} of {options.bootstrap} bootstrap refits did not converge, and "
                "are left out."
            )
    cells = problem.cells(fitted.theta, model.data.counts)
    checks = goodness.goodness_table(cells, fitted.rank, refits and refits.discrepancies)
    chat, df, p_value = (checks[name].iat[0] for name in ("chat", "df", "p_value"))
    if options.chat == "estimate":
        if not chat >= 1:
            reason = f"c-hat is {chat:.3g}" if chat < 1 else "There are too few counts for c-hat"
            warnings.append(f"{reason}, so the variances are not inflated.")
        estimates = fitted.inflated(chat if chat > 1 else 1.0).estimates(
            level, profile_all=profile_all
        )
        fitted = estimates.fitted
    elif options.chat is None and fitted.converged:
        warnings += goodness.misfit_warning(chat, df, p_value)
    if options.chat is not None:
        diagnostics["chat"] = float(fitted.inflation)

    derived = problem.derived(estimates, level)
    rows = [row for block in estimates.rows.values() for row in block] + derived.rows
    tables = {"goodness": checks, "expected": goodness.expected_table(problem.cell_labels(), cells)}
    tables |= derived.tables
    if estimates.profile is not None:
        tables["profile"] = estimates.profile
    if refits:
        tables["bootstrap"] = refits.table(rows, level)
        if options.intervals == "bootstrap":
            warnings += _use_bootstrap(rows, refits.summary(rows, level), len(refits.draws))
    if options.alive and objective.method == "exact":
        from batchjax.batch.alive import alive_table

        tables["alive"] = alive_table(objective, fitted, level)
    elif options.alive:
        warnings.append("The numbers alive are left out: they need the exact likelihood.")
    if objective.bounded_variance:
        warnings.append(
            "The covariance between the two parts of the hybrid could not be estimated, so the "
            "standard errors are upper bounds."
        )
    coefficients, vcov = fitted.coefficients(level)
    placement = objective.placement
    precision = "float64" if objective.method == "huggins" else placement.precision
    return Result(
        analysis="fit",
        method=objective.method,
        converged=fitted.converged,
        estimates=estimate_table(rows),
        loglik=fitted.loglik,
        aic=fitted.aic,
        n_parameters=fitted.rank,
        coefficients=coefficients,
        vcov=vcov,
        tables=tables,
        model=vars(model.specification) | {"intervals": options.intervals, "level": level},
        data=model.data,
        diagnostics=diagnostics,
        warnings=(*estimates.warnings, *derived.warnings, *warnings),
        provenance=provenance(seed=options.seed, device=placement.name, precision=precision),
    )


def plan_only(objective: MarkedObjective) -> Result:
    """The result of a dry run: the method, and no estimates."""
    model, placement = objective.model, objective.placement
    return Result(
        analysis="plan",
        method=objective.method,
        converged=True,
        estimates=estimate_table([]),
        model=vars(model.specification).copy(),
        data=model.data,
        provenance=provenance(device=placement.name, precision=placement.precision),
    )


def _use_bootstrap(
    rows: list[dict[str, Any]], summary: list[dict[str, Any]], refits: int
) -> list[str]:
    """Replace Wald intervals. On the boundary the bootstrap fails, so profiles stay there."""
    if not summary:
        return ["Too few bootstrap refits converged, so the intervals are Wald intervals."]
    partial = []
    for row, own in zip(rows, summary, strict=True):
        if row["status"] == OK and not row.get("fixed"):
            row.update({name: own[name] for name in ("se", "lower", "upper")})
            partial += [row] * bool(own["used"] < refits or not np.isfinite(own["se"]))
    if not partial:
        return []
    return [
        f"Some bootstrap refits gave no finite estimate of {name_rows(partial)}. The table "
        "`bootstrap` shows how many were used."
    ]
