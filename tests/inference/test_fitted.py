"""The optimiser, covariance and profiles on binomial models whose answers are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, xlog1py, xlogy

from batchjax.inference.block import Variable, build_block
from batchjax.inference.estimates import estimate
from batchjax.inference.formula import Formula
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.links import POSITIVE
from batchjax.inference.optimiser import Status, maximise
from batchjax.inference.parameters import Parameters
from batchjax.inference.result import estimate_table
from batchjax.inference.search import maximum_likelihood

OCCASION = np.arange(1, 6)


def binomial(formula, successes, trials):
    variables = {
        "time": Variable(OCCASION, ("occasion",)),
        "Time": Variable(OCCASION - 1.0, ("occasion",)),
    }
    block = build_block(Formula("p", formula), "logit", {"occasion": OCCASION}, variables)
    x, y = block.matrix[block.index], np.array(successes, float)

    def objective(theta, rows):
        p, q = expit(theta @ x.T), expit(-theta @ x.T)
        value = (xlogy(y, p) + xlogy(trials - y, q)).sum(axis=1)
        return (
            value,
            (y * q - (trials - y) * p) @ x,
            -np.einsum("bn,ni,nj->bij", trials * p * q, x, x),
        )

    parameters = Parameters([block])
    start = parameters.start({"p": 0.5})[None]
    return maximum_likelihood(Likelihood(objective, parameters), start)[0]


def estimates(fitted, intervals="wald"):
    return estimate([fitted], {"p": fitted.parameters.target("p")}, 0.95, intervals)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 8), min_size=5, max_size=5), st.sampled_from([1, 10**8]))
def test_proportions_with_their_errors_and_flags(successes, scale):
    p, trials = np.array(successes) / 8, 8 * scale
    fitted = binomial("~time", p * trials, trials)
    table = estimate_table(estimates(fitted).quantities["p"].rows())
    edge = (p == 0) | (p == 1)
    assert (fitted.converged, fitted.rank) == (True, 5)
    assert table["status"].tolist() == np.where(edge, "boundary", "ok").tolist()
    np.testing.assert_allclose(table["estimate"], p, atol=1e-5)
    np.testing.assert_allclose(
        table["se"], np.where(edge, np.nan, np.sqrt(p * (1 - p) / trials)), rtol=1e-4
    )
    width = -np.expm1(-1.9207294 / trials)
    np.testing.assert_allclose((table["upper"] - table["lower"])[edge], width, rtol=2e-3)


def test_the_profile_of_a_value_on_a_trend():
    y = np.array([1, 3, 4, 8, 9])
    fitted = binomial("~Time", y, 10)
    row = estimates(fitted, "profile").quantities["p"].rows()[1]

    def excess(p):
        def loss(slope):
            chance = expit(np.log(p / (1 - p)) + slope * (OCCASION - 2))
            return -(xlogy(y, chance) + xlog1py(10 - y, -chance)).sum()

        return fitted.loglik + minimize_scalar(loss).fun - 1.9207294

    ends = [brentq(excess, edge, row["estimate"]) for edge in (0.01, 0.99)]
    assert [row["lower"], row["upper"]] == pytest.approx(ends, abs=1e-5)


def test_separation_on_a_trend_is_flagged():
    fitted = binomial("~Time", [0, 0, 5, 10, 10], 10)
    rows = estimates(fitted).quantities["p"].rows()
    assert [row["status"] for row in rows] == ["boundary"] * 2 + ["ok"] + ["boundary"] * 2
    assert rows[2]["se"] == pytest.approx(np.sqrt(0.025), rel=1e-4)


def test_a_large_model_says_which_checks_it_left_out(monkeypatch):
    monkeypatch.setattr("batchjax.inference.search._MOST_TO_RESTART", 4)
    monkeypatch.setattr("batchjax.inference.estimates._MOST_TO_PROFILE", 4)
    fitted = binomial("~time", [0, 2, 5, 3, 4], 9)
    found = estimates(fitted)
    assert (fitted.restarts, np.isnan(found.quantities["p"].rows()[0]["upper"])) == (0, True)
    assert [w.split()[-1] for w in found.warnings()[1:]] == ["--restarts.", "profile."]
    assert estimates(fitted, "profile").quantities["p"].rows()[0]["upper"] > 0


def test_a_value_with_no_data_is_unidentified():
    fitted = binomial("~time", [1, 2, 0, 3, 4], np.array([9, 9, 0, 9, 9]))
    assert estimates(fitted).quantities["p"].rows()[2]["status"] == "unidentified"
    assert fitted.rank == 4


def test_restarts_find_the_higher_of_two_maxima():
    parameters = Parameters(
        [build_block(Formula("p", "~1"), "identity", {"occasion": OCCASION}, {})]
    )

    def objective(theta, rows):
        x = theta[:, 0] * 2
        return (
            -((x**2 - 1) ** 2) + x / 4,
            (-8 * x * (x**2 - 1) + 0.5)[:, None],
            (16 - 48 * x**2)[:, None, None],
        )

    likelihood, start = Likelihood(objective, parameters), np.array([[-0.4]])
    assert maximum_likelihood(likelihood, start, restarts=0)[0].theta[0] < 0
    (best,) = maximum_likelihood(likelihood, start, restarts=6)
    assert best.theta[0] > 0
    assert "more than one maximum" in estimates(best).warnings()[0]


def test_a_saddle_is_not_taken_for_a_maximum():
    def objective(theta, rows):
        x = theta[:, 0]
        return x**2 - x**4, (2 * x - 4 * x**3)[:, None], (2 - 12 * x**2)[:, None, None]

    assert abs(maximise(objective, np.zeros(1)).theta[0, 0]) == pytest.approx(0.5**0.5, abs=1e-5)


def test_each_problem_ends_with_its_own_status():
    counts = np.array([7.0, 0.0, np.nan, 1e9])

    def poisson(theta, rows):
        mean = np.exp(theta)
        return (
            (counts[rows, None] * theta - mean)[:, 0],
            counts[rows, None] - mean,
            -mean[..., None],
        )

    found = maximise(poisson, np.zeros((4, 1)), np.array([POSITIVE]), max_steps=8)
    assert found.status.tolist() == [Status.CONVERGED] * 2 + [
        Status.NOT_FINITE,
        Status.TOO_MANY_STEPS,
    ]
    np.testing.assert_allclose(np.exp(found.theta[:2, 0]), [7, 0], atol=1e-4)

    def wrong_slope(theta, rows):
        return -(theta[:, 0] ** 2), np.ones_like(theta), -np.ones_like(theta)[..., None]

    assert maximise(wrong_slope, np.zeros(1)).status[0] == Status.STALLED
