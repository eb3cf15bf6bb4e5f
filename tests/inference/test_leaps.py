"""Steps in the logs of probabilities, against a general optimiser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from scipy.special import expit, logit

from batchjax.inference import optimiser
from batchjax.inference.leaps import leap
from batchjax.inference.links import PROBABILITY

SIZE = 12
KINDS = np.full(SIZE, PROBABILITY)


def valley(seed):
    """Least squares in the logs, whose running totals are far better known than they are."""
    rng = np.random.default_rng(seed)
    matrix = np.vstack([300 * np.tri(SIZE), np.eye(SIZE)])
    wanted = matrix @ rng.normal(-0.05, 0.1, SIZE)

    def objective(theta, rows):
        p, q = expit(theta[0]), expit(-theta[0])
        rest = wanted + matrix @ np.logaddexp(0, -theta[0])
        slope = matrix.T @ rest
        hessian = -(matrix * q).T @ (matrix * q) - np.diag(slope * p * q)
        return -np.array([rest @ rest / 2]), (slope * q)[None], hessian[None]

    return objective, np.exp(lsq_linear(matrix, wanted, (-np.inf, 0), "bvls").x)


@given(st.integers(0, 1000))
def test_one_leap_reaches_the_bounded_maximum_of_a_quadratic_in_the_logs(seed):
    objective, best = valley(seed)
    start = logit(np.full((1, SIZE), 0.9))
    _, gradient, hessian = objective(start, None)
    found = leap(start[0], gradient[0], hessian[0], KINDS, np.zeros(SIZE, bool))
    np.testing.assert_allclose(expit(found.target), best, atol=1e-5)


def test_leaps_reach_the_edge_in_fewer_steps_and_leave_frozen_coordinates(monkeypatch):
    objective, best = valley(3)
    assert (best == 1).any()
    start = logit(np.full((1, SIZE), 0.9))
    quick = optimiser.maximise(objective, start, KINDS)
    held = optimiser.maximise(objective, start, KINDS, frozen=np.arange(SIZE) == 2)
    assert held.converged and held.theta[0, 2] == start[0, 2]
    monkeypatch.setattr(optimiser, "FEWEST_PROBABILITIES", SIZE + 1)
    slow = optimiser.maximise(objective, start, KINDS)
    assert quick.converged and quick.steps <= 4 < slow.steps
    assert quick.value == pytest.approx(slow.value, abs=1e-8)
    np.testing.assert_allclose(expit(quick.theta[0]), best, atol=1e-7)


def test_no_leap_is_offered_at_a_saddle():
    hessian = -np.eye(SIZE)
    hessian[0, 1] = hessian[1, 0] = 2
    assert leap(np.zeros(SIZE), np.zeros(SIZE), hessian, KINDS, np.zeros(SIZE, bool)) is None
