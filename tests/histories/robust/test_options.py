from dataclasses import replace

import pytest

import batchjax as bj
from batchjax.histories.robust.options import read_changes, read_periods
from batchjax.options import spell_periods
from tests.histories.robust.studies import PERIODS, sample, study

DATA = sample(study("M0"))[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": None}, "--periods"),
        ({"periods": [5, 5]}, "add up to 10 occasions"),
        ({"periods": "6,-6"}, "holds '-6'"),
        ({"periods": [5.5, 6.5]}, "holds 5.5"),
        ({"periods": [12, 0]}, "holds 0"),
        ({"periods": 12}, "two or more primary periods"),
        ({"periods": "999999x9"}, "add up to 8999991"),
        ({"model": "Mbh"}, "must be one of M0, Mt"),
        ({"model": "M0,Mt"}, "2 values; give one, or one for each of the 4"),
        ({"heterogeneity": "chao"}, "applies to the models Mh and Mth"),
        ({"model": "Mh", "periods": "6x2"}, "3 or more occasions"),
        ({"model": "Mh", "shape": 2}, "only where heterogeneity is poisson or gamma"),
        ({"model": "Mh", "heterogeneity": "poisson", "shape": 1}, "not 1 for poisson"),
        ({"model": "Mh", "heterogeneity": "gamma", "shape": "wide"}, "shape is 'wide'"),
        ({"method": "kendall", "phi": "~1"}, "phi needs the conditional method"),
        ({"constrained": True, "phi": "~1"}, "which phi implies"),
        ({"constrained": True, "variance": "closed-form"}, "do not hold under constraints"),
        ({"variance": "cla"}, "With the sequential method"),
        ({"variance": "autodiff", "bootstrap": 100}, "Keep one"),
        ({"bootstrap": 1}, "bootstrap is 1"),
        ({"change": "1:5"}, "two periods from 1 to 4"),
        ({"change": "3-2:4"}, "two periods from 1 to 4"),
        ({"level": 95}, "level is 95"),
        ({"seed": -1}, "seed is -1"),
        ({"phi": "~1", "times": "0,1,2"}, "each of the 4"),
        ({"phi": "~secondary"}, "'secondary' is unknown"),
        ({"model": "Mh", "p": "~1"}, "cannot be combined with heterogeneity"),
        ({"model": "Mt", "p": "~1"}, "Keep one"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(bj.InputError, match=message):
        bj.robust(DATA, **{"periods": PERIODS} | options)


def test_spellings():
    assert read_periods("3, 5, 2x2", DATA) == read_periods([3.0, 5, 2, 2], DATA) == (3, 5, 2, 2)
    assert spell_periods(PERIODS) == "3,5,2x2"
    assert read_changes((1, 3), 4) == read_changes([(1, 3)], 4) == [(range(1), range(2, 3))]


def test_a_result_is_repeated_by_its_recorded_options_and_survives_saving(tmp_path):
    fit = bj.robust(DATA, periods=PERIODS, model="mh,MH,m0,Mb", heterogeneity="Gamma", change="1:3")
    (tmp_path / "fit.json").write_text(fit.to_json())
    loaded = bj.load(tmp_path / "fit.json")
    assert loaded.estimates.equals(fit.estimates)
    assert bj.robust(loaded.data, **loaded.model).estimates.equals(fit.estimates)


def test_per_takes_the_periods_times_from_the_data():
    data = bj.simulate("robust", periods="4x3", N=200, phi=0.8, p=0.3).data
    dated = replace(data, times=[28 * (j // 3) + j % 3 for j in range(12)])
    plain, daily = bj.robust(data, phi="~1"), bj.robust(dated, phi="~1", per=14)
    by_period, by_fortnight = (
        x.estimates.query("parameter == 'phi'")["estimate"].item() for x in (plain, daily)
    )
    assert by_fortnight**2 == pytest.approx(by_period, rel=1e-5)
