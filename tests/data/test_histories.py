import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from batchjax import HistoryData, InputError

ROWS = [[1, 0, 1], [0, 1, 1]]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"histories": [[1, 0, 2], [0, 1, 1]]}, r"histories\[0, 2\] is 2"),
        ({"histories": np.array([[1, 0, 1], [257, 1, 1]])}, r"histories\[1, 0\] is 257"),
        ({"histories": [[1, 0.5, 1], [0, 1, 1]]}, r"histories\[0, 1\] is 0.5"),
        ({"histories": [[1, 0], [1]]}, "equal length"),
        ({"histories": [1, 0, 1]}, "a row for each history"),
        ({"freq": [1, -2]}, r"freq\[1\].*lost="),
        ({"freq": [1.5, 2]}, r"freq\[0\].*whole"),
        ({"freq": [1, np.nan]}, r"freq\[1\] is missing"),
        ({"freq": [1]}, "each of the 2 histories"),
        ({"lost": [0, 2]}, r"lost\[1\]"),
        ({"group": ["a", None]}, r"group\[1\] is missing"),
        ({"covariates": {"mass": [1.0]}}, "covariate 'mass'"),
        ({"periods": [2, 2]}, "add up to 4 occasions, but each history has 3"),
        ({"periods": [3, 0]}, "periods holds 0"),
        ({"times": [3, 2, 1]}, "must increase"),
    ],
)
def test_errors_name_the_cell(fields, message):
    with pytest.raises(InputError, match=message):
        HistoryData(**{"histories": ROWS, **fields})


def test_strings_and_nan_and_equality():
    data = HistoryData(["1.1", "011"], group=["a", "b"], covariates={"x": [1, None]})
    assert data.histories.tolist() == [[1, -1, 1], [0, 1, 1]]
    rows = [[1, np.nan, 1], [0, 1, 1]]
    assert data == HistoryData(rows, [1, 1], group=["a", "b"], covariates={"x": [1, np.nan]})
    assert data != HistoryData(rows, group=["a", "b"], covariates={"x": [1, 2]})
    assert repr(data) == "<HistoryData: 3 occasions, 2 groups, 2 marked>"


def test_rows_with_no_capture_are_left_out_with_a_note():
    data = HistoryData([[0, 0, 0], *ROWS], [5, 1, 2], group=["x", "a", "b"])
    assert (data.freq.tolist(), data.groups) == ([1, 2], ("a", "b"))
    assert "Left out 5 animals" in data.describe()


@given(st.integers(0, 10**6), st.integers(2, 6))
def test_to_batch_equals_a_count_of_each_animal(seed, k):
    rng = np.random.default_rng(seed)
    rows, freq = rng.integers(0, 2, (30, k)), rng.integers(0, 4, 30)
    data = HistoryData(rows, freq, group=rng.choice(["a", "b"], 30))
    batch = data.to_batch()
    expected = np.zeros((len(data.groups), k, k))
    for history, n, group in zip(data.histories.tolist(), data.freq, data.group, strict=True):
        expected[data.groups.index(group), history.index(1)] += n * np.array(history)
    assert batch.groups == data.groups
    assert (batch.releases == np.diagonal(expected, axis1=1, axis2=2)).all()
    assert (batch.recaptures == np.triu(expected, 1)).all()
    assert (batch.caught == expected.sum(axis=1)).all()


def test_to_batch_keeps_unsampled_occasions_missing():
    batch = HistoryData(["11.1.", "10.01", "01.11"]).to_batch()
    nan = np.nan
    np.testing.assert_array_equal(batch.recaptures[:2], [[0, 1, nan, 1, nan], [0, 0, nan, 1, 1]])
    np.testing.assert_array_equal(batch.caught, [2, 2, nan, 2, nan])


def test_to_batch_keeps_losses():
    batch = HistoryData(["100", "101", "110"], [4, 2, 1], lost=[1, 1, 0]).to_batch()
    assert (batch.releases.tolist(), batch.caught.tolist()) == ([3, 0, 0], [7, 1, 2])
    batch = HistoryData(["110", "101"], [2, 1], lost=[1, 0]).to_batch()
    assert (batch.recaptures[0].tolist(), batch.removed[0].tolist()) == ([0, 2, 1], [0, 2, 0])
