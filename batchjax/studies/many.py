"""Fit many data sets in one call. One that fails does not stop the rest."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import batchjax as bj
from batchjax.data.batch import BatchData, Batches, MarkData
from batchjax.data.batch.read import read_batch
from batchjax.data.histories import HistoryData
from batchjax.data.histories.read import read_histories
from batchjax.data.inputs import Inputs, keywords
from batchjax.data.runs.read import read_run
from batchjax.data.single_mark import SingleMarkData
from batchjax.data.single_mark.read import read_closed
from batchjax.errors import BatchjaxError, EstimationError, InputError
from batchjax.options import choice, refuse_unknown
from batchjax.progress import shows_progress, stage
from batchjax.studies.cluster import choose_cluster
from batchjax.studies.tasks import run_tasks

if TYPE_CHECKING:
    from batchjax.inference.result import Result

_READERS: dict[str, Callable[..., Any]] = {
    "fit": read_batch,
    "open": read_histories,
    "closed": read_closed,
    "robust": read_histories,
    "petersen": read_run,
}
_SUFFIXES = (".csv", ".tsv", ".txt", ".inp", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


@shows_progress("Fitting")
def fit_many(
    data: Any,
    *,
    analysis: str = "fit",
    by_group: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Run one analysis on each of many data sets.

    The result's ``estimates`` and tables gain the column ``dataset``. The table ``datasets`` gives
    each one's status: ``ok``, ``bad input``, ``no estimate`` or ``error``, with the reason. Only
    those that are ``ok`` have estimates.

    Args:
        data: Files, patterns such as ``plots/*.inp``, folders or data objects: one, a list, or a
            mapping from names.
        analysis: ``fit``, ``open``, ``closed``, ``robust`` or ``petersen``.
        by_group: Take each group within a data set as a data set of its own.
        scheduler: The address of a running Dask scheduler.
        workers: The number of Dask workers to start on this machine.
        progress: Show progress on standard error. By default a terminal does, for slow work.
        options: Options of the analysis, and of its reader.

    Returns:
        The results one below another.

    Raises:
        InputError: An option is unknown, or no data set can be read.
        EstimationError: No data set gives an estimate.

    Examples:
        >>> lakes = [{"caught": [40, 50], "recaptured": [0, marked]} for marked in (9, 0)]
        >>> bj.fit_many(lakes, analysis="closed").tables["datasets"]["status"].tolist()
        ['ok', 'no estimate']
    """

    analysis = choice("analysis", analysis, _READERS)
    reader = _READERS[analysis]
    reads, takes = keywords(reader), keywords(getattr(bj, analysis))
    refuse_unknown(options, [*takes, *reads], f"The analysis {analysis}")
    reading = {name: value for name, value in options.items() if name in reads}
    fitting = {name: value for name, value in options.items() if name in takes}
    inputs = Inputs(reading)
    fitting |= inputs.of_other_tables
    cluster = choose_cluster({}, scheduler, workers, options.get("device"))
    if cluster and cluster.device:
        fitting["device"] = cluster.workers_device

    outcomes: dict[str, Any] = {}
    for name, source in _named(data):
        found = _attempt(reader, source, **inputs.options)
        split = by_group and not isinstance(found, Exception) and found.groups
        for label, part in _groups(name, found) if split else [(name, found)]:
            if label in outcomes:
                raise InputError(f"Two data sets are named {label}.")
            outcomes[label] = part
    tasks = [
        (name, (analysis, part, fitting))
        for name, part in outcomes.items()
        if not isinstance(part, Exception)
    ]
    with (
        stage("Data sets", len(tasks)) as advance,
        closing(run_tasks(_fit_one, tasks, cluster)) as finished,
    ):
        for name, outcome in finished:
            outcomes[name] = outcome
            advance(1)
    return _combined(outcomes, analysis)


def _named(data: Any) -> list[tuple[str, Any]]:
    """Each source with its name: its key, its path, or its place in the list."""
    if isinstance(data, Mapping):
        named = [(str(name), source) for name, source in data.items()]
    else:
        single = isinstance(data, str) or hasattr(data, "columns") or not isinstance(data, Iterable)
        named = []
        for place, source in enumerate([data] if single else data, 1):
            if not isinstance(source, str | os.PathLike):
                named.append((str(place), source))
            elif os.path.isdir(source):
                named += [(str(path), path) for path in _tables_in(Path(source))]
            else:
                named += [(path, path) for path in _matches(source)] or [
                    (os.fspath(source), source)
                ]
    if not named:
        raise InputError("There are no data sets to fit.")
    return named


def _matches(source: str | os.PathLike[str]) -> list[str]:
    """The files that a wildcard names. No shell on Windows expands one."""
    is_pattern = any(mark in os.fspath(source) for mark in "*?") and not os.path.lexists(source)
    # Brackets are common in names, and are no wildcard on Windows.
    return sorted(glob.glob(os.fspath(source).replace("[", "[[]"))) if is_pattern else []


def _tables_in(folder: Path) -> list[Path]:
    # Names that start with ~$ are the lock files of open workbooks.
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~$"))]
    if not (tables := [path for path in paths if path.suffix.lower() in _SUFFIXES]):
        raise InputError(f"{folder} holds no file that ends in {', '.join(_SUFFIXES)}.")
    return tables


def _groups(name: str, data: Batches | HistoryData | SingleMarkData) -> Iterator[tuple[str, Any]]:
    if isinstance(data, SingleMarkData):
        for label, samples in data.populations():
            yield f"{name}: {label}", replace(data, group=None, **samples._asdict())
        return
    for place, group in enumerate(data.groups or ()):
        fields: tuple[str, ...]
        own: dict[str, Any] = {"groups": None}
        if isinstance(data, BatchData):
            fields, rows = ("releases", "recaptures", "caught", "removed"), place
        elif isinstance(data, MarkData):
            fields, rows = ("released", "recaptures", "unmarked", "removed", "lines"), place
        else:
            own = {"group": None, "group_columns": None}
            fields, rows = ("histories", "freq", "lost"), data.group == group
        own["covariates"] = {key: x[rows] for key, x in (data.covariates or {}).items()} or None
        own |= {key: getattr(data, key)[rows] for key in fields if getattr(data, key) is not None}
        yield f"{name}: {group}", _attempt(replace, data, **own)


def _attempt(function: Any, *arguments: Any, **options: Any) -> Any:
    """The value of a call, or its error in a form that can leave a worker."""
    try:
        return function(*arguments, **options)
    except BatchjaxError as error:
        return error
    except Exception as error:
        return RuntimeError(f"unexpected {type(error).__name__}: {error}")


def _fit_one(task: tuple[str, Any, dict[str, Any]]) -> Any:
    analysis, data, options = task
    result = _attempt(getattr(bj, analysis), data, **options)
    if isinstance(result, Exception) or result.converged:
        return result
    return EstimationError(" ".join(["The analysis did not converge.", *result.warnings]))


def _status(error: Exception) -> str:
    if isinstance(error, InputError):
        return "bad input"
    return "no estimate" if isinstance(error, EstimationError) else "error"


def _combined(outcomes: dict[str, Any], analysis: str) -> Result:
    import pandas as pd

    from batchjax.inference.result import Result

    results, rows, notes = {}, [], []
    for name, outcome in outcomes.items():
        row: dict[str, Any] = dict.fromkeys(("dataset", "status", "method", "loglik", "aic"))
        if isinstance(outcome, Exception):
            row |= {"status": _status(outcome), "message": str(outcome)}
            notes.append(f"{name} was left out: {outcome}")
        else:
            results[name] = outcome
            row |= {"status": "ok", "method": outcome.method, "message": None}
            row |= {"loglik": outcome.loglik, "aic": outcome.aic}
            notes += [f"{name}: {warning}" for warning in outcome.warnings]
        rows.append(row | {"dataset": name})
    if not results:
        refusal = (
            InputError if all(row["status"] == "bad input" for row in rows) else EstimationError
        )
        raise refusal("\n".join(["No data set could be fitted.", *notes]))

    def stacked(tables: Mapping[str, pd.DataFrame | None]) -> pd.DataFrame | None:
        present = {name: table for name, table in tables.items() if table is not None}
        if not present:
            return None
        return pd.concat(present, names=["dataset"]).reset_index(level=0).reset_index(drop=True)

    first = next(iter(results.values()))
    datasets = pd.DataFrame(rows).astype({"loglik": float, "aic": float})
    tables = {"datasets": datasets}
    for key in dict.fromkeys(key for result in results.values() for key in result.tables):
        tables[key] = stacked({name: result.tables.get(key) for name, result in results.items()})
    shared = {
        key: value
        for key, value in first.model.items()
        if all(repr(result.model.get(key)) == repr(value) for result in results.values())
    }
    return Result(
        analysis="fit_many",
        method=", ".join(dict.fromkeys(result.method for result in results.values())),
        converged=True,
        estimates=stacked({name: result.estimates for name, result in results.items()}),
        coefficients=stacked({name: result.coefficients for name, result in results.items()}),
        tables=tables,
        model={"analysis": analysis, **shared},
        diagnostics={"read": {name: result.data.describe() for name, result in results.items()}},
        warnings=tuple(notes),
        provenance=first.provenance,
    )
