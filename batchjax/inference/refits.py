"""The parametric bootstrap of any model that simulates, and the intervals that it gives."""

from collections.abc import Mapping

import numpy as np

from batchjax.inference import goodness
from batchjax.inference.bootstrap import Streams, percentile_summary, run_replicates
from batchjax.inference.covariance import covariance
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.mixed import FIRST_VARIANCE, maximise_mixed
from batchjax.inference.model import Refits, Simulates
from batchjax.inference.rows import Row, name_rows, to_rows
from batchjax.inference.variation import VARIATION
from batchjax.status import OK, UNIDENTIFIED

_CONVERGED, _DISCREPANCIES = " converged", " discrepancies"  # no quantity's name has a space first


def refit_simulations(
    model: Simulates,
    fitted: Fitted,
    replicates: int,
    seed: int,
    *,
    cells: goodness.Cells | None = None,
) -> Refits:
    """Simulate from the fit and refit. With its ``cells``, also measure each refit's misfit."""
    targets = model.design.targets()
    start = np.where(np.abs(fitted.theta) > 25, 4 * np.sign(fitted.theta), fitted.theta)

    def run(rngs: Streams) -> dict[str, np.ndarray]:
        if fitted.variation:
            copies, maxima, plausible = _refit_mixed(model, fitted, start, rngs[0])
        else:
            copies = model.simulate(fitted, fitted.theta, rngs)
            likelihood, rows = copies.likelihood(), np.arange(len(rngs))
            found = likelihood.climb(np.tile(start, (len(rows), 1)), rows, likelihood.refit_goal)
            spread = covariance(found.hessian, found.gradient)
            maxima = plausible = Maxima(found, spread, fitted.redundant[None])
        draws = {name: plausible.wald(target)["estimate"] for name, target in targets.items()}
        draws |= model.draws(fitted, copies, maxima, plausible.theta)
        if fitted.variation:
            refit = maxima.variations[0]
            draws[VARIATION] = (refit.sd if refit else np.nan * fitted.variation.sd)[None]
        if cells is not None:
            counted = goodness.large_enough(cells)
            draws[_DISCREPANCIES] = goodness.discrepancies(copies.cells(maxima), counted)
        return draws | {_CONVERGED: maxima.optimum.converged}

    chunk = 1 if fitted.variation else model.at_a_time(replicates)
    found = run_replicates(run, replicates, seed, chunk)
    good = found.pop(_CONVERGED)
    draws = {name: values[good] for name, values in found.items()}
    discrepancies = draws.pop(_DISCREPANCIES, None)
    return Refits(draws, discrepancies, int(good.sum()), int((~good).sum()))


def _refit_mixed(
    model: Simulates, fitted: Fitted, start: np.ndarray, rng: np.random.Generator
) -> tuple[Simulates, Maxima, Maxima]:
    """One replicate with new random effects, and with its smooths as they were fitted.

    A refit estimates its own effects, and not the real ones. So the last result is the fit plus
    that refit's error.
    """
    assert fitted.variation
    parameters, sd = fitted.parameters, np.append(fitted.variation.sd, 0)
    drawn = rng.normal(size=parameters.size) * sd[parameters.owner]
    truth = np.where(parameters.grouped, drawn, fitted.theta)
    copies = model.simulate(fitted, truth, [rng])
    first = np.where(parameters.grouped, drawn, start)[None]
    variances = np.maximum(fitted.variation.variances, FIRST_VARIANCE / 10)
    maxima = Maxima.of(maximise_mixed(copies.likelihood(), first, restarts=0, variances=variances))
    theta = fitted.theta + maxima.theta - truth
    return copies, maxima, maxima._replace(optimum=maxima.optimum._replace(theta=theta))


def summarise_refits(
    rows: Mapping[str, list[Row]], refits: Refits, level: float
) -> list[tuple[Row, Row]]:
    """Each row that has an estimate and draws, with its standard error and percentile interval."""
    return [
        (row, summary)
        for name, each in rows.items()
        if name in refits.draws and refits.used > 1
        for row, summary in zip(
            each, to_rows(percentile_summary(refits.draws[name], level)), strict=True
        )
        if row["status"] != UNIDENTIFIED
    ]


def use_percentiles(summaries: list[tuple[Row, Row]], refits: Refits) -> list[str]:
    """Replace Wald intervals, and return warnings. On the boundary the bootstrap fails, so
    profiles stay there."""
    if refits.used < 2:
        return ["Too few bootstrap refits converged, so the intervals are Wald intervals."]
    incomplete = []
    for row, summary in summaries:
        if row["status"] == OK and not row.get("fixed"):
            row.update({name: summary[name] for name in ("se", "lower", "upper")})
            row["interval"] = "bootstrap"
            if summary["used"] < refits.used or not np.isfinite(summary["se"]):
                incomplete.append(row)
    if not incomplete:
        return []
    return [
        f"Some bootstrap refits gave no finite estimate of {name_rows(incomplete)}. The table "
        "`bootstrap` shows how many were used."
    ]
