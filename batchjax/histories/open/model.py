"""CJS and the superpopulation model: from histories and formulas to the result."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batchjax.data.histories import HistoryData
from batchjax.errors import EstimationError, InputError
from batchjax.histories.open import likelihood
from batchjax.histories.open.abundance import Columns, Redundancy, abundance
from batchjax.histories.open.counts import OccasionCounts, Strata, by_animal, by_group
from batchjax.histories.open.design import (
    OpenDesign,
    build_model,
    follows_cohorts,
    label_of,
    labels_used,
)
from batchjax.histories.open.options import Options
from batchjax.inference.fitted import Estimates, Likelihood, maximum_likelihood
from batchjax.inference.grid import BUILT_IN, Grid
from batchjax.inference.parameters import Block
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.inference.rows import Row, name_rows
from batchjax.inference.selection import qaic
from batchjax.status import UNIDENTIFIED

_FEW_VALUES = 10
_SHORT_GAP = 0.25


class Fit(NamedTuple):
    """A fitted model. CJS has no ``sizes``: those are N, and the superpopulation, by group."""

    estimates: Estimates
    sizes: tuple[Columns, Columns] | None


def fit_model(
    model: OpenDesign, counts: OccasionCounts, options: Options, *, saturated: bool = False
) -> Fit:
    start = model.start(counts.take(None))[0]
    points = [0 * start]
    if options.fixes and (at := likelihood.contradiction(model, counts, 0 * start)):
        rules = ", ".join(fix.text for fix in options.fixes)
        raise InputError(f"With {rules}, what was observed on occasion {at} is impossible.")

    def structure(point: np.ndarray) -> np.ndarray:
        points.append(point)
        return likelihood.expected_information(model, counts, point)

    problem = Likelihood(likelihood.objective(model, counts), model.parameters, structure)
    fitted = maximum_likelihood(problem, start, restarts=options.restarts, seed=options.seed)
    profile_all = options.intervals == "profile"
    estimates = fitted.inflated(options.chat).estimates(options.level, profile_all=profile_all)
    if not model.has_entries:
        return Fit(estimates, None)
    fitted = estimates.fitted
    sizes = abundance(
        model,
        fitted.theta,
        fitted.covariance,
        Redundancy(points[-1], fitted.redundant),
        counts,
        options.level,
        saturated=saturated,
        inflation=options.chat,
    )
    return Fit(estimates, sizes)


def formula_result(data: HistoryData, grid: Grid, options: Options) -> Result:
    strata = _strata(data, grid, options)
    require_recaptures(strata.counts, data)
    model = build_model(grid, strata, options.formulas, options.links, options.fixes)
    found, sizes = fit_model(model, strata.counts, options)
    fitted, warnings = found.fitted, list(found.warnings)
    tables = {} if found.profile is None else {"profile": found.profile}
    rows = [row for block_rows in found.rows.values() for row in block_rows]
    if grid.gaps.max() < _SHORT_GAP and any(r["estimate"] == 0 for r in found.rows["phi"]):
        warnings.append(
            "Survival over a span so much longer than the intervals may be too small to "
            "estimate. Choose a shorter --per."
        )
    if means := _means(strata):
        tables["individuals"] = estimate_table(rows)
        blocks = model.parameters.blocks.values()
        rows = [row for block in blocks for row in _at_means(block, found, means, options.level)]
    if sizes:
        totals = []
        for number, group in enumerate(grid.groups or [None]):
            rows += rows_of("N", group, range(1, grid.occasions + 1), pick(sizes[0], number))
            labels = {} if group is None else {"group": group}
            caught = int(strata.counts.first[number].sum())
            totals.append(labels | {"caught": caught} | pick(sizes[1], number))
        tables["superpopulation"] = pd.DataFrame(totals).astype({"status": str})
        if lost := [r for r in rows if r["parameter"] == "N" and r["status"] == UNIDENTIFIED]:
            warnings.append(f"So abundance is not identified either: {name_rows(lost)}.")
    coefficients, vcov = fitted.coefficients(options.level)
    diagnostics = fitted.diagnostics()
    if options.chat > 1:
        diagnostics["qaic"] = qaic(fitted.loglik, fitted.rank, options.chat)
    return Result(
        analysis="open",
        method="popan" if sizes else "cjs",
        converged=fitted.converged,
        estimates=estimate_table(rows),
        loglik=fitted.loglik,
        aic=fitted.aic,
        n_parameters=fitted.rank,
        coefficients=coefficients,
        vcov=vcov,
        tables=tables | {"counts": counts_table(strata, grid.groups)},
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        provenance=provenance(seed=options.seed),
    )


def require_recaptures(counts: OccasionCounts, data: HistoryData) -> None:
    if not counts.recaught.any():
        raise EstimationError(
            f"{data.source or 'The histories'}: no animal was recaught, so survival cannot be told "
            "from capture."
        )


def pick(columns: Columns, which: Any) -> Columns:
    return {name: values[which] for name, values in columns.items()}


def rows_of(
    parameter: str, group: str | None, occasions: Iterable[int], columns: Columns
) -> list[Row]:
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    labels = {"parameter": parameter, "group": group}
    return [
        labels | {"occasion": int(occasion)} | dict(zip(columns, row, strict=True))
        for occasion, row in zip(occasions, values, strict=False)
    ]


def counts_table(strata: Strata, groups: tuple[str, ...] | None) -> pd.DataFrame:
    """The statistics that Jolly-Seber tables list: n, m, R, r and z."""
    counts, size = strata.counts, len(groups or [None])
    released, k = counts.caught - counts.lost, counts.first.shape[1]
    table: dict[str, Any] = {"group": np.repeat(groups, k)} if groups else {}
    table["occasion"] = np.tile(np.arange(1, k + 1), size)
    for name, values in {
        "caught": counts.caught,
        "marked": counts.recaught,
        "released": released,
        "seen_again": released - counts.vanished,
        "missed": counts.missed,
    }.items():
        total = np.zeros((size, k))
        np.add.at(total, strata.group, values)
        table[name] = total.ravel().astype(np.int64)
    return pd.DataFrame(table)


def _strata(data: HistoryData, grid: Grid, options: Options) -> Strata:
    formulas = options.formulas.values()
    named = dict.fromkeys(name for formula in formulas for name in formula.variables)
    own = [name for name in named if name in (data.covariates or {})]
    for name in own:
        if name in (*BUILT_IN, *grid.covariates):
            raise InputError(
                f"{name!r} is both an individual covariate and another variable of the formulas. "
                "Rename the covariate's column."
            )
    cohorts = follows_cohorts(labels_used(grid, formulas, options.fixes))
    if "births" not in options.formulas:
        return by_animal(data, own, cohorts)
    if own or cohorts:
        what = f"The individual covariate {own[0]!r} is" if own else "Age and cohort are"
        raise InputError(
            f"{what} unknown for the animals never caught, which popan must count. Choose cjs"
            + (", or name the covariate in --groups." if own else ".")
        )
    return by_group(data)


def _means(strata: Strata) -> dict[str, float]:
    """The mean over animals of each numeric covariate with too many values to list."""
    animals = strata.counts.first.sum(axis=1)
    return {
        name: float(np.average(values, weights=animals))
        for name, values in strata.covariates.items()
        if values.dtype.kind == "f" and len(np.unique(values)) > _FEW_VALUES
    }


def _at_means(block: Block, found: Estimates, means: dict[str, float], level: float) -> list[Row]:
    """The block's rows, with those covariates held at their means."""
    held = {name: mean for name, mean in means.items() if name in block.formula.variables}
    rows = found.rows[block.name]
    if not held or any(f"C({name})" in block.formula.text for name in held):
        return rows
    relabelled = {label_of(name): mean for name, mean in held.items()}
    others = [key for key in block.labels if key not in relabelled]
    places: dict[tuple[Any, ...], int] = {}
    for number, row in enumerate(rows):
        places.setdefault(tuple(row[key] for key in others), number)
    chosen = np.array([places[place] for place in sorted(places)])
    free = np.isnan(block.fixed)
    among_free = (np.cumsum(free) - 1)[chosen[free[chosen]]]
    columns = {name: values[among_free] for name, values in block.columns.items()}
    columns |= {name: np.full(len(among_free), mean) for name, mean in held.items()}
    matrix, offset = block.at(columns, len(among_free))
    wide = found.fitted.parameters.widen(block.name, matrix)
    predicted = iter(found.fitted.linear(block.link, wide, offset, level))
    return [rows[i] | relabelled | (next(predicted) if free[i] else {}) for i in chosen]
