"""The public log-likelihood, alone and under the caller's transformations."""

import itertools

import jax
import mpmath
import numpy as np
import pytest

import batchjax as bj
from batchjax.batch.simulate import draw_recaptures
from tests.batch.studies import TABLE_1
from tests.lowering import assert_lowers
from tests.oracles.batch import nested_sums, study_loglik

TINY = bj.BatchData([4, 3, 0, 2], [[0, 3, 1, 2], [0, 0, 0, 1], [0] * 4, [0] * 4])
# The low count between high ones makes a lattice that only the banded kernel holds.
LARGE = bj.BatchData(
    [60_000, 900, 0, 0, 0],
    [[0, 16_300, 2, 13_050, 11_900], [0, 0, 0, 230, 190], *[[0] * 5] * 3],
)


def literal(data, phi, p):
    """The likelihood itself, from equation (2)."""
    counts = data.recaptures.astype(int).tolist()
    return mpmath.fprod(
        nested_sums(int(data.releases[i]), counts[i][i + 1 :], phi[i:], p[i:])
        for i in range(data.occasions - 1)
    )


def by_time(x):
    return bj.loglik(TINY, x[:3], x[3:])


def large(x):
    return bj.loglik(LARGE, x[0], x[1] * np.array([1, 1e-4, 1, 1]))


@pytest.fixture(scope="module")
def derivatives():
    both = jax.jit(lambda x: (jax.value_and_grad(by_time)(x), jax.hessian(by_time)(x)))

    def call(x):
        with jax.enable_x64(True):
            (value, gradient), hessian = jax.device_get(both(np.asarray(x, float)))
        return value, gradient, hessian

    return call


def test_reference_values(shared, batch_reference):
    loach = bj.read_batch(shared / "data" / "weatherloach.csv")
    for name, data in (("weatherloach", loach), ("cowen2014_table1", TABLE_1)):
        expected = batch_reference[name]["exact loglik at phi=0.6, p=0.2"]
        assert bj.loglik(data, 0.6, 0.2) == pytest.approx(expected, abs=1e-8)


def test_returns_float64_and_leaves_jax_alone():
    assert type(bj.loglik(TINY, 0.6, 0.2)) is np.float64
    assert not jax.config.jax_enable_x64


def test_rates_may_differ_by_cohort_and_occasion():
    phi, p = np.random.default_rng(0).uniform(0.1, 0.9, (2, 3, 3))
    expected = study_loglik(TABLE_1.releases, TABLE_1.recaptures, phi, p)
    assert bj.loglik(TABLE_1, phi, p) == pytest.approx(expected, abs=1e-10)
    assert bj.loglik(TABLE_1, np.vstack([phi, phi[0]]), p) == pytest.approx(expected, abs=1e-10)


def test_every_corner_of_the_range_is_exact_and_has_finite_derivatives(derivatives):
    impossible = 0
    for corner in itertools.product([0.0, 0.4, 1.0], repeat=6):
        expected = float(mpmath.log(literal(TINY, corner[:3], corner[3:])))
        value, gradient, hessian = derivatives(corner)
        assert value == pytest.approx(expected, abs=1e-10), corner
        assert np.isfinite(gradient).all(), corner
        assert np.isfinite(hessian).all(), corner
        impossible += expected == -np.inf
    assert 0 < impossible < 3**6


@pytest.mark.parametrize(
    ("point", "tolerance"),
    [
        ([0.7, 0.6, 0.9, 0.5, 0.3, 0.4], 1e-10),
        ([0.01, 0.999, 0.02, 0.995, 0.001, 0.99], 1e-9),
        ([0.7, 1.0, 0.9, 1.0, 0.3, 1.0], 1e-4),  # taken 1e-10 inside the edge
    ],
)
def test_derivatives_equal_high_precision_differences(derivatives, point, tolerance):
    def exact(*x):
        return mpmath.log(literal(TINY, x[:3], x[3:]))

    _, gradient, hessian = derivatives(point)
    unit = np.eye(6, dtype=int)
    with mpmath.workdps(40):
        slopes = [float(mpmath.diff(exact, point, tuple(a))) for a in unit]
        curves = [[float(mpmath.diff(exact, point, tuple(a + b))) for b in unit] for a in unit]
    np.testing.assert_allclose(gradient, slopes, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(hessian, curves, rtol=tolerance, atol=tolerance * 100)


@pytest.mark.parametrize(
    ("releases", "first_row", "phi", "p", "expected"),
    [
        ([0, 0, 0, 0], [0, 0, 0, 0], 0.5, 0.5, 0.0),
        ([5, 0, 0, 0], [0, 0, 0, 0], 0.0, 0.5, 0.0),
        ([5, 0, 0, 0], [0, 0, 0, 0], 0.5, 0.0, 0.0),
        ([5, 0, 0, 0], [0, 5, 5, 5], 1.0, 1.0, 0.0),
        ([5, 0, 0, 0], [0, 5, 5, 5], 0.9, 0.8, 15 * np.log(0.72)),
        ([5, 0, 0, 0], [0, 4, 5, 5], 0.9, 1.0, -np.inf),
        ([5, 0, 0, 0], [0, 1, 0, 0], 1e-300, 1e-300, np.log(5) + 2 * np.log(1e-300)),
    ],
)
def test_edges(releases, first_row, phi, p, expected):
    data = bj.BatchData(releases, [first_row, *[[0] * 4] * 3])
    assert bj.loglik(data, phi, p) == pytest.approx(expected, abs=1e-10)


def test_rates_out_of_range(derivatives):
    with pytest.raises(bj.InputError, match=r"phi has the value 1\.2"):
        bj.loglik(TINY, 1.2, 0.5)
    with pytest.raises(bj.InputError, match="must be a scalar, 3 values"):
        bj.loglik(TINY, 0.5, [0.5, 0.5])
    value, gradient, _ = derivatives([1.2, 0.5, 0.5, 0.5, np.nan, 0.5])
    assert value == -np.inf
    assert np.isfinite(gradient).all()


@pytest.mark.slow
def test_a_float32_caller_gets_float64_accuracy_under_any_transformation(derivatives):
    points = np.float32([[0.7, 0.6, 0.9, 0.5, 0.3, 0.4], [0.2, 0.3, 0.4, 0.5, 0.6, 0.7]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(jax.jit(by_time))))(points)
    for point, value, gradient in zip(points, values, gradients, strict=True):
        np.testing.assert_allclose(value, derivatives(point)[0], rtol=1e-7)
        np.testing.assert_allclose(gradient, derivatives(point)[1], rtol=1e-7)
    np.testing.assert_allclose(jax.hessian(by_time)(points[0]), derivatives(points[0])[2], 1e-6)


@pytest.mark.slow
def test_large_cohorts_under_jit_vmap_and_hessian():
    point, step = np.array([0.9, 0.3]), 1e-5 * np.eye(2)
    points = np.array([point, *(point + step), *(point - step), [0.2, 0.99]])

    def everything(x):
        gradient, along, value = jax.linearize(
            lambda y: jax.value_and_grad(large)(y)[::-1], x, has_aux=True
        )
        return value, gradient, jax.vmap(along)(np.eye(2))

    with jax.enable_x64(True):
        values, gradients, hessians = jax.device_get(jax.jit(jax.vmap(everything))(points))
    assert values[0] == pytest.approx(large(point), abs=1e-9)
    assert values[-1] == pytest.approx(large(points[-1]), abs=1e-8)
    np.testing.assert_allclose(gradients[0], (values[1:3] - values[3:5]) / 2e-5, rtol=1e-5)
    np.testing.assert_allclose(hessians[0], (gradients[1:3] - gradients[3:5]) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_medium_cohorts_equal_the_full_recursion():
    releases = np.array([700, 400, 300, 0, 0])
    recaptures = draw_recaptures(np.random.default_rng(2), releases, 0.85, 0.4)
    expected = study_loglik(releases, recaptures, 0.7, 0.5)
    assert bj.loglik(bj.BatchData(releases, recaptures), 0.7, 0.5) == pytest.approx(
        expected, abs=1e-9
    )


def test_a_third_derivative_is_refused():
    with jax.enable_x64(True), pytest.raises(NotImplementedError, match="second derivatives only"):
        jax.eval_shape(jax.jacfwd(jax.hessian(by_time)), np.full(6, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(("function", "size"), [(by_time, 6), (large, 2)])
def test_lowers_for_accelerators(function, size):
    with jax.enable_x64(True):
        assert_lowers(function, np.full(size, 0.5))


def several(releases, **settings):
    return [
        bj.simulate("batch", releases=size, occasions=4, phi=0.8, p=0.3, seed=seed, **settings).data
        for seed, size in enumerate(releases)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_packed_data_are_mapped_over_with_their_own_rates(x64):
    """They differ in their empty releases and missing counts."""
    gap = bj.BatchData([6, 5, 4, 0], [[0, 3, np.nan, 2], [0, 0, 2, 1], [0, 0, 0, 1], [0] * 4])
    each, phi, p = [TINY, gap, *several([9])], np.array([0.9, 0.6, 0.7]), [0.3, 0.5, 0.4]
    both = jax.vmap(jax.value_and_grad(lambda x, data: bj.loglik(data, x, p)))
    with jax.enable_x64(x64):
        value, slope = jax.device_get(jax.jit(both)(phi, bj.pack(each)))

    def oracle(step):
        pairs = zip(each, phi + step, strict=True)
        return np.array([study_loglik(one.releases, one.recaptures, x, p) for one, x in pairs])

    np.testing.assert_allclose(value, oracle(0), rtol=1e-12 if x64 else 1e-6)
    np.testing.assert_allclose(slope, (oracle(1e-6) - oracle(-1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_data_of_one_shape_share_a_trace_and_lose_no_digit_in_float32():
    traces, each = [], several([2**24 + 1, 2**24 + 3, 2**24 + 5])
    program = jax.jit(lambda data: traces.append(1) or bj.loglik(data, 0.75, 0.25))
    for data in each:
        assert program(bj.pack(data)) == np.float32(bj.loglik(data, 0.75, 0.25))
    assert len(traces) == 1
    near = bj.BatchData([2**24 + 1, 0], [[0, 2**24], [0, 0]])
    assert jax.jit(bj.loglik)(bj.pack(near), 1.0, 1.0) == -np.inf


@pytest.mark.slow
def test_packed_marks_keep_their_lead_and_removals():
    each = several([20, 20], colours=2, lead=0.5, reared=True) + several(
        [20], colours=2, lead=0.5, reared=True, loss=0.5
    )
    with jax.enable_x64(True):
        found = jax.vmap(bj.loglik, (0, None, None))(bj.pack(each, lead=0.5), 0.8, 0.3)
    np.testing.assert_allclose(found, [bj.loglik(x, 0.8, 0.3, lead=0.5) for x in each], rtol=1e-12)


def test_misuse_of_packed_data_is_explained():
    for call, message in (
        (lambda: bj.pack([TINY, LARGE]), "Data set 2 .* differs from the first"),
        (lambda: bj.pack([]), "not list"),
        (lambda: bj.loglik([TINY], 0.5, 0.5), "jax.vmap"),
        (lambda: bj.loglik(bj.pack([TINY]), 0.5, 0.5), "several.*jax.vmap"),
        (lambda: bj.loglik(bj.pack(TINY), 0.5, 0.5, recaptures="removed"), "to pack"),
    ):
        with pytest.raises(bj.InputError, match=message):
            call()
