"""Fits against the reference values, and against a separate optimiser on a separate likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit

import batchjax as bj
from batchjax.batch.engine import sums
from batchjax.batch.many import estimate_many
from batchjax.batch.simulate import draw_recaptures
from tests.batch.studies import TABLE_1, K, column, hessian_of, study
from tests.oracles.batch import alive_posterior, study_loglik

INTERVAL = np.arange(K - 1)
AGE = INTERVAL - INTERVAL[:, None]


def assert_is_maximum(fit, loglik):
    """``loglik`` of the coefficients equals the fit's, is level there, and has its curvature."""
    beta = fit.coefficients["estimate"].to_numpy()
    assert fit.converged
    assert loglik(beta) == pytest.approx(fit.loglik, abs=1e-8)
    slope = [(loglik(beta + h) - loglik(beta - h)) / 2e-5 for h in 1e-5 * np.eye(len(beta))]
    assert slope @ fit.vcov.to_numpy() @ slope < 1e-8
    np.testing.assert_allclose(
        fit.vcov, np.linalg.inv(-hessian_of(loglik, beta)), rtol=2e-3, atol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("cowen2014_table1", "exact phi~1 p~1"),
        ("cowen2014_table1", "huggins phi~1 p~1"),
        ("weatherloach", "exact phi~1 p~1"),
        ("weatherloach", "exact phi~1 p~time"),
        ("weatherloach", "exact phi~time p~1"),
        ("weatherloach", "huggins phi~1 p~1"),
    ],
)
def test_reference_fits(shared, batch_reference, name, model):
    expected = batch_reference[name][model]
    method, phi, p = model.split()
    data = shared / "data" / "weatherloach.csv" if name == "weatherloach" else TABLE_1
    fit = bj.fit(data, phi=phi, p=p, method=method)
    assert (fit.method, fit.converged) == (method, True)
    assert fit.loglik == pytest.approx(
        expected.get("loglik", expected.get("pseudo_loglik")), abs=1e-5
    )
    assert (fit.aic is None) == (method == "huggins")
    for parameter in ("phi", "p"):
        se = np.array(expected[f"se_{parameter}"], dtype=float)
        np.testing.assert_allclose(column(fit, parameter), expected[parameter], rtol=0, atol=1e-4)
        np.testing.assert_allclose(column(fit, parameter, "se"), se, rtol=0, atol=1e-4)
        assert list(column(fit, parameter, "status")) == [
            "boundary" if x else "ok" for x in np.isnan(se)
        ]


def test_reference_fit_with_redundant_parameters(shared, batch_reference):
    expected = batch_reference["weatherloach"]["exact phi~time p~time"]
    fit = bj.fit(shared / "data" / "weatherloach.csv", phi="~time", p="~time")
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert fit.aic == pytest.approx(2 * 19 - 2 * expected["loglik"], abs=1e-4)
    for parameter in ("phi", "p"):
        np.testing.assert_allclose(column(fit, parameter)[:-1], expected[parameter][:-1], atol=1e-4)
    lost = fit.estimates[fit.estimates["status"] == "unidentified"]
    assert list(zip(lost["parameter"], lost["occasion"], strict=True)) == [
        ("phi", 10), ("p", 11), ("N", 1), ("N", 11),
    ]  # fmt: skip
    assert lost[["estimate", "se", "lower", "upper"]].isna().all(axis=None)
    product = expected["phi"][-1] * expected["p"][-1]
    assert fit.tables["products"]["estimate"].tolist() == [pytest.approx(product, abs=1e-4)]


def test_trend_covariate_and_uneven_intervals():
    times = np.cumsum([0, 5, 9, 7, 14, 3, 7, 8, 6, 7, 10])
    effort = np.array([3, 2, 5, 4, 1, 6, 2, 3, 5, 4, 2.0])
    weeks = np.diff(times) / 7
    data = study(1, phi=np.append(0.75**weeks, 0), p=-np.expm1(-0.12 * effort))
    fit = bj.fit(
        data,
        phi="~Time",
        p="~log(effort)",
        p_link="cloglog",
        times=times,
        per=7,
        covariates={"effort": effort},
    )

    def loglik(b):
        phi = expit(b[0] + b[1] * times[:-1] / 7) ** weeks
        return bj.loglik(data, phi, -np.expm1(-np.exp(b[2] + b[3] * np.log(effort[1:]))))

    assert_is_maximum(fit, loglik)
    b = fit.coefficients["estimate"].to_numpy()
    first = -np.expm1(-np.exp(b[2]) * effort[0] ** b[3])
    assert column(fit, "N")[0] == pytest.approx(data.caught[0] / first)
    predicted = bj.predict(fit, {"effort": [effort[1], 10.0]})
    assert predicted["estimate"][1] == pytest.approx(-np.expm1(-np.exp(b[2]) * 10 ** b[3]))
    assert predicted["se"][0] == pytest.approx(column(fit, "p", "se")[0])


def test_age_cohort_covariate_and_offset():
    size = np.linspace(-1, 1, K)
    data = study(2)
    covariates = [{"cohort": np.arange(1, K + 1), "size": size}, {"effort": np.linspace(1, 2, K)}]
    fit = bj.fit(data, phi="~I(age == 0) + size", p="~offset(log(effort))", covariates=covariates)
    offset = np.log(np.linspace(1, 2, K)[1:])
    assert_is_maximum(
        fit,
        lambda b: bj.loglik(
            data, expit(b[0] + b[1] * (AGE == 0) + b[2] * size[:-1, None]), expit(b[3] + offset)
        ),
    )
    assert {"cohort", "age"} <= set(fit.estimates)


@pytest.mark.slow
def test_groups_with_their_own_parameters_equal_separate_fits():
    releases = np.array([60] * 5 + [0] * 6)
    sites = [study(3, releases), study(4, releases, phi=0.6)]
    stacked = [
        np.stack([getattr(x, name) for x in sites]) for name in ("releases", "recaptures", "caught")
    ]
    both = bj.BatchData(*stacked[:2], caught=stacked[2], groups=("south", "north"))
    fit = bj.fit(both, phi="~group", p="~group")
    apart = [bj.fit(site) for site in sites]
    assert fit.loglik == pytest.approx(sum(x.loglik for x in apart))
    for name, own in zip(both.groups, apart, strict=True):
        rows = fit.estimates[fit.estimates["group"] == name]
        np.testing.assert_allclose(
            rows[["estimate", "se"]], own.estimates[["estimate", "se"]], rtol=1e-4
        )


def test_a_missed_occasion_is_a_longer_interval_and_not_a_zero():
    full = study(5, np.where(np.arange(K) == 4, 0, 60))
    recaptures, caught = full.recaptures.copy(), full.caught.copy()
    recaptures[:, 4] = caught[4] = np.nan
    data = bj.BatchData(full.releases, recaptures, caught=caught)
    kept = np.arange(K) != 4
    shorter = bj.BatchData(
        full.releases[kept], full.recaptures[kept][:, kept], times=np.flatnonzero(kept)
    )
    fit = bj.fit(data)
    assert fit.loglik == pytest.approx(bj.fit(shorter).loglik, abs=1e-8)
    assert column(fit, "N", "status")[4] == "unidentified"
    by_time = bj.fit(data, phi="~time")
    assert list(column(by_time, "phi", "status")[3:5]) == ["unidentified"] * 2
    assert by_time.n_parameters == 10
    assert by_time.tables["products"]["parameter"].tolist() == [
        "phi (occasion 4) * phi (occasion 5)"
    ]


def test_fixed_parameters():
    data = study(6)
    fit = bj.fit(data, fix=["phi[3]=1", "p[occasion=5]=0.25"])
    assert_is_maximum(
        fit,
        lambda b: bj.loglik(
            data,
            np.where(INTERVAL == 2, 1, expit(b[0])),
            np.where(INTERVAL == 3, 0.25, expit(b[1])),
        ),
    )
    assert fit.estimates.loc[fit.estimates["fixed"], "estimate"].tolist() == [1.0, 0.25]
    everything = bj.fit(data, fix={"phi": 0.7, "p": 0.3})
    assert (everything.n_parameters, everything.loglik) == (
        0,
        pytest.approx(bj.loglik(data, 0.7, 0.3)),
    )
    np.testing.assert_allclose(column(everything, "N", "se"), np.sqrt(data.caught * 0.7) / 0.3)


def test_profile_intervals_end_where_the_deviance_is_the_cutoff():
    fit = bj.fit(TABLE_1, intervals="profile", level=0.9)
    (lower, upper), cutoff = fit.estimates.loc[0, ["lower", "upper"]], 1.6448536**2
    assert upper == 1

    def deviance(phi):
        best = minimize_scalar(lambda p: -bj.loglik(TABLE_1, phi, p), bounds=(0.01, 0.99))
        return 2 * (fit.loglik + best.fun)

    assert deviance(lower) == pytest.approx(cutoff, abs=1e-3)
    assert deviance(1.0) < cutoff


def test_everything_recaptured_is_on_the_boundary_with_its_profile_interval():
    fit = bj.fit(bj.BatchData([10, 0, 0, 0], [[0, 10, 10, 10], *[[0] * 4] * 3], caught=[12] * 4))
    assert fit.converged
    assert set(fit.estimates["status"]) == {"boundary"}
    np.testing.assert_allclose(fit.estimates["lower"][:2], np.exp(-1.92073 / 30), atol=1e-5)
    assert (column(fit, "N") == 12).all()
    assert (column(fit, "N", "upper") > 12).all()


def test_sparse_data_reach_the_global_maximum():
    rng = np.random.default_rng(7)
    grid = [(a, b) for a in (0.1, 0.5, 0.9) for b in (0.1, 0.6)]
    for _ in range(12):
        data = bj.BatchData([9] * 4, draw_recaptures(rng, np.full(4, 9), 0.6, 0.4))
        best = min(
            minimize(lambda x, d=data: -bj.loglik(d, *x), x, bounds=[(1e-6, 1 - 1e-9)] * 2).fun
            for x in grid
        )
        assert bj.fit(data).loglik >= -best - 1e-6


def test_abundance_of_two_occasions_has_the_petersen_variance():
    """With no deaths it is the Petersen estimate, whose variance Seber (1982) gives."""
    marked, recaptured, caught = 400, 80, 300
    data = bj.BatchData([marked, 0], [[0, recaptured], [0, 0]], caught=[marked, caught])
    fit = bj.fit(data, fix="phi=1")
    variance = marked * caught * (marked - recaptured) * (caught - recaptured) / recaptured**3
    assert column(fit, "N")[1] == pytest.approx(marked * caught / recaptured)
    assert column(fit, "N", "se")[1] == pytest.approx(np.sqrt(variance), rel=1e-5)
    assert set(bj.fit(data).estimates["status"]) == {"unidentified"}


@pytest.mark.slow
def test_abundance_is_not_sure_where_capture_is_near_one_but_vague():
    recaptures = np.zeros((7, 7))
    recaptures[3, 4], recaptures[4, 5], recaptures[4, 6] = 1, 2, 1
    data = bj.BatchData([0, 3, 1, 2, 2, 2, 0], recaptures)
    table = bj.fit(data, phi="~Time", p="~Time", p_link="cloglog").estimates.dropna(subset="upper")
    sizes = table[table["parameter"] == "N"]
    assert len(sizes) >= 4
    assert (sizes["upper"] > sizes["estimate"] + 1).all()


def test_abundance_says_what_it_assumes_or_lacks():
    assert any("every unmarked animal caught was marked" in w for w in bj.fit(TABLE_1).warnings)
    by_age = bj.fit(study(), p="~Age")
    assert set(column(by_age, "N", "status")) == {"unidentified"}
    assert any("unmarked animals lack" in w for w in by_age.warnings)


def test_numbers_alive_match_the_full_posterior():
    data = study(8)
    table = bj.fit(data, fix=["phi=0.7", "p=0.35"], alive=True).tables["alive"]
    for cohort in (0, 6):
        own = table[table["cohort"] == cohort + 1]
        seen = data.recaptures[cohort, cohort + 1 :]
        posterior = alive_posterior(60, seen, [0.7] * len(seen), [0.35] * len(seen))
        mean = posterior @ np.arange(61)
        np.testing.assert_allclose(own["mean"], mean, atol=1e-8)
        np.testing.assert_allclose(
            own["sd"] ** 2, posterior @ np.arange(61) ** 2 - mean**2, atol=1e-7
        )
        for name, tail in (("lower", 0.025), ("upper", 0.975)):
            np.testing.assert_allclose(
                own[name], (posterior.cumsum(axis=1) < tail).sum(axis=1), atol=1
            )
    assert bj.fit(data, alive=True).tables["alive"]["sd"][0] > 1.02 * table["sd"][0]


@pytest.mark.slow
@pytest.mark.parametrize("released", [3_000, 10**8])
def test_large_cohorts_are_exact_and_near_the_truth(released):
    data = study(9, released)
    fit = bj.fit(data)
    assert (fit.method, fit.converged) == ("exact", True)
    assert 0 < fit.diagnostics["lattice_error"] < 1e-8
    found = fit.estimates[:2]
    assert (np.abs(found["estimate"] - [0.7, 0.35]) < 3 * found["se"]).all()
    np.testing.assert_allclose(
        found["se"], bj.fit(data, method="huggins").estimates["se"][:2], rtol=0.1
    )


@pytest.mark.slow
def test_a_long_study_equals_the_full_recursion():
    releases = np.append(np.full(5, 25), np.zeros(35, int))
    recaptures = draw_recaptures(np.random.default_rng(0), releases, 0.97, 0.2)
    fit = bj.fit(bj.BatchData(releases, recaptures))
    expected = study_loglik(releases, recaptures, *fit.estimates["estimate"][:2])
    assert (fit.converged, fit.loglik) == (True, pytest.approx(expected, abs=1e-9))


def test_a_coarse_lattice_is_refined(monkeypatch):
    data = study(9, 3_000)
    usual, start = bj.fit(data), sums.Sums.__init__

    def coarse(self, *args):
        start(self, *args)
        self.refinement = -2

    monkeypatch.setattr(sums.Sums, "__init__", coarse)
    refined = bj.fit(data)
    assert refined.diagnostics["lattice_refinements"] > -2
    assert refined.loglik == pytest.approx(usual.loglik, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "huggins"])
def test_many_data_sets_equal_single_fits(method):
    studies = [study(seed, 40) for seed in range(8)] + [study(0, 40, phi=0.0)]
    arrays = (
        np.stack([getattr(x, name) for x in studies])
        for name in ("releases", "recaptures", "caught")
    )
    many = estimate_many(*arrays, method=method)
    assert many.converged.tolist() == [True] * 8 + [False]
    for i in (0, 7):
        single = bj.fit(studies[i], method=method)
        for name, (_, columns) in many.quantities.items():
            for key in ("estimate", "se", "lower", "upper"):
                np.testing.assert_allclose(columns[key][i], column(single, name, key), rtol=1e-5)


@pytest.mark.slow
def test_bootstrap_agrees_with_wald_and_repeats():
    data = study(10, 40)
    wald, booted = bj.fit(data), bj.fit(data, intervals="bootstrap", bootstrap=250, seed=3)
    np.testing.assert_allclose(booted.estimates["se"], wald.estimates["se"], rtol=0.2)
    assert booted.diagnostics["bootstrap_failed"] == 0
    assert (booted.tables["goodness"]["p_value"] > 0.02).all()
    pd.testing.assert_frame_equal(
        *(bj.fit(data, bootstrap=20, seed=3).tables["bootstrap"] for _ in "ab")
    )


def test_misfit_is_found_and_widens_the_intervals():
    data = study(11, 40, p=np.resize([0.1, 0.6], K))
    plain, wide = bj.fit(data, bootstrap=120), bj.fit(data, chat="estimate")
    assert (plain.tables["goodness"]["p_value"] < 0.01).all()
    assert any("vary more than this model allows" in w for w in plain.warnings)
    cells = wide.tables["expected"].query("expected >= 1")
    chat = (cells["residual"] ** 2).sum() / (len(cells) - 2)
    assert wide.diagnostics["chat"] == pytest.approx(chat)
    np.testing.assert_allclose(wide.estimates["se"], plain.estimates["se"] * np.sqrt(chat))


def test_failed_refits_are_counted(monkeypatch):
    from batchjax.inference.likelihood import Likelihood

    climb = Likelihood.climb

    def failing(*args):
        found = climb(*args)
        if len(found.status) == 20:
            found.status[:3] = 1
        return found

    monkeypatch.setattr(Likelihood, "climb", failing)
    fit = bj.fit(study(10, 40), bootstrap=20)
    assert fit.diagnostics["bootstrap_failed"] == 3
    assert set(fit.tables["bootstrap"]["used"]) == {17}
    assert any("3 of 20 bootstrap refits" in w for w in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": "~temp"}, "'temp' is unknown"),
        ({"p": "~x", "covariates": {"x": [1, 2, np.nan, 4]}}, "'x' has no value for occasion 3"),
        ({"p": "~log(x)", "covariates": {"x": [1, 0, 3, 4]}}, "not a finite number for occasion 2"),
        ({"fix": "phi[4]=1"}, "has no such phi"),
        ({"fix": "p=1.5"}, "from 0 to 1"),
        ({"fix": "p[2]=0"}, "counts of cohort 1 are impossible"),
        ({"per": 0}, "positive length"),
        ({"level": 95}, "between 0 and 1"),
        ({"method": "fast"}, "auto, exact, huggins"),
        ({"max_memory": "lots"}, "such as 2GB"),
        ({"exact_until": 3, "method": "exact"}, "asks for a hybrid"),
        ({"chat": 0.5}, "at least 1"),
        ({"unmarked": "returned"}, "add --recruitment"),
        ({"predict": {"x": [1]}}, "the model is constant"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.fit(TABLE_1, **options)


def test_no_recaptures_has_a_reason():
    with pytest.raises(bj.EstimationError, match="no marked animal was ever recaptured"):
        bj.fit(bj.BatchData([5, 5, 5], np.zeros((3, 3))))
