"""Removals and further releases, against a recursion over every number alive."""

import itertools
import json

import jax
import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import multinomial

import batchjax as bj
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.information import likelihood_of
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.simulate import stacked
from batchjax.batch.specification import Specification
from batchjax.inference.devices import place
from tests.oracles.batch import mark_recursion
from tests.oracles.history_samples import column
from tests.oracles.open_lives import derivatives

K = 7
OPTIONS = {
    "colour-by-period": {"periods": "4x3"},
    "captiva-a": {"recaptures": "removed", "reared": True, "lead": 1},
}


@pytest.mark.parametrize("name", ["losses", "reused-colours", "one-mark", *OPTIONS])
def test_the_reference_designs(shared, name):
    wanted = json.loads((shared / "reference" / "designs.json").read_text())[name]
    folder = "data" if name == "captiva-a" else "cases/designs"
    result = bj.fit(shared / folder / f"{name}.csv", **OPTIONS.get(name, {}))
    assert result.loglik == pytest.approx(wanted["loglik"], abs=1e-5)
    for rate in ("phi", "p"):
        np.testing.assert_allclose(column(result, rate), wanted[rate], atol=1e-4)
        np.testing.assert_allclose(column(result, rate, "se"), wanted[f"se_{rate}"], atol=1e-4)
    if "N" in wanted:
        np.testing.assert_allclose(column(result, "N"), wanted["N"], rtol=1e-4)


def random_mark(rng, size, phi, p):
    """Some releases, visits missed, and occasions on which none, some or all are removed."""
    released = rng.integers(1, size, K) * (rng.random(K) < 0.5)
    released[rng.integers(3)] = rng.integers(1, size)
    caught, removed, alive = np.zeros(K), np.zeros(K), 0
    for j in range(K):
        alive = rng.binomial(alive, phi[j - 1]) if j else 0
        if rng.random() < 0.15:
            caught[j] = np.nan
        else:
            caught[j] = rng.binomial(alive, p[j])
            removed[j] = rng.binomial(caught[j], rng.choice([0, 0.3, 1]))
        alive += released[j] - int(removed[j])
    return released, caught, removed


def as_data(released, caught, removed):
    return bj.MarkData([released], [caught], removed=[removed])


@pytest.mark.slow
@pytest.mark.parametrize(("size", "cases"), [(6, 60), (25, 40), (150, 25)])
def test_the_likelihood_is_the_full_recursion_near_and_at_the_limits(size, cases):
    rng, limits = np.random.default_rng(size), [0, 1, 1e-9, 1 - 1e-9, 0.001, 0.999]
    finite = 0
    for _ in range(cases):
        rates = rng.uniform(0.3, 0.95, (2, K)) * [[1], [0.7]]
        extreme = np.where(rng.random((2, K)) < 0.2, rng.choice(limits, (2, K)), rates)
        mark = random_mark(rng, size, *(extreme if rng.random() < 0.6 else rates))
        for phi, p in (rates, extreme):
            wanted = mark_recursion(*mark, phi, p)[0]
            found = bj.loglik(as_data(*mark), phi[:-1], p[1:])
            assert found == pytest.approx(wanted, abs=1e-8, rel=1e-9), (mark, phi, p)
            finite += np.isfinite(wanted)
    assert 1.5 * cases < finite < 2 * cases


@pytest.mark.slow
@pytest.mark.parametrize("size", [12, 150])
def test_gradient_hessian_and_numbers_alive_match_the_recursion(size):
    rng = np.random.default_rng(size)
    marks = [random_mark(rng, size, [0.8] * K, [0.4] * K) for _ in range(3)]
    released, caught, removed = np.swapaxes(marks, 0, 1)
    data = bj.MarkData(released, caught, removed=removed)

    def recursions(x):
        return [mark_recursion(*mark, *expit(x)[:, None].repeat(K, 1)) for mark in marks]

    result = bj.fit(data, alive=True)
    best = result.coefficients.estimate.to_numpy()
    gradient, hessian = derivatives(lambda x: sum(each[0] for each in recursions(x)), best)
    np.testing.assert_allclose(gradient, 0, atol=1e-4)
    np.testing.assert_allclose(result.vcov, np.linalg.inv(-hessian), rtol=1e-4)
    with jax.enable_x64(True):
        ours = jax.hessian(lambda x: bj.loglik(data, *jax.nn.sigmoid(x)))(best)
    np.testing.assert_allclose(ours, hessian, rtol=1e-4)
    means = [each[1] for each in recursions(best)]
    for row in result.tables["alive"].itertuples():
        assert row.mean == pytest.approx(means[int(row.mark) - 1][row.occasion - 1], abs=1e-7)
        assert row.lower <= np.round(row.mean) <= row.upper


def test_a_lead_is_an_unsampled_occasion_at_the_time_of_release():
    led = bj.MarkData([[60, 0, 40, 0]], [[14, 9, 15, 7]], times=[0, 2, 5, 6])
    released, caught = [60, 0, 0, 40, 0, 0], [np.nan, 14, 9, np.nan, 15, 7]
    plain = bj.MarkData([released], [caught], times=[-0.5, 0, 2, 4.5, 5, 6])
    ours, theirs = bj.fit(led, reared=True, lead=0.5), bj.fit(plain)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-9)
    np.testing.assert_allclose(ours.vcov, theirs.vcov, rtol=1e-5)
    phi, p = ours.estimates.estimate[:2]
    assert bj.loglik(led, phi ** np.diff(led.times), p, lead=0.5) == pytest.approx(ours.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("recaptures", ["returned", "removed"])
def test_the_sandwich_is_the_variance_of_the_score_over_every_possible_study(recaptures):
    released, lethal = np.array([2, 0, 2, 0, 0]), recaptures == "removed"
    studies, chances = [], []
    for counts in itertools.product([0], range(3), range(3), range(5), range(5)):
        seen = np.array(counts, float)
        loglik = mark_recursion(released, seen, seen * lethal, [0.8] * 5, [0.45] * 5)[0]
        if np.isfinite(loglik):
            studies.append(as_data(released, seen, 0 * seen).mark_counts)
            studies[-1] = studies[-1]._replace(removed=studies[-1].recaptures * lethal)
            chances.append(np.exp(loglik))
    template = as_data(released, np.zeros(5), np.zeros(5))
    design = BatchDesign(template, Specification(recaptures=recaptures))
    objective = MarkedObjective(
        design, stacked(studies), design.taken & False, place(), place().budget()
    )
    theta, rows = np.tile(logit([0.8, 0.45]), (len(studies), 1)), np.arange(len(studies))
    _, score, hessian = objective(theta, rows)
    assert sum(chances) == pytest.approx(1)
    np.testing.assert_allclose(chances @ score, 0, atol=1e-10)
    stated = objective.excess_variance(theta[:1], rows[:1])[0] - np.tensordot(chances, hessian, 1)
    np.testing.assert_allclose((score.T * chances) @ score, stated, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("design", [{}, {"recaptures": "removed"}, {"loss": 0.5}])
def test_huge_releases_of_rotating_colours_are_exact_on_a_small_lattice(design):
    settings = {"occasions": 20, "releases": 10**8, "phi": 0.8, "p": 0.2, "colours": 3}
    data = bj.simulate("batch", **settings, **design).data
    result, rough = bj.fit(data), bj.fit(data, method="huggins")
    assert result.converged
    assert result.diagnostics["lattice_error"] < 1e-8
    assert all(name.startswith("lattice") for name in result.diagnostics["kernels"])
    for fit in (result, rough, bj.fit(data, precision="float32")):
        rows = fit.estimates[:2]
        assert (np.abs(rows.estimate - [0.8, 0.2]) < 4 * rows.se).all()
        np.testing.assert_allclose(rows.se, result.estimates.se[:2], rtol=0.2)


def test_one_release_into_lethal_traps_is_a_multinomial_and_needs_no_sum():
    seen = np.array([81, 60, 39, 31, 18])
    recaptures = np.zeros((6, 6))
    recaptures[0, 1:] = seen
    result = bj.fit(bj.BatchData([1000, 0, 0, 0, 0, 0], recaptures), recaptures="removed")
    phi, p = result.estimates.estimate[:2]
    cells = phi ** np.arange(1, 6) * (1 - p) ** np.arange(5) * p
    wanted = multinomial.logpmf([*seen, 1000 - seen.sum()], 1000, [*cells, 1 - cells.sum()])
    assert result.loglik == pytest.approx(wanted, abs=1e-9)
    assert result.diagnostics["kernels"] == []


@pytest.mark.slow
def test_what_is_identified_does_not_depend_on_an_empty_release_in_the_first_data_set():
    data = bj.simulate("batch", releases=40, occasions=6, phi=0.8, p=0.3, colours=3).data
    design = BatchDesign(data, Specification(phi="~time", p="~time"))
    empty = design.counts._replace(
        released=design.counts.released * (np.arange(6) > 0),
        recaptures=0 * design.counts.recaptures,
    )
    for first in (design.counts, empty):
        counts = stacked([first, design.counts])
        objective = MarkedObjective(design, counts, design.taken, place(), place().budget())
        assert likelihood_of(objective).redundant.shape[1] == 1  # the last phi and p
