"""Every layout of a run holds the same counts."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import batchjax as bj
from batchjax.data.runs.read import read_run
from batchjax.studies.writing import as_text

NA = np.nan
HEADER = "week,released,recaptured,unmarked\n"
LAGS = "week,released,unmarked,lag0,lag1\n9,50,100,4,2\n10,60,200,5,3\n11,0,70,0,0\n"


def read(text, **options):
    return read_run(io.StringIO(text), **options)


def counts(data):
    return data.released, np.where(data.watched, data.recaptures, NA), data.unmarked


@pytest.mark.parametrize(
    "text",
    [
        "jweek,n1,u2,X0,X1\n11,,70,,\n10,60,200,5,3\n9,50,100,4,2\n",
        "Week;Number released;Unmarked catch;Recaptured day 1;Recaptured day 0\n"
        "9;50;100;2;4\n10;60;200;3;5\n11;0;70;;\n",
        "week,released,recaptured,unmarked,lag0,lag1\n9,50,6,100,4,2\n10,60,8,200,5,3\n11,0,0,70,0,0\n",
        "week,released,unmarked,9,10,11\n9,50,100,4,2,\n10,60,200,,5,3\n11,0,70,,,\n",
        "Smolts\nfrom \\ to,released,9E+00,10,11\n9,50,4,2,0\n10,60,0,5,3\nunmarked,,100,200,70\n",
        "date,released,1/13/2031,1/20/2031,1/27/2031\n2031-01-13,50,4,2,0\n2031-01-20,60,-,5,3\n"
        "Unmarked,,100,200,70\n",
    ],
)
def test_layouts(text):
    expected = [50, 60, 0], [[4, 2, 0], [NA, 5, 3], [NA] * 3], [100, 200, 70]
    np.testing.assert_equal(counts(read(LAGS)), expected)
    np.testing.assert_equal(counts(read(text)), expected)


def test_roles_and_covariates():
    text = "w,out,back,wild,depth1,depth2\n1,50,4,100,1.5,a\n2,60,5,200,NA,b\n"
    data = read(text, columns="week=w,released=out,recaptured=back,unmarked=wild")
    assert np.diag(data.recaptures).tolist() == [4, 5]
    assert data.covariates == {"depth1": [1.5, None], "depth2": ["a", "b"]}


@pytest.mark.parametrize(
    ("labels", "strata", "times"),
    [
        ("9 10 12", "9 10 11 12", [9, 10, 11, 12]),
        ("51 52 2", "51 52 1 2", [51, 52, 53, 54]),
        ("W1 W2 W4", "W1 W2 3 W4", [1, 2, 3, 4]),
        (
            "2031-02-01 2031-02-08 2031-02-22",
            "2031-02-01 2031-02-08 2031-02-15 2031-02-22",
            [32, 39, 46, 53],
        ),
    ],
)
def test_fish_pass_in_a_stratum_that_has_no_row(labels, strata, times):
    data = read(HEADER + "".join(f"{label},50,4,100\n" for label in labels.split()))
    assert (list(data.labels), data.times.tolist()) == (strata.split(), times)
    np.testing.assert_equal(data.unmarked, [100, 100, NA, 100])
    assert "Put in 1 stratum" in data.describe()


def test_uneven_strata_get_a_warning():
    data = read(HEADER + "".join(f"2031-02-{day:02},50,4,100\n" for day in (1, 8, 15, 19)))
    assert "from 4 to 7 apart" in data.warnings[0]


def test_dates_beside_weeks_give_the_timing_its_dates():
    data = read(
        "week,date,released,recaptured,unmarked\n1,2031-02-01,9,4,7\n3,2031-02-15,9,4,7\n4,2031-02-22,9,4,7\n"
    )
    assert data.dates[1] == "2031-02-08" and data.labels == ("1", "2", "3", "4")


def test_zeros_are_not_counts_where_the_trap_did_not_run():
    data = read(LAGS.replace("9,50,100,4,2", "9,50,100,4,0").replace("60,200,5", "60,NA,0"))
    assert not data.watched[:, 1].any() and "not to be running: 10" in data.describe()
    assert read(LAGS.replace("60,200", "60,NA")).watched[:2, 1].all()


def test_a_release_with_no_counts_has_none_at_longer_lags():
    assert not read(LAGS.replace("100,4,2", "100,NA,NA")).watched[0].any()


def test_a_frame_has_missing_counts_where_it_has_nan():
    frame = pd.read_csv(io.StringIO(LAGS.replace("100,4,2", "100,4,")))
    assert np.isnan(read_run(frame).recaptures[0, 1])
    assert read(frame.to_csv(index=False)).recaptures[0, 1] == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1,5,6,9\n2,5,1,9\n", "line 2, column 2: only '5' were released"),
        (HEADER + "1,,2,9\n2,5,1,9\n", "line 2, column 2: the number released is blank"),
        (HEADER + "1,5,1,9\n1,5,1,9\n", "line 3, column 1: the stratum '1' is given twice"),
        (HEADER + "1,5,1,-9\n2,5,1,9\n", "line 2, column 4: the count -9 is negative"),
        (HEADER + "1,5,1,9\n2,5,1,9\n5000,5,1,9\n", "5,000 strata are more than the limit"),
        (
            LAGS.replace("11,0,70,0,0", "11,9,70,0,1"),
            "line 4, column 5: '1' were recaught after the last",
        ),
        (LAGS.replace("lag0,lag1", "day1,day2"), "Give --layout lags or --layout matrix"),
        (LAGS.replace("lag1", ""), "line 1, column 5: this column of counts has no heading"),
        ("week,released,unmarked,1,2\n1,9,9,1,1\n2,9,9,1,1\n", "before they were released"),
        ("week,released,unmarked\n1,9,9\n", "needs a column 'recaptured'.*Its headings are"),
        ("t,caught,recaps,retmarks\n1,40,0,40\n2,52,6,52\n", "batchjax closed"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(bj.InputError, match=message):
        read(text)


def test_other_commands_point_here():
    with pytest.raises(bj.InputError, match="batchjax petersen"):
        bj.read_batch(io.StringIO(LAGS))


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.integers(3, 9),
    st.sampled_from([None, 0.7, 2]),
    st.sampled_from([None, 2]),
)
def test_a_written_run_is_read_back(seed, k, travel, missing):
    data = bj.simulate(
        "run", N=900, occasions=k, releases=40, p=0.3, travel=travel, missing=missing, seed=seed
    ).data
    np.testing.assert_equal(counts(read(as_text(data))), counts(data))
