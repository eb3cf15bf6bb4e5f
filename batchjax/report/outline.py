"""What the terminal summary and the report say about a result, and in which words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from batchjax.data.wording import without_warnings
from batchjax.report.tables import MISSING, is_missing, number, phrase
from batchjax.sizes import format_size
from batchjax.status import BOUNDARY, UNIDENTIFIED

if TYPE_CHECKING:
    from batchjax.inference.result import Result

PARAMETERS = {
    "N": "Abundance",
    "run": "Run in each stratum",
    "total": "Unmarked fish that passed",
    "phi": "Survival",
    "p": "Capture probability",
    "p_star": "Capture probability over a period",
    "c": "Recapture probability",
    "births": "Births and arrivals",
    "initial": "Initial abundance",
    "recruitment": "Recruitment rate",
    "retention": "Retention of marks",
}

_TITLES = {
    "fit": "Batch-mark fit",
    "compare": "Comparison of models",
    "closed": "Closed-population estimates",
    "open": "Open-population estimates",
    "robust": "Robust-design estimates",
    "petersen": "Size of a run",
    "plan": "Plan of a batch-mark fit",
    "design": "Study design",
    "study": "Simulation study",
    "fit_many": "Fits of many data sets",
}

_HEADINGS = {
    "aic": "AIC",
    "aicc": "AICc",
    "qaic": "QAIC",
    "qaicc": "QAICc",
    "tests": "Likelihood-ratio tests",
    "goodness": "Goodness of fit",
    "expected": "Observed and expected counts",
    "alive": "Marked animals alive",
    "datasets": "Data sets",
    "products": "Products that are identified, though their factors are not",
    "by_model": "Estimates of each model",
    "assumptions": "Tests of assumptions",
    "path": "Most likely numbers alive",
    "change": "Relative change in abundance",
    "coverage": "Sample-coverage estimator",
    "bias": "Large-sample relative bias of the sample-coverage estimator",
    "profile": "Profile log-likelihoods",
    "variation": "Standard deviations of the random terms, on the scale of the link",
    "colours": "With other numbers of colours",
    "means": "Mean rates",
    "lifespan": "Mean lifespan of the released animals",
    "ratio": "Released animals for each wild one",
    "pooled": "The total, beside the estimates that pool all strata",
    "pooling": "Tests of pooling, which is sound if either hypothesis holds",
    "timing": "Timing of the run",
    "travel": "Median travel time in strata, and the standard deviation of its log",
}

_STATUSES = {
    BOUNDARY: "at the edge of its range, so the usual standard error does not apply",
    UNIDENTIFIED: "the data cannot determine it under this model",
}

_LONGEST_OPTION = 120
_MOST_DATA_SETS = 10
# Options that go without saying at these values.
_USUAL = {"phi_link": "logit", "p_link": "logit", "intervals": "auto", "recruits": "~1"}
_USUAL |= {"variance": "autodiff", "models": "all", "ranked_by": "aic", "recaptures": "returned"}

LEADING_TABLES = ("datasets", "models", "priors", "pooled", "pooling", "timing")
_KEY_TABLES: tuple[str, ...] = (
    *LEADING_TABLES,
    "means",
    "variation",
    "lifespan",
    "ratio",
    "superpopulation",
    "change",
    "predictions",
    "coverage",
    "bias",
)
_KEY_TABLES += ("products", "alive", "tests", "goodness", "assumptions", "sampler")


def title(result: Result) -> str:
    if result.model.get("bayes"):
        return "Bayesian batch-mark fit"
    return _TITLES.get(result.analysis) or heading(result.analysis)


def what_was_read(result: Result) -> str:
    """The data in a few lines. A result of many data sets keeps these lines, and not the data."""
    if result.data is not None:
        return without_warnings(result.data.describe())
    lines = [
        f"{name}: {without_warnings(text)}"
        for name, text in result.diagnostics.get("read", {}).items()
    ]
    if len(lines) > _MOST_DATA_SETS:
        lines[_MOST_DATA_SETS:] = [f"... and {len(lines) - _MOST_DATA_SETS} more data sets"]
    return "\n".join(lines)


def heading(name: Any) -> str:
    words = phrase(name).replace("_", " ")
    return _HEADINGS.get(name) or words[:1].upper() + words[1:]


def unit_of_time(result: Result) -> str:
    """What ``occasion`` counts. An open model pools the occasions of each primary period."""
    periods = result.model.get("periods") or getattr(result.data, "periods", None) or ()
    pooled = result.analysis in ("open", "compare") and 1 < len(periods) < getattr(
        result.data, "occasions", 0
    )
    robust = result.analysis == "robust" or result.method == "conditional"
    return "primary period" if pooled or robust else "occasion"


def level(result: Result) -> float | None:
    value = result.model.get("level")
    return value if isinstance(value, float) and 0 < value < 1 else None


def estimates_heading(result: Result) -> str:
    confidence = level(result)
    what = "Model-averaged estimates" if result.analysis == "compare" else "Estimates"
    what = "Posterior means" if result.model.get("bayes") else what
    return what + (f", with {100 * confidence:g}% intervals" if confidence else "")


def facts(result: Result) -> dict[str, str]:
    """The few lines that head the estimates."""
    lines = {"Method": phrase(result.method), "Model": _model_line(result)}
    lines["Assumes"] = phrase(result.model.get("assumptions", ""))
    effective = result.diagnostics.get("effective_parameters")
    if result.loglik is not None:
        name = "Log-likelihood" if effective is None else "Marginal log-likelihood"
        pseudo = result.method in ("huggins", "hybrid")
        lines["Pseudo-log-likelihood" if pseudo else name] = number(result.loglik, 4)
    if result.n_parameters is not None:
        lines["Parameters"] = phrase(result.n_parameters)
    if effective is not None:
        lines["Effective parameters"] = number(effective, 1)
    if result.aic is not None:
        lines["AIC" if effective is None else "Conditional AIC"] = number(result.aic, 2)
    if not result.converged:
        lines["Converged"] = "NO"
    elif not result.estimates.empty:
        lines["Converged"] = "yes"
    return {name: text for name, text in (lines | _checks(result)).items() if text}


def _checks(result: Result) -> dict[str, str]:
    """The few diagnostics that bear on how to read the result."""
    found, lines = result.diagnostics, {}
    if found.get("chat") is not None:
        lines["c-hat"] = f"{found['chat']:.4g}, by which variances are multiplied"
    if "bootstrap_failed" in found:
        lines["Bootstrap"] = f"{found['bootstrap']} refits, {found['bootstrap_failed']} failed"
    if any(not kernel.startswith("dense") for kernel in found.get("kernels", ())):
        lines["Lattice error"] = f"{found['lattice_error']:.1e} in the log-likelihood"
    if "aicc_sample_size" in found:
        lines["AICc sample size"] = phrase(found["aicc_sample_size"])
    if result.analysis == "plan":
        plan = found["memory"]
        lines["Device"] = phrase([result.provenance["device"], result.provenance["precision"]])
        lines["Memory budget"] = f"{format_size(plan['budget'])} ({plan['budget_from']})"
        lines["Memory needed"] = ", ".join(
            f"{format_size(plan[part.lower()])} for the {part}"
            for part in ("value", "gradient", "Hessian")
        )
        lines["Cohorts at a time"] = phrase(plan["cohorts_at_a_time"])
        lines["Hessian columns at a time"] = phrase(plan["hessian_columns_at_a_time"])
    return lines


def _model_line(result: Result) -> str:
    words = []
    for name, value in result.model.items():
        text = _brief(value)
        timeless = name == "per" and value == 1 and result.model.get("times") is None
        if (
            value is False
            or timeless
            or name in ("level", "assumptions")
            or text in ("", MISSING, _USUAL.get(name))
        ):
            continue
        words.append(phrase(name) + (phrase(value) if text[0] == "~" else f"={text}"))
    return "  ".join(words)


def _brief(value: Any) -> str:
    """An option in a few words. Tables of covariates are known by their columns."""
    tables = [value] if isinstance(value, dict) else value
    if isinstance(tables, list) and tables and all(map(_is_columns, tables)):
        value = [name for table in tables for name in table]
    text = phrase(value)
    return text if len(text) <= _LONGEST_OPTION else f"{text[:_LONGEST_OPTION]}..."


def _is_columns(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(item, list) for item in value.values())


def key_tables(result: Result) -> dict[str, pd.DataFrame]:
    """The tables that belong beside the estimates, or stand in for them."""
    names = [name for name in _KEY_TABLES if name in result.tables]
    if result.analysis == "fit_many":
        names = [name for name in names if name == "datasets"]
    if "change" in names and result.model.get("change") is None:
        names.remove("change")
    if result.estimates.empty:
        names = list(result.tables)
    return {name: result.tables[name] for name in names if not result.tables[name].empty}


def glossary(result: Result) -> list[str]:
    """What the names and statuses in the estimates mean."""
    table = result.estimates
    names = set(table["parameter"]) if "parameter" in table else set()
    statuses = set(table["status"]) if "status" in table else set()
    meanings = [f"{name}: {words.lower()}" for name, words in PARAMETERS.items() if name in names]
    notes = ["; ".join(meanings) + "."] if meanings else []
    if "passed_50" in names:
        unit = getattr(result.data, "unit", "stratum")
        unit = "day of the year" if unit == "date" else unit
        notes.append(
            f"passed_50: the {unit} by which 50% had passed, where 7.5 is halfway through 7."
        )
    if "phi" in names and table.loc[table["parameter"] == "phi", "occasion"].notna().any():
        notes.append(f"Survival belongs to the {unit_of_time(result)} that starts its interval.")
    return notes + [f"{name}: {words}." for name, words in _STATUSES.items() if name in statuses]


def flatten(values: Any, prefix: str = "") -> dict[str, str]:
    """Nested settings as one line each."""
    lines: dict[str, str] = {}
    for name, value in values.items():
        if isinstance(value, dict):
            lines |= flatten(value, f"{prefix}{phrase(name)}.")
        elif not is_missing(value) and phrase(value):
            lines[f"{prefix}{phrase(name)}"] = phrase(value)
    return lines


def varying(summary: pd.DataFrame) -> list[str]:
    """The settings in which the scenarios differ."""
    names = list(summary.columns)
    return [name for name in names[1 : names.index("method")] if summary[name].nunique(False) > 1]


def main_quantities(summary: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each parameter: of one that varies in time, those of its middle occasion."""
    found = []
    for parameter, rows in summary[summary["used"] > 0].groupby("parameter", sort=False):
        occasions = sorted(rows["occasion"].dropna().unique())
        if not occasions:
            found.append((str(parameter), rows))
            continue
        middle = occasions[(len(occasions) - 1) // 2]
        found.append((f"{parameter}[{middle}]", rows[rows["occasion"].fillna(middle) == middle]))
    return found
