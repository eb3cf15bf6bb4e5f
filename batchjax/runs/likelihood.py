"""The counts of runs as the kernel takes them, and the objective over them."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import gammaln, xlogy

from batchjax.data.runs import RunData
from batchjax.inference.compiled import bucket, compiled, pad_to
from batchjax.inference.optimiser import Derivatives
from batchjax.runs.design import RunDesign
from batchjax_kernels.runs import RunCounts, run_derivatives, run_skew


class Catches(NamedTuple):
    """One data set's counts, with 0 where none was taken."""

    recaptures: np.ndarray  # [release, recovery]
    unmarked: np.ndarray

    @classmethod
    def of(cls, data: RunData) -> "Catches":
        return cls(np.nan_to_num(data.recaptures), np.nan_to_num(data.unmarked))


class RunObjective:
    """The log-likelihood of each of ``catches``, with all its coefficients."""

    def __init__(self, design: RunDesign, catches: list[Catches]) -> None:
        data = design.data
        self.link = design.options["p_link"]
        self.width = bucket(data.occasions, 8)
        matrix, offset = design.linear
        self.shape = (len(matrix), self.width)
        self.matrix = pad_to(matrix, self.shape).reshape(-1, matrix.shape[-1])
        self.offset = pad_to(offset, self.shape)
        watched, trapped = data.watched, data.trapped
        self.counts = [
            RunCounts(
                *(
                    pad_to(np.asarray(x, float), (self.width,) * x.ndim)
                    for x in (data.released, each.recaptures, watched, each.unmarked, trapped)
                )
            )
            for each in catches
        ]
        self.constants = np.array([_coefficients(data.released, each) for each in catches])

    def __call__(self, theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        each = [
            self.in_theta(self._predictors(point), self.counts[row])
            for point, row in zip(theta, rows, strict=True)
        ]
        value, gradient, hessian = map(np.array, zip(*each, strict=True))
        return value + self.constants[rows], gradient, hessian

    def in_theta(self, predictors: np.ndarray, counts: RunCounts) -> Derivatives:
        """The kernel's value at these predictors, and its derivatives in ``theta``."""
        with jax.enable_x64():
            program = compiled(run_derivatives, "link")
            found = program(pad_to(predictors, self.shape), counts, self.link)
        value, gradient, hessian = map(np.asarray, found)
        with np.errstate(invalid="ignore", over="ignore"):  # the optimiser rejects such a point
            hessian = self.matrix.T @ hessian.reshape(gradient.size, -1) @ self.matrix
            return value, gradient.ravel() @ self.matrix, hessian

    def to_mean(self, theta: np.ndarray, covariance: np.ndarray, row: int) -> np.ndarray:
        """The way from the mode ``theta`` of the penalised likelihood to its mean."""
        spread = (self.matrix @ covariance @ self.matrix.T).reshape(self.shape * 2)
        with jax.enable_x64():
            program = compiled(run_skew, "link", optimise=False)
            pull = program(self._predictors(theta), self.counts[row], spread, self.link)
        return covariance @ (self.matrix.T @ np.ravel(pull))

    def _predictors(self, theta: np.ndarray) -> np.ndarray:
        return (self.matrix @ theta).reshape(self.shape) + self.offset


def _coefficients(released: np.ndarray, catches: Catches) -> float:
    """What the kernel leaves out."""
    recaptures, unmarked = catches
    missed = released - recaptures.sum(axis=1)
    marked = (gammaln(released + 1) - gammaln(missed + 1)).sum() - gammaln(recaptures + 1).sum()
    return marked + (xlogy(unmarked, unmarked) - unmarked - gammaln(unmarked + 1)).sum()
