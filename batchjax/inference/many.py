"""Fit a model to each of its data sets. A single analysis takes the same steps."""

from typing import NamedTuple

import numpy as np

from batchjax.inference.estimates import Estimates, estimate
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.mixed import maximise_mixed
from batchjax.inference.model import Model
from batchjax.inference.rows import Quantity, unidentified
from batchjax.inference.search import maximum_likelihood
from batchjax.inference.variation import VARIATION, no_variation, variation_labels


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
        search = maximise_mixed if model.design.parameters.random else maximum_likelihood
        fits = search(model.likelihood(), start, restarts=restarts, seed=seed)
        maxima = Maxima.of(fits)
        if not model.refine(maxima):
            return fits
        start = maxima.theta


def derived(model: Model, estimates: Estimates) -> dict[str, Quantity]:
    """The model's derived quantities, and the standard deviations of any random terms."""
    fits, level = estimates.fits, estimates.level
    quantities = model.derived(Maxima.of(fits), estimates.quantities, level)
    if labels := variation_labels(model.design.parameters):
        each = [
            fit.variation.columns(level) if fit.variation else no_variation(len(labels))
            for fit in fits
        ]
        columns = {name: np.array([own[name] for own in each]) for name in each[0]}
        quantities[VARIATION] = Quantity(labels, columns)
    return quantities


def fit_stack(model: Model, level: float = 0.95) -> ManyFits:
    """The estimates that ``analyse`` gives by default, for every data set."""
    fits = maximise_model(model)
    hopeful = np.broadcast_to(model.hopeful(), len(fits))
    estimates = estimate(fits, model.design.targets(), level, hopeful=hopeful)
    fits, own = estimates.fits, estimates.quantities
    maxima = Maxima.of(fits)
    quantities = {
        name: Quantity(labels, unidentified(columns, ~hopeful[:, None]))
        for name, (labels, columns) in (own | derived(model, estimates)).items()
    }
    return ManyFits(quantities, maxima.optimum.converged & hopeful, maxima.optimum.value, fits)
