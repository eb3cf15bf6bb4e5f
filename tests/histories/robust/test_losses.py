"""Losses on capture, against a mean for every history, individuals, and the open models."""

from functools import cache

import numpy as np
import pytest
from scipy.special import gammaln

import batchjax as bj
from batchjax.histories.robust import process
from batchjax.histories.robust.options import read_models
from batchjax.histories.robust.sequential import fit_sequential
from batchjax.histories.statistics import Statistics, summarise
from tests.histories.robust.studies import column
from tests.oracles.robust import LossyStudy, trapped

PERIODS = [3, 4, 3]
QUANTITIES = ("N", "phi", "p_star", "births")
MODELS = ["M0", "Mt", "Mb", "Mh darroch", "Mth chao"]


@cache
def study(model, constant=False):
    return LossyStudy(PERIODS, [model] * 3, 0.15, constant)


def options(model):
    name, _, kind = model.partition(" ")
    return {"periods": PERIODS, "model": name, "heterogeneity": kind or None}


def as_data(oracle, counts):
    seen = counts > 0
    return bj.HistoryData(oracle.histories[seen], counts[seen], lost=oracle.lost[seen])


def columns(result, name="estimate"):
    return np.concatenate([column(result, quantity, name) for quantity in QUANTITIES])


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_equations_find_the_maximum_over_all_histories(model):
    oracle = study(model)
    truth = oracle.example(20_000, 2)
    counts = np.random.default_rng(2).poisson(oracle.means(truth))
    best = oracle.fit(counts, truth)
    expected = oracle.given(best, oracle.lost_in @ counts)
    result = bj.robust(as_data(oracle, counts), **options(model))
    assert columns(result) == pytest.approx(expected, rel=1e-6)
    assert list(result.tables["periods"]["lost"]) == list(oracle.lost_in @ counts)
    # The likelihood leaves out the chances of being lost, which no parameter touches.
    loglik = oracle.loglik(best, counts) - counts @ np.log(oracle.share) - gammaln(counts + 1).sum()
    assert result.loglik == pytest.approx(loglik, abs=1e-3)
    tied = bj.robust(as_data(oracle, counts), **options(model), method="conditional")
    assert columns(tied) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "more"),
    [
        *((model, {}) for model in MODELS),
        ("M0", {"variance": "closed-form"}),
        ("Mh darroch", {"variance": "closed-form"}),
        ("Mb", {"method": "conditional"}),
        ("Mh darroch", {"method": "conditional"}),
    ],
)
def test_standard_errors_are_those_of_the_information(model, more):
    oracle = study(model)
    truth = oracle.example(1e9, 1)
    result = bj.robust(as_data(oracle, np.round(oracle.means(truth))), **options(model), **more)
    assert columns(result, "se") == pytest.approx(oracle.standard_errors(truth), rel=1e-4)


def test_a_constrained_fit_has_those_errors_too():
    oracle = study("M0")
    truth = oracle.example(1e7, 1)
    truth[2] = -1e3  # births a little below 0, so that the constraint binds
    data = as_data(oracle, np.round(np.maximum(oracle.means(truth), 0)))
    free, held = (bj.robust(data, periods=PERIODS, constrained=x) for x in (False, True))
    assert column(held, "births")[1] == 0 < column(free, "births", "se")[1]
    assert column(held, "N") == pytest.approx(column(free, "N"), rel=1e-3)
    ratio = column(held, "N", "se") / column(free, "N", "se")
    assert ratio[[0, 2]] == pytest.approx(1, abs=1e-3) and ratio[1] < 1


def test_periods_of_one_occasion_are_the_open_models():
    histories, lost, _ = trapped(np.random.default_rng(3), 900, 300, 0.75, 0.25, 0.1, [3] * 5)
    data = bj.HistoryData(histories, lost=lost)
    pooled = bj.HistoryData(histories.reshape(-1, 5, 3).max(axis=2), lost=lost)
    robust, opened = bj.robust(pooled, periods="5x1"), bj.open(data, periods="5x3")
    for name, inner in (("N", slice(1, 4)), ("phi", slice(3)), ("births", slice(1, 3))):
        for what in ("estimate", "se"):
            ours, theirs = (column(x, name, what)[inner] for x in (robust, opened))
            assert ours == pytest.approx(theirs, rel=1e-5), (name, what)
    parts = bj.robust(data, periods="5x3", method="combined").tables["periods"]
    assert list(parts["N_jolly_seber"][1:4]) == pytest.approx(column(opened, "N")[1:4], rel=1e-5)


def test_a_period_whose_whole_catch_is_lost():
    histories, lost, _ = trapped(np.random.default_rng(4), 900, 300, 0.75, 0.25, 0.0, [3] * 3)
    last = histories[:, 6:].any(axis=1)
    cut = histories.copy()
    cut[:, 6:] *= histories[:, 6:].cumsum(axis=1) == 1
    removal = bj.robust(bj.HistoryData(cut, lost=lost | last), periods="3x3", model="Mb")
    released = bj.robust(bj.HistoryData(histories), periods="3x3", model="Mb")
    assert columns(removal) == pytest.approx(columns(released), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["M0", "Mb", "Mth darroch"])
def test_simulated_statistics_have_the_means_of_the_histories(model):
    oracle = study(model)
    counts = np.round(oracle.means(oracle.example(1e6, 1)))
    counted = Statistics.stacked([summarise(as_data(oracle, counts), PERIODS)])
    models = read_models(PERIODS, options(model)["model"], options(model)["heterogeneity"], None)
    source = process.from_sequential(fit_sequential(counted, models), counted, models)
    drawn = process.simulate(source, np.random.default_rng(1), 200)[0]
    for name in ("catches", "first", "frequencies", "u", "v", "lost", "censored"):
        mean, wanted = getattr(drawn, name).mean(axis=0), getattr(counted, name)[0]
        assert (np.abs(mean - wanted) <= 5 * np.sqrt(wanted / 200) + 30).all(), name


@pytest.mark.slow
def test_intervals_cover_the_number_alive_and_the_bootstrap_agrees():
    rng, errors = np.random.default_rng(5), []
    for _ in range(60):
        histories, lost, alive = trapped(rng, 1500, 600, 0.75, 0.25, 0.15, PERIODS)
        data = bj.HistoryData(histories, lost=lost)
        result = bj.robust(data, periods=PERIODS)
        errors += list((column(result, "N") - alive) / column(result, "N", "se"))
    assert np.mean(errors) == pytest.approx(0, abs=0.25)
    assert np.std(errors) == pytest.approx(1, abs=0.16)
    resampled = bj.robust(data, periods=PERIODS, bootstrap=1000)
    assert columns(resampled, "se") == pytest.approx(columns(result, "se"), rel=0.12)
    tied = bj.robust(data, periods=PERIODS, phi="~1", p="~1", bootstrap=100)
    assert column(tied, "phi")[0] == pytest.approx(0.75, abs=0.06)
    assert not [x for x in tied.warnings if "fit" in x]
