import numpy as np
import pytest
from scipy.stats import poisson

from batchjax import BatchData, EstimationError, InputError
from batchjax.batch.design import BatchDesign
from batchjax.batch.joint.counts import Unmarked, assumption, split_catch
from batchjax.batch.joint.likelihood import UnmarkedLikelihood
from batchjax.batch.joint.path import most_likely_path
from batchjax.batch.joint.process import UnmarkedProcess, UnmarkedRates, draw_unmarked
from batchjax.batch.specification import Specification
from tests.oracles.unmarked import FullRecursion

COMBINATIONS = [(r, u) for r in ("poisson", "per-capita") for u in ("removed", "returned")]
BY_TIME = {"phi": "~time", "p": "~time", "recruits": "~time"}


def study(caught, marked=None, **options):
    """Data with no recaptures, so that the total catch is the unmarked one."""
    caught = np.array(caught, float)
    marked = np.nan_to_num(caught // 2) if marked is None else marked
    recaptures = np.zeros((*caught.shape, caught.shape[-1])) + 0 * caught[..., None, :]
    return BatchData(marked, recaptures, caught=caught, **options)


def build(data, recruitment, unmarked="removed", **options):
    options = Specification.parse(data, recruitment=recruitment, unmarked=unmarked, **options)
    return UnmarkedLikelihood(UnmarkedProcess(BatchDesign(data, options)))


def at(part, **values):
    return part.process.design.parameters.start({k: np.array(v) for k, v in values.items()})


def evaluate(part, theta):
    theta = np.atleast_2d(theta)
    return part.objective()(theta, np.zeros(len(theta), int))


def oracle(caught, marked, recruitment, unmarked, phi, p, initial, rate, top=70):
    caught, rate = np.array(caught), np.array(rate)
    returned = (caught - marked) * (unmarked == "returned")
    each = recruitment == "per-capita"
    return FullRecursion(caught, returned, initial, phi, p, rate * (not each), rate * each, top)


@pytest.mark.parametrize(("recruitment", "unmarked"), COMBINATIONS)
def test_likelihood_moments_and_path_equal_the_full_recursion(recruitment, unmarked):
    caught, marked = [7, 4, 0, 6], [3, 4, 0, 1]
    rate = [4.2, 0.7, 6.1] if recruitment == "poisson" else [0.4, 0.1, 0.8]
    phi, p = [0.7, 0.9, 0.45], [0.4, 0.3, 0.15, 0.55]
    part = build(study(caught, marked), recruitment, unmarked, **BY_TIME)
    theta = at(part, phi=phi, p=p, initial=14.3, recruitment=rate)
    full = oracle(caught, marked, recruitment, unmarked, phi, p, 14.3, rate)
    assert evaluate(part, theta)[0][0] == pytest.approx(full.loglik, abs=1e-9)

    missed, recruits, checks = part.moments(theta)
    population, births = full.moments()
    np.testing.assert_allclose([missed.mean[0] + caught, missed.variance[0]], population, atol=1e-7)
    np.testing.assert_allclose([recruits.mean[0, 1:], recruits.variance[0, 1:]], births, atol=1e-7)
    closed = (recruitment, unmarked) == ("poisson", "removed")
    assert (checks["unmarked_states"] == 0) == closed

    rates = UnmarkedRates(*(x[0] for x in part.process.rates(theta)))
    counts = [x[0] for x in part.process.observed[:2]]
    for start in (missed.mean[0] + caught, np.full(4, 45)):
        assert most_likely_path(rates, *counts, start).tolist() == full.path().tolist()


@pytest.mark.parametrize("seed", range(12))
def test_rates_at_the_ends_of_their_ranges(seed):
    rng = np.random.default_rng(seed)
    recruitment, unmarked = COMBINATIONS[seed % 4]

    def chances(n):
        small = 10 ** -rng.uniform(3, 12, n)
        return np.choose(rng.integers(3, size=n), [small, 1 - small, rng.uniform(0.1, 0.9, n)])

    phi, p, rate = chances(2), chances(3), chances(2) * (5 if recruitment == "poisson" else 0.4)
    each = recruitment == "per-capita"
    rates = UnmarkedRates(np.r_[0, phi], p, np.r_[9, rate * (not each)], np.r_[0, rate * each])
    _, _, caught, marked = draw_unmarked(rng, rates, np.full(3, 0.5), unmarked)
    part = build(study(caught, marked), recruitment, unmarked, **BY_TIME)
    found = evaluate(part, at(part, phi=phi, p=p, initial=9, recruitment=rate))[0][0]
    full = oracle(caught, marked, recruitment, unmarked, phi, p, 9, rate, top=64)
    assert found == pytest.approx(full.loglik, abs=1e-8)


@pytest.mark.parametrize(("recruitment", "unmarked"), COMBINATIONS)
def test_groups_uneven_intervals_and_a_missed_occasion(recruitment, unmarked):
    caught = np.array([[5, np.nan, 3, 4], [2, 6, 1, 0]])
    data = study(caught, groups=("a", "b"), times=[0, 7, 10.5, 24.5])
    part = build(data, recruitment, unmarked, per=7, p="~group")
    rate, gaps = 2.0 if recruitment == "poisson" else 0.2, np.array([1, 0.5, 2])
    theta = at(part, phi=0.8, p=[0.3, 0.4], initial=[12, 8], recruitment=rate)
    expected = sum(
        oracle(
            np.nan_to_num(row), marked, recruitment, unmarked,
            0.8**gaps, p * ~np.isnan(row), initial, rate * gaps,
        ).loglik
        for row, marked, p, initial in zip(caught, data.releases, (0.3, 0.4), (12, 8), strict=True)
    )  # fmt: skip
    assert evaluate(part, theta)[0][0] == pytest.approx(expected, abs=1e-8)


def test_a_strided_lattice_equals_the_full_recursion():
    caught, marked = [38, 30, 41], [20, 30, 5]
    part = build(study(caught, marked), "per-capita", "returned")
    theta = at(part, phi=0.6, p=0.3, initial=120, recruitment=0.45)
    full = oracle(
        caught, marked, "per-capita", "returned", [0.6] * 2, [0.3] * 3, 120, [0.45] * 2, 210
    )
    assert evaluate(part, theta)[0][0] == pytest.approx(full.loglik, abs=1e-9)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e8])
@pytest.mark.parametrize(("phi", "p"), [(0.8, 0.2), (1 - 1e-9, 1e-3), (0.5, 1 - 1e-6)])
def test_any_population_needs_the_same_states(size, phi, p):
    """With no recruits the lattice must give the Poisson closed form, even far from the data."""
    mean = size * p * (phi * (1 - p)) ** np.arange(8)
    caught = np.random.default_rng(0).poisson(mean)
    part = build(study(caught), "per-capita", fix="recruitment=0")
    theta = at(part, phi=phi, p=p, initial=1.2 * size, recruitment=0)
    expected = poisson.logpmf(caught, 1.2 * mean).sum()
    assert evaluate(part, theta)[0][0] == pytest.approx(expected, abs=1e-8 + size * 2e-14)
    assert part.moments(theta)[2]["unmarked_states"] == 64


@pytest.mark.parametrize(("recruitment", "unmarked"), COMBINATIONS)
def test_derivatives_match_differences(recruitment, unmarked):
    part = build(study([300, 220, 260, 190, 240]), recruitment, unmarked, p="~Time")
    rate = 500 if recruitment == "poisson" else 0.4
    theta = at(part, phi=0.6, p=0.2, initial=1400, recruitment=rate)
    _, gradient, hessian = (x[0] for x in evaluate(part, theta))
    step = 1e-4 * np.eye(len(theta))
    high, low = evaluate(part, theta + step), evaluate(part, theta - step)
    np.testing.assert_allclose((high[0] - low[0]) / 2e-4, gradient, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose((high[1] - low[1]) / 2e-4, hessian, rtol=1e-5, atol=1e-4)
    moved = (part.moments(theta + sign * step[1])[1].mean for sign in (1, -1))
    slope = part.moments(theta)[1].jacobian[..., 1]
    np.testing.assert_allclose(np.subtract(*moved) / 2e-4, slope, rtol=1e-5, atol=1e-4)


def test_what_cannot_be_summed_exactly_gives_no_number():
    part = build(study([1, 2, 1]), "per-capita")
    part.ladder = (64,)
    theta = at(part, phi=0.5, p=0.001, initial=2, recruitment=40)
    assert np.isnan(evaluate(part, theta)[0][0])
    with pytest.raises(EstimationError, match="cannot be computed exactly"):
        part.moments(theta)


@pytest.mark.parametrize(("recruitment", "unmarked"), COMBINATIONS)
def test_errors_of_the_forecasts_are_standard_and_uncorrelated(recruitment, unmarked):
    process = build(study([30, 20, 25, 20]), recruitment, unmarked).process
    rate = 100 if recruitment == "poisson" else 0.9
    theta = process.design.parameters.start(
        {"phi": 0.7, "p": 0.4, "initial": 200, "recruitment": rate}
    )
    rates = UnmarkedRates(*(np.tile(x, (40_000, 1)) for x in process.rates(theta)))
    caught, marked = draw_unmarked(np.random.default_rng(1), rates, np.full(4, 0.5), unmarked)[2:]
    returned = (caught - marked) * (unmarked == "returned")
    mean, variance = process.forecast(theta, Unmarked(caught, returned, True))
    errors = (caught - mean) / np.sqrt(variance)
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(np.cov(errors.T), np.eye(4), atol=0.03)


def test_a_simulated_study_is_valid_and_keeps_the_design():
    data = study([[50, np.nan, 30, 40], [20, 60, 10, 8]], groups=("a", "b"))
    process = build(data, "per-capita", "returned").process
    theta = process.design.parameters.start(
        {"phi": 0.8, "p": 0.3, "initial": 200, "recruitment": 0.3}
    )
    counts = process.simulate(theta, np.random.default_rng(0))
    BatchData(counts.released.sum(axis=1), counts.recaptures, caught=counts.caught)
    assert (np.isnan(counts.recaptures) == np.isnan(data.recaptures)).all()
    assert np.nansum(counts.recaptures) > 0
    unmarked = split_catch(counts, "returned", False)
    assert (np.abs(unmarked.returned - unmarked.caught / 2) <= 0.5).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (BatchData([5, 5], np.zeros((2, 2))), {}, "total catch. Add a row"),
        (BatchData([5, 5], np.zeros((2, 2)), caught=[5, np.nan]), {}, "occasion 2.*is missing"),
        (BatchData([5, 5], [[0, 2], [0, 0]], caught=[5, 6]), {}, "occasion 2.*only 4 unmarked"),
        (BatchData([5, 5], [[0, np.nan], [0, 0]], caught=[5, 6]), {}, "recaptures is missing"),
        (study([4, 3, 2]), {"fix": ["recruitment=0", "p[2]=1"]}, "occasion 3 impossible"),
        (study([4, 3, 2]), {"fix": "initial=0"}, "occasion 1 impossible"),
    ],
)
def test_unusable_data_are_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        build(data, "poisson", **options)


def test_the_fate_is_stated_only_where_it_matters():
    assert not assumption(study([4, 3, 9], [4, 3, 0]).mark_counts, "removed", False)
    assert "3 unmarked" in assumption(study([4, 3, 9], [1, 3, 0]).mark_counts, "removed", False)[0]
