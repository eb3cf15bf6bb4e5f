"""The description of a cluster, from a study file and the options."""

from __future__ import annotations

import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from batchjax.errors import InputError
from batchjax.options import choice, number, read_device, refuse_unknown

QUEUES = ("slurm", "pbs")


@dataclass(frozen=True)
class Cluster:
    """The ``[cluster]`` section of a study file, and the ``device`` that its workers are for."""

    kind: str = "local"
    workers: int = 1
    scheduler: str | None = None
    gpu: bool = False
    timeout: float | None = None
    tls: bool = True
    interface: str | None = None
    cores: int = 1
    memory: str = "4GB"
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    logs: str | None = None
    directives: list[str] = field(default_factory=list)
    prologue: list[str] = field(default_factory=list)
    device: str | None = None

    @property
    def platform(self) -> str | None:
        return "gpu" if self.gpu else read_device(self.device)[0]

    @property
    def workers_device(self) -> str | None:
        """What a task must ask for. A worker that is started here sees only its own GPU."""
        return "gpu" if self.platform == "gpu" and not self.scheduler else self.device

    @property
    def lifetime(self) -> float | None:
        """The seconds after which a job's worker retires, a little short of its walltime."""
        match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", self.walltime.strip())
        if not match:  # such as UNLIMITED
            return None
        numbers = [int(part) for part in match[2].split(":")]
        # After days come hours. Otherwise the last is seconds, but alone it is minutes to Slurm.
        units = [3600, 60, 1][: len(numbers)] if match[1] else [3600, 60, 1][-len(numbers) :]
        if self.kind == "slurm" and not match[1] and len(numbers) == 1:
            units = [60]
        seconds = 86400 * int(match[1] or 0) + sum(map(operator.mul, numbers, units))
        return seconds - min(max(seconds / 10, 20), seconds / 3, 600) or None


def choose_cluster(
    section: Mapping[str, Any],
    scheduler: str | None,
    workers: int | None,
    device: str | None = None,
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
    platform = read_device(device)[0]
    if not section:
        return None
    cluster = replace(_checked(dict(section)), device=device)
    if cluster.gpu and platform not in (None, "gpu"):
        raise InputError(f"The cluster has gpu = true, and the device is {device}. Keep one.")
    return cluster


def _checked(section: dict[str, Any]) -> Cluster:
    kind = choice("The cluster's kind", section.get("kind", "local"), ("local", *QUEUES))
    if "scheduler" in section:
        refuse_unknown(section, ("scheduler", "timeout"), "A cluster with a scheduler")
    elif kind == "local":
        refuse_unknown(section, ("kind", "workers", "gpu", "timeout", "tls"), "A local cluster")
    else:
        refuse_unknown(
            section, [x.name for x in fields(Cluster) if x.name != "device"], "[cluster]"
        )
        if "interface" not in section:
            raise InputError(
                f"A {kind} cluster needs interface, the network on which its nodes reach one "
                'another, such as "ib0".'
            )
    for name, value in section.items():
        if name in ("workers", "cores", "timeout"):
            section[name] = number(name, value, 1, 10**7, whole=True)
        elif name in ("directives", "prologue"):
            if not isinstance(value, list) or not all(isinstance(line, str) for line in value):
                raise InputError(f"{name} must be a list of lines, each in quotes.")
        elif not isinstance(value, bool if name in ("gpu", "tls") else str):
            kind = "true or false" if name in ("gpu", "tls") else "in quotes"
            raise InputError(f"{name} must be {kind}.")
    return Cluster(**section)
