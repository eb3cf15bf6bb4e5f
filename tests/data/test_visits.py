"""A table of visits with a table of recaptures holds the same study as a triangle does."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import batchjax as bj
from tests.data.test_workbook import xlsx

VISITS = """Date,Colour,Number caught,Number marked,rain
2031-04-07,pink,21,21,3
2031-04-14,teal,40,22,0
2031-04-28,,45,,8
"""
STUDY = bj.BatchData(
    [21, 22, 0], [[0, 16, 9], [0, 0, 15], [0, 0, 0]], caught=[21, 40, 45], times=[0, 7, 21]
)
MATRIX = "batch,2,3\n1,16,9\n2,,15\n"


def read(recaptures, visits=VISITS, **options):
    return bj.read_batch(io.StringIO(recaptures), visits=io.StringIO(visits), **options)


@pytest.mark.parametrize(
    "recaptures",
    [
        MATRIX,
        "Title\n,visit 3,visit 2,total\nTeal,15,0,15\nPink,9,16,25\n",
        "release,14/04/2031,28/04/2031\n2031-04-07,16,9\n2031-04-14,-,15\n",
        "release,1,2,3\n1,21,16,9\n2,,22,15\n",
        "colour,date,recaptures\npink,2031-04-14,16\npink,2031-04-28,9\nteal,2031-04-28,15\n",
        "release,occasion,count\n2,3,15\n1,2,16\n1,3,9\n",
    ],
)
def test_every_shape_of_recaptures(recaptures):
    data = read(recaptures)
    assert data == STUDY and data.covariates == {"rain": [3, 0, 8]}


def test_the_other_columns_are_covariates_also_after_saving(tmp_path):
    fit = bj.fit(read(MATRIX), p="~rain")
    apart = bj.fit(STUDY, p="~rain", covariates={"rain": [3, 0, 8]})
    assert fit.estimates.equals(apart.estimates)
    (tmp_path / "fit.json").write_text(fit.to_json())
    predicted = bj.predict(bj.load(tmp_path / "fit.json"), {"rain": [2]})
    assert predicted.equals(bj.predict(apart, {"rain": [2]}))


@pytest.mark.parametrize("sheet", ["Trips", "trips", 1, "1"])
def test_a_sheet_of_the_same_workbook(tmp_path, sheet):
    sheets = {"Trips": VISITS, "Returns": MATRIX}
    xlsx(
        path := tmp_path / "book.xlsx",
        {x: [r.split(",") for r in y.split("\n")] for x, y in sheets.items()},
    )
    assert bj.read_batch(path, visits=sheet) == STUDY
    with pytest.raises(bj.InputError, match=r"no sheet 'Days'.*'Trips', 'Returns'"):
        bj.read_batch(path, visits="Days")


def test_roles_go_to_the_table_that_has_the_heading():
    visits = VISITS.replace("Number marked", "Dyed").replace("Date", "Day")
    named = "release=Lot,marked=Dyed,visits.date=Day"
    assert read(MATRIX.replace("batch", "Lot"), visits, columns=named) == STUDY


def test_a_colour_given_twice_makes_marks_that_are_reused():
    data = read("colour,2,3\npink,16,30\n", VISITS.replace("teal", "Pink"))
    assert data == bj.MarkData(
        [[21, 22, 0]], [[0, 16, 30]], unmarked=[21, 24, 15], marks=["pink"], times=[0, 7, 21]
    )


def test_a_visit_with_no_catch_and_no_counts_was_not_made():
    visits = "occasion,caught,marked\n1,21,21\n2,NA,NA\n3,45,0\n"
    data = read("batch,2,3\n1,,9\n", visits)
    assert np.isnan(data.recaptures[0, 1]) and data.warnings == ()
    assert "1 occasion (2)" in read("batch,2,3\n1,0,9\n", visits.replace("NA", "0")).warnings[0]


@pytest.mark.parametrize(
    ("recaptures", "visits", "message"),
    [
        ("batch,2,4\n1,16,9\n", VISITS, "line 1, column 3: the occasion '4' is not among"),
        ("batch,2,3\n1,16,9\n7,,1\n", VISITS, "line 3, column 1: the batch '7' is not"),
        ("mark,2,3\npink,16,9\nlime,,1\n", VISITS, "no animals were given the mark 'lime'"),
        ("batch,2,3\n1,22,9\n", VISITS, "line 2, column 2: 22 were caught on occasion 2"),
        ("batch,2,3\n1,16,9\n2,3,1\n", VISITS, "line 3, column 2: .* before any was released"),
        ("batch,2,3\n1,16,9\n1,3,1\n", VISITS, "already have a count"),
        (MATRIX, VISITS.replace(",45,", ",20,"), "line 4, column 3: the catch is below"),
        (MATRIX, VISITS.replace("04-14", "04-07"), "line 3, column 1: .* second row"),
        (MATRIX, VISITS.replace(",22,", ",NA,"), "must be known"),
        (MATRIX, VISITS.replace("Number marked", "Dyed"), "named 'marked'.*'Dyed'.*marked=HEAD"),
        ("2,3\n16,9\n0,15\n", VISITS, "no column names the batch"),
    ],
)
def test_faults_are_placed(recaptures, visits, message):
    with pytest.raises(bj.InputError, match=message):
        read(recaptures, visits)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(3, 7), st.booleans())
def test_groups_in_any_order(seed, k, by_colour):
    rng = np.random.default_rng(seed)
    marked = rng.integers(1, 50, (2, k))
    recaptures = np.triu(rng.binomial(marked[..., None], 0.3, (2, k, k)), 1)
    group, occasion = np.indices((2, k)).reshape(2, -1)
    names = np.array(["north", "south"])
    colours = np.array(list("abcdefg"))
    visits = pd.DataFrame(
        {
            "site": names[group],
            "visit": occasion + 1,
            "mark": colours[occasion],
            "R": marked.ravel(),
        }
    )
    g, i, j = np.nonzero(recaptures)
    batch = {"mark": colours[i]} if by_colour else {"release": i + 1}
    counts = pd.DataFrame({"site": names[g], **batch, "occasion": j + 1, "n": recaptures[g, i, j]})
    data = bj.read_batch(counts.sample(frac=1, random_state=seed), visits=visits)
    assert data == bj.BatchData(marked, recaptures, groups=["north", "south"])


def test_occasions_may_be_numbers_in_any_spelling():
    assert read("batch,2E+00,3.0\n1E+00,16,9\n2,,15\n") == STUDY


@pytest.mark.parametrize("heading", ["", "NA", "second"])
def test_a_column_of_counts_is_not_dropped_for_its_heading(heading):
    with pytest.raises(bj.InputError, match=r"line 1, column 2: .* names no occasion"):
        read(f"batch,{heading},3\n1,16,9\n2,,15\n")
