"""Timing, and running code in a fresh process or in R."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from batchjax import HistoryData, study
from batchjax.inference.devices import cores

ROOT = Path(__file__).resolve().parents[1]


class Timing(NamedTuple):
    first: float  # with compilation
    warm: float  # the median of later calls
    cores: float  # CPU time over wall time, in those
    result: Any

    @property
    def cpu(self) -> float:
        """The CPU time of a warm call."""
        return self.warm * self.cores


def timed(call: Callable[[], Any], repeats: int = 5) -> Timing:
    wall, cpu = [], []
    for _ in range(repeats + 1):
        started = time.perf_counter(), time.process_time()
        result = call()
        wall.append(time.perf_counter() - started[0])
        cpu.append(time.process_time() - started[1])
    later = slice(1 if repeats else 0, None)
    return Timing(wall[0], median(wall[later]), sum(cpu[later]) / sum(wall[later]), result)


@contextmanager
def compilations() -> Iterator[list[str]]:
    """Collect an entry for each program that JAX compiles."""
    from jax import monitoring

    seen: list[str] = []

    def listen(event: str, seconds: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        monitoring.unregister_event_duration_listener(listen)


def environment(checkout: Path | None = None, **settings: str) -> dict[str, str]:
    """For a process with no cache of programs, that runs this version or the one in
    ``checkout``."""
    kept = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    folder = (checkout or ROOT).resolve()
    paths = os.pathsep.join(map(str, (folder, folder / "kernels")))
    return kept | {"PYTHONPATH": paths, "PYTHONSAFEPATH": "1"} | settings


def in_fresh_process(code: str, checkout: Path | None = None, **settings: str) -> dict[str, Any]:
    """Run code that fills the dict ``found``; add the process's peak resident bytes."""
    report = (
        "import json; status = open('/proc/self/status').read().split('VmHWM:')[1]\n"
        "print(json.dumps(found | {'peak': int(status.split()[0]) * 1024}))"
    )
    script = f"found = {{}}\n{code}\n{report}"
    command, env = [sys.executable, "-c", script], environment(checkout, **settings)
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=env))


def command_seconds(arguments: list[Any], checkout: Path | None = None, **settings: str) -> float:
    """The wall time of Python with these arguments."""
    command, started = [sys.executable, *map(str, arguments)], time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=environment(checkout, **settings))
    return time.perf_counter() - started


def study_summary(plan: dict[str, Any]) -> Any:
    """Run a simulation study on every core, and keep only its summary."""
    with tempfile.TemporaryDirectory() as folder:
        return study(plan, out=folder, workers=cores()).tables["summary"]


def has_peer(package: str) -> bool:
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(
        ["Rscript", "-e", f"library({package})"], capture_output=True
    ).returncode


@cache
def in_r(code: str) -> list[float]:
    """The numbers on the last line that the code prints. The same code is run only once."""
    output = subprocess.check_output(["Rscript", "-e", code], text=True, stderr=subprocess.DEVNULL)
    return [float(x) for x in output.splitlines()[-1].split()]


def in_rcapture(code: str, data: HistoryData) -> list[float] | None:
    """``in_r``, with the histories as the matrix ``X``; None if Rcapture is not installed."""
    if not has_peer("Rcapture"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "histories.txt")
        np.savetxt(table, np.repeat(data.histories, data.freq, axis=0), "%d")
        return in_r(f'library(Rcapture); X <- as.matrix(read.table("{table.as_posix()}")); {code}')


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next(
        (x.split(": ")[1] for x in lines if x.startswith("model name")), platform.machine()
    )
    return f"{model}, {cores()} cores, Python {platform.python_version()}, JAX {jax.__version__}"
