"""Simulated runs past a trap."""

import inspect
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.limits import MAX_STRATA, check_limit
from batchjax.data.runs import RunData
from batchjax.errors import InputError
from batchjax.options import number, numbers
from batchjax.runs.passage import SHARES, passed_by
from batchjax.runs.process import arrival, draw_recaptures
from batchjax.studies import settings as check
from batchjax.studies.draws import Draw, Simulator

_SPREAD = 0.5


class RunPlan(NamedTuple):
    """The settings that ``simulate`` and ``design`` share. Arrays are by stratum."""

    total: int
    shares: np.ndarray
    released: np.ndarray
    p: np.ndarray
    trapped: np.ndarray
    run_sd: float
    travel: float | None
    spread: float
    travel_sd: float

    def data(self, recaptures: np.ndarray, unmarked: np.ndarray) -> RunData:
        missing = np.where(self.trapped, 0, np.nan)
        return RunData(self.released, recaptures + missing, unmarked + missing)


def run_plan(
    *,
    N: Any,
    p: Any,
    releases: Any,
    occasions: Any = None,
    entry: Any = None,
    run_sd: Any = 0.0,
    travel: Any = None,
    spread: Any = None,
    travel_sd: Any = None,
    missing: Any = None,
) -> RunPlan:
    released = check.releases_by_occasion(releases, occasions)
    k = len(released)
    check_limit(k, MAX_STRATA, "strata")
    if travel is None and (spread, travel_sd) != (None, None):
        raise InputError("spread and travel_sd need travel, the median travel time in strata.")
    bell = np.exp(-(np.linspace(-3, 3, 2 * k + 1)[1::2] ** 2) / 2)
    untrapped = np.zeros(0) if missing is None else numbers("missing", missing, 1, k, whole=True)
    return RunPlan(
        number("N", N, 1, check.MAX_COUNT, whole=True),
        check.entry_shares(bell / bell.sum() if entry is None else entry, k, "stratum"),
        released,
        check.probabilities("p", p, k, "stratum"),
        ~np.isin(np.arange(1, k + 1), untrapped),
        check.logit_sd("run_sd", run_sd),
        None if travel is None else number("travel", travel, 0.01, k),
        _SPREAD if spread is None else number("spread", spread, 0.01, 5),
        check.logit_sd("travel_sd", travel_sd or 0),
    )


def run_simulator(**settings: Any) -> Simulator:
    """Exactly ``N`` unmarked fish pass. Noise moves them among the strata."""
    plan = run_plan(**settings)
    k, p = len(plan.p), plan.p * plan.trapped
    steady = {"total": plan.total, "run": plan.total * plan.shares, "p": plan.p}

    def timing(run: np.ndarray) -> dict[str, float]:
        times = passed_by(np.arange(1.0, k + 1), run)
        return {f"passed_{share}": time for share, time in zip(SHARES, times, strict=True)}

    def draw(rng: np.random.Generator) -> Draw:
        weights = plan.shares * np.exp(rng.normal(0, plan.run_sd, k))
        expected = steady | {"run": plan.total * weights / weights.sum()}
        run, passing = rng.multinomial(plan.total, weights / weights.sum()), np.eye(k)
        if plan.travel is not None:
            median = plan.travel * np.exp(rng.normal(0, plan.travel_sd, k))
            passing = arrival(median, np.full(k, plan.spread))
            expected |= {"travel": median, "spread": plan.spread}
        data = plan.data(draw_recaptures(rng, plan.released, passing * p), rng.binomial(run, p))
        return Draw(data, expected | timing(expected["run"]), {"run": run} | timing(run))

    return Simulator(draw, None, {"p": plan.p}, steady)


run_simulator.__signature__ = inspect.signature(run_plan)  # type: ignore[attr-defined]
