"""Open models fitted to many data sets of one shape together, for simulation studies."""

import numpy as np

from batchjax.errors import InputError
from batchjax.histories.open.counts import OccasionCounts, one_stratum
from batchjax.histories.open.design import OpenDesign, follows_cohorts, labels_used
from batchjax.histories.open.jolly_seber import closed_form, closed_form_loglik
from batchjax.histories.open.model import open_model
from batchjax.histories.open.options import model_name
from batchjax.histories.statistics import Statistics
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid
from batchjax.inference.many import ManyFits, fit_stack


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
) -> ManyFits:
    """Fit each data set of ``summarise(stacked, periods, group=data_set)``.

    The formulas may name ``time`` and ``Time``, and do not apply to Jolly-Seber. CJS gives ``phi``
    and ``p``; Jolly-Seber adds ``N`` and ``births``; the superpopulation model adds ``initial`` and
    ``superpopulation`` to those.
    """
    name, counts = model_name(model), OccasionCounts.of(statistics)
    k = counts.first.shape[1]
    grid = Grid(k, times=times, per=per)
    if not counts.sampled.all():
        raise InputError("To be fitted together, data sets must have a sample on every occasion.")
    if name == "jolly-seber":
        found = closed_form(counts, grid.gaps, level).quantities
        return ManyFits(found, counts.recaught.any(axis=1), closed_form_loglik(counts))
    texts = {"phi": phi, "p": p} | ({"initial": "~1", "births": births} if name == "popan" else {})
    formulas = {parameter: Formula(parameter, text) for parameter, text in texts.items()}
    if follows_cohorts(labels_used(grid, formulas.values(), ())):
        raise InputError("To be fitted together, data sets cannot have age or cohort effects.")
    template = OccasionCounts(*np.ones((6, 1, k)))._replace(sampled=np.ones((1, k), bool))
    design = OpenDesign(grid, one_stratum(template), formulas, {"phi": "logit", "p": "logit"})
    return fit_stack(open_model(design, counts.take(np.s_[:, None])), level)
