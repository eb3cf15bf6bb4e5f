"""The defaults that keep a fit from misleading: the choice of intervals, and the misfit warning."""

import re

import numpy as np
import pytest
from scipy.special import expit, logit

import batchjax as bj
from batchjax.batch.many import estimate_many

NUMBERS = ["estimate", "se", "lower", "upper"]


def test_with_p_on_the_boundary_phi_gets_a_profile_and_each_row_says_what_it_has():
    recaptures = np.diag([3, 2, 4, 1], 1)
    data = bj.BatchData([12, 15, 14, 11, 0], recaptures)
    auto, wald, profile = (bj.fit(data, intervals=x).estimates for x in ("auto", "wald", "profile"))
    assert list(auto.status[:2]) == ["ok", "boundary"]
    assert list(auto.interval[:2]) == ["profile", "profile"]
    np.testing.assert_allclose(auto[NUMBERS][:2], profile[NUMBERS][:2], rtol=1e-6)
    assert "interval" not in wald
    assert wald.upper[0] < auto.upper[0] - 0.05


def test_a_clear_fit_keeps_its_wald_intervals():
    data = bj.simulate("batch", releases=300, occasions=6, phi=0.7, p=0.4).data
    auto, wald = bj.fit(data).estimates, bj.fit(data, intervals="wald").estimates
    assert set(auto.interval) == {"wald"}
    np.testing.assert_array_equal(auto[NUMBERS], wald[NUMBERS])


@pytest.mark.slow
def test_the_default_covers_phi_where_p_is_on_the_boundary():
    settings = {"N": 200, "occasions": 7, "phi": 0.2, "p": 0.5}
    each = [bj.simulate("batch", seed=seed, **settings).data.counts for seed in range(150)]
    found = estimate_many(*(np.concatenate([x[i] for x in each]) for i in range(3))).quantities
    edge, phi = found["p"].columns["status"] == "boundary", found["phi"].columns
    assert edge.sum() > 25
    assert ((phi["lower"] < 0.2) & (phi["upper"] > 0.2))[edge].mean() > 0.85


def noisy(where, seed=0, k=12):
    rng = np.random.default_rng(seed)
    shape = {"occasions": (1, k), "cohorts": (k, 1), "single counts": (k, k)}[where]
    p = np.broadcast_to(expit(logit(0.3) + rng.normal(0, 0.3, shape)), (k, k))
    recaptures, alive = np.zeros((k, k)), np.zeros(k, int)
    for j in range(k):
        recaptures[:, j] = rng.binomial(alive, p[:, j])
        alive[j] = 2000
        alive = rng.binomial(alive, 0.8)
    return bj.BatchData([2000] * k, recaptures)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "term"),
    [("occasions", "(1|time)"), ("cohorts", "(1|cohort)"), ("single counts", "(1|cohort:time)")],
)
def test_the_misfit_warning_places_the_variation_and_its_formula_mends_it(where, term):
    data = noisy(where)
    (warning,) = (text for text in bj.fit(data).warnings if "vary more" in text)
    assert f"lies among {where}." in warning
    advised = dict(re.findall(r"--(\w+) '([^']*)'", warning))
    assert advised == {"p": f"~{term}"}
    assert not any("vary more than this" in text for text in bj.fit(data, **advised).warnings)
