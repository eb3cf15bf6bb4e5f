"""Fit one model to many data sets of the same shape, together."""

from typing import Any, NamedTuple

import numpy as np

from batchjax.batch import abundance
from batchjax.batch.design import BatchDesign, Specification
from batchjax.batch.engine.information import likelihood_of, sandwich, starting_values
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.options import Computing
from batchjax.data.batch import BatchData, Counts
from batchjax.inference import fitted
from batchjax.inference.covariance import covariance
from batchjax.inference.devices import place
from batchjax.inference.optimiser import Optimum, maximise
from batchjax.inference.rows import wald_columns
from batchjax.status import UNIDENTIFIED


class BatchStack(NamedTuple):
    """Every array has a leading axis for the data set."""

    # parameter -> estimate, se, lower, upper and status -> [data set, row]
    estimates: dict[str, dict[str, np.ndarray]]
    labels: dict[str, dict[str, np.ndarray]]  # parameter -> occasion, cohort, ... -> [row]
    loglik: np.ndarray
    converged: np.ndarray  # false too where nothing was recaptured


def estimate_many(
    releases: np.ndarray,
    recaptures: np.ndarray,
    caught: np.ndarray | None = None,
    *,
    method: str = "exact",
    exact_until: int | None = None,
    max_memory: str | None = None,
    device: str | None = None,
    precision: str = "float64",
    level: float = 0.95,
    **specification: Any,
) -> BatchStack:
    """Wald estimates for ``releases[set, k]``, ``recaptures[set, k, k]`` and ``caught[set, k]``.

    The estimates are those of ``fit``, but one on the boundary gets no interval. ``specification``
    is as for ``Specification.parse``. The sets must lack the same counts.
    """
    Computing("auto" if exact_until else method, max_memory, exact_until)
    k = releases.shape[1]
    template = BatchData(np.ones(k), np.where(np.isnan(recaptures[0]), np.nan, 0))
    model = BatchDesign(template, Specification.parse(template, **specification))
    grouped = (releases, np.triu(recaptures, 1), caught)
    counts = Counts(*(None if x is None else np.asarray(x, float)[:, None] for x in grouped))  # type: ignore[arg-type]
    exact = model.exact_cells(method, exact_until)
    placement = place(device, precision)
    objective = MarkedObjective(model, counts, exact, placement, placement.budget(max_memory))
    parameters, everyone = model.parameters, np.arange(len(releases))
    redundant = fitted.structural_redundancy(likelihood_of(objective))
    hopeful = objective.recaptures.sum(axis=(1, 2)) > 0

    def climb(starts: np.ndarray, rows: np.ndarray) -> Optimum:
        accuracy = {"tolerance": objective.tolerance, "noise": objective.noise}
        return maximise(objective, starts, parameters.kinds, rows=rows, **accuracy)  # type: ignore[arg-type]

    start = starting_values(objective)
    found = climb(start, everyone)
    sparse = fitted.is_sparse(covariance(found.hessian, found.gradient), redundant)
    if len(again := np.flatnonzero(hopeful & (sparse | ~found.converged))):
        count = fitted.DEFAULT_RESTARTS
        starts = np.concatenate([fitted.scatter(start[i], parameters, count, 0) for i in again])
        tries = climb(starts, np.repeat(again, count))
        tries = tries.take(fitted.best_of(tries, count))
        better = (tries.value > found.value[again] + fitted.HIGHER) | ~found.converged[again]
        for old, new in zip(found, tries, strict=True):
            old[again[better]] = new[better]

    if objective.method == "exact":
        hessian, meat = found.hessian, None
        cross = objective.evaluate(found.theta, everyone).capture
    else:
        hessian, meat, cross = sandwich(objective, found.theta, everyone)
    spread = covariance(hessian, found.gradient, meat)
    point = (found.theta, spread, redundant)
    estimates = {
        name: wald_columns(block.link, parameters.widen(name), block.offset, *point, level)
        for name, block in parameters.blocks.items()
    }
    score = abundance.capture_covariance(hessian, found.gradient, cross)
    design = abundance.capture_design(model)
    estimates["N"] = abundance.abundance(model, design, counts, *point, score, level)
    for columns in estimates.values():
        for name, values in columns.items():
            columns[name] = np.where(
                hopeful[:, None], values, UNIDENTIFIED if name == "status" else np.nan
            )
    labels = {name: block.labels for name, block in parameters.blocks.items()}
    labels["N"] = {"occasion": np.arange(1, k + 1)}
    return BatchStack(estimates, labels, found.value, found.converged & hopeful)
