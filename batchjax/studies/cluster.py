"""Runs independent tasks in this process, or on a Dask cluster."""

from __future__ import annotations

import itertools
import logging
import os
import queue
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields
from importlib.util import find_spec
from typing import Any

from batchjax._version import __version__
from batchjax.errors import EstimationError, InputError
from batchjax.options import choice, number, refuse_unknown

_LOOPBACK = "127.0.0.1"
# Dask serves health pages even with its dashboard off, and by default on every interface.
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
_QUEUES = ("slurm", "pbs")
_GPU_FIRST = "cuda,cpu"  # JAX then fails where there is no GPU, and does not fall back


@dataclass(frozen=True)
class Cluster:
    """The ``[cluster]`` section of a study file."""

    kind: str = "local"
    workers: int = 1
    scheduler: str | None = None
    gpu: bool = False
    timeout: float | None = None
    interface: str | None = None
    cores: int = 1
    memory: str = "4GB"
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    logs: str | None = None
    directives: list[str] = field(default_factory=list)
    prologue: list[str] = field(default_factory=list)


def choose_cluster(
    section: Mapping[str, Any], scheduler: str | None, workers: int | None
) -> Cluster | None:
    """The cluster that the options ask for, or else the file's. None means this process."""
    if scheduler is not None and workers is not None:
        raise InputError("Give --scheduler or --workers: a running cluster has its own workers.")
    if scheduler is not None:
        section = {"scheduler": scheduler}
    elif workers == 0:
        return None
    elif workers is not None:
        section = {**({} if "scheduler" in section else section), "workers": workers}
    return _checked(dict(section)) if section else None


def _checked(section: dict[str, Any]) -> Cluster:
    kind = choice("The cluster's kind", section.get("kind", "local"), ("local", *_QUEUES))
    if "scheduler" in section:
        refuse_unknown(section, ("scheduler", "timeout"), "A cluster with a scheduler")
    elif kind == "local":
        refuse_unknown(section, ("kind", "workers", "gpu", "timeout"), "A local cluster")
    else:
        refuse_unknown(section, [each.name for each in fields(Cluster)], "[cluster]")
        if "interface" not in section:
            raise InputError(
                f"A {kind} cluster needs interface, the network on which its nodes reach one "
                'another, such as "ib0". Whoever can connect there can run code as you.'
            )
    for name, value in section.items():
        if name in ("workers", "cores", "timeout"):
            section[name] = number(name, value, 1, 10**7, whole=True)
        elif name in ("directives", "prologue"):
            if not isinstance(value, list) or not all(isinstance(line, str) for line in value):
                raise InputError(f"{name} must be a list of lines, each in quotes.")
        elif not isinstance(value, bool if name == "gpu" else str):
            raise InputError(f"{name} must be {'true or false' if name == 'gpu' else 'in quotes'}.")
    return Cluster(**section)


def run_tasks(
    function: Callable[[Any], Any], tasks: Iterable[tuple[Any, Any]], cluster: Cluster | None
) -> Generator[tuple[Any, Any], None, None]:
    """Yield ``(key, function(task))`` once for each ``(key, task)``, as they finish."""
    if cluster is None:
        yield from ((key, function(task)) for key, task in tasks)
        return
    patience = cluster.timeout or (3600 if cluster.kind in _QUEUES else 120)
    with connect(cluster) as client:
        yield from _gather(client, function, iter(tasks), patience)


def _on_worker(version: str, function: Callable[[Any], Any], task: Any) -> Any:
    if version != __version__:
        raise InputError(f"A worker has batchjax {__version__}, but this machine has {version}.")
    return function(task)


def _gather(
    client: Any, function: Callable[[Any], Any], tasks: Iterator[tuple[Any, Any]], patience: float
) -> Iterator[tuple[Any, Any]]:
    """Keep the workers supplied. Dask runs a task again if its worker dies."""
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    running: dict[Any, Any] = {}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    last_worker = time.monotonic()
    try:
        while True:
            threads = sum(client.nthreads().values())
            if threads:
                last_worker = time.monotonic()
            elif time.monotonic() - last_worker > patience:
                raise EstimationError(
                    f"The cluster has had no worker for {patience:g} s. See the workers' logs, or "
                    "raise timeout under [cluster]."
                )
            for key, task in itertools.islice(tasks, max(4 * max(threads, 1) - len(running), 0)):
                name = f"batchjax-{uuid.uuid4().hex}"
                future = client.submit(_on_worker, __version__, function, task, key=name)
                future.add_done_callback(done.put)
                running[future] = key
            if not running:
                return
            try:
                future = done.get(timeout=1)
                result = future.result(timeout=10)
            except queue.Empty:
                continue
            except TimeoutError:  # its worker died with the result, so it is being run again
                future.add_done_callback(done.put)
                continue
            yield running.pop(future), result
    except KilledWorker as error:
        raise EstimationError(
            "One task ended several workers in turn, perhaps for lack of memory."
        ) from error
    except (FutureCancelledError, OSError) as error:
        raise EstimationError(f"The connection to the cluster was lost: {error}") from error


@contextmanager
def connect(cluster: Cluster) -> Iterator[Any]:
    """A Dask client. A cluster that is started here is also stopped here."""
    if not (find_spec("distributed") and find_spec("dask_jobqueue")):
        raise InputError('A cluster needs Dask. From a clone, run: pip install ".[cluster]"')
    from distributed import Client

    with ExitStack() as stack:
        # The client logs a traceback for a lost connection, which is raised as an error anyway.
        logger = logging.getLogger("distributed.client")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
        try:
            target: Any = cluster.scheduler
            if target is None:
                start = _local if cluster.kind == "local" else job_queue
                target = stack.enter_context(start(cluster))
                target.sync(_start_workers, target, cluster.workers)
            timeout = min(cluster.timeout or 30, 30)
            client = stack.enter_context(Client(target, timeout=timeout, set_as_default=False))
        except (OSError, RuntimeError, ValueError) as error:
            what = (
                f"reach {cluster.scheduler}"
                if cluster.scheduler
                else f"start {cluster.kind} workers"
            )
            raise InputError(f"Cannot {what}: {error}") from error
        yield client


async def _start_workers(cluster: Any, workers: int) -> None:
    """Scale within Dask's event loop, so that a job that is refused raises here."""
    from distributed import Status

    cluster.scale(workers)
    try:
        await cluster
    except RuntimeError:
        # Dask cannot close a cluster that holds a job which never started.
        for job in cluster.workers.values():
            await job.close()
            job.status = Status.closed
        raise


def local_workers(cluster: Cluster) -> dict[int, dict[str, Any]]:
    """The options of each local worker. With ``gpu``, each sees one device of its own."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    devices = visible.split(",") if visible else list(map(str, range(cluster.workers)))
    if cluster.gpu and len(devices) < cluster.workers:
        raise InputError(
            f"{cluster.workers} workers need as many GPUs; {len(devices)} are visible."
        )
    shared = {"host": _LOOPBACK, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    return {
        i: shared
        | _NO_DASHBOARD
        | {
            "env": {"CUDA_VISIBLE_DEVICES": devices[i], "JAX_PLATFORMS": _GPU_FIRST}
            if cluster.gpu
            else {"JAX_PLATFORMS": "cpu"}
        }
        for i in range(cluster.workers)
    }


def _local(cluster: Cluster) -> Any:
    from distributed import Nanny, Scheduler, SpecCluster

    return SpecCluster(
        scheduler={"cls": Scheduler, "options": {"host": _LOOPBACK, "port": 0, **_NO_DASHBOARD}},
        workers={i: {"cls": Nanny, "options": own} for i, own in local_workers(cluster).items()},
        silence_logs=logging.ERROR,
    )


def job_queue(cluster: Cluster) -> Any:
    """A Slurm or PBS cluster with no job yet. A job is one worker, with one GPU if any."""
    from dask.utils import parse_bytes
    from dask_jobqueue import PBSCluster, SLURMCluster

    directives, prologue = list(cluster.directives), list(cluster.prologue)
    more: dict[str, Any] = {}
    if cluster.gpu:
        prologue.append(f"export JAX_PLATFORMS={_GPU_FIRST}")
        if cluster.kind == "slurm":
            directives.insert(0, "--gres=gpu:1")
        else:
            megabytes = -(-parse_bytes(cluster.memory) // 2**20)
            more["resource_spec"] = f"select=1:ncpus={cluster.cores}:mem={megabytes}MB:ngpus=1"
    return (SLURMCluster if cluster.kind == "slurm" else PBSCluster)(
        job_name="batchjax",
        processes=1,
        cores=cluster.cores,
        memory=cluster.memory,
        walltime=cluster.walltime,
        queue=cluster.queue,
        account=cluster.account,
        interface=cluster.interface,
        log_directory=cluster.logs,
        job_extra_directives=directives,
        job_script_prologue=prologue,
        # The last --nthreads counts: one task at a time, which JAX spreads over the job's cores.
        worker_extra_args=[
            *("--nthreads", "1", "--no-dashboard"),
            *("--dashboard-address", _NO_DASHBOARD["dashboard_address"]),
        ],
        scheduler_options={"port": 0, **_NO_DASHBOARD},
        **more,
    )
