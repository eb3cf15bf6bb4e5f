"""The coordinates in which a model with random effects or smooths is sampled.

Each term is turned to the axes of the data's information ``h`` about it, and each axis is measured
in units of ``sd / sqrt(1 + h sd^2)``. That is the usual non-centred form where the data say little,
and the centred form where they say much (Papaspiliopoulos, Roberts and Skold 2007). The fixed
effects move with the axes, and the logs of the standard deviations come last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batchjax.batch.bayes.priors import Prior, log_prior
from batchjax.inference.marginal import absolute
from batchjax.inference.optimiser import Objective

_LOG_SD_VARIANCE = 0.3**2  # the sampler's first guess


class Hierarchy(NamedTuple):
    axes: Any  # [size, size]
    information: Any  # [size]
    owner: Any  # [size]: as in ``Parameters``
    prior: Prior  # of the log standard deviations


def hierarchy_at(hessian: np.ndarray, owner: np.ndarray, sd: np.ndarray, prior: Prior) -> Hierarchy:
    """From the Hessian of the log posterior, with the standard deviations held at ``sd``."""
    precision, fixed = absolute(-hessian) + 1e-6 * np.eye(len(owner)), owner < 0
    spread, axes, information = np.linalg.inv(precision), np.eye(len(owner)), np.zeros(len(owner))
    for term, own_sd in enumerate(sd):
        own = np.ix_(owner == term, owner == term)
        variances, axes[own] = np.linalg.eigh(spread[own])
        information[owner == term] = np.maximum(1 / variances - 1 / own_sd**2, 0)
    follow = np.linalg.solve(precision[np.ix_(fixed, fixed)], precision[np.ix_(fixed, ~fixed)])
    axes[np.ix_(fixed, ~fixed)] = -follow @ axes[np.ix_(~fixed, ~fixed)]
    return Hierarchy(axes, information, owner, prior)


def unpack(point: Any, hierarchy: Hierarchy) -> tuple[jax.Array, jax.Array]:
    """``theta``, and the log density that its random terms and their variances add at ``point``."""
    size, random = len(hierarchy.owner), hierarchy.owner >= 0
    shrink, unit = _units(point[size:], hierarchy)
    normal = jnp.where(random, jnp.log(shrink) - (shrink * point[:size]) ** 2 / 2, 0.0)
    theta = jnp.matmul(hierarchy.axes, unit * point[:size], precision="highest")
    return theta, normal.sum() + log_prior(point[size:], hierarchy.prior)


def _units(log_sd: Any, hierarchy: Hierarchy) -> tuple[jax.Array, jax.Array]:
    """Each coordinate's unit, as a share of its standard deviation and in itself."""
    sd = jnp.exp(jnp.append(log_sd, 0.0))[hierarchy.owner]
    shrink = jax.lax.rsqrt(1 + hierarchy.information * sd**2)
    return shrink, shrink * sd


def packed(
    theta: np.ndarray, covariance: np.ndarray, sd: np.ndarray, hierarchy: Hierarchy
) -> tuple[np.ndarray, np.ndarray]:
    """A mode and its covariance in the sampler's coordinates."""
    from scipy.linalg import block_diag

    with jax.enable_x64(True):
        back = np.linalg.inv(hierarchy.axes * np.asarray(_units(np.log(sd), hierarchy)[1]))
    spread = block_diag(back @ covariance @ back.T, _LOG_SD_VARIANCE * np.eye(len(sd)))
    return np.append(back @ theta, np.log(sd)), spread


def packed_density(density: Objective, hierarchy: Hierarchy) -> Objective:
    """The value and gradient of a density of ``theta``, in the sampler's coordinates."""

    def at(points: np.ndarray, rows: np.ndarray) -> Any:
        with jax.enable_x64(True):
            (theta, added), pull = jax.vjp(jax.vmap(lambda x: unpack(x, hierarchy)), points)
            value, gradient, _ = density(np.asarray(theta), rows)
            return value + np.asarray(added), np.asarray(pull((gradient, 1 + 0 * added))[0]), None

    return at


def unpacked(points: np.ndarray, hierarchy: Hierarchy) -> tuple[np.ndarray, np.ndarray]:
    """``theta`` and the standard deviations for draws ``[chain, draw, coordinate]``."""
    with jax.enable_x64(True):
        theta, _ = jax.vmap(jax.vmap(lambda x: unpack(x, hierarchy)))(points)
    return np.asarray(theta), np.exp(points[..., len(hierarchy.owner) :])
