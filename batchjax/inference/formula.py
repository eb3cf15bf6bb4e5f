"""Formulas: checked against a short list of what they may do, then turned into matrices."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from batchjax.errors import InputError
from batchjax.options import whole

TRANSFORMS: tuple[str, ...] = (
    "log",
    "log10",
    "exp",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "center",
    "scale",
)
TRANSFORMS += ("poly", "bs", "cr", "I", "C", "offset")

_CONTEXT = {"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "offset": lambda x: x}
_KEYWORDS = ("degree", "df")
_SYNTAX = (ast.Expression, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare, ast.keyword)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_MAX_LENGTH = 1000
_MAX_PRODUCTS = 10
_MAX_POWER = 4
_MAX_BASIS = 100
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_SPECIAL = re.compile(r"\||(?<![\w.])s\s*\(")
_GROUPING = re.compile(rf"\(\s*1\s*\|\s*((?:{_NAME})(?:\s*:\s*(?:{_NAME}))*)\s*\)")
_SMOOTH = re.compile(rf"s\(\s*({_NAME}|\w+\([^,]*\))\s*(?:,\s*k\s*=\s*(\d{{1,9}})\s*)?\)")


class Matrix(NamedTuple):
    """A formula evaluated on rows of values."""

    values: np.ndarray  # [row, term]
    offset: np.ndarray  # [row]
    terms: tuple[str, ...]
    spec: Any  # what formulaic needs to evaluate new rows in the same way


class Grouping(NamedTuple):
    """A term ``(1|a:b)``: a random effect for each combination of its variables."""

    text: str
    variables: tuple[str, ...]


class Smooth(NamedTuple):
    """A term ``s(x)``: a penalised spline, whose straight part is among the fixed terms."""

    text: str
    argument: Formula
    knots: int | None


class Formula:
    """A one-sided formula, such as ``~ log(effort) + (1|time)``, that cannot run arbitrary code.

    Attributes:
        variables: All that it names.
        mean_variables: Those of the fixed terms and smooths, which give the mean rate.
    """

    def __init__(self, parameter: str, text: str | None) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula for {parameter} must be text such as '~time'.")
        self.parameter = parameter
        self.text = "~" + text.strip().removeprefix(f"{parameter}~").removeprefix("~").strip()
        self._parsed: Any = None
        self.mean_variables: tuple[str, ...] = ()
        try:
            fixed, self.groupings, self.smooths = _split(parameter, self.text[1:])
            if fixed != "1":
                self._parsed, self.mean_variables = _parse(fixed)
        except InputError as error:
            raise self.error(str(error)) from None
        grouped = (name for term in self.groupings for name in term.variables)
        self.variables = tuple(dict.fromkeys([*self.mean_variables, *grouped]))

    def plus(self, *terms: str) -> str:
        """The text with further terms."""
        return "~" + "+".join(terms if self.text == "~1" else [self.text[1:], *terms])

    def error(self, cause: str) -> InputError:
        return InputError(f"In the formula {self.parameter}{self.text}: {cause}")

    def width(self, levels: Mapping[str, int]) -> int:
        """About how many terms the formula makes, given the number of levels of each factor."""
        return sum(
            math.prod(levels.get(factor.expr, 1) for factor in term.factors)
            for term in self._parsed or ()
        )

    def matrix(
        self, columns: Mapping[str, np.ndarray], rows: int, like: Matrix | None = None
    ) -> Matrix:
        """Evaluate the fixed terms. Integer and text columns are factors; float columns are
        numbers.

        With ``like``, use that matrix's factor levels and centring.
        """
        if self._parsed is None:
            return Matrix(np.ones((rows, 1)), np.zeros(rows), ("Intercept",), None)
        import pandas as pd
        from formulaic.errors import DataMismatchWarning, FormulaicError

        frame = pd.DataFrame(
            {
                name: values if values.dtype.kind == "f" else pd.Categorical(values, ordered=True)
                for name, values in columns.items()
            },
            index=pd.RangeIndex(rows),
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                made = (like.spec if like else self._parsed).get_model_matrix(
                    frame, context=_CONTEXT, output="numpy", na_action="ignore"
                )
            values = np.asarray(made, dtype=float)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise self.error(str(error).splitlines()[0]) from error
        names = np.array(made.model_spec.column_names, dtype=object)
        is_offset = np.array(["offset(" in name for name in names], dtype=bool)
        for name in names[is_offset]:
            if not name.startswith("offset(") or ":" in name:
                raise self.error("an offset must be a term of its own.")
        offset = values[:, is_offset].sum(axis=1)
        return Matrix(values[:, ~is_offset], offset, tuple(names[~is_offset]), made.model_spec)


def _split(parameter: str, text: str) -> tuple[str, list[Grouping], list[Smooth]]:
    """The fixed part of a formula, its random effects and its smooths."""
    if len(text) > _MAX_LENGTH:
        raise InputError("it is too long.")
    fixed, groupings, smooths = [], {}, {}
    for sign, term in _top_terms(text):
        if not _SPECIAL.search(re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", term)):
            fixed.append(sign + term)
        elif sign != "-" and (match := _GROUPING.fullmatch(term)):
            names = tuple(dict.fromkeys(name.strip("`") for name in re.findall(_NAME, match[1])))
            groupings[frozenset(names)] = Grouping(f"(1|{':'.join(names)})", names)
        elif sign != "-" and (match := _SMOOTH.fullmatch(term)) and not _SPECIAL.search(match[1]):
            knots = None if match[2] is None else whole("k", match[2], 3, _MAX_BASIS)
            argument = Formula(parameter, f"0+{match[1]}")
            smooths[match[1]] = Smooth(f"s({match[1]})", argument, knots)
            fixed.append(f"+{match[1]}")
        else:
            raise InputError(
                f"{sign.strip('+')}{term} is not allowed. A random effect or a smooth is a term of "
                "its own, added as in (1|time), (1|group:time), s(Time) or s(temp, k=5)."
            )
    if not (groupings or smooths):
        return text, [], []
    return "".join(["1", *fixed]), list(groupings.values()), list(smooths.values())


def _top_terms(text: str) -> list[tuple[str, str]]:
    """The terms between the signs that stand outside all brackets and quotes, with their signs."""
    terms, depth, start, sign = [], 0, 0, "+"
    for match in re.finditer(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[-+(){}]", text):
        depth += (match[0] in "({") - (match[0] in ")}")
        if depth == 0 and match[0] in ("+", "-"):
            terms.append((sign, text[start : match.start()].strip()))
            start, sign = match.end(), match[0]
    terms.append((sign, text[start:].strip()))
    return terms[1:] if len(terms) > 1 and not terms[0][1] else terms


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Any, tuple[str, ...]]:
    """The parsed formula and the columns it names. Parsing evaluates nothing."""
    import formulaic
    from formulaic.errors import FormulaicError

    if not text:
        raise InputError("it is empty. A constant is written ~1.")
    if text.count("*") + text.count(":") > 4 * _MAX_PRODUCTS:
        raise InputError("it is too long.")
    if any(part.count("*") > _MAX_PRODUCTS for part in re.split(r"\+(?![^(]*\))", text)):
        raise InputError(f"it crosses more than {_MAX_PRODUCTS} terms.")
    for power in re.findall(r"(?:\*\*|\^)\s*([\d.]*)", text):
        if not re.fullmatch(r"\d(\.\d+)?", power) or float(power) > _MAX_POWER:
            raise InputError(f"a power must be a plain number up to {_MAX_POWER}.")
    try:
        parsed = formulaic.Formula(_with_powers(text))
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m|[⧛⧚]", "", str(error)).splitlines()[0]
        raise InputError(f"it cannot be read. {cause}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError("write only the right-hand side, such as ~time.")
    names: dict[str, None] = {}
    for term in parsed:
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                names[factor.expr] = None
            elif factor.eval_method.value == "python":
                names.update(dict.fromkeys(_check_expression(factor.expr)))
    return parsed, tuple(names)


def _with_powers(text: str) -> str:
    """Within a call, as in R's ``I(x^2)``, a caret is a power. Elsewhere it crosses terms."""
    parts, in_call = [], [False]
    for token in re.findall(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\w\s*\(|.", text, re.DOTALL):
        if token[-1] in "({" and token[0] not in "`'\"":
            in_call.append(in_call[-1] or token != "(")
        elif token in ")}" and len(in_call) > 1:
            in_call.pop()
        parts.append("**" if token == "^" and in_call[-1] else token)
    return "".join(parts)


def _check_expression(code: str) -> list[str]:
    """Refuse all but columns, numbers, arithmetic and ``TRANSFORMS``; return the columns."""
    from formulaic.utils.code import sanitize_variable_names

    quoted: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(code, {}, quoted), mode="eval")
    except SyntaxError:
        raise InputError(f"{code} cannot be read.") from None
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    compared = {id(c) for node in nodes if isinstance(node, ast.Compare) for c in node.comparators}
    columns = []
    for node in nodes:
        if isinstance(node, ast.Call):
            allowed = _allowed_call(node)
        elif isinstance(node, ast.Name):
            allowed = True
            if id(node) not in called:
                columns.append(quoted.get(node.id, node.id))
        elif isinstance(node, ast.Constant):
            allowed = isinstance(node.value, int | float) or id(node) in compared
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
            allowed = any(isinstance(part, ast.Name) for part in ast.walk(node.left))
        else:
            allowed = isinstance(node, _SYNTAX + _OPERATORS + _COMPARISONS)
        if not allowed:
            raise InputError(
                f"{code} is not allowed. A formula may use columns, numbers, + - * / **, "
                f"comparisons and these functions: {', '.join(TRANSFORMS)}."
            )
    return columns


def _allowed_call(call: ast.Call) -> bool:
    if not isinstance(call.func, ast.Name) or call.func.id not in TRANSFORMS:
        return False
    sizes = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    if sizes and call.func.id not in ("poly", "bs", "cr"):
        return False
    return all(keyword.arg in _KEYWORDS for keyword in call.keywords) and all(
        isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value <= _MAX_BASIS
        for size in sizes
    )
