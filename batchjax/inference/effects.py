"""The columns of random effects and smooths. A term's coefficients are independent normal
variables with mean zero and one variance."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from batchjax.inference.formula import Formula, Grouping, Smooth

NEW = "new"
_KNOTS = 10

Values = Mapping[str, np.ndarray]


class Effect(Protocol):
    text: str
    names: list[str]  # of its coefficients
    variables: tuple[str, ...]
    is_smooth: bool
    local: bool = False

    def basis(self, columns: Values, rows: int) -> np.ndarray:
        """The term's columns at these values of the variables."""


class Levels(Effect):
    """A column for each level in ``columns``, then one for any level that the data do not have.

    A ``local`` term has only the last, since its model holds the effects of the levels itself.
    """

    is_smooth = False

    def __init__(self, term: Grouping, columns: Values, local: bool = False) -> None:
        self.text, self.variables, self.local = term.text, term.variables, local
        levels = [] if local else sorted(set(self._keys(columns)))
        self.place = {level: number for number, level in enumerate(levels)}
        spelled = (":".join(f"{x:g}" if isinstance(x, float) else x for x in key) for key in levels)
        self.names = [*(f"{self.text}[{level}]" for level in spelled), f"{self.text}.{NEW}"]

    def basis(self, columns: Values, rows: int) -> np.ndarray:
        """Without the term's variables it is zero, which gives the mean."""
        matrix = np.zeros((rows, len(self.names)))
        if set(self.variables) <= columns.keys():
            matrix[np.arange(rows), [self.place.get(key, -1) for key in self._keys(columns)]] = 1
        return matrix

    def _keys(self, columns: Values) -> list[tuple[float | str, ...]]:
        each = (columns[name] for name in self.variables)
        typed = (x.astype(float if x.dtype.kind in "iuf" else str).tolist() for x in each)
        return list(zip(*typed, strict=True))


class Spline(Effect):
    """The bends of a cubic regression spline, penalised by its squared second derivative.

    Knots lie at quantiles of the distinct values, and the curve is straight beyond them (Wood 2017,
    5.3.1). The columns leave out the straight part, and are scaled so that the term's standard
    deviation is the root mean square of the curve's distance from it.
    """

    is_smooth = True

    def __init__(self, formula: Formula, term: Smooth, columns: Values, rows: int) -> None:
        from scipy.interpolate import CubicSpline

        self.text, self.argument, self.variables = term.text, term.argument, term.argument.variables
        self._like = term.argument.matrix(columns, rows)
        if len(self.variables) != 1 or columns[self.variables[0]].dtype.kind != "f":
            raise formula.error(f"{term.text} needs one number, such as Time, and not a factor.")
        values = np.unique(self._like.values)
        count = term.knots or min(_KNOTS, max(len(values), 3))
        if self._like.values.shape[1] != 1 or len(values) < count:
            raise formula.error(f"{term.text} needs one variable with {count} or more values.")
        self._knots = np.quantile(values, np.linspace(0, 1, count))
        scaled = self._scaled(self._knots)
        self._curves = CubicSpline(scaled, np.eye(count), bc_type="natural")
        # The second derivative is straight between knots, so Simpson's rule is exact.
        bend, gaps = self._curves(scaled, 2), np.diff(scaled)[:, None]
        parts = (bend[:-1], bend[:-1] + bend[1:], bend[1:])
        roughness, shapes = np.linalg.eigh(sum(x.T @ (gaps * x) for x in parts) / 6)
        weights = shapes[:, :1:-1] / np.sqrt(roughness[:1:-1])
        line = np.column_stack([np.ones(len(values)), self._scaled(values)])
        straight = np.linalg.lstsq(line, self._curves(line[:, 1]) @ weights)[0]
        weights -= np.column_stack([np.ones(count), scaled]) @ straight
        weights *= np.sign(weights[0])
        self._weights = weights / np.sqrt(((self._curves(line[:, 1]) @ weights) ** 2).sum(1).mean())
        self.names = [f"{self.text}[{number}]" for number in range(1, count - 1)]

    def basis(self, columns: Values, rows: int) -> np.ndarray:
        x = self._scaled(self.argument.matrix(columns, rows, like=self._like).values[:, 0])
        inside = np.clip(x, 0, 1)
        curves = self._curves(inside) + self._curves(inside, 1) * (x - inside)[:, None]
        return curves @ self._weights

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self._knots[0]) / (self._knots[-1] - self._knots[0])
