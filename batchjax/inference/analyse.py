"""The one path from a model to its result."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batchjax.errors import InputError
from batchjax.inference import goodness
from batchjax.inference.estimates import Estimates, estimate
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.many import derived, maximise_model
from batchjax.inference.misfit import misfit_warning
from batchjax.inference.model import Model, Refits, Simulates
from batchjax.inference.parameters import Target
from batchjax.inference.refits import refit_simulations, summarise_refits, use_percentiles
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.inference.rows import Quantity, Row
from batchjax.inference.variation import VARIATION, mixed_tables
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
    if design.parameters.random and inference.chat is not None:
        raise InputError(
            "chat does not apply to a model with random effects or smooths, whose variances would "
            "count the same variation again. Add a term for it instead, such as (1|cohort:time)."
        )
    (fitted,) = maximise_model(model, inference.restarts, inference.seed)
    if isinstance(inference.chat, float):
        fitted = fitted.inflated(inference.chat)
    targets = design.targets()
    estimates = estimate(
        [fitted], targets, level, "wald" if estimates_chat else inference.intervals
    )
    checks = _check(model, estimates.fitted, inference)
    if estimates_chat:
        inflated = estimates.fitted.inflated(checks.chat)
        estimates = estimate([inflated], targets, level, inference.intervals)
    fitted = estimates.fitted

    rows = _rows(estimates, derived(model, estimates))
    tables = {"profile": estimates.profile_table()} if estimates.points else {}
    warnings = list(checks.warnings)
    if checks.refits:
        summaries = summarise_refits(rows, checks.refits, level)
        apart = {id(row) for name in _apart(targets, rows) for row in rows[name]}
        unlabelled = {"fixed": None, "interval": None}
        listed = (row | x | unlabelled for row, x in summaries if id(row) not in apart)
        tables["bootstrap"] = estimate_table(listed)
        if inference.intervals == "bootstrap":
            warnings += use_percentiles(summaries, checks.refits)
    if fitted.variation:
        warnings = fitted.variation.warnings(rows[VARIATION]) + warnings
    tables |= mixed_tables({name: rows.pop(name) for name in _apart(targets, rows)}, targets)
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
        loglik=fitted.variation.marginal_loglik if fitted.variation else fitted.loglik,
        aic=fitted.aic,
        n_parameters=fitted.n_parameters,
        coefficients=coefficients,
        vcov=vcov,
        tables=checks.tables | findings.tables | tables,
        model=design.options | {"intervals": inference.intervals, "level": level},
        data=design.data,
        diagnostics=diagnostics,
        warnings=(*design.notes, *estimates.warnings(), *findings.warnings, *warnings),
        provenance=provenance(seed=inference.seed),
    )


def _rows(estimates: Estimates, more: Mapping[str, Quantity]) -> dict[str, list[Row]]:
    """The rows of each quantity. Unless Wald intervals were asked for, each says what it has."""
    rows = {name: each.rows() for name, each in {**estimates.quantities, **more}.items()}
    for name, each in rows.items() if estimates.intervals != "wald" else ():
        profiled = estimates.profiled.get(name, np.full((1, len(each)), name == VARIATION))
        for row, is_profile in zip(each, profiled[0], strict=True):
            has_one = np.isfinite(row["lower"]) and not row.get("fixed")
            row["interval"] = ("profile" if is_profile else "wald") if has_one else None
    return rows


def _apart(targets: Mapping[str, Target], rows: Mapping[str, list[Row]]) -> list[str]:
    """The quantities that have tables of their own."""
    return [name for name in rows if name == VARIATION or (name in targets and targets[name].table)]


def _check(model: Model, fitted: Fitted, inference: Inference) -> _Checks:
    """Set the counts beside their expectations, and bootstrap if that is asked for."""
    if not isinstance(model, Simulates):
        return _Checks(None, 1.0, {}, {}, [])
    cells, replicates = model.cells(Maxima.of([fitted])), inference.bootstrap
    labels, refits, diagnostics, warnings = model.cell_labels(), None, {}, []
    if replicates and fitted.converged:
        refits = refit_simulations(model, fitted, replicates, inference.seed, cells=cells)
        diagnostics = {"bootstrap": replicates, "bootstrap_failed": refits.failed}
        if refits.failed:
            warnings.append(
                f"{refits.failed} of {replicates} bootstrap refits did not converge, and are left "
                "out."
            )
    spent = model.spent(fitted, goodness.large_enough(cells)[0])
    table = goodness.goodness_table(cells, spent, refits.discrepancies if refits else None)
    chat, df, p_value = (table[name].iat[0] for name in ("chat", "df", "p_value"))
    if inference.chat == "estimate" and not chat >= 1:
        reason = f"c-hat is {chat:.3g}" if chat < 1 else "There are too few counts for c-hat"
        warnings.append(f"{reason}, so the variances are not inflated.")
    elif inference.chat is None and fitted.converged and goodness.is_poor(chat, df, p_value):
        warnings.append(misfit_warning(chat, cells, model.design.suspects(labels)))
    tables = {"goodness": table, "expected": goodness.expected_table(labels, cells)}
    return _Checks(refits, chat if chat > 1 else 1.0, tables, diagnostics, warnings)
