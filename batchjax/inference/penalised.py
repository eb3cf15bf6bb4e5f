"""A likelihood times the normal density of its random effects, at given variances."""

from dataclasses import replace

import numpy as np

from batchjax.inference.likelihood import Expansion, Likelihood
from batchjax.inference.marginal import Marginal, absolute
from batchjax.inference.optimiser import Derivatives, Guided

_LOCAL_STEPS = 60
_LOCAL_GOAL = 1e-9  # the Newton decrement of the local effects
_LONGEST_STEP = 1.0


class Penalised:
    """An ``Objective`` in ``theta`` alone: any local effects are at their best for each ``theta``.

    ``variances[set, term]`` may be changed between calls.
    """

    def __init__(self, likelihood: Likelihood, variances: np.ndarray) -> None:
        self.raw, self.variances, self.owner = likelihood, variances, likelihood.parameters.owner
        self.local_owner = likelihood.local.owner if likelihood.local else np.zeros((0, 0), int)
        self._last: dict[int, Expansion] = {}
        self.guide = self
        if isinstance(likelihood.objective, Guided) and not likelihood.local:
            self.guide = Penalised(
                replace(likelihood, objective=likelihood.objective.guide), variances
            )

    def likelihood(self) -> Likelihood:
        raw, random = self.raw, self.owner >= 0

        def structure(theta: np.ndarray) -> np.ndarray:
            assert raw.structure
            gram = raw.structure(theta)
            return gram + np.diag(random * np.diag(gram).max())

        return replace(
            raw,
            objective=self if self.guide is self else Guided(self, self.guide),
            structure=structure if raw.structure else None,
            local=None,
            noise=raw.noise + (100 * _LOCAL_GOAL if raw.local else 0),
            tolerance=max(raw.tolerance, 10 * _LOCAL_GOAL if raw.local else 0),
        )

    def __call__(self, theta: np.ndarray, rows: np.ndarray) -> Derivatives:
        each = map(self._profiled, self.expansions(theta, rows), rows)
        value, gradient, hessian = map(np.array, zip(*each, strict=True))
        return value, gradient, hessian

    def marginal(self, at: Expansion, row: int) -> Marginal:
        largest = self.raw.parameters.largest_sd
        return Marginal(at, self.owner, self.local_owner, self.variances[row], largest)

    def expansions(self, theta: np.ndarray, rows: np.ndarray) -> list[Expansion]:
        """The unpenalised likelihood at these points. Each data set's last is kept, since a
        change of the variances does not change it."""
        if self.raw.local:
            return [self._with_best_local(x, row) for x, row in zip(theta, rows, strict=True)]
        last = [self._last.get(row) for row in rows]
        known = {i: at for i, at in enumerate(last) if at and np.array_equal(at.theta, theta[i])}
        if new := [i for i in range(len(rows)) if i not in known]:
            none = [
                np.zeros(shape) for shape in ((0, 0), (0, 0), (0, 0, len(self.owner)), (0, 0, 0))
            ]
            for i, *found in zip(new, *self.raw.objective(theta[new], rows[new]), strict=True):
                known[i] = self._last[rows[i]] = Expansion(theta[i].copy(), *found, *none)
        return [known[i] for i in range(len(rows))]

    def _profiled(self, at: Expansion, row: int) -> tuple[float, np.ndarray, np.ndarray]:
        precision = np.append(1 / self.variances[row], 0.0)[self.owner]
        value = self._local_value(at, row) - precision @ at.theta**2 / 2
        gradient, hessian = at.gradient - precision * at.theta, at.hessian - np.diag(precision)
        if self.raw.local and np.isfinite(value):
            inverse, slope = self._local_system(at, row)
            follow = inverse @ at.cross
            gradient = gradient + np.tensordot(slope, follow)
            hessian = hessian + np.tensordot(at.cross, follow, ((0, 1), (0, 1)))
        return value, gradient, hessian

    def _local_value(self, at: Expansion, row: int) -> float:
        return at.value - np.sum(at.local**2 / self.variances[row][self.local_owner]) / 2

    def _local_system(self, at: Expansion, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the local effects' penalised information, and their slope."""
        precision = 1 / self.variances[row][self.local_owner]
        information = precision[..., None] * np.eye(precision.shape[1]) - at.local_hessian
        try:
            np.linalg.cholesky(information)
        except np.linalg.LinAlgError:
            information = absolute(information)
        return np.linalg.inv(information), at.local_gradient - precision * at.local

    def _with_best_local(self, theta: np.ndarray, row: int) -> Expansion:
        """Newton steps, all blocks at once, from where the last expansion points."""
        assert self.raw.local
        expand, at = self.raw.local.expand, self._last.get(row)
        if at is None:
            at = expand(theta, np.zeros(self.local_owner.shape), row)
        elif not np.array_equal(at.theta, theta):
            at = expand(theta, at.local + self._local_step(at, row, theta - at.theta)[0], row)
        fraction = 1.0
        for _ in range(_LOCAL_STEPS):
            if not np.isfinite(at.value):
                break
            step, decrement = self._local_step(at, row, 0 * theta)
            if decrement < _LOCAL_GOAL + self.raw.tolerance:
                self._last[row] = at
                return at
            trial = expand(theta, at.local + fraction * step, row)
            gain = self._local_value(trial, row) - self._local_value(at, row)
            at, fraction = (trial, 1.0) if gain > -self.raw.noise - 1e-10 else (at, fraction / 4)
        return at._replace(value=np.nan)

    def _local_step(self, at: Expansion, row: int, move: np.ndarray) -> tuple[np.ndarray, float]:
        inverse, slope = self._local_system(at, row)
        slope = slope + at.cross @ move
        step = np.einsum("bij,bj->bi", inverse, slope)
        excess = np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        return step / excess, float(np.sum(step * slope))
