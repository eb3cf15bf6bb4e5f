import json

import numpy as np
import pytest

import batchjax as bj
from batchjax.cli._app import run
from batchjax.studies.writing import as_text

SITES = {
    name: bj.simulate("batch", N=300, occasions=5, phi=phi, p=0.5).data
    for name, phi in (("north", 0.8), ("south", 0.6))
}
EMPTY = bj.BatchData([9] * 5, np.zeros((5, 5)))


def own(result, name):
    return result.estimates.query("dataset == @name")["estimate"].to_numpy()


def test_bad_data_sets_do_not_stop_the_rest(tmp_path):
    result = bj.fit_many({"gone": tmp_path / "gone.csv", "empty": EMPTY, **SITES}, level=0.9)
    table = result.tables["datasets"]
    assert table["status"].tolist() == ["bad input", "no estimate", "ok", "ok"]
    assert "gone.csv" in table["message"][0]
    assert sum("left out" in warning for warning in result.warnings) == 2
    for name, data in SITES.items():
        single = bj.fit(data, level=0.9).estimates
        ours = result.estimates[result.estimates["dataset"] == name]
        assert ours["upper"].to_numpy() == pytest.approx(single["upper"])


def test_a_fault_in_one_fit_is_reported_as_such(monkeypatch):
    fit = bj.fit
    monkeypatch.setattr(bj, "fit", lambda data: 1 / 0 if data is EMPTY else fit(data))
    table = bj.fit_many([EMPTY, SITES["north"]]).tables["datasets"]
    assert table["status"].tolist() == ["error", "ok"]
    assert "ZeroDivisionError" in table["message"][0]


def test_groups_can_be_fitted_apart():
    parts = [*SITES.values(), EMPTY]
    data = bj.BatchData(
        [part.releases for part in parts],
        [part.recaptures for part in parts],
        groups=[*SITES, "empty"],
    )
    result = bj.fit_many({"river": data}, by_group=True)
    assert result.tables["datasets"]["status"].tolist() == ["ok", "ok", "no estimate"]
    assert own(result, "river: south") == pytest.approx(bj.fit(SITES["south"]).estimates.estimate)


def test_histories_take_their_own_analysis():
    a, b = (bj.simulate("closed", N=n, occasions=4, p=0.3).data for n in (90, 200))
    data = bj.HistoryData(
        np.vstack([a.histories, b.histories]),
        np.r_[a.freq, b.freq],
        group=["a"] * len(a.freq) + ["b"] * len(b.freq),
    )
    result = bj.fit_many(data, analysis="closed", model="M0", by_group=True)
    assert own(result, "1: b") == pytest.approx(bj.closed(b, model="M0").estimates["estimate"])


def test_the_command_fits_a_folder(tmp_path, capsys):
    for name, data in SITES.items():
        (tmp_path / f"{name}.csv").write_text(as_text(data))
    (tmp_path / "notes.txt").write_text("It rained.")
    assert run(["fit-many", str(tmp_path), "--json"]) == 0
    printed = capsys.readouterr()
    names = {row["dataset"] for row in json.loads(printed.out)["estimates"]}
    assert names == {str(tmp_path / f"{name}.csv") for name in SITES}
    assert "notes.txt was left out" in printed.err
    assert run(["fit-many", str(tmp_path / "notes.txt")]) == 2
    assert run(["fit-many", str(tmp_path), "--analysis", "closed", "--method", "huggins"]) == 2
    assert "takes no 'method'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        ([], {}, bj.InputError, "no data sets"),
        (["a.csv", "a.csv"], {}, bj.InputError, "Two data sets are named"),
        (SITES, {"phy": "~1"}, bj.InputError, "Did you mean phi"),
        ([EMPTY], {}, bj.EstimationError, "No data set could be fitted"),
    ],
)
def test_a_call_that_can_fit_nothing_raises(data, options, error, message):
    with pytest.raises(error, match=message):
        bj.fit_many(data, **options)
