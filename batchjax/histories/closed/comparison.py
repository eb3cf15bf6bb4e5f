"""Closed models side by side: from the fits of each group to the result."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batchjax.data.histories import HistoryData
from batchjax.errors import EstimationError, InputError
from batchjax.histories.closed import coverage
from batchjax.histories.closed.corrected import corrected, has_correction
from batchjax.histories.closed.coverage_bias import beta_bias
from batchjax.histories.closed.deviance import HistoryTable, degrees_of_freedom, distinct, table_of
from batchjax.histories.closed.fitting import fit, quantity, size_columns
from batchjax.histories.closed.likelihood import ClosedCounts
from batchjax.histories.closed.models import Spec
from batchjax.histories.statistics import group_index, summarise
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.inference.rows import Columns, Row
from batchjax.status import BOUNDARY, UNIDENTIFIED

_COVERAGE_NAMES = {"population": "Coverage", "conditional": "Coverage (conditional)"}


class Settings(NamedTuple):
    chosen: bool  # whether the user named the models
    level: float
    bootstrap: int
    seed: int
    beta: tuple[float, float] | None


@dataclass
class _Group:
    """One group's data, and the rows and warnings that its fits add."""

    name: str | None
    occasions: np.ndarray  # those that were sampled, from 1
    sample: ClosedCounts
    histories: np.ndarray
    counts: np.ndarray
    estimates: list[Row] = field(default_factory=list)
    tables: dict[str, list[Row]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failed: set[str] = field(default_factory=set)

    def add(self, model: str, parameter: str, columns: Columns) -> None:
        rows = quantity(parameter, columns, self.occasions).rows()
        self.estimates += [{"model": model, "group": self.name} | row for row in rows]

    def tabulate(self, table: str, **row: Any) -> None:
        labels = {} if self.name is None else {"group": self.name}
        self.tables.setdefault(table, []).append(labels | row)

    def warn(self, text: str) -> None:
        self.warnings.append(text if self.name is None else f"Group {self.name}: {text}")


def compare_models(data: HistoryData, specs: list[Spec], settings: Settings) -> Result:
    groups = _groups(data)
    for group in groups:
        _analyse(group, specs, settings)
    estimates = [row for group in groups for row in group.estimates]
    warnings = [text for group in groups for text in group.warnings]
    if not estimates:
        raise InputError(f"{data.source or 'The histories'}: {' '.join(warnings)}")
    plain = [row for row in estimates if row["parameter"] == "N"]
    if all(row["status"] == UNIDENTIFIED for row in plain):
        raise EstimationError(" ".join(warnings))
    names = dict.fromkeys(name for group in groups for name in group.tables)
    tables = {
        name: pd.DataFrame([row for group in groups for row in group.tables.get(name, ())])
        for name in names
    }
    totals: Row = {}
    if "models" in tables:
        models = tables["models"]
        models["df"] = models["df"].astype("Int64")
        if len(specs) == 1 and len(models) == len(groups) and models["aic"].notna().all():
            totals = {name: models[name].sum().item() for name in ("loglik", "aic", "n_parameters")}
    resampled = settings.bootstrap if "coverage" in tables else None
    return Result(
        analysis="closed",
        method="sample coverage" if "models" not in tables else "log-linear",
        converged=not any(group.failed for group in groups),
        estimates=estimate_table(estimates),
        tables=tables,
        model={
            "models": [spec.name for spec in specs] if settings.chosen else "all",
            "bootstrap": resampled,
            "beta": settings.beta,
            "level": settings.level,
        },
        data=data,
        warnings=(*_unused(data), *warnings),
        provenance=provenance(seed=settings.seed if resampled else None),
        **totals,
    )


def _groups(data: HistoryData) -> list[_Group]:
    names, index = group_index(data)
    statistics = summarise(data, [data.occasions], group=index)
    groups = []
    for number, name in enumerate(names):
        sampled = np.flatnonzero(statistics.sampled[number, 0])
        catches, first, frequencies = (array[number] for array in statistics[:3])
        sample = ClosedCounts(
            catches[:, sampled], first[:, sampled], frequencies[:, : len(sampled)]
        )
        caught = (data.histories[index == number] == 1)[:, sampled]
        rows, counts = distinct(caught, data.freq[index == number])
        groups.append(_Group(name, sampled + 1, sample, caught[rows], counts))
    return groups


def _analyse(group: _Group, specs: list[Spec], settings: Settings) -> None:
    t = len(group.occasions)
    if not len(group.counts):
        return group.warn("No animal was caught.")
    left_out: dict[str, list[str]] = {}
    for spec in specs:
        if obstacle := spec.obstacle(t):
            left_out.setdefault(obstacle, []).append(spec.name)
    for obstacle, names in left_out.items():
        group.warn(f"Not fitted, because {obstacle}: {', '.join(names)}.")
    possible = [spec for spec in specs if not spec.obstacle(t)]
    table = table_of(group.counts)
    for spec in possible:
        if spec.model == "coverage":
            _add_coverage(group, settings)
        else:
            _add_fit(group, spec, table, settings)
    for spec in possible:
        if has_correction(spec, t) and spec.name not in group.failed:
            columns, converged = corrected(spec, group.sample, settings.level)
            group.add(name := f"{spec.name} bias-corrected", "N", columns)
            if not converged[0]:
                group.failed.add(name)
                group.warn(f"No maximum was reached for {name}.")
    models = group.tables.get("models", [])
    best = min((row["aic"] for row in models if np.isfinite(row["aic"])), default=np.nan)
    for row in models:
        row["delta_aic"] = row["aic"] - best
    if settings.beta and t > 1:
        _add_bias(group, *settings.beta)
    _flag(group)


def _add_fit(group: _Group, spec: Spec, table: HistoryTable, settings: Settings) -> None:
    found, n = fit(spec, group.sample, settings.level), float(group.counts.sum())
    columns = found.columns(group.sample.caught, settings.level)
    group.add(spec.name, "N", columns)
    for name, rate in found.rates.items() if settings.chosen else ():
        group.add(spec.name, name, rate)
    if not found.converged[0]:
        group.failed.add(spec.name)
        steep = " Over many occasions its term grows too fast: try a --shape nearer 1."
        group.warn(f"No maximum was reached for {spec.name}." + steep * (spec.kind == "poisson"))
    size = int(found.size[0])
    poisson = found.loglik[0] + n * (np.log(n) - 1) if found.converged[0] else np.nan
    loglik = poisson - table.factorials
    group.tabulate(
        "models",
        model=spec.name,
        N=columns["estimate"][0],
        se=columns["se"][0],
        n_parameters=size,
        loglik=loglik,
        deviance=table.deviance(poisson),
        df=degrees_of_freedom(len(group.occasions), size),
        aic=2 * size - 2 * loglik,
        delta_aic=np.nan,
        bic=np.log(n) * size - 2 * loglik,
    )


def _add_coverage(group: _Group, settings: Settings) -> None:
    replicates, caught = settings.bootstrap, group.sample.caught
    found = coverage.estimate(group.histories, group.counts, replicates, settings.seed)
    for kind, name in _COVERAGE_NAMES.items():
        se = np.array([found.se[kind]])
        group.add(name, "N", size_columns(caught, found.size - caught, se, settings.level))
        group.tabulate(
            "coverage",
            bootstrap=kind,
            N=found.size,
            se=found.se[kind],
            replicates=found.used[kind],
            coverage=found.coverage,
            cv2=found.cv2,
        )
        if np.isfinite(found.size) and found.used[kind] < replicates:
            group.warn(
                f"{replicates - found.used[kind]} of {replicates} replicates of the {kind} "
                "bootstrap gave no sample-coverage estimate, so its standard error is unreliable."
            )
    if found.size < caught[0]:
        group.warn(
            f"The sample-coverage formula gives {found.size:.1f}, fewer than the {caught[0]:.0f} "
            "animals caught, so N is set to that number."
        )


def _add_bias(group: _Group, alpha: float, beta: float) -> None:
    bias = beta_bias(alpha, beta, len(group.occasions))
    for name, value, printed in (
        ("N", bias.estimate, bias.printed_estimate),
        ("conditional variance", bias.conditional_variance, bias.printed_conditional_variance),
        ("population variance", bias.population_variance, np.nan),
    ):
        group.tabulate("bias", quantity=name, bias_over_N=value, as_printed=printed)


def _flag(group: _Group) -> None:
    def named(status: str) -> str:
        rows = [row for row in group.estimates if row["status"] == status]
        return ", ".join(dict.fromkeys(f"{row['parameter']} of {row['model']}" for row in rows))

    if len(group.occasions) > 1 and not group.sample.frequencies[0, 1:].any():
        group.warn("No animal was recaught, so any estimate rests on its model's form alone.")
    if names := named(BOUNDARY):
        group.warn(f"On the boundary, so with no standard error: {names}.")
    if names := named(UNIDENTIFIED):
        group.warn(f"These data give no finite estimate for: {names}.")


def _unused(data: HistoryData) -> list[str]:
    warnings = []
    if data.covariates:
        warnings.append(
            f"The closed models do not use individual covariates: {', '.join(data.covariates)}. "
            "To estimate N for each level of one, name it in --groups."
        )
    if data.periods and len(data.periods) > 1:
        warnings.append(
            f"The data have {len(data.periods)} primary periods, and these models assume that no "
            "animal arrived or left between them. The robust design does not."
        )
    return warnings
