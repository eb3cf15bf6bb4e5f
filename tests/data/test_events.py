import datetime
import io

import numpy as np
import pandas as pd
import pytest

from batchjax import InputError
from batchjax.data.histories.read import read_histories

LOG = """id,date
a,2020-05-01 09:00
b,2020-05-01 22:00
a,2020-05-01 23:00
a,2020-05-03 01:00
b,2020-05-20 10:00
c,2020-05-21 10:00
"""


def read(text=LOG, **options):
    return read_histories(io.StringIO(text), **options)


def strings(data):
    return ["".join(map(str, row)) for row in data.histories]


def test_each_day_with_a_capture_is_an_occasion():
    data = read()
    assert strings(data) == ["1100", "1010", "0001"]
    assert (data.times.tolist(), data.periods) == ([0, 2, 19, 20], None)
    assert "1 of the 6 events repeat" in data.describe()
    assert "Left out 17 days" in data.describe()
    assert read_histories(pd.read_csv(io.StringIO(LOG), parse_dates=["date"])) == data


def test_gaps_separate_periods():
    assert read(period_gap="5d").periods == (2, 2)
    data = read(period_gap=5, occasion_length=datetime.timedelta(days=1))
    assert (strings(data), data.periods) == (["10100", "10010", "00001"], (3, 2))
    assert data == read(period_gap="5 days", blanks="zero")


def test_regular_periods_keep_their_empty_days():
    assert read(period_length="1w", occasion_length="1d").periods == (7, 7, 7)
    assert read(period_length="week").periods == (2, 2)
    assert read(period_length="1w", occasion_length="1d", blanks="missing").periods == (2, 2)


def test_start_moves_the_boundary_between_nights():
    data = read(start="2020-04-30 12:00")
    assert data.occasion_labels[:3] == ("2020-04-30 12:00", "2020-05-01 12:00", "2020-05-02 12:00")
    assert strings(data)[0] == "11100"
    split = LOG.replace("date", "date,time").replace(" ", ",")
    assert read(split, start=datetime.datetime(2020, 4, 30, 12)) == data


def test_numbered_occasions_and_periods():
    data = read("id,period,occasion\na,1,1\na,1,2\nb,10,1\nb,2,2\na,2,1\n")
    assert (strings(data), data.periods) == (["11100", "00011"], (2, 2, 1))
    assert strings(read("tag,occasion\n1,10\n1,9\n2,8\n")) == ["011", "100"]
    assert read("id,day\na,3\na,4\nb,10\n", period_length=7).periods == (2, 1)
    dated = read("id,date,session\na,2020-05-01,May\nb,2020-05-02,May\na,2020-06-01,June\n")
    assert dated.periods == (2, 1)


def test_times_in_several_columns():
    parts = read("id,year,month,day\na,2020,5,3\nb,2020,6,3\na,2021,5,3\n")
    assert parts.times.tolist() == [0, 31, 365]
    assert read("id,year,day\na,2020,1\nb,2020,2\na,2021,1\n").periods == (2, 1)
    own = read("id,date,occasion\na,2020-05-01,1\nb,2020-05-02,1\na,2020-05-11,2\n")
    assert (strings(own), own.times.tolist()) == (["11", "10"], [0, 10])
    with pytest.raises(InputError, match="spread over columns"):
        read("id,year,week,day\na,2020,1,1\na,2021,2,2\n")


def test_traits_groups_losses_and_rows_that_are_not_captures():
    text = (
        "id,date,sex,mass,caught,dead\na,2020-05-01,,10,1,0\na,2020-05-02,F,11,1,1\n"
        "b,2020-05-01,M,12,0,0\nb,2020-05-02,M,12,1,0\n"
    )
    data = read(text)
    assert (strings(data), data.lost.tolist()) == (["11", "01"], [True, False])
    assert {name: list(v) for name, v in data.covariates.items()} == {"sex": ["F", "M"]}
    assert "Ignored 'mass'" in data.describe()
    assert read(text.replace(",,", ",F,"), groups="sex").groups == ("F", "M")


def test_ids_are_compared_as_written():
    data = read("id,date\nRb,2020-05-01\nrB,2020-05-02\n7,2020-05-01\n7.0,2020-05-02\n")
    assert strings(data) == ["10", "01", "11"]
    assert "different animals" in data.describe()


def test_histories_with_an_id_and_a_date_are_not_a_log():
    assert read("id,date,t1,t2\na,2020-05-01,1,0\nb,2020-05-01,1,1\n").layout == "columns"


def test_a_log_of_76_weeks_equals_its_histories():
    rng = np.random.default_rng(1)
    caught = rng.random((900, 76 * 7)) < 0.02
    animal, day = np.nonzero(caught)
    stamps = np.datetime64("2016-01-04") + day + rng.integers(0, 86400, len(day)).astype("m8[s]")
    text = "id,date\n" + "".join(f"{a:x}z,{s}\n" for a, s in zip(animal, stamps, strict=True))
    data = read(text, period_length="7d")
    assert data.periods == (7,) * 76
    assert (data.histories == caught).all()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOG.replace("05-03", "02-30"), {}, "line 5, column 2: '2020-02-30 01:00' is not a date"),
        (LOG.replace("c,", ","), {}, "line 7, column 1: every row needs an id"),
        (LOG.replace("c,", "9.85121E+14,"), {}, "line 7, column 1.*lost digits"),
        (LOG, {"start": "2020-05-02"}, "line 2, column 2.*before --start"),
        (LOG, {"period_length": "1m"}, "--period-length must be a length"),
        (LOG, {"occasion_length": 0}, "--occasion-length must be a length"),
        (LOG, {"period_length": "36h"}, "whole number of occasions"),
        (LOG, {"period_length": 7, "period_gap": 3}, "not both"),
        (LOG, {"occasion_length": "1s"}, "limit of 20,000"),
        (LOG, {"occasion_length": "9w"}, "one occasion"),
        ("id,date\na,03/04/2020\na,04/04/2020\n", {}, "--date-order"),
        ("id,day,group\na,1,x\na,2,y\n", {}, "line 3, column 1: the animal 'a' is in two groups"),
        ("id,day,lost\na,1,1\na,2,0\n", {}, "line 3, column 1.*after it was lost"),
        ("id,day,lost\na,1,1\na,2,1\n", {}, "line 3, column 1.*after it was lost"),
    ],
)
def test_bad_logs(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
