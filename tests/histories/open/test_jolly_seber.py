import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import batchjax as bj
from batchjax.inference.compiled import compiled
from batchjax_kernels.open_population import jolly_seber
from tests.oracles import closed_table
from tests.oracles.history_samples import column, open_data, open_rows, stacked
from tests.oracles.open_lives import chance

PARAMETERS = ("phi", "p", "N", "births")


@pytest.mark.parametrize("constrained", [False, True])
def test_buntings(shared, rcapture_reference, constrained):
    expected = rcapture_reference[f"bunting Jolly-Seber {'un' * (not constrained)}constrained"]
    result = bj.open(bj.read_histories(shared / "data" / "bunting.csv"), constrained=constrained)
    for name in PARAMETERS:
        for quantity, tolerance in (("estimate", 1e-4), ("se", 1e-2)):
            values = np.array(expected["p_star" if name == "p" else name][quantity], float)
            np.testing.assert_allclose(column(result, name, quantity), values, rtol=tolerance)
    assert result.tables["goodness"].deviance[0] == pytest.approx(expected["deviance"], rel=1e-4)
    assert result.tables["goodness"].df[0] == 234
    assert not result.warnings


def delta_method(counts, features):
    def estimates(counts):
        return {name: pair[0] for name, pair in jolly_seber(*(counts @ features)).items()}

    slopes = jax.jacfwd(estimates)(counts)
    return jolly_seber(*(counts @ features)), {x: slopes[x] ** 2 @ counts for x in slopes}


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([0, 0.15]))
def test_closed_form_variances_are_those_of_autodiff(seed, loss):
    rng = np.random.default_rng(seed)
    phi, p, entries = rng.uniform(0.3, 1, 4), rng.uniform(0.1, 0.9, 5), rng.uniform(0, 200, 5)
    rows = np.tile((np.arange(1, 32)[:, None] >> np.arange(5)) & 1, (2, 1))
    lost, first, last = np.arange(62) > 30, rows.argmax(axis=1), 4 - rows[:, ::-1].argmax(axis=1)
    counts = [
        sum(entries[b] * chance(row, gone, phi, p, b, False) for b in range(j + 1))
        for row, gone, j in zip(rows, lost, first, strict=True)
    ] * (loss**lost * (1 - loss) ** (rows.sum(axis=1) - lost))
    features = np.stack([rows, np.eye(5)[first], np.eye(5)[last], np.eye(5)[last] * lost[:, None]])
    with jax.enable_x64(True):
        found, poisson = jax.device_get(compiled(delta_method, optimise=False)(counts, features))
    for name, truth in {"phi": phi[:3], "p": p[1:4], "births": entries[2:4]}.items():
        np.testing.assert_allclose(found[name][0][~np.isnan(found[name][0])], truth)
    for name, (estimate, variance) in found.items():
        known = ~np.isnan(estimate)
        assert known.sum() >= 2
        expected = poisson[name] - (estimate if name == "N" else 0)
        np.testing.assert_allclose(variance[known], expected[known], rtol=1e-9)


def test_with_losses_both_ways_of_fitting_agree():
    data = open_data(1, animals=3000, loss=0.2)
    free, held = bj.open(data), bj.open(data, constrained=True)
    assert free.loglik == pytest.approx(held.loglik)
    np.testing.assert_allclose(held.estimates.estimate, free.estimates.estimate, rtol=1e-5)
    np.testing.assert_allclose(held.estimates.se, free.estimates.se, rtol=1e-4)
    assert free.tables["goodness"].deviance[0] < 2 * len(data.freq)


def test_clipping_and_the_constrained_maximum():
    data = open_data(2, phi=1.0)
    free, held = bj.open(data), bj.open(data, constrained=True)
    over = column(free, "phi", "unclipped").astype(float) > 1
    assert over.any()
    assert set(column(free, "phi")[over]) == {1}
    assert set(column(free, "phi", "status")[over]) == {"boundary"}
    assert "clipped" in free.warnings[0]
    assert np.nanmax(column(held, "phi")) == 1

    # Cormack's log-linear form, where the constraints say that no gamma is negative.
    cells, counts = closed_table.table(data)
    unborn, gone = (np.cumprod(1 - x, axis=1)[:, :-1] for x in (cells, cells[:, ::-1]))
    design = np.column_stack([np.ones(len(cells)), cells[:, 1:-1], unborn, gone])
    fitted = closed_table.regress(design, counts)[2]

    def deviance(fitted):
        return 2 * np.sum(counts * np.log(np.maximum(counts, 1) / fitted) - counts + fitted)

    assert free.tables["goodness"].deviance[0] == pytest.approx(deviance(fitted))
    bounds = [(None, None)] * 5 + ([(None, None)] + [(0, None)] * 4) * 2
    best = minimize(
        lambda beta: deviance(np.exp(design @ beta)),
        np.zeros(15),
        jac=lambda beta: 2 * design.T @ (np.exp(design @ beta) - counts),
        bounds=bounds,
        options={"ftol": 1e-14},
    )
    assert best.fun > deviance(fitted) + 0.01
    assert held.tables["goodness"].deviance[0] == pytest.approx(best.fun, abs=1e-4)


def test_groups_times_and_an_occasion_not_sampled():
    full, short = open_data(3, animals=2000), open_data(4, animals=2000, occasions=5)
    data, _ = stacked([full, bj.HistoryData(np.insert(short.histories, 2, -1, 1), short.freq)])
    result = bj.open(data, times=[0, 10, 20, 30, 40, 70], per=10)
    for group, part, gaps in (("g0", full, [1, 1, 1, 1, 3]), ("g1", short, [1, 2, 1, 3])):
        alone = bj.open(part)
        np.testing.assert_allclose(column(result, "phi", group=group) ** gaps, column(alone, "phi"))
        np.testing.assert_allclose(column(result, "N", group=group), column(alone, "N"))
    assert column(result, "N", "occasion", group="g1").tolist() == [1, 2, 4, 5, 6]
    assert "Not sampled in group g1: occasion 3" in result.warnings[0]


@pytest.mark.parametrize("constrained", [False, True])
def test_an_empty_sample_leaves_the_other_occasions(constrained):
    rows = open_rows(5, animals=2000, occasions=7)[0]
    rows[:, 3] = 0
    result = bj.open(bj.HistoryData(rows), constrained=constrained)
    assert np.isnan(column(result, "N")).tolist() == [1, 0, 0, 1, 0, 0, 1]
    assert "N (occasion 4)" in result.warnings[-1]


def test_periods_are_pooled():
    rows = open_rows(6)[0]
    split = np.repeat(rows, 2, axis=1) * np.tile([[1, 0], [0, 1]], (250, 6))
    expected = bj.open(bj.HistoryData(rows)).estimates
    assert bj.open(bj.HistoryData(split), periods=[2] * 6).estimates.equals(expected)
    result = bj.open(bj.HistoryData(split, periods=(2,) * 6))
    assert result.estimates.equals(expected)
    assert "pooled" in result.warnings[0]


def test_chat_multiplies_variances():
    plain, inflated = (bj.open(open_data(1), chat=chat).estimates for chat in (None, 4))
    np.testing.assert_allclose(inflated.se, 2 * plain.se)


def test_the_tests_of_assumptions_have_their_size_and_power():
    def scores(sets):
        table = bj.open(stacked(sets)[0]).tables["assumptions"]
        return table.z.to_numpy().reshape(-1, 2)

    null = scores([open_data(seed, loss=0.1) for seed in range(200)])
    np.testing.assert_allclose(null.mean(axis=0), 0, atol=0.22)
    np.testing.assert_allclose(null.std(axis=0), 1, atol=0.15)
    rows = open_rows(0, animals=9000)[0]
    transient, happy = rows.copy(), rows.copy()
    transient[::3] *= rows[::3].cumsum(axis=1) == 1
    happy[::2, 1:] |= rows[::2, :-1] & (rows[::2, :0:-1].cumsum(axis=1)[:, ::-1] > 0)
    found = scores([bj.HistoryData(transient), bj.HistoryData(happy)])
    assert (np.diag(found) > 4).all()
    assert abs(found[0, 1]) < 3
