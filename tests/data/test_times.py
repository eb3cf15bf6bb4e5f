import datetime

import numpy as np
import pandas as pd
import pytest

from batchjax import InputError
from batchjax.data.times import parse_times


@pytest.mark.parametrize(
    "value",
    [
        "0,12,29",
        " 0, 12.0, 29 ",
        "0 12 29",
        (0, 12, 29),
        np.array([0.0, 12, 29]),
        "2020-04-03,2020-04-15,2020-05-02",
        "2020/4/3,2020/4/15,2020/5/2",
        "20200403,20200415,20200502",
        "03/04/2020,15/04/2020,02/05/2020",
        "4/3/20,4/15/20,5/2/20",
        "03.04.2020,15.04.2020,02.05.2020",
        "3 Apr 2020,15-apr-20,02MAY2020",
        "April 3, 2020, April 15, 2020, May 2, 2020",
        "Fri 3rd April 2020;Wednesday, 15 April 2020;2nd of May 2020",
        "2020-04-03T09:00:00Z,2020-04-15 9:00 AM,2020-05-02 09:00:00.000+02:00",
        [datetime.date(2020, 4, 3), datetime.datetime(2020, 4, 15), pd.Timestamp("2020-05-02")],
        pd.to_datetime(["2020-04-03", "2020-04-15", "2020-05-02"]),
        np.array([0, 12, 29], "m8[D]"),
    ],
    ids=str,
)
def test_spellings(value):
    assert parse_times(value, 3).tolist() == [0, 12, 29]


def test_clock_times_and_orders():
    assert parse_times("2020-04-03 12:00 am,2020-04-03 6:00 pm", 2).tolist() == [0, 0.75]
    assert parse_times("03/04/2020,04/04/2020", 2, date_order="mdy").tolist() == [0, 31]
    assert parse_times("03.04.2020,04.04.2020", 2).tolist() == [0, 1]
    assert parse_times("1.234,2.5", 2).tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("0,12", "3 occasions, but has 2. Give the times, not the gaps"),
        ("0,12,12", "occasion 3 .* is not after occasion 2"),
        ("0,x,3", "value 2: 'x' is not a number or a date"),
        ("0,nan,3", "value 2"),
        ("0,1,1e999", "value 3"),
        ("0,2020-01-01,3", "value 1: '0' is not a date"),
        ("01/02/2020,02/02/2020,03/02/2020", "ambiguous.*--date-order dmy or --date-order mdy"),
        ("20-04-13,20-04-20,20-04-27", "ambiguous.*--date-order ymd"),
        ("13/01/2020,01/14/2020,15/01/2020", "value 2.*order dmy"),
        (7, "must be a list"),
    ],
)
def test_refusals(value, message):
    with pytest.raises(InputError, match=message):
        parse_times(value, 3)
