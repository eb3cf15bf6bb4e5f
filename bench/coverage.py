"""Coverage of 95% intervals in simulated batch-mark studies: ``python -m bench.coverage``.

With ``--sparse``, fit each data set of the 18 scenarios of Cowen et al. (2014) on its own instead.
"""

import argparse
import itertools
from collections import Counter

import numpy as np

import batchjax as bj
from batchjax.batch.many import estimate_many
from batchjax.inference.links import LINKS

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


def sparse(replicates: int) -> None:
    outcomes: Counter[str] = Counter()
    levels = (0.2, 0.5, 0.8)
    scenarios = itertools.product((200, 1000), levels, levels, range(replicates))
    for seed, (size, phi, p, _) in enumerate(scenarios):
        data = bj.simulate("batch", N=size, occasions=7, phi=phi, p=p, seed=seed).data
        try:
            fit = bj.fit(data)
        except bj.EstimationError as error:
            outcomes[str(error).split(".")[0]] += 1
            continue
        table = fit.estimates
        clean = table[table["status"] == "ok"]
        assert np.isfinite(fit.loglik), seed
        assert clean[["estimate", "se", "lower", "upper"]].notna().all(axis=None), seed
        flags = sorted(set(table["status"][:2]) - {"ok"})
        flags += ["not converged"] * (not fit.converged)
        flags += ["profile failed"] * any("No end was found" in w for w in fit.warnings)
        outcomes[", ".join(flags) or "clean"] += 1
    for outcome, count in outcomes.most_common():
        print(f"{count:6} {outcome}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--sparse", action="store_true")
    arguments = parser.parse_args()
    sparse(100) if arguments.sparse else coverage(arguments.studies)
