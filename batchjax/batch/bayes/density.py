"""The log posterior of a batch-mark model, with every latent count summed out."""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.batch.bayes.hierarchy import Hierarchy, unpack
from batchjax.batch.bayes.priors import Prior, log_prior
from batchjax.batch.bayes.sampler import Density
from batchjax.batch.engine import packing
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.engine.retention import retention_predictor
from batchjax.batch.joint.likelihood import CLOSED_FORM
from batchjax.batch.packed import safe_widths
from batchjax.inference.compiled import bucket, compiled, pad_to, rows_of
from batchjax_kernels.batch import differentiable, study
from batchjax_kernels.batch.anchored import Anchor, anchor_at
from batchjax_kernels.batch.chain import Cohort
from batchjax_kernels.unmarked import likelihood

_LARGEST_ANCHOR = 64_000_000  # bytes
_MOST_RUNS = 3  # each is compiled apart


class _Arrays(NamedTuple):
    prior: Prior
    layout: study.CellDesign
    taken: Any
    cohorts: Cohort
    anchor: Anchor | None
    unmarked: Any  # each group's matrix, offset and Series; None without a joint model
    hierarchy: Hierarchy | None
    trial: Any  # of mark loss: those retained, the ages and those checked; or None


class _Static(NamedTuple):
    links: study.Links
    widths: differentiable.Widths
    states: int


def posterior(
    objective: MarkedObjective,
    mode: np.ndarray,
    prior: Prior,
    hierarchy: Hierarchy | None,
    unmarked: Any,
    states: int,
) -> Density:
    """The density for the sampler. ``states`` is the size of the unmarked animals' lattice."""
    design = objective.design
    # No cohort is padded: the sampler's time is all in their sums.
    count, size = len(design.taken), design.parameters.size
    layout = objective.layout
    matrix = pad_to(layout.matrix[..., : design.size], (*layout.matrix.shape[:2], size))  # type: ignore[arg-type]
    layout = study.CellDesign(
        matrix,
        layout.offset,
        layout.row[:, :count],
        layout.gap[:count],
        layout.place[:count],
        retention=retention_predictor(design, size),
    )
    cells = rows_of(objective.cells, 0)
    cohorts = packing.pack(cells.released, cells.recaptures, cells.net)
    trial = design.trial and (design.counts.retained, *design.trial)
    taken = pad_to(design.taken.astype(float), layout.gap.shape)
    widths = safe_widths(cohorts)._replace(together=objective.placement.platform != "cpu")
    anchor = _anchor(objective, mode, cohorts, widths.dense)
    arrays = _Arrays(prior, layout, taken, cohorts, anchor, unmarked, hierarchy, trial)
    return Density(log_posterior, arrays, _Static(design.links, widths, states))


def _anchor(
    objective: MarkedObjective, mode: np.ndarray, cohorts: Any, width: int
) -> Anchor | None:
    """None where the cohorts are not small, or their transitions would take too much memory."""
    numbers = cohorts.released, cohorts.counts, cohorts.returned
    if not 0 < 8 * cohorts.counts.size * width**2 < min(_LARGEST_ANCHOR, objective.budget.size / 4):
        return None
    inputs = objective.latent.sum_inputs(mode[: objective.design.size], objective.layout)
    tilt = np.concatenate([chunk[-1] for chunk in inputs])[: len(cohorts.counts)]
    with jax.enable_x64(True):
        found = jax.device_get(compiled(anchor_at, "width", optimise=False)(*numbers, tilt, width))
    low, high = packing.state_range(*numbers)
    widest = np.maximum.accumulate((high - low).max(axis=0)[::-1])[::-1] + 1
    sizes = [bucket(size, 4) for size in widest[widest > 1]]
    # A run goes on until the states are half as wide.
    starts = [0] if sizes else []
    for state, size in enumerate(sizes):
        starts += [state] if 2 * size <= sizes[starts[-1]] and len(starts) < _MOST_RUNS else []
    runs = tuple(
        found.runs[0][start:end, :, : sizes[start], : sizes[start]].copy()
        for start, end in pairwise([*starts, len(sizes)])
    )
    return found._replace(runs=runs)


def log_posterior(point: jax.Array, arrays: _Arrays, static: _Static) -> jax.Array:
    """It is -inf where it cannot be computed, which the sampler reports as a divergence."""
    theta, total = unpack(point, arrays.hierarchy) if arrays.hierarchy else (point, jnp.zeros(()))
    rates = study.cell_rates(theta, arrays.layout, static.links)
    rates = rates._replace(log_miss=rates.log_miss * arrays.taken)
    total += log_prior(theta, arrays.prior)
    total += differentiable.log_loglik(rates, arrays.cohorts, static.widths, arrays.anchor)
    if arrays.trial:
        total += study.trial_loglik(theta, *arrays.trial, arrays.layout.retention)  # type: ignore[call-arg]

    def group(own: tuple[Any, ...]) -> jax.Array:
        matrix, offset, series = own
        inputs = jnp.matmul(matrix, theta, precision="highest") + offset
        closed = static.states == CLOSED_FORM
        centre = None if closed else likelihood.locate(inputs, series, static.links)
        return likelihood.loglik(inputs, series, centre, static.links, static.states)

    if arrays.unmarked is not None:
        total += jax.vmap(group)(arrays.unmarked).sum()
    return jnp.where(jnp.isfinite(total), total, -np.inf)
