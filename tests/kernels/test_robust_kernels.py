import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batchjax.inference.compiled import compiled
from batchjax_kernels.robust import conditional, estimators, roots
from tests.lowering import assert_exports, assert_lowers

U, V, W = np.array([[50.0, 30, 25], [20, 35, 50], [0, 30, 25]])
TRUE = np.ones(3, bool)
M0 = roots.Within(np.arange(1.0, 4)[:, None], TRUE, TRUE, TRUE[:1], np.array(False))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def tallies(captures):
    return roots.Tallies(captures[None], 0 * captures, U[1], V[1], W[1], 0.0)


def root(captures):
    return roots.solve(jnp.zeros(1), M0, tallies(captures)).theta


def test_the_root_solves_the_printed_equation_and_has_its_derivatives():
    def derivatives(captures):
        (theta, first), (_, second) = jax.jvp(jax.value_and_grad(root), (captures,), (1.0,))
        return theta, first, second

    captures = 80 + np.array([-1e-3, 0, 1e-3])
    program = compiled(jax.vmap(derivatives), optimise=False)
    theta, first, second = map(np.array, program(captures))
    missed = 1 / (1 + np.exp(theta))
    n = captures / (3 * (1 - missed ** (1 / 3))) * (1 - missed)
    u, v, w = U[1], V[1], W[1]
    np.testing.assert_allclose(n * (w - n + u) / (n * (w - v) + u * v), missed, rtol=1e-10)
    assert first[1] == pytest.approx((theta[2] - theta[0]) / 2e-3, rel=1e-6)
    assert second[1] == pytest.approx((first[2] - first[0]) / 2e-3, rel=1e-6)


def test_the_roots_lower_for_accelerators():
    assert_lowers(root, np.array(80.0))
    at = tallies(np.array(80.0))
    assert_exports(roots.linearise, np.zeros(1), M0, at)


def test_the_kernels_between_periods_lower_for_accelerators():
    def everything(theta):
        fitted = estimators.population(theta, U, V, W, 0 * U)
        log_phi, twice = jax.nn.log_sigmoid(theta), fitted.p / 2
        return (
            estimators.banded_covariance(fitted, jnp.ones((3, 2, 2)), twice),
            estimators.closed_form_variances(fitted, twice),
            estimators.kendall_loss(fitted, twice),
            estimators.combine(theta[:2], twice[:2]),
            conditional.conditional_loglik(log_phi, theta, theta, U, V, W),
            conditional.first_capture_loglik(log_phi, theta, U, U),
            conditional.marked_alive(log_phi, U),
            conditional.hidden_alive(log_phi, theta, V),
        )

    assert_lowers(everything, np.zeros(3))
