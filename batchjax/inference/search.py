"""The search for the highest maximum of each data set: one climb, then restarts where in doubt."""

from dataclasses import replace

import numpy as np

from batchjax.inference.fitted import Fitted, fitted_at
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.optimiser import Optimum
from batchjax.inference.parameters import Parameters

HIGHER = 1e-4  # a gain in log-likelihood that shows a different maximum
_SPARSE_SE = 0.5  # on the scale of the link
_DEFAULT_RESTARTS = 3
_MOST_TO_RESTART = 100  # parameters; past this, restarts take far longer than the fit
_ROUGH = 1e-2


def maximum_likelihood(
    likelihood: Likelihood, starts: np.ndarray, *, restarts: int | None = None, seed: int = 0
) -> list[Fitted]:
    """Fit each data set from its row of ``starts``, then from ``restarts`` random ones.

    By default there are restarts only where local maxima occur: when the first fit fails, or
    leaves a parameter on the boundary or poorly determined.
    """
    parameters, rows = likelihood.parameters, np.arange(len(starts))
    fits = fitted_at(likelihood, likelihood.climb(starts, rows), rows)
    if restarts is None:
        restarts = 0 if likelihood.unimodal else _DEFAULT_RESTARTS
        doubtful = [_is_sparse(fit) or not fit.converged for fit in fits]
        if restarts and (parameters.owner < 0).sum() > _MOST_TO_RESTART:
            return [replace(fit, unchecked=x) for fit, x in zip(fits, doubtful, strict=True)]
        rows = rows[doubtful]
    if not (restarts and parameters.size and len(rows)):
        return fits
    owner = np.repeat(rows, restarts)
    scattered = np.concatenate([scatter(starts[row], parameters, restarts, seed) for row in rows])
    tries = likelihood.climb(scattered, owner, _ROUGH)
    first = np.array([fits[row].loglik if fits[row].converged else np.nan for row in owner])
    # Most restarts return to the first maximum, and need not be followed to the end.
    new = ~(np.abs(tries.value - first + _ROUGH) < _ROUGH)
    tries = likelihood.climb(tries.theta[new], owner[new]) if new.any() else tries.take(new)
    for row in rows:
        highest = _highest(fits[row], tries.take(owner[new] == row))
        fits[row] = replace(highest, restarts=restarts)
    return fits


def _is_sparse(fitted: Fitted) -> bool:
    """Whether a fit leaves some parameter on the boundary, or poorly determined."""
    matrix, flat = fitted.covariance
    vague = np.diag(matrix)[fitted.parameters.owner < 0].max(initial=0) > _SPARSE_SE**2
    return bool(vague or flat.any(axis=0).sum() > fitted.redundant.shape[1])


def _highest(fitted: Fitted, tries: Optimum) -> Fitted:
    """The best of a first fit and its restarts, with the lower maxima that were met."""
    found = Optimum(*(np.concatenate([[a], b]) for a, b in zip(fitted.optimum, tries, strict=True)))
    # Ties go to those that converged.
    score = np.where(np.isfinite(found.value), found.value + HIGHER * found.converged, -np.inf)
    best = found.take(score.argmax(axis=0, keepdims=True))
    if best.value[0] > fitted.loglik + HIGHER or not fitted.converged:
        (fitted,) = fitted_at(fitted.likelihood, best, np.array([fitted.row]))
    lower = found.converged & (found.value < fitted.loglik - 10 * HIGHER - fitted.likelihood.noise)
    return replace(fitted, other_maxima=tuple(sorted(found.value[lower].tolist(), reverse=True)))


def scatter(theta: np.ndarray, parameters: Parameters, count: int, seed: int) -> np.ndarray:
    """Starts around ``theta``. Each block moves as a whole, and each coordinate a little more."""
    rng = np.random.default_rng(seed)
    starts = np.tile(theta, (count, 1))
    for number, (name, block) in enumerate(parameters.blocks.items()):
        part = starts[:, parameters.slices[name]][:, : block.fixed_size]
        if block.link.limits[1] == 1:
            part[:] = np.clip(part, -2, 2 if block.link.name == "logit" else 0.7)
        # Survival and capture trade off, so neighbouring blocks are sent opposite ways.
        sign = (-1.0) ** (np.arange(count) + number)
        part += (sign * rng.uniform(0.5, 1.5, count))[:, None] + rng.normal(0, 0.4, part.shape)
    return starts
