"""Open models fitted to many data sets of one shape together, for simulation studies."""

from typing import NamedTuple

import numpy as np

from batchjax.errors import InputError
from batchjax.histories.open import likelihood
from batchjax.histories.open.abundance import Columns, Redundancy, abundance
from batchjax.histories.open.counts import OccasionCounts, Strata
from batchjax.histories.open.design import OpenDesign, build_model, follows_cohorts, labels_used
from batchjax.histories.open.jolly_seber import closed_form, closed_form_loglik
from batchjax.histories.open.options import model_name
from batchjax.histories.statistics import Statistics
from batchjax.inference.covariance import covariance, redundant_directions
from batchjax.inference.fitted import best_of
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid
from batchjax.inference.optimiser import Objective, Optimum, maximise
from batchjax.inference.rows import wald_columns

_LANES = 64
_POORLY_DETERMINED = 0.5  # a standard error on the scale of the link
_SHIFTS = (-1.5, 1.5)


class OpenStack(NamedTuple):
    """``estimates[parameter][column]`` has a row for each data set.

    The columns are ``estimate``, ``se``, ``lower``, ``upper`` and ``status``. Their second axis
    has one place for a constant parameter, and otherwise runs over its occasions.
    """

    estimates: dict[str, Columns]
    loglik: np.ndarray
    converged: np.ndarray


def estimate_many(
    statistics: Statistics,
    *,
    model: str = "popan",
    phi: str = "~1",
    p: str = "~1",
    births: str = "~time",
    times: np.ndarray | None = None,
    per: float = 1.0,
    level: float = 0.95,
) -> OpenStack:
    """Fit each data set of ``summarise(stacked, periods, group=data_set)``.

    The formulas may name ``time`` and ``Time``, and do not apply to Jolly-Seber. An estimate on
    the boundary has no interval here. CJS gives ``phi`` and ``p``; Jolly-Seber adds ``N`` and
    ``births``; the superpopulation model adds ``initial`` and ``superpopulation`` to those.
    """
    name, counts = model_name(model), OccasionCounts.of(statistics)
    sets, k = counts.first.shape
    grid = Grid(k, times=times, per=per)
    if not counts.sampled.all():
        raise InputError("To be fitted together, data sets must have a sample on every occasion.")
    if name == "jolly-seber":
        found = closed_form(counts, grid.gaps, level).columns
        return OpenStack(found, closed_form_loglik(counts), np.ones(sets, bool))
    texts = {"phi": phi, "p": p} | ({"initial": "~1", "births": births} if name == "popan" else {})
    formulas = {parameter: Formula(parameter, text) for parameter, text in texts.items()}
    if follows_cohorts(labels_used(grid, formulas.values(), ())):
        raise InputError("To be fitted together, data sets cannot have age or cohort effects.")
    template = OccasionCounts(*np.ones((6, 1, k)))._replace(sampled=np.ones((1, k), bool))
    strata = Strata(template, np.zeros(1, int), np.zeros(1, int), {})
    built = build_model(grid, strata, formulas, {"phi": "logit", "p": "logit"})
    counts = counts.take(np.s_[:, None])
    optimum = _search(built, counts)
    spread = covariance(optimum.hessian, optimum.gradient)
    redundancy = _redundancy(built, template)
    estimates = {
        parameter: wald_columns(
            block.link,
            built.parameters.widen(parameter),
            block.offset,
            optimum.theta,
            spread,
            redundancy.directions,
            level,
        )
        for parameter, block in built.parameters.blocks.items()
    }
    if built.has_entries:
        sizes, total = abundance(built, optimum.theta, spread, redundancy, counts, level)
        estimates["N"] = {column: values[:, 0] for column, values in sizes.items()}
        estimates["superpopulation"] = total
    loglik = optimum.value - (counts.factorials[:, 0] if built.has_entries else 0)
    return OpenStack(estimates, loglik, optimum.converged)


def _search(model: OpenDesign, counts: OccasionCounts) -> Optimum:
    """Climb from the moment estimates, and from either side of them where the data are sparse."""
    parameters = model.parameters
    objective, start = likelihood.stacked_objective(model, counts, _LANES), model.start(counts)
    optimum = maximise(objective, start, parameters.kinds)
    spread = covariance(optimum.hessian, optimum.gradient)
    rates = np.concatenate([parameters.widen("phi"), parameters.widen("p")])
    sparse = (spread.variance(rates) > _POORLY_DETERMINED**2) | ~spread.estimable(rates)
    rows = np.flatnonzero(sparse.any(axis=1) | ~optimum.converged)
    trade = np.zeros(parameters.size)
    trade[parameters.slices["phi"]], trade[parameters.slices["p"]] = 1, -1
    for shift in _SHIFTS if len(rows) else ():
        again = maximise(objective, start[rows] + shift * trade, parameters.kinds, rows=rows)
        pairs = (np.stack(pair, axis=1) for pair in zip(optimum.take(rows), again, strict=True))
        both = Optimum(*(pair.reshape(-1, *pair.shape[2:]) for pair in pairs))
        for field, best in zip(optimum, both.take(best_of(both, 2)), strict=True):
            field[rows] = best
    return optimum


def _redundancy(model: OpenDesign, template: OccasionCounts) -> Redundancy:
    def objective_of(model: OpenDesign, counts: OccasionCounts) -> Objective:
        return likelihood.stacked_objective(model, counts.take(None), _LANES)

    point = np.random.default_rng(0).uniform(-0.5, 0.5, model.parameters.size)
    information = likelihood.expected_information(model, template, point, objective_of)
    return Redundancy(point, redundant_directions(information))
