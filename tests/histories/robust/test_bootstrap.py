"""The simulated statistics, and the variances that come from them."""

import numpy as np
import pytest

import batchjax as bj
from batchjax.histories.robust import process
from batchjax.histories.robust.estimates import N
from batchjax.histories.robust.many import estimate_many
from batchjax.histories.robust.options import read_models
from batchjax.histories.robust.sequential import fit_sequential
from batchjax.histories.statistics import Statistics, summarise
from tests.histories.robust.studies import PERIODS, column, options, sample, statistics, study


def test_simulated_statistics_have_the_moments_of_poisson_histories():
    names = ("Mth poisson", "Mh darroch", "Mt", "Mb")
    oracle = study(*names)
    truth, counts, data = sample(oracle)
    best, observed = oracle.fit(counts, truth), statistics(data)
    models = read_models(PERIODS, *list(options(*names).values())[1:], None)
    fitted = process.from_sequential(fit_sequential(observed, models), observed, models)
    drawn, turnover = process.simulate(fitted, np.random.default_rng(0), 20_000)

    def flat(s):
        parts = s.frequencies[:, 0, :3], s.frequencies[:, 1], s.catches[:, 0, :3]
        return np.hstack([s.n, s.u, s.v, *parts, s.catches[:, 2:, 1], s.first[:, 3, :2]])

    each = np.arange(len(oracle.histories))
    shares = flat(summarise(bj.HistoryData(oracle.histories), PERIODS, group=each))
    mean, covariance = oracle.means(best) @ shares, shares.T * oracle.means(best) @ shares
    assert np.abs((flat(drawn).mean(axis=0) - mean) / np.sqrt(mean / 20_000)).max() < 4
    assert np.abs((np.cov(flat(drawn).T) - covariance) / np.sqrt(np.outer(mean, mean))).max() < 0.04
    sizes, alive = oracle.quantities(best)[:4], turnover.alive[:, 0]
    np.testing.assert_allclose(alive.mean(axis=0), sizes, rtol=1e-3)
    np.testing.assert_allclose(alive.var(axis=0), sizes, rtol=0.04)


@pytest.mark.parametrize(("model", "method"), [("M0", "sequential"), ("Mb", "kendall")])
def test_bootstrap_agrees_with_linearisation_in_a_large_study(model, method):
    data = sample(study(model), size=30_000)[2]
    chosen = {"periods": PERIODS, "model": model, "method": method}
    fit, plain = bj.robust(data, bootstrap=4000, **chosen), bj.robust(data, **chosen)
    np.testing.assert_array_equal(fit.estimates["estimate"], plain.estimates["estimate"])
    np.testing.assert_allclose(fit.estimates["se"], plain.estimates["se"], rtol=0.05)
    np.testing.assert_allclose(fit.tables["change"]["se"], plain.tables["change"]["se"], rtol=0.05)
    scale = np.outer(plain.estimates["se"], plain.estimates["se"])
    assert np.abs((fit.vcov - plain.vcov).to_numpy() / scale).max() < 0.1


def test_the_seed_fixes_the_bootstrap():
    data = sample(study("M0"))[2]
    a, b, other = (bj.robust(data, periods=PERIODS, bootstrap=250, seed=s) for s in (3, 3, 4))
    assert a.estimates.equals(b.estimates)
    assert not a.estimates.equals(other.estimates)
    assert a.provenance["seed"] == 3


def test_the_bootstrap_steps_over_an_empty_period():
    data = sample(study("M0"), size=30_000)[2]
    data = bj.HistoryData(data.histories * np.repeat([1, 1, 0, 1], PERIODS), data.freq)
    fit, plain = bj.robust(data, periods=PERIODS, bootstrap=4000), bj.robust(data, periods=PERIODS)
    np.testing.assert_allclose(fit.estimates["se"], plain.estimates["se"], rtol=0.05)


def test_the_default_conditional_variance_is_the_bootstraps_where_cla_and_alt_are_not():
    oracle = study("M0", constant=True)
    truth = oracle.example(3000, 1)
    truth[5:] = 0.5  # so high a capture probability that the recaptures reveal most deaths
    data = bj.HistoryData(oracle.histories, np.random.default_rng(0).poisson(oracle.means(truth)))
    fits = {
        name: bj.robust(data, periods=PERIODS, phi="~1", variance=name)
        for name in ("bootstrap", "autodiff", "cla", "alt")
    }
    np.testing.assert_allclose(
        fits["autodiff"].estimates["se"], fits["bootstrap"].estimates["se"], 0.08
    )
    se = {name: column(fit, "N", "se")[2] for name, fit in fits.items()}
    assert se["alt"] > 1.2 * se["bootstrap"]
    assert se["cla"] < 0.8 * se["bootstrap"]


@pytest.mark.parametrize(
    ("model", "peer"),
    [
        ("M0", (56.40916, 78.80171)),
        ("Mt", (56.49763, 78.94994)),
        ("Mh", (71.72597, 106.90095)),
        ("Mth", (76.83360, 112.44000)),
        ("Mb", (56.83010, 80.00997)),
    ],
)
def test_the_ends_are_corrected_as_rcapture_corrects_them(model, peer, shared):
    """``peer`` is from closedp.bc of Rcapture 1.4-4, on the voles' first and last periods."""
    voles = bj.read_histories(shared / "data" / "mvole.csv")
    counts = Statistics.stacked([summarise(voles, [5] * 6)])
    models = read_models([5] * 6, model, None, None)
    plain, corrected = (
        fit_sequential(counts, models, corrected=each, variance=None).estimates.value[0, :, N]
        for each in (False, True)
    )
    np.testing.assert_allclose(corrected[[0, -1]], peer, rtol=1e-5)
    np.testing.assert_allclose(corrected[1:-1], plain[1:-1])


@pytest.mark.parametrize("choices", [{}, {"method": "conditional", "phi": "~1"}])
def test_many_data_sets_get_what_each_gets_alone(choices):
    sets = [sample(study("M0"), seed=seed)[2] for seed in (1, 2)]
    stacked = Statistics.stacked([statistics(each) for each in sets]).map(np.concatenate)
    for replicates in (0, 100):
        found = estimate_many(stacked, PERIODS, bootstrap=replicates, seeds=[5, 6], **choices)
        alone = bj.robust(sets[1], periods=PERIODS, bootstrap=replicates, seed=6, **choices)
        for name in ("N", "p_star"):
            np.testing.assert_allclose(
                found.quantities[name].columns["estimate"][1], column(alone, name), rtol=1e-6
            )
            np.testing.assert_allclose(
                found.quantities[name].columns["se"][1], column(alone, name, "se"), rtol=0.02
            )
