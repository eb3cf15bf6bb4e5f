"""How precise the total of a run will be, and how many fish must be marked."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logit

from batchjax.errors import EstimationError, InputError
from batchjax.inference.covariance import covariance
from batchjax.runs.design import RunDesign
from batchjax.runs.likelihood import Catches, RunObjective
from batchjax.runs.process import arrival
from batchjax.status import OK
from batchjax.studies.runs import RunPlan, run_plan

_MOST_TIMES = 1e6  # the largest multiple of the releases that is tried


def plan_run(
    settings: Mapping[str, Any], p_sd: float, targets: Mapping[str, float]
) -> dict[str, Any]:
    """The row of the table ``precision``."""
    is_given = settings.get("releases") is not None
    plan = run_plan(**{"releases": 1, **settings})
    if (
        not plan.released.any()
        or not (0 < plan.p.min() <= plan.p.max() < 1)
        or not plan.shares.all()
    ):
        raise InputError("A plan needs some releases, p between 0 and 1, and no entry of 0.")
    error = _standard_error(plan, p_sd, is_smooth="run_sd" in settings)
    if np.isnan(error(1)):
        raise EstimationError(
            "This design does not determine the total. To estimate strata from the others, give "
            "run_sd and a single p."
        )
    row: dict[str, Any] = {"parameter": "total", "occasion": None, "value": float(plan.total)}
    if is_given:
        row |= {"se": error(1), "cv": error(1) / plan.total}
    if targets:
        wanted = targets.get("target_se") or targets["target_cv"] * plan.total
        factor, bounds = np.nan, np.log([1 / plan.released.max(), _MOST_TIMES])
        if error(_MOST_TIMES) < wanted:
            factor = np.exp(bounds[0])
            if error(factor) > wanted:
                factor = np.exp(brentq(lambda x: error(np.exp(x)) - wanted, *bounds))
        needed = np.ceil(plan.released * factor)
        row |= (
            {"factor_needed": factor} if np.ptp(plan.released) else {"releases_needed": needed[0]}
        )
        row["total_needed"] = needed.sum()
    return row | {"status": OK}


def _standard_error(plan: RunPlan, p_sd: float, is_smooth: bool) -> Callable[[float], float]:
    """The total's error as a function of a multiple of the releases, from the information at the
    expected counts. The variances of the random effects are taken as known."""
    k, travels = len(plan.p), plan.travel is not None
    run, truth = plan.total * plan.shares, [logit(plan.p), np.log(plan.total * plan.shares)]
    passing, sds = np.eye(k), {"p": p_sd, "run": plan.run_sd, "travel": plan.travel_sd}
    fixed = {
        "p": "time" if np.ptp(plan.p) else "1",
        "run": "poly(Time,2)" if is_smooth and k > 3 else "time",
    }
    if plan.travel is not None:
        passing = arrival(np.full(k, plan.travel), np.full(k, plan.spread))
        truth += [np.full(k, np.log(x)) for x in (plan.travel, plan.spread)]
        fixed |= {"travel": "1", "spread": "1"}
    options = {name: f"~{x}+(1|time)" if sds.get(name) else f"~{x}" for name, x in fixed.items()}
    # The design needs only to know which counts are taken, and whether fish can pass later.
    pattern = np.eye(k, k, int(travels)) * (plan.released > 0)[:, None]
    design = RunDesign.lay_out(plan.data(pattern, np.ones(k)), options | {"p_link": "logit"})
    parameters, p = design.parameters, plan.p * plan.trapped
    recaptures = plan.released[:, None] * passing * p
    objective = RunObjective(design, [Catches(recaptures, run * p)])
    (counts,) = objective.counts
    no_marks = counts._replace(released=0 * counts.released, recaptures=0 * counts.recaptures)
    both, unmarked = (objective.in_theta(np.array(truth), x)[2] for x in (counts, no_marks))
    prior = np.array([*(sds[x.parameter] ** -2 for x in parameters.random), 0])[parameters.owner]
    (of_capture, of_run), missed = design.linear[0][:2], run * (1 - p)
    slope = missed @ (of_run - p[:, None] * of_capture)

    def error(factor: float) -> float:
        spread = covariance(unmarked + factor * (both - unmarked) - np.diag(prior), 0 * slope)
        is_known = spread.estimable(slope / missed.sum())
        return float(np.sqrt(spread.variance(slope) + missed.sum())) if is_known else np.nan

    return error
