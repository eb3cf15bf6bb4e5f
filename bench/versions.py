"""This version beside another, in one run: ``python -m bench.versions [PART ...] [--against DIR]``.

``long`` is studies of long-lived animals. ``usual`` is the rows of ``bench.speed``. ``start`` is
whole processes, with and without kept programs. Every figure comes from a process of its own.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from batchjax.sizes import format_size
from bench.timing import ROOT, command_seconds, hardware, in_fresh_process

BOTH = 'phi="~time", p="~time"'
WORK = """
import time, numpy as np, batchjax as bj
data, seconds = {data}, []
for _ in range({repeats} + 1):
    started = time.perf_counter()
    result = {call}
    seconds.append(time.perf_counter() - started)
found.update(first=seconds[0], warm=float(np.median(seconds[1:] or seconds)))
if isinstance(result, bj.Result):
    found.update(loglik=result.loglik, ess=result.diagnostics.get("min_ess"))
"""


class Work(NamedTuple):
    name: str
    data: str
    call: str = "bj.fit(data)"
    repeats: int = 3

    def run(self, checkout: Path | None = None, **settings: str) -> dict[str, Any]:
        return in_fresh_process(WORK.format(**self._asdict()), checkout, **settings)


def drawn(occasions: int, phi: float, p: float, releases: int, seed: int = 0) -> str:
    return f'bj.simulate("batch", {occasions=}, {phi=}, {p=}, {releases=}, {seed=}).data'


def huggins(occasions: int) -> Work:
    call = f'bj.fit(data, method="huggins", {BOTH})'
    return Work(f"Huggins, {occasions} occasions", drawn(occasions, 0.8, 0.3, 200), call, 1)


LONG = [
    *(Work(f"{k} occasions", drawn(k, 0.99, 0.05, 1000)) for k in (50, 100, 200)),
    Work("365 days", drawn(365, 0.995, 0.02, 200)),
    *(
        Work(f"By time, {name}", drawn(100, 0.97, 0.1, 10_000, seed), f"bj.fit(data, {BOTH})", 1)
        for name, seed in (("none on the boundary", 6), ("two on the boundary", 1))
    ),
    huggins(250),
]


def usual(folder: Path) -> list[Work]:
    loach = f"bj.read_batch({str(folder / 'weatherloach.csv')!r})"
    voles = f"bj.read_histories({str(folder / 'mvole.csv')!r})"
    weeks = 'periods=[7] * 76, phi=0.8, births=210, p_star=0.2, heterogeneity="darroch", spread=0.6'
    cowen = repr(str(ROOT / "examples" / "studies" / "cowen2014.toml"))
    return [
        Work("Weatherloach", loach, repeats=200),
        Work("By time, Wald", loach, f'bj.fit(data, {BOTH}, intervals="wald")', 15),
        Work("Joint", loach, 'bj.fit(data, recruitment="per-capita")', 15),
        Work("1,000 refits", loach, "bj.fit(data, bootstrap=1000)"),
        Work("30 occasions of 2,000", drawn(30, 0.8, 0.3, 2000), repeats=30),
        Work("100 occasions of 10,000", drawn(100, 0.8, 0.3, 10_000), repeats=9),
        Work("The same by time", drawn(100, 0.8, 0.3, 10_000), f"bj.fit(data, {BOTH})"),
        Work("One likelihood", drawn(6, 0.8, 0.3, 12), "bj.loglik(data, 0.8, 0.3)", 500),
        Work("Voles", voles, 'bj.robust(data, periods="6x5")', 500),
        Work(
            "76 weeks",
            f'bj.simulate("robust", {weeks}).data',
            'bj.robust(data, model="Mh", bootstrap=1000)',
        ),
        Work(
            "Cowen's study", "__import__('tempfile')", f"bj.study({cowen}, out=data.mkdtemp())", 0
        ),
    ]


def table(works: list[Work], other: Path | None) -> None:
    print(
        "| Work | Warm | First | Memory | The other: warm, first | Times faster |\n|" + " --- |" * 6
    )
    for work in works:
        ours, cells = work.run(), ["", ""]
        if other and work != huggins(1000):  # too slow in a version that does not pool
            theirs = work.run(other)
            if ours.get("loglik") and abs(ours["loglik"] - theirs["loglik"]) > 1e-6:
                raise SystemExit(f"{work.name}: the log-likelihoods differ. {ours} {theirs}")
            cells = [
                f"{theirs['warm']:.3g}, {theirs['first']:.3g} s",
                f"{theirs['warm'] / ours['warm']:.2f}",
            ]
        times = f"{ours['warm']:.3g} s | {ours['first']:.3g} s | {format_size(ours['peak'])}"
        print(f"| {work.name} | {times} | {' | '.join(cells)} |", flush=True)


def start(file: Path, other: Path | None) -> None:
    imports = ["-c", "import jax, pandas; jax.devices()"]
    print(f"Importing JAX and pandas: {median(command_seconds(imports) for _ in range(7)):.2f} s")
    for checkout in [None, *([other] if other else [])]:
        print(checkout or "This version")
        for flags in ([], ["--bayes"]):
            with tempfile.TemporaryDirectory() as cache:
                arguments = ["-m", "batchjax", "fit", file, *flags]
                empty, *kept = (
                    command_seconds(arguments, checkout, JAX_COMPILATION_CACHE_DIR=cache)
                    for _ in range(3 if flags else 8)
                )
                print(
                    f"  The command {flags}: empty cache {empty:.2f} s, then {median(kept):.2f} s"
                )
                if not (flags or checkout):
                    shared = Work("", f"bj.keep_compiled() and {str(file)!r}", repeats=0)
                    first = shared.run(JAX_COMPILATION_CACHE_DIR=cache)["first"]
                    print(f"  A first fit in Python with that cache, imports too: {first:.2f} s")
        found = Work("", repr(str(file)), "bj.fit(data, bayes=True)", 1).run(checkout)
        times = f"first {found['first']:.1f} s, warm {found['warm']:.2f} s"
        print(f"  Sampling in Python: {times}; {found['ess']:.0f} effective draws")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["long", "usual", "start"], metavar="PART")
    parser.add_argument("--against", type=Path, help="the folder of another version")
    parser.add_argument(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        help="holds weatherloach.csv and mvole.csv",
    )
    arguments = parser.parse_args()
    print(hardware())
    if "long" in arguments.parts:
        table([*LONG, huggins(1000)], arguments.against)
    if not (arguments.data / "weatherloach.csv").exists():
        raise SystemExit(f"{arguments.data} lacks the public data, so the rest is left out.")
    if "usual" in arguments.parts:
        table(usual(arguments.data), arguments.against)
    if "start" in arguments.parts:
        start(arguments.data / "weatherloach.csv", arguments.against)
