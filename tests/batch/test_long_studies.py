"""The short cuts for long studies, against the plain way: pooled derivatives, and the guide."""

import jax
import numpy as np
import pytest

import batchjax as bj
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine import layout, likelihood, programs
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.specification import Specification
from batchjax.inference.devices import place
from batchjax.inference.optimiser import Guided
from tests.batch.test_accelerators import record_programs
from tests.lowering import assert_exports

K = 11


def drawn(seed=0, releases=30, occasions=K, phi=0.8, p=0.3):
    return bj.simulate(
        "batch", releases=releases, occasions=occasions, phi=phi, p=p, seed=seed
    ).data


def two_groups_with_gaps():
    """One occasion has no count, one no release, and one cohort lacks a count of its own."""
    releases, recaptures = (
        np.array([getattr(drawn(x), name) for x in (0, 1)], float)
        for name in ("releases", "recaptures")
    )
    recaptures[0, :5, 5] = recaptures[1, 2, 7] = np.nan
    releases[1, 4] = recaptures[1, 4] = 0
    return bj.BatchData(releases, recaptures, groups=("a", "b"))


@pytest.fixture
def always_pooled(monkeypatch):
    monkeypatch.setattr(layout, "_COHORTS_TO_A_TRACK", 1)
    return lambda on: monkeypatch.setattr(layout, "_WORTH_POOLING", 0 if on else 10**6)


def objective_of(data, method, **options):
    design = BatchDesign(data, Specification.parse(data, **options))
    exact = design.exact_cells(method, None)
    return MarkedObjective(design, design.counts, exact, place(), place().budget())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "huggins"])
@pytest.mark.parametrize(
    ("data", "options", "tracks"),
    [
        (drawn, {"phi": "~time", "p": "~time", "fix": ["phi[3]=1"], "retention": 0.95}, 1),
        (drawn, {"phi": "~time", "p": "~Time", "reared": True, "lead": 0.4}, 1),
        (
            two_groups_with_gaps,
            {
                "phi": "~group+Time",
                "p": "~group+time",
                "p_link": "cloglog",
                "times": np.arange(K) ** 1.2,
            },
            3,
        ),
    ],
)
def test_pooled_derivatives_are_those_of_autodiff_through_every_cell(
    always_pooled, method, data, options, tracks
):
    data = data()
    if "lead" in options:
        data = bj.simulate(
            "batch", releases=30, occasions=K, phi=0.8, p=0.3, lead=0.4, reared=True
        ).data
    found = []
    for on in (True, False):
        always_pooled(on)
        objective, rows = objective_of(data, method, **options), np.zeros(1, int)
        assert objective.plan.shape.tracks == tracks * on
        theta = np.random.default_rng(1).uniform(-1, 1, (1, objective.design.size))
        excess = [objective.excess_variance(theta, rows)] if method == "huggins" else []
        found.append([*objective.evaluate(theta, rows)[:4], *excess])
    for pooled, plain in zip(*found, strict=True):
        np.testing.assert_allclose(pooled, plain, rtol=1e-10, atol=1e-10)


def test_rates_by_age_are_not_pooled():
    design = BatchDesign(drawn(occasions=45), Specification(phi="~time", p="~age"))
    assert layout.leaders(design) is None


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "huggins"])
def test_a_pooled_fit_with_estimates_on_the_boundary_is_the_plain_fit(
    always_pooled, method, monkeypatch
):
    fits, calls = [], record_programs(monkeypatch)
    for on in (False, True):
        always_pooled(on)
        fits.append(bj.fit(drawn(), phi="~time", p="~time", method=method).estimates)
    assert {"boundary", "unidentified"} < set(fits[0].status)
    assert list(fits[0].status) == list(fits[1].status)
    columns = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(fits[0][columns], fits[1][columns], rtol=1e-5)
    last = {function: (args, kwargs) for function, args, kwargs in calls}
    last.pop(programs.sum_cohorts, None)
    with jax.enable_x64(True):
        for function, (args, kwargs) in last.items():
            assert_exports(lambda f=function, a=args, k=kwargs: f(*a, **k))


@pytest.mark.slow
@pytest.mark.parametrize("p", ["~time", "~(1|time)"])
def test_a_guided_fit_ends_with_the_exact_hessian(monkeypatch, p):
    data, fits = drawn(releases=300, occasions=24, phi=0.97, p=0.1), []
    for states in (10**6, 16):
        monkeypatch.setattr(likelihood, "_WORTH_A_GUIDE", states)
        objective = objective_of(data, "exact", p=p).guided()
        fits.append(bj.fit(data, p=p))
    assert isinstance(objective, Guided)
    point = np.full((1, objective.exact.design.size), 0.1), np.zeros(1, int)
    exact, rough = objective(*point), objective.guide(*point)
    np.testing.assert_allclose(rough[1], exact[1], rtol=1e-9)
    assert 0 < np.abs(rough[2] - exact[2]).max() < 1e-3 * np.abs(exact[2]).max()
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=1e-8 if p == "~time" else 1e-4)
    np.testing.assert_allclose(
        fits[1].estimates.se, fits[0].estimates.se, rtol=1e-7 if p == "~time" else 1e-3
    )
