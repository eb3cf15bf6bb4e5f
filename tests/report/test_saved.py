import dataclasses
import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import batchjax as bj
from batchjax.report.codec import decode, encode
from tests.report.samples import assert_same, batch_result, small_result

VERSION_1 = Path(__file__).with_name("format1.json")


def through_json(value):
    return decode(*json.loads(json.dumps(encode(value), allow_nan=False)))


def reloaded(result, folder):
    (folder / "result.json").write_text(result.to_json())
    return bj.load(folder)


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.dates()
    | arrays.arrays(
        st.sampled_from(["float64", "float32", "int8", "int64", "bool"]),
        arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.text(), inner, max_size=3)
        | st.dictionaries(st.integers(), inner, max_size=3)
    ),
    max_leaves=8,
)


@settings(max_examples=60)
@given(values)
def test_any_value_survives_strict_json(value):
    assert_same(through_json(value), value)


MIXED = pd.DataFrame(
    {
        "float": [0.1 + 0.2, np.nan, -np.inf],
        "count": np.array([1, 2, 2**62]),
        "index": pd.array([1, None, 3], dtype="Int64"),
        "nullable": pd.array([np.inf, None, 0.5], dtype="Float64"),
        "flag": pd.array([True, None, False], dtype="boolean"),
        "text": ["007", None, "nan"],
        "object": pd.Series([True, np.nan, (1, None)], dtype=object),
        "level": pd.Categorical(["b", None, "a"], categories=["b", "z", "a"], ordered=True),
        "date": pd.to_datetime(["2020-04-03", None, "2021-01-01"]),
    }
)


@pytest.mark.parametrize(
    "frame",
    [
        MIXED,
        MIXED.iloc[:0],
        MIXED.iloc[[2, 0]],
        MIXED.set_index(["text", "count"]),
        MIXED.rename_axis("row"),
        pd.DataFrame(np.eye(2)),
        pd.DataFrame(np.eye(2), index=["a", "a"], columns=["a", "a"]),
        pd.DataFrame(),
    ],
)
def test_frames_keep_types_missing_values_and_index(frame):
    assert_same(through_json(frame), frame)


def test_a_batch_result_is_restored_whole(tmp_path):
    recaptures = np.array([[[0, 3, np.nan], [0, 0, 2], [0, 0, 0]]] * 2)
    data = bj.BatchData(
        [[9, 8, 7]] * 2,
        recaptures,
        caught=[[9, 12, 20]] * 2,
        times=[0, 1.5, 7],
        groups=("Étang", "=B"),
        cohort_labels=("blue", "red", "green"),
        source="pond.csv",
        notes=("a note",),
    )
    options = {"file": Path("a/b.csv"), "start": datetime.datetime(2020, 4, 3, 12), "table": MIXED}
    result = batch_result(groups=("Étang", "=B"), data=data, model=options)
    assert_same(reloaded(result, tmp_path), result)


def test_a_history_result_is_restored_whole(tmp_path):
    data = bj.HistoryData(
        [[1, 0, -1, 1], [0, 1, 1, 0]],
        [3, 2],
        lost=[False, True],
        group=["f", "m"],
        covariates={"mass": [1.5, np.nan], "site": ["007", "b"]},
        periods=(2, 2),
    )
    result = small_result(data=data)
    assert_same(reloaded(result, tmp_path), result)


def test_the_document_is_plain_json_in_the_promised_shape():
    document = json.loads(batch_result().to_json(), parse_constant=pytest.fail)
    assert (document["format"], document["method"], document["converged"]) == (1, "exact", True)
    assert (document["loglik"], document["aic"]) == (-124.984186, 253.968372)
    assert document["warnings"] == ["phi at occasion 2 is on the boundary"]
    shared, *rows = document["estimates"]
    assert (shared["parameter"], shared["occasion"], shared["estimate"]) == ("p", None, 0.3)
    lost = next(row for row in rows if row["status"] == "unidentified")
    assert (lost["occasion"], lost["estimate"], lost["se"]) == (5, None, None)


def test_format_1_still_loads():
    """The file is never rewritten: it stands for the results that people have saved."""
    result = bj.load(VERSION_1)
    assert result.loglik == -124.984186
    assert result.estimates["occasion"].dtype == "Int64"
    assert result.estimates["status"].tolist()[:4] == ["ok", "ok", "boundary", "unidentified"]
    assert result.vcov.loc["phi:Intercept", "p:Intercept"] == -0.01
    assert result.model["fix"] == ("phi[1]=0.9",)
    assert result.diagnostics["plan"]["limit"] == np.inf
    assert result.data.releases.tolist() == [80] * 4
    assert len(result.tables["expected"]) == 6


def test_loading_leaves_a_formula_as_text(tmp_path):
    formula = f"~I(open({str(tmp_path / 'ran')!r}, 'w'))"
    loaded = reloaded(small_result(model={"phi": formula}), tmp_path)
    assert "phi~I(open(" in loaded.summary()
    assert loaded.model["phi"] == formula
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda d: d.update(format=2), "format 2 by a newer batchjax"),
        (lambda d: d.update(format="1"), "not a batchjax result"),
        (lambda d: d.pop("estimates"), "'estimates' is missing"),
        (lambda d: d.pop("types"), "'types' is missing"),
        (lambda d: d.update(converged="no"), "damaged in 'converged'"),
        (lambda d: d.update(warnings="text"), "damaged in 'warnings'"),
        (lambda d: d["estimates"][0].pop("se"), "damaged in 'estimates': 'se' is missing"),
        (lambda d: d["estimates"][0].update(estimate="0.3"), "not float64"),
        (lambda d: d["vcov"]["values"].pop(), "damaged in 'vcov'"),
        (lambda d: d["data"]["recaptures"][0].pop(), "stated shape"),
        (lambda d: d["data"].update(releases=[-1, 80, 80, 80]), "damaged in 'data'"),
        (lambda d: d["types"]["data"].update(type="os.system"), "unknown type"),
        (lambda d: d["tables"].update(extra=3), "damaged in 'tables'"),
    ],
)
def test_damage_is_named(tmp_path, damage, message):
    document = json.loads(VERSION_1.read_text())
    damage(document)
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(bj.InputError, match=rf"r\.json: .*{message}"):
        bj.load(tmp_path / "r.json")


@pytest.mark.parametrize(
    "content", [b"", b"[]", VERSION_1.read_bytes()[:900], b"\x80\x04K\x01.", b"[" * 10**5], ids=len
)
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "r.json").write_bytes(content)
    with pytest.raises(bj.InputError, match=r"r\.json: (damaged|not a batchjax result)"):
        bj.load(tmp_path / "r.json")


def test_an_absent_result_is_named(tmp_path):
    with pytest.raises(bj.InputError, match=r"result\.json: cannot be read"):
        bj.load(tmp_path)


def test_what_cannot_be_restored_is_not_saved():
    with pytest.raises(TypeError, match="function"):
        dataclasses.replace(small_result(), model={"link": lambda x: x}).to_json()


@pytest.mark.parametrize(("name", "first"), [("run", 5000), ("totals", 2000 / 9)])
def test_format_1_holds_runs_and_totals(name, first):
    saved = bj.load(VERSION_1.with_name(f"format1_{name}.json"))
    assert saved.estimates["estimate"][0] == pytest.approx(first)
    again = getattr(bj, saved.analysis)(saved.data)
    assert again.estimates["estimate"][0] == pytest.approx(first)
