"""Theorems 3 and 4 of Huggins and Chao (2002) against simulation, for five occasions.

Run as ``python -m bench.coverage_theorems``. Every figure is divided by the true N.
"""

import numpy as np
from scipy.special import betaln

from batchjax.histories.closed import coverage
from batchjax.histories.closed.coverage_bias import beta_bias

OCCASIONS, ANIMALS, POPULATIONS, RESAMPLES = 5, 100_000, 100_000, 100_000
HISTORIES = (np.arange(2**OCCASIONS)[:, None] >> np.arange(OCCASIONS)) & 1


def simulate(alpha, beta, rng):
    """The bias of N, and of each bootstrap's variance, each with its Monte Carlo error."""
    k = HISTORIES.sum(axis=1)
    chances = np.exp(betaln(alpha + k, beta + OCCASIONS - k) - betaln(alpha, beta))
    features = coverage.features(HISTORIES[1:] == 1).toarray()

    def estimates(counts):
        return coverage.estimate_totals(counts @ features)[0]

    counts = rng.multinomial(ANIMALS, chances, POPULATIONS)[:, 1:]
    sizes = estimates(counts)
    truth = sizes.var(ddof=1) / ANIMALS
    found = [(sizes.mean() / ANIMALS - 1, sizes.std() / ANIMALS / POPULATIONS**0.5)]
    for kind in ("conditional", "population"):
        variances = []
        for own, size in zip(counts[:100], sizes, strict=False):
            draws = own.sum() if kind == "conditional" else round(size)
            seen = rng.binomial(draws, own.sum() / draws, RESAMPLES // 100)
            variances.append(estimates(rng.multinomial(seen, own / own.sum())).var(ddof=1))
        spread = np.std(variances) / ANIMALS / 10
        error = np.hypot(spread, truth * (2 / POPULATIONS) ** 0.5)
        found.append((np.mean(variances) / ANIMALS - truth, error))
    return found


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    print("beta       bias of               simulated         corrected  as printed")
    for shapes in ((1, 3), (2, 5), (0.5, 2)):
        theory = beta_bias(*shapes, OCCASIONS)
        names = ("N", "conditional variance", "population variance")
        rows = zip(names, simulate(*shapes, rng), theory, (*theory[3:], np.nan), strict=False)
        for name, (value, error), corrected, printed in rows:
            numbers = f"{value:.3f} +- {error:.3f}   {corrected:.3f}     {printed:.3f}"
            print(f"{shapes!s:10} {name:21} {numbers}")
