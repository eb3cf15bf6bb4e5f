"""Where a computation runs, at what precision, and how much memory it may use."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from batchjax.errors import InputError
from batchjax.options import PLATFORMS, read_device, read_precision
from batchjax.sizes import format_size, parse_size

if TYPE_CHECKING:
    import pandas as pd

_EXTRAS = {"gpu": "cuda", "tpu": "tpu"}
# The budget covers the computation's own buffers; the rest is left to the compiler and the data.
_SHARE = 0.5


class Budget(NamedTuple):
    """Bytes that the computation's buffers may take on one device, and what set the figure."""

    size: int
    source: str


@dataclass(frozen=True)
class Placement:
    """The devices that share the heavy work, and its precision."""

    devices: tuple[Any, ...]
    precision: str = "float64"

    @property
    def platform(self) -> str:
        return platform_of(self.devices[0])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.precision)

    @property
    def wide(self) -> Any:
        """The device for what stays in float64."""
        return with_float64(self.devices[0])

    @property
    def name(self) -> str:
        count = len(self.devices)
        return self.platform if count == 1 else f"{self.platform} x {count}"

    def in_float64(self) -> Placement:
        return Placement((self.wide,) if self.platform == "tpu" else self.devices)

    def budget(self, max_memory: str | float | None = None) -> Budget:
        """The host holds the inputs and results of every piece, so its memory counts too."""
        if max_memory is not None:
            return Budget(parse_size(max_memory), "max-memory")
        size, source = min([host_memory(), *filter(None, map(_free_memory, self.devices))])
        return Budget(int(size * _SHARE), f"half of {source}")


def place(device: str | None = None, precision: str = "float64") -> Placement:
    """Resolve ``cpu``, ``gpu`` or ``tpu`` (all of that kind), or ``gpu:0,2`` (some of them)."""
    precision, (platform, numbers) = read_precision(precision), read_device(device)
    found = found_devices(platform)
    if not found or max(numbers, default=0) >= len(found):
        present = ", ".join(f"{p}:{i}" for p in PLATFORMS for i in range(len(found_devices(p))))
        extra = _EXTRAS.get(platform or "") if not found else None
        advice = f" It needs the `{extra}` extra and a driver." if extra else ""
        if allowed := os.environ.get("JAX_PLATFORMS"):
            advice += f" JAX_PLATFORMS is {allowed}."
        raise InputError(
            f"There is no device {device or 'to compute on'}. JAX finds: "
            f"{present or 'none'}.{advice}"
        )
    if platform == "tpu" and precision == "float64":
        raise InputError("A TPU has no float64. Use --precision float32, or --device cpu.")
    return Placement(tuple([found[n] for n in numbers] or found), precision)


def platform_of(device: Any) -> str:
    return device.platform


def with_float64(device: Any) -> Any:
    """This device, or the host in place of a TPU."""
    if platform_of(device) != "tpu":
        return device
    if not (hosts := found_devices("cpu")):
        raise InputError(
            "A TPU has no float64, so the host is needed too. Set JAX_PLATFORMS=tpu,cpu."
        )
    return hosts[0]


def found_devices(platform: str | None) -> list[Any]:
    """By default, those that JAX prefers."""
    import jax

    try:
        return jax.local_devices(backend=platform)
    except (RuntimeError, AssertionError):  # the latter where JAX_PLATFORMS leaves it none at all
        return []


def devices() -> pd.DataFrame:
    """The devices that JAX finds, with the default memory budget of each.

    It raises no error of its own.

    Returns:
        A row for each ``device``, with its ``kind``, whether it is a ``default``, its ``budget``
        and where that comes from.

    Examples:
        >>> "cpu:0" in list(bj.devices()["device"])
        True
    """
    import pandas as pd

    rows, usual = [], place().platform
    for platform in PLATFORMS:
        for number, device in enumerate(found_devices(platform)):
            budget = Placement((device,)).budget()
            rows.append(
                {
                    "device": f"{platform}:{number}",
                    "kind": device.device_kind,
                    "default": platform == usual,
                    "budget": format_size(budget.size),
                    "budget_from": budget.source,
                }
            )
    return pd.DataFrame(rows)


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error from NumPy or XLA reports a failed allocation."""
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text


def _free_memory(device: Any) -> tuple[int, str] | None:
    stats = device.memory_stats() if device.platform != "cpu" else None
    if not (stats and "bytes_limit" in stats):
        return None
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0), "the device's free memory"


def host_memory(root: Path = Path("/")) -> tuple[int, str]:
    """The least of free memory and the room under each limit on this process."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [(psutil.virtual_memory().available, "free memory")]
    limits += [
        (limit - used.rss, "the room under the cgroup limit") for limit in _cgroup_limits(root)
    ]
    per_node, per_cpu = (os.environ.get(f"SLURM_MEM_PER_{x}", "") for x in ("NODE", "CPU"))
    cpus = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "1")
    with suppress(ValueError):
        # Slurm counts in MiB, and 0 means the whole node.
        if allocation := int(per_node) if per_node else int(per_cpu) * int(cpus):
            limits.append((allocation * 2**20 - used.rss, "the room in Slurm's allocation"))
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", 0))):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            limits.append((limit - taken, "the room under the process's memory limit"))
    size, source = min(limits)
    return max(size, 0), source


def _cgroup_limits(root: Path) -> list[int]:
    """The memory limits of this process's control group and its parents, version 1 or 2."""
    limits = []
    with suppress(OSError):
        for file in _cgroup_files(root, (root / "proc/self/cgroup").read_bytes()):
            with suppress(OSError, ValueError):  # "max" is no limit
                limits.append(int(file.read_bytes()))
    return limits


@cache
def _cgroup_files(root: Path, membership: bytes) -> list[Path]:
    files = []
    for line in os.fsdecode(membership).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own, top = Path(path.lstrip("/")), root / "sys/fs/cgroup" / controllers
        files += [top / folder / name for folder in (own, *own.parents)]
    return [file for file in files if file.exists()]
