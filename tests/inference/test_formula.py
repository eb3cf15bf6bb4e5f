import numpy as np
import pytest

from batchjax.errors import InputError
from batchjax.inference.block import Variable, build_block
from batchjax.inference.fixed import parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.parameters import Parameters

OCCASION = np.tile(np.arange(1, 12), 2)
GROUP = np.repeat(["south", "north"], 11)
LABELS = {"group": GROUP, "occasion": OCCASION}
VARIABLES = {
    "time": Variable(OCCASION, ("occasion",)),
    "x": Variable(OCCASION * 1e6, ("occasion",)),
    "water temp": Variable(np.sqrt(OCCASION), ("occasion",)),
    "group": Variable(GROUP, ("group",)),
}


def block(text, fix=None):
    return build_block(Formula("p", text), "logit", LABELS, VARIABLES, parse_fixes(fix, ["p"]))


@pytest.mark.parametrize(
    ("text", "rows", "size", "saturated"),
    [
        ("~1", 1, 1, True),
        ("p~time", 11, 11, True),
        ("time * group", 22, 22, True),
        ("~time + group", 22, 12, False),
        ("~time + x", 11, 11, True),
        ("~x + I(x**2)", 11, 3, False),
        ("~poly(x, 2) + group", 22, 4, False),
        ("~bs(x, df=4)", 11, 5, False),
        ("~scale(`water temp`)", 11, 2, False),
        ("~I(group == 'north')", 2, 2, True),
        ("~I(time > 4)", 11, 2, True),
    ],
)
def test_the_working_basis_spans_the_formula(text, rows, size, saturated):
    made = block(text)
    assert (len(made.matrix), made.size, made.saturated) == (rows, size, saturated)
    np.testing.assert_allclose(made.terms.values @ made.to_coefficients, made.matrix, atol=1e-8)
    assert np.linalg.matrix_rank(made.matrix) == size
    again, _ = made.at(made.columns, rows)
    np.testing.assert_allclose(again, made.matrix, atol=1e-8)


def test_rows_keep_the_order_of_the_data():
    made = block("~time + group")
    assert made.labels["occasion"][:11].tolist() == list(range(1, 12))
    assert made.label(11) == {"parameter": "p", "group": "north", "occasion": 1}


def test_new_values_that_the_model_does_not_reach():
    aliased, _ = block("~time + x").at(
        {"time": np.array([2, 2, 40]), "x": np.array([2e6, 5.0, 4e7])}, 3
    )
    assert np.isnan(aliased).all(axis=1).tolist() == [False, True, True]


@pytest.mark.parametrize("text", ["~bs(x, df=4)", "~C(x)"])
def test_only_the_rows_beyond_a_transforms_range_are_unknown(text):
    matrix, _ = block(text).at({"x": np.array([0.0, 2e6])}, 2)
    assert np.isnan(matrix).all(axis=1).tolist() == [True, False]


def test_fixed_rows_leave_the_design():
    parameters = Parameters([block("~time", ["p[3]=1", "p[group=north]=0.25"])])
    assert parameters.size == 10
    values = parameters.values("p", parameters.start({"p": 0.4}))
    np.testing.assert_allclose(values, [0.4, 0.4, 1] + [0.4] * 8 + [0.25] * 11)


@pytest.mark.parametrize(
    "text",
    [
        "~open('made-by-a-formula', 'w')",
        "~I(__import__('os').getcwd())",
        "~np.log(x)",
        "~{x.sum()}",
        "~I([y for y in x])",
        "~I((lambda: 1)())",
        "~I(x[0])",
        "~I('a' * 9)",
        "~I(9**4**4**4)",
        "~poly(x, 100000)",
        "~(time + x + group)**99",
        "~C(time, contr.sum)",
        "~I(np)",
        "y ~ x",
        "~x +",
        "~",
        "~x | group",
        "~offset(x):group",
    ],
)
def test_formulas_that_are_refused(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="In the formula p~"):
        block(text)
    assert not list(tmp_path.iterdir())


def test_a_huge_design_is_refused_before_it_is_built():
    many = np.arange(20_000)
    with pytest.raises(InputError, match="limits are 5,000 parameters"):
        build_block(
            Formula("p", "~time"),
            "logit",
            {"occasion": many},
            {"time": Variable(many, ("occasion",))},
        )
