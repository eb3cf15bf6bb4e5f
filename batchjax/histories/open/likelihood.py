"""The likelihood of a ``OpenDesign``, in the form that the optimiser takes."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.histories.open.counts import OccasionCounts
from batchjax.histories.open.design import CAPTURE, ENTRY, SURVIVAL, OpenDesign
from batchjax.inference.autodiff import autodiff_objective, bucket, pad_to
from batchjax.inference.optimiser import Derivatives, Objective
from batchjax_kernels.links import log_probabilities
from batchjax_kernels.loglinear import IMPOSSIBLE
from batchjax_kernels.open_population import first_capture_loglik, recapture_loglik

_CHUNK_ENTRIES = 500_000  # cells x parameters that are differentiated at a time
_SMALL_CELLS = 256  # below this, arithmetic is free and only the number of programs matters
_NO_INFORMATION = 1e-11


def _loglik(
    links: tuple[str, str],
    has_entries: bool,
    theta: jax.Array,
    index: jax.Array,
    counts: OccasionCounts,
    design: jax.Array,
    offset: jax.Array,
    gaps: jax.Array,
) -> jax.Array:
    def stratum(rows: jax.Array, own: OccasionCounts) -> jax.Array:
        survival, capture, entry = (
            design[rows[at]] @ theta + offset[rows[at]] for at in (SURVIVAL, CAPTURE, ENTRY)
        )
        log_capture, log_miss = log_probabilities(capture, links[1])
        logs = (
            gaps * log_probabilities(survival[:-1], links[0])[0],
            jnp.where(own.sampled, log_capture, IMPOSSIBLE),
            jnp.where(own.sampled, log_miss, 0.0),
        )
        total = recapture_loglik(*logs, own.recaught, own.missed, own.vanished)
        if has_entries:
            total += first_capture_loglik(*logs, jnp.exp(entry), own.first)
        return total

    return jnp.sum(jax.vmap(stratum)(index, counts))


@cache
def _program(links: tuple[str, str], has_entries: bool) -> Callable[..., jax.Array]:
    return partial(_loglik, links, has_entries)


def _program_of(model: OpenDesign) -> Callable[..., jax.Array]:
    links = model.parameters["phi"].link.name, model.parameters["p"].link.name
    return _program(links, model.has_entries)


def objective(model: OpenDesign, counts: OccasionCounts) -> Objective:
    """The objective of one data set, summed over chunks of strata and padded to shared shapes."""
    strata, occasions = counts.first.shape
    size, k = model.parameters.size, bucket(occasions, 8)
    small = strata * k <= _SMALL_CELLS
    width = bucket(size, 24 if small else 1)
    chunk = min(bucket(strata, 2 if small else 1), bucket(max(_CHUNK_ENTRIES // (k * width), 1)))
    chunks = -(-strata // chunk)

    def split(array: np.ndarray, fill: int = 0) -> np.ndarray:
        inner = (*array.shape[1:-1], k)
        return pad_to(array, (chunks * chunk, *inner), fill).reshape(chunks, chunk, *inner)

    rows, constant = bucket(len(model.design), 64), model.has_entries * counts.factorials.sum()
    padded = autodiff_objective(
        _program_of(model),
        each=(split(model.index, -1), OccasionCounts(*map(split, counts))),
        shared=(
            pad_to(model.design, (rows, width)),
            pad_to(model.offset, (rows,)),
            pad_to(model.gaps, (k - 1,), 1),
        ),
        optimise=chunks > 1 or chunk * k * width**2 > _CHUNK_ENTRIES,
    )

    def summed(theta: np.ndarray, _: np.ndarray) -> Derivatives:
        theta = pad_to(theta, (len(theta), width))
        totals = padded(theta, np.zeros(len(theta), int))
        for number in range(1, chunks):
            for total, part in zip(totals, padded(theta, np.full(len(theta), number)), strict=True):
                total += part
        return totals[0] - constant, totals[1][:, :size], totals[2][:, :size, :size]

    return summed


def stacked_objective(model: OpenDesign, counts: OccasionCounts, lanes: int) -> Objective:
    """The objectives of the data sets along the first axis of ``counts``."""
    index = np.broadcast_to(model.index, (len(counts.first), *model.index.shape))
    shared = model.design, model.offset, model.gaps
    return autodiff_objective(_program_of(model), each=(index, counts), shared=shared, lanes=lanes)


def expected_counts(model: OpenDesign, counts: OccasionCounts, theta: np.ndarray) -> OccasionCounts:
    """The counts expected at ``theta``, with no losses. CJS takes the first captures as given."""
    phi, p, entries = model.cells(theta)
    survival = phi**model.gaps
    chi = np.ones_like(p)
    for j in reversed(range(len(model.gaps))):
        chi[:, j] = 1 - survival[:, j] + survival[:, j] * (1 - p[:, j + 1]) * chi[:, j + 1]
    marked, unmarked = np.zeros_like(p), entries.copy()
    first = unmarked * p if model.has_entries else counts.first
    for j in range(len(model.gaps)):
        marked[:, j + 1] = (marked[:, j] + first[:, j]) * survival[:, j]
        if model.has_entries:
            unmarked[:, j + 1] += (unmarked[:, j] - first[:, j]) * survival[:, j]
            first[:, j + 1] = unmarked[:, j + 1] * p[:, j + 1]
    recaught, missed = marked * p, marked * (1 - p) * (1 - chi)
    return OccasionCounts(
        first, recaught, missed, (first + recaught) * chi, 0 * chi, counts.sampled
    )


def expected_information(
    model: OpenDesign,
    counts: OccasionCounts,
    theta: np.ndarray,
    objective_of: Callable[[OpenDesign, OccasionCounts], Objective] = objective,
) -> np.ndarray:
    """The information at an arbitrary ``theta``, whose null space is the model's redundancy."""
    model = model.slowed()
    cohorts = counts._replace(first=(counts.first > 0).astype(float))
    expected = expected_counts(model, cohorts, theta)
    information = -objective_of(model, expected)(theta[None], np.zeros(1, int))[2][0]
    informed = np.diag(information) > _NO_INFORMATION
    return information * np.outer(informed, informed)


def contradiction(model: OpenDesign, counts: OccasionCounts, theta: np.ndarray) -> int | None:
    """The first occasion, from 1, on which something happened that the fixed values rule out."""
    expected = expected_counts(model.slowed(), counts, theta)
    impossible = np.any([(a > 0) & (b == 0) for a, b in zip(counts[:4], expected, strict=False)], 0)
    return int(impossible.any(axis=0).argmax()) + 1 if impossible.any() else None
