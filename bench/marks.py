"""Reused, removed and lost marks: ``python -m bench.marks coverage`` or ``scaling``."""

import argparse
from functools import partial

import batchjax as bj
from bench.timing import hardware, study_summary, timed

RATES = {"phi": 0.8, "p": 0.2}
_OPEN = {"N": 6000, "occasions": 12}
DESIGNS = {
    "Lethal traps": _OPEN | {"recaptures": "removed"},
    "4 rotating colours": _OPEN | {"colours": 4},
    "4 rotating colours, a fifth removed": _OPEN | {"colours": 4, "loss": 0.2},
    "A colour for each of 4 periods": {"N": 3000, "periods": "4x3"},
    "Mark loss, known": _OPEN | {"retention": 0.9},
    "Mark loss, from a trial": _OPEN | {"retention": 0.9, "trial": 20},
    "Reared, lethal traps, mark loss from a trial": _OPEN
    | {"reared": True, "releases": [1500, 0, 0] * 4, "colours": 2, "lead": 1}
    | {"recaptures": "removed", "retention": 0.9, "trial": 20},
}
SCALED = {
    "Put back": {},
    "Long-lived, `phi` 0.97": {"phi": 0.97},
    "Lethal traps": {"recaptures": "removed"},
    "99% removed": {"loss": 0.99},
}


def coverage(studies: int) -> None:
    print(f"Coverage in {studies} studies, %; for N the mean over occasions (and the range)")
    print("| Design | Method | `phi` | `p` | `N` | Failed |\n|" + " --- |" * 6)
    for name, settings in DESIGNS.items():
        plan = {"kind": "batch", "methods": ["exact", "huggins"], "replicates": studies, "seed": 1}
        summary = study_summary(plan | {"settings": RATES | settings})
        for method, rows in summary.groupby("method", sort=False):
            phi, p, size = (100 * rows.coverage[rows.parameter == x] for x in ("phi", "p", "N"))
            sizes = f"{size.mean():.1f} ({size.min():.1f} to {size.max():.1f})"
            cells = [name, method, f"{phi.item():.1f}", f"{p.item():.1f}", sizes, rows.failed.max()]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


def scaling() -> None:
    print(f"{hardware()}\n100 occasions and 5 rotating colours: seconds, and kernels")
    print("| Design | 1,000 to a release | 1,000,000 | Ratio | First call |\n|" + " --- |" * 5)
    for name, design in SCALED.items():
        timings = []
        for releases in (1000, 10**6):
            settings = {"occasions": 100, "releases": releases, "colours": 5} | RATES | design
            timings.append(timed(partial(bj.fit, bj.simulate("batch", **settings).data), 5))
            result = timings[-1].result
            assert (result.method, result.converged) == ("exact", True)
        cells = [f"{x.warm:.3f} ({', '.join(x.result.diagnostics['kernels'])})" for x in timings]
        ratio, first = timings[1].warm / timings[0].warm, timings[0].first
        print(f"| {name} | {' | '.join(cells)} | {ratio:.2f} | {first:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "scaling"])
    parser.add_argument("--studies", type=int, default=1000)
    given = parser.parse_args()
    coverage(given.studies) if given.what == "coverage" else scaling()
