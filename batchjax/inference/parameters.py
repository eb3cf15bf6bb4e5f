"""From formulas to the linear predictors of a model: a model is a design matrix."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.limits import MAX_PARAMETERS
from batchjax.errors import InputError
from batchjax.inference.fixed import Fix
from batchjax.inference.formula import Formula, Matrix
from batchjax.inference.links import FREE, LINKS, Link

_MAX_DESIGN_ENTRIES = 200_000_000


class Variable(NamedTuple):
    """A column that formulas may name, with a value for each cell.

    Float values are numbers (NaN is missing). Integer and text values are factors (None is
    missing). ``keys`` names the labels that the value varies with.
    """

    values: np.ndarray
    keys: tuple[str, ...]


class Target(NamedTuple):
    """Values to report, ``link.inverse(matrix @ theta + offset)``, with a label for each row."""

    labels: list[dict[str, Any]]
    link: Link
    matrix: np.ndarray
    offset: np.ndarray
    fixed: np.ndarray  # the value that the user fixed, or NaN


@dataclass(frozen=True, eq=False)
class Block:
    """One parameter of a model, such as ``phi``, over the cells where the model needs it.

    Cells that share a value form a *row*, which is also a row of the estimates. The predictors are
    ``(matrix @ theta + offset)[index]``. ``theta`` holds the predictors of a basis of rows, not
    the formula's coefficients, so the optimiser never sees the scale of a covariate.
    """

    formula: Formula
    link: Link
    labels: dict[str, np.ndarray]  # name -> [row]
    index: np.ndarray  # [cell] -> row
    matrix: np.ndarray  # [row, size]
    offset: np.ndarray  # [row]
    fixed: np.ndarray  # [row]: the value that the user fixed, or NaN
    saturated: bool  # whether each distinct value has a coordinate of its own
    terms: Matrix  # the formula on the rows that are not fixed
    columns: dict[str, np.ndarray]  # the variables on those rows
    to_coefficients: np.ndarray  # [term, size]; a row of zeros marks an aliased term

    @property
    def name(self) -> str:
        return self.formula.parameter

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def label(self, row: int) -> dict[str, Any]:
        """The columns that name a row in the estimates."""
        names = {key: values[row : row + 1].tolist()[0] for key, values in self.labels.items()}
        return {"parameter": self.name, **names}

    def at(self, columns: Mapping[str, np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
        """``matrix`` and ``offset`` at new values; NaN rows where the model does not reach them."""
        matrix, offset = np.full((rows, self.size), np.nan), np.full(rows, np.nan)
        known = np.full(rows, len(self.terms.values) > 0)
        for name, seen in self.columns.items():
            numeric = seen.dtype.kind == "f"
            known &= ~_missing(columns[name]) if numeric else np.isin(columns[name], seen)
        if known.any():
            chosen = {
                name: columns[name][known].astype(v.dtype) for name, v in self.columns.items()
            }
            new = self._terms_at(chosen, int(known.sum()))
            working = new.values @ self.to_coefficients
            # A new row is estimable only as a combination of rows that the data cover.
            if self.size < len(self.terms.terms):
                free = self.matrix[np.isnan(self.fixed)]
                rebuilt = working @ np.linalg.lstsq(free, self.terms.values)[0]
                working[~np.isclose(rebuilt, new.values, atol=1e-7).all(axis=1)] = np.nan
            matrix[known], offset[known] = working, new.offset
        offset[~np.isfinite(matrix).all(axis=1) | ~np.isfinite(offset)] = np.nan
        matrix[np.isnan(offset)] = np.nan
        return matrix, offset

    def _terms_at(self, columns: Mapping[str, np.ndarray], rows: int) -> Matrix:
        """The formula's terms; NaN for rows beyond a spline's range or a factor's levels."""
        try:
            return self.formula.matrix(columns, rows, like=self.terms)
        except InputError:
            if rows == 1:
                values = np.full((1, len(self.terms.terms)), np.nan)
                return self.terms._replace(values=values, offset=np.full(1, np.nan))
        each = [
            self._terms_at({k: v[i : i + 1] for k, v in columns.items()}, 1) for i in range(rows)
        ]
        values, offset = (np.concatenate([part[i] for part in each]) for i in (0, 1))
        return self.terms._replace(values=values, offset=offset)


def build_block(
    formula: Formula,
    link: str,
    labels: Mapping[str, np.ndarray],
    variables: Mapping[str, Variable],
    fixes: Iterable[Fix] = (),
) -> Block:
    """Lay a formula over cells.

    ``labels`` (``group``, ``occasion``, ``cohort``, ``age``, ...) give each cell's place, in the
    order in which to sort the estimates. The estimates keep those labels that the formula's
    variables, or the ``fixes`` of this parameter, vary with.
    """
    fixes = [fix for fix in fixes if fix.parameter == formula.parameter]
    for name in formula.variables:
        if name not in variables:
            raise formula.error(f"{name!r} is unknown. It may name: {', '.join(variables)}.")
    used = {key for name in formula.variables for key in variables[name].keys}
    used.update(key for fix in fixes for key in fix.where)
    cells = len(next(iter(labels.values())))
    first, index = _distinct([values for key, values in labels.items() if key in used], cells)
    row_labels = {key: values[first] for key, values in labels.items() if key in used}
    fixed = _fixed_values(fixes, row_labels, len(first), LINKS[link])
    free = np.flatnonzero(np.isnan(fixed))

    def place(row: int) -> str:
        return ", ".join(f"{key} {values[free[row]]}" for key, values in row_labels.items())

    columns = {name: variables[name].values[first[free]] for name in formula.variables}
    for name, values in columns.items():
        if (missing := _missing(values)).any():
            raise formula.error(f"{name!r} has no value for {place(int(missing.argmax()))}.")
    _check_size(formula, columns, len(free))
    terms = Matrix(np.zeros((0, 0)), np.zeros(0), (), None)
    if len(free):
        terms = formula.matrix(columns, len(free))
    if not (finite := np.isfinite(np.column_stack([terms.values, terms.offset]))).all():
        row, column = np.argwhere(~finite)[0]
        term = (*terms.terms, "the offset")[column]
        raise formula.error(f"{term} is not a finite number for {place(row)}.")
    working, to_coefficients = _working_basis(terms.values)
    matrix = np.zeros((len(first), working.shape[1]))
    matrix[free] = working
    offset = LINKS[link].predictor(fixed)
    offset[free] = terms.offset
    saturated = bool(np.isin(working, (0, 1)).all() and (working.sum(axis=1) == 1).all())
    saturated &= not terms.offset.any()
    return Block(
        formula,
        LINKS[link],
        row_labels,
        index,
        matrix,
        offset,
        fixed,
        saturated,
        terms,
        columns,
        to_coefficients,
    )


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

    def coefficients(self) -> tuple[list[dict[str, str]], np.ndarray, np.ndarray]:
        """Each formula term's label, its weights on ``theta``, and those scaled to length 1.
        An aliased term has weights of zero."""
        blocks = self.blocks.values()
        labels = [
            {"parameter": block.name, "term": term, "link": block.link.name}
            for block in blocks
            for term in block.terms.terms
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
            matrix = block.matrix[free]
            if block.saturated:
                parts.append(target @ matrix / matrix.sum(axis=0))
            else:
                parts.append(np.linalg.lstsq(matrix, target)[0])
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


def _missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return np.array([value is None for value in values], dtype=bool)
    return np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)


def _distinct(columns: Sequence[np.ndarray], cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The first cell of each distinct combination, and each cell's combination."""
    code = np.zeros(cells, np.int64)
    for values in columns:
        levels, first, inverse = np.unique(values, return_index=True, return_inverse=True)
        if values.dtype.kind in "OU":  # names keep the order in which the data give them
            inverse = np.argsort(np.argsort(first))[inverse]
        code = np.unique(code * len(levels) + inverse, return_inverse=True)[1]
    _, first, index = np.unique(code, return_index=True, return_inverse=True)
    return first, index


def _fixed_values(
    fixes: Sequence[Fix], labels: Mapping[str, np.ndarray], rows: int, link: Link
) -> np.ndarray:
    fixed = np.full(rows, np.nan)
    low, high = link.limits
    for fix in fixes:
        if not (low <= fix.value <= high and np.isfinite(fix.value)):
            raise InputError(
                f"Cannot fix {fix.text!r}: the value must be from {low:g} to {high:g}."
            )
        chosen = np.ones(rows, bool)
        for key, level in fix.where.items():
            if key not in labels:
                raise InputError(f"Cannot fix {fix.text!r}: {fix.parameter} has no {key!r}.")
            chosen &= labels[key].astype(str) == level
        if not chosen.any():
            raise InputError(f"Cannot fix {fix.text!r}: the model has no such {fix.parameter}.")
        fixed[chosen] = fix.value
    return fixed


def _check_size(formula: Formula, columns: Mapping[str, np.ndarray], rows: int) -> None:
    """Refuse a design that is too large before it is built."""
    levels = {name: len(set(v.tolist())) for name, v in columns.items() if v.dtype.kind != "f"}
    width = formula.width(levels)
    if width > 2 * MAX_PARAMETERS or width * rows > _MAX_DESIGN_ENTRIES:
        raise formula.error(
            f"it makes about {width:,} terms over {rows:,} values. The limits are "
            f"{MAX_PARAMETERS:,} parameters and {_MAX_DESIGN_ENTRIES:,} entries in a design matrix."
        )


def _working_basis(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rewrite a model matrix so that its coordinates are the predictors of its extreme rows."""
    if terms.shape == (1, 1) and terms[0, 0] == 1:
        return terms, terms
    kept = _independent_columns(terms)
    to_coefficients = np.zeros((terms.shape[1], len(kept)))
    if not len(kept):
        return np.zeros((len(terms), 0)), to_coefficients
    from scipy.linalg import qr

    orthogonal = np.linalg.qr(terms[:, kept])[0]
    basis = np.sort(qr(orthogonal.T, mode="r", pivoting=True)[1][: len(kept)])
    to_coefficients[kept] = np.linalg.inv(terms[np.ix_(basis, kept)])
    working = terms @ to_coefficients
    whole = np.abs(working - np.round(working)) < 1e-9
    return np.where(whole, np.round(working) + 0.0, working), to_coefficients


def _independent_columns(terms: np.ndarray) -> np.ndarray:
    """The columns that earlier ones do not span, as R keeps them."""
    basis = np.zeros((min(terms.shape), len(terms)))
    kept: list[int] = []
    for number, column in enumerate(terms.T):
        rest = column
        for _ in range(2):  # a second pass restores orthogonality
            rest = rest - (basis[: len(kept)] @ rest) @ basis[: len(kept)]
        if len(kept) < len(basis) and np.linalg.norm(rest) > 1e-10 * np.linalg.norm(column):
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(number)
    return np.array(kept, dtype=int)
