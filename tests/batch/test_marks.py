"""Everything that a batch fit has, for marks that are reused, removed, reared or lost."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import batchjax as bj
from batchjax.cli._app import run
from tests.oracles.history_samples import column, open_rows, tallied

RATES = {"phi": 0.75, "p": 0.25}
DESIGNS = {
    "rotating": {"N": 4000, "occasions": 9, "colours": 3, "loss": 0.2},
    "lethal": {"N": 4000, "occasions": 9, "recaptures": "removed"},
    "periods": {"N": 2000, "periods": "3x3"},
    "reared": {"N": 4000, "releases": [900, 0, 0, 900, 0, 0, 900, 0, 0], "reared": True}
    | {"colours": 2, "lead": 0.5, "recaptures": "removed"},
}
LOSING = {"retention": 0.9, "trial": 60}


def simulated(name, seed=1, **more):
    return bj.simulate("batch", seed=seed, **RATES | DESIGNS[name] | more)


def assert_holds_the_truth(result, simulation):
    truth = simulation.truth.query("parameter == 'N'").value.to_numpy()
    for name, values in (RATES | {"N": truth}).items():
        assert (column(result, name, "lower") < values).all(), name
        assert (column(result, name, "upper") > values).all(), name


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("joint", [False, True])
def test_a_fit_holds_the_truth_bootstraps_and_saves(name, joint, tmp_path):
    simulation = simulated(name)
    options = simulation.options | ({"recruitment": "poisson"} if joint else {})
    result = bj.fit(simulation.data, level=0.9995, alive=True, bootstrap=60, **options)
    assert result.converged
    assert_holds_the_truth(result, simulation)
    resampled = result.tables["bootstrap"].set_index(["parameter", "occasion"]).se
    ratios = resampled / result.estimates.set_index(["parameter", "occasion"]).se
    np.testing.assert_allclose(ratios.groupby("parameter").median()[["phi", "p", "N"]], 1, atol=0.3)
    if joint:
        np.testing.assert_allclose(
            result.tables["path"].total.astype(float), column(result, "N"), 0.02
        )
    result.save(tmp_path / "out")
    loaded = bj.load(tmp_path / "out")
    assert (loaded.data, loaded.summary()) == (simulation.data, result.summary())
    assert result.model["assumptions"] in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_c_hat_is_about_1_under_the_true_model(name):
    each = [simulated(name, seed) for seed in range(40)]
    chats = [bj.fit(x.data, **x.options).tables["goodness"].chat[0] for x in each]
    assert np.mean(chats) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rotating", "reared"])
def test_the_posterior_is_near_the_maximum(name):
    simulation = simulated(name, **LOSING)
    best = bj.fit(simulation.data, **simulation.options)
    sampled = bj.fit(
        simulation.data, bayes=True, chains=2, warmup=200, draws=300, **simulation.options
    )
    for ours, theirs in [(sampled.estimates, best.estimates)] + [
        (sampled.tables[x], best.tables[x]) for x in ("ratio", "lifespan") if name == "reared"
    ]:
        assert (np.abs(ours.estimate - theirs.estimate) < 0.4 * theirs.se).all()
        np.testing.assert_allclose(ours.se, theirs.se, rtol=0.25)


@pytest.mark.slow
def test_lethal_traps_taken_for_live_ones_give_the_wrong_survival_and_a_line_that_shows_why():
    data = bj.simulate(
        "batch", releases=3000, occasions=8, phi=0.8, p=0.1, recaptures="removed"
    ).data
    right, wrong = bj.fit(data), bj.fit(replace(data, removed=None))
    assert column(wrong, "phi", "upper") < 0.76 < column(right, "phi", "lower") < 0.8
    assert (
        "Assumes         recaptures are put back; releases come from the catch; marks are kept"
        in wrong.summary()
    )
    assert right.model["assumptions"].startswith("recaptures are removed")
    assert bj.fit(replace(data, removed=None), recaptures="removed").loglik == right.loglik


@pytest.mark.slow
def test_formulas_may_name_marks_and_periods_with_random_effects_and_compare():
    data = simulated("rotating", p_sd=0.7).data
    models = ["phi~1 p~1", "phi~mark p~1", "phi~1 p~(1|time)", "phi~1 p~(1|mark:time)"]
    result = bj.compare(data, models=models)
    assert result.tables["models"].model[0] == models[2]
    assert list(result.tables["tests"].df) == [2]
    assert list(column(bj.fit(data, phi="~mark"), "phi", "mark")) == ["1", "2", "3"]
    assert "--p '~(1|time)'" in bj.fit(data).warnings[0]
    by_period = bj.fit(simulated("periods").data, periods="3x3", phi="~time", p="~period")
    assert list(column(by_period, "phi", "occasion")) == [3, 6]
    assert by_period.n_parameters == 5


@pytest.mark.slow
def test_past_the_memory_budget_whole_marks_fall_back_to_the_pseudo_likelihood():
    settings = {"occasions": 40, "releases": 500, "colours": 30, "loss": 0.2}
    data = bj.simulate("batch", **settings, **RATES).data
    exact, small = bj.fit(data), bj.fit(data, max_memory="150kB")
    assert small.method in ("hybrid", "huggins")
    assert "Huggins pseudo-likelihood" in small.warnings[0]
    assert (np.abs(small.estimates.estimate - exact.estimates.estimate) < exact.estimates.se)[
        :2
    ].all()
    np.testing.assert_allclose(small.estimates.se[:2], exact.estimates.se[:2], rtol=0.15)


@pytest.mark.slow
def test_a_known_retention_divides_survival_and_a_trial_adds_its_own_error():
    data = bj.simulate("batch", releases=400, occasions=7, phi=0.7, p=0.3).data
    plain, known = bj.fit(data), bj.fit(data, retention="0.9")
    assert known.loglik == pytest.approx(plain.loglik)
    for quantity in ("estimate", "se"):
        assert column(known, "phi", quantity) == pytest.approx(
            column(plain, "phi", quantity) / 0.9, 1e-4
        )
    tried = bj.fit(data, retention={"age": [2], "checked": [200], "retained": [162]})
    assert tried.loglik == pytest.approx(plain.loglik + binom.logpmf(162, 200, 0.81))
    assert column(tried, "retention") == pytest.approx([0.9], abs=1e-5)
    relative = np.hypot(column(plain, "phi", "se") / column(plain, "phi"), np.sqrt(0.19 / 162) / 2)
    assert column(tried, "phi", "se") == pytest.approx(column(tried, "phi") * relative, rel=1e-4)
    trial = tried.model["retention"]
    for options in (
        {"method": "huggins"},
        {"intervals": "bootstrap", "bootstrap": 200},
        {"p": "~(1|cohort:time)"},
    ):
        other = bj.fit(data, retention=trial, **options)
        assert column(other, "phi", "se") == pytest.approx(column(tried, "phi", "se"), rel=0.2)


def test_reared_animals_that_lost_their_marks_are_not_counted_as_wild():
    simulation = simulated("reared", releases=[9000, 0, 0] * 3, retention=0.9)
    result = bj.fit(simulation.data, level=0.9995, **simulation.options)
    assert_holds_the_truth(result, simulation)
    assert (simulation.data.unmarked / 0.25 > column(result, "N", "upper"))[:5].all()


@pytest.mark.slow
def test_the_ratio_and_the_lifespan_of_a_reared_release_cover_their_truths():
    settings = {"N": 3000, "releases": [2000, 0, 0, 0, 0], "reared": True, "lead": 1}
    covered = []
    for seed in range(120):
        simulation = bj.simulate(
            "batch", seed=seed, phi=0.7, p=0.1, recaptures="removed", **settings
        )
        tables = bj.fit(simulation.data, **simulation.options).tables
        wild = simulation.truth.query("parameter == 'N'").value.to_numpy()
        # Few of 2,000 stray from their expected number, so that stands for the truth.
        truths = {
            "ratio": 2000 * 0.7 * (0.7 * 0.9) ** np.arange(5) / wild,
            "lifespan": -1 / np.log(0.7),
        }
        covered.append(
            [np.mean((tables[x].lower < y) & (y < tables[x].upper)) for x, y in truths.items()]
        )
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.04)


@pytest.mark.slow
def test_to_batch_keeps_losses_on_capture():
    rows, lost = open_rows(1, animals=20_000, loss=0.3)
    data = tallied(rows, lost).to_batch()
    last = 5 - rows[:, ::-1].argmax(axis=1)
    assert data.removed.sum() == (lost & (rows.sum(axis=1) > 1) & (last < 5)).sum()
    phi = bj.fit(data).estimates.iloc[0]
    assert abs(phi.estimate - 0.75) < 3 * phi.se < 0.03


@pytest.mark.slow
def test_the_command_simulates_and_fits_a_design_with_a_trial(tmp_path, capsys):
    design = ["--reared", "--lead", "1", "--recaptures", "removed"]
    sizes = [
        "--releases",
        "500,0,500,0",
        "--N",
        "900",
        "--phi",
        "0.8",
        "--p",
        "0.2",
        "--colours",
        "1",
    ]
    out = ["--retention", "0.9", "--trial", "50", "--out", str(tmp_path)]
    assert run(["simulate", "batch", *design, *sizes, *out]) == 0
    trial = ["--retention", str(tmp_path / "retention.csv")]
    assert run(["fit", str(tmp_path / "data.csv"), *design, *trial]) == 0
    assert (
        "removed; releases are reared; marks are lost at the rate of the trial"
        in capsys.readouterr().out
    )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("rotating", {"phi": "~age"}, "'age' is not known where a mark is released more than once"),
        ("rotating", {"p": "~(1|cohort)"}, "'cohort' is not known"),
        ("rotating", {"exact_until": 4}, "exact_until does not apply"),
        ("rotating", {"lead": 1}, "lead needs --reared"),
        ("rotating", {"periods": "2x3"}, "add up to 6 occasions"),
        ("rotating", {"retention": 1.2}, "retention"),
        ("rotating", {"retention": 0.9, "recruitment": "poisson"}, "would pass for recruits"),
        ("rotating", {"fix": "p[4]=0"}, "counts of mark 1 are impossible"),
        ("reared", {}, "mark '1': .* on occasion 1, before any was released. If that"),
        (
            "reared",
            {"reared": True, "lead": 1.5},
            "release of occasion 4 before the catch of occasion 3",
        ),
        (
            "lethal",
            {"retention": {"age": [1], "checked": [5], "retained": [6]}},
            "row 1, column 3: '6' retained",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(name, options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.fit(simulated(name).data, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        {"occasions": 9, "colours": 3},
        {"occasions": 9, "colours": 2, "recaptures": "removed"},
        {"periods": "3x3"},
        {"occasions": 9, "colours": 4, "lead": 0.5, "retention": 0.9},
    ],
)
@pytest.mark.parametrize("method", ["exact", "huggins"])
def test_a_plan_gives_the_errors_of_a_large_study(design, method):
    settings = {"releases": 10**6, **RATES, **design}
    simulation = bj.simulate("batch", reared="lead" in design, **settings)
    found = bj.fit(simulation.data, method=method, **simulation.options)
    plan = bj.design(method=method, **settings)
    np.testing.assert_allclose(plan.tables["precision"].se, found.estimates.se[:2], rtol=0.01)
    expected = plan.diagnostics["expected_recaptures"]
    assert simulation.data.recaptures.sum() == pytest.approx(expected, rel=0.003)


def test_a_plan_shows_what_few_colours_cost():
    settings = {"occasions": 12, "releases": 200, **RATES}
    table = bj.design(colours=4, **settings).tables["colours"].query("parameter == 'phi'")
    assert table.se.iloc[-1] == pytest.approx(bj.design(**settings).tables["precision"].se[0])
    assert table.cost.iloc[0] > table.set_index("colours").cost[4] > table.cost.iloc[-1] == 1


@pytest.mark.slow
def test_a_study_gives_each_replicate_the_fit_that_it_would_get_alone(tmp_path):
    settings = RATES | DESIGNS["reared"] | LOSING
    plan = {"kind": "batch", "settings": settings, "methods": ["exact"], "replicates": 9, "seed": 4}
    bj.study(plan, out=tmp_path, workers=0)
    rows = pd.read_csv(tmp_path / "replicates.csv").query("replicate == 7")
    simulation = bj.simulate("batch", seed=[4, 1, 7], **settings)
    alone = bj.fit(simulation.data, **simulation.options).estimates
    np.testing.assert_allclose(rows[["estimate", "se"]], alone[["estimate", "se"]], rtol=1e-4)
    assert list(rows.truth[:3]) == [0.75, 0.25, 0.9]
