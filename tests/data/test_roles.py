"""Columns get their roles in one step: from the user, from usual headings, or by a question."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batchjax as bj
from batchjax.data.tables import table
from tests.data.test_workbook import xlsx

CASES = Path(__file__).parent / "cases"
LOG = pd.read_csv(CASES / "log_plain.csv")
ANIMALS = bj.read_histories(LOG)
TRIANGLE = bj.BatchData([21, 22, 17], [[0, 16, 9], [0, 0, 15], [0, 0, 0]])


def histories(text, **options):
    return bj.read_histories(io.StringIO(text), **options)


def batches(text, **options):
    return bj.read_batch(io.StringIO(text), **options)


def same_animals(data):
    return np.array_equal(data.histories, ANIMALS.histories)


@pytest.mark.parametrize(
    "columns", ["id=Who, date=When, roughly", {"id": "who", "date": "when roughly"}]
)
def test_the_user_names_the_columns_of_a_log(columns):
    log = LOG.set_axis(["Who", "When, roughly"], axis=1).assign(id=7, date="2040-01-01")
    data = bj.read_histories(log, columns=columns)
    assert same_animals(data) and "Read the column 'Who' as 'id'." in data.notes


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (
            "Lot,Day,Fish\n1,1,21\n1,2,16\n1,3,9\n2,2,22\n2,3,15\n3,3,17\n",
            "release=Lot,occasion=Day,count=Fish",
        ),
        ("Notes\nLot,a,b,c,depth\nx,21,16,9,4\ny,,22,15,5\nz,,,17,6\n", "occasions=a:c"),
        (
            "Release (no.),Occasion [no.],Count "
            "(fish)\n1,1,21\n1,2,16\n1,3,9\n2,2,22\n2,3,15\n3,3,17\n",
            None,
        ),
        ("# release occasion count\n1 1 21\n1 2 16\n1 3 9\n2 2 22\n2 3 15\n3 3 17\n", None),
    ],
)
def test_batch_layouts_take_roles(text, columns):
    assert batches(text, columns=columns) == TRIANGLE


def test_a_marks_log_takes_roles():
    rows = "\n1,red,0,21\n2,red,16,5\n3,red,9,0\n"
    named = batches(
        f"Day,Dye,Seen,Let go{rows}", columns="occasion=Day,mark=Dye,caught=Seen,released=Let go"
    )
    assert named == batches(f"occasion,mark,caught,released{rows}")
    assert named == batches(f"Visit,Dye colour,No. caught,Number released (R){rows}")


def test_covariates_and_trials_take_roles():
    plain = bj.fit(TRIANGLE, p="~x", covariates={"occasion": [3, 2], "x": [1, 5]})
    named = bj.fit(
        TRIANGLE,
        p="~x",
        covariates={"Trip": [3, 2], "x": [1, 5]},
        columns="covariates.occasion=Trip",
    )
    assert named.estimates.equals(plain.estimates)
    trial = {"Days": [1, 2], "checked": [50, 50], "retained": [49, 47]}
    fit = bj.fit(TRIANGLE, retention=trial, columns="retention.age=Days", dry_run=True)
    assert fit.model["retention"]["age"] == [1, 2]
    with pytest.raises(bj.InputError, match="no covariates have it"):
        bj.fit(TRIANGLE, covariates={"x": [1, 2, 3]}, columns="covariates.date=Day")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "PIT"}, "a heading for each role"),
        ({"columns": "animal=id"}, "no role 'animal'. The roles are id, date"),
        ({"columns": "id=id,id=date"}, "twice"),
        ({"columns": "id=id,date=id"}, "two roles"),
        ({"columns": "occasions=a:b"}, "no column is headed so. Its headings are 'id', 'date'"),
        ({"range": "G3:A1"}, "from a top left cell"),
        ({"range": "D1:E9"}, "nothing in it"),
        ({"loss_code": "0"}, "has a meaning already"),
        ({"occasion_length": "1.5mo"}, "whole number of months"),
        ({"occasion_length": "1mo", "start": "2031-03-31"}, "28th"),
        ({"occasion_length": "1mo", "period_length": "60d"}, "whole number of occasions"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.read_histories(CASES / "log_plain.csv", **options)


@pytest.mark.parametrize("part", ["C3:F6", "$c$3:$f$6", "C3:F"])
def test_a_range_takes_part_of_a_sheet_and_keeps_the_names_of_its_cells(tmp_path, part):
    rows = [
        [1, 2],
        [],
        ["x", 5, "release", 1, 2, 3, 77],
        [9, 9, 1, 21, 16, 9],
        [9, 9, 2, None, 22, 15],
    ]
    xlsx(path := tmp_path / "book.xlsx", {"Data": [*rows, [9, 9, 3, None, None, 17, 4]]})
    assert bj.read_batch(path, range=part) == TRIANGLE
    xlsx(path, {"Data": [*rows, [9, 9, 3, None, None, "l7"]], "Sites": [[1], [2]]})
    with pytest.raises(bj.InputError, match=r"cell F6: 'l7' is not a number.* also has 'Sites'"):
        bj.read_batch(path, range=part)


def test_the_animal_is_chosen_only_where_the_data_leave_no_doubt():
    rng, rows = np.random.default_rng(0), len(LOG)
    log = LOG.rename(columns={"id": "tag"})
    for others in (
        {"id": np.arange(rows)},
        {"ring": "R" + log["tag"]},
        {"animal": "vole"},
        {"device": rng.integers(0, 3, rows)},
    ):
        data = bj.read_histories(log.assign(**others))
        assert same_animals(data) and any("The animal is 'tag'" in x for x in data.notes), others
    with pytest.raises(bj.InputError, match="'id', 'tag' could each be the animal"):
        bj.read_histories(log.assign(id=rng.integers(0, 70, rows)))
    with pytest.raises(bj.InputError, match="'collectDate', 'Date seen' could each be the date"):
        bj.read_histories(
            pd.DataFrame({"PIT": LOG["id"], "collectDate": LOG["date"], "Date seen": LOG["date"]})
        )
    numbered = np.r_[1:rows, 1]
    assert "record numbers" in bj.read_histories(LOG.assign(id=numbered)).warnings[0]


def test_an_event_that_is_a_word_is_not_an_occasion():
    log = pd.DataFrame({"id": LOG["id"], "event": np.where(LOG["id"].duplicated(), "recap", "new")})
    with pytest.raises(bj.InputError, match="Its headings are 'id', 'event'"):
        bj.read_histories(log)


def test_words_for_occasions_in_a_log_sorted_by_animal():
    log = pd.read_csv(CASES / "log_sample_words.csv").sort_values("id")
    assert bj.read_histories(log).occasion_labels == ("first", "second", "third", "fourth", "fifth")
    unordered = log.assign(occasion=log.pop("sample") + " night")
    assert "not in order of time" in bj.read_histories(unordered).warnings[0]


def test_parallel_columns():
    rows = "\n1,1,0,1\n0,1,1,0\n1,0,1,1\n"
    with pytest.raises(
        bj.InputError, match=r"'visit1:visit2' and 'adult1:adult2'.*occasions=visit\*"
    ):
        histories(f"visit1,adult1,visit2,adult2{rows}")
    for occasions in ("visit*", ["visit1", "visit2"]):
        data = histories(f"visit1,adult1,visit2,adult2{rows}", columns={"occasions": occasions})
        assert data.histories.tolist() == [[1, 0], [0, 1], [1, 1]]
        assert list(data.covariates) == ["adult1", "adult2"]
    for header in ("may1,may2,jun1,jun2", "a1,a2,b1,b2", "spring1,spring2,fall1,fall2"):
        assert histories(header + rows).occasions == 4


@pytest.mark.parametrize("twin", ["k106", "K106.", "K0106", "\uff2b106", "K 106"])
def test_ids_that_look_alike_are_counted(twin):
    data = bj.read_histories(pd.concat([LOG, pd.DataFrame({"id": [twin], "date": "2031-04-14"})]))
    assert len(data.freq) == 61 and data.warnings[0].startswith("2 ids differ")


def test_a_number_may_be_a_placeholder_too():
    extra = pd.DataFrame({"id": "999", "date": LOG["date"][::8]})
    assert "'999' has 13 rows" in bj.read_histories(pd.concat([LOG, extra])).warnings[0]
    assert bj.read_histories(LOG.replace("K106", "0")).warnings == ()


def test_placeholders_may_be_in_two_groups_and_keep_their_occasion():
    data = histories("id,occasion,group\nA,1,x\nnone,2,x\nnone,2,y\nA,3,x\n")
    assert data.histories.tolist() == [[1, 0, 1]] and data.groups == ("x",)


def test_losses_in_every_spelling():
    expected = bj.HistoryData(["110", "101", "010"], lost=[True, False, True])
    assert histories("ch\n1D0\n101\n0D0\n", loss_code="D") == expected
    assert histories("120 1;\n101 1;\n020 1;\n", loss_code=2) == expected
    assert histories("ch\n1-10\n101\n0-10\n") == expected
    assert histories("1,2,0\n1,0,1\n0,2,0\n", loss_code=2) == expected
    assert histories("t1,t2,t3\n1,d,0\n1,0,1\n0,D,0\n", loss_code="D") == expected
    for text in ("t1,t2,t3\n1,-1,1\n1,0,1\n", "t1,t2,t3\n1,0,-1\n0,1,-1\n"):
        with pytest.raises(bj.InputError, match=r"line 2, column \d: '-1' cannot be a loss"):
            histories(text)
    with pytest.raises(bj.InputError, match="line 1: '121' has a capture after its loss"):
        histories("121 1;\n101 1;\n", loss_code=2)


def test_months_and_years_follow_the_calendar():
    text = "id,date\nA,2031-01-31\nB,2031-02-01\nA,2031-02-28\nB,2031-12-31\nA,2032-01-01\n"
    monthly = histories(text, occasion_length="1mo", blanks="missing")
    assert monthly.times.tolist() == [0, 1, 11, 12]
    assert histories(text, occasion_length="1y").histories.tolist() == [[1, 1], [1, 0]]
    winters = histories(text, occasion_length="1 year", start="2030-07-01")
    assert winters.occasion_labels == ("2030-07-01", "2031-07-01")
    assert winters.histories.tolist() == [[1, 1], [1, 1]]
    assert histories(text, period_length="1mo").periods == (1, 2, 1, 1)
    assert histories(text, occasion_length="6mo", period_length="1y").periods == (2, 1)


def test_an_empty_occasion_of_one_group_counts_if_that_group_is_usually_caught():
    rows = "ch,freq,group\n111,30,a\n101,{},b\n"
    assert "of some group was caught on 1 occasion (2)" in histories(rows.format(30)).warnings[0]
    assert histories(rows.format(3)).warnings == ()


@pytest.mark.parametrize(("read", "width"), [(bj.read_batch, 6000), (bj.read_histories, 21_000)])
def test_a_table_too_wide_is_refused_by_its_first_rows(monkeypatch, read, width):
    monkeypatch.setattr(table.cells, "clean", None)  # no cell is looked at
    with pytest.raises(
        bj.InputError, match=f"{width:,} columns of figures are more than the limit"
    ):
        read(io.StringIO((",".join(["1"] * width) + "\n") * 300))


def test_a_spaced_heading_that_shifts_the_others_gets_a_warning():
    rows = "A K1 1 7\nA K1 2 8\nA K2 1 9\nA K2 2 7\n"
    assert not histories(f"site id occasion trap\n{rows}").warnings
    (warning, *_) = histories(f"study site id occasion trap\n{rows}").warnings
    assert "5 words, but no row has more than 4 fields" in warning
