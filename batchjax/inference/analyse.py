"""The one path from a model to its result."""

from typing import Any, NamedTuple

import pandas as pd

from batchjax.errors import InputError
from batchjax.inference import goodness
from batchjax.inference.estimates import estimate
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.many import maximise_model
from batchjax.inference.model import Model, Refits, Simulates
from batchjax.inference.refits import refit_simulations, summarise_refits, use_percentiles
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.options import Inference


class _Checks(NamedTuple):
    """How well a model fits."""

    refits: Refits | None
    chat: float  # what to multiply the variances by
    tables: dict[str, pd.DataFrame]
    diagnostics: dict[str, Any]
    warnings: list[str]


def analyse(model: Model, inference: Inference) -> Result:
    """Fit a model of one data set, and report all that ``inference`` asks for."""
    design, level = model.design, inference.level
    estimates_chat = inference.chat == "estimate"
    if (inference.bootstrap or estimates_chat) and not isinstance(model, Simulates):
        raise InputError(f"{design.method} cannot simulate, so has no bootstrap and no c-hat.")
    (fitted,) = maximise_model(model, inference.restarts, inference.seed)
    if isinstance(inference.chat, float):
        fitted = fitted.inflated(inference.chat)
    targets, profile_all = design.targets(), inference.intervals == "profile"
    estimates = estimate(fitted, targets, level, profile_all=profile_all and not estimates_chat)
    checks = _check(model, estimates.fitted, inference)
    if estimates_chat:
        inflated = estimates.fitted.inflated(checks.chat)
        estimates = estimate(inflated, targets, level, profile_all=profile_all)
    fitted, own = estimates.fitted, estimates.quantities

    quantities = own | model.derived(Maxima.of([fitted]), own, level)
    rows = {name: quantity.rows() for name, quantity in quantities.items()}
    tables = {"profile": estimates.profile_table()} if estimates.points else {}
    warnings = list(checks.warnings)
    if checks.refits:
        summaries = summarise_refits(rows, checks.refits, level)
        tables["bootstrap"] = estimate_table(row | x | {"fixed": None} for row, x in summaries)
        if inference.intervals == "bootstrap":
            warnings += use_percentiles(summaries, checks.refits)
    findings = model.report(estimates, rows, checks.refits)
    diagnostics = fitted.diagnostics() | findings.diagnostics | checks.diagnostics
    if inference.chat is not None:
        diagnostics["chat"] = float(fitted.inflation)
    coefficients, vcov = fitted.coefficients(level)
    return Result(
        analysis=design.analysis,
        method=findings.method or design.method,
        converged=fitted.converged,
        estimates=estimate_table(findings.rows),
        loglik=fitted.loglik,
        aic=fitted.aic,
        n_parameters=fitted.rank,
        coefficients=coefficients,
        vcov=vcov,
        tables=checks.tables | findings.tables | tables,
        model=design.options | {"intervals": inference.intervals, "level": level},
        data=design.data,
        diagnostics=diagnostics,
        warnings=(*design.notes, *estimates.warnings(), *findings.warnings, *warnings),
        provenance=provenance(seed=inference.seed, **findings.placement),
    )


def _check(model: Model, fitted: Fitted, inference: Inference) -> _Checks:
    """Set the counts beside their expectations, and bootstrap if that is asked for."""
    if not isinstance(model, Simulates):
        return _Checks(None, 1.0, {}, {}, [])
    cells, replicates = model.cells(fitted.theta[None]), inference.bootstrap
    refits, diagnostics, warnings = None, {}, []
    if replicates and fitted.converged:
        refits = refit_simulations(
            model, fitted, replicates, inference.seed, cells=cells, progress=inference.progress
        )
        diagnostics = {"bootstrap": replicates, "bootstrap_failed": refits.failed}
        if refits.failed:
            warnings.append(
                f"{refits.failed} of {replicates} bootstrap refits did not converge, and are left "
                "out."
            )
    table = goodness.goodness_table(cells, fitted.rank, refits.discrepancies if refits else None)
    chat, df, p_value = (table[name].iat[0] for name in ("chat", "df", "p_value"))
    if inference.chat == "estimate" and not chat >= 1:
        reason = f"c-hat is {chat:.3g}" if chat < 1 else "There are too few counts for c-hat"
        warnings.append(f"{reason}, so the variances are not inflated.")
    elif inference.chat is None and fitted.converged:
        warnings += goodness.misfit_warning(chat, df, p_value)
    tables = {"goodness": table, "expected": goodness.expected_table(model.cell_labels(), cells)}
    return _Checks(refits, chat if chat > 1 else 1.0, tables, diagnostics, warnings)
