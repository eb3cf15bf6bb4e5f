"""How precise a batch-mark study will be, and how many animals it must mark."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.data.limits import check_limit
from batchjax.errors import EstimationError, InputError
from batchjax.options import choice, number, numbers
from batchjax.studies import settings as check
from batchjax.studies.information import PlannedRates, Precision, log_chances

if TYPE_CHECKING:
    from batchjax.inference.result import Result

MAX_OCCASIONS = 300
_VISITS = (3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 75, 100)
_BASES = {
    "exact": "the exact likelihood's large-sample information",
    "huggins": "the Huggins sandwich",
}


def design(
    *,
    phi: Any,
    p: Any,
    occasions: int | None = None,
    releases: Any = None,
    target_se: float | None = None,
    target_cv: float | None = None,
    method: str = "exact",
    phi_sd: float = 0.0,
    p_sd: float = 0.0,
) -> Result:
    """Expected standard errors of a batch-mark study, and the releases that reach a target.

    The table ``precision`` has a row for each parameter. Where nothing varies in time, ``visits``
    gives the same for other numbers of occasions. Nothing is simulated.

    Args:
        phi: Survival. A list, one for each interval, plans for the model ``~time``.
        p: Capture probability. A list, for occasions 2 onward, plans for the model ``~time``.
        releases: The number marked on each occasion, or a list of them.
        target_se: The standard error wanted. The releases are scaled to reach it.
        target_cv: The same, as a share of the value.
        method: ``exact`` or ``huggins``: the estimator that will be used.
        phi_sd, p_sd: How much a rate varies among occasions, as a standard deviation on the logit
            scale. The plan is then for its mean, in the model ``~(1|time)``.
    """
    method = choice("method", method, _BASES)
    targets = {"target_se": target_se, "target_cv": target_cv}
    targets = {name: number(name, x, 1e-6, 1) for name, x in targets.items() if x is not None}
    if len(targets) > 1 or (releases is None and not targets):
        raise InputError("Give releases, or one of target_se and target_cv, or both.")
    marked = check.releases_by_occasion(1 if releases is None else releases, occasions)
    k = len(marked)
    check_limit(k, MAX_OCCASIONS, "occasions")
    if not marked[:-1].any():
        raise InputError("releases has no animal marked before the last occasion.")
    rates = PlannedRates(
        _rate("phi", phi, k, "interval"), _rate("p", p, k, "occasion after the first")
    )
    sds = {"phi_sd": check.logit_sd("phi_sd", phi_sd), "p_sd": check.logit_sd("p_sd", p_sd)}
    for (name, sd), values in zip(sds.items(), rates, strict=True):
        if sd and (len(values) > 1 or method != "exact"):
            raise InputError(f"{name} needs a single value of {name[:-3]}, and the exact method.")

    def rows(pattern: np.ndarray) -> list[dict[str, Any]]:
        precision = Precision(pattern, rates, method, list(sds.values()))
        return _rows(pattern, rates, precision, releases is not None, targets)

    tables = {"precision": rows(marked)}
    if all(row["status"] != "ok" for row in tables["precision"]):
        raise EstimationError(
            "This design cannot tell survival from capture. Some animals must be marked at least "
            "two occasions before the last, and have some chance of recapture."
        )
    if len(rates.phi) == len(rates.p) == 1 and not np.ptp(marked[:-1]):
        counts = sorted({k, *(count for count in _VISITS if count <= max(2 * k, 10))})
        tables["visits"] = [
            {"occasions": count} | row
            for count in counts
            for row in rows(np.full(count, marked[0]))
        ]
    model = {"occasions": k, "releases": None if releases is None else marked.tolist(), **targets}
    model |= {name: sd for name, sd in sds.items() if sd}
    if releases is not None and not np.ptp(marked):
        model["releases"] = int(marked[0])
    return _result(method, model | {"basis": _BASES[method]}, tables, marked, rates)


def _rate(name: str, value: Any, occasions: int, each: str) -> np.ndarray:
    values = numbers(name, value, 1e-6, 1 - 1e-6)
    check.stretch(name, values, occasions - 1, each)
    return values


def _rows(
    marked: np.ndarray,
    rates: PlannedRates,
    precision: Precision,
    given: bool,
    targets: dict[str, Any],
) -> list[dict[str, Any]]:
    errors = iter(precision.errors())
    if targets:
        units = precision.values if "target_cv" in targets else np.ones_like(precision.values)
        factors = iter(precision.factors(units * next(iter(targets.values()))))
    rows = []
    for name, values, first in (("phi", rates.phi, 1), ("p", rates.p, 2)):
        for occasion, value in enumerate(values, first):
            se = next(errors)
            row = {"parameter": name, "occasion": occasion if len(values) > 1 else None}
            row |= {"value": value} | ({"se": se, "cv": se / value} if given else {})
            if targets:
                factor = next(factors)
                needed = np.ceil(marked[:-1] * factor)  # the last release adds no information
                if np.ptp(marked[:-1]):
                    row["factor_needed"] = factor
                else:
                    row["releases_needed"] = needed[0]
                row["total_needed"] = needed.sum()
            rows.append(row | {"status": "unidentified" if np.isnan(se) else "ok"})
    return rows


def _result(
    method: str,
    model: dict[str, Any],
    tables: dict[str, Any],
    marked: np.ndarray,
    rates: PlannedRates,
) -> Result:
    import pandas as pd

    from batchjax.inference.result import Result, estimate_table, provenance

    frames = {name: pd.DataFrame(r).astype({"occasion": "Int64"}) for name, r in tables.items()}
    precision, k = frames["precision"], len(marked)
    diagnostics, notes = {}, []
    if model["releases"] is not None:
        chances = [np.exp(log_chances(rates, k, cohort)).sum() for cohort in range(k - 1)]
        diagnostics["expected_recaptures"] = float(marked[:-1] @ chances)
    errors = precision.get("se", model.get("target_se"))
    errors = model["target_cv"] * precision["value"] if errors is None else errors
    if (2 * errors > np.minimum(precision["value"], 1 - precision["value"])).any():
        notes.append(
            "A parameter is within two standard errors of 0 or 1. Estimates will often lie on the "
            "boundary, and these figures are rough: check them with a simulation study."
        )
    if (precision["status"] != "ok").any():
        notes.append("No number of releases in this pattern determines the unidentified values.")
    if "total_needed" in precision:
        beyond = precision["parameter"][
            precision["total_needed"].isna() & (precision["status"] == "ok")
        ]
        notes += [
            f"No number of releases reaches the target for {name}, since the rates vary among "
            "occasions. Add occasions."
            for name in beyond.unique()
        ]
    return Result(
        analysis="design",
        method=method,
        converged=True,
        estimates=estimate_table([]),
        tables=frames,
        model=model,
        diagnostics=diagnostics,
        warnings=tuple(notes),
        provenance=provenance(device="cpu"),
    )
