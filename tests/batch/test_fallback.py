"""The memory plan, the way down from it, and the hybrid's variance."""

import itertools
import re

import jax
import numpy as np
import pytest
from scipy.stats import binom

import batchjax as bj
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine import information, starts, sums
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.specification import Specification
from batchjax.data.batch import Counts, MarkCounts
from batchjax.inference.devices import place
from batchjax.sizes import parse_size
from tests.batch.studies import K, column, study
from tests.oracles.batch import nested_sums, recursion

# A visit with almost no effort, among huge counts, makes the first cohort's lattice wide.
EFFORT = np.where(np.arange(K) == 2, 2e-5, 1.0)
HARD = study(14, [300_000] + [40] * (K - 1), p=-np.expm1(-0.4 * EFFORT))
OFFSET = {"p": "~offset(log(effort))", "p_link": "cloglog", "covariates": {"effort": EFFORT}}


def test_a_small_budget_changes_the_pieces_and_not_the_answer():
    data = study(15, 30)
    whole, pieces = bj.fit(data, p="~time"), bj.fit(data, p="~time", max_memory="100kB")
    memory = pieces.diagnostics["memory"]
    assert pieces.method == "exact"
    assert memory["hessian"] <= 100_000
    assert memory["cohorts_at_a_time"] < whole.diagnostics["memory"]["cohorts_at_a_time"]
    np.testing.assert_allclose(pieces.estimates["se"], whole.estimates["se"], rtol=1e-6)


@pytest.mark.slow
def test_only_the_cohorts_that_do_not_fit_fall_back():
    exact = bj.fit(HARD, **OFFSET)
    assert exact.method == "exact"
    assert any(kernel.startswith("banded") for kernel in exact.diagnostics["kernels"])
    hybrid = bj.fit(HARD, **OFFSET, max_memory="600kB")
    assert (hybrid.method, hybrid.aic) == ("hybrid", None)
    assert hybrid.diagnostics["fallback"]["cohorts"] == ["1"]
    assert re.search("cohorts 1 use the Huggins .* budget is 600 kB", hybrid.warnings[0])
    assert abs(column(hybrid, "phi") - column(exact, "phi")) < column(exact, "phi", "se")
    plan = bj.fit(HARD, **OFFSET, max_memory="600kB", dry_run=True)
    assert (plan.method, len(plan.estimates)) == ("hybrid", 0)
    assert plan.diagnostics["memory"] == hybrid.diagnostics["memory"]


def test_exact_refuses_and_states_a_budget_that_is_enough():
    with pytest.raises(bj.EstimationError, match="exact likelihood needs") as error:
        bj.fit(HARD, **OFFSET, max_memory="600kB", method="exact")
    needed = parse_size(re.search(r"needs (\S+ \w+)", str(error.value))[1])
    assert bj.fit(HARD, **OFFSET, max_memory=1.01 * needed, dry_run=True).method == "exact"


def test_all_cohorts_fall_back_and_then_nothing_is_left():
    data = study(15, 30)
    fit = bj.fit(data, max_memory="10kB")
    assert fit.method == "huggins"
    assert "all cohorts" in fit.warnings[0]
    assert fit.loglik == pytest.approx(bj.fit(data, method="huggins").loglik)
    with pytest.raises(bj.EstimationError, match="pseudo-likelihood needs"):
        bj.fit(data, max_memory="1kB")


@pytest.mark.slow
def test_a_device_out_of_memory_takes_the_same_way_down(monkeypatch):
    call = sums.Sums._call

    def small_device(self, form, *args):
        if form[0].name == "banded":
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating")
        return call(self, form, *args)

    monkeypatch.setattr(sums.Sums, "_call", small_device)
    fit = bj.fit(HARD, **OFFSET)
    assert (fit.method, fit.converged) == ("hybrid", True)
    assert "ran out of memory" in fit.warnings[0]


def test_exact_until_is_the_sum_of_its_two_parts():
    data = study(16, 30)
    fit = bj.fit(data, exact_until=5)
    phi, p = fit.estimates["estimate"][:2]
    expected = 0.0
    for i in range(K - 1):
        seen, steps = data.recaptures[i, i + 1 :], max(4 - i, 0)
        expected += recursion(30, seen[:steps], [phi] * steps, [p] * steps)
        expected += binom.logpmf(seen, 30, p * phi ** np.arange(1, K - i))[steps:].sum()
    assert (fit.method, fit.loglik) == ("hybrid", pytest.approx(expected, abs=1e-9))
    assert bj.fit(data, exact_until=K).method == "exact"


@pytest.mark.slow
@pytest.mark.parametrize("exact_steps", [0, 2])
def test_the_sandwich_averages_to_the_variance_of_the_score(exact_steps):
    """Over every possible data set of one small cohort, so with no Monte Carlo error."""
    outcomes = np.array(list(itertools.product(range(4), repeat=4)))
    chance = np.array([nested_sums(3, r, [0.8] * 4, [0.45] * 4) for r in outcomes.tolist()])
    template = bj.BatchData([3, 0, 0, 0, 0], np.zeros((5, 5)))
    model = BatchDesign(template, Specification())
    recaptures = np.zeros((len(outcomes), 1, 5, 5))
    recaptures[:, 0, 0, 1:] = outcomes
    counts = Counts(np.broadcast_to(template.releases, (len(outcomes), 1, 5)), recaptures, None)
    exact = np.arange(4)[None] < exact_steps
    objective = MarkedObjective(model, MarkCounts.of(counts), exact, place(), place().budget())
    theta = np.tile(model.parameters.start({"phi": 0.8, "p": 0.45}), (len(outcomes), 1))
    rows = np.arange(len(outcomes))
    _, score, hessian = objective(theta, rows)
    bread, _, _ = information.sandwich(objective, theta, rows)
    meat = objective.excess_variance(theta, rows) - bread
    np.testing.assert_allclose(chance @ score, 0, atol=1e-10)
    np.testing.assert_allclose(np.tensordot(chance, bread - hessian, 1), 0, atol=1e-10)
    np.testing.assert_allclose(
        np.tensordot(chance, meat, 1), (score.T * chance) @ score, atol=1e-10
    )


def test_many_parameters_start_with_lbfgs(monkeypatch):
    data = study(17)
    newton = bj.fit(data, p="~time", method="huggins")
    monkeypatch.setattr(starts, "_MANY_PARAMETERS", 5)
    lbfgs = bj.fit(data, p="~time", method="huggins")
    assert lbfgs.loglik == pytest.approx(newton.loglik, abs=1e-8)
    assert lbfgs.diagnostics["steps"] < newton.diagnostics["steps"]
