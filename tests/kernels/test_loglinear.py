import jax
import numpy as np
import pytest
from scipy.special import gammaln

from batchjax_kernels import loglinear
from tests.lowering import assert_lowers
from tests.oracles.robust import all_histories, closed_model

TABLE = all_histories(4)
COUNTS = np.random.default_rng(0).integers(0, 9, 16) * TABLE.any(axis=1)
CATCHES = 1.0 * COUNTS @ TABLE
FREQUENCIES = np.bincount(TABLE.sum(axis=1), COUNTS)[1:]
FIRST = np.bincount(TABLE.argmax(axis=1), COUNTS)
ACTIVE = np.ones(4, bool)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def conditional(chances):
    return COUNTS @ np.log(chances / (1 - chances[0]))


@pytest.mark.parametrize("kind", ["darroch", "poisson", "gamma", "chao"])
def test_likelihood_equals_the_sum_over_the_full_table(kind):
    size, chances = closed_model(f"Mth {kind}", 4)
    beta = np.random.default_rng(1).normal(0, 0.5, size)
    effects = np.array(loglinear.heterogeneity_terms(kind, 4)) @ beta[4:]
    found = jax.jit(loglinear.conditional_loglik)(beta[:4], effects, CATCHES, FREQUENCIES, ACTIVE)
    assert float(found) == pytest.approx(conditional(chances(beta)), rel=1e-12)


def test_behaviour_equals_the_sum_over_the_full_table():
    chances = closed_model("Mb", 4)[1](np.array([-0.8, 0.4]))
    terms = jax.jit(loglinear.behaviour_terms)
    weight, odds = map(float, terms(np.full(4, -0.8), np.full(4, 0.4), FIRST, CATCHES, ACTIVE))
    assert weight - COUNTS.sum() * odds == pytest.approx(conditional(chances), rel=1e-12)
    assert odds == pytest.approx(np.log(1 / chances[0] - 1), rel=1e-12)


def test_symmetric_polynomials_skip_inactive_occasions_and_do_not_underflow():
    active = np.arange(400) % 4 > 0
    found = np.array(jax.jit(loglinear.log_symmetric)(np.where(active, -9.0, 50.0), active))
    k = np.arange(1, 301)
    exact = gammaln(301) - gammaln(k + 1) - gammaln(301 - k) - 9 * k
    np.testing.assert_allclose(found[:300], exact, rtol=1e-11)
    assert (found[300:] < -1e29).all()


def test_kernels_lower_for_accelerators():
    def both(logits):
        mixed = loglinear.conditional_loglik(logits, logits, CATCHES, FREQUENCIES, ACTIVE)
        return mixed, loglinear.behaviour_terms(logits, logits, FIRST, CATCHES, ACTIVE)

    assert_lowers(both, np.zeros(4))
