"""What the formulas of a batch-mark study may name."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from batchjax.batch.chains import Chains
from batchjax.batch.specification import Specification
from batchjax.data.batch import BatchData, Batches
from batchjax.inference.block import Block, Variable, build_block
from batchjax.inference.fixed import Fix
from batchjax.inference.formula import Formula, Grouping
from batchjax.inference.grid import BUILT_IN, Grid

_OF_ONE_RELEASE = {"cohort", "age"}
UNMARKED = "none"


def batch_grid(data: Batches, specification: Specification) -> Grid:
    """The occasions, with the covariates of the options and of the data. No time passes for
    survival within a period, and from one to the next it runs from start to start."""
    tables = list(specification.covariates or ())
    taken = {*BUILT_IN, *(name for table in tables for name in table)}
    own = data.covariates or {}
    if own := {x: np.ravel(np.array(v, object)).tolist() for x, v in own.items() if x not in taken}:
        group = {"group": np.repeat(data.groups, data.occasions).tolist()} if data.groups else {}
        tables.append(group | own)
    grid = Grid.over(data, specification.times, specification.per, tables)
    if specification.periods:
        starts = np.cumsum([0, *specification.periods[:-1]])
        between = (
            1 / specification.per if specification.times is None else np.diff(grid.clock[starts])
        )
        grid.gaps = np.zeros(data.occasions - 1)
        grid.gaps[starts[1:] - 1] = between
    return grid


class MarkVariables:
    """The grid's variables by group, mark and occasion, with ``mark`` and ``period``.

    A mark's cohort is its first release. The unmarked animals follow the last mark, and are always
    of age 0. Where marks are not ``named`` in the data, ``mark`` is another word for ``cohort``.
    """

    def __init__(
        self, data: Batches, grid: Grid, chains: Chains, periods: Sequence[int] | None
    ) -> None:
        self.grid, self.reused, self.named = grid, chains.reused, not isinstance(data, BatchData)
        self._names = np.array([*getattr(data, "marks", ()), UNMARKED])
        self._cohort = np.full((chains.shape[0], chains.shape[1] + 1), grid.occasions)
        self._cohort[chains.group, chains.mark] = chains.release
        self._period = np.repeat(np.arange(len(periods)) + 1, periods) if periods else None

    def cells(
        self, group: np.ndarray, mark: np.ndarray, occasion: np.ndarray
    ) -> tuple[dict[str, np.ndarray], dict[str, Variable]]:
        """As ``Grid.cells``."""
        cohort = self._cohort[group, mark]
        cohort = np.where(cohort == self.grid.occasions, occasion, cohort)
        labels, variables = self.grid.cells(group, cohort, occasion)
        own = {"mark": variables["cohort"]}
        if self.named:
            labels = (
                {x: labels[x] for x in ("group",) if x in labels}
                | {"mark": self._names[mark]}
                | labels
            )
            own["mark"] = Variable(labels["mark"], ("mark",))
        if self._period is not None:
            own["period"] = Variable(self._period[occasion], ("occasion",))
        if self.reused:
            labels = {name: x for name, x in labels.items() if name not in _OF_ONE_RELEASE}
            variables = {
                name: x for name, x in variables.items() if not _OF_ONE_RELEASE & set(x.keys)
            }
        return labels, own | variables

    def block(
        self,
        formula: Formula,
        link: str,
        needed: np.ndarray,
        fixes: Iterable[Fix],
        local: Collection[Grouping] = (),
    ) -> Block:
        """As ``Grid.block``, for ``needed[group, mark, occasion]``."""
        labels, variables = self.cells(*np.nonzero(needed))
        for name in formula.variables:
            if name not in variables and name in (*BUILT_IN[:-1], *self.grid.covariates):
                raise formula.error(
                    f"{name!r} is not known where a mark is released more than once, since animals "
                    "of different ages look alike. It may name mark."
                )
        if not needed.any():
            raise formula.error("no time passes between any release and a count.")
        return build_block(formula, link, labels, variables, fixes, local)
