"""Abundance and the superpopulation, derived from survival and entries."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.histories.open.counts import OccasionCounts
from batchjax.histories.open.design import CAPTURE, ENTRY, SURVIVAL, OpenDesign
from batchjax.inference.compiled import compiled, in_lanes
from batchjax.inference.covariance import unmoved
from batchjax.inference.fitted import Maxima
from batchjax.inference.intervals import abundance_interval
from batchjax.inference.likelihood import arbitrary_point
from batchjax.inference.rows import Columns
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED
from batchjax_kernels.links import log_probabilities
from batchjax_kernels.open_population import unseen_alive

_LANES = 32
_EMPTY = 1e-3  # animals


def _sizes(
    design: OpenDesign, theta: np.ndarray, loss: np.ndarray, loss_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """N_{j+1} = N_j (1 - p_j loss_j) phi_j + births_j, and after the last N the superpopulation.

    Returns these as ``[..., group, occasion + 1]``, their Jacobian, and the variance that they owe
    to ``loss``, the share of each catch that is not released.
    """
    phi, p, entries = design.cells(theta)
    phi_slope, p_slope = (
        design.parameters[name].link.slope(design.parameters[name].link.predictor(values))
        for name, values in (("phi", phi), ("p", p))
    )
    survival, kept = phi**design.gaps, 1 - p * loss
    survival_slope = phi_slope * design.gaps * survival / np.maximum(phi, 1e-300)
    sizes = np.concatenate([entries, entries.sum(axis=-1, keepdims=True)], axis=-1)
    jacobian = entries[..., None] * design.matrix[design.index[:, ENTRY]]
    jacobian = np.concatenate([jacobian, jacobian.sum(axis=-2, keepdims=True)], axis=-2)
    owed = np.zeros_like(sizes)
    for j in range(len(design.gaps)):
        size, lives, stays = sizes[..., j], survival[..., j], survival[..., j] * kept[..., j]
        sizes[..., j + 1] += size * stays
        owed[..., j + 1] = owed[..., j] * stays**2
        owed[..., j + 1] += (size * p[..., j] * lives) ** 2 * loss_variance[..., j]
        for slope, rows in (
            (stays, jacobian[..., j, :]),
            (
                size * kept[..., j] * survival_slope[..., j],
                design.matrix[design.index[:, SURVIVAL, j]],
            ),
            (-size * lives * (loss * p_slope)[..., j], design.matrix[design.index[:, CAPTURE, j]]),
        ):
            jacobian[..., j + 1, :] += slope[..., None] * rows
    return sizes, jacobian, owed


def _hidden(
    design: OpenDesign, theta: np.ndarray, counts: OccasionCounts
) -> tuple[np.ndarray, np.ndarray]:
    """The number alive that are never caught, and the derivative of all that no capture shows."""
    links = tuple(design.parameters[name].link.name for name in ("phi", "p"))
    program = partial(compiled(_hidden_slopes, "links", optimise=False), links=links)
    shared = (design.matrix[design.index], design.offset[design.index], design.gaps)
    lanes = 1 if len(theta) == 1 else _LANES
    slopes, never_caught = in_lanes(
        program, lanes, (theta, counts.first, counts.vanished, counts.sampled), *shared
    )
    return never_caught, slopes


def _hidden_slopes(
    theta: Any,
    first: Any,
    vanished: Any,
    sampled: Any,
    matrix: Any,
    offset: Any,
    gaps: Any,
    links: Any,
) -> Any:
    def group(predictors: Any, first: Any, vanished: Any, sampled: Any) -> Any:
        log_survival = gaps * log_probabilities(predictors[SURVIVAL, :-1], links[0])[0]
        log_miss = sampled * log_probabilities(predictors[CAPTURE], links[1])[1]
        return unseen_alive(log_survival, log_miss, jnp.exp(predictors[ENTRY]), first, vanished)

    def one(point: Any, *own: Any) -> Any:
        return jax.vmap(group)(matrix @ point + offset, *own)

    return jax.vmap(jax.jacfwd(one, has_aux=True))(theta, first, vanished, sampled)


def abundance(
    design: OpenDesign,
    maxima: Maxima,
    counts: OccasionCounts,
    level: float,
    *,
    saturated: bool = False,
) -> tuple[Columns, Columns]:
    """Columns for N as ``[set, group, occasion]``, and the superpopulation as ``[set, group]``.

    The errors are those of predicting the animals that there really were. Where every occasion is
    ``saturated`` with parameters, and for the superpopulation, that is the estimate's variance less
    the Poisson variance of the number, as for Jolly-Seber. Otherwise the estimate follows the
    number only in part. With J the derivative of the expected N, and H that of N's mean given the
    histories, the error's variance is N - (J - H) V (J - H)' + H V H'.
    """
    theta, covariance, inflation = maxima.theta, maxima.covariance, maxima.inflation
    catch, loss = np.maximum(counts.caught, 1), counts.loss
    sizes, jacobian, owed = _sizes(design, theta, loss, loss * (1 - loss) / catch)
    shape, flat = (
        sizes.shape,
        (*theta.shape[:-1], sizes.shape[-2] * sizes.shape[-1], theta.shape[-1]),
    )
    relative = (jacobian / np.maximum(sizes, 1e-300)[..., None]).reshape(flat)
    none = np.zeros(loss.shape[-2:])
    typical, slopes, _ = _sizes(design.slowed(), arbitrary_point(theta.shape[-1]), none, none)
    slopes = (slopes / np.maximum(typical, 1e-300)[..., None]).reshape(flat[1:])
    identified = unmoved(slopes, maxima.redundant).reshape(-1, *shape[1:])
    empty = identified & (sizes < _EMPTY)
    good = identified & covariance.estimable(relative).reshape(shape) & ~empty
    variance = covariance.variance(relative).reshape(shape) * sizes**2 + inflation * (owed - sizes)
    if not saturated:
        never_caught, hidden = _hidden(design, theta, counts)
        seen, sampling = (
            covariance.variance(x.reshape(len(theta), -1, theta.shape[-1])).reshape(x.shape[:-1])
            for x in (jacobian[..., :-1, :] - hidden, hidden)
        )
        unknown = inflation * (sizes - owed)[..., :-1] - seen
        variance[..., :-1] = np.maximum(unknown, inflation * never_caught) + sampling
    se = np.sqrt(np.maximum(variance, 0))
    floor = np.zeros(shape)
    floor[..., -1] = counts.first.sum(axis=-1)
    lower, upper = abundance_interval(sizes, se, np.minimum(floor, sizes), level)
    numbers = {"estimate": sizes, "se": se, "lower": lower, "upper": upper}
    columns = {name: np.where(good, values, np.nan) for name, values in numbers.items()}
    columns["estimate"][empty] = 0.0
    columns["status"] = np.where(good, OK, np.where(empty, BOUNDARY, UNIDENTIFIED))
    return (
        {name: values[..., :-1] for name, values in columns.items()},
        {name: values[..., -1] for name, values in columns.items()},
    )
