import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from batchjax import BatchData, InputError
from batchjax.data.batch.read import read_batch

EXAMPLE = Path(__file__).parents[2] / "examples" / "data" / "cowen2014_table1.csv"
TRIANGLE = np.array([[21, 16, 9, 11], [0, 22, 15, 12], [0, 0, 17, 4], [0, 0, 0, 6]])
COWEN = BatchData(TRIANGLE.diagonal(), TRIANGLE)
HEAD = "release,colour,1,2,3,4\n"
BODY = "1,Blue,21,16,9,11\n2,Green,,22,15,12\n3,Orange,,,17,4\n4,Red,,,,6\n"
CLEAN = HEAD + BODY
BARE = "21,16,9,11\n,22,15,12\n,,17,4\n,,,6\n"
SQUARE = "30,40,45,35\n21,16,9,11\n22,0,15,12\n17,0,0,4\n"
LONG = "release,occasion,count\n" + "".join(
    f"{i + 1},{j + 1},{TRIANGLE[i, j]}\n" for i in range(4) for j in range(i, 4)
)


def read(text, **options):
    return read_batch(io.StringIO(text), **options)


SAME = {
    "bare": BARE,
    "zeros": "21,16,9,11\n0,22,15,12\n0,0,17,4\n0,0,0,6",
    "dashes": "21,16,9,11\n-,22,15,12\n\u2013,\u2014,17,4\n--,.,NA,6\n",
    "no header": BODY,
    "header only": "1,2,3,4\n" + BARE,
    "years": "2001,2002,2003,2004\n" + BARE,
    "numbered corner": "0,1,2,3,4\n1,21,16,9,11\n2,0,22,15,12\n3,0,0,17,4\n4,0,0,0,6\n",
    "numbered rows": "1,21,16,9,11\n2,,22,15,12\n3,,,17,4\n4,,,,6\n",
    "months": "batch,May,June,July,August\nA,21,16,9,11\nB,,22,15,12\nC,,,17,4\nD,,,,6\n",
    "write.csv": '"","V1","V2","V3","V4"\n"1",21,16,9,11\n"2",NA,22,15,12\n"3",NA,NA,17,4\n'
    '"4",NA,NA,NA,6\n',
    "write.table": '"X1" "X2" "X3" "X4"\n"1" 21 16 9 11\n"2" 0 22 15 12\n"3" 0 0 17 4\n'
    '"4" 0 0 0 6\n',
    "write.csv with labels": "V1,V2,V3,V4,V5\nA,21,16,9,11\nB,,22,15,12\nC,,,17,4\nD,,,,6\n",
    "to_csv": ",0,1,2,3\n0,21,16,9,11\n1,0,22,15,12\n2,0,0,17,4\n3,0,0,0,6\n",
    "as printed": "Table 1. Example data.\n\nRelease\tColor\tOccasion\t\t\t\n\t\t1\t2\t3\t4\n"
    + BODY.replace(",", "\t"),
    "aligned": "21 16  9 11\n   22 15 12\n      17  4\n          6\n",
    "aligned labels": CLEAN.replace(",", "   "),
    "aligned numbers": "   1  2  3  4\n1 21 16  9 11\n2    22 15 12\n3       17  4\n4          6",
    "semicolons": CLEAN.replace(",", ";").replace("21", "21,0").replace("16", "16,00"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "floats": CLEAN.replace("21", "21.0").replace("16", "1.6e1").replace(",9", ",+9"),
    "case and spaces": CLEAN.upper().replace(",", " ,\xa0 "),
    "titles": "Loach study, Lake Eyre, 2019\nSite:,North\n\n" + CLEAN + "\nSource: field book\n",
    "padded title": "Loach 2019,,,,,\n,,,,,\n" + CLEAN,
    "empty columns": "".join(f",{line.replace(',', ',,', 1)},\n\n" for line in CLEAN.split()),
    "comments": "# counts, by day\n" + HEAD + "# checked\n" + BODY,
    "code fence": f"```csv\n{CLEAN}```\n",
    "totals row": CLEAN + "Total,,21,38,41,33\n",
    "recapture totals": CLEAN + ",Sum,,16,24,27\n",
    "totals column": "r,1,2,3,4,Total\nA,21,16,9,11,57\nB,,22,15,12,49\nC,,,17,4,21\nD,,,,6,6\n",
    "bare totals": "21,16,9,11,57\n,22,15,12,49\n,,17,4,21\n,,,6,6\n21,38,41,33,133\n",
    "remarks": CLEAN.replace("4\n", "4,Notes\n", 1).replace("11\n", "11,windy\n"),
    "shuffled": "release,4,2,1,3\n3,4,,,17\n1,11,16,21,9\n4,6,,,\n2,12,22,,15\n",
    "marked repeated": "marked,1,2,3,4\n21,21,16,9,11\n22,,22,15,12\n17,,,17,4\n6,,,,6\n",
    "long": LONG,
    "long with row names": '"",'
    + "".join(f"{f'{n},' if n else ''}{row}\n" for n, row in enumerate(LONG.split())),
    "long with totals": "Study 7\n" + LONG.upper() + "Total,,133\n",
    "carriage returns": CLEAN.replace("\n", "\r"),
}


@pytest.mark.parametrize("name", SAME)
def test_messy_files_equal_the_clean_one(name, write):
    assert read_batch(write(SAME[name])) == COWEN


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding, write):
    data = read_batch(write(CLEAN.replace("Green", "Grün").replace("\n", "\r\n").encode(encoding)))
    assert data == COWEN
    assert data.cohort_labels[1] == "Grün"


def test_other_code_pages(write):
    path = write(CLEAN.replace("Green", "Зелёный цвет").encode("cp1251"))
    assert read_batch(path) == COWEN
    assert "--encoding" in read_batch(path).describe()
    assert read_batch(path, encoding="cp1251").cohort_labels[1] == "Зелёный цвет"


def test_the_bundled_example():
    data = read_batch(EXAMPLE)
    assert data == COWEN
    assert (
        data.describe()
        == f"Read {EXAMPLE}: triangle layout, 4 occasions, 66 marked, 67 recaptures."
    )
    assert read_batch(data) is data


def test_weatherloach(shared):
    path = shared / "data" / "weatherloach.csv"
    data, raw = read_batch(path), np.loadtxt(path, delimiter=",")
    assert data.layout == "square"
    assert data.caught.tolist() == raw[0].tolist()
    assert data.releases.tolist() == [*raw[1:, 0], 0]
    assert (data.recaptures[:-1, 1:] == raw[1:, 1:]).all()
    assert (data.caught >= data.releases + data.recaptures.sum(axis=0)).all()
    assert read_batch(raw) == read_batch(pd.read_csv(path, header=None)) == data


def test_frames_and_arrays():
    frame = pd.read_csv(EXAMPLE)
    long = pd.read_csv(io.StringIO(LONG))
    for source in (
        *(frame, frame.set_index("colour"), frame.convert_dtypes(), pd.DataFrame(TRIANGLE)),
        *(long, long.sample(frac=1, random_state=1), long.set_index(["release", "occasion"])),
        long.pivot(index="release", columns="occasion", values="count"),
        *(TRIANGLE, TRIANGLE.tolist(), np.where(TRIANGLE, TRIANGLE, np.nan), long.to_records()),
    ):
        assert read_batch(source) == COWEN


def test_nan_in_a_frame_or_array_is_not_zero():
    holed = np.where(TRIANGLE == 9, np.nan, TRIANGLE)
    for source in (holed, pd.DataFrame(holed), np.ma.masked_equal(TRIANGLE, 9)):
        assert np.isnan(read_batch(source).recaptures[0, 2])
    assert read_batch(pd.DataFrame(holed), blanks="zero").recaptures[0, 2] == 0


@pytest.mark.parametrize(
    "text",
    [
        SQUARE,
        "1,2,3,4\n" + SQUARE,
        BARE.replace(",6\n", ",0\n") + "caught,30,40,45,35\n",
        '"","V1","V2","V3","V4"\n' + "".join(f"{n},{r}\n" for n, r in enumerate(SQUARE.split(), 1)),
        CLEAN.replace(",6\n", ",0\n") + "caught,,30,40,45,35\n",
        HEAD + ",Total caught,30,40,45,35\n" + BODY.removesuffix("4,Red,,,,6\n"),
        LONG.replace("4,4,6\n", "caught,1,30\ncaught,2,40\ncaught,3,45\ncaught,4,35\n"),
    ],
)
def test_total_catch_in_each_layout(text):
    assert read(text) == BatchData([21, 22, 17, 0], TRIANGLE, caught=[30, 40, 45, 35])


def test_a_rising_catch_is_not_a_header():
    assert read(SQUARE.replace("35", "50")).caught.tolist() == [30, 40, 45, 50]


@pytest.mark.parametrize("text", [CLEAN.replace(",9,", ",,"), LONG.replace("1,3,9\n", "")])
def test_a_blank_is_zero_or_missing_and_says_which(text):
    zero, missing = read(text), read(text, blanks="missing")
    assert zero.recaptures[0, 2] == 0
    assert "as zero" in zero.describe()
    assert np.isnan(missing.recaptures[0, 2])
    assert "as not sampled" in missing.describe()
    assert np.isnan(read(CLEAN.replace(",9,", ",NA,"), blanks="zero").recaptures[0, 2])


@pytest.mark.parametrize(
    "text",
    [
        "release,1,2,3,4\n1,21,16,,11\n2,,22,,12\n3,,,,\n4,,,,6\n",
        "release,1,2,3,4\n1,21,16,NA,11\n2,,22,NA,12\n4,,,,6\n",
        "21,16,NA,11\n0,22,NA,12\n0,0,0,0\n0,0,0,6\n",
        "release,occasion,count\n1,1,21\n1,2,16\n1,4,11\n2,2,22\n2,4,12\n4,4,6\n",
    ],
)
def test_a_missed_occasion(text):
    data = read(text)
    assert data.releases.tolist() == [21, 22, 0, 6]
    np.testing.assert_array_equal(data.recaptures[:3, 2:], [[np.nan, 11], [np.nan, 12], [0, 0]])
    assert "Not sampled: occasion 3" in data.describe()


def test_blanks_zero_overrides_a_blank_occasion():
    data = read("release,1,2,3\n1,21,,11\n2,,,\n", blanks="zero")
    assert data.recaptures[0].tolist() == [0, 0, 11]


@pytest.mark.parametrize("prefix", ["", "t", "Occasion "])
def test_occasion_10_follows_9(prefix):
    counts = np.triu(np.arange(144).reshape(12, 12) % 7) + 50 * np.eye(12, dtype=int)
    rows = [(f"{prefix}{i + 1}", f"{prefix}{j + 1}", counts[i, j]) for i, j in np.argwhere(counts)]
    long = pd.DataFrame(sorted(rows), columns=["release", "occasion", "count"])
    wide = long.pivot(index="release", columns="occasion", values="count").fillna(0)
    assert read_batch(long) == read_batch(wide) == BatchData(counts.diagonal(), counts)


def test_dates_and_numbers_give_times():
    dated = "release,28/03/2020,04/04/2020,11/04/2020\n28/03/2020,9,2,1\n11/04/2020,,,5\n"
    data = read(dated)
    assert data.times.tolist() == [0, 7, 14]
    assert data.occasion_labels == ("2020-03-28", "2020-04-04", "2020-04-11")
    assert data.releases.tolist() == [9, 0, 5]
    assert read("0,12,17,30\n" + BARE).times.tolist() == [0, 12, 17, 30]
    assert read("43924,43938,43952,43971\n" + BARE).occasion_labels[0] == "2020-04-03"
    counted = read("release,1,3,8\n1,21,16,9\n2,,22,15\n3,,,17\n")
    assert (counted.releases.tolist(), counted.times.tolist()) == ([21, 22, 17], [1, 3, 8])


@pytest.mark.parametrize(
    "text",
    [
        "release,date,1,2,3\n1,2020-05-01,9,2,1\n2,2020-05-03,,4,0\n3,2020-05-09,,,5\n",
        "release,occasion,date,count\n1,1,2020-05-01,9\n1,2,2020-05-03,2\n1,3,2020-05-09,1\n",
    ],
)
def test_dates_beside_numbered_occasions(text):
    assert read(text).times.tolist() == [0, 2, 8]
    undated = read(text.replace("2020-05-03", ""))
    assert undated.times is None
    assert "were not used" in undated.describe()


def test_ambiguous_dates_name_the_option():
    text = "release,occasion,count\n03/04/2020,03/04/2020,9\n03/04/2020,03/05/2020,2\n"
    with pytest.raises(
        InputError, match=r"line 2, column 2.*3 April 2020 or 4 March.*--date-order"
    ):
        read(text)
    assert read(text, date_order="dmy").times.tolist() == [0, 30]
    assert read(text, date_order="mdy").times.tolist() == [0, 1]


def test_groups_in_long_files_and_stacked_triangles():
    long = (
        "group,release,occasion,count\nUp,1,1,9\nUp,1,2,3\nup ,1,3,1\nUp,2,2,5\nUp,2,3,2\n"
        "Down,1,1,8\nDown,1,3,4\n"
    )
    stacked = "site,release,1,2,3\nUp,1,9,3,1\n,2,,5,2\nDown,1,8,NA,4\n"
    data = read(long)
    assert data == read(stacked)
    assert data.groups == ("Up", "Down")
    assert data.releases.tolist() == [[9, 5, 0], [8, 0, 0]]
    assert "Not sampled: occasion 2 (Down)" in data.describe()


def test_thousands():
    assert read(CLEAN.replace("21", '"1,210"')).releases[0] == 1210
    assert read(CLEAN.replace("21", "1 210")).releases[0] == 1210
    german = CLEAN.replace(",", ";").replace("21", "21.000")
    with pytest.raises(InputError, match=r"line 2, column 3: '21.000' is ambiguous.*--decimal"):
        read(german)
    assert read(german, decimal="comma").releases[0] == 21000
    assert read(german, decimal="point") == COWEN


REFUSED = [
    (CLEAN.replace(",9,", ",-9,"), "line 2, column 5: the count -9 is negative"),
    (CLEAN.replace("15", "1.5"), "line 3, column 5: the count 1.5 is not a whole"),
    (CLEAN.replace("15", "23"), "line 3, column 5: 23 recaptures.*only 22"),
    (CLEAN.replace("15", "l5"), "line 3, column 5: 'l5' is not a number"),
    (BARE.replace("21", "2l"), "line 1, column 1: '2l' is not a number"),
    (BARE.replace("11", "x"), "line 1, column 4: 'x' is not a number"),
    (CLEAN.replace("21", "1e13"), "line 2, column 3.*limit"),
    (CLEAN.replace(",12\n", "\n"), "line 3, column 6: the row is ragged"),
    (CLEAN.replace(",12\n", ",12,3\n"), "line 3, column 7: the row is ragged"),
    (BARE.replace(",11\n", "\n"), "line 1, column 4: the row is ragged"),
    (SQUARE.replace(",12\n", ",12,1\n"), "line 3, column 5: the row is ragged"),
    (SQUARE.replace("22,0,", "22,"), "line 3, column 4: the row is ragged"),
    (SQUARE.replace("45", "20"), "line 1, column 3: the total catch of 20.*below"),
    (SQUARE.replace("17,0,0", "17,0,2"), "line 4, column 3.*before they were marked"),
    (CLEAN.replace("Orange,,", "Orange,,3"), "line 4, column 4.*left of the diagonal"),
    (CLEAN.replace("22", ""), "line 3, column 5: release 2 has recaptures but no number marked"),
    (CLEAN + "Total,,30,40,45,35\n", "line 6, column 3.*label it 'caught'"),
    (CLEAN + "5,Pink,,,,1\n", "line 6, column 1: the release '5' is not one of the occasions"),
    (CLEAN.replace("3,4\n", "3,3\n", 1), "line 1, column 6: a second column"),
    ("21,0,0\n16,22,0\n9,15,17\n", "transposed"),
    (LONG + "1,2,5\n", "line 12, column 3.*already have a count, at line 3"),
    (LONG + "3,2,5\n", "line 12, column 2: the occasion '2' is before its release"),
    (LONG.replace("1,2,16", "1,2,16,4"), "line 3, column 4.*ragged"),
    (LONG.replace("1,2,16", "1,2,99"), "line 3, column 3: 99 recaptures"),
    (LONG.replace("count", "fish"), "no column is named 'count'"),
    (CLEAN.replace("Green", '"Green'), "line 3: a quotation mark is not closed"),
    ("1,0,1\n0,1,1\n1,1,0\n0,0,1\n1,0,0\n", "capture histories"),
    ("", "nothing in it"),
    (HEAD, "no rows of counts"),
    ("hello\nworld\n", "no row of counts"),
    # Tables that a triangle reader could take for something they are not.
    ("0,16,9,11\n0,0,15,12\n0,0,0,4\n0,0,0,0\n", "no numbers marked"),
    ("release,2,3,4\n1,16,9,11\n2,,15,12\n3,,,4\n", "no numbers marked"),
    ("release,1,2,3,4\n1,,16,9,11\n2,,,15,12\n3,,,,4\n", "no numbers marked"),
    ("colour,2,3,4\nBlue,16,9,11\nGreen,,15,12\nRed,,,4\n", "start at occasion 2"),
    ("9,16,3\n0,15,12\n0,0,4\n", "m-array"),
    ("21,16,3,1\n22,0,15,2\n17,0,0,4\n", "m-array"),
    ("occasion,released,2,3,4\n1,21,16,3,1\n2,22,,15,2\n3,17,,,4\n", "m-array"),
    ("release,2,3,4,never seen\n1,16,3,1,1\n2,,15,2,5\n3,,,14,3\n", "m-array"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_bad_files_get_the_place_and_the_cause(text, message, write):
    path = write(text)
    with pytest.raises(InputError, match=message) as raised:
        read_batch(path)
    assert str(raised.value).startswith(str(path))


def test_a_bare_table_of_recaptures_is_not_read_without_a_word():
    assert "m-array" in read("16,9,11\n0,15,12\n0,0,4\n").describe()


@pytest.mark.parametrize(
    "text",
    [
        "release,marked,2,3,4\n1,21,16,9,11\n2,22,,15,12\n3,17,,,4\n4,6,,,\n",
        "marked,t1,t2,t3,t4\n21,0,16,9,11\n22,0,0,15,12\n17,0,0,0,4\n6,0,0,0,0\n",
    ],
)
def test_layout_settles_a_column_of_numbers_marked(text):
    assert read(text, layout="triangle") == COWEN


def test_layout_settles_a_square_with_no_early_recaptures():
    text = "30,40,45\n21,0,9\n22,0,0\n"
    with pytest.raises(InputError, match="--layout square"):
        read(text)
    assert read(text, layout="square").recaptures[0].tolist() == [0, 0, 9]


@pytest.mark.parametrize(
    "option", ["layout", "decimal", "date_order", "blanks", "encoding", "sheet"]
)
def test_bad_options(option):
    with pytest.raises(InputError, match=f"--{option.replace('_', '-')}"):
        read_batch(EXAMPLE, **{option: "nonsense"})
