import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm, poisson

import batchjax as bj
from batchjax.batch.joint.latent import Latent, draw_latent
from tests.oracles.batch import alive_posterior
from tests.oracles.unmarked import FullRecursion


@pytest.fixture(scope="module")
def loach(shared):
    return bj.read_batch(shared / "data" / "weatherloach.csv")


def values(result, parameter, column="estimate"):
    return result.estimates.loc[result.estimates["parameter"] == parameter, column].to_numpy()


def test_the_weatherloach_reference(loach, batch_reference):
    expected = batch_reference["weatherloach"]
    expected = expected["joint per-capita recruitment, unmarked removed, phi~1 p~1"]
    result = bj.fit(loach, recruitment="per-capita")
    assert result.converged
    assert result.loglik == pytest.approx(expected["loglik"], abs=5e-6)
    assert result.aic == pytest.approx(8 - 2 * result.loglik)
    for name in ("phi", "p", "recruitment"):
        assert values(result, name) == pytest.approx(expected[name], abs=5e-5)
    assert values(result, "initial") == pytest.approx(expected["initial"], abs=0.5)
    assert any("156 unmarked" in note and "removed from" in note for note in result.warnings)

    parts = result.tables["abundance"].pivot(index="occasion", columns="part", values="estimate")
    (phi,), (p,) = values(result, "phi"), values(result, "p")
    marked, known = np.zeros(11), loach.caught - loach.recaptures.sum(axis=0)
    for i, released in enumerate(loach.releases[:-1].astype(int)):
        seen = loach.recaptures[i, i + 1 :]
        posterior = alive_posterior(released, seen, [phi] * len(seen), [p] * len(seen))
        marked[i + 1 :] += posterior @ np.arange(released + 1)
        known[i + 1 :] += [seen[j:].max() for j in range(len(seen))]
    np.testing.assert_allclose(parts["marked"], marked)
    np.testing.assert_allclose(values(result, "N"), marked + parts["unmarked"])
    # The interval of Chao (1987), which is log-normal in the number beyond those known to be alive.
    unseen = values(result, "N") - known
    spread = np.sqrt(np.log(1 + (values(result, "N", "se") / unseen) ** 2))
    for end, tail in (("lower", 0.025), ("upper", 0.975)):
        limit = known + unseen * np.exp(norm.ppf(tail) * spread)
        np.testing.assert_allclose(values(result, "N", end), limit, rtol=0, atol=0.5)
    path = result.tables["path"]["total"].to_numpy(float)
    assert (np.abs(path - values(result, "N")) < values(result, "N", "se") / 2).all()


def test_the_poisson_fit_maximises_the_sum_of_the_two_parts(loach):
    result = bj.fit(loach, recruitment="poisson")
    caught = loach.caught - loach.recaptures.sum(axis=0)

    def unmarked(phi, p, initial, recruits):
        means = [initial]
        for _ in caught[1:]:
            means.append(means[-1] * (1 - p) * phi + recruits)
        return poisson.logpmf(caught, p * np.array(means)).sum()

    phi, p, *rest = (values(result, n)[0] for n in ("phi", "p", "initial", "recruitment"))
    best = minimize(lambda x: -unmarked(phi, p, *np.exp(x)), [7, 5], method="Nelder-Mead", tol=1e-9)
    assert np.exp(best.x) == pytest.approx(rest, rel=1e-5)
    assert result.loglik == pytest.approx(bj.loglik(loach, phi, p) - best.fun, abs=1e-7)
    # The first population is its catch plus a Poisson number that is all but unknown.
    assert values(result, "N", "se")[0] == pytest.approx(
        values(result, "initial", "se")[0], rel=0.1
    )


def test_with_known_parameters_the_errors_are_those_of_the_latent_states():
    releases, caught = np.array([4, 3, 2]), np.array([6, 5, 4])
    recaptures = np.array([[0, 2, 1], [0, 0, 1], [0, 0, 0]])
    data = bj.BatchData(releases, recaptures, caught=caught + recaptures.sum(axis=0))
    fix = {"phi": 0.7, "p": 0.4, "initial": 15, "recruitment": 0.3}
    result = bj.fit(data, recruitment="per-capita", unmarked="returned", fix=fix)
    full = FullRecursion(caught, caught - releases, 15, [0.7] * 2, [0.4] * 3, [0, 0], [0.3] * 2, 70)
    (mean, variance), births = full.moments()
    table = result.tables["abundance"].query("part == 'unmarked'")
    np.testing.assert_allclose([table["estimate"], table["se"] ** 2], [mean, variance], rtol=1e-6)
    found = [values(result, "births"), values(result, "births", "se") ** 2]
    np.testing.assert_allclose(found, births, rtol=1e-6)
    assert result.tables["path"]["unmarked"].tolist() == full.path().tolist()
    cohorts = [
        FullRecursion(seen, seen, 4, [0.7] * 2, [1, 0.4, 0.4][: len(seen)], [0, 0], [0, 0], 4)
        for seen in (np.array([4, 2, 1]), np.array([3, 1]))
    ]
    first, second = (cohort.path() for cohort in cohorts)
    assert result.tables["path"]["marked"].tolist() == [0, first[1], first[2] + second[1]]
    total = np.array([mean, variance])
    for i, cohort in enumerate(cohorts):
        total[:, i + 1 :] += np.array(cohort.moments()[0])[:, 1:]
    np.testing.assert_allclose([values(result, "N"), values(result, "N", "se") ** 2], total, 1e-6)


def test_what_the_data_cannot_tell_is_flagged(loach):
    result = bj.fit(loach, p="~time", recruits="~time", recruitment="poisson", restarts=0)
    assert result.n_parameters == 22  # one fewer than there are: p and initial trade off
    for name in ("N", "births", "initial"):
        assert values(result, name, "status")[0] == "unidentified"
        assert np.isnan(values(result, name)[0])
    assert set(values(result, "N", "status")[1:]) == {"ok"}
    assert result.tables["path"]["total"].isna().tolist() == [True] + [False] * 10
    assert values(result, "births", "status")[5] == "boundary"
    assert values(result, "births")[5] == 0 < values(result, "births", "upper")[5]


def test_comparison_bootstrap_and_fit_checks_include_the_unmarked(loach, tmp_path):
    result = bj.fit(loach, recruitment="poisson", intervals="bootstrap", bootstrap=40)
    expected = result.tables["expected"].query("part == 'unmarked'")
    assert expected["observed"].tolist() == (loach.caught - loach.recaptures.sum(axis=0)).tolist()
    assert result.tables["goodness"]["p_value"].tolist() == [1 / 41] * 2
    wald = bj.fit(loach, recruitment="poisson")
    np.testing.assert_allclose(result.estimates["se"], wald.estimates["se"], rtol=0.45)
    ranked = bj.compare([wald, bj.fit(loach, recruitment="per-capita")])
    assert ranked.tables["models"]["aic"].iat[0] == pytest.approx(wald.aic)
    (tmp_path / "result.json").write_text(result.to_json())
    assert bj.load(tmp_path / "result.json").tables["path"].equals(result.tables["path"])


def test_two_like_groups_double_the_loglik_and_a_missed_occasion_has_abundance():
    releases, caught = [14, 12, 0, 9], [15, 17, np.nan, 21]
    recaptures = np.array([[0, 5, 0, 2], [0, 0, 0, 3], [0] * 4, [0] * 4], float)
    recaptures[:, 2] = np.nan
    one = bj.fit(bj.BatchData(releases, recaptures, caught=caught), recruitment="poisson")
    both = bj.BatchData([releases] * 2, [recaptures] * 2, caught=[caught] * 2)
    two = bj.fit(both, recruitment="poisson")
    assert two.loglik == pytest.approx(2 * one.loglik)
    np.testing.assert_allclose(values(two, "N"), np.tile(values(one, "N"), 2), rtol=1e-5)
    assert set(one.estimates["status"]) == {"ok"}


def test_a_pseudo_likelihood_is_refused(loach):
    with pytest.raises(bj.BatchjaxError, match="exact likelihood"):
        bj.fit(loach, recruitment="poisson", method="huggins")


def test_drawn_counts_have_the_moments_asked_for():
    mean = np.array([[40.0, 40, 40, 0]] * 4)[..., None] + np.zeros(20_000)
    variance = mean * np.array([0.5, 1, 4, 1])[:, None]
    drawn = draw_latent(np.random.default_rng(0), Latent(0 * mean + 3, mean, variance, *[None] * 4))
    np.testing.assert_allclose(drawn[0].mean(axis=1), [43, 43, 43, 3], rtol=0.01)
    np.testing.assert_allclose(drawn[0].var(axis=1), [20, 40, 160, 0], rtol=0.05)
    np.testing.assert_allclose(drawn[2].mean(axis=1), [83, 83, 83, 3], rtol=0.01)
    np.testing.assert_allclose(drawn[2].var(axis=1), [40, 80, 320, 0], rtol=0.05)
    assert (drawn[2] == drawn[0] + drawn[1] - 3).all()
