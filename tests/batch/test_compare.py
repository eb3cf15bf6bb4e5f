import numpy as np
import pytest
from scipy.stats import chi2, norm

import batchjax as bj
from tests.batch.studies import column, study

DATA = study(12)


def test_the_four_standard_models(shared, batch_reference):
    result = bj.compare(shared / "data" / "weatherloach.csv")
    models = result.tables["models"].set_index("model")
    assert list(models.index) == ["phi~time p~1", "phi~1 p~time", "phi~time p~time", "phi~1 p~1"]
    loglik = np.array(
        [batch_reference["weatherloach"][f"exact {m}"]["loglik"] for m in models.index]
    )
    count = np.array([11, 11, 19, 2])
    aic = 2 * count - 2 * loglik
    np.testing.assert_allclose(models["aic"], aic, atol=1e-4)
    np.testing.assert_allclose(
        models["aicc"] - aic, 2 * count * (count + 1) / (977 - count), atol=1e-4
    )
    np.testing.assert_allclose(
        models["weight"], np.exp(-aic / 2) / np.exp(-aic / 2).sum(), atol=1e-5
    )
    assert result.diagnostics["aicc_sample_size"].startswith("978 animals")
    assert len(result.tables["tests"]) == 5


def test_nesting_follows_the_design_and_not_the_spelling():
    models = ["phi~1", "phi~Time", "phi~time", "phi~Age"]
    result = bj.compare(DATA, models)
    tests = result.tables["tests"].set_index(["simpler", "richer"])
    names = [f"{model} p~1" for model in models]
    assert set(tests.index) == {(names[0], x) for x in names[1:]} | {(names[1], names[2])}
    loglik = result.tables["models"].set_index("model")["loglik"]
    expected = chi2.sf(2 * (loglik[names[2]] - loglik[names[1]]), 8)
    assert tests.loc[(names[1], names[2]), "p_value"] == pytest.approx(expected)
    assert len(column(result, "phi")) == 55  # each occasion at each age that occurs


def test_averaged_estimates():
    fits = [bj.fit(DATA), bj.fit(DATA, p="~Time")]
    result = bj.compare(fits)
    weights = np.exp(-np.array([x.aic for x in fits]) / 2)
    weights /= weights.sum()
    values, se = (np.array([column(x, "N", name) for x in fits]) for name in ("estimate", "se"))
    mean = weights @ values
    np.testing.assert_allclose(column(result, "N"), mean)
    np.testing.assert_allclose(
        column(result, "N", "se") ** 2, weights @ (se**2 + (values - mean) ** 2)
    )
    # Each model's tail is a half-normal that reaches its own limit. The tails average to 2.5%.
    for end in ("lower", "upper"):
        each = np.array([column(x, "N", end) for x in fits])
        reach = (column(result, "N", end) - values) / (each - values)
        np.testing.assert_allclose(weights @ norm.sf(norm.isf(0.025) * reach), 0.025)
    alone = bj.compare(fits[:1])
    np.testing.assert_allclose(column(alone, "N", "upper"), column(fits[0], "N", "upper"))


def test_qaic():
    models = bj.compare(DATA, ["phi~1", "phi~Time"], chat=2).tables["models"]
    np.testing.assert_allclose(models["qaic"], 2 * models["n_parameters"] + 2 - models["loglik"])
    # Neither model lets capture alternate, so Pearson's statistic for the richer one is large.
    data = bj.simulate("batch", releases=60, occasions=11, phi=0.7, p=[0.2, 0.5] * 5, seed=1).data
    richer = bj.fit(data, phi="~Time")
    phi, (p,) = column(richer, "phi"), column(richer, "p")
    i, j = np.triu_indices(11, 1)
    chance = np.array([p * phi[a:b].prod() for a, b in zip(i, j, strict=True)])
    terms = (data.recaptures[i, j] - 60 * chance) ** 2 / (60 * chance * (1 - chance))
    counted = terms[60 * chance >= 1]
    chat = counted.sum() / (len(counted) - 3)
    assert chat > 2
    found = bj.compare(data, ["phi~1", "phi~Time"], chat="estimate")
    assert found.model["chat"] == pytest.approx(chat)


def test_refusals():
    fit = bj.fit(DATA)
    for others, message in [
        (bj.fit(study(13)), "different data"),
        (bj.fit(DATA, method="huggins"), "no AIC"),
        (fit, "given twice"),
    ]:
        with pytest.raises(bj.InputError, match=message):
            bj.compare([fit, others])
    with pytest.raises(bj.InputError, match="cannot be read"):
        bj.compare(DATA, ["~time"])
