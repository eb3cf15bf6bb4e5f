"""How the open and closed models scale, and how they compare with Rcapture.

Run as ``python -m bench.open_closed``. Times are CPU seconds of a second call, so without
compilation.
"""

from functools import partial

import numpy as np

import batchjax as bj
from batchjax.histories.open.many import estimate_many
from batchjax.histories.statistics import summarise
from bench.timing import in_rcapture, timed

ANALYSES = {
    "Jolly-Seber": ("open", {}),
    "CJS, constant": ("open", {"model": "cjs"}),
    "POPAN, constant": ("open", {"model": "popan", "births": "~1"}),
    "M0, Mb, Mbh": ("closed", {"model": "M0,Mb,Mbh"}),
    "Mt": ("closed", {"model": "Mt"}),
    "Mh Darroch": ("closed", {"model": "Mh", "heterogeneity": "darroch"}),
    "Mth Darroch": ("closed", {"model": "Mth", "heterogeneity": "darroch"}),
    "Coverage": ("closed", {"model": "coverage", "bootstrap": 200}),
    "All closed models": ("closed", {"bootstrap": 200}),
}


def simulate(kind, animals, occasions, seed=1):
    """One row for each animal, so that reading the rows is part of the cost."""
    if kind == "open":
        settings = {"phi": 0.8, "p": 0.4}
    else:
        settings = {"p": 2 / occasions, "heterogeneity": "normal", "spread": 0.5}
    data = bj.simulate(kind, N=animals, occasions=occasions, seed=seed, **settings).data
    return bj.HistoryData(np.repeat(data.histories, data.freq, axis=0))


def scaling():
    print("5,000 animals and 10 occasions; then the ratios for ten times as many of each")
    for name, (kind, options) in ANALYSES.items():
        base, animals, occasions = (
            timed(partial(getattr(bj, kind), simulate(kind, *size), **options), 1).cpu
            for size in ((5_000, 10), (50_000, 10), (5_000, 100))
        )
        ratios = f"animals {animals / base:5.1f}   occasions {occasions / base:5.1f}"
        print(f"  {name:18} {base:6.3f} s   {ratios}", flush=True)


def many():
    rates = (0.2, 0.5, 0.8)
    sets = [
        bj.simulate("open", N=size, occasions=7, phi=phi, p=p, seed=seed).data
        for size in (200, 1000)
        for phi in rates
        for p in rates
        for seed in range(100)
    ]
    rows = [np.concatenate([getattr(data, x) for data in sets]) for x in ("histories", "freq")]
    index = np.repeat(np.arange(len(sets)), [len(data.freq) for data in sets])
    statistics = summarise(bj.HistoryData(*rows), [1] * 7, group=index)
    for births in ("~1", "~time"):
        taken = timed(partial(estimate_many, statistics, births=births), 1).cpu
        print(f"{len(sets):,} POPAN fits of 7 occasions, births{births}: {taken:.1f} s")


def peer():
    for kind, call, options in (
        ("closed", "closedp(X)", {"model": "M0,Mt,Mh,Mth,Mb,Mbh"}),
        ("open", "openp(X, neg=FALSE)", {}),
    ):
        for occasions in (6, 12):
            data = simulate(kind, 2_000, occasions)
            ours = timed(partial(getattr(bj, kind), data, **options), 1).cpu
            found = in_rcapture(f"cat(sum(system.time(suppressWarnings({call}))[1:2]))", data)
            if found is None:
                return print("Rcapture is not installed, so there is no comparison.")
            (theirs,) = found
            print(f"{call}, {occasions} occasions: {theirs:.2f} s, {theirs / ours:.1f} times ours")


if __name__ == "__main__":
    scaling()
    many()
    peer()
