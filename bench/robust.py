"""Speed and scaling of the robust design: ``python -m bench.robust [--voles FILE]``.

Times are of whole calls with their result tables. Each first call, which compiles, is shown apart.
The voles are Rcapture's ``mvole`` as a CSV file; without it, a study of its size is simulated.
``--losses`` instead checks the intervals where traps kill.
"""

import argparse
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import batchjax as bj
from bench.timing import in_rcapture, timed
from tests.oracles.robust import trapped

VOLES = Path(__file__).resolve().parents[2] / "shared" / "data" / "mvole.csv"
PEER = """
fit <- function() robustd.0(X, vt = rep(5, 6), vm = "M0", neg = FALSE)
found <- fit()
taken <- replicate(3, system.time(fit()))
cat(median(taken[3, ]), median(taken[1, ] + taken[2, ]), found$N[, 1])
"""


def peak_megabytes(call: Callable[[], Any]) -> float:
    """The most that a call allocates on the host. The kernels' own buffers have a fixed size."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def devices(weeks: int, phi: float, births: float) -> bj.HistoryData:
    settings = {"p_star": 0.2, "heterogeneity": "darroch", "spread": 0.6}
    return bj.simulate("robust", periods=[7] * weeks, phi=phi, births=births, **settings).data


def run(path: Path) -> None:
    if path.is_file():
        voles = bj.read_histories(path)
    else:
        print(f"{path.name} is absent, so a study of its size is simulated.")
        voles = bj.simulate("robust", periods=[5] * 6, phi=0.7, N=65, p=0.5).data

    def small() -> bj.Result:
        return bj.robust(voles, periods=[5] * 6, model="M0")

    timing = timed(small, 200)
    first, ours = timing.first, np.array([timing.warm, timing.cpu])
    print(f"Voles, M0: first {first:.1f} s, warm {1e3 * ours[0]:.1f} ms (CPU {1e3 * ours[1]:.1f})")
    peer = in_rcapture(PEER, voles)
    if peer is None:
        print("  Rcapture is not installed, so there are no ratios to it.")
    else:
        gap = np.abs(small().estimates["estimate"][:6].to_numpy() / peer[2:] - 1).max()
        if gap > 1e-4:
            raise SystemExit(f"The estimates of N differ from Rcapture's by {gap:.1e}.")
        wall, cpu = peer[:2] / ours
        print(f"  Rcapture's robustd.0: {peer[0]:.2f} s, with the same N to {gap:.0e}")
        print(f"  {wall:.0f} times faster (by CPU time {cpu:.0f}); the target is 300")

    studies = {
        "76 weeks": devices(76, 0.8, 210),
        "10 times the animals": devices(76, 0.8, 2100),
        "10 times the periods": devices(760, 0.99, 11),
    }
    print("\nMh Darroch, weeks of 7 days. Ratios are to the first study; the target is at most 12.")
    for replicates in (0, 1000):
        base = None
        for name, data in studies.items():

            def large(data: bj.HistoryData = data, replicates: int = replicates) -> bj.Result:
                return bj.robust(data, model="Mh", bootstrap=replicates)

            timing = timed(large, 1 if replicates else 5)
            first, warm = timing.first, np.array([timing.warm, timing.cpu])
            cost = np.append(warm, peak_megabytes(large))
            base = cost if base is None else base
            print(
                f"{name}, {data.freq.sum():,} animals, {replicates} replicates: "
                f"first {first:.2f} s, warm {cost[0]:.3f} s (CPU {cost[1]:.3f}), {cost[2]:.0f} MB;"
                " ratios {:.1f} ({:.1f}), {:.1f}".format(*cost / base)
            )
            if replicates and peer is not None and base is cost:
                wall, cpu = warm / peer[:2]
                print(f"  {wall:.2f} of Rcapture's one vole fit (CPU {cpu:.2f}); the target is 1")


def losses(replicates: int = 1000) -> None:
    """Individual animals, in 5 periods of 4 occasions. A tenth of the captures are losses."""
    methods = {
        "sequential": {},
        "kendall": {"method": "kendall"},
        "Mt, constant survival": {"model": "Mt", "phi": "~1"},
    }
    covered: dict[tuple[str, str], list[float]] = {}
    for seed in range(replicates):
        histories, lost, alive = trapped(
            np.random.default_rng(seed), 800, 300, 0.75, 0.2, 0.1, [4] * 5
        )
        for name, options in methods.items():
            rows = bj.robust(
                bj.HistoryData(histories, lost=lost), periods="5x4", **options
            ).estimates
            for parameter, truth in {"N": alive, "phi": 0.75, "births": 300}.items():
                own = rows[rows["parameter"] == parameter]
                inside = (own["lower"] <= truth) & (truth <= own["upper"])
                covered.setdefault((name, parameter), []).append(inside.mean())
    for (name, parameter), shares in covered.items():
        print(f"{name}: {parameter} is covered {np.mean(shares):.1%} of the time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voles", type=Path, default=VOLES)
    parser.add_argument("--losses", action="store_true")
    arguments = parser.parse_args()
    if arguments.losses:
        losses()
    else:
        run(arguments.voles)
