"""Abundance and the superpopulation, derived from survival and entries."""

from typing import NamedTuple

import numpy as np

from batchjax.histories.open.model import ENTRY, SURVIVAL, Model
from batchjax.inference.covariance import Covariance, unmoved
from batchjax.inference.intervals import abundance_interval
from batchjax.inference.result import BOUNDARY, OK, UNIDENTIFIED

Columns = dict[str, np.ndarray]

_EMPTY = 1e-3  # animals


class Redundancy(NamedTuple):
    """The directions that a model's structure leaves undetermined at an arbitrary point."""

    point: np.ndarray
    directions: np.ndarray


def _sizes(model: Model, theta: np.ndarray, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """N_{j+1} = (N_j - lost_j) phi_j + births_j on each occasion, and then the superpopulation.

    Returns these as ``[..., group, occasion + 1]``, and their Jacobian.
    """
    phi, _, entries = model.cells(theta)
    link, rows = model.parameters["phi"].link, model.index[:, SURVIVAL, :-1]
    survival = phi**model.gaps
    slope = link.slope(link.predictor(phi)) * model.gaps * survival / np.maximum(phi, 1e-300)
    sizes = np.concatenate([entries, entries.sum(axis=-1, keepdims=True)], axis=-1)
    jacobian = entries[..., None] * model.design[model.index[:, ENTRY]]
    jacobian = np.concatenate([jacobian, jacobian.sum(axis=-2, keepdims=True)], axis=-2)
    for j in range(len(model.gaps)):
        left = np.maximum(sizes[..., j] - lost[..., j], 0)
        sizes[..., j + 1] += left * survival[..., j]
        jacobian[..., j + 1, :] += jacobian[..., j, :] * (survival[..., j] * (left > 0))[..., None]
        jacobian[..., j + 1, :] += (left * slope[..., j])[..., None] * model.design[rows[:, j]]
    return sizes, jacobian


def abundance(
    model: Model,
    theta: np.ndarray,
    covariance: Covariance,
    redundancy: Redundancy,
    caught: np.ndarray,
    lost: np.ndarray,
    level: float,
    *,
    saturated: bool = False,
    inflation: float = 1.0,
) -> tuple[Columns, Columns]:
    """Columns for N as ``[..., group, occasion]``, and the superpopulation as ``[..., group]``.

    ``caught`` counts each group's distinct animals. The likelihood treats the superpopulation S as
    Poisson, so N^2 / S comes off each variance: what is left is the variance for a fixed S. Where
    every occasion is ``saturated`` with parameters, N estimates the number really alive, and its
    whole Poisson variance comes off, as for Jolly-Seber.
    """
    sizes, jacobian = _sizes(model, theta, lost)
    shape, flat = (
        sizes.shape,
        (*theta.shape[:-1], sizes.shape[-2] * sizes.shape[-1], theta.shape[-1]),
    )
    relative = (jacobian / np.maximum(sizes, 1e-300)[..., None]).reshape(flat)
    typical, slopes = _sizes(model.slowed(), redundancy.point, np.zeros(shape[-2:]))
    identified = unmoved(slopes / np.maximum(typical, 1e-300)[..., None], redundancy.directions)
    empty = identified & (sizes < _EMPTY)
    good = identified & covariance.estimable(relative).reshape(shape) & ~empty
    poisson = sizes if saturated else sizes**2 / np.maximum(sizes[..., -1:], 1e-300)
    variance = covariance.variance(relative).reshape(shape) * sizes**2 - inflation * poisson
    se = np.sqrt(np.maximum(variance, 0))
    floor = np.zeros(shape)
    floor[..., -1] = caught
    lower, upper = abundance_interval(sizes, se, np.minimum(floor, sizes), level)
    numbers = {"estimate": sizes, "se": se, "lower": lower, "upper": upper}
    columns = {name: np.where(good, values, np.nan) for name, values in numbers.items()}
    columns["estimate"][empty] = 0.0
    columns["status"] = np.where(good, OK, np.where(empty, BOUNDARY, UNIDENTIFIED))
    return (
        {name: values[..., :-1] for name, values in columns.items()},
        {name: values[..., -1] for name, values in columns.items()},
    )
