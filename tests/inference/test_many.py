"""Fits of a stack of sparse data sets are those that each gets alone, in every family."""

import numpy as np
import pytest

import batchjax as bj
from batchjax.batch import many as batch
from batchjax.histories.closed import many as closed
from batchjax.histories.open import many as opened
from batchjax.histories.robust import many as robust
from batchjax.histories.statistics import Statistics, summarise


def draw(kind, count=12, **settings):
    return [bj.simulate(kind, seed=seed, **settings).data for seed in range(count)]


def stacked(sets, periods):
    return Statistics.stacked([summarise(x, periods) for x in sets])


def assert_same(many, sets, analyse):
    """Returns the statuses met, so that a test can show that its data are sparse."""
    statuses = set()
    for i, data in enumerate(sets):
        try:
            alone = analyse(data)
        except bj.EstimationError:
            assert not many.converged[i]
            continue
        assert many.converged[i] == alone.converged
        if many.loglik is not None:
            assert many.loglik[i] == pytest.approx(alone.loglik, abs=1e-6)
        for row in alone.estimates.to_dict("records"):
            if row["parameter"] not in many.quantities or "corrected" in row.get("model", ""):
                continue
            labels, columns = many.quantities[row["parameter"]]
            places = [
                j for j, x in enumerate(labels) if row["occasion"] in (None, x.get("occasion"))
            ]
            assert columns["status"][i, places[0]] == row["status"], (i, row)
            names = ("estimate", "se", "lower", "upper")
            found = [columns[name][i, places[0]] for name in names]
            np.testing.assert_allclose(found, [row[x] for x in names], 2e-3, 1e-5, err_msg=str(i))
            statuses.add(row["status"])
    return statuses


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"phi": "~time"}, {"method": "huggins"}, {"recruitment": "poisson"}],
    ids=str,
)
def test_batch_marks(options):
    sets = draw("batch", N=90, occasions=5, phi=0.4, p=0.3)
    arrays = (
        np.array([getattr(x, name) for x in sets]) for name in ("releases", "recaptures", "caught")
    )
    many = batch.estimate_many(*arrays, **options)
    assert assert_same(many, sets, lambda x: bj.fit(x, **options)) >= {"ok", "boundary"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"model": "cjs"}, {"model": "cjs", "phi": "~time"}, {"model": "popan"}, {"model": "js"}],
    ids=str,
)
def test_open_populations(options):
    sets = draw("open", N=90, occasions=5, phi=0.4, p=0.3)
    many = opened.estimate_many(stacked(sets, [1] * 5), **options)
    assert assert_same(many, sets, lambda x: bj.open(x, **options)) >= {"ok", "boundary"}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"phi": "~time", "p": "~1"}, {"phi": "~1"}, {}], ids=str)
def test_robust_designs(options):
    sets = draw("robust", N=20, periods="4x3", phi=0.7, p=0.15)
    method = "conditional" if options else "sequential"
    many = robust.estimate_many(stacked(sets, [3] * 4), [3] * 4, method=method, **options)
    assert assert_same(many, sets, lambda x: bj.robust(x, **options)) >= {"ok", "boundary"}


def test_closed_populations():
    sets = draw("closed", N=15, occasions=4, p=0.15)
    many = closed.estimate_many(stacked(sets, [4]), model="Mt")
    many = many._replace(
        converged=many.converged & (many.quantities["N"].columns["status"][:, 0] != "unidentified")
    )
    assert assert_same(many, sets, lambda x: bj.closed(x, model="Mt")) >= {"ok", "boundary"}
