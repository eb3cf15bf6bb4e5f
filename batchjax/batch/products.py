"""Products of survival and capture that are identified, though their factors are not."""

from typing import Any

import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.inference.estimates import Estimates
from batchjax.inference.links import LINKS
from batchjax.inference.rows import Row, name_rows, to_rows, wald_columns
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED


def identified_products(design: BatchDesign, estimates: Estimates) -> list[Row]:
    """Survival from one count to the next, with or without capture there, wherever the
    product is identified and its factors are not."""
    fitted, level = estimates.fitted, estimates.level
    lost = {
        name: estimates.quantities[name].columns["status"][0] == UNIDENTIFIED
        for name in ("phi", "p")
    }
    is_lost = lost["phi"][design.cell_rows[0]] & (design.chains.gap > 0)
    runs: dict[tuple[Any, ...], None] = {}
    for cohort in np.flatnonzero(is_lost.any(axis=1)):
        (phi, p), gap = design.cell_rows[:, cohort].tolist(), design.chains.gap[cohort].tolist()
        counts = np.append(-1, np.flatnonzero(design.taken[cohort]))
        for end in np.unique(np.searchsorted(counts, np.flatnonzero(is_lost[cohort]))):
            before, at = counts[end - 1 : end + 1]
            run = tuple(("phi", phi[t], gap[t]) for t in range(before + 1, at + 1) if gap[t])
            if lost["p"][p[at]]:
                run += (("p", p[at], 1.0),)
            if sum(lost[name][row] for name, row, _ in set(run)) > 1:
                runs[run] = None
    products = []
    for run in runs:
        log_value, jacobian, names = 0.0, np.zeros(len(fitted.theta)), []
        for name, row, power in run:
            block = design.parameters[name]
            predictor = design.parameters.predictors(name, fitted.theta)[row]
            value = block.link.inverse(predictor)
            log_value += power * np.log(value)
            jacobian[design.parameters.slices[name]] += (
                power * block.link.slope(predictor) / value * block.matrix[row]
            )
            names.append(name_rows([block.label(row)]) + ("" if power == 1 else f"^{power:g}"))
        logit = LINKS["logit"].predictor(np.exp(log_value))
        slope = jacobian[None] / max(-np.expm1(log_value), 1e-12)
        (found,) = to_rows(
            wald_columns(
                LINKS["logit"],
                slope,
                logit - slope @ fitted.theta,
                fitted.theta,
                fitted.covariance,
                fitted.redundant[:, :0],
                level,
            )
        )
        if found["status"] in (OK, BOUNDARY):
            products.append({"parameter": " * ".join(names), **found})
    return products
