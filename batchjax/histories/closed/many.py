"""A closed model fitted to many data sets of one length together, for simulation studies."""

import numpy as np

from batchjax.errors import InputError
from batchjax.histories.closed.corrected import corrected, has_correction
from batchjax.histories.closed.fitting import fit, quantity
from batchjax.histories.closed.likelihood import ClosedCounts
from batchjax.histories.closed.models import choose
from batchjax.histories.statistics import Statistics
from batchjax.inference.many import ManyFits
from batchjax.inference.rows import Columns


def estimate_many(
    statistics: Statistics,
    *,
    model: str = "M0",
    heterogeneity: str | None = None,
    shape: float | None = None,
    bias_corrected: bool = False,
    level: float = 0.95,
) -> ManyFits:
    """Fit one log-linear model to each data set of ``summarise(stacked, [t], group=data_set)``.

    Gives ``N``, and without ``bias_corrected`` also ``p`` and ``c`` where all animals share them.
    """
    specs = choose(model, heterogeneity, shape)
    if len(specs) != 1 or specs[0].model == "coverage":
        raise InputError("Name one log-linear model, and for Mh or Mth one heterogeneity.")
    (spec,), (_, periods, t) = specs, statistics.catches.shape
    if periods != 1 or not statistics.sampled.all() or statistics.lost.any():
        raise InputError("Closed models need one period, sampled throughout, with no losses.")
    if obstacle := spec.obstacle(t):
        raise InputError(f"{spec.name} cannot be fitted: {obstacle}.")
    sample = ClosedCounts(*(array[:, 0] for array in statistics[:3]))
    rates: dict[str, Columns] = {}
    if not bias_corrected:
        found = fit(spec, sample, level)
        size, converged, rates = found.columns(sample.caught, level), found.converged, found.rates
    elif has_correction(spec, t):
        size, converged = corrected(spec, sample, level)
    else:
        raise InputError(f"{spec.name} has no bias correction for {t} occasions.")
    occasions = np.arange(1, t + 1)
    quantities = {name: quantity(name, x, occasions) for name, x in ({"N": size} | rates).items()}
    return ManyFits(quantities, converged)
