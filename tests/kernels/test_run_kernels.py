"""The run's kernel assembles its own Hessian, so it is checked against plain autodiff."""

import jax
import mpmath
import numpy as np
import pytest

from batchjax_kernels import runs
from batchjax_kernels.runs import RunCounts, log_passage, run_derivatives, run_skew
from batchjax_kernels.single_mark import log_falling


def run_loglik(predictors, counts, link):
    log_cells = runs._log_cells(runs._by_cell(predictors), link)
    missed, chance = runs._missed(log_cells, counts)
    marked = (counts.recaptures * log_cells).sum() + missed @ jax.numpy.log(chance)
    return marked + runs._unmarked(predictors[0], predictors[1], counts, link).sum()


def case(rows):
    rng, k = np.random.default_rng(rows), 5
    weight = (np.triu(np.ones((k, k))) if rows == 4 else np.eye(k)) * [1, 1, 0, 1, 1]
    trapped = np.array([1.0, 1, 0, 1, 1])
    counts = RunCounts(
        np.full(k, 60.0),
        rng.poisson(2, (k, k)) * weight,
        weight,
        [0, 9, 0, 40, 3] * trapped,
        trapped,
    )
    return rng.normal([[-1], [3], [0.3], [-0.5]][:rows], 0.3, (rows, k)), counts


@pytest.mark.parametrize(("rows", "link"), [(2, "logit"), (4, "cloglog")])
def test_derivatives(rows, link):
    point, counts = case(rows)
    plain = lambda x: run_loglik(x, counts, link)  # noqa: E731
    with jax.enable_x64():
        found = jax.jit(run_derivatives, static_argnums=2)(point, counts, link)
        expected = jax.jit(lambda x: (*jax.value_and_grad(plain)(x), jax.hessian(plain)(x)))(point)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def test_the_skew_is_the_slope_of_the_hessian():
    (point, counts), rng = case(2), np.random.default_rng(0)
    root, way = rng.normal(size=(10, 10)), rng.normal(size=(2, 5))
    covariance = (root @ root.T).reshape(2, 5, 2, 5)
    with jax.enable_x64():
        derivatives = jax.jit(run_derivatives, static_argnums=2)
        ahead, behind = (
            np.asarray(derivatives(point + x * way, counts, "logit")[2]) for x in (1e-5, -1e-5)
        )
        found = np.asarray(jax.jit(run_skew, static_argnums=3)(point, counts, covariance, "logit"))
    assert (found * way).sum() == pytest.approx(((ahead - behind) * covariance).sum() / 4e-5)


def test_far_tails_of_travel_times_keep_their_digits():
    lags = np.array([0.0, 1, 2, 9, 40])
    with jax.enable_x64(), mpmath.workdps(120):
        found = np.asarray(jax.jit(log_passage)(lags, np.log(2.5), np.log(0.15)))
        cdf = [mpmath.ncdf(mpmath.log(mpmath.mpf(x) / 2.5) / 0.15) if x else 0 for x in range(42)]
        expected = [float(mpmath.log(cdf[int(x) + 1] - cdf[int(x)])) for x in lags]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_falling_factorials_of_any_size():
    sizes, n = np.array([7.5, 1006.9, 1007.1, 1e6, 1e13]), 7.0
    with jax.enable_x64():
        found = np.asarray(jax.jit(log_falling)(sizes, n))
    np.testing.assert_allclose(found, np.log(sizes[:, None] - np.arange(n)).sum(axis=1), atol=1e-10)
