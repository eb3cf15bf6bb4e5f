"""The likelihood of a run, from SciPy's distributions, with each stratum's run summed out."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def run_loglik(released, recaptures, unmarked, p, run, median=None, spread=None):
    k, total = len(released), 0.0
    for i in np.flatnonzero(released):
        passing = np.eye(k)[i]
        if median is not None:
            time = stats.lognorm(spread[i], scale=median[i])
            passing = time.sf(np.arange(k) - i) - time.sf(np.arange(k) - i + 1)
        taken = ~np.isnan(recaptures[i])
        counts, cells = recaptures[i][taken], (passing * p)[taken]
        total += stats.multinomial.logpmf(
            [*counts, released[i] - counts.sum()], released[i], [*cells, 1 - cells.sum()]
        )
    for j in np.flatnonzero(~np.isnan(unmarked)):
        sizes = np.arange(unmarked[j], unmarked[j] + 3 * run[j] + 200)
        total += logsumexp(
            stats.poisson.logpmf(sizes, run[j]) + stats.binom.logpmf(unmarked[j], sizes, p[j])
        )
    return total
