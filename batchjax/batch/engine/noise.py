"""Random effects of single counts, ``(1|cohort:time)``. Each cohort's are a block of their own."""

import jax
import numpy as np

from batchjax.batch.engine import programs
from batchjax.batch.engine.latent import Detail
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.errors import EstimationError
from batchjax.inference.compiled import compiled, pad_to
from batchjax.inference.likelihood import Expansion, LocalEffects
from batchjax.sizes import format_size
from batchjax_kernels.batch.study import CellDesign

_COPIES = 10  # of the blocks, alive at once while the variances are found


class CellNoise:
    """A block holds a cohort's steps for each rate in ``design.noisy``."""

    def __init__(self, objective: MarkedObjective) -> None:
        self.objective, self.noisy = objective, objective.design.noisy
        self.cohorts, self.steps = objective.design.taken.shape
        terms = objective.design.parameters.random
        owners = [number for number, term in enumerate(terms) if term.effect.local]
        self.effects = LocalEffects(
            np.tile(np.repeat(owners, self.steps), (self.cohorts, 1)), self._expand
        )
        width, budget = self.effects.owner.shape[1], objective.budget
        if (
            needed := 8 * _COPIES * self.cohorts * width * (width + objective.design.size)
        ) > budget.size:
            raise EstimationError(
                f"(1|cohort:time) needs {format_size(needed)} of memory, and the budget is "
                f"{format_size(budget.size)} ({budget.source})."
            )

    def by_cell(self, local: np.ndarray) -> np.ndarray:
        """``[rate, cohort, step]``, for survival and capture. A fixed value has none."""
        noise = np.zeros((2, self.cohorts, self.steps))
        noise[list(self.noisy)] = local.reshape(self.cohorts, -1, self.steps).swapaxes(0, 1)
        design = self.objective.design
        held = [
            design.parameters[name].fixed[x]
            for name, x in zip(("phi", "p"), design.cell_rows, strict=True)
        ]
        return np.where(np.isnan(held), noise, 0.0)

    def error(self, theta: np.ndarray, local: np.ndarray, row: int) -> float:
        """As ``MarkedObjective.error``."""
        latent, points = self.objective.latent, self._points(theta, local, row)
        here = [piece.exact.moments for piece in latent.pieces(*points, Detail()) if piece.exact]
        log_sums = np.concatenate([each.log_sum for each in here], axis=1)
        outside = sum(each.error.sum() for each in here)
        return float(latent.shift_error(*points, log_sums, "full")[0] + outside)

    def _points(
        self, theta: np.ndarray, local: np.ndarray, row: int
    ) -> tuple[np.ndarray, np.ndarray, CellDesign]:
        layout = self.objective.layout
        layout = layout._replace(noise=pad_to(self.by_cell(local), layout.row.shape))
        return self.objective.padded(theta[None]), np.array([row]), layout

    def _expand(self, theta: np.ndarray, local: np.ndarray, row: int) -> Expansion:
        objective, size, shape = self.objective, len(theta), self.objective.plan.shape
        program = compiled(programs.differentiate_noise, "links", "noisy", "columns")
        settings = (objective.design.links, self.noisy, objective.plan.columns)
        value, shared, cells = 0.0, 0.0, []
        for piece in objective.latent.pieces(*self._points(theta, local, row), Detail()):
            exact = jax.tree.map(lambda x: x[0], piece.exact)
            with objective.in_float64():
                found = jax.device_get(program(piece.theta[0], exact, piece.layout, *settings))
            table = np.vstack(found[1:])  # the gradient, then its derivatives
            value, shared = value + float(found[0]), shared + table[: size + 1, :size]
            cells.append(table[:, shape.size :].reshape(len(table), shape.cohorts, -1))
        kept = (np.arange(len(self.noisy))[:, None] * shape.steps + np.arange(self.steps)).ravel()
        table = np.moveaxis(np.concatenate(cells, axis=1)[:, : self.cohorts, kept], 0, -1)
        gradient, hessian = np.split(np.asarray(shared), [1])
        if objective.trial:
            trial = objective.trial(pad_to(theta[None], (1, shape.size)), np.array([row]))
            value += float(trial[0][0])
            gradient, hessian = gradient + trial[1][:, :size], hessian + trial[2][0, :size, :size]
        free = (
            self.by_cell(np.ones(local.shape))[list(self.noisy)].swapaxes(0, 1).reshape(local.shape)
        )
        table = table * free[..., None]
        blocks = table[..., 1 + shape.size + kept] * free[:, None, :]
        return Expansion(
            theta.copy(),
            value,
            gradient[0],
            hessian,
            local,
            table[..., 0],
            table[..., 1 : size + 1],
            blocks,
        )
