import numpy as np
import pandas as pd
import pytest

import batchjax as bj
from batchjax.data.batch.log import log_table

LOG = """occasion,mark,caught,removed,released
1,none,30,0,0
1,red,0,0,30
2,none,20,0,0
2,red,9,2,0
2,green,0,0,20
3,none,15,0,0
3,red,4,0,15
4,none,12,0,0
4,red,7,1,0
4,green,NA,0,0
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text)
        return bj.read_batch(tmp_path / "log.csv", **options)

    return read


def test_the_layout_is_recognised_and_an_absent_row_is_a_noted_zero(read):
    data = read(LOG)
    assert data == bj.MarkData(
        [[30, 0, 15, 0], [0, 20, 0, 0]],
        [[0, 9, 4, 7], [0, 0, 0, np.nan]],
        removed=[[0, 2, 0, 1], [0] * 4],
        unmarked=[30, 20, 15, 12],
        marks=("red", "green"),
    )
    assert "Read 1 absent or blank count as none caught" in data.describe()
    assert np.isnan(read(LOG, blanks="missing").recaptures[1, 2])
    assert bj.read_batch(log_table(data)) == data


def test_rows_may_come_in_any_order_and_case(read):
    header, *rows = LOG.splitlines()
    shuffled = read(
        "\n".join([header, *rows[1:2], *rows[:1], *rows[:1:-1]]).replace("3,none", "3,Wild")
    )
    assert shuffled == read(LOG)


def test_a_skipped_number_is_a_missed_visit(read):
    data = read(LOG.replace("\n4,", "\n5,"))
    assert np.isnan([*data.recaptures[:, 3], data.unmarked[3]]).all()
    assert "Not sampled: occasion 4" in data.describe()


@pytest.mark.slow
def test_dates_groups_and_covariates():
    one = bj.simulate("batch", N=900, occasions=5, colours=2, phi=0.8, p=0.4).data
    table = log_table(one)
    day = np.array([0, 2, 3, 7, 9])[table.pop("occasion").astype(int) - 1]
    table["date"] = (pd.Timestamp("2020-05-01") + pd.to_timedelta(day, "D")).strftime("%Y-%m-%d")
    table["effort"], table["sheet"] = day % 4, np.arange(len(table))
    data = bj.read_batch(pd.concat([table.assign(group=name) for name in "ab"]))
    assert (data.groups, list(data.times)) == (("a", "b"), [0, 2, 3, 7, 9])
    assert "Ignored the column 'sheet'" in data.describe()
    both = bj.fit(data, p="~effort")
    alone = bj.fit(one, p="~effort", times=data.times, covariates={"effort": [0, 2, 3, 3, 1]})
    assert both.loglik == pytest.approx(2 * alone.loglik)
    apart = bj.fit_many(data, by_group=True, p="~effort").tables["datasets"]
    assert list(apart.loglik) == pytest.approx([alone.loglik] * 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2,red,9,2", "2,red,9,12", "line 5, column 4: '12' were removed: more than were caught"),
        (
            "2,red,9,2,0",
            "2,red,9,2,0\n2,blue,1,0,0",
            "line 6, column 3: .*'blue'.* before any was released",
        ),
        ("4,red,7", "4,red,44", "line 10, column 3: .* at most 43 can be alive"),
        (
            "3,red,4,0,15",
            "3,red,4,0,0\n3,red,0,0,15",
            "line 9, column 2: .* already have a row, at line 8",
        ),
        ("1,none,30,0,0", "1,none,30,0,30", "line 2, column 5: '30' are released with no mark"),
        ("2,green,0,0,20", "2,green,0,0,NA", "line 6, column 5: this number must be known"),
        ("2,red,9", "2,red,-9", "line 5, column 3: the count -9 is negative"),
        ("released", "freed", "no column is named 'released'"),
    ],
)
def test_a_bad_row_is_named(read, old, new, message):
    with pytest.raises(bj.InputError, match=f"log.csv.*{message}"):
        read(LOG.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("2,green,0", "2,green,3", {}, "row 6, mark 'green': 3 were caught .* --reared --lead"),
        ("1,red,0,0,30", "1,red,0,0,300", {}, "row 3, mark 'red': 300 were released .* --reared"),
        ("4,green,NA", "4,green,NA", {"recaptures": "removed"}, "row 11, mark 'green': the count"),
        (
            "4,red,7,1,0\n4,green,NA",
            "4,red,40,1,0\n4,green,0",
            {"recaptures": "removed"},
            "row 10.* at most 32",
        ),
    ],
)
def test_a_row_that_the_options_rule_out_is_named(read, old, new, options, message):
    data = read(LOG.replace(old, new))
    with pytest.raises(bj.InputError, match=f"log.csv, {message}"):
        bj.fit(data, **options)


def test_a_same_day_recapture_in_a_long_file_points_to_this_layout(read):
    with pytest.raises(bj.InputError, match=r"line 3.* need the marks layout") as error:
        read("release,occasion,count\n1,1,500\n1,1,12\n1,2,9\n")
    assert "Add the two up" not in str(error.value)


def test_other_layouts_that_name_colours_and_catches_are_not_taken_for_this_one(read):
    long = "release,colour,occasion,count,caught\n1,red,1,50,50\n1,red,2,9,40\n1,red,3,4,30\n"
    assert read(long).layout == "long"
