"""The likelihood of CJS and the superpopulation model, in the form that the optimiser takes."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.histories.open.counts import OccasionCounts
from batchjax.histories.open.design import CAPTURE, ENTRY, SURVIVAL, OpenDesign
from batchjax.histories.turnover import last_sight
from batchjax.inference.autodiff import autodiff_objective
from batchjax.inference.compiled import bucket, ceil_div, pad_to
from batchjax.inference.optimiser import Derivatives, Objective
from batchjax_kernels.links import log_probabilities
from batchjax_kernels.loglinear import IMPOSSIBLE
from batchjax_kernels.open_population import first_capture_loglik, recapture_loglik

_CHUNK_ENTRIES = 500_000  # cells x parameters that are differentiated at a time
_SMALL_CELLS = 256  # below this, arithmetic is free and only the number of programs matters
_MOST_LANES = 64
_NO_INFORMATION = 1e-11


def _loglik(
    links: tuple[str, str],
    has_entries: bool,
    theta: jax.Array,
    index: jax.Array,
    counts: OccasionCounts,
    matrix: jax.Array,
    offset: jax.Array,
    gaps: jax.Array,
) -> jax.Array:
    def stratum(rows: jax.Array, own: OccasionCounts) -> jax.Array:
        survival, capture, entry = (
            matrix[rows[at]] @ theta + offset[rows[at]] for at in (SURVIVAL, CAPTURE, ENTRY)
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


def _program_of(design: OpenDesign) -> Callable[..., jax.Array]:
    links = design.parameters["phi"].link.name, design.parameters["p"].link.name
    return _program(links, design.has_entries)


def objective(design: OpenDesign, counts: OccasionCounts) -> Objective:
    """The objective for ``counts[set, stratum, occasion]``, summed over chunks of strata.

    One data set is padded to shapes that others share. Many are fitted in lanes, and unpadded.
    """
    sets, strata, occasions = counts.first.shape
    size, alone = design.parameters.size, sets == 1
    k = bucket(occasions, 8) if alone else occasions
    small = alone and strata * k <= _SMALL_CELLS
    width = bucket(size, 24 if small else 1) if alone else max(size, 1)
    room = bucket(max(_CHUNK_ENTRIES // (k * width), 1))
    chunk = min(bucket(strata, 2 if small else 1), room)
    chunks, lanes = ceil_div(strata, chunk), 1 if alone else min(room // chunk, _MOST_LANES)

    def split(array: np.ndarray, fill: int = 0) -> np.ndarray:
        inner = (*array.shape[2:-1], k)
        return pad_to(array, (sets, chunks * chunk, *inner), fill).reshape(-1, chunk, *inner)

    index = np.broadcast_to(design.index, (sets, *design.index.shape))
    height = bucket(len(design.matrix), 64 if alone else 1)
    constant = design.has_entries * counts.factorials.sum(axis=1)
    padded = autodiff_objective(
        _program_of(design),
        each=(split(index, -1), OccasionCounts(*map(split, counts))),
        shared=(
            pad_to(design.matrix, (height, width)),
            pad_to(design.offset, (height,)),
            pad_to(design.gaps, (k - 1,), 1),
        ),
        lanes=lanes,
        optimise=not alone or chunks > 1 or chunk * k * width**2 > _CHUNK_ENTRIES,
    )

    def summed(theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        theta = pad_to(theta, (len(theta), width))
        value, gradient, hessian = padded(theta, rows * chunks)
        for number in range(1, chunks):
            more = padded(theta, rows * chunks + number)
            value, gradient, hessian = value + more[0], gradient + more[1], hessian + more[2]
        return value - constant[rows], gradient[:, :size], hessian[:, :size, :size]

    return summed


def expected_counts(
    design: OpenDesign, counts: OccasionCounts, theta: np.ndarray
) -> OccasionCounts:
    """The counts expected at ``theta``, with no losses. CJS takes the first captures as given."""
    phi, p, entries = design.cells(theta)
    survival = phi**design.gaps
    chi = last_sight(survival, p)
    marked, unmarked = np.zeros_like(p), entries.copy()
    first = unmarked * p if design.has_entries else counts.first
    for j in range(len(design.gaps)):
        marked[:, j + 1] = (marked[:, j] + first[:, j]) * survival[:, j]
        if design.has_entries:
            unmarked[:, j + 1] += (unmarked[:, j] - first[:, j]) * survival[:, j]
            first[:, j + 1] = unmarked[:, j + 1] * p[:, j + 1]
    recaught, missed = marked * p, marked * (1 - p) * (1 - chi)
    return OccasionCounts(
        first, recaught, missed, (first + recaught) * chi, 0 * chi, counts.sampled
    )


def expected_information(design: OpenDesign, theta: np.ndarray) -> np.ndarray:
    """The information at an arbitrary ``theta``, whose null space is the model's redundancy."""
    design, counts = design.slowed(), design.strata.counts
    cohorts = counts._replace(first=(counts.first > 0).astype(float))
    expected = expected_counts(design, cohorts, theta)
    information = -objective(design, expected.take(None))(theta[None], np.zeros(1, int))[2][0]
    informed = np.diag(information) > _NO_INFORMATION
    return information * np.outer(informed, informed)


def contradiction(design: OpenDesign) -> int | None:
    """The first occasion, from 1, on which something happened that the fixed values rule out."""
    counts = design.strata.counts
    expected = expected_counts(design.slowed(), counts, np.zeros(design.parameters.size))
    impossible = np.any([(a > 0) & (b == 0) for a, b in zip(counts[:4], expected, strict=False)], 0)
    return int(impossible.any(axis=0).argmax()) + 1 if impossible.any() else None
