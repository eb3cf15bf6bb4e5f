from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import expit

import batchjax as bj
from batchjax.histories.open import likelihood
from batchjax.histories.open.many import estimate_many
from batchjax.histories.statistics import summarise
from tests.oracles.history_samples import column, open_data, open_rows, stacked, tallied
from tests.oracles.open_lives import cjs_loglik, derivatives, popan_loglik

TIMES = np.array([0, 7, 21, 28, 31, 45.0])
GAPS = np.diff(TIMES) / 7
EFFORT = np.array([1, 2, 0.5, 1, 3, 2])


def assert_is_the_maximum(result, loglik):
    beta = result.coefficients.estimate.to_numpy()
    gradient, hessian = derivatives(loglik, beta)
    assert result.converged
    assert result.loglik == pytest.approx(loglik(beta), abs=1e-8)
    np.testing.assert_allclose(gradient, 0, atol=1e-3)
    np.testing.assert_allclose(result.vcov, np.linalg.inv(-hessian), rtol=1e-3, atol=1e-6)


def test_dippers(shared):
    result = bj.open(bj.read_histories(shared / "data" / "dipper.inp"), model="cjs")
    assert result.estimates.estimate.round(3).tolist() == [0.560, 0.903]


def test_cjs_with_age_covariates_losses_uneven_times_and_cells_not_sampled():
    rows, lost = open_rows(1, loss=0.1)
    rows[:150, 3] = -1
    data = tallied(rows, lost)
    result = bj.open(
        data,
        model="cjs",
        phi="~Age",
        p="~log(effort)",
        times=TIMES,
        per=7,
        covariates={"effort": EFFORT},
    )

    def loglik(b):
        def rates(row, first):
            age = (TIMES[:-1] - TIMES[first]) / 7
            return expit(b[0] + b[1] * age) ** GAPS, expit(b[2] + b[3] * np.log(EFFORT))

        return cjs_loglik(data, rates)

    assert_is_the_maximum(result, loglik)


def test_cjs_with_individual_covariates_over_several_chunks(monkeypatch):
    monkeypatch.setattr(likelihood, "_CHUNK_ENTRIES", 1000)
    data = open_data(2, animals=1000)
    rng = np.random.default_rng(0)
    mass, male = rng.normal(20, 3, len(data.freq)), rng.random(len(data.freq)) < 0.5
    covariates = {"mass": mass, "sex": np.where(male, "m", "f").tolist(), "tag": mass}
    data = replace(data, covariates=covariates)
    result = bj.open(data, model="cjs", phi="~I(mass - 20)", p="~sex", p_link="cloglog")

    def loglik(b):
        def rates(row, first):
            phi = expit(b[0] + b[1] * (mass[row] - 20))
            return np.full(5, phi), np.full(6, -np.expm1(-np.exp(b[2] + b[3] * male[row])))

        return cjs_loglik(data, rates)

    assert_is_the_maximum(result, loglik)
    mean, b = np.average(mass, weights=data.freq), result.coefficients.estimate
    assert column(result, "phi", "mass") == pytest.approx([mean])
    assert column(result, "phi") == pytest.approx([expit(b[0] + b[1] * (mean - 20))])
    assert sorted(column(result, "p", "sex")) == ["f", "m"]
    assert "individual covariates tag." in result.warnings[0]


def test_popan_with_losses_uneven_times_and_an_occasion_not_sampled():
    rows, lost = open_rows(3, loss=0.1)
    rows[:, 2] = -1
    data = tallied(rows, lost)
    options = {"p": "~Time", "births": "~offset(log(interval))", "times": TIMES, "per": 7}
    result = bj.open(data, model="cmas", **options)

    def rates(b):
        entries = np.append(np.exp(b[3]), np.exp(b[4]) * GAPS)
        return expit(b[0]) ** GAPS, expit(b[1] + b[2] * TIMES / 7), entries

    assert_is_the_maximum(result, lambda b: popan_loglik(data, *rates(b)))
    counts = result.tables["counts"]
    catch = np.maximum(counts.caught.to_numpy(), 1)
    loss = (counts.caught - counts.released).to_numpy() / catch

    def sizes(b):
        phi, p, entries = rates(b)
        size = entries.copy()
        for j in range(5):
            size[j + 1] += size[j] * (1 - p[j] * b[5 + j]) * phi[j]
        return np.append(size, entries.sum())

    b = np.append(result.coefficients.estimate, loss)
    vcov = block_diag(result.vcov, np.diag(loss * (1 - loss) / catch))
    slope = np.array([sizes(b + move) - sizes(b - move) for move in np.eye(11) * 1e-6]) / 2e-6
    se = np.sqrt(np.diag(slope.T @ vcov @ slope) - sizes(b) ** 2 / sizes(b)[-1])
    total = result.tables["superpopulation"]
    np.testing.assert_allclose([*column(result, "N"), total.estimate[0]], sizes(b), rtol=1e-8)
    assert total.se[0] == pytest.approx(se[-1], rel=1e-5)


@pytest.mark.parametrize(("model", "rank"), [("cjs", 9), ("popan", 15)])
def test_full_time_dependence_is_jolly_seber_and_flags_the_same_rows(model, rank):
    data = open_data(1, animals=3000)
    result, classical = bj.open(data, model=model, phi="~time", p="~time"), bj.open(data)
    assert result.n_parameters == rank
    for name in ("phi", "p") if model == "cjs" else ("phi", "p", "N", "births"):
        found = column(result, name)
        np.testing.assert_allclose(found, column(classical, name)[-len(found) :], rtol=1e-4)
    if model == "popan":
        assert result.aic == pytest.approx(classical.aic)
        assert result.tables["superpopulation"].status[0] == "unidentified"


def test_groups_with_their_own_parameters_are_separate_fits():
    sets = [open_data(4), open_data(5, phi=0.5)]
    result = bj.open(stacked(sets)[0], model="popan", phi="~group", p="~group")
    parts = [bj.open(data, model="popan") for data in sets]
    assert result.loglik == pytest.approx(sum(part.loglik for part in parts))
    for quantity in ("estimate", "se"):
        expected = np.concatenate([column(part, "N", quantity) for part in parts])
        np.testing.assert_allclose(column(result, "N", quantity), expected, rtol=1e-4)


def test_with_no_births_or_deaths_popan_is_the_closed_model():
    data = tallied(np.random.default_rng(0).random((300, 6)) < 0.25)
    result = bj.open(data, model="popan", p="~time", fix=["phi=1", "births=0"])
    closed, total = bj.closed(data, model="Mt").estimates.iloc[0], result.tables["superpopulation"]
    for quantity in ("estimate", "se", "lower", "upper"):
        assert total[quantity][0] == pytest.approx(closed[quantity], rel=1e-5)


def test_a_boundary_estimate_has_a_profile_interval():
    data = open_data(2, phi=1.0)
    result = bj.open(data, model="cjs")
    phi = result.estimates.iloc[0]
    assert (phi.estimate, phi.upper, phi.status, np.isnan(phi.se)) == (1, 1, "boundary", True)
    held = bj.open(data, model="cjs", fix={"phi": phi.lower})
    assert 2 * (result.loglik - held.loglik) == pytest.approx(3.841, abs=0.01)


@pytest.mark.parametrize("model", ["cjs", "popan", "jolly-seber"])
def test_many_fits_are_the_single_fits_and_survive_a_hopeless_one(model):
    sets = [open_data(1), bj.HistoryData(np.eye(6), [5] * 6), open_data(2, p=0.3, loss=0.1)]
    data, index = stacked(sets)
    options = {"model": model} | ({"births": "~1"} if model == "popan" else {})
    found = estimate_many(summarise(data, [1] * 6, group=index), **options)
    assert "ok" not in found.quantities["phi"].columns["status"][1]
    for i in (0, 2):
        single = bj.open(sets[i], **options)
        assert found.loglik[i] == pytest.approx(single.loglik)
        for name in set(single.estimates.parameter):
            for quantity in ("estimate", "se", "lower", "upper"):
                expected = column(single, name, quantity)
                np.testing.assert_allclose(
                    found.quantities[name].columns[quantity][i], expected, rtol=1e-4
                )


@pytest.mark.parametrize("loss", [0, 0.2])
def test_popan_intervals_cover_the_truth_and_the_number_alive(loss):
    alive = []
    data, index = stacked([open_data(i, animals=800, loss=loss, sizes=alive) for i in range(400)])
    found = estimate_many(summarise(data, [1] * 6, group=index), births="~1")
    sizes = np.reshape(alive, (400, 6))
    assert found.converged.all()
    for name, truth in {"phi": 0.75, "p": 0.5, "superpopulation": 800, "N": sizes}.items():
        columns = found.quantities[name].columns
        covered = (columns["lower"] < truth) & (truth < columns["upper"])
        np.testing.assert_allclose(covered.mean(axis=0), 0.95, atol=0.035)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "robust"}, "model is 'robust'"),
        ({"phi": "~1", "fix": "p=1"}, "phi, fix do not apply to the model jolly-seber"),
        ({"model": "cjs", "births": "~1"}, "births does not apply"),
        ({"model": "cjs", "constrained": True}, "constrained does not apply"),
        ({"model": "cjs", "fix": "p[3]=0"}, "occasion 3 is impossible"),
        ({"model": "popan", "fix": "initial=0"}, "occasion 1 is impossible"),
        ({"model": "popan", "phi": "~age"}, "Age and cohort are unknown"),
        ({"model": "popan", "p": "~mass"}, "covariate 'mass' is unknown for the animals never"),
        ({"model": "cjs", "p": "~wing"}, "'wing' has no value in 1 of the rows"),
        ({"model": "cjs", "p": "~cohort"}, "'cohort' is both"),
        ({"model": "cjs", "p_link": "probit"}, "p_link is 'probit'"),
        ({"model": "cjs", "intervals": "exact"}, "intervals is"),
        ({"periods": [3, 3]}, "at least 3 sampled occasions"),
        ({"periods": [3, 2]}, "periods add up to 5"),
        ({"chat": 0.5}, "chat is 0.5"),
        ({"times": "1,2"}, "one value for each of the 6"),
    ],
)
def test_bad_options(options, message):
    data = open_data(0)
    mass = np.arange(len(data.freq), dtype=float)
    covariates = {"mass": mass, "cohort": mass, "wing": np.where(mass == 3, np.nan, mass)}
    with pytest.raises(bj.InputError, match=message):
        bj.open(replace(data, covariates=covariates), **options)


@pytest.mark.parametrize("model", ["jolly-seber", "cjs", "popan"])
def test_no_recaptures(model):
    with pytest.raises(bj.EstimationError, match="no animal was recaught"):
        bj.open(bj.HistoryData(np.eye(4)), model=model)


@pytest.mark.parametrize("model", ["jolly-seber", "popan"])
def test_cells_not_sampled_are_refused_where_unmarked_animals_count(model):
    with pytest.raises(bj.InputError, match="occasion 2 is marked as not sampled for some"):
        bj.open(bj.HistoryData(["1.01", "0110"]), model=model)
