"""The methods that a study can name, each as a call that fits all the replicates of a chunk."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.batch.options import Computing
from batchjax.errors import InputError
from batchjax.inference.formula import Formula
from batchjax.options import choice, refuse_unknown, replicates

if TYPE_CHECKING:
    from batchjax.inference.many import ManyFits
    from batchjax.studies.sample import Sample


@dataclass(frozen=True)
class Method:
    """An estimator with its options, under the name that the results give it."""

    name: str
    estimator: str
    options: dict[str, Any]


def checked_method(entry: Any, kind: str) -> Method:
    """An entry of ``methods``: an estimator's name, or a table with ``estimator`` and options."""
    options = dict(entry) if isinstance(entry, dict) else {"estimator": entry}
    estimator = options.pop("estimator", options.get("name"))
    estimator = choice(f"An estimator of this {kind} study", estimator, ESTIMATORS[kind])
    name = options.pop("name", estimator)
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w .~()+-]{0,59}", name):
        raise InputError(f"A method's name is {name!r}; use up to 60 letters, digits and spaces.")
    known = list(inspect.signature(ESTIMATORS[kind][estimator]).parameters)[2:]
    refuse_unknown(options, known, f"The estimator {estimator}")
    for option, value in options.items():
        if not isinstance(value, _TYPES.get(option, str)):
            raise InputError(f"Method {name}: {option} cannot be {value!r}.")
    return Method(name, estimator, options)


_TYPES: dict[str, Any] = {
    "shape": int | float,
    "bias_corrected": bool,
    "bootstrap": int,
    "change": list,
    "window": int,
}


def _batch(
    method: str, sample: Sample, level: float, *, phi: str = "~1", p: str = "~1"
) -> ManyFits:
    from batchjax.batch.many import estimate_many, fit_counts

    for name, text in (("phi", phi), ("p", p)):
        if {"cohort", "Cohort", "age", "Age", "mark"} & set(Formula(name, text).variables):
            raise InputError(
                f"In a study, {name} may vary with time, but not by cohort or age, or by mark."
            )
    if sample.source.options is None:
        found = estimate_many(*sample.batch_counts, method=method, phi=phi, p=p, level=level)
    else:
        found = fit_counts(*sample.marked(phi=phi, p=p), Computing(method), level)
        if sample.draws[0].counts.retained is None:
            found.quantities.pop("retention", None)  # it is known
    if "N" not in sample.draws[0].expected:  # fixed releases come from no population
        del found.quantities["N"]
    return found


def _cmas(
    sample: Sample, level: float, *, phi: str = "~1", p: str = "~1", births: str = "~1"
) -> ManyFits:
    return _open(sample, model="popan", phi=phi, p=p, births=births, level=level)


def _cjs(sample: Sample, level: float, *, phi: str = "~1", p: str = "~1") -> ManyFits:
    return _open(sample, model="cjs", phi=phi, p=p, level=level)


def _jolly_seber(sample: Sample, level: float) -> ManyFits:
    return _open(sample, model="jolly-seber", level=level)


def _open(sample: Sample, **options: Any) -> ManyFits:
    from batchjax.histories.open.many import estimate_many

    found = estimate_many(sample.statistics(), **options)
    found.quantities.pop("initial", None)  # it is N on occasion 1
    return found


def _closed(
    model: str,
    sample: Sample,
    level: float,
    *,
    heterogeneity: str | None = None,
    shape: float | None = None,
    bias_corrected: bool = False,
) -> ManyFits:
    from batchjax.histories.closed.many import estimate_many

    return estimate_many(
        sample.statistics(),
        model=model,
        heterogeneity=heterogeneity or ("darroch" if model in ("Mh", "Mth") else None),
        shape=shape,
        bias_corrected=bias_corrected,
        level=level,
    )


def _coverage(sample: Sample, level: float, *, bootstrap: int = 0) -> ManyFits:
    from batchjax.histories.closed import coverage
    from batchjax.histories.closed.fitting import quantity, size_columns
    from batchjax.inference.many import ManyFits

    caught = np.array([len(draw.counts) for draw in sample.draws], float)
    size, se = np.full((2, len(caught)), np.nan)
    count, seeds = replicates(bootstrap), sample.bootstrap_seeds()
    for i in np.flatnonzero(caught):
        histories = sample.draws[i].counts
        found = coverage.estimate(histories, np.ones(len(histories)), count, seeds[i])
        size[i], se[i] = found.size, found.se["population"]
    columns = size_columns(caught, size - caught, se, level)
    return ManyFits({"N": quantity("N", columns, np.zeros(0))}, np.ones(len(caught), bool))


def _robust(
    method: str,
    sample: Sample,
    level: float,
    *,
    model: str = "M0",
    heterogeneity: str | None = None,
    shape: float | None = None,
    variance: str = "autodiff",
    bootstrap: int = 0,
    change: Any = None,
    window: int | None = None,
) -> ManyFits:
    from batchjax.studies import robust

    options = {"model": model, "heterogeneity": heterogeneity, "shape": shape}
    options |= {"method": method, "variance": variance, "bootstrap": bootstrap}
    if change is None and window is None:
        return robust.by_period(sample, level, options)
    return robust.change(sample, level, options, change, window)


def _conditional(
    sample: Sample,
    level: float,
    *,
    model: str = "M0",
    phi: str | None = None,
    p: str | None = None,
    c: str | None = None,
    variance: str = "autodiff",
    bootstrap: int = 0,
    abundance: str = "likelihood",
) -> ManyFits:
    from batchjax.studies import robust

    options = {"method": "conditional", "variance": variance, "bootstrap": bootstrap}
    options |= {"model": model, "phi": phi, "p": p, "c": c}
    kendall = choice("abundance", abundance, ("likelihood", "kendall")) == "kendall"
    return robust.by_period(sample, level, options, size="N_kendall" if kendall else "N")


def _petersen(
    sample: Sample, level: float, *, p: str | None = None, run: str | None = None
) -> ManyFits:
    from batchjax.runs.many import estimate_many

    return estimate_many([draw.counts for draw in sample.draws], {"p": p, "run": run}, level)


_BATCH = {name: partial(_batch, name) for name in ("exact", "huggins")}
_CLOSED = {name: partial(_closed, name) for name in ("M0", "Mt", "Mh", "Mth", "Mb", "Mbh")}
_RUNS: dict[str, Callable[..., ManyFits]] = {"petersen": _petersen}
_SEQUENTIAL = ("sequential", "combined", "kendall", "jolly-seber", "closed")

ESTIMATORS: dict[str, dict[str, Callable[..., ManyFits]]] = {
    "batch": {**_BATCH},
    "open": {**_BATCH, "cmas": _cmas, "cjs": _cjs, "jolly-seber": _jolly_seber},
    "run": {**_RUNS},
    "closed": {**_CLOSED, "coverage": _coverage},
    "robust": {name: partial(_robust, name) for name in _SEQUENTIAL}
    | {"conditional": _conditional},
}
