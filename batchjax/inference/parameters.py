"""All the parameters of a model, and the values that it reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.limits import MAX_PARAMETERS
from batchjax.errors import InputError
from batchjax.inference.block import Block
from batchjax.inference.effects import Effect
from batchjax.inference.links import FREE, Link

MEANS, SMOOTHS = "means", "smooths"
LARGEST_SD = 10.0  # of a random term, on the scale of the link

_CURVE_POINTS = 50


class Target(NamedTuple):
    """Values to report, ``link.inverse(matrix @ theta + offset)``, with a label for each row."""

    labels: list[dict[str, Any]]
    link: Link
    matrix: np.ndarray
    offset: np.ndarray
    fixed: np.ndarray  # the value that the user fixed, or NaN
    table: str | None = None  # MEANS or SMOOTHS, for rows that are not among the estimates
    df: float = np.inf  # of Student's quantile


class RandomTerm(NamedTuple):
    """A random effect or a smooth, with its coordinates in ``theta``."""

    parameter: str
    effect: Effect
    place: slice


class Parameters:
    """The blocks of one model, whose coordinates lie end to end in ``theta``."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = {block.name: block for block in blocks}
        ends = np.cumsum([0, *(block.size for block in blocks)]).tolist()
        self.slices = {block.name: slice(*ends[i : i + 2]) for i, block in enumerate(blocks)}
        self.size: int = ends[-1]
        if self.size > MAX_PARAMETERS:
            raise InputError(
                f"The model has {self.size} parameters; the limit is {MAX_PARAMETERS}."
            )

    def __getitem__(self, name: str) -> Block:
        return self.blocks[name]

    @cached_property
    def kinds(self) -> np.ndarray:
        """What each coordinate means to the optimiser."""
        blocks = self.blocks.values()
        kinds = [block.link.kind if block.saturated else FREE for block in blocks]
        return np.repeat(kinds, [block.size for block in blocks])

    @cached_property
    def random(self) -> list[RandomTerm]:
        """The random effects and smooths, each of which has a variance."""
        return [
            RandomTerm(name, effect, slice(first + place.start, first + place.stop))
            for name, block in self.blocks.items()
            for first in [self.slices[name].start]
            for effect, place in zip(block.effects, block.places, strict=True)
        ]

    @cached_property
    def owner(self) -> np.ndarray:
        """Each coordinate's place in ``random``, or -1 for a fixed effect."""
        owner = np.full(self.size, -1)
        for number, term in enumerate(self.random):
            owner[term.place] = number
        return owner

    @cached_property
    def largest_sd(self) -> np.ndarray:
        """For each term. The curve of a number, unlike that of a chance, may span many orders of
        magnitude."""
        wide = [x.effect.is_smooth and self[x.parameter].link.name == "log" for x in self.random]
        return np.where(wide, 10 * LARGEST_SD, LARGEST_SD)

    @property
    def count(self) -> int:
        """The number of fixed effects and variances."""
        return int((self.owner < 0).sum()) + len(self.random)

    @cached_property
    def grouped(self) -> np.ndarray:
        """Whether each coordinate is a random effect, as opposed to a fixed one or a smooth's."""
        return np.array([*(not term.effect.is_smooth for term in self.random), False])[self.owner]

    def widen(self, name: str, matrix: np.ndarray | None = None) -> np.ndarray:
        """A block's matrix, or other rows in its coordinates, as wide as all of ``theta``."""
        matrix = self[name].matrix if matrix is None else matrix
        wide = np.zeros((len(matrix), self.size))
        wide[:, self.slices[name]] = matrix
        return wide

    def target(self, name: str) -> Target:
        """The rows of a block."""
        block = self[name]
        labels = [
            block.label(row) | ({} if np.isnan(value) else {"fixed": True})
            for row, value in enumerate(block.fixed)
        ]
        return Target(labels, block.link, self.widen(name), block.offset, block.fixed)

    def mixed_targets(self, name: str) -> dict[str, Target]:
        """A block's mean rate, if it has random effects, and the curve of each smooth."""
        block, targets = self[name], {}
        if not all(effect.is_smooth for effect in block.effects):
            rows = block.mean_rows()
            labels = [block.label(row, block.mean_keys) for row in rows]
            matrix = self.widen(name, block.matrix[rows]) * ~self.grouped
            targets[f"{name} mean"] = Target(
                labels,
                block.link,
                matrix,
                block.offset[rows],
                block.fixed[rows],
                MEANS,
                block.mean_df,
            )
        for term in block.formula.smooths if block.effects else ():
            variable = term.argument.variables[0]
            columns = _along(block, variable)
            labels = [
                {"parameter": name, "term": term.text, "variable": variable, "value": value}
                for value in columns[variable].tolist()
            ]
            matrix, offset = block.at(columns, _CURVE_POINTS)
            targets[f"{name} {term.text}"] = Target(
                labels, block.link, self.widen(name, matrix), offset, np.nan * offset, SMOOTHS
            )
        return targets

    def coefficients(self) -> tuple[list[dict[str, str]], np.ndarray, np.ndarray]:
        """Each formula term's label, its weights on ``theta``, and those scaled to length 1.
        An aliased term has weights of zero."""
        blocks = self.blocks.values()
        labels = [
            {"parameter": block.name, "term": term, "link": block.link.name}
            for block in blocks
            for term in block.term_names
        ]
        matrix = np.concatenate([self.widen(x.name, x.to_coefficients) for x in blocks])
        length = np.linalg.norm(matrix, axis=1, keepdims=True)
        return labels, matrix, matrix / np.where(length > 0, length, 1)

    def predictors(self, name: str, theta: np.ndarray) -> np.ndarray:
        """Each row's linear predictor. ``theta`` may have leading axes."""
        return theta[..., self.slices[name]] @ self[name].matrix.T + self[name].offset

    def values(self, name: str, theta: np.ndarray) -> np.ndarray:
        """Each row's value on the natural scale. ``theta`` may have leading axes."""
        block = self[name]
        values = block.link.inverse(self.predictors(name, theta))
        return np.where(np.isnan(block.fixed), values, block.fixed)

    def start(self, values: Mapping[str, np.ndarray | float]) -> np.ndarray:
        """The ``theta`` nearest to natural values: one for each block, or one for each row."""
        parts = []
        for name, block in self.blocks.items():
            free = np.isnan(block.fixed)
            target = (block.link.predictor(values[name]) - block.offset)[free]
            matrix = block.matrix[free, : block.fixed_size]
            if block.saturated:
                parts.append(target @ matrix / matrix.sum(axis=0))
            else:
                parts.append(np.linalg.lstsq(matrix, target)[0])
            parts.append(np.zeros(block.size - block.fixed_size))
        return np.concatenate(parts)

    def constant_starts(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """``start`` for many data sets, from one value for each block and data set."""
        # The start is affine in the predictors, so a few solves serve every data set.
        blocks = self.blocks
        middle = {name: float(block.link.inverse(np.zeros(()))) for name, block in blocks.items()}
        base = self.start(middle)
        unit = {name: float(block.link.inverse(np.ones(()))) for name, block in blocks.items()}
        slope = self.start(unit) - base
        predictors = [
            np.repeat(block.link.predictor(values[name])[:, None], block.size, axis=1)
            for name, block in blocks.items()
        ]
        return base + slope * np.concatenate(predictors, axis=1)


def _along(block: Block, variable: str) -> dict[str, np.ndarray]:
    """One variable over its range, with other numbers at their means, factors at their first."""
    columns = {}
    for name in block.formula.mean_variables:
        seen = block.columns[name]
        usual = seen.mean(keepdims=True) if seen.dtype.kind == "f" else seen[:1]
        columns[name] = np.repeat(usual, _CURVE_POINTS)
    seen = block.columns[variable]
    return columns | {variable: np.linspace(seen.min(), seen.max(), _CURVE_POINTS)}
