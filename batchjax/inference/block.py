"""From a formula to the linear predictors of one parameter: a model is a design matrix."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.limits import MAX_PARAMETERS
from batchjax.data.wording import listed
from batchjax.errors import InputError
from batchjax.inference.effects import Effect, Levels, Spline
from batchjax.inference.fixed import Fix
from batchjax.inference.formula import Formula, Grouping, Matrix
from batchjax.inference.links import LINKS, Link

_MAX_DESIGN_ENTRIES = 200_000_000
_CAPTURES = ("p", "c")
_DEPENDENT = 1e-10  # the share of a column that earlier ones leave, if they span it


class Variable(NamedTuple):
    """A column that formulas may name, with a value for each cell.

    Float values are numbers (NaN is missing). Integer and text values are factors (None is
    missing). ``keys`` names the labels that the value varies with.
    """

    values: np.ndarray
    keys: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Block:
    """One parameter of a model, such as ``phi``, over the cells where the model needs it.

    Cells that share a value form a *row*, which is also a row of the estimates. The predictors are
    ``(matrix @ theta + offset)[index]``. ``theta`` holds the predictors of a basis of rows, not
    the formula's coefficients, so the optimiser never sees the scale of a covariate. The
    coefficients of any random effects and smooths follow them.
    """

    formula: Formula
    link: Link
    labels: dict[str, np.ndarray]  # name -> [row]
    index: np.ndarray  # [cell] -> row
    matrix: np.ndarray  # [row, size]
    offset: np.ndarray  # [row]
    fixed: np.ndarray  # [row]: the value that the user fixed, or NaN
    saturated: bool  # whether each distinct value has a coordinate of its own
    terms: Matrix  # the formula's fixed terms on the rows that are not fixed
    columns: dict[str, np.ndarray]  # the variables on those rows
    to_coefficients: np.ndarray  # [term, size]; a row of zeros marks an aliased term
    effects: tuple[Effect, ...] = ()
    mean_keys: tuple[str, ...] = ()  # the labels that the mean rate varies with
    idle: tuple[int, ...] = ()  # the rows held at 0 by an offset of log(0), as for no effort

    @property
    def name(self) -> str:
        return self.formula.parameter

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def fixed_size(self) -> int:
        """The number of coordinates before those of the ``effects``."""
        return self.size - sum(len(effect.names) for effect in self.effects)

    @property
    def term_names(self) -> list[str]:
        return [*self.terms.terms, *(name for effect in self.effects for name in effect.names)]

    @property
    def places(self) -> list[slice]:
        """The coordinates of each effect."""
        ends = np.cumsum([self.fixed_size, *(len(effect.names) for effect in self.effects)])
        return [slice(*pair) for pair in pairwise(ends.tolist())]

    @property
    def mean_df(self) -> float:
        """The degrees of freedom of the mean rate: one fewer than any random effect's levels."""
        grouped = [x for x in self.effects if not (x.is_smooth or x.local)]
        return min((len(x.names) - 2.0 for x in grouped), default=np.inf)  # one name is spare

    def idle_places(self) -> str:
        labels = [self.label(row) for row in self.idle]
        return listed(" ".join(f"{k} {v}" for k, v in list(x.items())[1:]) for x in labels)

    def mean_rows(self) -> np.ndarray:
        """A row for each value of the mean rate."""
        free = np.flatnonzero(np.isnan(self.fixed))
        return free[_distinct([self.labels[key][free] for key in self.mean_keys], len(free))[0]]

    def label(self, row: int, keys: Iterable[str] | None = None) -> dict[str, Any]:
        """The columns that name a row in the estimates."""
        keys = self.labels if keys is None else keys
        names = {key: self.labels[key][row : row + 1].tolist()[0] for key in keys}
        return {"parameter": self.name, **names}

    def at(self, columns: Mapping[str, np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
        """``matrix`` and ``offset`` at new values; NaN rows where the model does not reach them.

        A random effect whose variables are not in ``columns`` is left out.
        """
        matrix, offset = np.full((rows, self.size), np.nan), np.full(rows, np.nan)
        known, size = np.full(rows, len(self.terms.values) > 0), self.fixed_size
        seen = {name: self.columns[name] for name in self.formula.mean_variables}
        for name, values in seen.items():
            numeric = values.dtype.kind == "f"
            known &= ~_missing(columns[name]) if numeric else np.isin(columns[name], values)
        if count := int(known.sum()):
            chosen = {name: columns[name][known].astype(x.dtype) for name, x in seen.items()}
            new = self._terms_at(chosen, count)
            working = new.values @ self.to_coefficients[: len(self.terms.terms), :size]
            # A new row is estimable only as a combination of rows that the data cover.
            if size < len(self.terms.terms):
                free = self.matrix[np.isnan(self.fixed), :size]
                rebuilt = working @ np.linalg.lstsq(free, self.terms.values)[0]
                working[~np.isclose(rebuilt, new.values, atol=1e-7).all(axis=1)] = np.nan
            given = {name: values[known] for name, values in columns.items()} | chosen
            matrix[known] = np.hstack([working, *(x.basis(given, count) for x in self.effects)])
            offset[known] = new.offset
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
    local: Collection[Grouping] = (),
) -> Block:
    """Lay a formula over cells.

    ``labels`` (``group``, ``occasion``, ``cohort``, ``age``, ...) give each cell's place, in the
    order in which to sort the estimates. The estimates keep those labels that the formula's
    variables, or the ``fixes`` of this parameter, vary with. The model itself holds the effects of
    the ``local`` terms, so the rows do not vary with those.
    """
    fixes = [fix for fix in fixes if fix.parameter == formula.parameter]
    for name in formula.variables:
        if name not in variables:
            raise formula.error(f"{name!r} is unknown. It may name: {', '.join(variables)}.")
    grouped = [name for term in formula.groupings if term not in local for name in term.variables]
    named = dict.fromkeys([*formula.mean_variables, *grouped])
    mean_keys = {key for name in formula.mean_variables for key in variables[name].keys}
    used = {key for name in named for key in variables[name].keys}
    used.update(key for fix in fixes for key in fix.where)
    cells = len(next(iter(labels.values())))
    first, index = _distinct([values for key, values in labels.items() if key in used], cells)
    row_labels = {key: values[first] for key, values in labels.items() if key in used}
    fixed = _fixed_values(fixes, row_labels, len(first), LINKS[link])
    free = np.flatnonzero(np.isnan(fixed))

    def place(row: int) -> str:
        return ", ".join(f"{key} {values[free[row]]}" for key, values in row_labels.items())

    columns = {name: variables[name].values[first[free]] for name in named}
    for name, values in columns.items():
        if (missing := _missing(values)).any():
            raise formula.error(f"{name!r} has no value for {place(int(missing.argmax()))}.")
    _check_size(formula, columns, len(free))
    terms = Matrix(np.zeros((0, 0)), np.zeros(0), (), None)
    if len(free):
        terms = formula.matrix(columns, len(free))
    idle = np.zeros(len(first), bool)
    if formula.parameter in _CAPTURES and np.isneginf(terms.offset).any():
        idle[free] = np.isneginf(terms.offset)
        columns = {name: values[~idle[free]] for name, values in columns.items()}
        fixed[idle], free = 0.0, free[~idle[free]]
        if not len(free):
            raise formula.error("its offset is the log of 0 everywhere, so nothing can be caught.")
        terms = formula.matrix(columns, len(free))
    if not (finite := np.isfinite(np.column_stack([terms.values, terms.offset]))).all():
        row, column = np.argwhere(~finite)[0]
        term = (*terms.terms, "the offset")[column]
        raise formula.error(f"{term} is not a finite number for {place(row)}.")
    working, to_coefficients = _working_basis(terms.values)
    saturated = bool(np.isin(working, (0, 1)).all() and (working.sum(axis=1) == 1).all())
    effects = _effects(formula, columns, len(free), local) if len(free) else ()
    if effects:
        from scipy.linalg import block_diag

        random = np.hstack([effect.basis(columns, len(free)) for effect in effects])
        working = np.hstack([working, random])
        to_coefficients = block_diag(to_coefficients, np.eye(random.shape[1]))
    matrix = np.zeros((len(first), working.shape[1]))
    matrix[free] = working
    offset = LINKS[link].predictor(fixed)
    offset[free] = terms.offset
    saturated &= not (terms.offset.any() or effects)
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
        effects,
        tuple(key for key in row_labels if key in mean_keys),
        tuple(np.flatnonzero(idle).tolist()),
    )


def _effects(
    formula: Formula, columns: Mapping[str, np.ndarray], rows: int, local: Collection[Grouping]
) -> tuple[Effect, ...]:
    splines = [Spline(formula, term, columns, rows) for term in formula.smooths]
    groupings = [Levels(term, columns, term in local) for term in formula.groupings]
    for each in groupings:
        if not each.local and len(each.place) < 2:
            raise formula.error(f"{each.text} has one level here, so nothing varies.")
        if len(each.place) > MAX_PARAMETERS or len(each.place) * rows > _MAX_DESIGN_ENTRIES:
            raise formula.error(
                f"{each.text} has {len(each.place):,} levels over {rows:,} values. The limits are "
                f"{MAX_PARAMETERS:,} parameters and {_MAX_DESIGN_ENTRIES:,} entries."
            )
    return (*splines, *groupings)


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
    if 0 < len(terms) == terms.shape[1] and _has_full_rank(terms):
        return np.eye(len(terms)), np.linalg.inv(terms)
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


def _has_full_rank(terms: np.ndarray) -> bool:
    rests = np.abs(np.diag(np.linalg.qr(terms, "r")))
    return bool((rests > _DEPENDENT * np.linalg.norm(terms, axis=0)).all())


def _independent_columns(terms: np.ndarray) -> np.ndarray:
    """The columns that earlier ones do not span, as R keeps them."""
    basis = np.zeros((min(terms.shape), len(terms)))
    kept: list[int] = []
    for number, column in enumerate(terms.T):
        rest = column
        for _ in range(2):  # a second pass restores orthogonality
            rest = rest - (basis[: len(kept)] @ rest) @ basis[: len(kept)]
        if len(kept) < len(basis) and np.linalg.norm(rest) > _DEPENDENT * np.linalg.norm(column):
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(number)
    return np.array(kept, dtype=int)
