import itertools
import json
from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import batchjax as bj
from batchjax.cli._app import run
from batchjax.studies.populations import simulator

BATCH = {"N": 400, "occasions": 5, "phi": 0.8, "p": 0.4}
ROBUST = {"periods": [3, 2, 3], "N": 150, "phi": 0.7, "p": 0.3}


def value(simulation, parameter, column="value"):
    return simulation.truth.query("parameter == @parameter")[column].to_numpy()


def assert_histories_follow(data, animals, chance):
    """A chi-squared test of every history, the unseen one included."""
    observed = {tuple(row): n for row, n in zip(data.histories.tolist(), data.freq, strict=True)}
    observed[(0,) * data.occasions] = animals - data.freq.sum()
    every = list(itertools.product((0, 1), repeat=data.occasions))
    expected = np.array([chance(np.array(history)) for history in every])
    counts = [observed.get(history, 0) for history in every]
    assert stats.chisquare(counts, animals * expected / expected.sum()).pvalue > 1e-3


def independent(history, p):
    return np.where(history, p, 1 - p).prod(axis=-1)


def test_open_histories_follow_the_superpopulation_model():
    entry, phi, p = [0.5, 0.2, 0.3], [0.9, 0.6], np.array([0.3, 0.5, 0.7])

    def chance(history):
        total = 0
        for born, last in itertools.combinations_with_replacement(range(3), 2):
            alive = (np.arange(3) >= born) & (np.arange(3) <= last)
            life = entry[born] * np.prod(phi[born:last]) * (1 - [*phi, 0][last])
            total += life * independent(history, p * alive)
        return total

    simulation = bj.simulate("open", N=200_000, occasions=3, phi=phi, p=p, entry=entry)
    assert_histories_follow(simulation.data, 200_000, chance)
    assert value(simulation, "N", "expected") == pytest.approx([100_000, 130_000, 138_000])
    assert value(simulation, "N") == pytest.approx([100_000, 130_000, 138_000], rel=0.01)


def test_batch_counts_of_a_population_match_collapsed_histories():
    def moments(kind):
        source, rng = simulator(kind, BATCH), np.random.default_rng(1)
        draws = [source.draw(rng) for _ in range(600)]
        data = [source.data(d) if kind == "batch" else source.data(d).to_batch() for d in draws]
        rows = np.array(
            [
                [*each.releases, *each.recaptures[np.triu_indices(5, 1)], *draw.realised["N"]]
                for each, draw in zip(data, draws, strict=True)
            ]
        )
        return rows.mean(axis=0), rows.std(axis=0)

    (mean, sd), (other_mean, other_sd) = moments("batch"), moments("open")
    assert (np.abs(mean - other_mean) < 4 * sd * np.sqrt(2 / 600)).all()
    assert sd == pytest.approx(other_sd, rel=0.16)


def test_fixed_releases_have_the_expected_recaptures():
    data = bj.simulate("batch", releases="1e9,2e9,0", phi="0.5,0.8", p="0.2,0.4").data
    assert data.recaptures[np.triu_indices(3, 1)] == pytest.approx([1e8, 1.6e8, 6.4e8], rel=1e-3)


P = np.array([0.2, 0.3, 0.4, 0.25])


def trap_response(history):
    return independent(history, np.where(np.cumsum(history) > history, 0.6, P))


def logit_normal(history):
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    return weights @ independent(history, 1 / (1 + (1 / P - 1) * np.exp(-1.2 * z[:, None])))


def darroch(history):
    return independent(history, P) * np.exp(0.6 * history.sum() ** 2 / 2)


def beta(history):
    # Beta(1, 3) has mean 1/4 and squared CV 3/5.
    return stats.betabinom.pmf(history.sum(), 4, 1, 3) / comb(4, history.sum())


@pytest.mark.parametrize(
    ("settings", "chance"),
    [
        ({"p": P}, lambda history: independent(history, P)),
        ({"p": P, "c": 0.6}, trap_response),
        ({"p": P, "heterogeneity": "normal", "spread": 1.2}, logit_normal),
        ({"p": P, "heterogeneity": "darroch", "spread": 0.6}, darroch),
        ({"p": 0.25, "heterogeneity": "beta", "spread": 0.6**0.5}, beta),
    ],
)
def test_closed_histories_follow_their_model(settings, chance):
    simulation = bj.simulate("closed", N=100_000, occasions=4, **settings)
    assert_histories_follow(simulation.data, 100_000, chance)
    assert value(simulation, "p_star") == pytest.approx(simulation.data.freq.sum() / 1e5, abs=0.005)


@pytest.mark.parametrize("heterogeneity", [None, "normal", "darroch", "beta"])
def test_p_star_is_the_share_caught(heterogeneity):
    varied = {"heterogeneity": heterogeneity, "spread": heterogeneity and 0.6}
    data = bj.simulate("closed", N=50_000, occasions=7, p_star=0.325, **varied).data
    assert data.freq.sum() / 50_000 == pytest.approx(0.325, abs=0.007)


@pytest.mark.parametrize(
    ("arrivals", "arrived"),
    [("RD", [1, 1, 1, 1]), ("ED1", [0.5, 1, 1, 1]), ("ED2", [0.25, 0.5, 0.75, 1])],
)
def test_daily_catches_follow_the_arrivals(arrivals, arrived):
    simulation = bj.simulate(
        "robust", periods=[4, 4], births=40_000, phi=0.6, p=0.5, arrivals=arrivals
    )
    catches = simulation.data.freq @ simulation.data.histories
    assert catches == pytest.approx(np.tile(30_000 + 20_000 * np.array(arrived), 2), rel=0.02)
    assert value(simulation, "N", "expected") == pytest.approx(100_000)


def test_births_increase_from_the_given_period():
    simulation = bj.simulate(
        "robust", periods=[2] * 4, N=100, phi=0.5, p=1, increase=1, increase_at=3
    )
    assert value(simulation, "N", "expected") == pytest.approx([100, 100, 150, 175])
    assert (
        value(simulation, "N") == simulation.data.freq @ simulation.data.histories[:, ::2]
    ).all()


@pytest.mark.parametrize(("persistent", "low", "high"), [(False, 0.48, 0.52), (True, 0.62, 0.7)])
def test_only_persistent_heterogeneity_links_periods(persistent, low, high):
    varied = {"heterogeneity": "normal", "spread": 2, "persistent": persistent}
    data = bj.simulate("robust", periods=[2, 2], N=30_000, phi=1, p=0.5, **varied).data
    assert low < np.average(data.histories[:, 2], weights=data.freq * data.histories[:, 0]) < high


def test_the_seed_decides_the_data():
    first, again, other = (bj.simulate("robust", **ROBUST, seed=s).data for s in (1, "1", 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("kind", "settings", "layouts", "read"),
    [
        ("batch", BATCH, ["triangle", "square", "long"], bj.read_batch),
        ("robust", ROBUST, ["columns", "ch", "inp"], bj.read_histories),
    ],
)
def test_every_layout_reads_back(tmp_path, kind, settings, layouts, read):
    simulation = bj.simulate(kind, **settings)
    for layout in layouts:
        simulation.save(tmp_path, layout=layout, force=True)
        (path,) = tmp_path.glob("data.*")
        found, data = read(path), simulation.data
        if layout == layouts[0]:
            assert found == data
        elif kind == "batch":
            assert (found.recaptures == data.recaptures).all()
            assert (found.releases[:-1] == data.releases[:-1]).all()
        else:
            assert found == bj.HistoryData(data.histories, data.freq)


def test_the_command_writes_what_draws_the_data_again(tmp_path, capsys):
    flags = "simulate robust --periods 3,3 --N 80 --phi 0.7 --p-star 0.6 --c 0.5 --seed 4".split()  # noqa: SIM905
    assert run([*flags, "--out", str(tmp_path)]) == 0
    settings = json.loads((tmp_path / "settings.json").read_text())
    assert settings.pop("format") == 1
    again = bj.simulate(**settings)
    assert bj.read_histories(tmp_path / "data.csv") == again.data
    assert pd.read_csv(tmp_path / "truth.csv")["value"].tolist() == pytest.approx(
        again.truth["value"]
    )
    capsys.readouterr()
    assert run(flags) == 0
    assert capsys.readouterr().out == (tmp_path / "data.csv").read_text()
    assert run([*flags, "--out", str(tmp_path)]) == 2
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        ("tags", {}, "one of batch"),
        ("open", {"N": 10}, "needs occasions and phi and p"),
        ("open", BATCH | {"phy": 1}, "Did you mean phi"),
        ("open", BATCH | {"phi": 1.2}, "from 0 to 1"),
        ("open", BATCH | {"p": float("nan")}, "from 0 to 1"),
        ("open", BATCH | {"phi": [0.5, 0.5]}, "one for each interval"),
        ("open", BATCH | {"entry": 0.5}, "add up to 1"),
        ("open", BATCH | {"N": 10.5}, "whole numbers"),
        ("open", BATCH | {"N": 10**10}, "too many"),
        ("open", BATCH | {"p": 0}, "No animal was caught"),
        ("open", BATCH | {"seed": -1}, "seed"),
        ("batch", BATCH | {"releases": 5}, "either releases"),
        ("robust", ROBUST | {"p_star": 0.5}, "either p"),
        ("robust", ROBUST | {"spread": 1}, "together"),
        ("robust", ROBUST | {"heterogeneity": "beta", "spread": 3}, "below 1.528"),
        ("robust", ROBUST | {"persistent": True}, "persistent needs"),
        ("robust", ROBUST | {"arrivals": "ED3"}, "RD, ED1, ED2"),
    ],
)
def test_bad_settings_are_explained(kind, settings, message):
    with pytest.raises(bj.InputError, match=message):
        bj.simulate(kind, **settings)
