"""A replicate of a study gives what the single analysis gives for the same data."""

import numpy as np
import pandas as pd
import pytest

import batchjax as bj
from batchjax.studies.plan import read_study
from batchjax.studies.replicates import run_chunk, task_for
from batchjax.studies.summary import replicate_table

OPEN = {"N": 300, "occasions": 5, "phi": 0.7, "p": [0.4, 0.5, 0.6, 0.5, 0.4]}
CLOSED = {"N": 200, "occasions": 4, "p": 0.3}
ROBUST = {"periods": "4x4", "N": 300, "phi": 0.7, "p": 0.25}


def replicates(kind, settings, method, **more):
    study = {"kind": kind, "settings": settings, "methods": [method], "replicates": 8, "seed": 3}
    plan, _ = read_study(study | more)
    return replicate_table({}, run_chunk(task_for(plan, plan.chunks()[0])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "settings", "method", "analyse"),
    [
        ("batch", OPEN, "exact", bj.fit),
        (
            "open",
            OPEN,
            {"estimator": "huggins", "p": "~time"},
            lambda data: bj.fit(data.to_batch(), method="huggins", p="~time"),
        ),
        ("open", OPEN, "jolly-seber", bj.open),
        ("closed", CLOSED, "M0", lambda data: bj.closed(data, model="M0")),
        ("robust", ROBUST, "sequential", bj.robust),
    ],
)
def test_a_replicate_matches_the_single_analysis(kind, settings, method, analyse):
    ours = replicates(kind, settings, method).query("replicate == 6 and status == 'ok'")
    simulation = bj.simulate(kind, **settings, seed=[3, 1, 6])
    single = analyse(simulation.data).estimates.drop_duplicates(["parameter", "occasion"])
    both = ours.merge(single, on=["parameter", "occasion"], suffixes=("", "_single"))
    assert len(both) == len(ours) >= 2
    for name in ("estimate", "se", "lower", "upper"):
        assert both[name].to_numpy() == pytest.approx(both[f"{name}_single"], rel=1e-4)
    true = ours.merge(simulation.truth, on=["parameter", "occasion"])
    assert len(true)
    assert (true["truth"] == true["value"]).all()


def test_a_constant_has_a_truth_only_where_the_values_agree():
    settings = {"releases": 40, "occasions": 5, "phi": 0.7, "p": [0.4, 0.5, 0.6, 0.5]}
    rows = replicates("batch", settings, "exact").groupby("parameter")
    assert rows["truth"].first().to_dict() == pytest.approx({"phi": 0.7, "p": np.nan}, nan_ok=True)


@pytest.mark.parametrize(
    ("kind", "settings", "method"),
    [
        ("batch", OPEN | {"N": 2, "p": 0.05}, "exact"),
        ("open", OPEN | {"N": 2, "p": 0.05}, "jolly-seber"),
        ("closed", CLOSED | {"N": 2, "p": 0.05}, "M0"),
        ("robust", ROBUST | {"N": 1, "p": 0.01}, "sequential"),
    ],
)
def test_hopeless_replicates_are_counted_and_have_no_estimate(kind, settings, method):
    rows = replicates(kind, settings, method)
    assert rows["replicate"].nunique() == 8
    hopeless = rows["status"].isin(["failed", "unidentified"])
    assert hopeless.any()
    assert (rows["estimate"].isna() == hopeless).all()


def test_the_expected_truth_adds_the_variance_of_the_population():
    realised, expected = (
        replicates("robust", ROBUST, "sequential", truth=truth, parameters=["N[2]"])
        for truth in ("realised", "expected")
    )
    assert expected["truth"].to_numpy() == pytest.approx(300)
    assert realised["truth"].nunique() > 1
    assert (expected["se"] ** 2).to_numpy() == pytest.approx(
        realised["se"] ** 2 + realised.estimate
    )


def test_change_compares_two_windows():
    settings = ROBUST | {
        "periods": "12x4",
        "N": 5000,
        "phi": 0.3,
        "increase": 0.5,
        "increase_at": 5,
    }
    method = {"estimator": "sequential", "change": [2, 11], "window": 3}
    rows = replicates("robust", settings, method, truth="expected")
    assert rows["truth"].to_numpy() == pytest.approx(0.5, abs=1e-3)
    assert (abs(rows["estimate"] - 0.5) < 3.5 * rows["se"]).all()
    assert rows["se"].between(0.03, 0.06).all()


def test_a_bootstrap_does_not_depend_on_the_chunks():
    method = {"estimator": "sequential", "bootstrap": 8}
    whole, part = (replicates("robust", ROBUST, method, chunk=chunk) for chunk in (8, 6))
    pd.testing.assert_frame_equal(whole[whole["replicate"] <= 6], part, rtol=1e-8)
