import io
import json

import numpy as np
import pandas as pd
import pytest

from batchjax import BatchData, HistoryData, InputError
from batchjax.data.covariates import align, read_columns, read_covariates

DATES = ("2020-04-03", "2020-04-17", "2020-05-01")
DATA = BatchData([5, 5, 5], np.zeros((3, 3)), occasion_labels=DATES, cohort_labels=tuple("BGR"))
SITES = BatchData(np.ones((2, 3)), np.zeros((2, 3, 3)), groups=("Up", "Down"))
TEMP = [1.234, np.nan, -3]


def source(value):
    return io.StringIO(value) if isinstance(value, str) else value


@pytest.mark.parametrize(
    "table",
    [
        "temp\n1.234\nNA\n-3\n",
        "Weather\n\ntemp\n1,2340\nNA\n-3\n",
        "Occasion,temp\n3,-3\n1.0,1.234\n",
        "occasion;temp\n;(°C)\n1;1,234\n2;\n3;-3,0\n",
        '"","temp"\n"1",1.234\n"2",NA\n"3",-3\n',
        "date,temp\n03/04/2020,1.234\n20/04/2020,8\n01/05/2020,-3\n",
        {"temp": [1.234, None, -3]},
        pd.DataFrame({"temp": TEMP}),
        pd.DataFrame({"temp": TEMP}, index=pd.to_datetime(DATES)),
        pd.DataFrame({"date": pd.to_datetime(DATES), "temp": TEMP}),
    ],
    ids=repr,
)
def test_occasion_covariates_survive_json(table):
    saved = json.dumps(read_covariates(source(table)), allow_nan=False)
    (covariate,) = align(json.loads(saved), DATA).values()
    np.testing.assert_array_equal(covariate.values, [TEMP])
    assert covariate.keys == ("occasion",)


def test_several_tables_cohorts_and_factors():
    found = align([{"release": ["r", "B"], "tag": ["dye", "Dye "]}, {"effort": [1, 2, 3]}], DATA)
    assert (found["tag"].values.tolist(), found["tag"].keys) == (
        [["dye", None, "dye"]],
        ("cohort",),
    )
    assert found["effort"].values.dtype == float
    assert align(None, DATA) == align([], DATA) == {}


def test_groups():
    table = {"group": ["down"] * 3 + ["up"] * 3, "flow": range(6), "bed": list("sssrrr")}
    found = align(table, SITES)
    assert found["flow"].values.tolist() == [[3, 4, 5], [0, 1, 2]]
    assert (found["flow"].keys, found["bed"].keys) == (("group", "occasion"), ("group",))
    (area,) = align({"site": ["Down", "Up"], "area": [2, 7]}, SITES).values()
    assert (area.values.tolist(), area.keys) == ([[7] * 3, [2] * 3], ("group",))
    assert align({"x": [1, 2, 3]}, SITES)["x"].values.tolist() == [[1, 2, 3]] * 2


def test_histories_take_covariates_too():
    assert align({"cohort": [2], "x": [4]}, HistoryData(["11"]))["x"].values[0, 1] == 4


def test_assumptions_are_passed_on():
    (covariate,) = align({"date": DATES[::-1], "x": [3, 2, 1]}, SITES).values()
    assert covariate.values[0].tolist() == [1, 2, 3]
    assert "no dates" in covariate.notes[0]


@pytest.mark.parametrize(
    ("table", "data", "message"),
    [
        ({"x": [1, 2]}, DATA, "2 rows of values for 3 occasions"),
        ({"x": [1, 2, 3], "y": [1]}, DATA, "'y' has 1 values, but 'x' has 3"),
        ({"occasion": [1, 4], "x": [1, 2]}, DATA, "the occasion '4' is not in the data"),
        ({"occasion": [0, 1, 2], "x": [1, 2, 3]}, DATA, "the occasion '0' is not in the data"),
        ({"occasion": [1, 1], "x": [1, 2]}, DATA, "occasion '1' has two rows"),
        ({"occasion": [1], "cohort": [1], "x": [1]}, DATA, "both an occasion and a cohort"),
        ({"group": ["Up", "Mid"], "x": [1, 2]}, SITES, "the group 'Mid' is not in the data"),
        ({"group": ["Up", "Down"], "x": [1, 2]}, DATA, "the data have none"),
        ([{"x": [1, 2, 3]}, {"x": [1, 2, 3]}], DATA, "'x' is in two tables"),
        ({"x": [1, np.inf, 3]}, DATA, "row 2, column 1"),
        ("x\n1\n2\n3\nca. 4\n", DATA, "line 5, column 1: 'ca. 4' is not a number"),
        ("x\n10\n10\nl2\n", DATA, "line 4, column 1: 'l2' is not a number"),
        ("x,x\n1,2\n", DATA, "a second column is named 'x'"),
        ("1,2\n3,4\n5,6\n", DATA, "need a header"),
        ("occasion\n1\n2\n", DATA, "no column of covariate values"),
        ("date,x\n2021-01-01,1\n", DATA, "none of its dates"),
    ],
)
def test_refusals(table, data, message):
    with pytest.raises(InputError, match=message):
        align(source(table), data)


def test_read_columns():
    columns = read_columns({"temp": [1, 2.5], "group": "Up"})
    assert {k: v.tolist() for k, v in columns.items()} == {"temp": [1, 2.5], "group": ["Up", "Up"]}
    assert read_columns(io.StringIO("temp;flow\n1,5;2\n"))["temp"].tolist() == [1.5]
