"""One chunk of a study: draw its replicates, and fit them together with each method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from batchjax.errors import InputError
from batchjax.inference.placed import placed
from batchjax.inference.rows import Columns, Quantity
from batchjax.inference.variation import VARIATION
from batchjax.studies.estimators import ESTIMATORS, Method
from batchjax.studies.plan import Chunk, Plan
from batchjax.studies.populations import simulator
from batchjax.studies.sample import Sample
from batchjax.studies.store import STATUSES, Fits

_NUMBERS = ("estimate", "se", "lower", "upper")


class Task(NamedTuple):
    """A chunk, and its plan with only the scenario that it needs."""

    plan: Plan
    chunk: Chunk
    device: str | None = None
    precision: str = "float64"


def task_for(
    plan: Plan, chunk: Chunk, device: str | None = None, precision: str = "float64"
) -> Task:
    own = replace(plan, scenarios=[plan.scenarios[chunk.scenario - 1]])
    return Task(own, chunk, device, precision)


def run_chunk(task: Task) -> Fits:
    """The estimates of a chunk. They depend on nothing but the task."""
    with placed(task.device, task.precision) as record:
        fits = _fitted(task)
    kind = "cpu" if record.device == "cpu" else record.placement.devices[0].device_kind
    return fits._replace(ran_on=np.array([[record.device, kind, record.precision]]))


def _fitted(task: Task) -> Fits:
    plan, chunk = task.plan, task.chunk
    seeds = [[plan.seed, chunk.scenario, replicate] for replicate in chunk.replicates]
    source = simulator(plan.kind, plan.scenarios[0])
    sample = Sample(source, seeds, realised=plan.truth == "realised")
    labels, fields, offered = [], [], set()
    for method in plan.methods:
        for (parameter, occasion), columns in _quantities(method, sample, task).items():
            names = {parameter, f"{parameter}[{occasion}]"}
            offered |= names
            if not plan.parameters or names & set(plan.parameters):
                labels.append((method.name, parameter, occasion))
                fields.append(columns)
    if unknown := [name for name in plan.parameters if name not in offered]:
        raise InputError(
            f"parameters has {unknown[0]}, which no method estimates in scenario {chunk.scenario}. "
            f"They estimate {', '.join(sorted(name for name in offered if '[' not in name))}."
        )
    method_names, parameters, occasions = map(np.array, zip(*labels, strict=True))
    return Fits(
        method_names,
        parameters,
        occasions,
        np.array(chunk.replicates),
        **{name: np.stack([each[name] for each in fields], axis=1) for name in fields[0]},
    )


def _quantities(method: Method, sample: Sample, task: Task) -> dict[tuple[str, int], Columns]:
    """Each estimate by parameter and occasion, with its truth and a number for its status."""
    plan, chunk = task.plan, task.chunk
    estimator = ESTIMATORS[plan.kind][method.estimator]
    try:
        fits = estimator(sample, plan.level, **method.options)
    except InputError as error:
        raise InputError(f"Method {method.name}, scenario {chunk.scenario}: {error}") from error
    found = {}
    for parameter, (labels, columns) in _by_parameter(fits.quantities).items():
        for place, label in enumerate(labels):
            occasion = label.get("occasion") or 0
            own: dict[str, Any] = {name: columns[name][:, place] for name in (*_NUMBERS, "status")}
            status = np.argmax(own["status"][:, None] == np.array(STATUSES), axis=1)
            status[(status == 0) & ~np.isfinite(own["estimate"])] = STATUSES.index("unidentified")
            status[~fits.converged] = STATUSES.index("failed")
            usable = status <= STATUSES.index("boundary")
            own = {name: np.where(usable, own[name], np.nan) for name in _NUMBERS}
            truth = columns["truth"] if "truth" in columns else sample.truth(parameter, occasion)
            found[parameter, int(occasion)] = own | {"truth": truth, "status": status.astype("i1")}
    return found


def _by_parameter(quantities: dict[str, Quantity]) -> dict[str, Quantity]:
    """Mean rates become ``phi_mean`` and so on, and the spread of ``(1|time)`` becomes ``phi_sd``.
    A smooth's curve is left out, since its parameter has a row for each occasion."""
    found = {}
    for name, (labels, columns) in quantities.items():
        if name == VARIATION:
            for row, label in enumerate(labels):
                if label["term"] == "(1|time)":
                    own = {key: values[:, [row]] for key, values in columns.items()}
                    found[f"{label['parameter']}_sd"] = Quantity([label], own)
        elif not any("term" in label for label in labels):
            found[name.replace(" ", "_")] = Quantity(labels, columns)
    return found
