"""Fitting many data sets of one shape together, for simulation studies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from batchjax.histories.robust import process, resampling, tables
from batchjax.histories.robust.design import RobustDesign
from batchjax.histories.robust.estimates import N, PeriodEstimates
from batchjax.histories.robust.model import RobustModel
from batchjax.histories.robust.options import read_models
from batchjax.histories.robust.sequential import fit_sequential
from batchjax.histories.statistics import Statistics
from batchjax.inference.compiled import rows_of
from batchjax.inference.fitted import Maxima
from batchjax.inference.grid import Grid
from batchjax.inference.many import ManyFits, fit_stack
from batchjax.inference.refits import refit_simulations, summarise_refits, use_percentiles
from batchjax.inference.rows import Quantity
from batchjax.inference.variation import VARIATION
from batchjax.options import Inference, choice

METHODS = ("sequential", "combined", "kendall", "jolly-seber", "closed", "conditional")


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
    level: float = 0.95,
) -> ManyFits:
    """``N``, ``phi``, ``p_star`` and ``births`` in each period, as ``robust`` gives them.

    The conditional method also gives ``N_kendall``, which is (4.2), with no standard error.
    A bootstrap, with one of ``seeds`` for each data set, also gives ``log_N``, whose standard
    error is about the expected abundance.
    """
    models = read_models(periods, model, heterogeneity, shape)
    method, inference = choice("method", method, METHODS), Inference(bootstrap=bootstrap)
    conditional = method == "conditional"
    kinds = ("autodiff", "cla", "alt") if conditional else ("autodiff", "closed-form")
    variance, further = choice("variance", variance, kinds), {}
    if conditional:
        design = RobustDesign(statistics, models, Grid(len(periods)), {"phi": phi, "p": p, "c": c})
        stack = RobustModel(design, statistics, variance)
        found = fit_stack(stack, level)
        assert found.fits
        demography = stack.demography(Maxima.of(found.fits))
        estimates, kendall = demography.estimates, demography.kendall(statistics)
        further["N_kendall"] = {"estimate": kendall, "se": np.nan * kendall}
    else:
        fit = fit_sequential(
            statistics, models, method=method, variance=variance, wide=bool(bootstrap)
        )
        estimates = fit.estimates
        found = ManyFits({}, np.isfinite(estimates.value).any(axis=(1, 2)))
        source = process.from_sequential(fit, statistics, models) if bootstrap else None

    if bootstrap:
        log_se = np.full(estimates.value.shape[:2], np.nan)
        for row in np.flatnonzero(found.converged).tolist():
            own, seed = slice(row, row + 1), int(row if seeds is None else seeds[row])
            if conditional:
                alone = RobustModel(design, rows_of(statistics, own), variance)
                draws = _refit(alone, found, row, replace(inference, seed=seed, level=level))
            else:
                seeded = replace(inference, seed=seed)
                draws = resampling.resample_sequential(rows_of(source, own), models, method, seeded)
            one: PeriodEstimates = rows_of(estimates, own)
            estimates.se[own] = resampling.bootstrapped(one, draws, logarithmic=not conditional).se
            log_se[own] = resampling.spread(_log(draws.value[..., N]))
        further["log_N"] = {"estimate": _log(estimates.value[..., N]), "se": log_se}

    quantities = tables.quantities(estimates, statistics, [None], level)
    if conditional:
        by_period = design.parameters["phi"].index
        survival = {name: x[:, by_period] for name, x in found.quantities["phi"].columns.items()}
        quantities["phi"] = Quantity(quantities["phi"].labels, survival)
        mixed = [name for name in found.quantities if name.endswith(" mean") or name == VARIATION]
        quantities |= {name: found.quantities[name] for name in mixed}
    labels, sizes = quantities["N"]
    for name, columns in further.items():
        quantities[name] = Quantity(labels, columns | {"status": sizes["status"]})
    return found._replace(quantities=quantities)


def _refit(model: RobustModel, found: ManyFits, row: int, inference: Inference) -> resampling.Draws:
    """Bootstrap one data set, and give its survival percentile intervals."""
    assert found.fits
    refits = refit_simulations(model, found.fits[row], inference.bootstrap, inference.seed)
    labels, columns = found.quantities["phi"]
    rows = Quantity(labels, rows_of(columns, [row])).rows()
    use_percentiles(summarise_refits({"phi": rows}, refits, inference.level), refits)
    for name in ("se", "lower", "upper"):
        columns[name][row] = [each[name] for each in rows]
    return resampling.Draws.of(refits)


def _log(size: np.ndarray) -> np.ndarray:
    return np.log(np.where(size > 0, size, np.nan))
