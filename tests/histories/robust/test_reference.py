"""Every robust-design fit of Rcapture 1.4-4 in the reference values."""

import numpy as np
import pytest

import batchjax as bj
from tests.histories.robust.studies import column

FITS = {
    "6x5 M0": {},
    "6x5 Mh-Darroch": {"model": "Mh"},
    "6x5 Mh-Poisson(1.5)": {"model": "Mh", "heterogeneity": "poisson", "shape": 1.5},
    "first 3x5 Mt": {"model": "Mt"},
    "first 3x5 Mth-Darroch": {"model": "Mth"},
}
ROWS = [f"{name} unconstrained" for name in FITS]
ROWS += [f"{name} constrained" for name in ("6x5 M0", "6x5 Mh-Darroch", "first 3x5 Mt")]


@pytest.fixture(scope="module")
def voles(shared):
    return bj.read_histories(shared / "data" / "mvole.csv")


def test_no_reference_row_is_left_out(rcapture_reference):
    assert {f"mvole {row}" for row in ROWS} == {key for key in rcapture_reference if "x5" in key}


@pytest.mark.parametrize("row", ROWS)
def test_rcapture(row, voles, rcapture_reference):
    name, kind = row.rsplit(" ", 1)
    count = 3 if "first" in name else 6
    data = bj.HistoryData(voles.histories[:, : 5 * count], voles.freq)
    fit = bj.robust(data, periods=[5] * count, constrained=kind == "constrained", **FITS[name])
    reference = rcapture_reference[f"mvole {row}"]
    for parameter in ("N", "phi", "p_star", "births"):
        estimate, se = (np.array(reference[parameter][key]) for key in ("estimate", "se"))
        edge = (estimate >= 1) & (parameter == "phi")
        np.testing.assert_allclose(column(fit, parameter), np.where(edge, 1, estimate), rtol=1e-4)
        np.testing.assert_allclose(column(fit, parameter, "se"), np.where(se, se, np.nan), 0.01)
        assert list(column(fit, parameter, "status")) == list(np.where(edge, "boundary", "ok"))
    assert fit.diagnostics["deviance"] == pytest.approx(reference["deviance"], rel=1e-6)


def test_clipped_survival_keeps_its_value_and_is_named(voles, rcapture_reference):
    fit = bj.robust(voles, model="Mh")
    peer = rcapture_reference["mvole 6x5 Mh-Darroch unconstrained"]["phi"]["estimate"][4]
    assert column(fit, "phi", "unclipped")[4] == pytest.approx(peer, rel=1e-4)
    assert "Survival was above 1 in period 5" in fit.warnings[0]


@pytest.mark.parametrize(
    ("peer", "options"),
    [("Mb", {"model": "Mb"}), ("Mh Gamma3.5", {"model": "Mh", "heterogeneity": "gamma"})],
)
def test_the_first_period_is_its_closed_fit(peer, options, voles, rcapture_reference):
    first = bj.robust(voles, **options).estimates.iloc[0]
    reference = rcapture_reference["mvole period 1 closed"][peer]
    assert first["estimate"] == pytest.approx(reference["N"], rel=1e-4)
    assert first["se"] == pytest.approx(reference["se"], rel=0.01)
