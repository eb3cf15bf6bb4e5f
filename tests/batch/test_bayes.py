import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import batchjax as bj
from batchjax.batch.bayes.counts import counter_for
from batchjax.batch.bayes.density import posterior
from batchjax.batch.bayes.priors import build_prior, log_prior
from batchjax.batch.bayes.summary import _convergence
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.joint.process import UnmarkedProcess
from batchjax.batch.specification import Specification
from batchjax.cli._app import run
from batchjax.inference.compiled import compiled
from batchjax.inference.devices import place
from tests.oracles.unmarked import FullRecursion

RELEASES, CAUGHT = np.array([12, 9, 5]), np.array([14, 11, 8])
RECAPTURES = np.array([[0, 4, 3], [0, 0, 4], [0, 0, 0]])
DATA = bj.BatchData(RELEASES, RECAPTURES, caught=CAUGHT + RECAPTURES.sum(axis=0))
GRID = (np.arange(150) + 0.5) / 150
PHI, P = np.meshgrid(GRID, GRID, indexing="ij")


def marked_likelihood(phi=PHI, p=P):
    """By summing over the numbers alive."""
    total = sum(
        stats.binom.pmf(first, 12, phi)
        * stats.binom.pmf(4, first, p)
        * stats.binom.pmf(3, first, phi * p)
        for first in range(4, 13)
    )
    return total * stats.binom.pmf(4, 9, phi * p)


def agrees(result, name, weight, mean, variance=0.0):
    """Whether a row matches quadrature, within four Monte Carlo errors."""
    row = result.estimates.query("parameter == @name").iloc[0]
    centre = np.average(mean, weights=weight)
    sd = np.sqrt(np.average(variance + (mean - centre) ** 2, weights=weight))
    error = sd / np.sqrt(min(row["ess_bulk"], row["ess_tail"]))
    assert error < 0.05 * sd
    assert row["estimate"] == pytest.approx(centre, abs=4 * error)
    assert row["se"] == pytest.approx(sd, abs=4 * error)


@pytest.fixture(scope="module")
def sampled():
    return bj.fit(DATA, bayes=True, priors={"p": "beta(3,2)"}, chains=2, draws=1500, warmup=200)


def test_the_posterior_agrees_with_quadrature(sampled):
    weight = marked_likelihood() * stats.beta.pdf(P, 3, 2)
    agrees(sampled, "phi", weight, PHI)
    agrees(sampled, "p", weight, P)
    agrees(sampled, "N", weight, 14 / P, 14 * (1 - P) / P**2)
    row = sampled.estimates.iloc[1]
    below = [weight[row[end] > P].sum() / weight.sum() for end in ("lower", "upper")]
    assert below == pytest.approx([0.025, 0.975], abs=0.02)
    assert sampled.converged and sampled.aic is None
    assert sampled.tables["priors"]["prior"].tolist() == ["beta(1,1)", "beta(3,2)"]


@pytest.mark.slow
def test_the_joint_posterior_agrees_with_quadrature():
    fix = ["initial=30", "recruitment=12"]
    result = bj.fit(
        DATA, recruitment="poisson", fix=fix, bayes=True, chains=2, draws=1200, warmup=150
    )
    means = [30 + 0 * P]
    for _ in range(2):
        means.append(means[-1] * (1 - P) * PHI + 12)
    weight = marked_likelihood()
    for u, mean in zip(CAUGHT, means, strict=True):
        weight *= stats.poisson.pmf(u, mean * P)
    agrees(result, "phi", weight, PHI)
    agrees(result, "p", weight, P)
    # Of those missed at first, some make up a share of each later catch; the rest are never seen.
    shares = [30 * ((1 - P) * PHI) ** t / means[t] for t in (1, 2)]
    never = 30 * (1 - P) * (1 - PHI * P - PHI**2 * (1 - P) * P)
    mean = 14 + never + 11 * shares[0] + 8 * shares[1]
    variance = never + 11 * shares[0] * (1 - shares[0]) + 8 * shares[1] * (1 - shares[1])
    agrees(result, "N", weight, mean, variance)
    posterior = bj.to_arviz(result).posterior
    assert (
        posterior["N"].values == posterior["marked"].values + posterior["unmarked"].values
    ).all()
    # On the last occasion: those caught, and those expected to be alive but missed.
    first = np.arange(4, 13)[:, None, None]
    ways = stats.binom.pmf(first, 12, PHI) * stats.binom.pmf(4, first, P)
    ways *= stats.binom.pmf(3, first, PHI * P)
    unseen = (first * ways).sum(axis=0) / ways.sum(axis=0) - 3 + (9 - 4)
    marked, unmarked = 7 + unseen * PHI * (1 - P) / (1 - PHI * P), 8 + means[2] * (1 - P)
    last = result.tables["abundance"].query("occasion == 3")
    errors = dict(zip(last["part"], last["se"] / np.sqrt(last["ess_bulk"]), strict=True))
    for name, part, mean in (
        ("marked", "marked", marked),
        ("unmarked", "unmarked", unmarked),
        ("N", "total", marked + unmarked),
    ):
        centre = np.average(mean, weights=weight)
        assert posterior[name].values[..., 2].mean() == pytest.approx(centre, abs=4 * errors[part])
    assert posterior["births"].shape == (2, 1200, 2)


def test_the_samplers_density_on_a_lattice_is_likelihood_times_prior():
    model = BatchDesign(DATA, Specification.parse(DATA, recruitment="per-capita"))
    placement = place()
    objective = MarkedObjective(model, DATA.mark_counts, model.taken, placement, placement.budget())
    prior, *_ = build_prior([], model.parameters, {"initial": np.exp(3), "recruitment": 1})
    target = posterior(
        objective, np.full(4, -2.0), prior, None, counter_for(objective).unmarked_arrays(), 64
    )
    phi, p = 0.7, 0.4
    theta = model.parameters.start({"phi": phi, "p": p, "initial": np.exp(3), "recruitment": 0.3})
    with jax.enable_x64(True):
        found = compiled(target.function, "static", optimise=False)(theta, *target[1:])
    full = FullRecursion(CAUGHT, 0 * CAUGHT, np.exp(3), [phi] * 2, [p] * 3, [0, 0], [0.3] * 2, 80)
    expected = full.loglik + np.log(marked_likelihood(phi, p) * phi * (1 - phi) * p * (1 - p))
    assert float(found) == pytest.approx(expected - (np.log(0.3) / 3) ** 2 / 2, abs=1e-8)


def test_a_loaded_result_exports_to_arviz(sampled, tmp_path):
    (tmp_path / "result.json").write_text(sampled.to_json())
    exported = bj.to_arviz(bj.load(tmp_path / "result.json"))
    assert exported.posterior["phi"].shape == exported.sample_stats["diverging"].shape == (2, 1500)
    assert float(exported.posterior["phi"].mean()) == pytest.approx(
        sampled.estimates["estimate"][0]
    )
    third = exported.posterior["N"].sel(N_occasion=3).values.ravel()
    assert (third == sampled.tables["draws"]["N[3]"]).all()


def test_a_seed_repeats_the_draws_and_short_chains_are_flagged():
    first, again, other = (
        bj.fit(DATA, bayes=True, chains=2, draws=12, warmup=20, seed=seed) for seed in (1, 1, 2)
    )
    assert first.tables["draws"].equals(again.tables["draws"])
    assert not first.tables["draws"].equals(other.tables["draws"])
    assert any("effective sample size" in note for note in first.warnings)


@pytest.mark.parametrize(("rhat", "diverging"), [(1.02, 0), (1.0, 10)])
def test_chains_that_disagree_or_diverge_have_not_converged(rhat, diverging):
    statistics = {"diverging": np.arange(100) < diverging, "tree_depth": np.ones(100)}
    rows = [{"rhat": rhat, "ess_bulk": 900, "ess_tail": 900}]
    converged, notes, _ = _convergence(rows, statistics)
    assert not converged and len(notes) == 1


def prior_of(priors, **options):
    model = BatchDesign(DATA, Specification.parse(DATA, recruitment="poisson", **options))
    UnmarkedProcess(model)
    return build_prior(priors, model.parameters, {"initial": 50, "recruitment": 10})[0]


def test_prior_densities_match_scipy():
    priors = [
        "phi=beta(2,5)",
        "p=beta(3,1.5)",
        "initial=gamma(4,0.1)",
        "recruitment=lognormal(2,1)",
    ]
    prior = prior_of(priors, p_link="cloglog")

    def expected(x):
        phi, p = expit(x[0]), -np.expm1(-np.exp(x[1]))
        jacobian = phi * (1 - phi) * (1 - p) * np.exp(x[1] + x[2])
        density = stats.beta.pdf(phi, 2, 5) * stats.beta.pdf(p, 3, 1.5) * stats.norm.pdf(x[3], 2)
        return np.log(jacobian * density * stats.gamma.pdf(np.exp(x[2]), 4, scale=10))

    points = np.random.default_rng(0).normal(size=(3, 4))
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(jax.vmap(log_prior, (0, None)))(points, prior))
    assert np.ptp(found - [expected(x) for x in points]) < 1e-10


def test_priors_on_terms_are_on_the_formulas_own_scale():
    prior = prior_of(["p:Intercept=normal(0,1)", "p:Time=normal(0,0.5)"], p="~Time")
    # The coordinates are the predictors at times 0 and 2.
    np.testing.assert_allclose(prior.matrix[1:3] @ [0, 1.0, 2.0, 0, 0], [1.0, 0.5])


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (["phi~beta"], "write it as"),
        (["psi=beta(1,1)"], "the parameters are phi, p, initial"),
        (["phi=gamma(1,1)"], "beta or normal"),
        (["phi=beta(0,1)"], "must be positive"),
        (["phi=beta(a,1)"], "two numbers"),
        (["phi=beta(1,1)", "phi=beta(2,2)"], "already"),
        (["p:slope=normal(0,1)"], "no term 'slope'"),
        (["p:Time=normal(0,1)"], "each of its terms"),
        (["initial=gamma(1,1)"], "is fixed"),
    ],
)
def test_bad_priors_are_explained(priors, message):
    with pytest.raises(bj.InputError, match=message):
        prior_of(priors, p="~Time", fix="initial=30")


@pytest.mark.parametrize("options", [{"chains": 1}, {"draws": 2.5}, {"bootstrap": 10}])
def test_bad_options_are_explained(options):
    with pytest.raises(bj.InputError, match=next(iter(options))):
        bj.fit(DATA, bayes=True, **options)


def test_without_the_extra_the_command_says_how_to_get_it(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    (tmp_path / "counts.csv").write_text("12,4,3\n0,9,4\n0,0,5\n")
    assert run(["fit", str(tmp_path / "counts.csv"), "--bayes"]) == 2
    assert ".[bayes]" in capsys.readouterr().err


@pytest.mark.slow
def test_a_random_effect_matches_quadrature():
    seen, recaptures = np.array([9, 21, 14, 30, 12]), np.zeros((6, 6))
    recaptures[0, 1:] = seen
    data = bj.BatchData([60, 0, 0, 0, 0, 0], recaptures)
    result = bj.fit(data, p="~(1|time)", fix="phi=1", bayes=True, chains=2, warmup=500, draws=2000)
    mean, sd, z = GRID[:, None, None], 4 * GRID[None, :, None], np.linspace(-6, 6, 241)
    p = expit(np.log(mean / (1 - mean)) + sd * z)
    each = [(p**count * (1 - p) ** (60 - count)) @ stats.norm.pdf(z) for count in seen]
    weight = np.prod(each, axis=0) * np.exp(-sd[..., 0])
    for table, values in (("means", mean), ("variation", sd)):
        rows = replace(result, estimates=result.tables[table])
        agrees(rows, "p", weight, np.broadcast_to(values[..., 0], weight.shape))
    assert result.converged
    assert {"p_sd", "p_mean"} <= set(bj.to_arviz(result).posterior)


@pytest.mark.slow
@pytest.mark.parametrize("fix", [None, ["phi[3]=1", "p[6]=0.999"]])
def test_the_anchored_density_is_the_dense_kernels_near_and_far(fix):
    data = bj.simulate("batch", releases=70, occasions=7, phi=0.7, p=0.3).data
    model = BatchDesign(data, Specification.parse(data, phi="~time", p="~time", fix=fix))
    objective = MarkedObjective(model, data.mark_counts, model.taken, place(), place().budget())
    prior, *_ = build_prior([], model.parameters, {})
    function, arrays, static = posterior(objective, np.zeros(model.size), prior, None, None, 0)
    assert len(arrays.anchor.runs) > 1
    program = jax.jit(jax.value_and_grad(function), static_argnums=2)
    for spread in (0, 1, 3, 10):
        theta = np.random.default_rng(spread).normal(0, spread, model.size)
        with jax.enable_x64(True):
            anchored, plain = (
                program(theta, x, static) for x in (arrays, arrays._replace(anchor=None))
            )
        np.testing.assert_allclose(np.append(*anchored), np.append(*plain), rtol=1e-10, atol=1e-9)
