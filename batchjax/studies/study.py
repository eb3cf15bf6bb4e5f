"""Run a simulation study, resume it, or join its shards."""

from __future__ import annotations

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from batchjax import atomic
from batchjax._version import __version__
from batchjax.errors import InputError
from batchjax.options import read_device, read_precision
from batchjax.progress import shows_progress, stage
from batchjax.studies.cluster import choose_cluster
from batchjax.studies.plan import Chunk, read_study
from batchjax.studies.replicates import run_chunk, task_for
from batchjax.studies.store import Fits, Store
from batchjax.studies.tasks import run_tasks

if TYPE_CHECKING:
    import pandas as pd

    from batchjax.inference.result import Result

Folder = str | os.PathLike[str]

_EARLIER_RELEASES = ("0.1.0",)


@shows_progress("Study")
def study(
    file: str | os.PathLike[str] | Mapping[str, Any],
    *,
    out: Folder,
    scheduler: str | None = None,
    workers: int | None = None,
    shard: str | None = None,
    progress: bool | None = None,
    device: str | None = None,
    precision: str = "float64",
) -> Result:
    """Run the study that a TOML ``file``, or a mapping like one, describes.

    Finished chunks are kept in ``out``, and a second call runs only the rest. At the end ``out``
    gains ``summary.csv``, ``replicates.csv`` and plots, and the result has the table ``summary``.

    Args:
        file: The study.
        out: The folder for its chunks and results.
        scheduler: The address of a running Dask scheduler.
        workers: The number of workers to start: in the file's cluster, or else on this machine.
            With 0 the study runs in this process, whatever the file says.
        shard: ``"I/N"`` runs the I-th of N parts, from 1, and leaves the summary to ``merge``.
        progress: Show progress on standard error. By default a terminal does, for slow work.
        device, precision: As for ``fit``. With ``gpu``, each worker that is started gets one.

    Returns:
        The table ``summary``, with bias, RMSE and coverage by scenario, method and parameter.

    Raises:
        InputError: The study is wrong, or ``out`` holds another.
        EstimationError: The workers stopped before the work was done.

    Examples:
        >>> settings = {"N": 200, "occasions": 5, "p": 0.3}
        >>> plan = {"kind": "closed", "methods": ["M0"], "replicates": 20, "settings": settings}
        >>> summary = bj.study(plan, out="study").tables["summary"]
        >>> summary.query("parameter == 'N'")[["truth", "used"]].values.tolist()
        [[200.0, 20.0]]
    """
    plan, section = read_study(file)
    chunks = plan.chunks()[_part(shard)]
    cluster, precision = (
        choose_cluster(section, scheduler, workers, device),
        read_precision(precision),
    )
    device = cluster.workers_device if cluster else device
    read_device(device)
    store = Store.for_plan(Path(out), plan)
    waiting = store.missing(chunks)
    damaged = [store.path(chunk) for chunk in waiting if store.path(chunk).exists()]
    notes = [f"{path} was damaged, and was computed again." for path in damaged]
    if waiting and store.version in _EARLIER_RELEASES:
        notes.append(
            f"{store.folder} was begun with batchjax {store.version}, whose default intervals and "
            f"restarts differ from those of {__version__}. The results now mix the two. For those "
            "of one version, run the study into a new folder."
        )
    elif waiting:
        store.check_version(__version__)
    if waiting:
        tasks = ((chunk, task_for(plan, chunk, device, precision)) for chunk in waiting)
        with (
            stage("Chunks", len(waiting)) as advance,
            closing(run_tasks(run_chunk, tasks, cluster)) as finished,
        ):
            for chunk, fits in finished:
                store.save(chunk, fits)
                advance(1)
    counts = {"chunks": len(chunks), "run": len(waiting), "kept": len(chunks) - len(waiting)}
    places = _places(store, chunks)
    if device and any(x["device"] == "cpu" for x in places) and read_device(device)[0] != "cpu":
        notes.append(f"Some chunks ran on the CPU, and not on {device}; see the table `devices`.")
    if precision not in {x["precision"] for x in places} and waiting:
        notes.append("This study computes nothing in float32, so it ran in float64.")
    summary = _write_outputs(store) if shard is None else None
    return _result(store, summary, counts, notes, shard, places)


@shows_progress("Merging")
def merge(folders: Folder | Iterable[Folder], *, out: Folder | None = None) -> Result:
    """Join the shards of a study, and write its summary, replicates and plots. Nothing is computed.

    Args:
        folders: The shards' folders, or the one that they shared.
        out: The folder into which the chunks of several are copied.

    Returns:
        What ``study`` would have returned.

    Raises:
        InputError: A chunk is missing, which the message names, or the folders are of different
            studies.

    Examples:
        >>> settings = {"N": 200, "occasions": 5, "p": 0.3}
        >>> plan = {"kind": "closed", "methods": ["M0"], "replicates": 20, "settings": settings}
        >>> for shard in ("1/2", "2/2"):
        ...     part = bj.study(plan | {"chunk": 10}, out="shards", shard=shard)
        >>> int(bj.merge("shards").tables["summary"]["replicates"][0])
        20
    """
    paths = [Path(p) for p in ([folders] if isinstance(folders, str | os.PathLike) else folders)]
    if not paths or (out is None and len(paths) > 1):
        raise InputError("Give the one folder that the shards shared, or several and --out.")
    sources = [Store.existing(path) for path in paths]
    plan = sources[0].plan
    store = Store.for_plan(Path(out or paths[0]), plan, sources[0].version)
    for source in sources:
        source.check_same(plan)
        store.check_version(source.version)
    absent = []
    for chunk in store.missing(plan.chunks()):
        found = next(filter(None, (source.load(chunk) for source in sources)), None)
        if found is None:
            absent.append(chunk)
        else:
            store.save(chunk, found)
    if absent:
        raise _incomplete(store, absent)
    counts, places = {"chunks": len(plan.chunks())}, _places(store, plan.chunks())
    return _result(store, _write_outputs(store), counts, [], None, places)


def _part(shard: str | None) -> slice:
    """Shards take chunks in turn, so that each has its share of the slow scenarios."""
    if shard is None:
        return slice(None)
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", str(shard))
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard is {shard!r}; write I/N with I from 1 to N, such as 3/10.")
    return slice(int(match[1]) - 1, None, int(match[2]))


def _places(store: Store, chunks: list[Chunk]) -> list[dict[str, Any]]:
    """How many chunks ran on each kind of device, in each precision."""
    each = (
        fits.ran_on.tolist() or [["not recorded"] * 3] for fits in map(store.load, chunks) if fits
    )
    counts = Counter(tuple(rows[0]) for rows in each)
    names = ("device", "kind", "precision", "chunks")
    return [dict(zip(names, (*where, n), strict=True)) for where, n in sorted(counts.items())]


def _incomplete(store: Store, absent: list[Chunk]) -> InputError:
    first = absent[0]
    return InputError(
        f"{len(absent)} of {len(store.plan.chunks())} chunks are missing or damaged, the first "
        f"being replicates {first.first} to {first.last} of scenario {first.scenario}. Run their "
        f"shards, or finish with: batchjax study STUDY.toml --out {store.folder}"
    )


def _write_outputs(store: Store) -> pd.DataFrame:
    """Write the tables and plots, with one scenario in memory at a time."""
    import pandas as pd

    from batchjax.report.plots import summaries
    from batchjax.studies.summary import replicate_table, setting_columns, summary_rows

    def loaded(chunk: Chunk) -> Fits:
        if (fits := store.load(chunk)) is None:
            raise _incomplete(store, [chunk])
        return fits

    rows: list[dict[str, Any]] = []
    groups = itertools.groupby(store.plan.chunks(), lambda chunk: chunk.scenario)
    with atomic.replacing(store.folder / "replicates.csv") as stream:
        for settings, (_, chunks) in zip(setting_columns(store.plan), groups, strict=True):
            fits = Fits.join([loaded(chunk) for chunk in chunks])
            replicate_table(settings, fits).to_csv(stream, index=False, header=not rows)
            rows += summary_rows(settings, fits)
    summary = pd.DataFrame(rows).astype({"occasion": "Int64"})
    atomic.write(store.folder / "summary.csv", summary.to_csv(index=False).encode())
    for name, image in summaries.images(summary).items():
        atomic.write(store.folder / f"{name}.png", image)
    return summary


def _result(
    store: Store,
    summary: pd.DataFrame | None,
    counts: dict[str, int],
    notes: list[str],
    shard: str | None,
    places: list[dict[str, Any]],
) -> Result:
    import pandas as pd

    from batchjax.inference.result import Result, estimate_table, provenance
    from batchjax.studies.summary import cautions

    plan = store.plan
    model = {"kind": plan.kind, "scenarios": len(plan.scenarios), "replicates": plan.replicates}
    where = {name: ", ".join(sorted({x[name] for x in places})) for name in ("device", "precision")}
    return Result(
        analysis="study",
        method=", ".join(method.name for method in plan.methods),
        converged=summary is None or bool(summary["used"].any()),
        estimates=estimate_table([]),
        tables=({} if summary is None else {"summary": summary})
        | {"devices": pd.DataFrame(places)},
        model=model | {"truth": plan.truth, "level": plan.level, "shard": shard},
        diagnostics=counts | {"computed_by": store.version},
        warnings=(*notes, *([] if summary is None else cautions(summary))),
        provenance=provenance(seed=plan.seed, **where),
    )
