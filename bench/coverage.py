"""Coverage of 95% intervals in simulated batch-mark studies: ``python -m bench.coverage``.

With ``--sparse``, the 18 scenarios of Cowen et al. (2014) instead. With ``--alive``, the coverage
of the number alive by every estimator of abundance from capture histories.
"""

import argparse
import itertools

import numpy as np

from batchjax.batch.many import estimate_many
from batchjax.inference.links import LINKS
from bench.timing import study_summary

OCCASIONS = 8
DAYS = np.cumsum([0, 5, 9, 7, 14, 4, 7, 10])
EFFORT = np.array([3, 2, 5, 4, 2, 6, 3, 4.0])
CONSTANT = np.full(OCCASIONS, 0.35)
UNEVEN = {"p": "~effort", "times": DAYS, "per": 7, "covariates": {"effort": EFFORT}}
# Survival over each interval, capture on each occasion, and the options that fit them.
DESIGNS = {
    "constant": (np.full(OCCASIONS - 1, 0.75), CONSTANT, {}),
    "uneven gaps, covariate": (
        0.75 ** (np.diff(DAYS) / 7),
        LINKS["logit"].inverse(0.25 * EFFORT - 1.5),
        UNEVEN,
    ),
    "p~time": (
        np.full(OCCASIONS - 1, 0.75),
        CONSTANT + np.resize([0.1, -0.1], OCCASIONS),
        {"p": "~time"},
    ),
}
ROBUST_METHODS = ["sequential", "combined", "kendall", "jolly-seber", "closed", "conditional"]
METHODS = {"exact": {}, "huggins": {"method": "huggins"}, "hybrid": {"exact_until": 4}}


def simulate(survival: np.ndarray, capture: np.ndarray, studies: int) -> tuple[np.ndarray, ...]:
    """Populations of about 600, in which every unmarked animal that is caught gets a mark."""
    rng = np.random.default_rng(2014)
    unmarked, marked = rng.poisson(600, studies), np.zeros((studies, OCCASIONS), int)
    releases, size = np.zeros((2, studies, OCCASIONS), int)
    recaptures = np.zeros((studies, OCCASIONS, OCCASIONS))
    for j in range(OCCASIONS):
        size[:, j] = unmarked + marked.sum(axis=1)
        recaptures[:, :, j] = rng.binomial(marked, capture[j])
        marked[:, j] = releases[:, j] = rng.binomial(unmarked, capture[j])
        if j + 1 < OCCASIONS:
            marked = rng.binomial(marked, survival[j])
            unmarked = rng.binomial(unmarked - releases[:, j], survival[j])
            unmarked += rng.poisson(600 * (1 - survival[j]), studies)
    return releases, recaptures, size


def coverage(studies: int) -> None:
    print(
        f"Coverage in {studies} studies, %; Monte Carlo error {100 * (0.0475 / studies) ** 0.5:.1f}"
    )
    print(
        "| Design | Method | phi | p | N | Not converged |\n| --- | --- | --- | --- | --- | --- |"
    )
    for (design, (survival, capture, options)), method in itertools.product(
        DESIGNS.items(), METHODS
    ):
        releases, recaptures, size = simulate(survival, capture, studies)
        fits = estimate_many(releases, recaptures, **options, **METHODS[method])
        truths = {
            "phi": 0.75,
            "p": capture[[label.get("occasion", 1) - 1 for label in fits.quantities["p"].labels]],
            "N": size,
        }
        cells = []
        for name, truth in truths.items():
            found = fits.quantities[name].columns
            # A fit with no interval counts as a miss, unless the model never gives one there.
            inside = (found["lower"] <= truth) & (truth <= found["upper"])
            rates = 100 * inside.mean(axis=0)[(found["status"] == "ok").any(axis=0)]
            spread = f" ({rates.min():.1f} to {rates.max():.1f})" if len(rates) > 1 else ""
            cells.append(f"{rates.mean():.1f}{spread}")
        print(
            f"| {design} | {method} | {' | '.join(cells)} | {(~fits.converged).sum()} |", flush=True
        )


def sparse(studies: int) -> None:
    levels = [0.2, 0.5, 0.8]
    plan = {"kind": "batch", "methods": ["exact"], "parameters": ["phi"], "replicates": studies}
    plan |= {"settings": {"occasions": 7}, "grid": {"N": [200, 1000], "phi": levels, "p": levels}}
    table = study_summary(plan)
    table["of_all"] = table["coverage"] * table["intervals"] / table["replicates"]
    columns = ["N", "phi", "p", "coverage", "of_all", "boundary", "unidentified", "failed"]
    print(table[columns].round(3).to_string(index=False))


def alive(studies: int) -> None:
    rates = {"phi": 0.75, "p": 0.35}
    free_births = {"name": "cmas births~time", "estimator": "cmas", "births": "~time"}
    for kind, settings, methods in (
        (
            "open",
            rates | {"N": 2000, "occasions": 8},
            ["exact", "cmas", free_births, "jolly-seber"],
        ),
        ("robust", rates | {"N": 500, "periods": "6x3"}, ROBUST_METHODS),
        ("closed", {"N": 500, "occasions": 6, "p": 0.25}, ["M0", "Mt", "Mb"]),
    ):
        plan = {"kind": kind, "settings": settings, "methods": methods, "parameters": ["N"]}
        table = study_summary(plan | {"replicates": studies})
        shares = table.groupby("method", sort=False)["coverage"].agg(["mean", "min", "max"])
        print(f"{kind}: N over occasions\n{(100 * shares).round(1).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--sparse", action="store_true")
    parser.add_argument("--alive", action="store_true")
    arguments = parser.parse_args()
    (sparse if arguments.sparse else alive if arguments.alive else coverage)(arguments.studies)
