"""How precise a study will be, and how many animals it must mark."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.data.limits import check_limit
from batchjax.errors import EstimationError, InputError
from batchjax.options import choice, number, numbers
from batchjax.progress import shows_progress
from batchjax.studies import settings as check
from batchjax.studies.information import PlannedRates, Precision, rate_counts
from batchjax.studies.marking import Marking

if TYPE_CHECKING:
    import pandas as pd

    from batchjax.inference.result import Result

MAX_OCCASIONS = 300
_VISITS = (3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 75, 100)
_COLOURS = (1, 2, 3, 4, 5, 6, 8, 12)
_BASES = {
    "exact": "the exact likelihood's large-sample information",
    "huggins": "the Huggins sandwich",
}


@shows_progress("Planning")
def design(
    *,
    phi: Any = None,
    p: Any,
    occasions: int | None = None,
    releases: Any = None,
    target_se: float | None = None,
    target_cv: float | None = None,
    method: str = "exact",
    phi_sd: float = 0.0,
    p_sd: float = 0.0,
    colours: int | None = None,
    periods: Any = None,
    recaptures: str = "returned",
    lead: float | None = None,
    retention: float | None = None,
    kind: str = "batch",
    N: int | None = None,
    entry: Any = None,
    run_sd: float | None = None,
    travel: float | None = None,
    spread: float | None = None,
    travel_sd: float | None = None,
    missing: Any = None,
) -> Result:
    """Expected standard errors of a study, and the releases that reach a target.

    The table ``precision`` has a row for each parameter. Where nothing varies in time, ``visits``
    gives the same for other numbers of occasions. Nothing is simulated.

    Args:
        phi: Survival. A list, one for each interval, plans for the model ``~time``.
        p: Capture probability. A list, for occasions 2 onward, plans for the model ``~time``.
        occasions: Their number, unless a list of releases gives it.
        releases: The number marked on each occasion, or a list of them.
        target_se: The standard error wanted. The releases are scaled to reach it.
        target_cv: The same, as a share of the value.
        method: ``exact`` or ``huggins``: the estimator that will be used.
        phi_sd, p_sd: How much a rate varies among occasions, as a standard deviation on the logit
            scale. The plan is then for its mean, in the model ``~(1|time)``.
        colours: Only so many, used in turn. The table ``colours`` shows what that costs.
        periods: Primary periods, such as ``4x3``, with a colour for each and no deaths within.
        recaptures, lead, retention: As for ``fit``, with one time unit from visit to visit.
        kind: ``batch``, or ``run`` to plan for the total of ``petersen``. A run takes ``p`` for
            each stratum, ``p_sd``, and the options below, and no ``phi``.
        N: The number of unmarked fish expected to pass.
        entry: Their shares by stratum. By default a bell curve fills the season.
        run_sd: The noise in the log of each stratum's run. Without it, the plan lets no stratum
            borrow from the shape of the run.
        travel, spread: The median travel time in strata, and the standard deviation of its log
            (0.5). By default, fish pass in the stratum of their release.
        travel_sd: How the log of that median varies among releases.
        missing: The strata, counted from 1, in which the trap does not run.

    Returns:
        The table ``precision``, with no ``estimates``.

    Raises:
        InputError: An option is out of range, or there are neither releases nor a target.
        EstimationError: The design determines nothing.

    Examples:
        >>> plan = bj.design(phi=0.8, p=0.3, occasions=7, target_se=0.02)
        >>> plan.tables["precision"]["releases_needed"].tolist()
        [240.0, 191.0]
    """
    method = choice("method", method, _BASES)
    targets = {"target_se": target_se, "target_cv": target_cv}
    is_run = choice("kind", kind, ("batch", "run")) == "run"
    most = {"target_se": check.MAX_COUNT if is_run else 1, "target_cv": 1}
    targets = {
        name: number(name, x, 1e-6, most[name]) for name, x in targets.items() if x is not None
    }
    if len(targets) > 1 or (releases is None and not targets):
        raise InputError("Give releases, or one of target_se and target_cv, or both.")
    marking = Marking.parse(colours, periods, recaptures, lead, retention)
    of_run = {"N": N, "entry": entry, "run_sd": run_sd, "missing": missing, "travel": travel}
    of_run |= {"spread": spread, "travel_sd": travel_sd}
    of_run = {name: value for name, value in of_run.items() if value is not None}
    if is_run:
        if N is None or phi is not None or phi_sd or marking != Marking() or method != "exact":
            raise InputError("A plan for a run needs N, and takes no survival, marking or method.")
        of_run |= {"p": p, "occasions": occasions} | (
            {} if releases is None else {"releases": releases}
        )
        return _run_result(of_run, check.logit_sd("p_sd", p_sd), targets)
    if of_run or phi is None:
        raise InputError(f"{next(iter(of_run))} needs kind run." if of_run else "Give phi.")
    marked = check.releases_by_occasion(
        1 if releases is None else releases, marking.occasions(occasions)
    )
    k = len(marked)
    check_limit(k, MAX_OCCASIONS, "occasions")
    useful = slice(k - (lead is None))  # a release after the last catch adds nothing
    if not marked[useful].any():
        raise InputError("releases has no animal marked before the last occasion.")
    intervals, catches = rate_counts(k, marking)
    each = "occasion after the first" if lead is None else "occasion"
    rates = PlannedRates(_rate("phi", phi, intervals, "interval"), _rate("p", p, catches, each))
    sds = {"phi_sd": check.logit_sd("phi_sd", phi_sd), "p_sd": check.logit_sd("p_sd", p_sd)}
    for (name, sd), values in zip(sds.items(), rates, strict=True):
        if sd and (len(values) > 1 or method != "exact"):
            raise InputError(f"{name} needs a single value of {name[:-3]}, and the exact method.")

    def rows(pattern: np.ndarray, plan: Marking = marking) -> list[dict[str, Any]]:
        precision = Precision(pattern, rates, method, plan, list(sds.values()))
        occasions = np.flatnonzero(plan.is_open(len(pattern))) + 1, np.arange(k - catches, k) + 1
        used = pattern[: len(pattern) - (lead is None)]
        return _rows(
            used, zip(rates, occasions, strict=True), precision, releases is not None, targets
        )

    tables = {"precision": rows(marked)}
    if all(row["status"] != "ok" for row in tables["precision"]):
        raise EstimationError(
            "This design cannot tell survival from capture. Some animals must be marked at least "
            "two occasions before the last, and have some chance of recapture."
        )
    if len(rates.phi) == len(rates.p) == 1 and not (np.ptp(marked[useful]) or marking.periods):
        counts = sorted({k, *(count for count in _VISITS if count <= max(2 * k, 10))})
        tables["visits"] = [
            {"occasions": count} | row
            for count in counts
            for row in rows(np.full(count, marked[0]))
        ]
    if marking.colours and len(rates.phi) == len(rates.p) == 1:
        enough = intervals + (lead is not None or bool(marking.periods))
        counts = sorted({min(count, enough) for count in (*_COLOURS, marking.colours, enough)})
        tables["colours"] = _by_colours(
            {x: rows(marked, replace(marking, colours=x)) for x in counts}
        )
    model = {"occasions": k, "releases": None if releases is None else marked.tolist(), **targets}
    model |= {name: sd for name, sd in sds.items() if sd}
    model |= {name: x for name, x in vars(marking).items() if x != getattr(Marking, name)}
    if releases is not None and not np.ptp(marked):
        model["releases"] = int(marked[0])
    diagnostics = {}
    if releases is not None:
        expected = Precision(marked, rates, method, marking, (0, 0)).recaptures
        diagnostics["expected_recaptures"] = expected
    frames = _frames(tables)
    notes = _cautions(frames["precision"], targets)
    return _result(method, model | {"basis": _BASES[method]}, frames, diagnostics, notes)


def _run_result(settings: dict[str, Any], p_sd: float, targets: dict[str, Any]) -> Result:
    from batchjax.studies.run_planning import plan_run

    row, notes = plan_run(settings, p_sd, targets), []
    if np.isnan(row.get("total_needed", 0)):
        notes.append("No number of releases reaches the target. Trap more strata, or raise p.")
    if row.get("cv", targets.get("target_cv", 0)) > 0.3:
        notes.append("So large an error makes this figure rough: check it with a simulation study.")
    model = {"kind": "run"} | {name: np.asarray(x).tolist() for name, x in settings.items()}
    model |= targets | ({"p_sd": p_sd} if p_sd else {})
    return _result("stratified Petersen", model, _frames({"precision": [row]}), {}, notes)


def _by_colours(plans: dict[int, list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """``cost`` is the multiple of the animals that would do as well as the most colours,
    roughly."""
    best = plans[max(plans)]
    return [
        {"colours": count} | row | {"cost": _effort(row) / _effort(unlimited)}
        for count, rows in plans.items()
        for row, unlimited in zip(rows, best, strict=True)
    ]


def _effort(row: dict[str, Any]) -> float:
    return row["se"] ** 2 if "se" in row else row["total_needed"]


def _rate(name: str, value: Any, length: int, each: str) -> np.ndarray:
    values = numbers(name, value, 1e-6, 1 - 1e-6)
    check.stretch(name, values, length, each)
    return values


def _rows(
    marked: np.ndarray,
    rates: Iterable[tuple[np.ndarray, np.ndarray]],
    precision: Precision,
    given: bool,
    targets: dict[str, Any],
) -> list[dict[str, Any]]:
    errors = iter(precision.errors())
    if targets:
        units = precision.values if "target_cv" in targets else np.ones_like(precision.values)
        factors = iter(precision.factors(units * next(iter(targets.values()))))
    rows = []
    for name, (values, occasions) in zip(("phi", "p"), rates, strict=True):
        for value, occasion in zip(values, occasions.tolist(), strict=False):
            se = next(errors)
            row = {"parameter": name, "occasion": occasion if len(values) > 1 else None}
            row |= {"value": value} | ({"se": se, "cv": se / value} if given else {})
            if targets:
                factor = next(factors)
                needed = np.ceil(marked * factor)
                if np.ptp(marked):
                    row["factor_needed"] = factor
                else:
                    row["releases_needed"] = needed[0]
                row["total_needed"] = needed.sum()
            rows.append(row | {"status": "unidentified" if np.isnan(se) else "ok"})
    return rows


def _frames(tables: dict[str, Any]) -> dict[str, pd.DataFrame]:
    import pandas as pd

    return {name: pd.DataFrame(x).astype({"occasion": "Int64"}) for name, x in tables.items()}


def _cautions(precision: pd.DataFrame, targets: dict[str, Any]) -> list[str]:
    errors, notes = precision.get("se", targets.get("target_se")), []
    errors = targets["target_cv"] * precision["value"] if errors is None else errors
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
    return notes


def _result(
    method: str,
    model: dict[str, Any],
    frames: dict[str, pd.DataFrame],
    diagnostics: dict[str, Any],
    notes: list[str],
) -> Result:
    from batchjax.inference.result import Result, estimate_table, provenance

    return Result(
        analysis="design",
        method=method,
        converged=True,
        estimates=estimate_table([]),
        tables=frames,
        model=model,
        diagnostics=diagnostics,
        warnings=tuple(notes),
        provenance=provenance(),
    )
