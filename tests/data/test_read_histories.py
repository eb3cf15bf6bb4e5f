import csv
import io

import numpy as np
import pandas as pd
import pytest

from batchjax import HistoryData, InputError
from batchjax.data.histories.read import read_histories

ROWS = ["0110", "1001", "0010"]
CLEAN = "t1,t2,t3,t4\n0,1,1,0\n1,0,0,1\n0,0,1,0\n"
BARE = CLEAN.split("\n", 1)[1]


def read(text, **options):
    return read_histories(io.StringIO(text), **options)


SAME = {
    "columns": CLEAN,
    "bare": BARE,
    "spaces": BARE.replace(",", " "),
    "numbered": "1,2,3,4\n" + BARE,
    "months": "May,June,July,August\n" + BARE,
    "floats": "t1;t2;t3;t4\n" + BARE.replace(",", ";").replace("1", "1,0"),
    "logical": "a,b,c,d\n" + BARE.replace("1", "TRUE").replace("0", "FALSE"),
    "crosses": "t1,t2,t3,t4\n" + BARE.replace("1", "x").replace("0", ""),
    "write.csv": '"","c1","c2","c3","c4"\n"1",0,1,1,0\n"2",1,0,0,1\n"3",0,0,1,0\n',
    "write.table": "c1 c2 c3 c4\n1 0 1 1 0\n2 1 0 0 1\n3 0 0 1 0\n",
    "totals": "Hares, 1989\n\nID,t1,t2,t3,t4,Total\nA,0,1,1,0,2\nB,1,0,0,1,2\nC,0,0,1,0,1\n"
    "Total,1,1,2,1,5\n",
    "bare ids": "A,0,1,1,0\nB,1,0,0,1\nC,0,0,1,0\n",
    "bare numbered ids": "1,0,1,1,0\n2,1,0,0,1\n3,0,0,1,0\n",
    "zero frequency": "t1,t2,t3,t4,FREQ\n0,1,1,0,1\n1,1,1,1,0\n1,0,0,1,1\n0,0,1,0,1\n",
    "ch": "ch\n0110\n1001\n0010\n",
    "ch with a title": "Voles\nCH\n0110\n1001\n0010\n",
    "ch write.csv": '"","ch"\n"1","0110"\n"2","1001"\n"3","0010"\n',
    "ch forced to text": 'ch,freq\n="0110",1\n\'1001,1\n0010,1\n',
    "ch bare": "0110\n1001\n0010\n",
    "ch bare with frequencies": "0110 1\n1001 1\n0010 1\n",
    "inp": "/* two\nlines; 0101 1; */\n0110 1; /* a */ 1001\n 1 ;\r\n0010\t1;;\x1a",
    "inp plain": "0110 1;\n1001 1;\n0010 1;\n",
}


@pytest.mark.parametrize("name", SAME)
def test_messy_files_equal_the_clean_one(name, write):
    path = write(SAME[name], "data.inp" if name == "inp" else "data.txt")
    assert read_histories(path) == HistoryData(ROWS)


def test_frames_and_arrays():
    frame = pd.read_csv(io.StringIO(CLEAN))
    for source in (frame, frame.astype(bool), frame.to_numpy(), pd.Series(ROWS, name="ch"), ROWS):
        assert read_histories(source) == HistoryData(ROWS)
    assert read_histories(np.array([[1, np.nan], [0, 1]])).histories.tolist() == [[1, -1], [0, 1]]
    assert read_histories(np.array([[1, -1], [0, 1]])).histories.tolist() == [[1, -1], [0, 1]]


@pytest.mark.parametrize("name", ["hare", "mvole", "bunting"])
def test_public_tables(name, shared):
    path = shared / "data" / f"{name}.csv"
    header, *rows = csv.reader(path.read_text().splitlines())
    raw = np.array(rows, int)
    freq = raw[:, -1] if header[-1] == "freq" else np.ones(len(raw))
    data = read_histories(path)
    assert (data.histories == raw[freq > 0, : len(header) - (header[-1] == "freq")]).all()
    assert (data.freq == freq[freq > 0]).all()
    assert data.periods == ((5,) * 6 if name == "mvole" else None)


@pytest.mark.parametrize(
    ("name", "occasions", "animals", "groups", "lost"),
    [
        ("dipper", 7, 294, ("Males", "Females"), 0),
        ("capsid", 13, 1189, None, 7),
        ("edwardsandeberhardt", 18, 76, None, 0),
    ],
)
def test_public_mark_files(name, occasions, animals, groups, lost, shared):
    data = read_histories(shared / "data" / f"{name}.inp")
    assert (data.occasions, data.freq.sum(), data.groups) == (occasions, animals, groups)
    assert data.freq[data.lost].sum() == lost


@pytest.mark.parametrize(
    "text",
    [
        "ch\n1.01\n0110\n",
        "a1,a2,a3,a4\n1,NA,0,1\n0,1,1,0\n",
        "1,.,0,1\n0,1,1,0\n",
        "1.01 1;\n0110 1;\n",
    ],
)
def test_a_dot_or_na_is_not_a_zero(text):
    assert read(text) == HistoryData([[1, -1, 0, 1], [0, 1, 1, 0]])


def test_blanks_among_zeros_need_the_option():
    text = CLEAN.replace("1,0,0,1", "1,,0,1")
    with pytest.raises(InputError, match=r"line 3, column 2.*--blanks"):
        read(text)
    assert read(text, blanks="zero") == HistoryData(ROWS)
    assert read(text, blanks="missing").histories[1, 1] == -1


@pytest.mark.parametrize(
    "source", ["ch\n110\n1001\n10\n", "ch\n110.0\n1001.0\n10.0\n", {"ch": [110, 1001, 10]}]
)
def test_histories_that_became_numbers(source):
    def load(**options):
        return (
            read(source, **options)
            if isinstance(source, str)
            else read_histories(source, **options)
        )

    with pytest.raises(InputError, match=r"leading zeros.*--occasions 4"):
        load()
    assert load(occasions=4) == HistoryData(ROWS)


def test_traits_groups_and_losses():
    text = "id,sex,t1,t2,t3,tagged2,mass,group,freq\n1,0,1,0,1,1,2.5,a,2\n2,1,1,1,0,0,NA,B,-3\n"
    data = read(text)
    assert data.histories.tolist() == [[1, 0, 1], [1, 1, 0]]
    assert (data.freq.tolist(), data.lost.tolist()) == ([2, 3], [False, True])
    assert (data.groups, list(data.covariates)) == (("a", "B"), ["sex", "tagged2", "mass"])
    np.testing.assert_array_equal(data.covariates["mass"], [2.5, np.nan])
    assert read(text, groups="Sex,group").groups == ("0 a", "1 B")
    assert read("ch,lost\n110,yes\n011,\n").lost.tolist() == [True, False]


def test_columns_that_may_or_may_not_be_frequencies():
    text = "ch,n\n110,2\n011,2\n111,3\n001,1\n"
    with pytest.raises(InputError, match="number of captures"):
        read(text)
    assert read(text.replace(",n", ",freq")).freq.sum() == 8
    assert "If 'Anzahl' holds frequencies" in read(text.replace(",n", ",Anzahl")).describe()


def test_frequencies_without_a_header():
    data = read_histories(np.array([[1, 0, 1, 12], [0, 1, 1, 1], [1, 1, 0, 7]]))
    assert (data.occasions, data.freq.tolist()) == (3, [12, 1, 7])
    assert "read as the frequencies" in data.describe()


@pytest.mark.parametrize(
    ("names", "periods"),
    [
        ("c11,c12,c21,c22,c23", (2, 3)),
        ("p1_1,p1_2,p1_3,p2_1,p2_2", (3, 2)),
        ("1.1,1.2,2.1,2.2,2.3", (2, 3)),
        ("y11,y12,y13,y14,y15", None),
    ],
)
def test_periods_from_the_headings(names, periods):
    data = read(f"{names}\n1,0,1,0,1\n0,1,1,0,0\n")
    assert (data.periods, data.times) == (periods, None)


def test_columns_are_put_in_order_of_time():
    names = sorted(f"t{j}" for j in range(1, 12))
    row = ",".join(str(int(name == "t10")) for name in names)
    assert read(f"{','.join(names)}\n{row}\n").histories[0].tolist().index(1) == 9
    packed = [f"c{p}{j}" for p in (1, 2) for j in range(1, 11)]
    data = read(",".join(packed) + "\n" + ",".join("1" * 20))
    assert (data.occasion_labels, data.periods) == (tuple(packed), (10, 10))
    dated = read("id,13 May 2020,1 May 2020,2 May 2020\nA,1,0,0\n")
    assert (dated.histories.tolist(), dated.times.tolist()) == ([[0, 0, 1]], [0, 1, 12])


@pytest.mark.parametrize(
    ("text", "groups", "freq", "covariates"),
    [
        ("110 1 0 12;\n011 0 1 15;\n110 0 1 9;\n", ("1", "2"), [1, 1, 1], ["cov1"]),
        ("110 1 0 1.5;\n011 1 1 2.5;\n", None, [1, 1], ["cov1", "cov2"]),
        ("110 12 3;\n011 0 5;\n", ("1", "2"), [12, 3, 5], []),
        ("/* GROUPS=2 */\n110 2 3 7;\n011 4 -5 8;\n", ("1", "2"), [2, 4, 3, 5], ["cov1"]),
        ("/* Group 1=Wet\nGroup 2=Dry */\n110 0 1;\n011 1 0;\n", ("Wet", "Dry"), [1, 1], []),
    ],
)
def test_mark_groups_and_covariates(text, groups, freq, covariates):
    data = read(text)
    assert (data.groups, data.freq.tolist()) == (groups, freq)
    assert list(data.covariates or ()) == covariates
    assert "--groups" in data.describe()


def test_ambiguous_mark_columns_need_the_option():
    text = "110 2 31;\n011 4 27;\n"
    with pytest.raises(InputError, match="--groups"):
        read(text)
    assert read(text, groups="Male, Female").groups == ("Male", "Female")
    assert read(text, groups=1).covariates["cov1"].tolist() == [31, 27]


REFUSED = [
    (CLEAN.replace("1,0,0,1", "1,2,0,1"), {}, "line 3, column 2: '2' is not 1"),
    (BARE.replace("1,0,0,1", "1,0,0,2"), {}, "line 2, column 4: '2' is not 1"),
    (BARE.replace("1,0,0,1", "l,0,0,1"), {}, "line 2, column 1: 'l' is not 1"),
    ("a,b,c\n1,0,1\n0,1,1\n1,1,o\n", {}, "line 4, column 3: 'o' is not 1"),
    (CLEAN.replace("1,0,0,1", "1,0,0"), {}, "line 3, column 4: the row is ragged"),
    (CLEAN.replace("1,0,0,1", "1,0,0,1,1"), {}, "line 3, column 5.*ragged"),
    ("ch\n0110\n101\n0010\n", {}, "line 3, column 1.*3 occasions, but the others have 4"),
    ("ch\n1.10011E+11\n1001\n", {"occasions": 12}, "line 2.*lost digits"),
    ("ch\n110010101011011000\n1011\n", {"occasions": 18}, "after the 15th"),
    ("ch\n0A1B\n1001\n", {}, "'A' at occasion 2"),
    ("ch,freq\n011,1.5\n", {}, "line 2, column 2.*whole"),
    ("ch,freq\n011,\n101,1\n", {}, "line 2, column 2.*frequency"),
    ("ch\n000\n", {}, "no animal"),
    ("011 1;\n101 1\n110 1;\n", {}, "line 2.*semicolon"),
    ("011 1;\n/* open\n101 1;\n", {"layout": "inp"}, "line 2.*never closed"),
    ("011 1 0;\n101 1;\n110 0 1;\n", {}, "line 2.*1 field, but the others have 2"),
    ("011 1;\n", {"groups": "a,b"}, "--groups gives 2 groups"),
    (CLEAN, {"groups": "sex"}, "no column is named 'sex'"),
    (CLEAN, {"period_length": "7d"}, "--period-length cuts an event log"),
    (CLEAN, {"occasions": 5}, "4 occasions, but --occasions is 5"),
    ("release,1,2,3\n1,21,16,9\n2,,22,15\n3,,,17\n", {}, "batchjax fit"),
]


@pytest.mark.parametrize(("text", "options", "message"), REFUSED, ids=[m for *_, m in REFUSED])
def test_bad_files_get_the_place_and_the_cause(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)
