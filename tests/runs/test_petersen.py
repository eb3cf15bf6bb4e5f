"""The size of a run, against closed forms, an oracle, a sampler and published analyses."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import batchjax as bj
from batchjax import runs
from batchjax.cli._app import run as command
from batchjax.report.methods import describe_method
from batchjax.report.plots import kinds
from batchjax.runs import model
from tests.oracles.runs import run_loglik

SMALL = {"released": [200, 100, 150], "recaptured": [20, 30, 24], "unmarked": [500, 300, 80]}
N, M, U = (np.array(x, float) for x in SMALL.values())
WEEKLY = {"N": 20_000, "occasions": 12, "releases": 200, "p": 0.15, "p_sd": 0.3, "run_sd": 0.3}


def rows(result, parameter):
    return result.estimates[result.estimates["parameter"] == parameter]


def total(result):
    return rows(result, "total").iloc[0]


@pytest.fixture(scope="module")
def weekly():
    simulation = bj.simulate("run", **WEEKLY)
    return simulation, bj.petersen(simulation.data)


def test_a_parameter_for_each_stratum_gives_a_petersen_estimate_for_each():
    fit = bj.petersen(SMALL, p="~time", run="~time")
    np.testing.assert_allclose(rows(fit, "run")["estimate"], U * N / M, rtol=1e-6)
    np.testing.assert_allclose(rows(fit, "p")["estimate"], M / N, rtol=1e-6)
    variance = N * U * (N - M) * (U + M) / M**3
    assert total(fit)["se"] == pytest.approx(np.sqrt(variance.sum()), rel=0.02)
    assert fit.loglik == pytest.approx(run_loglik(N, np.diag(M), U, M / N, U * N / M))
    assert total(fit)["upper"] - total(fit)["estimate"] > 1.2 * (
        total(fit)["estimate"] - total(fit)["lower"]
    )


def test_constant_capture_gives_the_pooled_estimate():
    fit, (n, m, u) = bj.petersen(SMALL, p="~1"), (N.sum(), M.sum(), U.sum())
    pooled = fit.tables["pooled"].set_index("estimator")
    assert pooled["estimate"].tolist() == pytest.approx(
        [n * u / m, n * u / m, (n + 1) * (u + m + 1) / (m + 1) - 1 - n]
    )
    assert pooled["se"].iloc[0] == pytest.approx(pooled["se"].iloc[1], rel=0.01)
    tests = [stats.chi2_contingency([M, others]) for others in (N - M, U)]
    assert fit.tables["pooling"]["statistic"].tolist() == pytest.approx(
        [x.statistic for x in tests]
    )
    assert fit.tables["pooling"]["p_value"].tolist() == pytest.approx([x.pvalue for x in tests])
    assert set(fit.tables["pooling"]["pooling"]) == {"unsafe"}


def test_one_stratum():
    fit = bj.petersen({name: values[:1] for name, values in SMALL.items()})
    assert total(fit)["estimate"] == pytest.approx(5000)


def test_travel_times_and_a_missed_stratum_against_the_oracle():
    data = bj.simulate("run", N=3000, occasions=7, releases=300, p=0.2, travel=1.5, missing=4).data
    fit = bj.petersen(data, p="~1", run="~poly(Time,2)", travel="~1", spread="~1")

    def parts(x):
        time, ones = np.linspace(-1, 1, 7), np.ones(7)
        return expit(x[0]) * ones, np.exp(np.polyval(x[1:4], time)), *np.exp(x[4:, None]) * ones

    best = minimize(
        lambda x: -run_loglik(data.released, data.recaptures, data.unmarked, *parts(x)),
        [-1.4, -3, 0, 7, 0.4, -0.7],
        method="L-BFGS-B",
        bounds=[(-3, 0), (-5, 0), (-1, 1), (5, 8), (0, 1), (-1.2, 0)],
        tol=1e-13,
    )
    p, run, median, spread = parts(best.x)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert fit.tables["travel"]["estimate"].tolist() == pytest.approx(
        [median[0], spread[0]], rel=1e-4
    )
    expected = np.where(np.isnan(data.unmarked), run, data.unmarked + run * (1 - p))
    np.testing.assert_allclose(rows(fit, "run")["estimate"], expected, rtol=1e-3)


def test_the_total_is_the_mean_given_the_counts(monkeypatch):
    """At given variances, importance sampling gives that mean exactly. The mode falls short."""
    counts = {
        "released": [40] * 6,
        "recaptured": [2, 9, 4, 12, 1, 6],
        "unmarked": [30, 260, 150, 300, 25, 90],
    }
    seen = []
    real = model.RunModel.missed
    monkeypatch.setattr(model.RunModel, "missed", lambda *x: seen.append(x) or real(*x))
    fit = bj.petersen(counts, p="~(1|time)", run="~time")
    (own, maxima, _), (n, m, u) = seen[0], map(np.array, counts.values())
    parameters, inverse = own.design.parameters, maxima.inverses[0]
    plain = maxima._replace(covariance=maxima.covariance._replace(matrix=inverse[None]))
    proposal = stats.multivariate_t(maxima.theta[0], inverse, df=12, seed=0)
    theta = proposal.rvs(400_000)
    p, run = parameters.values("p", theta), parameters.values("run", theta)
    density = (stats.binom.logpmf(m, n, p) + stats.poisson.logpmf(u, run * p)).sum(axis=1)
    density -= (theta[:, parameters.owner >= 0] ** 2).sum(axis=1) / (
        2 * maxima.variations[0].variances[0]
    )
    weights = np.exp(density - proposal.logpdf(theta))
    mean = np.average((u + run * (1 - p)).sum(axis=1), weights=weights)
    at_mode = (u / rows(fit, "p")["estimate"]).sum()
    assert abs(own.passed(plain).sum() - mean) < 0.15 * (mean - at_mode)


def test_the_parts_agree_with_the_truth_and_each_other(weekly):
    simulation, fit = weekly
    truth, run = simulation.truth.groupby("parameter")["value"].agg(list), rows(fit, "run")
    assert run["estimate"].sum() == pytest.approx(total(fit)["estimate"])
    assert (run["lower"] >= simulation.data.unmarked).all()
    for name in ("total", "run", "passed_10", "passed_50", "passed_90"):
        assert (abs(rows(fit, name)["estimate"] - truth[name]) < 3 * rows(fit, name)["se"]).all()
    half = np.interp(0.5, np.cumsum([0, *run["estimate"]]) / run["estimate"].sum(), range(1, 14))
    assert rows(fit, "passed_50")["estimate"].item() == pytest.approx(half)
    assert fit.tables["timing"]["by"][1] == f"stratum {int(half)}"


def test_strata_with_no_release_recapture_or_trapping_borrow_from_the_others(weekly):
    simulation, whole = weekly
    table = simulation.data.table()
    table.loc[3, ["released", "recaptured"]] = 0
    table.loc[8, "recaptured"] = np.nan
    fit = bj.petersen(table.drop(index=5))
    assert (rows(fit, "run")["status"] == "ok").all()
    gaps, before = rows(fit, "run").iloc[[3, 5, 8]], rows(whole, "run").iloc[[3, 5, 8]]
    assert (gaps["se"] > before["se"]).all()
    assert (abs(gaps["estimate"] - before["estimate"]) < 2 * gaps["se"]).all()
    alone = bj.petersen(table.drop(index=5), p="~time", run="~time")
    assert total(alone)["status"] == "unidentified"
    assert any("not identified for stratum 4, 6, 9" in text for text in alone.warnings)


def test_the_share_of_a_week_that_the_trap_ran():
    share = np.array([1, 0.5, 0, 1, 0.25])
    p = -np.expm1(-0.2 * share)
    counts = {
        "released": [10**6] * 5,
        "recaptured": np.round(1e6 * p),
        "unmarked": np.round(1e7 * p),
    }
    fit = bj.petersen(
        counts | {"share": share}, p="~offset(log(share))", p_link="cloglog", run="~1"
    )
    np.testing.assert_allclose(rows(fit, "run")["estimate"], 1e7, rtol=1e-4)


def test_a_jump_is_followed_across_a_missed_week():
    run = np.concatenate([4000 * 0.7 ** np.arange(6), 90_000 * 0.5 ** np.arange(6)])
    unmarked = np.where(np.arange(12) == 6, np.nan, np.round(run / 10))
    counts = {
        "week": range(20, 32),
        "released": [5000] * 12,
        "recaptured": [500] * 12,
        "unmarked": unmarked,
    }
    found = [rows(bj.petersen(counts, jumps=x), "run")["estimate"].iloc[6] for x in ("25", None)]
    assert found[0] == pytest.approx(90_000, rel=0.05) and found[1] < 45_000


@pytest.mark.slow
def test_recaptures_within_two_lags_hold_the_spread():
    fit = bj.petersen(bj.simulate("run", **WEEKLY, travel=1, spread=0.1).data)
    assert fit.converged and "two neighbouring lags" in fit.warnings[0]
    assert abs(total(fit)["estimate"] - 20_000) < 3 * total(fit)["se"]


def test_empty_tails_add_next_to_nothing():
    fit = bj.petersen(bj.simulate("run", **WEEKLY, entry=[0] * 4 + [0.25] * 4 + [0] * 4).data)
    assert rows(fit, "run")["upper"].iloc[[0, 1, 2, 3, 8, 9, 10, 11]].max() < 100
    assert abs(total(fit)["estimate"] - 20_000) < 3 * total(fit)["se"] < 6000


def test_a_run_of_a_billion():
    fit = bj.petersen(bj.simulate("run", **WEEKLY | {"N": 10**9, "releases": 10**5}).data)
    assert fit.warnings == () and total(fit)["lower"] < 10**9 < total(fit)["upper"]


def test_a_long_extrapolation_is_not_given_with_confidence():
    fit = bj.petersen(bj.simulate("run", **WEEKLY, missing=range(8, 13)).data)
    assert any("orders of magnitude" in text for text in fit.warnings)


def test_an_odd_count_is_named_with_its_effect(weekly):
    simulation, clean = weekly
    table = simulation.data.table()
    table.loc[5, "recaptured"] = 1
    (warning,) = [x for x in bj.petersen(table).warnings if x.startswith("Out of line")]
    table.loc[5, "recaptured"] = np.nan
    assert "stratum 6 has 1 recapture of 200 released, too few" in warning
    assert f"the total is {total(bj.petersen(table))['estimate']:,.0f}." in warning
    assert clean.warnings == ()


def test_the_bootstrap_agrees_with_the_draws():
    options = {"p": "~1", "run": "~time"}
    drawn, refitted = (
        total(bj.petersen(SMALL, **options, **more))
        for more in ({}, {"intervals": "bootstrap", "bootstrap": 400})
    )
    assert (drawn["interval"], refitted["interval"]) == ("simulated", "bootstrap")
    assert refitted["se"] == pytest.approx(drawn["se"], rel=0.15)


def test_saving_plots_and_the_report(weekly, tmp_path):
    fit = weekly[1]
    fit.save(tmp_path)
    loaded = bj.load(tmp_path)
    assert loaded.to_json() == fit.to_json() and loaded.summary() == fit.summary()
    assert {"run", "smooths", "residuals"} <= set(kinds(loaded)) and (tmp_path / "run.png").exists()
    assert any("Bonner" in reference for reference in describe_method(loaded)[1])
    assert "pooled Chapman" in (tmp_path / "report.html").read_text()


def test_compare_and_predict():
    counts = SMALL | {"flow": [3.0, 1, 2]}
    ranked = bj.compare(counts, ["p~1", "p~flow", "p~time"], analysis="petersen")
    free, pooled = (stats.binom.logpmf(M, N, p).sum() for p in (M / N, M.sum() / N.sum()))
    tests = ranked.tables["tests"]
    assert tests["statistic"].max() == pytest.approx(2 * (free - pooled)) and len(tests) == 3
    by_model = ranked.tables["by_model"].query("parameter == 'total'").set_index("model")
    weights = ranked.tables["models"].set_index("model")["weight"]
    assert total(ranked)["estimate"] == pytest.approx((by_model["estimate"] * weights).sum())
    fit = bj.petersen(counts, p="~flow")
    assert bj.predict(fit, {"flow": [1]})["estimate"][0] == pytest.approx(
        rows(fit, "p")["estimate"].iloc[1]
    )


@pytest.mark.slow
def test_a_plan_gives_the_error_that_fits_report():
    settings = {"N": 10**6, "occasions": 8, "releases": 2000, "p": 0.1}
    plan = bj.design(kind="run", **settings, target_cv=0.01).tables["precision"].iloc[0]
    n, m, u = 16_000, 1600, 10**5
    assert plan["se"] == pytest.approx(np.sqrt(n * u * (n - m) * (u + m) / m**3), rel=1e-6)
    enough = bj.design(kind="run", **settings | {"releases": plan["releases_needed"]})
    assert enough.tables["precision"]["cv"].item() == pytest.approx(0.01, rel=1e-3)
    settings |= {"p_sd": 0.4, "run_sd": 0.4, "travel": 1.5}
    errors = [
        total(bj.petersen(bj.simulate("run", seed=x, **settings).data))["se"] for x in range(5)
    ]
    planned = bj.design(kind="run", **settings).tables["precision"]["se"].item()
    assert planned == pytest.approx(np.mean(errors), rel=0.2)


def test_a_simulation_study(tmp_path):
    settings = {"N": 5000, "occasions": 4, "releases": 300, "p": 0.2}
    method = {"estimator": "petersen", "p": "~1"}
    study = {"kind": "run", "methods": [method], "replicates": 60, "settings": settings}
    summary = bj.study(study, out=tmp_path).tables["summary"].set_index("parameter")
    assert abs(summary.loc["total", "bias"]) < 3 * summary.loc["total", "bias_mcse"]
    assert summary.loc["total", "coverage"] > 0.85 and summary.loc["passed_50", "coverage"] > 0.85


def test_the_command_reads_what_simulate_writes(tmp_path, capsys):
    flags = "--N 9000 --occasions 7 --releases 300 --p 0.2 --travel 1.5 --missing 3"
    assert command(["simulate", "run", *flags.split(), "--out", str(tmp_path)]) == 0
    capsys.readouterr()
    assert command(["petersen", str(tmp_path / "data.csv"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)["estimates"][0]["estimate"]
    data = bj.simulate("run", N=9000, occasions=7, releases=300, p=0.2, travel=1.5, missing=3).data
    assert printed == pytest.approx(total(bj.petersen(data))["estimate"])
    many = bj.fit_many([tmp_path / "data.csv"], analysis="petersen")
    assert many.estimates["estimate"][0] == pytest.approx(printed)


@pytest.mark.parametrize(
    ("changes", "options", "error", "message"),
    [
        ({"recaptured": [0, 0, 0]}, {}, bj.EstimationError, "no marked fish was recaught"),
        ({"unmarked": [0, 0, 0]}, {}, bj.EstimationError, "no unmarked fish"),
        ({}, {"jumps": "3"}, bj.InputError, "after which the run jumps"),
        ({}, {"travel": "~1"}, bj.InputError, "every recapture was in the stratum"),
        ({}, {"p": "~flow"}, bj.InputError, "'flow' is unknown"),
        ({}, {"fix": "p[2]=0"}, bj.InputError, "held at 0 for stratum 2"),
    ],
)
def test_refusals(changes, options, error, message):
    with pytest.raises(error, match=message):
        bj.petersen(SMALL | changes, **options)


@pytest.mark.slow
def test_the_trinity_and_the_conne_agree_with_btspas(shared):
    trinity = pd.read_csv(shared / "data" / "trinity.csv", index_col="week").astype(float)
    (warning,) = [x for x in bj.petersen(trinity, jumps="22,39").warnings if "Out of line" in x]
    assert warning.count("Out of line") == 1 and "week 41" in warning and "12,414,973" in warning
    for week, column in ((11, "unmarked"), (38, "released"), (41, "recaptured")):
        trinity.loc[week, column] = np.nan
    fits = bj.petersen(trinity, jumps=[22, 39]), bj.petersen(shared / "data" / "conne.csv")
    for fit, (mean, sd) in zip(fits, [(5_784_225, 520_651), (70_750, 2_982)], strict=True):
        assert abs(total(fit)["estimate"] - mean) < sd and sd / 1.5 < total(fit)["se"] < 1.5 * sd


def test_spreads_that_find_no_maximum_become_one(monkeypatch):
    real = runs._analyse

    def fails_to_vary(design, inference):
        return replace(real(design, inference), converged=design.options["spread"] == "~1")

    monkeypatch.setattr(runs, "_analyse", fails_to_vary)
    data = bj.simulate("run", N=3000, occasions=7, releases=300, p=0.2, travel=1.5).data
    fit = bj.petersen(data)
    assert (fit.converged, fit.model["spread"]) == (True, "~1") and "share one" in fit.warnings[0]
    assert not bj.petersen(data, spread="~(1|time)").converged
