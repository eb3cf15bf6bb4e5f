"""Runs independent tasks in this process, or on a Dask cluster."""

import itertools
import queue
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from batchjax._version import __version__
from batchjax.errors import EstimationError, InputError
from batchjax.inference.devices import place
from batchjax.studies.cluster import QUEUES, Cluster
from batchjax.studies.workers import connect, replace_workers

_FRUITLESS_JOBS = 3  # for each worker, in a row, before the run gives up


def run_tasks(
    function: Callable[[Any], Any], tasks: Iterable[tuple[Any, Any]], cluster: Cluster | None
) -> Generator[tuple[Any, Any], None, None]:
    """Yield ``(key, function(task))`` once for each ``(key, task)``, as they finish."""
    if cluster is None:
        yield from ((key, function(task)) for key, task in tasks)
        return
    with connect(cluster) as client:
        yield from _gather(client, function, iter(tasks), cluster)


def _on_worker(version: str, device: str | None, function: Callable[[Any], Any], task: Any) -> Any:
    if version != __version__:
        raise InputError(f"A worker has batchjax {__version__}, but this machine has {version}.")
    try:  # JAX falls back to the CPU without a word
        place(device, "float32")
    except InputError as error:
        raise InputError(f"On a worker: {error}") from None
    return function(task)


class _Crew:
    """Watches a cluster's workers, and submits a job in place of each that ends."""

    def __init__(self, client: Any, cluster: Cluster) -> None:
        self.client, self.cluster = client, cluster
        self.has_jobs = cluster.kind in QUEUES
        self.patience = cluster.timeout or (3600 if self.has_jobs else 120)
        self.names: set[str] = set()
        self.last_seen, self.fruitless = time.monotonic(), 0

    def threads(self) -> int:
        """The number of tasks that can run now."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        names = {worker["name"] for worker in workers}
        if self.has_jobs and (gone := self.names - names):
            self._replace(gone)
        self.names = names
        if names:
            self.last_seen = time.monotonic()
        elif time.monotonic() - self.last_seen > self.patience:
            raise EstimationError(
                f"The cluster has had no worker for {self.patience:g} s. See the workers' logs, or "
                "raise timeout under [cluster]."
            )
        return sum(worker["nthreads"] for worker in workers)

    def _replace(self, gone: set[str]) -> None:
        self.fruitless += len(gone)
        if self.fruitless >= _FRUITLESS_JOBS * self.cluster.workers:
            raise EstimationError(
                f"{self.fruitless} jobs in a row ended before any task was done. Raise walltime "
                f"({self.cluster.walltime}) under [cluster], or lower chunk."
            )
        jobs = self.client.cluster
        try:
            jobs.sync(replace_workers, jobs, gone, self.cluster.workers)
        except RuntimeError as error:
            raise EstimationError(f"Cannot replace a job that ended: {error}") from error


def _gather(
    client: Any, function: Callable[[Any], Any], tasks: Iterator[tuple[Any, Any]], cluster: Cluster
) -> Iterator[tuple[Any, Any]]:
    """Keep the workers supplied. Dask runs a task again if its worker dies."""
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    running: dict[Any, Any] = {}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    crew = _Crew(client, cluster)
    try:
        while True:
            threads = crew.threads()
            for key, task in itertools.islice(tasks, max(4 * max(threads, 1) - len(running), 0)):
                name = f"batchjax-{uuid.uuid4().hex}"
                future = client.submit(
                    _on_worker, __version__, cluster.workers_device, function, task, key=name
                )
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
            crew.fruitless = 0
            yield running.pop(future), result
    except KilledWorker as error:
        raise EstimationError(
            "One task ended several workers in turn, perhaps for lack of memory."
        ) from error
    except (FutureCancelledError, OSError) as error:
        raise EstimationError(f"The connection to the cluster was lost: {error}") from error
