"""Starts Dask workers on this machine or as jobs, and connects to them."""

import itertools
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from batchjax.errors import InputError
from batchjax.options import read_device
from batchjax.studies.cluster import Cluster

_LOOPBACK = "127.0.0.1"
# Dask serves health pages even with its dashboard off, and by default on every interface.
_NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
_COUNT_GPUS = "from batchjax.inference.devices import found_devices as f; print(len(f('gpu')))"


@contextmanager
def connect(cluster: Cluster) -> Iterator[Any]:
    """A Dask client. A cluster that is started here is also stopped here."""
    needed = [
        "distributed",
        "dask_jobqueue",
        *["cryptography"] * (cluster.tls and not cluster.scheduler),
    ]
    if not all(map(find_spec, needed)):
        raise InputError(
            "A cluster needs Dask, and cryptography for its TLS. From a clone, run: "
            'pip install ".[cluster]"'
        )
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


async def replace_workers(cluster: Any, names: set[str], workers: int) -> None:
    """End the jobs of these workers, which have gone, and submit as many new ones."""
    await cluster.scale_down(names)
    await _start_workers(cluster, workers)


def local_workers(cluster: Cluster) -> dict[int, dict[str, Any]]:
    """The options of each local worker. With GPUs, each sees one of its own."""
    settings: list[dict[str, str]] = [{"JAX_PLATFORMS": "cpu"}] * cluster.workers
    if cluster.platform == "gpu":
        settings = [{"CUDA_VISIBLE_DEVICES": name} for name in _gpus(cluster)]
    elif cluster.platform == "tpu":
        if cluster.workers > 1:
            raise InputError("One process has the use of a machine's TPU. Give --workers 0 or 1.")
        settings = [{}]
    shared = {"host": _LOOPBACK, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    return {i: shared | _NO_DASHBOARD | {"env": settings[i]} for i in range(cluster.workers)}


def _gpus(cluster: Cluster) -> list[str]:
    """Another process counts them, so that this one takes none of their memory."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        quiet = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        found = subprocess.run([sys.executable, "-c", _COUNT_GPUS], env=quiet, capture_output=True)
        listed = ",".join(map(str, range(int((found.stdout.split() or [b"0"])[-1]))))
    visible = list(
        itertools.takewhile(lambda x: x not in ("", "-1"), listed.replace(" ", "").split(","))
    )
    if numbers := read_device(cluster.device)[1]:
        if max(numbers) >= len(visible):
            raise InputError(
                f"There is no device {cluster.device}; {len(visible)} GPUs are visible."
            )
        visible = [visible[number] for number in numbers]
    if len(visible) < cluster.workers:
        raise InputError(
            f"{cluster.workers} workers need as many GPUs; {len(visible)} are visible."
        )
    return visible


def _local(cluster: Cluster) -> Any:
    from distributed import Nanny, Scheduler, Security, SpecCluster

    workers = local_workers(cluster)
    security = Security.temporary() if cluster.tls else None
    secured = {"security": security, "protocol": "tls" if cluster.tls else "tcp"}
    listening = {"host": _LOOPBACK, "port": 0, **_NO_DASHBOARD}
    return SpecCluster(
        scheduler={"cls": Scheduler, "options": listening | secured},
        workers={i: {"cls": Nanny, "options": own | secured} for i, own in workers.items()},
        security=security,
        silence_logs=logging.ERROR,
    )


def _credentials_folder(kind: str) -> str:
    """Jobs read their key from a file, which only this user can read, and which ends with the
    run."""
    import dask
    from platformdirs import user_cache_path

    if chosen := dask.config.get(f"jobqueue.{kind}.shared-temp-directory", None):
        return chosen
    folder = user_cache_path("batchjax", appauthor=False) / "credentials"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return str(folder)


def job_queue(cluster: Cluster) -> Any:
    """A Slurm or PBS cluster with no job yet. A job is one worker, with one GPU if any."""
    from dask.utils import parse_bytes
    from dask_jobqueue import PBSCluster, SLURMCluster

    directives, prologue = list(cluster.directives), list(cluster.prologue)
    more: dict[str, Any] = {}
    if cluster.tls:
        more = {"security": True, "shared_temp_directory": _credentials_folder(cluster.kind)}
    retiring = ["--lifetime", f"{cluster.lifetime:.0f}s"] if cluster.lifetime else []
    if cluster.platform == "gpu":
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
            *retiring,
        ],
        scheduler_options={"port": 0, **_NO_DASHBOARD},
        **more,
    )
