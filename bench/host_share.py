"""The share of warm CPU time in programs that would run on a device: ``python -m
bench.host_share``.

It caps what any accelerator can give. The process keeps to one core. The time to pass a program
its arguments counts as the host's: it is that of a program with the same arguments and no work.
"""

import os
import tempfile
import time
import tomllib
from collections import Counter
from collections.abc import Callable
from typing import Any

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax

import batchjax as bj
from batchjax.inference.compiled import Program
from bench.programs import around_programs
from bench.timing import ROOT, hardware


def _nothing(*arrays: Any) -> Any:
    return sum(jax.numpy.ravel(x)[:1].sum() for x in arrays)


def shares(work: Callable[[], Any]) -> tuple[float, float, float]:
    """The seconds in all, the share in any program, and the share in those of float32."""
    seconds: Counter[Any] = Counter()
    idle = jax.jit(_nothing)

    def timed(run: Callable[[], Any], program: Program, arguments: Any, named: Any) -> Any:
        started = time.process_time()
        found = jax.block_until_ready(run())
        middle = time.process_time()
        arrays = [x for x in jax.tree.leaves((arguments, named)) if hasattr(x, "dtype")]
        jax.block_until_ready(idle(*arrays))
        passing = time.process_time() - middle
        seconds[jax.enable_x64.value] += max(middle - started - passing, 0)
        seconds["measuring"] += passing
        return found

    with around_programs(timed):
        work()
        seconds.clear()
        started = time.process_time()
        work()
    total = time.process_time() - started - seconds["measuring"]
    return total, (seconds[True] + seconds[False]) / total, seconds[False] / total


def main() -> None:
    def counts(occasions: int, releases: int) -> bj.BatchData:
        return bj.simulate("batch", releases=releases, occasions=occasions, phi=0.8, p=0.3).data

    def study() -> None:
        with tempfile.TemporaryDirectory() as folder:
            bj.study(plan, out=folder, precision="float32", shard="1/1")

    long, short = counts(100, 10_000), counts(11, 100)
    plan = tomllib.loads((ROOT / "examples" / "studies" / "slurm.toml").read_text())
    del plan["cluster"]
    settings = {"p_star": 0.2, "heterogeneity": "darroch", "spread": 0.6}
    weeks = bj.simulate("robust", periods=[7] * 76, phi=0.8, births=210, **settings).data
    narrow = {"precision": "float32"}
    print(f"{hardware()}\n| Work | Seconds | In programs | In float32 programs |\n|" + " --- |" * 4)
    for name, work in {
        "100 occasions, ~time": lambda: bj.fit(long, phi="~time", p="~time", **narrow),
        "1,000 bootstrap refits": lambda: bj.fit(short, bootstrap=1000, **narrow),
        "A simulation study": study,
        "Robust design, 1,000 replicates": lambda: bj.robust(
            weeks, model="Mh", bootstrap=1000, **narrow
        ),
    }.items():
        print("| {} | {:.2f} | {:.0%} | {:.0%} |".format(name, *shares(work)), flush=True)


if __name__ == "__main__":
    main()
