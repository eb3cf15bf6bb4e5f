"""The likelihoods of the closed models, in the form that the optimiser takes.

Derivatives are taken in the predictors and carried to the coefficients on the host, so all the
models of a family share one compiled program.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from batchjax.inference.autodiff import autodiff_objective
from batchjax.inference.compiled import bucket, compiled, in_lanes, pad_to, rows_of
from batchjax.inference.optimiser import Derivatives, Objective
from batchjax_kernels import loglinear

_LANE_ENTRIES = 200_000
_SHORT = 24  # occasions, up to which one fit runs for less time than optimising its program takes
_TIED = 1e-5


class ClosedCounts(NamedTuple):
    """``Statistics`` of one period as ``[set, occasion]``, with only the sampled occasions."""

    catches: Any
    first: Any
    frequencies: Any

    @property
    def caught(self) -> np.ndarray:
        return self.first.sum(axis=-1)


def objective(
    family: str, designs: tuple[np.ndarray, np.ndarray], sample: ClosedCounts
) -> Objective:
    """The log-likelihood of the histories, given the number caught, for ``Spec.design``."""
    sets, t = sample.catches.shape
    length, (logits, effects) = bucket(t, 8), designs
    active = sample.catches > 0 if family == "timed" else np.ones((sets, t), bool)
    padded = jax.tree.map(lambda x: pad_to(x, (sets, length)), (sample, active))
    lanes = 1 if sets == 1 else int(np.clip(_LANE_ENTRIES // length**3, 1, 64))
    optimise = sets > 1 or length > _SHORT
    if family == "timed":
        return _timed_objective(effects[:, t:], padded, lanes, optimise)
    parts = [np.cumsum(logits, axis=0) + effects] if family == "alike" else [logits, effects]
    design = np.concatenate([pad_to(part, (length,)) for part in parts])
    function = _alike if family == "alike" else _behaviour
    raw = autodiff_objective(function, each=padded, lanes=lanes, optimise=optimise)

    def contracted(theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        value, gradient, hessian = raw(theta @ design.T, rows)
        with np.errstate(invalid="ignore", over="ignore"):  # the optimiser rejects such a step
            return value, gradient @ design, design.T @ hessian @ design

    return contracted


def _alike(effects: jax.Array, sample: ClosedCounts, active: jax.Array) -> jax.Array:
    odds = jax.nn.logsumexp(loglinear.log_binomials(active) + effects)
    return sample.frequencies @ effects - sample.caught * odds


def _behaviour(both: jax.Array, sample: ClosedCounts, active: jax.Array) -> jax.Array:
    capture, again = both.reshape(2, -1)
    weight, odds = loglinear.behaviour_terms(capture, again, sample.first, sample.catches, active)
    return weight - sample.caught * odds


def _timed(
    points: jax.Array, samples: ClosedCounts, actives: jax.Array, directions: jax.Array
) -> Any:
    """The value, the gradient, and the Hessian times each direction, in logits and effects."""

    def one(point: jax.Array, sample: ClosedCounts, active: jax.Array) -> Any:
        def loglik(x: jax.Array) -> jax.Array:
            counts = sample.catches, sample.frequencies
            return loglinear.conditional_loglik(x[0], x[1], *counts, active)

        (value, gradient), along = jax.linearize(jax.value_and_grad(loglik), point)
        return value, gradient, jax.vmap(along)(directions)[1]

    return jax.vmap(one)(points, samples, actives)


def _timed_objective(terms: np.ndarray, padded: Any, lanes: int, optimise: bool) -> Objective:
    """Mth. Differentiating in every logit would cost the cube of the occasions, not the square."""
    (t, extra), (sample, active) = terms.shape, padded
    length = active.shape[1]
    directions = np.zeros((bucket(extra + 1, 2 if optimise else length), 2, length))
    directions[0, 0, :t], directions[1 : extra + 1, 1, :t] = 1, terms.T
    program = compiled(_timed, optimise=optimise)

    def timed(theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        points = np.zeros((len(theta), 2, length))
        points[:, 0, :t], points[:, 1, :t] = theta[:, :t], theta[:, t:] @ terms.T
        value, slope, bent = in_lanes(program, lanes, (points, *rows_of(padded, rows)), directions)
        slope, bent = slope[..., :t], bent[:, : extra + 1, :, :t]
        n = np.maximum(sample.caught[rows], 1e-300)[:, None]
        with np.errstate(all="ignore"):  # the optimiser rejects a step that is not finite
            shares = (sample.catches[rows, :t] - slope[:, 0]) / n
            among = _covariance(theta[:, :t], shares, -bent[:, 0, 0] / n, active[rows, :t])
            cross = bent[:, 1:, 0]
            top = [-n[..., None] * among, cross.swapaxes(1, 2)]
            hessian = np.block([top, [cross, bent[:, 1:, 1] @ terms]])
            return value, np.hstack([slope[:, 0], slope[:, 1] @ terms]), hessian

    return timed


def _covariance(
    logits: np.ndarray, shares: np.ndarray, row_sums: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """The covariance of an animal's captures on two occasions, from its chances on each.

    With odds x, the chance of a capture at i is s_i = x_i (A + x_j B), and of one at both i and j
    it is x_i x_j B, where A and B are the same with i and j swapped. So the latter is
    (x_j s_i - x_i s_j) / (x_j - x_i). Occasions with equal odds share what is left of the row.
    """
    own, other = shares[:, :, None], shares[:, None, :]
    distance, diagonal = np.abs(logits[:, :, None] - logits[:, None, :]), np.eye(shares.shape[1])
    both = np.minimum(own, other) - np.exp(-distance) * np.maximum(own, other)
    pairs = active[:, :, None] & active[:, None, :] & (diagonal == 0)
    tied = pairs & (distance < _TIED)
    matrix = np.where(pairs & ~tied, both / -np.expm1(-distance) - own * other, 0.0)
    matrix += diagonal * own * (1 - own)
    left = (row_sums - matrix.sum(axis=2)) / np.maximum(tied.sum(axis=2), 1)
    return matrix + tied * (left[:, :, None] + left[:, None, :]) / 2
