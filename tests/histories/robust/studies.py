"""Small studies that the robust design's tests share. One shape keeps compilation short."""

from functools import cache

import numpy as np

from batchjax import HistoryData
from batchjax.histories.statistics import group_index, summarise
from tests.oracles.robust import Study

PERIODS = [3, 5, 2, 2]


@cache
def study(*models, constant=False, gaps=1.0):
    return Study(PERIODS, list(models) * (4 // len(models)), constant, np.array(gaps))


def options(*models):
    names, kinds = zip(*(model.partition(" ")[::2] for model in models), strict=True)
    return {"periods": PERIODS, "model": names, "heterogeneity": kinds if any(kinds) else None}


def sample(oracle, size=1500, seed=1):
    """The true parameters, Poisson counts of every history, and those as data."""
    truth = oracle.example(size, seed)
    counts = np.random.default_rng(seed).poisson(oracle.means(truth))
    return truth, counts, HistoryData(oracle.histories[counts > 0], counts[counts > 0])


def expected(oracle):
    """The true parameters, and data so large that they equal their expectation."""
    truth = oracle.example(1e10, 1)
    return truth, HistoryData(oracle.histories, np.round(oracle.means(truth)))


def statistics(data):
    return summarise(data, PERIODS, group=group_index(data)[1])


def column(result, parameter, name="estimate"):
    return result.estimates.loc[result.estimates["parameter"] == parameter, name].to_numpy()
