"""Every family with a likelihood gets the same inference."""

import json
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from scipy.stats import chi2

import batchjax as bj
from batchjax.cli._app import run
from batchjax.inference import optimiser
from batchjax.studies.writing import as_text

K = 6
WEATHER = pd.DataFrame({"occasion": range(1, K + 1), "temp": [-1.0, 0.5, 1.0, -0.5, 0.0, 0.3]})
CALLS = {
    "batch": bj.fit,
    "joint": partial(bj.fit, recruitment="poisson"),
    "cjs": partial(bj.open, model="cjs"),
    "popan": partial(bj.open, model="popan"),
    "robust": partial(bj.robust, phi="~1", p="~1"),
}
HISTORIES = ["cjs", "popan", "robust"]
every_family = pytest.mark.parametrize("family", CALLS)
of_histories = pytest.mark.parametrize("family", HISTORIES)


@cache
def study(family, seed=1, phi=0.7):
    if family == "robust":
        return bj.simulate("robust", periods=[3] * K, N=400, phi=phi, p=0.25, seed=seed).data
    kind = "open" if family in HISTORIES else "batch"
    return bj.simulate(kind, N=1200, occasions=K, phi=phi, p=0.45, seed=seed).data


def fit(family, data=None, **options):
    return CALLS[family](study(family) if data is None else data, **options)


def compare(family, models, **options):
    own = {"recruitment": "poisson"} if family == "joint" else {"analysis": family}
    return bj.compare(study(family), models, **own, **options)


def row(result, parameter, place=0):
    return result.estimates.query("parameter == @parameter").iloc[place]


@pytest.mark.slow
@every_family
def test_a_profile_interval_ends_where_fixing_the_value_costs_the_cutoff(family):
    free = fit(family, intervals="profile")
    for end in row(free, "phi")[["lower", "upper"]]:
        held = fit(family, fix=f"phi={end}")
        assert free.loglik - held.loglik == pytest.approx(chi2.ppf(0.95, 1) / 2, abs=2e-3)
        assert (held.n_parameters, row(held, "phi")["fixed"]) == (free.n_parameters - 1, True)


@pytest.mark.slow
@every_family
def test_the_bootstrap_agrees_with_wald_and_tests_the_fit(family):
    wald, booted = fit(family), fit(family, intervals="bootstrap", bootstrap=200)
    good = (wald.estimates["status"] == "ok") & wald.estimates["parameter"].isin(["phi", "p", "N"])
    if family == "popan":  # its Wald errors of N leave out the chance deaths and arrivals
        good &= wald.estimates["parameter"] != "N"
    np.testing.assert_allclose(booted.estimates["se"][good], wald.estimates["se"][good], rtol=0.25)
    assert booted.diagnostics["bootstrap_failed"] == 0
    pearson = booted.tables["goodness"].iloc[0]
    # The statistic's mean over the refits is near its degrees of freedom.
    assert pearson["value"] / pearson["chat"] == pytest.approx(pearson["df"], rel=0.15)
    assert pearson["p_value"] == pytest.approx(chi2.sf(pearson["value"], pearson["df"]), abs=0.15)


@pytest.mark.slow
@of_histories
def test_chat_finds_animals_that_come_in_threes(family):
    estimates = []
    for seed in range(12):
        data = study(family, seed)
        clustered = bj.HistoryData(data.histories, 3 * data.freq, periods=data.periods)
        plain, wide = fit(family, clustered), fit(family, clustered, chat="estimate")
        estimates.append(wide.diagnostics["chat"])
        np.testing.assert_allclose(
            wide.estimates["se"], plain.estimates["se"] * np.sqrt(estimates[-1]), rtol=1e-6
        )
    assert np.mean(estimates) == pytest.approx(3, rel=0.2)


@pytest.mark.slow
@of_histories
def test_transients_fail_the_test_of_fit(family):
    data = study(family)
    once = data.histories.sum(axis=1) == 1
    mixed = bj.HistoryData(data.histories, data.freq * np.where(once, 3, 1), periods=data.periods)
    found = fit(family, mixed, bootstrap=120)
    assert found.tables["goodness"]["p_value"].max() < 0.01
    assert any("vary more than this model allows" in warning for warning in found.warnings)


def test_the_checked_counts_are_those_of_the_histories():
    histories = ["1100", "1010", "1110", "0101", "1000", "0111", "0110"]
    lost = [False] * 6 + [True]
    data = bj.HistoryData(histories, [5, 3, 2, 4, 9, 1, 2], lost=lost)
    table = bj.open(data, model="cjs", fix=["phi=0.8", "p=0.5"]).tables["expected"]
    found = table.set_index(["part", "cohort", "occasion"])[["observed", "expected"]]
    assert found.loc["new", 1, 2].tolist() == pytest.approx([7, 19 * 0.4])
    assert found.loc["new", 1, 3].tolist() == pytest.approx([3, 19 * 0.16])
    assert found.loc["new", 2, 3].tolist() == pytest.approx([3, 7 * 0.4])
    assert found.loc["marked", 2, 3].tolist() == pytest.approx([2, 7 * 0.4])
    assert found.loc["marked", 3, 4].tolist() == pytest.approx([1, 6 * 0.4])  # two were lost


@pytest.mark.slow
@pytest.mark.parametrize("model", ["M0", "Mt", "Mb", "Mh", "Mth"])
def test_pearsons_statistic_has_its_degrees_of_freedom_under_every_closed_model(model):
    data = bj.simulate("robust", periods="4x4", N=1500, phi=0.7, p=0.3).data
    pearson = bj.robust(data, model=model, phi="~1", bootstrap=200).tables["goodness"].iloc[0]
    assert pearson["value"] / pearson["chat"] == pytest.approx(pearson["df"], rel=0.15)


def test_unequal_catchability_shows_in_the_animals_caught_once():
    settings = {"periods": "4x5", "N": 1500, "phi": 0.7, "p": 0.25}
    data = bj.simulate("robust", heterogeneity="normal", spread=1.0, **settings).data
    cells = bj.robust(data, phi="~1").tables["expected"]
    assert (cells.query("part == 'once'")["residual"] > 3).all()


@pytest.mark.slow
def test_the_bootstrap_of_popan_is_about_the_number_alive():
    settings = {"N": 1200, "occasions": K, "phi": 0.7, "p": 0.45}
    errors = []
    for seed in range(150):
        drawn = bj.simulate("open", seed=seed, **settings)
        alive = drawn.truth.query("parameter == 'N'")["value"].to_numpy()
        errors.append(
            fit("popan", drawn.data).estimates.query("parameter == 'N'")["estimate"] - alive
        )
    booted = fit("popan", intervals="bootstrap", bootstrap=400).estimates.query("parameter == 'N'")
    np.testing.assert_allclose(booted["se"], np.std(errors, axis=0), rtol=0.25)


@pytest.mark.slow
@every_family
def test_predictions_follow_the_coefficients_fresh_or_loaded(family, tmp_path):
    new = {"temp": [-1.0, 2.0]}
    found = fit(family, phi="~temp", covariates=WEATHER, predict=new)
    intercept, slope = found.coefficients["estimate"][:2]
    table = found.tables["predictions"]
    np.testing.assert_allclose(table["estimate"], expit(intercept + slope * np.array(new["temp"])))
    assert table["se"][0] == pytest.approx(row(found, "phi")["se"])
    (tmp_path / "fit.json").write_text(found.to_json())
    pd.testing.assert_frame_equal(bj.predict(bj.load(tmp_path / "fit.json"), new), table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "option", "name"),
    [("joint", "recruits", "recruitment"), ("popan", "births", "births")],
)
def test_recruitment_is_predicted(family, option, name):
    found = fit(family, covariates=WEATHER, **{option: "~temp"})
    predicted = bj.predict(found, {"temp": [0.5]}).iloc[0]
    columns = ["parameter", "estimate", "se", "lower", "upper"]
    assert predicted[columns].tolist() == pytest.approx(row(found, name, 1)[columns].tolist())


@every_family
def test_a_comparison_ranks_tests_and_averages(family):
    models = {"phi~1 p~1": {}, "phi~Time p~1": {"phi": "~Time"}, "phi~1 p~Time": {"p": "~Time"}}
    fits = [fit(family, **options) for options in models.values()]
    found = compare(family, list(models))
    aic = np.array([each.aic for each in fits])
    weights = np.exp(-(aic - aic.min()) / 2) / np.exp(-(aic - aic.min()) / 2).sum()
    np.testing.assert_allclose(found.tables["models"]["aic"], np.sort(aic))
    assert (found.tables["models"]["aicc"] > np.sort(aic)).all()
    statistics = [2 * (each.loglik - fits[0].loglik) for each in fits[1:]]
    np.testing.assert_allclose(np.sort(found.tables["tests"]["statistic"]), np.sort(statistics))
    first = [row(each, "phi")["estimate"] for each in fits]
    assert row(found, "phi")["estimate"] == pytest.approx(weights @ first)
    pd.testing.assert_frame_equal(bj.compare(fits).estimates, found.estimates)
    quasi = compare(family, list(models), chat=2).tables["models"]
    expected = [2 * (each.n_parameters + 1) - each.loglik for each in fits]
    np.testing.assert_allclose(quasi["qaic"], np.sort(expected))


def nested_pairs(result):
    return set(result.tables["tests"][["simpler", "richer"]].itertuples(index=False, name=None))


def test_cjs_models_with_different_strata_are_nested_by_what_they_can_say():
    data = study("cjs")
    rows = np.repeat(data.histories, data.freq, axis=0)
    mass = np.random.default_rng(0).normal(size=len(rows))
    models = ["phi~1", "phi~Time", "phi~Cohort+Age", "phi~mass"]
    found = bj.compare(bj.HistoryData(rows, covariates={"mass": mass}), models, analysis="cjs")
    names = [f"{model} p~1" for model in models]
    assert nested_pairs(found) == {*((names[0], x) for x in names[1:]), (names[1], names[2])}
    np.testing.assert_allclose(found.estimates.query("parameter == 'phi'")["mass"], mass.mean())


def test_closed_models_within_periods_are_compared():
    found = compare("robust", ["M0 phi~1", "Mt phi~1", "Mh poisson phi~1", "phi~1 p~1"])
    assert nested_pairs(found) == {
        ("M0 phi~1", "Mt phi~1"),
        ("M0 phi~1", "Mh poisson 2.0 phi~1"),
        *(("phi~1 p~1", x) for x in ("M0 phi~1", "Mt phi~1", "Mh poisson 2.0 phi~1")),
    }


def test_the_superpopulation_is_averaged():
    fits = [fit("popan", births=births) for births in ("~1", "~Time")]
    found = bj.compare(fits)
    weights = found.tables["models"].sort_values("n_parameters")["weight"]
    sizes = [each.tables["superpopulation"]["estimate"].item() for each in fits]
    assert found.tables["superpopulation"]["estimate"].item() == pytest.approx(weights @ sizes)


def test_fits_of_different_families_or_data_are_not_ranked():
    for other in (fit("popan"), fit("robust"), fit("batch"), fit("cjs", study("cjs", 2))):
        with pytest.raises(bj.InputError, match="different data"):
            bj.compare([fit("cjs"), other])
    with pytest.raises(bj.InputError, match="Item 2 is not"):
        bj.compare([fit("cjs"), bj.open(study("cjs"))])


@every_family
def test_a_fit_that_fails_is_returned_and_flagged(family, monkeypatch):
    monkeypatch.setitem(optimiser.maximise.__kwdefaults__, "max_steps", 1)
    found = fit(family, phi="~time")
    assert not found.converged
    assert any("ran out of steps" in warning for warning in found.warnings)


def test_closed_and_constrained_fits_that_fail_are_flagged(monkeypatch):
    closed = bj.simulate("closed", N=200, occasions=5, p=0.3).data
    assert bj.closed(closed, bootstrap=0).converged
    monkeypatch.setitem(optimiser.maximise.__kwdefaults__, "max_steps", 1)
    assert not bj.closed(closed, model="M0,coverage", bootstrap=0).converged
    assert not bj.robust(study("robust"), constrained=True, bootstrap=2).converged


@pytest.mark.parametrize("rule", ["phi[2]=0", "p[3]=0", "p[3]=1", "c=0"])
def test_fixed_values_that_rule_out_a_robust_design_are_refused(rule):
    with pytest.raises(bj.InputError, match="impossible"):
        bj.robust(study("robust"), model="Mb", fix=rule)


def test_a_robust_design_with_no_deaths_is_one_closed_study():
    data = bj.simulate("closed", N=300, occasions=6, p=0.2).data
    found = bj.robust(data, periods="2x3", p="~1", fix=["phi=1", "p=0.2"])
    first = data.histories.argmax(axis=1) < 3
    caught = data.histories.sum(axis=1) @ data.freq
    chances = np.where(first, 6, 3) @ data.freq
    expected = caught * logit(0.2) + chances * np.log(0.8) - data.freq.sum() * np.log(1 - 0.8**3)
    assert found.loglik == pytest.approx(expected)


def test_jolly_seber_takes_its_chat_from_the_marked_animals():
    data = study("cjs")
    clustered = bj.HistoryData(data.histories, 5 * data.freq)
    chat = fit("cjs", clustered, phi="~time", p="~time", chat="estimate").diagnostics["chat"]
    wide, plain = bj.open(clustered, chat="estimate"), bj.open(clustered)
    assert chat > 2
    np.testing.assert_allclose(wide.estimates["se"], plain.estimates["se"] * np.sqrt(chat))


@of_histories
def test_the_command_compares_histories(family, tmp_path, capsys):
    file = tmp_path / "histories.csv"
    file.write_text(as_text(bj.HistoryData(study("robust").histories, study("robust").freq), "ch"))
    flags = [
        "--analysis",
        family,
        "--periods",
        f"{K}x3",
        "--models",
        "phi~1",
        "--models",
        "phi~Time",
    ]
    assert run(["compare", str(file), *flags, "--json", "--out", str(tmp_path / "out")]) == 0
    models = json.loads(capsys.readouterr().out)["tables"]["models"]
    alone = fit(family, study("robust"), **({"p": None} if family == "robust" else {}))
    assert alone.aic in [pytest.approx(each["aic"]) for each in models]
    assert "batch marks" not in (tmp_path / "out" / "report.html").read_text()


def test_the_readers_options_reach_every_call(tmp_path):
    log, counts = tmp_path / "log.csv", tmp_path / "counts.csv"
    data = study("robust")
    animal, occasion = np.nonzero(np.repeat(data.histories, data.freq, axis=0))
    dates = [f"0{j % 3 + 1}/0{j // 3 + 1}/2020" for j in occasion]
    pd.DataFrame({"id": animal, "date": dates}).to_csv(log, index=False)
    reading = {"date_order": "dmy", "period_gap": "10d"}
    times = ",".join(f"01/0{month + 1}/2020" for month in range(K))
    days = [0, 31, 60, 91, 121, 152]
    read = bj.read_histories(log, **reading)
    for call in (CALLS["cjs"], CALLS["robust"]):
        expected = call(read, times=days, per=30).loglik
        assert call(log, times=times, per=30, **reading).loglik == pytest.approx(expected)
    assert bj.closed(log, model="M0", **reading).loglik == bj.closed(read, model="M0").loglik
    many = bj.fit_many([log], analysis="robust", phi="~1", p="~1", **reading)
    assert many.tables["datasets"]["loglik"].item() == pytest.approx(fit("robust").loglik)
    assert (
        run(
            [
                "fit-many",
                str(log),
                "--analysis",
                "open",
                "--date-order",
                "dmy",
                "--period-gap",
                "10d",
            ]
        )
        == 0
    )
    counts.write_text(as_text(study("batch"), "long"))
    assert bj.fit(counts, layout="long").loglik == fit("batch").loglik
    with pytest.raises(bj.InputError, match="read already"):
        bj.open(read, groups="sex")
    with pytest.raises(bj.InputError, match="Did you mean sheet"):
        bj.fit(counts, shet=1)
