"""Coverage of the joint model's intervals for abundance and births: ``python -m bench.joint``."""

import argparse
import time

import numpy as np
import pandas as pd

import batchjax as bj
from batchjax.batch.joint.process import UnmarkedRates, draw_unmarked

OCCASIONS, INITIAL, PHI, P, MARKED_SHARE = 7, 1000, 0.75, 0.25, 0.7
RECRUITS = {"poisson": 300.0, "per-capita": 0.3}


def simulate(rng, recruitment, unmarked):
    """A study, and the true counts of each part."""
    later = np.arange(OCCASIONS) > 0
    rate = RECRUITS[recruitment] * later
    per_capita = recruitment == "per-capita"
    inflow = INITIAL * ~later + rate * (not per_capita)
    rates = UnmarkedRates(PHI * later, np.full(OCCASIONS, P), inflow, rate * per_capita)
    share = np.full(OCCASIONS, MARKED_SHARE)
    present, recruits, caught, releases = draw_unmarked(rng, rates, share, unmarked)
    alive = np.zeros((OCCASIONS, OCCASIONS), int)
    for t in range(1, OCCASIONS):
        alive[:t, t] = rng.binomial(np.append(alive[: t - 1, t - 1], int(releases[t - 1])), PHI)
    recaptures = rng.binomial(alive, P)
    marked = alive.sum(axis=0)
    truth = {"unmarked": present, "marked": marked[1:], "total": present + marked}
    data = bj.BatchData(releases, recaptures, caught=caught + recaptures.sum(axis=0))
    return data, truth | {"births": recruits[1:]}


def covered(result, truth):
    """For each part, the share of occasions whose interval holds the true count."""
    table, estimates = result.tables["abundance"], result.estimates
    shares = {}
    for part, counts in truth.items():
        rows = estimates[estimates["parameter"] == "births"]
        rows = rows if part == "births" else table[table["part"] == part].tail(len(counts))
        shares[part] = np.mean((rows["lower"] <= counts) & (counts <= rows["upper"]))
    return shares


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--models", type=int, nargs="+", default=range(4), help="rows, from 0")
    arguments = parser.parse_args()
    replicates = arguments.replicates
    print("Coverage of 95% intervals, in percent, with its Monte Carlo standard error")
    designs = [(r, u) for r in RECRUITS for u in ("removed", "returned")]
    for number in arguments.models:
        recruitment, unmarked = designs[number]
        started, shares, failed = time.process_time(), [], 0
        for replicate in range(replicates):
            rng = np.random.default_rng([number, replicate])
            data, truth = simulate(rng, recruitment, unmarked)
            result = bj.fit(data, recruitment=recruitment, unmarked=unmarked)
            failed += not result.converged
            shares.append(covered(result, truth))
        table = 100 * pd.DataFrame(shares)
        found = "  ".join(f"{k} {v.mean():.1f} ({v.sem():.1f})" for k, v in table.items())
        spent = time.process_time() - started
        print(f"{recruitment}, {unmarked}: {found}; {failed} failed; {spent:.0f} s", flush=True)


if __name__ == "__main__":
    main()
