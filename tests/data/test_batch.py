import dataclasses
import pickle

import numpy as np
import pytest

from batchjax import BatchData, InputError

RELEASES = [21, 22, 17, 6]
RECAPTURES = [[0, 16, 9, 11], [0, 0, 15, 12], [0, 0, 0, 4], [0, 0, 0, 0]]


def changed(i, j, value):
    recaptures = np.array(RECAPTURES, float)
    recaptures[i, j] = value
    return recaptures


def test_only_cells_above_the_diagonal_count():
    noisy = np.array(RECAPTURES) + np.tril(np.full((4, 4), -7.5))
    assert BatchData(RELEASES, noisy) == BatchData(RELEASES, RECAPTURES)


def test_recaptures_may_sum_to_more_than_the_release():
    data = BatchData(RELEASES, RECAPTURES)
    assert data.recaptures[0].sum() > data.releases[0]


def test_it_is_immutable_and_leaves_the_callers_arrays_alone():
    releases = np.array(RELEASES, float)
    data = BatchData(releases, RECAPTURES)
    releases[0] = 99
    assert data.releases[0] == 21
    with pytest.raises(ValueError, match="read-only"):
        data.recaptures[0, 1] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        data.releases = releases


def test_equality_is_of_the_data_not_of_their_source():
    data = BatchData(RELEASES, changed(0, 2, np.nan))
    twin = dataclasses.replace(data, source="other.csv", notes=("x",))
    assert data == twin == pickle.loads(pickle.dumps(data))
    assert hash(data) == hash(twin)
    assert data != BatchData(RELEASES, changed(0, 2, 0))
    assert data != dataclasses.replace(data, times=[0, 1, 2, 4])
    assert data != dataclasses.replace(data, caught=[50] * 4)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"recaptures": changed(0, 2, -1)}, r"recaptures\[0, 2\]: the count -1 is negative"),
        ({"recaptures": changed(1, 3, 2.5)}, r"recaptures\[1, 3\].*2.5 is not a whole number"),
        ({"recaptures": changed(2, 3, 18)}, r"recaptures\[2, 3\]: 18 recaptures.*only 17"),
        ({"recaptures": changed(0, 1, np.inf)}, r"recaptures\[0, 1\].*limit"),
        ({"recaptures": [[0, 1], [0]]}, "rows of equal length"),
        ({"recaptures": np.zeros((3, 4))}, r"shape \(4, 4\)"),
        ({"releases": [21, np.nan, 17, 6]}, r"releases\[1\].*missing"),
        ({"releases": [2e12, 22, 17, 6]}, r"releases\[0\].*limit"),
        ({"releases": ["a", 1, 1, 1]}, "releases must be numbers"),
        ({"releases": [5], "recaptures": [[0]]}, "at least 2 occasions"),
        ({"releases": np.ones(5001)}, "5,001 occasions are more than the limit of 5,000"),
        ({"caught": [21, 38, 23, 33]}, r"caught\[2\].*23 on occasion 3 is below.*24 recaptures"),
        ({"times": [0, 2, 2, 3]}, "occasion 3 .* is not after occasion 2"),
        ({"times": [0, 1, np.nan, 3]}, "occasion 3 is not a finite"),
        ({"groups": ("a",)}, "a row for each group"),
        ({"occasion_labels": "abcd"}, "sequence of 4 names"),
    ],
)
def test_errors_name_the_cell(fields, message):
    with pytest.raises(InputError, match=message):
        BatchData(**{"releases": RELEASES, "recaptures": RECAPTURES, **fields})


def test_groups():
    with pytest.raises(InputError, match=r"recaptures\[1, 2, 3\] \(group 'b'\)"):
        BatchData([RELEASES] * 2, [RECAPTURES, changed(2, 3, 18)], groups=("a", "b"))
    with pytest.raises(InputError, match="different names"):
        BatchData([RELEASES] * 2, [RECAPTURES] * 2, groups=("a", "a"))
    data = BatchData([RELEASES] * 2, [RECAPTURES] * 2)
    assert data.groups == ("1", "2")
    assert repr(data) == "<BatchData: 4 occasions, 2 groups, 132 marked, 134 recaptures>"


def test_long_studies_and_huge_cohorts_are_legal():
    data = BatchData(np.full(1200, 1e9), np.full((1200, 1200), 1e8))
    assert data.counts.recaptures.shape == (1, 1200, 1200)


def test_describe_tells_a_missed_occasion_from_a_missing_cell():
    recaptures = changed(0, 3, np.nan)
    recaptures[:, 2], recaptures[2] = np.nan, 0
    text = BatchData([21, 22, 0, 6], recaptures, caught=[21, 20, np.nan, 30]).describe()
    assert text.startswith("Data: 4 occasions, 49 marked, 28 recaptures, 71 caught in all.")
    assert "Not sampled: occasion 3" in text
    assert "Not taken: 1 count" in text
    assert "than caught on occasion 2." in text


def test_describe_spells_out_control_characters():
    assert "\x1b" not in BatchData([RELEASES], [RECAPTURES], groups=("\x1b[2J",)).describe()
