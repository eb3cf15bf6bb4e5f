"""The estimates that pool all strata, and the tests of whether they may be pooled.

They are the usual two-sample estimates less the fish marked, so are of the unmarked fish alone.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from batchjax.data.runs import RunData
from batchjax.inference.intervals import abundance_interval
from batchjax.inference.rows import Row

_LEAST_EXPECTED = 5.0  # recaptures; neighbouring strata are joined until they expect so many


def pooled_estimates(data: RunData, level: float) -> list[Row]:
    """A stratum with no count of unmarked fish adds none."""
    n = data.released @ data.watched.any(axis=1)
    m, u = np.nansum(data.recaptures), np.nansum(data.unmarked)
    estimates = {
        "pooled Petersen": (n * u / m, n * (u + m) * (n - m) * u / m**3),
        "pooled Chapman": (
            (n + 1) * u / (m + 1),
            (n + 1) * (u + m + 1) * (n - m) * u / ((m + 1) ** 2 * (m + 2)),
        ),
    }
    rows = []
    for name, (estimate, variance) in estimates.items():
        lower, upper = map(float, abundance_interval(estimate, np.sqrt(variance), u, level))
        numbers = {"estimate": estimate, "se": np.sqrt(variance), "lower": lower, "upper": upper}
        rows.append({"estimator": name, **numbers, "strata": int(data.trapped.sum())})
    return rows


def pooling_tests(data: RunData) -> pd.DataFrame:
    """Pooling is sound if either hypothesis holds."""
    recaptures, watched = np.nan_to_num(data.recaptures), data.watched
    followed = watched.any(axis=1)
    uncounted = np.isnan(data.recaptures) & (data.released > 0)[:, None]
    complete = data.trapped & ~np.tril(uncounted, data.longest_lag).any(axis=0)
    marked = recaptures.sum(axis=0)
    tests = {
        "Every release is recaught at the same rate": (
            recaptures.sum(axis=1)[followed],
            data.released[followed],
        ),
        "Every catch has the same share marked": (
            marked[complete],
            (marked + data.unmarked)[complete],
        ),
    }
    rows = [{"hypothesis": name} | _equal_shares(*counts) for name, counts in tests.items()]
    return pd.DataFrame(rows)


def _equal_shares(hits: np.ndarray, trials: np.ndarray) -> Row:
    """Pearson's test."""
    share = hits.sum() / max(trials.sum(), 1)
    starts, gathered = [0], 0.0
    for place, expected in enumerate(trials * min(share, 1 - share), 1):
        gathered += expected
        if gathered >= _LEAST_EXPECTED:
            starts, gathered = [*starts, place], 0.0
    starts.pop()  # what is left over joins the last group
    if len(starts) < 2:
        return {"statistic": np.nan, "df": 0, "p_value": np.nan}
    hits, trials = np.add.reduceat(hits, starts), np.add.reduceat(trials, starts)
    statistic = ((hits - trials * share) ** 2 / (trials * share * (1 - share))).sum()
    return {
        "statistic": statistic,
        "df": len(starts) - 1,
        "p_value": chdtrc(len(starts) - 1, statistic),
    }
