import numpy as np
import pytest
from scipy.special import betaln

import batchjax as bj
from batchjax.histories.closed import coverage
from batchjax.histories.closed.coverage_bias import beta_bias
from tests.oracles.history_samples import closed_data, column

HISTORIES = (np.arange(32)[:, None] >> np.arange(5)) & 1
SHAPES = [(1, 3), (2, 5), (0.5, 2)]


def plain_estimate(rows):
    t, catches = rows.shape[1], rows.sum(axis=0)
    before = [rows[:, :j].sum(axis=1) for j in range(t + 1)]
    once, marked = ([np.sum(test(k)) for k in before] for test in (lambda k: k == 1, np.sign))
    covered = [1 - once[j + 1] / catches[: j + 1].sum() for j in range(t)]
    pairs = np.sum(before[t] * (before[t] - 1))
    cv2 = max(marked[t] / covered[-1] * t * pairs / ((t - 1) * catches.sum() ** 2) - 1, 0)
    top = sum((marked[j] + cv2 * once[j]) / (1 - covered[j]) for j in range(t))
    share = np.diff(marked) * t / catches.sum()
    return top / sum((1 - share[j]) / (1 - covered[j]) for j in range(t))


def test_hares(shared):
    result = bj.closed(bj.read_histories(shared / "data" / "hare.csv"), model="coverage")
    assert column(result, "N") == pytest.approx([85.3324] * 2, abs=5e-5)
    assert result.tables["coverage"].cv2[0] == pytest.approx(0.228690, abs=5e-7)


@pytest.mark.parametrize("spread", [0, 0.5, 1.5])
def test_the_formula_written_out(spread):
    data = closed_data(2, spread=spread)
    expected = plain_estimate(np.repeat(data.histories, data.freq, axis=0).astype(int))
    assert column(bj.closed(data, model="coverage", bootstrap=0), "N")[0] == pytest.approx(expected)


def test_both_bootstraps_agree_with_their_linear_forms_and_repeat():
    data = closed_data(1, 3000)
    linear, drawn = (bj.closed(data, model="coverage", bootstrap=n) for n in (0, 3000))
    np.testing.assert_allclose(column(drawn, "N", "se"), column(linear, "N", "se"), rtol=0.05)
    population, conditional = column(linear, "N", "se")
    assert population > 1.15 * conditional
    runs = [bj.closed(data, model="coverage", bootstrap=20, seed=seed) for seed in (1, 1, 2)]
    assert [run.estimates.equals(runs[0].estimates) for run in runs] == [True, True, False]


@pytest.mark.parametrize(
    ("shapes", "printed", "corrected"),
    [((1, 3), -0.108, -0.184), ((2, 5), -0.039, -0.069), ((0.5, 2), -0.243, -0.354)],
)
def test_theorem_3(shapes, printed, corrected):
    rng, bias = np.random.default_rng(0), beta_bias(*shapes, 5)
    rows = rng.random((400_000, 5)) < rng.beta(*shapes, (400_000, 1))
    counts = np.bincount(rows @ 2 ** np.arange(5))[1:].astype(float)
    simulated = coverage.estimate(HISTORIES[1:] == 1, counts, 0, 0).size / len(rows) - 1
    assert bias.estimate == pytest.approx(simulated, abs=0.005)
    assert (bias.printed_estimate, bias.estimate) == pytest.approx((printed, corrected), abs=5e-4)


@pytest.mark.parametrize(("alpha", "beta"), SHAPES)
def test_theorem_4(alpha, beta):
    rng, animals, k = np.random.default_rng(0), 10**7, HISTORIES.sum(axis=1)
    chances = np.exp(betaln(alpha + k, beta + 5 - k) - betaln(alpha, beta))
    features = coverage.features(HISTORIES[1:] == 1).toarray()

    def variance(draws, chances):
        counts = rng.multinomial(draws, chances, 60_000)[:, 1:]
        return coverage.estimate_totals(counts @ features)[0].var() / animals

    truth, bias = variance(animals, chances), beta_bias(alpha, beta, 5)
    counts = rng.multinomial(animals, chances)[1:]
    size = round(coverage.estimate_totals((counts @ features)[None])[0, 0])
    conditional = variance(counts.sum(), np.append(0, counts / counts.sum())) - truth
    population = variance(size, np.append(size - counts.sum(), counts) / size) - truth
    error = 3 * truth * 2 / 60_000**0.5
    assert conditional == pytest.approx(bias.conditional_variance, abs=error)
    assert population == pytest.approx(bias.population_variance, abs=error)
    assert abs(conditional - bias.printed_conditional_variance) > error


@pytest.mark.parametrize(("alpha", "beta"), [(3e5, 7e5), (0.1, 5), (5, 0.5)])
def test_the_bias_is_that_of_the_estimate_from_expected_counts(alpha, beta):
    k = HISTORIES[1:].sum(axis=1)
    chances = np.exp(betaln(alpha + k, beta + 5 - k) - betaln(alpha, beta))
    limit = coverage.estimate_totals((chances @ coverage.features(HISTORIES[1:] == 1))[None])[0, 0]
    assert beta_bias(alpha, beta, 5).estimate == pytest.approx(limit - 1, abs=1e-7)


def test_the_bias_table_is_for_the_occasions_of_the_data():
    table = bj.closed(closed_data(0), model="M0", beta="2,5").tables["bias"]
    assert table.bias_over_N.tolist() == list(beta_bias(2, 5, 6)[:3])


def test_failures_are_flagged():
    with pytest.raises(bj.EstimationError, match="Coverage"):
        bj.closed(bj.HistoryData(np.eye(6), [9] * 6), model="coverage")
    sparse = bj.HistoryData([*np.eye(6), [1, 1, 0, 0, 0, 0]], [5] * 6 + [1])
    assert "replicates of the population" in bj.closed(sparse, model="coverage").warnings[0]
    early = bj.HistoryData(["110000", "100000", "001111", "000011"], [40, 1, 5, 30])
    result = bj.closed(early, model="coverage", bootstrap=0)
    assert result.tables["coverage"].N[0] < 76
    assert column(result, "N").tolist() == [76, 76]
    assert "fewer than the 76 animals caught" in result.warnings[0]
