"""Random effects and smooths: ``python -m bench.variation coverage`` or ``cost``."""

import argparse
from functools import partial

import numpy as np
from scipy.special import expit, logit

import batchjax as bj
from bench.timing import hardware, study_summary, timed

OCCASIONS = 15
RANDOM = {"phi": "~(1|time)", "p": "~(1|time)"}
VARYING = {"phi": 0.8, "p": 0.2, "phi_sd": 0.3, "p_sd": 0.3}
_WAVE = np.sin(np.linspace(0, 2 * np.pi, OCCASIONS))
TREND = {"phi": expit(logit(0.8) + 0.4 * _WAVE[1:]), "p": expit(logit(0.2) - 0.4 * _WAVE)}
SMOOTH = {"phi": "~s(Time)", "p": "~s(Time)"}
# The truth, and the models that are fitted to it.
DESIGNS = {
    "random": (VARYING, {"random": RANDOM, "constant": {}, "p~time": {"p": "~time"}}),
    "trend": (TREND, {"smooth": SMOOTH, "random": RANDOM}),
    "none": ({"phi": 0.8, "p": 0.2}, {"random": RANDOM, "smooth": SMOOTH}),
}
COLUMNS = ("N", "phi_mean", "p_mean", "phi", "p", "phi_sd", "p_sd")


def population(occasions: int, marked: int = 2000) -> dict:
    """Enough recruits to mark about this many on each occasion."""
    entrants = np.r_[1, np.full(occasions - 1, 1 - 0.8 * 0.8)] * marked / 0.2
    return {"occasions": occasions, "N": round(entrants.sum()), "entry": entrants / entrants.sum()}


def coverage(studies: int, designs: list[str], kind: str, marked: int) -> None:
    print(f"Coverage in {studies} studies, %: the mean over occasions (and the range)")
    print(f"| Truth | Model | {' | '.join(COLUMNS)} | Failed |\n|{' --- |' * (len(COLUMNS) + 3)}")
    estimator = {"batch": "exact", "open": "cmas", "robust": "conditional"}[kind]
    size = (
        {"N": marked, "periods": f"{OCCASIONS}x3"}
        if kind == "robust"
        else population(OCCASIONS, marked)
    )
    for design in designs:
        rates, models = DESIGNS[design]
        methods = [{"name": name, "estimator": estimator, **own} for name, own in models.items()]
        plan = {"kind": kind, "methods": methods, "replicates": studies, "chunk": 25, "seed": 1}
        plan["settings"] = size | rates
        for model, rows in study_summary(plan).groupby("method", sort=False):
            if "phi_sd" not in rates and np.ndim(rates["phi"]):  # a trend has no such truth
                rows = rows[~rows.parameter.str.endswith("_sd")]
            cells = [_shares(100 * rows.coverage[rows.parameter == x].dropna()) for x in COLUMNS]
            print(f"| {design} | {model} | {' | '.join(cells)} | {rows.failed.max()} |", flush=True)


def _shares(values) -> str:
    if len(values) < 2:
        return "".join(f"{value:.1f}" for value in values)
    return f"{values.mean():.1f} ({values.min():.0f} to {values.max():.0f})"


def cost(seeds: int) -> None:
    print(f"{hardware()}\nSeconds, as the median over {seeds} studies")
    print("| Occasions | Truth | `~time` | `~(1\\|time)` | Ratio | Largest |\n|" + " --- |" * 6)
    truths = {
        "random": VARYING,
        "none": DESIGNS["none"][0],
        "long-lived": VARYING | {"phi": 0.9, "phi_sd": 0.1},
    }
    for occasions in (15, 100):
        for name, rates in truths.items():
            times = []
            for seed in range(seeds):
                data = bj.simulate("batch", occasions=occasions, releases=2000, seed=seed, **rates)
                fit = partial(bj.fit, data.data, restarts=0)
                fixed = timed(partial(fit, phi="~time", p="~time"), 1)
                times.append((fixed.warm, timed(partial(fit, **RANDOM), 1).warm))
            (fixed_s, random_s), ratios = np.median(times, axis=0), [b / a for a, b in times]
            print(
                f"| {occasions} | {name} | {fixed_s:.2f} | {random_s:.2f} "
                f"| {np.median(ratios):.2f} | {max(ratios):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["coverage", "cost"])
    parser.add_argument("--studies", type=int)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS))
    parser.add_argument("--kind", choices=["batch", "open", "robust"], default="batch")
    parser.add_argument("--marked", type=int, default=2000)
    given = parser.parse_args()
    if given.what == "cost":
        cost(given.studies or 5)
    else:
        coverage(given.studies or 500, given.designs, given.kind, given.marked)
