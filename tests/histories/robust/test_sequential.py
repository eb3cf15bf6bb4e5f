"""Chapters 2 and 3, against a Poisson regression on every history."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, gammaln, logit, ndtri

import batchjax as bj
from tests.histories.robust.studies import (
    PERIODS,
    column,
    expected,
    options,
    sample,
    statistics,
    study,
)
from tests.oracles.robust import propositions

PERIOD_OF = np.repeat(np.arange(1, 5), PERIODS)
MIXES = [
    ("M0",),
    ("Mb",),
    ("Mt",),
    ("Mh darroch", "Mh gamma", "Mb", "M0"),
    ("Mth poisson", "Mh darroch", "Mt", "Mb"),
    ("Mh chao", "Mth chao", "M0", "Mt"),
]


@pytest.mark.slow
@pytest.mark.parametrize("models", MIXES, ids=" / ".join)
def test_estimates_and_covariance_equal_the_full_tables(models):
    oracle = study(*models)
    truth, counts, data = sample(oracle)
    best, fit = oracle.fit(counts, truth), bj.robust(data, **options(*models))
    np.testing.assert_allclose(fit.estimates["estimate"], oracle.quantities(best), rtol=1e-8)
    np.testing.assert_allclose(fit.estimates["se"], oracle.standard_errors(best), rtol=1e-7)
    np.testing.assert_allclose(np.diag(fit.vcov), fit.estimates["se"] ** 2)
    # N is a predictor, so its errors lack the covariance of the true numbers alive.
    size, phi = np.split(oracle.quantities(best)[:7], [4])
    alive = [
        [size[min(i, j)] * phi[min(i, j) : max(i, j)].prod() for j in range(4)] for i in range(4)
    ]
    errors = oracle.covariance(best)[:4, :4] - alive
    np.testing.assert_allclose(fit.vcov.to_numpy()[:4, :4], errors, atol=1e-7 * errors.max())
    scale = np.outer(fit.estimates["se"], fit.estimates["se"])
    gaps = (fit.vcov.to_numpy() - oracle.covariance(best)) / scale
    assert np.abs(gaps[4:, 4:]).max() < 1e-7
    assert fit.loglik == pytest.approx(oracle.loglik(best, counts) - gammaln(counts + 1).sum())
    assert fit.aic == pytest.approx(2 * len(best) - 2 * fit.loglik)

    kendall = bj.robust(data, method="kendall", **options(*models))
    sizes, births = oracle.kendall_standard_errors(best)
    caught = fit.tables["periods"]["caught"]
    np.testing.assert_allclose(column(kendall, "N"), caught / column(fit, "p_star"))
    np.testing.assert_allclose(column(kendall, "N", "se"), sizes, rtol=1e-7)
    np.testing.assert_allclose(column(kendall, "births", "se"), births, rtol=1e-7)
    efficiency = (sizes / column(fit, "N", "se")) ** 2
    np.testing.assert_allclose(fit.tables["periods"]["kendall_efficiency"], efficiency, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "kendall"])
@pytest.mark.parametrize("models", MIXES, ids=" / ".join)
def test_closed_form_variances_equal_the_autodiff_ones(models, method):
    data = sample(study(*models))[2]
    closed, autodiff = (
        bj.robust(data, method=method, variance=variance, **options(*models)).estimates["se"]
        for variance in ("closed-form", "autodiff")
    )
    np.testing.assert_allclose(closed, autodiff, rtol=1e-9)
    assert (closed != autodiff).any(), "two routes should differ in their last digits"


@pytest.mark.parametrize("model", ["M0", "Mt"])
def test_propositions_1_and_2_as_printed(model):
    data = sample(study(model))[2]
    fit = bj.robust(data, periods=PERIODS, model=model)
    size, phi, p = (column(fit, name) for name in ("N", "phi", "p_star"))
    catches = [each[:k] for each, k in zip(statistics(data).catches[0], PERIODS, strict=True)]
    if model == "M0":
        catches = [np.full_like(each, each.mean()) for each in catches]
    sizes, survival = propositions(size, phi, p, list(map(np.divide, catches, size)))
    np.testing.assert_allclose(column(fit, "N", "se") ** 2, sizes, rtol=1e-9)
    np.testing.assert_allclose(column(fit, "phi", "se")[1:2] ** 2, survival, rtol=1e-9)


@pytest.mark.parametrize("model", ["M0", "Mb"])
def test_the_combined_estimator(model):
    data = sample(study(model))[2]
    fit = bj.robust(data, periods=PERIODS, model=model, method="combined")
    table, counts = fit.tables["periods"][1:3], statistics(data)
    n, u, v, w = (x[0, 1:3] for x in (counts.n, counts.u, counts.v, counts.w))
    jolly = n + n * n * (w - n + u) / ((n - u) * (n - v))
    np.testing.assert_allclose(table["N_jolly_seber"], jolly, rtol=1e-9)
    alone = bj.HistoryData(np.tile(data.histories[:, PERIOD_OF == 2], 2), data.freq)
    closed = bj.robust(alone, periods=[5, 5], model=model)
    assert table["N_closed"][1] == pytest.approx(column(closed, "N")[0])
    weights = table[["se_closed", "se_jolly_seber"]].to_numpy() ** -2
    mean = np.average(table[["N_closed", "N_jolly_seber"]], axis=1, weights=weights)
    np.testing.assert_allclose(column(fit, "N")[1:3], mean)

    # Theorem 1 and Proposition 5: in large samples it is as precise as the maximum.
    truth, data = expected(study(model))
    fit = bj.robust(data, periods=PERIODS, model=model, method="combined")
    np.testing.assert_allclose(fit.estimates["se"], study(model).standard_errors(truth), rtol=1e-4)


def test_relative_change():
    fit = bj.robust(sample(study("M0"))[2], periods=PERIODS, change="1:4,1-2:2-4", level=0.9)
    size, se = column(fit, "N"), column(fit, "N", "se")
    single, runs = fit.tables["change"].itertuples()
    spread = np.hypot(se[0] / size[0], se[3] / size[3])
    assert single.estimate == pytest.approx(size[3] / size[0] - 1)
    assert single.upper == pytest.approx(size[3] / size[0] * np.exp(1.6448536 * spread) - 1)

    def ratio(size):
        return size[1:].mean() / size[:2].mean()

    slopes = np.array([ratio(size + 1e-20j * e).imag * 1e20 for e in np.eye(4)])
    assert (runs.estimate, runs.se) == pytest.approx((ratio(size) - 1, np.linalg.norm(slopes * se)))


def test_groups_are_estimated_apart():
    parts = [sample(study("M0"), seed=seed)[2] for seed in (1, 2)]
    both = bj.HistoryData(
        np.vstack([part.histories for part in parts]),
        np.concatenate([part.freq for part in parts]),
        group=np.repeat(["west", "east"], [len(part.freq) for part in parts]),
    )
    fit, alone = bj.robust(both, periods=PERIODS), [bj.robust(x, periods=PERIODS) for x in parts]
    for name, own in zip(["west", "east"], alone, strict=True):
        rows = fit.estimates[fit.estimates["group"] == name]
        np.testing.assert_allclose(rows[["estimate", "se"]], own.estimates[["estimate", "se"]])
    assert fit.aic == pytest.approx(alone[0].aic + alone[1].aic)


def changed(change, model="M0"):
    data = sample(study(model))[2]
    histories = data.histories.copy()
    change(histories)
    return bj.HistoryData(histories, data.freq)


@pytest.mark.parametrize("mark", [0, -1])
def test_a_period_with_no_captures_is_as_if_it_had_not_been(mark):
    data = changed(lambda histories: histories.__setitem__(np.s_[:, PERIOD_OF == 3], mark))
    fit = bj.robust(data, periods=PERIODS)
    rest = bj.robust(bj.HistoryData(data.histories[:, PERIOD_OF != 3], data.freq), periods="3,5,2")
    for name in ("estimate", "se"):
        np.testing.assert_allclose(column(fit, "N", name)[[0, 1, 3]], column(rest, "N", name))
        assert column(fit, "phi", name)[0] == pytest.approx(column(rest, "phi", name)[0])
    for parameter in ("phi", "births"):
        assert list(column(fit, parameter, "status")) == ["ok", "unidentified", "unidentified"]
    assert np.isnan(column(fit, "N")[2])
    assert column(fit, "p_star", "status")[2] == ("unidentified" if mark else "boundary")
    assert "No animal was caught in period 3" in fit.warnings[0]


def test_a_first_period_with_no_recaptures_still_gives_survival():
    def keep_first_captures(histories):
        histories[:, :3] *= histories[:, :3].cumsum(axis=1) == 1

    fit = bj.robust(changed(keep_first_captures), periods=PERIODS)
    whole = bj.robust(sample(study("M0"))[2], periods=PERIODS)
    lost = (fit.estimates["occasion"] == 1) & (fit.estimates["parameter"] != "phi")
    assert list(fit.estimates["status"]) == list(np.where(lost, "unidentified", "ok"))
    numbers = ["estimate", "se"]
    np.testing.assert_allclose(fit.estimates[~lost][numbers], whole.estimates[~lost][numbers])
    assert "period 1: too few recaptures" in fit.warnings[0]
    assert fit.aic is None


def test_heterogeneity_with_no_root_is_not_passed_off_as_a_census():
    data = changed(lambda histories: histories.__setitem__((histories[:, :3].all(1), 0), 0))
    fit = bj.robust(data, **options("Mh darroch", "Mh darroch", "M0", "M0"))
    assert list(column(fit, "N", "status")) == ["unidentified", "ok", "ok", "ok"]
    assert "no root" in fit.warnings[0]


def test_a_census_is_on_the_boundary():
    def catch_throughout(histories):
        histories[:, :3] = histories[:, :3].any(axis=1, keepdims=True)

    fit = bj.robust(changed(catch_throughout), periods=PERIODS)
    assert column(fit, "N")[0] == fit.tables["periods"]["caught"][0]
    assert column(fit, "p_star")[0] == 1
    assert column(fit, "N", "status")[0] == "boundary"
    assert np.isnan(column(fit, "N", "se")[0])


@pytest.mark.parametrize(("model", "mark"), [("M0", -1), ("Mb", -1), ("Mt", -1), ("Mt", 0)])
def test_a_missed_occasion_is_left_out(model, mark):
    data = changed(lambda histories: histories.__setitem__(np.s_[:, 1], mark), model)
    without = bj.HistoryData(np.delete(data.histories, 1, axis=1), data.freq)
    fit = bj.robust(data, periods=PERIODS, model=model).estimates
    rest = bj.robust(without, periods=[2, 5, 2, 2], model=model).estimates
    np.testing.assert_allclose(fit[["estimate", "se"]], rest[["estimate", "se"]], rtol=1e-7)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=120)
@given(
    st.integers(0, 10_000),
    st.sampled_from([2, 8, 40]),
    st.sampled_from([0.05, 0.3, 0.95]),
    st.sampled_from(["M0", "Mt", "Mh", "Mth", "Mb"]),
    st.sampled_from(["sequential", "kendall", "combined"]),
)
def test_sparse_data_give_possible_numbers_or_flags(seed, animals, p, model, method):
    rng = np.random.default_rng(seed)
    born = rng.integers(-1, 5, (animals, 1))
    alive = (born <= PERIOD_OF) & (born + rng.integers(1, 6, (animals, 1)) > PERIOD_OF)
    histories = alive & (rng.random(alive.shape) < p)
    histories[0, seed % 12] = True
    try:
        fit = bj.robust(bj.HistoryData(histories), periods=PERIODS, model=model, method=method)
    except bj.EstimationError as error:
        assert "Neither abundance nor survival" in str(error)
        return
    rows = fit.estimates
    assert ((rows["status"] == "unidentified") == rows["estimate"].isna()).all()
    good = rows[rows["status"] == "ok"]
    assert (good["se"] > 0).all()
    # Intervals are symmetric in log N, log phi, logit p* and births, and cut to what is possible.
    known = fit.tables["periods"]["known_alive"].to_numpy()
    for row in good.itertuples():
        x, reach = row.estimate, ndtri([0.025, 0.975]) * row.se
        if row.parameter == "p_star":
            ends = expit(logit(x) + reach / (x * (1 - x)))
        elif row.parameter == "births":
            ends = np.maximum(x + reach, 0)
        else:
            with np.errstate(over="ignore"):
                ends = np.minimum(x * np.exp(reach / x), 1 if row.parameter == "phi" else np.inf)
        if row.parameter == "N" and known[row.occasion - 1] <= x:
            ends = np.maximum(ends, known[row.occasion - 1])
        assert [row.lower, row.upper] == pytest.approx(ends, rel=1e-9)
    assert fit.warnings or len(good) == len(rows)
    assert not any("did not finish" in warning for warning in fit.warnings)
    if method == "sequential":
        assert not (column(fit, "N") < fit.tables["periods"]["known_alive"] - 1e-6).any()
