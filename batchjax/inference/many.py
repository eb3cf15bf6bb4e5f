"""Fit a model to each of its data sets. A single analysis takes the same steps."""

from typing import NamedTuple

import numpy as np

from batchjax.inference.estimates import estimate
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.model import Model
from batchjax.inference.rows import Quantity, unidentified
from batchjax.inference.search import maximum_likelihood
from batchjax.status import BOUNDARY


class ManyFits(NamedTuple):
    """What every estimator gives for a stack of data sets."""

    quantities: dict[str, Quantity]
    converged: np.ndarray
    loglik: np.ndarray | None = None
    fits: list[Fitted] | None = None  # where a likelihood was climbed


def maximise_model(model: Model, restarts: int | None = None, seed: int = 0) -> list[Fitted]:
    """Each data set's maximum, on a likelihood that is accurate there."""
    start = model.start()
    while True:
        fits = maximum_likelihood(model.likelihood(), start, restarts=restarts, seed=seed)
        maxima = Maxima.of(fits)
        if not model.refine(maxima):
            return fits
        start = maxima.theta


def fit_stack(model: Model, level: float = 0.95) -> ManyFits:
    """The estimates that ``analyse`` gives by default, for every data set."""
    fits, targets = maximise_model(model), model.design.targets()
    maxima, hopeful = Maxima.of(fits), np.broadcast_to(model.hopeful(), len(fits))
    own = {name: Quantity(x.labels, maxima.wald(x, level)) for name, x in targets.items()}
    on_edge = np.any([(x.columns["status"] == BOUNDARY).any(axis=1) for x in own.values()], axis=0)
    for row in np.flatnonzero(on_edge & hopeful):
        profiled = estimate(fits[row], targets, level)
        fits[row] = profiled.fitted
        for name, quantity in profiled.quantities.items():
            for column, values in quantity.columns.items():
                own[name].columns[column][row] = values[0]
    maxima = Maxima.of(fits)
    quantities = {
        name: Quantity(labels, unidentified(columns, ~hopeful[:, None]))
        for name, (labels, columns) in (own | model.derived(maxima, own, level)).items()
    }
    return ManyFits(quantities, maxima.optimum.converged & hopeful, maxima.optimum.value, fits)
