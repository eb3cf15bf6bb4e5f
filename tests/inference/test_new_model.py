"""A model that the package does not know gets its inference from one class and one table entry."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import xlog1py, xlogy

import batchjax as bj
from batchjax.families import FAMILIES, Family
from batchjax.inference.analyse import analyse
from batchjax.inference.autodiff import autodiff_objective
from batchjax.inference.design import Design
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.model import Model
from batchjax.inference.parameters import Parameters
from batchjax.options import Inference


# Known fates: of the animals followed over each interval, some live and the rest die.
def kernel(theta, matrix, lived, died):
    logit = matrix @ theta
    return (lived * jax.nn.log_sigmoid(logit) + died * jax.nn.log_sigmoid(-logit)).sum()


def lay_out(data, options):
    k = data.occasions
    block = Grid(k).block(Formula("s", options["s"]), "logit", np.diag(np.arange(k) < k - 1)[None])
    described = {"analysis": "known_fate", "method": "binomial", "options": {"s": options["s"]}}
    return Design(parameters=Parameters([block]), data=data, **described)


class KnownFate(Model):
    def __init__(self, design):
        self.design = design

    def likelihood(self):
        block, data = self.design.parameters["s"], self.design.data
        lived = np.diag(data.recaptures, 1)
        shared = (block.matrix[block.index], lived, data.releases[:-1] - lived)
        return Likelihood(autodiff_objective(kernel, shared=shared), self.design.parameters)

    def start(self):
        return self.design.parameters.start({"s": 0.5})[None]


def known_fate(data, *, s="~1", method="binomial", **inference):
    return analyse(KnownFate(lay_out(data, {"s": s})), Inference(**inference))


FAMILY = Family(bj.read_batch, known_fate, {"method": "binomial"}, lay_out, {"s": "s"})

FOLLOWED, LIVED = np.array([40, 50, 30]), np.array([30, 25, 30])
DATA = bj.BatchData([*FOLLOWED, 0], np.diag(LIVED, 1))


def loglik(s):
    return (xlogy(LIVED, s) + xlog1py(FOLLOWED - LIVED, -s)).sum()


def test_estimates_and_flags():
    table = known_fate(DATA, s="~time").estimates
    assert table["status"].tolist() == ["ok", "ok", "boundary"]
    np.testing.assert_allclose(table["estimate"], LIVED / FOLLOWED, atol=1e-6)
    np.testing.assert_allclose(table["se"][:2], np.sqrt([0.75 * 0.25 / 40, 0.25 / 50]), rtol=1e-5)


def test_profiles():
    row, best = known_fate(DATA, intervals="profile").estimates.iloc[0], 85 / 120
    ends = [brentq(lambda s: loglik(best) - loglik(s) - 1.9207294, x, best) for x in (0.1, 0.99)]
    assert [row["lower"], row["upper"]] == pytest.approx(ends, abs=1e-5)


def test_a_comparison_and_a_prediction(monkeypatch):
    monkeypatch.setitem(FAMILIES, "known-fate", FAMILY)
    found = bj.compare(DATA, ["s~1", "s~time"], analysis="known-fate")
    constant, varying = loglik(85 / 120), loglik(LIVED / FOLLOWED)
    assert found.tables["models"]["model"].tolist() == ["s~time", "s~1"]
    assert found.tables["models"]["aic"].tolist() == pytest.approx(
        [6 - 2 * varying, 2 - 2 * constant]
    )
    assert found.tables["tests"]["statistic"].item() == pytest.approx(2 * (varying - constant))
    assert "Model-averaged" in found.summary()
    predicted = bj.predict(known_fate(DATA, s="~time"), {"time": [2]})
    assert predicted["estimate"].item() == pytest.approx(0.5)


def test_a_model_that_cannot_simulate_says_so():
    with pytest.raises(bj.InputError, match="cannot simulate"):
        known_fate(DATA, bootstrap=10)
