import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from batchjax import HistoryData, InputError
from batchjax.histories.statistics import captures, group_index, summarise


@settings(max_examples=40)
@given(st.lists(st.integers(1, 4), min_size=2, max_size=5), st.integers(0, 1000))
def test_statistics_agree_with_counting_animal_by_animal(periods, seed):
    rng = np.random.default_rng(seed)
    histories = rng.random((30, sum(periods))) < 0.3
    histories[0, 0] = True
    data = HistoryData(
        histories, rng.integers(0, 4, 30) + (np.arange(30) == 0), lost=rng.random(30) < 0.2
    )
    found = summarise(data, periods)

    parts = np.split(data.histories, np.cumsum(periods)[:-1], axis=1)
    seen = np.column_stack([part.any(axis=1) for part in parts])
    for i, part in enumerate(parts):
        before, after = seen[:, :i].any(axis=1), seen[:, i + 1 :].any(axis=1)
        assert found.n[i] == data.freq @ seen[:, i]
        assert found.u[i] == data.freq @ (seen[:, i] & ~before)
        assert found.v[i] == data.freq @ (seen[:, i] & ~after)
        assert found.w[i] == data.freq @ (before & (seen[:, i] | after))
        assert found.lost[i] == data.freq @ (seen[:, i] & ~after & data.lost)
        assert found.sampled[i].sum() == periods[i]
        for j in range(periods[i]):
            assert found.catches[i, j] == data.freq @ part[:, j]
            assert found.first[i, j] == data.freq @ (seen[:, i] & (part.argmax(axis=1) == j))
            assert found.frequencies[i, j] == data.freq @ (part.sum(axis=1) == j + 1)


def test_groups_keep_their_order_and_their_own_unsampled_occasions():
    data = HistoryData(["1.01", "0110", "0.11"], [2, 3, 4], group=["west", "east", "west"])
    names, index = group_index(data)
    found = summarise(data, [2, 2], group=index)
    assert names == ["west", "east"]
    assert found.n.tolist() == [[2, 6], [3, 3]]
    assert found.sampled[:, 0].tolist() == [[True, False], [True, True]]


def test_an_occasion_sampled_for_some_animals_only_is_refused():
    with pytest.raises(InputError, match="occasion 2 is marked as not sampled for some"):
        summarise(HistoryData(["1.01", "0110"]), [2, 2])


def test_captures_are_found_across_the_pieces_of_a_large_table():
    data = HistoryData(np.random.default_rng(0).random((3000, 211)) < 0.02)
    np.testing.assert_array_equal(captures(data), np.nonzero(data.histories))
