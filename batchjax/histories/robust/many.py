"""Fitting many data sets of one shape together, for simulation studies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from batchjax.histories.robust import process, resampling
from batchjax.histories.robust.design import lay_out
from batchjax.histories.robust.estimates import QUANTITIES, STATUSES, N, PeriodEstimates
from batchjax.histories.robust.likelihood import Problems
from batchjax.histories.robust.options import choose, read_models
from batchjax.histories.robust.sequential import fit_sequential
from batchjax.histories.statistics import Statistics
from batchjax.inference.grid import Grid

METHODS = ("sequential", "combined", "kendall", "jolly-seber", "closed", "conditional")


class Column(NamedTuple):
    """One quantity over [data set, period]. NaN is a number that cannot be given."""

    estimate: np.ndarray
    se: np.ndarray
    status: np.ndarray


def estimate_many(
    statistics: Statistics,
    periods: Sequence[int],
    *,
    method: str = "sequential",
    model: Any = "M0",
    heterogeneity: Any = None,
    shape: Any = None,
    phi: str | None = None,
    p: str | None = None,
    c: str | None = None,
    variance: str = "autodiff",
    bootstrap: int = 0,
    seeds: Sequence[int] | None = None,
) -> dict[str, Column]:
    """``N``, ``phi``, ``p_star`` and ``births`` of each data set on the first axis.

    The options are those of ``robust``. Estimates are clipped, and the last period has no ``phi``
    or ``births``. The standard error of N is that of predicting the number alive.
    The conditional method also gives ``N_kendall``, which is (4.2), with no standard error.
    A bootstrap, with one of ``seeds`` for each data set, also gives ``log_N``, whose standard
    error is about the expected abundance.
    """
    models = read_models(periods, model, heterogeneity, shape)
    method = choose(method, METHODS, "method")
    conditional = method == "conditional"
    kinds = ("autodiff", "cla", "alt") if conditional else ("autodiff", "closed-form")
    variance, found = choose(variance, kinds, "variance"), {}
    if conditional:
        formulas = {"phi": phi, "p": p, "c": c}
        layout = lay_out(statistics.sampled[:1], models, Grid(len(periods)), formulas)
        problems = Problems(layout, statistics)
        optimum, spread = problems.maximise(problems.start())
        derived = problems.derive(optimum.theta, spread, optimum.converged, variance)
        estimates = derived.estimates
        kendall = derived.kendall(statistics)
        found["N_kendall"] = Column(kendall, np.nan * kendall, STATUSES[estimates.status[..., N]])
    else:
        fit = fit_sequential(statistics, models, method=method, variance=variance)
        estimates = fit.estimates

    if bootstrap:
        if conditional:
            fitted = process.from_likelihood(derived, statistics, models)
        else:
            fitted = process.from_sequential(fit, statistics, models)
        log_se = np.full_like(fitted.p, np.nan)
        for d, seed in enumerate(range(len(log_se)) if seeds is None else seeds):
            own = slice(d, d + 1)
            if np.isnan(estimates.value[own]).all():
                continue
            if conditional:
                refit = resampling.refit_likelihood(layout, optimum.theta[d])
            else:
                refit = resampling.refit_sequential(models, method)
            draws = resampling.resample(
                process.RobustProcess(*(x[own] for x in fitted)), refit, bootstrap, int(seed)
            )
            alone = PeriodEstimates(*(x[own] for x in estimates))
            estimates.se[own] = resampling.bootstrapped(
                alone, draws, logarithmic=not conditional
            ).se
            log_se[own] = resampling.spread(_log(draws.value[..., N]))
        status = STATUSES[estimates.status[..., N]]
        found["log_N"] = Column(_log(estimates.value[..., N]), log_se, status)

    columns = (estimates.clipped, estimates.se, STATUSES[estimates.status])
    return {
        name: Column(*(x[..., k] for x in columns)) for k, name in enumerate(QUANTITIES)
    } | found


def _log(size: np.ndarray) -> np.ndarray:
    return np.log(np.where(size > 0, size, np.nan))
