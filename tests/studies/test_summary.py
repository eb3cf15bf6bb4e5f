import numpy as np
import pytest

from batchjax.studies.summary import performance

NAN = np.nan


def test_figures_of_five_replicates_worked_by_hand():
    row = performance(
        truth=np.array([10.0, 10, 20, 10, 10]),
        estimate=np.array([11.0, 7, 28, NAN, NAN]),
        se=np.array([1.0, 2, NAN, NAN, NAN]),
        lower=np.array([9.0, 5, NAN, NAN, NAN]),
        upper=np.array([13.0, 9, NAN, NAN, NAN]),
        status=np.array([0, 0, 1, 2, 3]),
    )
    expected = {
        "bias": 2,
        "bias_mcse": (31 / 3) ** 0.5,
        "rmse": (74 / 3) ** 0.5,
        "relative_bias": 0.2 / 3,
        "coverage": 0.5,
        "variance_bias": 2.5 / 5 - 1,
        "mean_width": 4,
        "median": 11,
        "replicates": 5,
        "used": 3,
        "intervals": 2,
        "boundary": 1,
        "unidentified": 1,
        "failed": 1,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    rng, rows = np.random.default_rng(0), []
    for _ in range(400):
        estimate, se = 5 + rng.gamma(9, 1 / 3, 300) - 3, rng.uniform(0.6, 1.2, 300)
        interval = estimate - 2 * se, estimate + 2 * se
        rows.append(performance(np.full(300, 5.0), estimate, se, *interval, np.zeros(300, int)))
    for name in ("bias", "rmse", "coverage", "relative_bias", "variance_bias"):
        stated = np.mean([row[f"{name}_mcse"] for row in rows])
        assert stated == pytest.approx(np.std([row[name] for row in rows]), rel=0.12), name


@pytest.mark.filterwarnings("error")
def test_no_estimate_or_no_truth_gives_missing_figures():
    nothing, ones = np.full(3, NAN), np.ones(3)
    for row in (
        performance(ones, nothing, nothing, nothing, nothing, np.full(3, 3)),
        performance(nothing, ones, ones, ones, ones, np.zeros(3, int)),
    ):
        assert np.isnan([row["bias"], row["rmse"], row["coverage"]]).all()
