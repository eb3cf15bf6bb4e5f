"""How closely a fit follows each count."""

from typing import NamedTuple

import numpy as np

from batchjax.inference.fitted import Fitted
from batchjax.runs.design import RunDesign
from batchjax.runs.process import arrival, chances

_STEP = 1e-6


class Leverage(NamedTuple):
    """The share of each count's variance that the fit takes up."""

    cells: np.ndarray  # [release, recovery]
    releases: np.ndarray  # of each release's recaptures in all
    unmarked: np.ndarray


def leverage(design: RunDesign, fitted: Fitted) -> Leverage:
    data, (p, run, cells) = design.data, chances(design, fitted.theta)
    capture, _, *travel = predictors = design.predictors_at(fitted.theta)
    matrix = design.linear[0]
    of_log_p = design.parameters["p"].link.slope(capture) / np.maximum(p, 1e-300)
    # Each part is the slope of the cells in one predictor, and that predictor's rows of theta.
    by_column = cells * of_log_p, matrix[0]
    by_row = []
    for number, step in enumerate(np.eye(len(travel))[..., None] * _STEP, 2):
        ahead, behind = (arrival(*np.exp(predictors[2:] + x)) for x in (step, -step))
        by_row.append(((ahead - behind) / (2 * _STEP) * p * data.watched, matrix[number]))

    def variance(rows: np.ndarray) -> np.ndarray:
        return ((rows @ fitted.inverse) * rows).sum(axis=1)

    of_cells = by_column[0] ** 2 * variance(by_column[1])
    for slope, rows in by_row:
        of_cells += 2 * slope * by_column[0] * (rows @ fitted.inverse @ by_column[1].T)
        for other, theirs in by_row:
            of_cells += slope * other * ((rows @ fitted.inverse) * theirs).sum(axis=1)[:, None]
    of_totals = by_column[0] @ by_column[1] + sum(x.sum(axis=1)[:, None] * y for x, y in by_row)
    total = cells.sum(axis=1)
    return Leverage(
        data.released[:, None] * of_cells / np.maximum(cells * (1 - cells), 1e-300),
        data.released * variance(of_totals) / np.maximum(total * (1 - total), 1e-300),
        run * p * data.trapped * variance(matrix[1] + of_log_p[:, None] * matrix[0]),
    )
