"""Random effects and smooths, against quadrature, mgcv and glmmTMB."""

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq
from scipy.special import expit, logsumexp
from scipy.stats import norm

import batchjax as bj
from batchjax.inference.likelihood import Expansion
from batchjax.inference.marginal import Marginal
from tests.oracles.batch import recursion
from tests.oracles.history_samples import column, tallied

RANDOM = "~(1|time)"
# With no deaths, recaptures are binomial. The references are REML fits of these counts.
SERIES = [96, 131, 150, 172, 148, 139, 101, 92, 70, 81, 66, 90, 118]  # of 400
TRIANGLE = [60, 121, 88, 49, 97, 95, 104, 71, 122, 70, 52, 131, 77, 105, 140]  # of 300
# mgcv 1.8-41: the fitted values on four of the occasions, and the corrected effective parameters
MGCV = {
    RANDOM: ([0.2424238, 0.4202058, 0.1827773, 0.2935216], 12.292),
    "~s(Time)": ([0.2471305, 0.4087260, 0.1904432, 0.2885471], 6.821),
}


def binomial_series(p, kind="batch"):
    if kind == "batch":
        recaptures = np.zeros((14, 14))
        recaptures[0, 1:] = SERIES
        return bj.fit(bj.BatchData([400] + [0] * 13, recaptures), p=p, fix="phi=1")
    histories = tallied(np.arange(400)[:, None] < np.array([400, *SERIES]))
    return bj.open(histories, model="cjs", p=p, fix="phi=1")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["batch", "cjs"])
@pytest.mark.parametrize("formula", MGCV)
def test_a_binomial_series_matches_mgcv(formula, kind):
    result, (fitted, freedom) = binomial_series(formula, kind), MGCV[formula]
    np.testing.assert_allclose(column(result, "p")[[0, 3, 8, 12]], fitted, atol=1e-4)
    assert result.diagnostics["effective_parameters"] == pytest.approx(freedom, abs=0.15)
    if formula == RANDOM:
        assert result.tables["variation"].estimate[0] == pytest.approx(0.4089928, rel=0.005)
        mean = result.coefficients.iloc[0]
        assert mean.estimate == pytest.approx(-0.9772605, abs=1e-4)
        # mgcv takes the variance as known. A flat prior on the SD of 13 levels makes it 12/9 of
        # that.
        assert mean.se == pytest.approx(0.1177928 * np.sqrt(12 / 9), rel=0.02)


@pytest.mark.slow
def test_noise_in_each_count_matches_glmmtmb():
    recaptures = np.zeros((6, 6))
    recaptures[np.triu_indices(6, 1)] = TRIANGLE
    result = bj.fit(bj.BatchData([300] * 6, recaptures), p="~(1|time)+(1|cohort:time)", fix="phi=1")
    # glmmTMB 1.1.5
    np.testing.assert_allclose(result.tables["variation"].estimate, [0.4017739, 0.233904], 0.005)
    assert result.coefficients.estimate[0] == pytest.approx(-0.9062858, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("marked", "error"), [(100, 0.12), (20, 0.19)])
def test_the_marginal_likelihood_of_cohort_effects_is_within_a_stated_error_of_quadrature(
    marked, error
):
    rng, k = np.random.default_rng(3), 7
    recaptures, own = np.zeros((k, k)), expit(1 + rng.normal(0, 0.8, k))
    for cohort in range(k - 1):
        alive = marked
        for occasion in range(cohort + 1, k):
            alive = rng.binomial(alive, own[cohort])
            recaptures[cohort, occasion] = rng.binomial(alive, 0.5)
    result = bj.fit(bj.BatchData([marked] * k, recaptures), phi="~(1|cohort)")
    mean, p = result.coefficients.estimate[0], column(result, "p")[0]
    sd, z = result.tables["variation"].estimate[0], np.linspace(-6, 6, 121)
    exact = laplace = 0.0
    for cohort in range(k - 1):
        seen = recaptures[cohort, cohort + 1 :]
        each = [recursion(marked, seen, x + 0 * seen, p + 0 * seen) for x in expit(mean + sd * z)]
        exact += logsumexp(each + norm.logpdf(z), b=z[1] - z[0])
        curve = make_interp_spline(z, each + norm.logpdf(z), k=7)
        top = brentq(curve, -5, 5, args=(1,))
        laplace += curve(top) + np.log(2 * np.pi / -curve(top, 2)) / 2
    assert sd > 1  # a hard case: some cohorts' survival is near 1, so their likelihood is skewed
    assert result.loglik == pytest.approx(laplace, abs=1e-4)
    assert result.loglik == pytest.approx(exact, abs=error)


def random_expansion(seed, size=7, blocks=3, width=2):
    rng, total = np.random.default_rng(seed), size + blocks * width
    parts = np.zeros((blocks, 20, total))
    for i, part in enumerate(parts):
        part[:, np.r_[:size, size + i * width + np.arange(width)]] = rng.normal(size=(20, 9))
    hessian = -np.einsum("bni,bnj->ij", parts, parts)
    point, gradient = rng.normal(size=(2, total))
    local = np.arange(size, total).reshape(blocks, width)
    shared = (point[:size], 0.0, gradient[:size], hessian[:size, :size])
    own = hessian[local[:, :, None], local[:, None, :]]
    return (
        Expansion(*shared, point[local], gradient[local], hessian[local, :size], own),
        point,
        gradient,
        -hessian,
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_blocked_approximation_and_its_derivatives_match_a_dense_gaussian_integral(seed):
    at, point, gradient, information = random_expansion(seed)
    owner, local_owner = np.array([-1, -1, 0, 0, 0, 1, 1]), np.tile([2, 1], (3, 1))
    every, logs = np.append(owner, local_owner), np.log([0.3, 0.05, 0.8])
    marginal = Marginal(at, owner, local_owner, np.exp(logs))

    def integral(x):
        effects = point * (every >= 0)
        score = gradient + information @ effects
        at_point = (gradient + information @ effects / 2) @ effects
        precision = information + np.diag(np.append(np.exp(-x), 0)[every])
        logdet = np.linalg.slogdet(precision)[1] + np.append(x, 0)[every].sum()
        return (score @ np.linalg.solve(precision, score) - logdet) / 2 - at_point

    found, steps = marginal.solve(np.exp(logs)), 1e-3 * np.eye(3)
    assert found.value == pytest.approx(integral(logs), abs=1e-6)
    slope = [(integral(logs + a) - integral(logs - a)) / 2e-3 for a in steps]
    np.testing.assert_allclose(found.slope, slope, atol=1e-5)
    slopes = [[marginal.solve(np.exp(logs + sign * a)).slope for a in steps] for sign in (1, -1)]
    np.testing.assert_allclose(found.curvature, np.subtract(*slopes) / 2e-3, atol=1e-5)


def varying(kind="batch", **settings):
    settings = {"phi": 0.75, "p": 0.3, "phi_sd": 0.5, "p_sd": 0.5, "seed": 2} | settings
    size = {"N": 300, "periods": "8x3"} if kind == "robust" else {"N": 6000, "occasions": 8}
    return bj.simulate(kind, **size, **settings)


@pytest.mark.slow
def test_noise_by_blocks_is_the_same_fit_as_with_a_coefficient_for_each_count():
    data = varying().data
    blocked, dense = (bj.fit(data, p=f"~(1|{term})") for term in ("cohort:time", "time:age"))
    assert len(blocked.coefficients) == 3 < 28 < len(dense.coefficients)
    assert (blocked.loglik, blocked.aic) == pytest.approx((dense.loglik, dense.aic), abs=0.01)
    for name, spread in (("variation", ["lower", "upper"]), ("means", ["se"])):
        ours, theirs = (x.tables[name][["estimate", *spread]] for x in (blocked, dense))
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)
    np.testing.assert_allclose(column(blocked, "N", "se"), column(dense, "N", "se"), rtol=5e-3)


FAMILIES = {
    "batch": ("batch", bj.fit, {}),
    "joint": ("batch", bj.fit, {"recruitment": "poisson"}),
    "cjs": ("open", bj.open, {"model": "cjs"}),
    "popan": ("open", bj.open, {"model": "popan", "births": "~1"}),
    "robust": ("robust", bj.robust, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_recovers_varying_rates_and_saves_them(family, tmp_path):
    kind, fit, options = FAMILIES[family]
    simulation = varying(kind)
    result = fit(simulation.data, phi=RANDOM, p=RANDOM, level=0.999, **options)
    assert result.converged
    truth = simulation.truth.set_index(["parameter", "occasion"]).value
    for table, values in (("means", [0.75, 0.3]), ("variation", [0.5, 0.5])):
        assert (result.tables[table].lower < values).all()
        assert (result.tables[table].upper > values).all()
    for row in result.estimates.query("parameter in ('N', 'p')").itertuples():
        assert row.lower < truth[row.parameter, row.occasion] < row.upper
    assert len(column(result, "N")) == (0 if family == "cjs" else 8)
    result.save(tmp_path / "saved")
    loaded = bj.load(tmp_path / "saved")
    assert loaded.summary() == result.summary()
    assert "Wood and Fasiolo 2017" in (tmp_path / "saved" / "report.html").read_text()
    predicted = bj.predict(loaded, {"time": [3, 99]}).query("parameter == 'p'")
    own = result.estimates.query("parameter == 'p' and occasion == 3").estimate.item()
    assert list(predicted.estimate) == pytest.approx([own, result.tables["means"].estimate[1]])


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_bootstrap_draws_new_effects_and_so_gives_like_errors(family):
    kind, fit, options = FAMILIES[family]
    data = varying(kind).data
    wald = fit(data, p=RANDOM, **options)
    resampled = fit(data, p=RANDOM, intervals="bootstrap", bootstrap=40, **options)
    assert resampled.diagnostics["bootstrap_failed"] == 0
    for table in ("means", "variation"):
        assert resampled.tables[table].se[0] == pytest.approx(wald.tables[table].se[0], rel=0.35)
    for name in {"p", "N"} & set(wald.estimates.parameter):
        ratios = column(resampled, name, "se") / column(wald, name, "se")
        assert np.median(ratios) == pytest.approx(1, abs=0.3)


def test_with_no_variation_the_sd_is_a_flagged_boundary_and_the_fit_is_the_constant_one():
    recaptures = np.triu(np.round(500 * 0.4 * 0.8 ** (np.arange(8) - np.arange(8)[:, None])), 1)
    data = bj.BatchData([500] * 8, recaptures)
    result, constant = bj.fit(data, p=RANDOM), bj.fit(data)
    row = result.tables["variation"].iloc[0]
    assert (row.estimate, row.lower, row.status) == (0, 0, "boundary")
    assert 0.01 < row.upper < 0.2
    assert any("0, on the boundary" in warning for warning in result.warnings)
    assert (result.loglik, result.aic) == pytest.approx((constant.loglik, constant.aic), abs=1e-3)


@pytest.mark.slow
def test_groups_and_factor_covariates_can_be_random():
    parts = [
        bj.simulate("batch", releases=400, occasions=7, phi=0.8, p=p, seed=1).data
        for p in (0.2, 0.3, 0.5)
    ]
    stacked = (np.concatenate([x.counts[i] for x in parts]) for i in (0, 1))
    data = bj.BatchData(*stacked, groups=["a", "b", "c"])
    covariates = {"crew": list("xyzxyzx")}
    result = bj.fit(data, p="~(1|group) + (1|group:time) + (1|crew)", covariates=covariates)
    sd = result.tables["variation"].set_index("term").estimate
    assert sd["(1|group)"] == pytest.approx(np.std(np.log([1 / 4, 3 / 7, 1]), ddof=1), abs=0.1)
    assert sd[["(1|group:time)", "(1|crew)"]].max() < 0.1


@pytest.mark.slow
def test_a_smooth_has_a_curve_a_plot_and_predictions():
    result = binomial_series("~s(Time)")
    curve = result.tables["smooths"]
    assert list(curve.estimate.iloc[[0, -1]]) == pytest.approx(column(result, "p")[[0, -1]])
    predicted = bj.predict(result, {"Time": curve.value})
    np.testing.assert_allclose(predicted[["lower", "upper"]], curve[["lower", "upper"]], 1e-8)
    (axes,) = result.plot("smooths").axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), curve.estimate)
    assert len(axes.collections) == 1


@pytest.mark.slow
def test_compare_ranks_random_and_fixed_models_by_a_named_criterion():
    models = ["phi~1 p~1", f"phi{RANDOM} p{RANDOM}", "phi~time p~time"]
    data = varying().data
    result = bj.compare(data, models=models)
    assert result.model["ranked_by"] == "conditional aic"
    ranked = result.tables["models"].set_index("model")
    assert ranked.index[-1] == models[0]
    assert ranked.aic[models[0]] == pytest.approx(bj.fit(data).aic)
    assert 2 < ranked.n_parameters[models[1]] < ranked.n_parameters[models[2]] + 1
    assert models[1] not in {*result.tables["tests"].simpler, *result.tables["tests"].richer}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p": "~(Time|cohort)"}, r"\(Time\|cohort\) is not allowed"),
        ({"p": "~Time*(1|time)"}, "a term of its own"),
        ({"p": "~(1|visit)"}, "'visit' is unknown"),
        ({"p": "~(1|group)"}, "one level here|'group' is unknown"),
        ({"p": "~s(time)"}, "needs one number"),
        ({"p": "~s(Time, k=9)"}, "9 or more values"),
        ({"p": RANDOM, "method": "huggins"}, "not the Huggins pseudo-likelihood or a hybrid"),
        ({"p": RANDOM, "exact_until": 4}, "not the Huggins pseudo-likelihood or a hybrid"),
        ({"p": RANDOM, "chat": 2}, "chat does not apply"),
    ],
)
def test_bad_random_terms_are_refused(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.fit(varying().data, **options)
