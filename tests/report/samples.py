"""Results made up for the tests of output, which need no fit."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

import batchjax as bj
from batchjax.inference.result import Result, estimate_table


def batch_result(occasions=6, groups=(None,), **changes):
    """A fit with every conventional table, and a fixed, a boundary and an unidentified estimate."""
    rng = np.random.default_rng(0)
    k, named = occasions, groups != (None,)
    lag = np.arange(k) - np.arange(k)[:, None]
    means = np.where(lag > 0, 80 * 0.3 * 0.7 ** np.abs(lag), 0)
    recaptures = rng.binomial(80, means / 80, size=(len(groups), k, k))
    releases = np.full((len(groups), k), 80)
    data = bj.BatchData(
        releases if named else releases[0],
        recaptures if named else recaptures[0],
        groups=groups if named else None,
    )
    rows, counts = [row("p", None, 0.3, 0.02)], []
    for g, group in enumerate(groups):
        rows += [
            row("phi", 1, 0.9, np.nan, group=group, fixed=True),
            row("phi", 2, 1.0, np.nan, group=group, lower=0.81, upper=1.0, status="boundary"),
            *(row("phi", j, rng.uniform(0.5, 0.8), 0.05, group=group) for j in range(3, k - 1)),
            row("phi", k - 1, np.nan, np.nan, group=group, status="unidentified"),
            *(row("N", j, rng.uniform(300, 500), 40, group=group) for j in range(1, k + 1)),
        ]
        counts += [
            (group, i + 1, j + 1, recaptures[g, i, j], means[i, j])
            for i, j in zip(*np.triu_indices(k, 1), strict=True)
        ]
    expected = pd.DataFrame(counts, columns=["group", "cohort", "occasion", "observed", "expected"])
    expected = expected if named else expected.drop(columns="group")
    expected["residual"] = (expected.observed - expected.expected) / np.sqrt(expected.expected)
    mean = expected.expected / 0.3
    alive = expected.drop(columns=["observed", "expected", "residual"])
    values = np.linspace(0.24, 0.36, 9)
    terms = ["phi:Intercept", "p:Intercept"]
    result = Result(
        analysis="fit",
        method="exact",
        converged=True,
        loglik=-124.984186,
        aic=253.968372,
        n_parameters=2,
        estimates=estimate_table(rows),
        coefficients=pd.DataFrame({"term": terms, "estimate": [0.42, -1.4], "se": [0.11, 0.13]}),
        vcov=pd.DataFrame([[0.012, -0.01], [-0.01, 0.017]], index=terms, columns=terms),
        tables={
            "expected": expected,
            "alive": alive.assign(mean=mean, lower=0.8 * mean, upper=1.2 * mean),
            "profile": pd.DataFrame(
                {
                    "parameter": "p",
                    "value": values,
                    "loglik": -124.984186 - (50 * values - 15) ** 2 / 2,
                }
            ),
            "models": pd.DataFrame(
                {
                    "model": ["phi~1 p~1", "phi~time p~1"],
                    "aic": [258.0, 254.0],
                    "weight": [0.12, 0.88],
                }
            ),
            "goodness": pd.DataFrame({"statistic": ["pearson"], "value": [51.2], "df": [48]}),
        },
        model={"phi": "~time", "p": "~1", "fix": ("phi[1]=0.9",), "times": None, "level": 0.95},
        data=data,
        diagnostics={"lattice_error": 1e-12, "plan": {"bytes": 4096, "limit": np.inf}},
        warnings=("phi at occasion 2 is on the boundary",),
        provenance={"versions": {"batchjax": "0.1.0"}, "device": "cpu", "seed": 0},
    )
    return dataclasses.replace(result, **changes)


def row(parameter, occasion, estimate, se, **more):
    limits = {"lower": estimate - 2 * se, "upper": estimate + 2 * se}
    values = {"parameter": parameter, "occasion": occasion, "estimate": estimate, "se": se}
    return values | limits | {"fixed": False} | more


def small_result(**changes):
    """The least that a result can hold. It has no plot, so it saves at once."""
    estimates = estimate_table([{"parameter": "N", "status": "unidentified"}])
    least = {"analysis": "closed", "method": "M0", "converged": True, "estimates": estimates}
    return Result(**least | changes)


def assert_same(got, wanted):
    """Equal in value and in type, all the way down."""
    if isinstance(wanted, np.generic):
        wanted = wanted.item()
    if isinstance(wanted, Mapping):
        assert list(got) == list(wanted)
        return assert_same(list(got.values()), list(wanted.values()))
    assert type(got) is type(wanted)
    if dataclasses.is_dataclass(wanted):
        for field in dataclasses.fields(wanted):
            assert_same(getattr(got, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, pd.DataFrame):
        pd.testing.assert_frame_equal(got, wanted, check_exact=True)
    elif isinstance(wanted, list | tuple):
        for pair in zip(got, wanted, strict=True):
            assert_same(*pair)
    elif isinstance(wanted, np.ndarray | float):
        np.testing.assert_array_equal(got, wanted, strict=True)
    else:
        assert got == wanted


HOSTILE = ("<script>alert(1)</script>", "=1+1", r"$\frac{$", "_under", "[red]\x1b[2J\u202e")
