import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import batchjax as bj
from batchjax.histories.closed import likelihood
from batchjax.histories.closed.many import estimate_many
from batchjax.histories.closed.models import Spec
from batchjax.histories.statistics import summarise
from tests.oracles import closed_table
from tests.oracles.history_samples import closed_data, column, stacked

LOGLINEAR = "M0,Mt,Mh,Mth,Mb,Mbh"


def models(data, **options):
    return bj.closed(data, **{"model": LOGLINEAR, **options}).tables["models"].set_index("model")


def real(shared, key):
    data = bj.read_histories(shared / "data" / f"{key.split()[0]}.csv")
    return bj.HistoryData(data.histories[:, :5], data.freq) if "mvole" in key else data


@pytest.mark.parametrize("key", ["hare closed", "mvole period 1 closed"])
def test_every_row_of_rcapture(shared, rcapture_reference, key):
    found = models(real(shared, key))
    assert list(found.index) == list(rcapture_reference[key])
    for name, row in rcapture_reference[key].items():
        assert found.N[name] == pytest.approx(row["N"], rel=1e-4)
        assert found.deviance[name] == pytest.approx(row["deviance"], rel=1e-4)
        assert found.df[name] == row["df"]
        if name != "Mbh":
            assert found.se[name] == pytest.approx(row["se"], rel=1e-2)


@pytest.mark.parametrize("key", ["hare closed", "mvole period 1 closed"])
def test_rcapture_differs_on_mbh_by_one_factor_of_its_gradient(shared, rcapture_reference, key):
    data = real(shared, key)
    cells, counts = closed_table.table(data)
    beta, covariance, _ = closed_table.regress(closed_table.design_of("Mbh", cells), counts)
    t, (base, eta, before, after) = data.occasions, np.exp(beta)
    gap = 1 + after - before
    later, scale = eta * before / gap, base * (1 + after) ** (t - 1)

    def se(factor):
        last = factor * (t - 1) * after / (1 + after) - later * after / gap
        slope = scale * np.array([1 + later, later, later * (1 + before / gap), last])
        return np.sqrt(slope @ covariance @ slope - scale * (1 + later))

    assert se(1) == pytest.approx(rcapture_reference[key]["Mbh"]["se"], rel=1e-3)
    assert se(1 + later) == pytest.approx(models(data, model="Mbh").se["Mbh"], rel=1e-5)


def test_bias_corrected_hares(shared, rcapture_reference):
    result = bj.closed(real(shared, "hare"), model="M0")
    row = rcapture_reference["hare closed bias-corrected"]["M0"]
    assert column(result, "N", model="M0 bias-corrected") == pytest.approx([row["N"]], rel=1e-4)
    assert column(result, "N", "se", model="M0 bias-corrected") == pytest.approx([row["se"]], 1e-2)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(4, 7))
def test_poisson_regression_on_the_whole_table(seed, occasions):
    data = closed_data(seed, 2000, occasions, mean=-0.5)
    for name, row in models(data).iterrows():
        for quantity, value in closed_table.fit(name, data).items():
            assert row[quantity] == pytest.approx(value, rel=1e-5), (name, quantity)


@pytest.mark.parametrize(
    ("name", "added"),
    [
        ("M0", (-1 / 2, 1, 0)),
        ("Mt", (2, 1, 0)),
        ("Mh Darroch", (-1, 2, 0)),
        ("Mh Poisson2", (-3 / 4, 3 / 2, 1 / 4)),
        ("Mth Darroch", (3 / 2, 2, 0)),
        ("Mth Chao (LB)", (2, 1, 0)),
    ],
)
def test_bias_corrections_are_fits_to_an_altered_table(name, added):
    data = closed_data(3, mean=-0.3)
    cells, counts = closed_table.table(data)
    k = cells.sum(axis=1)
    altered = counts + np.append(added, [0, 0, 0])[k - 1] / np.bincount(k)[k]
    expected = closed_table.fit(name, data, altered)
    result, model = bj.closed(data, model=name.split()[0]), f"{name} bias-corrected"
    assert column(result, "N", model=model) == pytest.approx([expected["N"] - sum(added)])
    assert column(result, "N", "se", model=model) == pytest.approx([expected["se"]], rel=1e-5)


def test_two_occasions_give_petersen_and_chapman():
    result = bj.closed(bj.HistoryData(["11", "10", "01"], [20, 30, 25]), bootstrap=0)
    assert column(result, "N", model="Mt") == pytest.approx([50 * 45 / 20])
    assert column(result, "N", model="Mt bias-corrected") == pytest.approx([51 * 46 / 21 - 1])
    variance = 51 * 46 * 30 * 25 / (21**2 * 22)
    assert column(result, "N", "se", model="Mt bias-corrected") ** 2 == pytest.approx([variance])
    assert "at least 3 sampled occasions" in result.warnings[0]


@pytest.fixture(scope="module")
def replicates():
    rng = np.random.default_rng(0)
    rows = rng.random((1500 * 150, 6)) < 0.35
    seen = rows.any(axis=1)
    return summarise(bj.HistoryData(rows[seen]), [6], group=np.flatnonzero(seen) // 150)


@pytest.mark.parametrize(
    ("model", "kind"), [("M0", None), ("Mb", None), ("Mbh", None), ("Mh", "chao")]
)
def test_corrected_estimates_are_unbiased_with_honest_errors(replicates, model, kind):
    found = estimate_many(replicates, model=model, heterogeneity=kind, bias_corrected=True)
    size, se = (found.quantities["N"].columns[name][:, 0] for name in ("estimate", "se"))
    assert found.converged.all()
    assert size.mean() == pytest.approx(150, abs=4 * size.std() / len(size) ** 0.5)
    assert np.sqrt(np.mean(se**2)) == pytest.approx(size.std(), rel=0.15)


def test_many_fits_are_the_single_fits_and_survive_a_hopeless_one():
    sets = [closed_data(1), bj.HistoryData(["100000", "000100"], [3, 9]), closed_data(2, mean=-2)]
    data, index = stacked(sets)
    found = estimate_many(summarise(data, [6], group=index), model="Mth", heterogeneity="chao")
    size = found.quantities["N"].columns
    assert size["status"][:, 0].tolist() == ["ok", "unidentified", "ok"]
    for i in (0, 2):
        single = models(sets[i], model="Mth", heterogeneity="chao").iloc[0]
        assert [size["estimate"][i, 0], size["se"][i, 0]] == pytest.approx([single.N, single.se])


@pytest.mark.parametrize("logits", [[-1, 0, 1, -2, 0.5, 2], [-1, -1, -1 + 1e-7, 0, 0, 1e-4]])
def test_the_hessian_of_mth_is_the_covariance_of_its_design(logits):
    data, theta = closed_data(4), np.append(logits, 0.1)
    logit_design, effects = Spec("Mth", "darroch").design(6, 6)
    sample = likelihood.ClosedCounts(*summarise(data, [6])[:3])
    objective = likelihood.objective("timed", (logit_design, effects), sample)
    cells, _ = closed_table.table(data)
    design = cells @ logit_design + effects[cells.sum(axis=1) - 1]
    expected = np.cov(design.T, aweights=np.exp(design @ theta), ddof=0) * data.freq.sum()
    np.testing.assert_allclose(-objective(theta[None], np.zeros(1, int))[2][0], expected, atol=1e-5)


def test_sixty_occasions_need_no_table():
    data = closed_data(5, 2000, 60, mean=-3.5, spread=0)
    found = models(data, model="Mt,Mth", heterogeneity="gamma")
    catches, size = data.freq @ data.histories, found.N["Mt"]
    assert 1 - data.freq.sum() / size == pytest.approx(np.prod(1 - catches / size))
    assert (abs(found.N - 2000) < 3 * found.se).all()
    assert found.df.isna().all()


def test_groups_are_fitted_apart_on_the_occasions_sampled():
    full, short = closed_data(6), closed_data(7, occasions=5)
    data, _ = stacked([full, bj.HistoryData(np.insert(short.histories, 2, -1, 1), short.freq)])
    result = bj.closed(data, model="Mt")
    parts = [bj.closed(part, model="Mt") for part in (full, short)]
    assert column(result, "N") == pytest.approx(np.concatenate([column(x, "N") for x in parts]))
    assert column(result, "p", "occasion", group="g1").tolist() == [1, 2, 4, 5, 6]
    assert result.aic == pytest.approx(sum(part.aic for part in parts))


def test_an_occasion_with_no_catch_changes_no_timed_estimate():
    short = closed_data(7, occasions=5)
    padded = bj.HistoryData(np.insert(short.histories, 2, 0, 1), short.freq)
    options = {"model": "Mt,Mth", "heterogeneity": "darroch"}
    np.testing.assert_allclose(models(padded, **options).N, models(short, **options).N, rtol=1e-6)


def test_removals_give_only_the_behaviour_models():
    result = bj.closed(bj.HistoryData(np.eye(3), [4000, 2000, 1000]), bootstrap=0)
    sizes = result.estimates.set_index("model")
    assert sizes.estimate["Mb"] == pytest.approx(8000)
    assert {name.split()[0] for name in sizes.index[sizes.status == "ok"]} == {"Mb", "Mbh"}
    assert "No animal was recaught" in " ".join(result.warnings)


def test_estimates_at_infinity_or_at_the_count_are_flagged():
    with pytest.raises(bj.EstimationError, match="no finite estimate for: N of Mb"):
        bj.closed(bj.HistoryData(["110", "010", "001"], [10, 20, 40]), model="Mb")
    result = bj.closed(bj.HistoryData(["111", "110", "100"], [5, 4, 3]), model="Mt")
    row = result.estimates.iloc[0]
    assert (row.estimate, row.status, np.isnan(row.se)) == (12, "boundary", True)


def test_what_the_models_cannot_use_is_named():
    rows = ["1101", "0110", "1000", "0011"]
    with pytest.raises(bj.InputError, match="losses on capture removed 1 animal"):
        bj.closed(bj.HistoryData(rows, lost=[0, 1, 0, 1]))
    with pytest.raises(bj.InputError, match="occasion 2 is marked as not sampled for some"):
        bj.closed(bj.HistoryData(["1.01", "0110"]))
    data = bj.HistoryData(rows, lost=[1, 0, 0, 0], covariates={"mass": range(4)}, periods=(2, 2))
    warnings = bj.closed(data, model="M0").warnings
    assert "mass" in warnings[0]
    assert "2 primary periods" in warnings[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "Mx"}, "model is 'Mx'"),
        ({"model": []}, r"model is \[\]"),
        ({"heterogeneity": "normal"}, "heterogeneity is 'normal'"),
        ({"model": "M0", "heterogeneity": "chao"}, "only to the models Mh and Mth"),
        ({"shape": 2}, "shape needs either"),
        ({"heterogeneity": "poisson", "shape": 1}, "not 1 for poisson"),
        ({"beta": "1"}, "two shapes"),
        ({"beta": (0, 1)}, "both shapes"),
        ({"level": 95}, "level is 95"),
        ({"seed": -1}, "seed is -1"),
        ({"bootstrap": 1}, "bootstrap is 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.closed(closed_data(0), **options)
