import json

import numpy as np
import pytest

import batchjax as bj
from batchjax.batch.simulate import draw_recaptures
from batchjax.cli._app import run
from tests.oracles.information import exact_standard_errors

STUDY = {"phi": 0.8, "p": 0.3, "occasions": 7}


def errors(**options):
    return bj.design(**options).tables["precision"]["se"].to_numpy()


@pytest.mark.parametrize(("phi", "p"), [(0.8, 0.3), (0.5, 0.5), (0.5, 0.8)])
def test_errors_approach_those_of_the_exact_information_from_above(phi, p):
    few, many = (
        errors(phi=phi, p=p, releases=[n] * 4) / exact_standard_errors([n] * 4, phi, p) - 1
        for n in (10, 50)
    )
    assert (many > 0).all()
    assert (many < 0.06).all()
    assert (many < few / 4).all()


@pytest.mark.parametrize("phi", [[0.8], [0.8, 0.6, 0.9, 0.7]])
def test_huggins_errors_match_the_spread_of_simulated_estimates(phi):
    releases, (i, j) = np.array([40_000, 10_000, 30_000, 20_000, 0]), np.triu_indices(5, 1)

    def chances(theta):
        survival = np.broadcast_to(theta[:-1], 4)
        return np.array([theta[-1] * survival[a:b].prod() for a, b in zip(i, j, strict=True)])

    # With this many animals the estimate is one weighted least-squares step from the truth.
    truth = np.r_[phi, 0.6]
    q, marked = chances(truth), releases[i]
    slopes = np.array([chances(truth + h) - q for h in 1e-7 * np.eye(len(truth))]).T / 1e-7
    survival = np.r_[np.broadcast_to(phi, 4), 0]
    counts = draw_recaptures(
        np.random.default_rng(0), np.tile(releases, (20_000, 1)), survival, 0.6
    )
    weights = np.sqrt(marked / (q * (1 - q)))[:, None]
    steps = np.linalg.lstsq(weights * slopes, weights * (counts[:, i, j] / marked - q).T)[0]
    stated = errors(phi=phi, p=0.6, releases=releases, method="huggins")
    assert stated == pytest.approx(steps.std(axis=1), rel=0.02)
    assert (errors(phi=phi, p=0.6, releases=releases) < stated).all()


@pytest.mark.parametrize(("target", "wanted"), [("target_se", 0.02), ("target_cv", 0.025)])
def test_the_releases_needed_are_the_fewest_that_reach_the_target(target, wanted):
    row = bj.design(**STUDY, **{target: wanted}).tables["precision"].iloc[0]
    needed = row["releases_needed"]
    assert errors(**STUDY, releases=needed)[0] <= 0.02 < errors(**STUDY, releases=needed - 1)[0]
    assert row["total_needed"] == 6 * needed


def test_uneven_releases_are_scaled_by_one_factor():
    pattern = np.array([3000, 1000, 0, 500, 0, 0, 0])
    factor = bj.design(**STUDY, releases=pattern, target_se=0.005).tables["precision"].factor_needed
    assert errors(**STUDY, releases=np.ceil(pattern * factor[0]))[0] == pytest.approx(
        0.005, rel=1e-3
    )


def test_visits_repeat_the_answer_for_other_lengths():
    visits = bj.design(**STUDY, releases=100).tables["visits"]
    assert visits.query("occasions == 10")["se"].to_numpy() == pytest.approx(
        errors(**STUDY | {"occasions": 10}, releases=100)
    )


def test_the_last_pair_of_a_fully_timed_model_is_unidentified():
    result = bj.design(phi=[0.8] * 3, p=[0.5] * 3, releases=[500] * 4)
    lacking = result.tables["precision"].query("status != 'ok'")
    assert lacking[["parameter", "occasion"]].to_numpy().tolist() == [["phi", 3], ["p", 4]]
    assert lacking["se"].isna().all()


def test_a_long_study_of_short_lives_does_not_underflow():
    assert np.isfinite(errors(phi=0.001, p=0.5, releases=[10**6] * 119 + [0])).all()


def test_sparse_designs_carry_a_warning():
    assert "boundary" in bj.design(phi=0.2, p=0.2, occasions=7, releases=10).warnings[0]
    assert not bj.design(**STUDY, releases=100).warnings


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--occasions 7", 2, "Give releases"),
        ("--releases 100", 2, "Give occasions"),
        ("--releases 0,0,5", 2, "no animal marked"),
        ("--releases 9,9,9 --target-se 0.1 --target-cv 0.1", 2, "one of"),
        ("--releases 9,9,9 --phi 1", 2, "phi is '1'"),
        ("--releases 100,100", 3, "cannot tell survival from capture"),
    ],
)
def test_impossible_designs_are_explained(capsys, flags, status, message):
    assert run(["design", "--phi", "0.8", "--p", "0.3", *flags.split()]) == status
    assert message in capsys.readouterr().err


def test_the_command_gives_a_result_that_can_be_saved(capsys, tmp_path):
    flags = ["--phi=0.8", "--p=0.3", "--occasions=7", "--releases=100", "--json"]
    assert run(["design", *flags, "--out", str(tmp_path)]) == 0
    assert json.loads(capsys.readouterr().out)["method"] == "exact"
    saved = bj.load(tmp_path / "result.json").tables["precision"]
    assert saved["se"].to_numpy() == pytest.approx(errors(**STUDY, releases=100))
