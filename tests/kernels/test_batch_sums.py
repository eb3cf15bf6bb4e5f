"""The dense, lattice and banded kernels against equation (2), a full recursion and each other."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from scipy.special import expit

from batchjax.inference.compiled import compiled
from batchjax_kernels.batch import chain, huggins
from batchjax_kernels.batch.banded import banded_moments
from batchjax_kernels.batch.dense import LARGEST, dense_moments
from batchjax_kernels.batch.lattice import lattice_moments, lattice_width
from batchjax_kernels.batch.narrow import narrow_moments, narrow_sizes
from batchjax_kernels.batch.recursion import Request
from batchjax_kernels.batch.windows import plan_lattice
from tests.lowering import assert_lowers
from tests.oracles.batch import nested_sums, recursion

STEPS = 12
DENSE_WIDTHS = (192, 640, 1536, 2048)
KERNELS = {
    **{width: partial(dense_moments, width=width) for width in DENSE_WIDTHS},
    "lattice": partial(lattice_moments, wanted=Request(), width=256),
    "banded": partial(banded_moments, wanted=Request(), width=4096),
    "narrow": partial(narrow_moments, wanted=Request(), width=1024, band=96),
    "rough": partial(lattice_moments, wanted=Request("rough"), width=256),
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def prepare(released, recaptures, phi, p):
    def pad(values, fill=0.0):
        return np.pad(np.asarray(values, float), (0, STEPS - len(values)), constant_values=fill)

    phi, p, recaptures = pad(phi, 0.5), pad(p, 0.5), np.asarray(recaptures, float)
    taken = pad(~np.isnan(recaptures))
    rates = chain.Rates(np.log(phi), np.log1p(-phi), np.log(p), np.log1p(-p) * taken)
    recaptures = pad(np.nan_to_num(recaptures))
    seen = recaptures > 0
    return rates, chain.Cohort(
        np.float64(released), recaptures, np.cumsum(seen) - seen, pad(recaptures[seen])
    )


def tilt(rates, cohort):
    return chain.tilt(rates, cohort, chain.log_never_seen(rates))


def evaluate(kernel, *case, refinement=0.0, shift=0.0):
    """The log-likelihood, the posterior mean and covariance, and the estimated error."""
    rates, cohort = prepare(*case)
    slope = compiled(tilt)(rates, cohort)
    steps = max(np.count_nonzero(cohort.counts) - 1, 0)
    numbers = cohort.released, cohort.counts, cohort.returned
    if kernel == "dense":
        centre, high = compiled(chain.state_range)(*numbers)
        need = max(np.max(np.subtract(high, centre)), np.max(high) / LARGEST)
        width = next(width for width in DENSE_WIDTHS if width > need)
        moments = compiled(KERNELS[width])(*numbers, slope, steps)
    else:
        plan = compiled(plan_lattice)
        centre, lattice = plan(*numbers, slope, refinement, shift)
        if kernel == "lattice" and compiled(lattice_width)(lattice.windows) > 256:
            kernel = "banded"
        if kernel == "narrow" and np.greater(compiled(narrow_sizes)(lattice), (1024, 96)).any():
            reject()
        assert np.max(lattice.windows.size) <= 4096
        moments = compiled(KERNELS[kernel])(lattice, steps)
    value = compiled(chain.anchored_loglik)(rates, cohort, centre, moments)
    mean = np.asarray(centre) + np.asarray(moments.mean)
    return float(value), mean, np.asarray(moments.covariance), float(moments.error)


def simulate(rng, released, steps, far=0.0):
    """A cohort, and parameters that are ``far`` logit deviations from those that made it."""
    phi, p = rng.beta(5, 1.2, steps).clip(max=0.999), rng.beta(1.2, 2.5, steps)
    alive, recaptures = released, []
    for survival, capture in zip(phi, p, strict=True):
        alive = rng.binomial(alive, survival)
        recaptures.append(rng.binomial(alive, capture))
    phi, p = (
        expit(np.log(x / (1 - x)) + rng.normal(0, far, steps).clip(-25, 25)) for x in (phi, p)
    )
    return released, recaptures, phi, p


@pytest.mark.parametrize("kernel", ["dense", "lattice", "narrow", "banded"])
def test_equals_equation_2(kernel):
    rng = np.random.default_rng(1)
    for _ in range(25):
        released, steps = int(rng.integers(0, 9)), int(rng.integers(1, 5))
        seen = rng.integers(0, released + 1, steps).tolist()
        phi, p = rng.uniform(0.02, 0.98, (2, steps)).tolist()
        literal = np.log(nested_sums(released, seen, phi, p))
        assert evaluate(kernel, released, seen, phi, p)[0] == pytest.approx(literal, abs=1e-10)


@pytest.mark.parametrize("kernel", ["dense", "lattice"])
def test_a_count_not_taken_is_summed_out(kernel):
    phi, p = [0.9, 0.7, 0.8], [0.3, 0.6, 0.4]
    total = sum(nested_sums(7, [3, hidden, 2], phi, p) for hidden in range(8))
    assert evaluate(kernel, 7, [3, np.nan, 2], phi, p)[0] == pytest.approx(np.log(total), abs=1e-10)


@pytest.mark.parametrize("kernel", ["lattice", "narrow"])
@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from([30, 150, 400, 900, 2000]),
    st.integers(2, STEPS),
    st.sampled_from([0.0, 1.0, 8.0]),
)
def test_lattice_equals_dense(kernel, seed, released, steps, far):
    case = simulate(np.random.default_rng(seed), released, steps, far)
    dense, lattice = evaluate("dense", *case), evaluate(kernel, *case)
    assert lattice[0] == pytest.approx(dense[0], abs=1e-8)
    np.testing.assert_allclose(lattice[1], dense[1], rtol=0, atol=1e-7)
    np.testing.assert_allclose(lattice[2], dense[2], rtol=0, atol=1e-6)
    assert lattice[3] < 1e-9


@pytest.mark.parametrize(("released", "kernel"), [(40, "dense"), (30_000, "narrow")])
def test_the_rough_covariance_is_exact_between_neighbours_and_close_beyond(released, kernel):
    seen = np.random.default_rng(0).binomial(released, 0.2 * 0.95 ** np.arange(1, STEPS + 1))
    case = released, seen, [0.95] * STEPS, [0.2] * STEPS
    exact, rough = evaluate(kernel, *case), evaluate("rough", *case)
    assert rough[0] == pytest.approx(exact[0], abs=1e-8)
    np.testing.assert_allclose(rough[1], exact[1], rtol=0, atol=1e-7)
    error = np.abs(rough[2] - exact[2]) / exact[2].max()
    assert np.triu(np.tril(error, 1), -1).max() < 1e-8
    assert error.max() < 1e-3


def test_the_narrow_kernel_reports_a_band_that_is_too_narrow():
    rates, cohort = prepare(1000, [48, 45, 50, 44, 41, 47], [0.99] * 6, [0.05] * 6)
    numbers = cohort.released, cohort.counts, cohort.returned
    _, lattice = compiled(plan_lattice)(*numbers, compiled(tilt)(rates, cohort))
    whole = compiled(KERNELS["narrow"])(lattice, 5)
    cut = compiled(partial(narrow_moments, wanted=Request(), width=96, band=24))(lattice, 5)
    assert whole.error < 1e-9 < whole.log_sum - cut.log_sum < cut.error


@pytest.mark.parametrize("far", [0.0, 6.0])
def test_strided_lattice_equals_a_recursion_over_the_number_alive(far):
    case = simulate(np.random.default_rng(5), 1200, 4, far)
    for kernel in ("lattice", "banded"):
        assert evaluate(kernel, *case)[0] == pytest.approx(recursion(*case), abs=1e-8)


@pytest.mark.parametrize("released", [10**5, 10**7, 10**9])
@pytest.mark.parametrize("far", [0.0, 0.5])
def test_large_cohorts_agree_with_a_finer_wider_lattice(released, far):
    case = simulate(np.random.default_rng(released), released, STEPS, far)
    usual, finer = evaluate("lattice", *case), evaluate("banded", *case, refinement=2.0, shift=1.0)
    assert usual[0] == pytest.approx(finer[0], abs=1e-8, rel=1e-15)
    np.testing.assert_allclose(usual[2], finer[2], rtol=0, atol=1e-8 * finer[2].max())


def test_the_sum_over_all_outcomes_of_one_count_is_the_likelihood_without_it():
    """Needs no oracle, so it reaches a cohort far too large for one. The count is a small one
    between large ones, which only the banded kernel can hold."""
    phi, p = [0.9, 0.9, 0.9, 0.9], [0.3, 1e-5, 0.3, 0.3]
    each = [evaluate("lattice", 100_000, [27_000, r, 21_900, 19_650], phi, p)[0] for r in range(16)]
    without = evaluate("lattice", 100_000, [27_000, np.nan, 21_900, 19_650], phi, p)[0]
    assert np.logaddexp.reduce(each) == pytest.approx(without, abs=1e-8)


def test_the_error_estimate_tracks_a_lattice_that_is_too_coarse():
    case = simulate(np.random.default_rng(3), 1500, 6)
    truth = evaluate("dense", *case)[0]
    coarse, shifted = (evaluate("lattice", *case, refinement=-2.0, shift=s) for s in (0.0, 1.0))
    estimate = abs(coarse[0] - shifted[0]) + coarse[3]
    assert 1e-7 < abs(coarse[0] - truth) < 2 * estimate < 0.1


def test_score_covariances_of_the_pseudo_likelihood_match_enumeration():
    phi, p = np.array([0.8, 0.6]), np.array([0.3, 0.7])
    rates = chain.Rates(np.log(phi), np.log1p(-phi), np.log(p), np.log1p(-p))
    chance = np.cumprod(phi) * p
    expected = sum(
        nested_sums(4, [a, b], phi, p) * np.prod((np.array([a, b]) - 4 * chance) / (1 - chance))
        for a in range(5)
        for b in range(5)
    )
    earlier, later = compiled(huggins.score_weights)(rates, np.full(2, 4.0))
    assert float(earlier[0]) * float(later[1]) == pytest.approx(expected, abs=1e-12)


def test_the_pseudo_likelihood_lowers_for_accelerators():
    rates, cohort = prepare(20, [5, 3], [0.8, 0.8], [0.3, 0.3])
    assert_lowers(huggins.pseudo_loglik, rates, np.full(STEPS, 20.0), cohort.recaptures)
