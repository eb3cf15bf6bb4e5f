"""The covariance of estimates, and the directions in which the data say nothing."""

from typing import NamedTuple

import numpy as np

from batchjax.inference.linalg import eigh

_LEAST_INFORMATION = 1e-6  # a standard error of 1,000 on the scale of the link
_LEAK = 1e-3


class Covariance(NamedTuple):
    """A generalised inverse of the information. Both fields may have leading axes.

    The information vanishes along a ridge of redundant parameters, and towards an estimate on the
    boundary. ``matrix`` holds those directions still, which leaves every other variance right.
    """

    matrix: np.ndarray
    flat: np.ndarray  # its nonzero columns are an orthonormal basis of those directions

    def variance(self, jacobian: np.ndarray) -> np.ndarray:
        """The delta-method variance of each function, given as a row of ``jacobian``."""
        return np.maximum(((jacobian @ self.matrix) * jacobian).sum(axis=-1), 0.0)

    def estimable(self, jacobian: np.ndarray) -> np.ndarray:
        """Whether each function, on a link or log scale, is constant along the flat directions."""
        return unmoved(jacobian, self.flat)


def covariance(
    hessian: np.ndarray, gradient: np.ndarray, meat: np.ndarray | None = None
) -> Covariance:
    """Invert the Hessian at a maximum. With ``meat``, the score's variance, make the sandwich."""
    information = -np.nan_to_num(hessian + np.swapaxes(hessian, -1, -2), posinf=0, neginf=0) / 2
    values, vectors = eigh(information)
    # Along a curved ridge, the gradient that the optimiser left shows up as curvature.
    left = np.einsum("...i,...ik->...k", np.abs(np.nan_to_num(gradient)), np.abs(vectors))
    largest = values.max(axis=-1, keepdims=True, initial=0)
    flat = values < _LEAST_INFORMATION + 10 * left + 1e-13 * largest
    weights = np.where(flat, 0.0, 1 / np.where(flat, 1.0, values))
    inverse = (vectors * weights[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    matrix = inverse if meat is None else inverse @ meat @ inverse
    return Covariance(matrix, vectors * flat[..., None, :])


def redundant_directions(gram: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the directions that a model's structure leaves undetermined.

    ``gram`` is ``J.T @ J``, for the Jacobian ``J`` of quantities that determine the likelihood, at
    an arbitrary interior point (Catchpole and Morgan 1997).
    """
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = eigh(gram / np.outer(scale, scale))
    null = vectors[:, values < 1e-12 * max(values.max(initial=0), 1)] / scale[:, None]
    return np.linalg.qr(null)[0] if null.size else null


def unmoved(jacobian: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Whether each row of ``jacobian`` is orthogonal to the columns of ``directions``."""
    used = directions.any(axis=tuple(range(directions.ndim - 1)))
    return np.linalg.norm(jacobian @ directions[..., used], axis=-1) < _LEAK
