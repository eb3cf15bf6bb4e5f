"""Chapter 4's conditional likelihood, and the constrained maximum."""

import numpy as np
import pytest
from scipy.optimize import minimize

import batchjax as bj
from tests.histories.robust.studies import PERIODS, column, expected, options, sample, study
from tests.oracles.robust import jacobian

MIXED = ("Mth poisson", "Mh chao", "Mt", "Mb")


@pytest.mark.parametrize("models", [("M0",), ("Mt",), ("Mb",), MIXED], ids=" / ".join)
def test_constant_survival_equals_the_full_tables_maximum(models):
    oracle = study(*models, constant=True)
    truth, counts, data = sample(oracle)
    best, fit = oracle.fit(counts, truth), bj.robust(data, phi="~1", **options(*models))
    found = [
        column(fit, "N"),
        [*column(fit, "phi")] * 3,
        *map(column, [fit] * 2, ["p_star", "births"]),
    ]
    np.testing.assert_allclose(np.concatenate(found), oracle.quantities(best), rtol=1e-6)
    new = fit.tables["periods"]["new"].to_numpy()
    assert fit.loglik == pytest.approx(oracle.loglik(best, counts) - new @ (np.log(new) - 1))
    assert fit.n_parameters == len(best) - 4
    assert fit.method == "conditional"
    assert fit.estimates.query("parameter == 'phi'")["occasion"].isna().all()


def test_cla_and_alt_variances():
    oracle = study("M0", constant=True)
    truth = oracle.example(1e6, 1)
    data = bj.HistoryData(oracle.histories, np.round(oracle.means(truth)))
    cla, alt = (bj.robust(data, periods=PERIODS, phi="~1", variance=x) for x in ("cla", "alt"))
    classical = oracle.standard_errors(truth)
    np.testing.assert_allclose(column(cla, "N", "se"), classical[:4], rtol=2e-3)
    np.testing.assert_allclose(column(cla, "births", "se"), classical[-3:], rtol=2e-3)
    new, phi = cla.tables["periods"]["new"], column(cla, "phi")[0]
    extra = [
        sum(2 * new[k] * phi ** (i - k) * (1 - phi ** (i - k)) for k in range(i)) for i in range(4)
    ]
    added = column(alt, "N", "se") ** 2 - column(cla, "N", "se") ** 2
    np.testing.assert_allclose(added, extra, atol=1e-6)


@pytest.mark.parametrize("model", ["M0", "Mt"])
def test_with_nothing_shared_it_is_the_sequential_fit(model):
    data = sample(study(model))[2]
    fit = bj.robust(data, periods=PERIODS, model=model, method="conditional", change=(2, 3))
    free = bj.robust(data, periods=PERIODS, model=model, change=(2, 3))
    numbers = ["estimate", "se"]
    np.testing.assert_allclose(fit.estimates[numbers][:14], free.estimates[numbers], rtol=1e-5)
    np.testing.assert_allclose(fit.tables["change"][numbers], free.tables["change"][numbers], 1e-5)


def test_formulas_for_capture_and_recapture_spell_the_models():
    data = sample(study("Mb"))[2]

    def loglik(**choices):
        return bj.robust(data, periods=PERIODS, phi="~1", **choices).loglik

    assert loglik(p="~time", c="~time") == pytest.approx(loglik(model="Mb"))
    assert loglik(p="~time:secondary") == pytest.approx(loglik(model="Mt"))
    assert loglik(p="~time") == pytest.approx(loglik(model="M0"))
    shared = bj.robust(data, periods=PERIODS, p="~time", c="~1")
    again = chances = 0
    for part in np.split(data.histories, np.cumsum(PERIODS)[:-1], axis=1):
        marked = part.cumsum(axis=1) - part > 0
        again, chances = (
            again + data.freq @ (marked * part).sum(1),
            chances + data.freq @ marked.sum(1),
        )
    assert column(shared, "c") == pytest.approx([again / chances], rel=1e-6)


def test_times_make_survival_a_rate_and_covariates_reach_formulas():
    oracle = study("M0", constant=True, gaps=(1.0, 2.0, 0.5))
    truth, counts, data = sample(oracle)
    fit = bj.robust(data, periods=PERIODS, phi="~1", times="0,10,30,35", per=10)
    assert column(fit, "phi") == pytest.approx([oracle.fit(counts, truth)[4]], rel=1e-6)
    named = bj.robust(data, periods=PERIODS, phi="~rain", covariates={"rain": [3, 5, 7, 0]})
    assert named.loglik == pytest.approx(bj.robust(data, periods=PERIODS, phi="~Time").loglik)


def test_constant_survival_bridges_an_empty_period():
    truth, data = expected(study("M0", constant=True))
    histories = data.histories.copy()
    histories[:, 8:10] = 0
    fit = bj.robust(bj.HistoryData(histories, data.freq // 10_000), periods=PERIODS, phi="~1")
    assert column(fit, "phi") == pytest.approx([truth[4]], rel=2e-3)
    assert list(column(fit, "N", "status")) == ["ok", "ok", "unidentified", "ok"]


def test_the_constrained_maximum_equals_a_bounded_search_on_the_full_table():
    oracle = study("M0")
    truth = oracle.example(300, 1)
    truth[[2, 6]] = 0, 1  # no births into period 3, and no deaths after it
    counts = np.random.default_rng(20).poisson(oracle.means(truth))
    data = bj.HistoryData(oracle.histories, counts)
    assert bj.robust(data, periods=PERIODS).estimates["unclipped"].count() == 2

    scale = np.where(np.arange(11) < 4, 300.0, 1.0)
    best = minimize(
        lambda x: -oracle.loglik(x * scale, counts),
        truth / scale,
        jac=lambda x: -jacobian(lambda x: [oracle.loglik(x * scale, counts)] * np.ones(1), x)[0],
        bounds=[(1e-12, None)] * 4 + [(0.1, 1 - 1e-12)] * 3 + [(None, None)] * 4,
        options={"ftol": 1e-15, "gtol": 1e-9},
    )
    fit = bj.robust(data, periods=PERIODS, constrained=True)
    found, wanted = fit.estimates["estimate"], oracle.quantities(best.x * scale)
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-8)
    edges = fit.estimates.query("status == 'boundary'")
    assert list(zip(edges["parameter"], edges["occasion"], strict=True)) == [
        ("phi", 3),
        ("births", 2),
    ]
    assert edges["se"].isna().all()
    np.testing.assert_allclose(np.diag(fit.vcov), fit.estimates["se"] ** 2)
    # The inverse information, with the two parameters on the boundary taken as known.
    x, free = best.x * scale, np.delete(np.arange(11), [2, 6])
    slopes, moves = (jacobian(each, x)[:, free] for each in (oracle.means, oracle.quantities))
    covariance = moves @ np.linalg.solve(slopes.T / oracle.means(x) @ slopes, moves.T)
    variances = np.diag(covariance) - np.append(wanted[:4], np.zeros(10))
    inside = np.delete(np.arange(14), [6, 12])
    np.testing.assert_allclose(np.diag(fit.vcov)[inside], variances[inside], rtol=1e-4)
    rest = np.ix_(inside[4:], inside[4:])
    np.testing.assert_allclose(fit.vcov.to_numpy()[rest], covariance[rest], rtol=1e-4, atol=1e-9)


def test_a_negative_classical_variance_is_withheld():
    oracle = study("M0", constant=True)
    truth = oracle.example(3000, 1)
    truth[5:] = 2.0
    data = bj.HistoryData(oracle.histories, np.round(oracle.means(truth)))
    fit = bj.robust(data, periods=PERIODS, phi="~1", variance="cla")
    assert np.isnan(column(fit, "N", "se")[2])
    assert any("came out negative" in warning for warning in fit.warnings)
