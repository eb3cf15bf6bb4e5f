import csv
import os

import pandas as pd
import pytest

import batchjax as bj
from batchjax.report.folder import check
from tests.report.samples import assert_same, batch_result, small_result

TABLE = pd.DataFrame({"x": [1]})


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_folder_holds_the_result_tables_plots_and_report(tmp_path):
    result, out = batch_result(), tmp_path / "new" / "out"
    result.save(out)
    tables = "estimates coefficients vcov expected alive profile models goodness"
    plots = "estimates abundance survival models expected residuals profile alive"
    files = contents(out)
    assert set(files) == {
        "result.json",
        "report.html",
        *(f"{name}.csv" for name in tables.split()),
        *(f"{name}.png" for name in plots.split()),
    }
    assert all(files[f"{name}.png"].startswith(b"\x89PNG") for name in plots.split())
    assert files["report.html"].count(b"data:image/png") == 6
    assert_same(bj.load(out), result)
    read = pd.read_csv(out / "estimates.csv")
    pd.testing.assert_series_equal(read["estimate"], result.estimates["estimate"], rtol=1e-14)
    pd.testing.assert_frame_equal(pd.read_csv(out / "vcov.csv", index_col=0), result.vcov)


def test_a_result_is_replaced_only_with_force(tmp_path):
    small_result(tables={"old": TABLE}).save(tmp_path)
    (tmp_path / "notes.csv").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(bj.InputError, match=r"result\.json exists.*--force"):
        small_result(method="Mt").save(tmp_path)
    assert contents(tmp_path) == before
    small_result(method="Mt").save(tmp_path, force=True)
    assert bj.load(tmp_path).method == "Mt"
    assert set(contents(tmp_path)) == {"result.json", "report.html", "estimates.csv", "notes.csv"}


def test_a_users_file_with_a_tables_name_is_kept(tmp_path):
    (tmp_path / "counts.csv").write_text("mine")
    with pytest.raises(bj.InputError, match=r"counts\.csv exists"):
        small_result(tables={"counts": TABLE}).save(tmp_path)
    assert contents(tmp_path) == {"counts.csv": b"mine"}


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", range(7))
def test_a_failure_at_any_step_leaves_the_old_result(tmp_path, monkeypatch, step, error):
    small_result(tables={"old": TABLE}).save(tmp_path)
    before, steps, replace = contents(tmp_path), iter(range(99)), os.replace

    def failing(source, target):
        if next(steps) == step:
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(bj.InputError if isinstance(error, OSError) else KeyboardInterrupt):
        small_result(method="Mt").save(tmp_path, force=True)
    assert contents(tmp_path) == before


def test_check_refuses_early_and_writes_nothing(tmp_path):
    check(tmp_path / "a" / "b")
    assert not contents(tmp_path)
    (tmp_path / "file").touch()
    for out in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(bj.InputError, match="is not a folder"):
            check(out, force=True)
    (tmp_path / "report.html").mkdir()
    with pytest.raises(bj.InputError, match="in the way"):
        check(tmp_path, force=True)


def test_table_names_stay_inside_the_folder_and_apart(tmp_path):
    small_result(tables={"../up": TABLE, "Estimates": TABLE}).save(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    tables = {path.name for path in (tmp_path / "out").glob("*.csv")}
    assert tables == {"_up.csv", "estimates.csv", "estimates_.csv"}


def test_labels_are_not_spreadsheet_formulas(tmp_path):
    labels = ["=1+1", "+a", "-b", "@SUM(A1)", " =2", "\t3", "a\r=4", "Étang"]
    table = pd.DataFrame({"=name": labels, "value": -1.5}, index=pd.Index(labels, name="@row"))
    small_result(tables={"labels": table}).save(tmp_path)
    with open(tmp_path / "labels.csv", encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    safe = [f"'{label}" for label in labels[:6]] + labels[6:]
    assert header == ["'@row", "'=name", "value"]
    assert rows == [[label, label, "-1.5"] for label in safe]
    assert bj.load(tmp_path).tables["labels"]["=name"].tolist() == labels
