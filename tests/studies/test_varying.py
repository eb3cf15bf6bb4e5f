import numpy as np
import pytest
from scipy.special import logit

import batchjax as bj

KINDS = {
    "batch": {"releases": 50, "occasions": 400, "phi": 0.7},
    "open": {"N": 500, "occasions": 400, "phi": 0.7},
    "robust": {"N": 30, "periods": "400x2", "phi": 0.7},
    "closed": {"N": 30, "occasions": 400},
}


@pytest.mark.parametrize("kind", KINDS)
def test_rates_vary_as_asked_and_the_truth_says_so(kind):
    spreads = {"p_sd": 0.5} | ({} if kind == "closed" else {"phi_sd": 0.25})
    truth = bj.simulate(kind, p=0.3, **KINDS[kind], **spreads).truth.set_index("parameter").value
    for name, sd in spreads.items():
        rate = name.removesuffix("_sd")
        effects = logit(truth[rate].to_numpy()) - logit({"phi": 0.7, "p": 0.3}[rate])
        assert (effects.mean(), effects.std()) == pytest.approx((0, sd), abs=0.15 * sd)
        assert truth[name] == sd
    if kind == "robust":
        assert (
            np.ptp(
                bj.simulate(kind, p=0.3, **KINDS[kind], **spreads)
                .truth.query("parameter == 'births'")
                .expected
            )
            == 0
        )


def test_a_spread_of_zero_changes_nothing_and_bad_ones_are_refused():
    settings = {"releases": 50, "occasions": 5, "phi": 0.7, "p": 0.3}
    plain, zero = bj.simulate("batch", **settings), bj.simulate("batch", p_sd=0, **settings)
    np.testing.assert_array_equal(plain.data.recaptures, zero.data.recaptures)
    with pytest.raises(bj.InputError, match="p_sd"):
        bj.simulate("batch", p_sd=-1, **settings)
    with pytest.raises(bj.InputError, match="phi_sd"):
        bj.simulate("closed", N=50, occasions=4, p=0.3, phi_sd=1)
    with pytest.raises(bj.InputError, match="p_sd needs a single value of p"):
        bj.design(**settings | {"p": [0.2, 0.3, 0.3, 0.4]}, p_sd=0.3)


@pytest.mark.slow
def test_a_plan_gives_the_errors_that_a_study_finds(tmp_path):
    settings = {"releases": 400, "occasions": 10, "phi": 0.7, "p": 0.4, "phi_sd": 0.3, "p_sd": 0.4}
    random = {"name": "random", "estimator": "exact", "phi": "~(1|time)", "p": "~(1|time)"}
    plan = {"kind": "batch", "settings": settings, "methods": ["exact", random], "replicates": 150}
    summary = bj.study(plan, out=tmp_path, workers=0).tables["summary"]
    found = summary.set_index(["method", "parameter"]).sort_index()
    means = found.loc["random"].loc[["phi_mean", "p_mean"]]
    assert list(means.truth) == pytest.approx([0.7, 0.4])
    np.testing.assert_allclose(bj.design(**settings).tables["precision"].se, means.rmse, rtol=0.2)
    assert found.loc["exact"].coverage["p"] < 0.7 < 0.88 < means.coverage.min()
    assert found.loc["random"].loc["p_sd", "mean"] == pytest.approx(0.4, abs=0.04)


def test_a_target_is_met_by_the_releases_needed_or_is_said_to_be_out_of_reach():
    settings = {"occasions": 12, "phi": 0.8, "p": 0.2, "phi_sd": 0.3, "p_sd": 0.3}
    needed = bj.design(target_se=0.02, **settings).tables["precision"].releases_needed[0]
    fewer, enough = (
        bj.design(releases=n, **settings).tables["precision"].se[0] for n in (needed - 1, needed)
    )
    assert enough < 0.02 < fewer
    # The mean of 11 intervals' rates has an error of 0.8 * 0.2 * 0.3 / sqrt(11) = 0.0145 at best.
    beyond = bj.design(target_se=0.0144, **settings)
    assert np.isnan(beyond.tables["precision"].releases_needed[0])
    assert "No number of releases reaches the target for phi" in beyond.warnings[0]
