"""Runs past a trap: the published totals, the time of a fit, and the coverage of its intervals.

    python -m bench.runs                      # needs trinity.csv, conne.csv and weatherloach.csv
    python -m bench.runs --coverage [NAME...]

BTSPAS needs JAGS and takes many minutes, so it is not run. Its values are those of its vignettes.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import batchjax as bj
from batchjax.data.runs import RunData
from bench.timing import timed

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PUBLISHED = {"Trinity": (5_784_225, 520_651), "Conne": (70_750, 2_982)}

WEEKLY = {"N": 1_000_000, "occasions": 24, "releases": 600, "p": 0.06, "p_sd": 0.5, "run_sd": 0.5}
TRAVEL = {"travel": 1.5, "spread": 0.5, "travel_sd": 0.25}
GAPS = {
    "missing": [7, 13, 14],
    "releases": [0 if j in (1, 2, 10, 18) else 600 for j in range(1, 25)],
}
SPARSE = {"N": 5_000, "releases": 40, "p": 0.1}

Study = Callable[[int], tuple[RunData, float]]


def simulated(**settings: Any) -> Study:
    return lambda seed: (bj.simulate("run", seed=seed, **settings).data, settings["N"])


def not_the_model(seed: int) -> tuple[RunData, float]:
    """Two peaks, capture that drifts with the flow, and travel times from a gamma distribution."""
    rng, k = np.random.default_rng(seed), 24
    week, drift = np.arange(k), rng.normal(0, 0.5, k)
    for j in range(1, k):
        drift[j] = 0.7 * drift[j - 1] + np.sqrt(1 - 0.7**2) * drift[j]
    p = expit(logit(0.06) + drift)
    shape = np.exp(-(((week - 7) / 2.5) ** 2) / 2) + 0.6 * np.exp(-(((week - 16) / 3) ** 2) / 2)
    run = rng.poisson(100_000 * shape * np.exp(rng.normal(0, 0.4, k)))
    recaptures = np.zeros((k, k))
    for i in range(k):
        passing = i + rng.gamma(3, 0.6 * np.exp(rng.normal(0, 0.2)), 600).astype(int)
        recaptures[i] = rng.binomial(np.bincount(passing, minlength=k)[:k], p)
    missing = np.where(np.isin(week + 1, GAPS["missing"]), np.nan, 0)
    return RunData([600] * k, recaptures + missing, rng.binomial(run, p) + missing), run.sum()


SCENARIOS: dict[str, Study] = {
    "plain": simulated(**WEEKLY),
    "gaps": simulated(**WEEKLY | GAPS),
    "travel": simulated(**WEEKLY | TRAVEL),
    "travel-gaps": simulated(**WEEKLY | TRAVEL | GAPS),
    "sparse": simulated(**WEEKLY | SPARSE),
    "steady": simulated(**WEEKLY | {"p_sd": 0, "run_sd": 0}),
    "not-the-model": not_the_model,
}


def coverage(names: list[str], replicates: int) -> None:
    for name in names or SCENARIOS:
        rows = []
        for seed in range(replicates):
            data, truth = SCENARIOS[name](seed)
            fit = bj.petersen(data)
            total, pooled = fit.estimates.iloc[0], fit.tables["pooled"].iloc[-1]
            said = " ".join(fit.warnings)
            rows.append(
                {
                    "covered": fit.converged and total["lower"] <= truth <= total["upper"],
                    "too low": total["upper"] < truth,
                    "too high": total["lower"] > truth,
                    "failed": not fit.converged or total["status"] != "ok",
                    "bias": total["estimate"] / truth - 1,
                    "se": total["se"] / truth,
                    "Chapman covered": pooled["lower"] <= truth <= pooled["upper"],
                    "outlier named": "Out of line" in said,
                    "poor fit": "c-hat" in said,
                }
            )
        table = pd.DataFrame(rows)
        figures = [f"{column} {share:.1%}" for column, share in table.mean().items()]
        print(f"{name}: {', '.join(figures)}, sd {table['bias'].std():.1%}", flush=True)


def published(folder: Path) -> None:
    trinity = pd.read_csv(folder / "trinity.csv", index_col="week").astype(float)
    for week, column in ((11, "unmarked"), (38, "released"), (41, "recaptured")):
        trinity.loc[week, column] = np.nan
    loach = bj.read_batch(folder / "weatherloach.csv")
    yardsticks = {
        intervals: timed(
            lambda x=intervals: bj.fit(loach, phi="~time", p="~time", intervals=x)
        ).warm
        for intervals in ("auto", "wald")
    }
    fits = {
        "Trinity": timed(lambda: bj.petersen(trinity, jumps="22,39")),
        "Conne": timed(lambda: bj.petersen(folder / "conne.csv")),
    }
    for name, timing in fits.items():
        total, (mean, sd) = timing.result.estimates.iloc[0], PUBLISHED[name]
        print(
            f"{name}: {total['estimate']:,.0f} ({total['se']:,.0f}); "
            f"{(total['estimate'] - mean) / sd:+.2f} of BTSPAS's standard deviation, and "
            f"{total['se'] / sd:.2f} of its size. First {timing.first:.1f} s, warm "
            f"{timing.warm:.2f} s."
        )
    for intervals, seconds in yardsticks.items():
        ratio = fits["Trinity"].warm / seconds
        print(
            f"Trinity over the weatherloach, {intervals} intervals ({seconds:.2f} s): {ratio:.1f}"
        )
    daily = WEEKLY | TRAVEL | {"occasions": 150, "releases": 100}
    long = bj.simulate("run", **daily).data
    print(f"150 days with travel times: warm {timed(lambda: bj.petersen(long), 1).warm:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--coverage", nargs="*", choices=SCENARIOS, metavar="NAME")
    parser.add_argument("--replicates", type=int, default=500)
    arguments = parser.parse_args()
    if arguments.coverage is None:
        published(arguments.data)
    else:
        coverage(arguments.coverage, arguments.replicates)
