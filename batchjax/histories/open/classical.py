"""The Jolly-Seber analysis, clipped or constrained: from histories to the result."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from batchjax.data.histories import HistoryData
from batchjax.data.wording import listed
from batchjax.errors import EstimationError, InputError
from batchjax.histories.closed.deviance import degrees_of_freedom, distinct, table_of
from batchjax.histories.open.abundance import abundance
from batchjax.histories.open.counts import (
    OccasionCounts,
    by_group,
    counts_table,
    one_stratum,
    require_recaptures,
)
from batchjax.histories.open.design import OpenDesign
from batchjax.histories.open.jolly_seber import (
    binomial_peak,
    closed_form,
    closed_form_loglik,
    interval,
)
from batchjax.histories.open.model import PopanModel
from batchjax.histories.statistics import group_index
from batchjax.inference.estimates import estimate
from batchjax.inference.fitted import Maxima
from batchjax.inference.fixed import parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid
from batchjax.inference.many import maximise_model
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.inference.rows import Quantity, Row, name_rows, series_labels
from batchjax.options import Inference
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_NO_BIRTHS = 1e-3
_NO_ESTIMATE = dict.fromkeys(("estimate", "se", "lower", "upper")) | {"status": UNIDENTIFIED}


class _Part(NamedTuple):
    """The fit of one group. Its occasions count the sampled ones only."""

    rows: list[Row]
    loglik: float
    converged: bool = True
    warnings: tuple[str, ...] = ()


def jolly_seber_result(
    data: HistoryData, grid: Grid, inference: Inference, constrained: bool
) -> Result:
    strata, (names, index) = by_group(data), group_index(data)
    parts, goodness, warnings, expected = [], [], [], set()
    for number, group in enumerate(names):
        sampled = np.flatnonzero(strata.counts.sampled[number])
        where = "" if group is None else f" in group {group}"
        if (k := len(sampled)) < 3:
            raise InputError(
                f"{data.source or 'The histories'}: Jolly-Seber needs at least 3 sampled "
                f"occasions, and there are {k}{where}."
            )
        if gaps := sorted(set(range(sampled[0], sampled[-1])) - set(sampled)):
            warnings.append(
                f"Not sampled{where}: occasion {listed(j + 1 for j in gaps)}. Survival and births "
                "are for the whole interval between samples, survival as a rate per unit of time."
            )
        counts = strata.counts.take(np.s_[number : number + 1, sampled])
        estimator = _constrained if constrained else _clipped
        part = estimator(counts, grid.clock[sampled], inference)
        for row in part.rows:
            by_design = _never_identified(row, k)
            row.update(group=group, occasion=int(sampled[row["occasion"] - 1]) + 1)
            if by_design:
                row.update(_NO_ESTIMATE, fixed=None)
                expected.add(id(row))
        parts.append(part)
        warnings += [text if group is None else f"Group {group}: {text}" for text in part.warnings]
        labels = {} if group is None else {"group": group}
        goodness.append(labels | _goodness(data, index == number, counts, part.loglik))
    require_recaptures(strata.counts, data)
    rows = [row for part in parts for row in part.rows]
    if all(row["status"] == UNIDENTIFIED for row in rows):
        raise EstimationError("There are too few recaptures for any Jolly-Seber estimate.")
    warnings += _flags([row for row in rows if id(row) not in expected], constrained)
    table = pd.DataFrame(goodness).astype({"df": "Int64"})
    loglik, size = sum(part.loglik for part in parts), int(table["n_parameters"].sum())
    return Result(
        analysis="open",
        method="jolly-seber",
        converged=all(part.converged for part in parts),
        estimates=estimate_table(rows),
        loglik=loglik,
        aic=2 * size - 2 * loglik,
        n_parameters=size,
        tables={"goodness": table, "counts": pd.DataFrame(counts_table(strata, grid.groups))},
        warnings=tuple(warnings),
        provenance=provenance(seed=inference.seed if constrained else None),
    )


def _chat(inference: Inference) -> float:
    return float(inference.chat or 1)


def _never_identified(row: Row, k: int) -> bool:
    ends = {"phi": (k - 1,), "births": (1, k - 1)}.get(row["parameter"], (1, k))
    return row["occasion"] in ends


def _clipped(counts: OccasionCounts, clock: np.ndarray, inference: Inference) -> _Part:
    found, rows = closed_form(counts, np.diff(clock), inference.level, _chat(inference)), []
    for name, quantity in found.quantities.items():
        new = quantity.rows()
        for j in np.flatnonzero(~np.isnan(found.unclipped[name][0])):
            new[j]["unclipped"] = float(found.unclipped[name][0, j])
        rows += new
    return _Part(rows, float(closed_form_loglik(counts)[0]))


def _constrained(counts: OccasionCounts, clock: np.ndarray, inference: Inference) -> _Part:
    """Jolly-Seber is the superpopulation model with every parameter free on every occasion."""
    k = len(clock)
    texts = {"phi": "~time", "p": "~time", "initial": "~1", "births": "~time"}
    formulas = {name: Formula(name, text) for name, text in texts.items()}
    # Certain capture at both ends loses no fit. It only pins what the data cannot separate.
    fixes = parse_fixes(["p[1]=1", f"p[{k}]=1"], formulas)
    links = {"phi": "logit", "p": "logit"}
    design = OpenDesign(Grid(k, times=clock), one_stratum(counts), formulas, links, fixes)
    model = PopanModel(design, counts.take(None))
    (fitted,) = maximise_model(model, seed=inference.seed)
    found = estimate([fitted.inflated(_chat(inference))], design.targets(), inference.level, "wald")
    maxima = Maxima.of([found.fitted])
    sizes, _ = abundance(design, maxima, model.counts, inference.level, saturated=True)
    size = Quantity(
        series_labels("N", None, range(1, k + 1)), {name: x[0] for name, x in sizes.items()}
    )
    own = {name: quantity.rows() for name, quantity in found.quantities.items()}
    rows = [*own["phi"], *own["p"], *size.rows(), *own["births"]]
    free = closed_form(counts, np.diff(clock), inference.level).quantities
    for row in rows:
        j = row["occasion"] - 1
        if free[row["parameter"]].columns["status"][0, j] == UNIDENTIFIED:
            # Only a constraint, or the pinned ends, can have given this a value.
            row.update(_NO_ESTIMATE)
        elif row["parameter"] == "N" and own["p"][j]["estimate"] == 1:
            row.update(se=None, lower=None, upper=None, status=BOUNDARY)
        elif row["status"] == OK:
            numbers = np.array([row["estimate"], row["se"], counts.caught[0, j]])
            ends = interval(row["parameter"], numbers[0], numbers[1], numbers[2], inference.level)
            highest = 1 if row["parameter"] in ("phi", "p") else np.inf
            row["lower"], row["upper"] = np.clip(ends, 0, highest).tolist()
    warnings = [] if found.fitted.converged else found.warnings()[:1]
    if counts.caught[0, -1] and design.cells(found.fitted.theta)[2][0, -1] < _NO_BIRTHS:
        warnings.append(
            "The last sample has fewer unmarked animals than the survivors should give, so births "
            "in the last interval were held at 0."
        )
    return _Part(rows, found.fitted.loglik, found.fitted.converged, tuple(warnings))


def _goodness(data: HistoryData, members: np.ndarray, counts: OccasionCounts, loglik: float) -> Row:
    flags = np.column_stack([data.histories[members] == 1, data.lost[members]])
    table, k = table_of(distinct(flags, data.freq[members])[1]), counts.first.shape[1]
    losses = float(binomial_peak(counts.lost, counts.caught - counts.lost)[0])
    return {
        "deviance": table.deviance(loglik + losses + float(counts.factorials[0])),
        "df": np.nan if counts.lost.any() else degrees_of_freedom(k, 3 * k - 3),
        "n_parameters": 3 * k - 3,
    }


def _flags(rows: list[Row], constrained: bool) -> list[str]:
    warnings = []
    if clipped := [row for row in rows if "unclipped" in row]:
        warnings.append(
            f"Out of range, and clipped with the other estimates unchanged: {name_rows(clipped)}. "
            "For the maximum within the range, use --constrained."
        )
    if edge := [row for row in rows if row["status"] == BOUNDARY and "unclipped" not in row]:
        rest = " The other standard errors treat them as known." if constrained else ""
        warnings.append(f"On the boundary, so with no standard error: {name_rows(edge)}.{rest}")
    if lost := [row for row in rows if row["status"] == UNIDENTIFIED]:
        warnings.append(f"Too few recaptures to estimate: {name_rows(lost)}.")
    return warnings
