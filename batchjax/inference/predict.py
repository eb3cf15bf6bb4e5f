"""A model's parameters at new values of the covariates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from batchjax.data.tables.table import LEVEL
from batchjax.errors import InputError
from batchjax.inference.block import Block
from batchjax.inference.design import Design
from batchjax.inference.intervals import wald

if TYPE_CHECKING:
    import pandas as pd

    from batchjax.inference.result import Result


class Wanted(NamedTuple):
    """One parameter's predictors at new values, as weights on its coefficients."""

    block: Block
    columns: dict[str, np.ndarray]
    weights: np.ndarray
    offset: np.ndarray


def predicting(
    design: Design, new: Mapping[str, np.ndarray] | None, run: Callable[[], Result]
) -> Result:
    """The result of ``run``, with predictions for the table ``new``, which is checked first."""
    if new is None:
        return run()
    wanted = prediction_design(design, new)
    result = run()
    return replace(result, tables={**result.tables, "predictions": predictions(result, wanted)})


def prediction_design(design: Design, table: Mapping[str, np.ndarray]) -> list[Wanted]:
    """The parameters for whose formulas ``table`` has every variable.

    A random effect is left out, which gives the mean, where ``table`` lacks its variables.
    """
    blocks = [design.parameters[name] for name in design.reported]
    blocks, wanted = [block for block in blocks if block.columns], []
    for block in blocks:
        given = {name: seen for name, seen in block.columns.items() if name in table}
        if given and given.keys() >= set(block.formula.mean_variables):
            columns = {name: _like(name, table[name], seen) for name, seen in given.items()}
            matrix, offset = block.at(columns, len(next(iter(columns.values()))))
            kept = np.count_nonzero(block.to_coefficients, axis=1) > 0
            weights = np.zeros((len(matrix), len(kept)))
            weights[:, kept] = matrix @ np.linalg.inv(block.to_coefficients[kept])
            wanted.append(Wanted(block, columns, weights, offset))
    if not wanted:
        needs = [f"{block.name} needs {', '.join(block.columns)}" for block in blocks]
        raise InputError(
            f"Nothing can be predicted from the columns {', '.join(table)}: "
            f"{'; '.join(needs) or 'the model is constant'}."
        )
    return wanted


def predictions(result: Result, wanted: list[Wanted]) -> pd.DataFrame:
    import pandas as pd

    from batchjax.status import OK, UNIDENTIFIED

    if result.coefficients is None or result.vcov is None:
        raise InputError(
            "Predictions need coefficients and their covariance, which this result lacks."
        )
    parts = []
    for block, columns, weights, offset in wanted:
        own = result.vcov.index.get_indexer([f"{block.name}:{term}" for term in block.term_names])
        beta = result.coefficients["estimate"].to_numpy()[own]
        vcov = np.nan_to_num(result.vcov.to_numpy()[np.ix_(own, own)])
        unknown = (np.abs(weights[:, np.isnan(beta)]) > 1e-9).any(axis=1) | np.isnan(offset)
        predictor = np.where(unknown, np.nan, weights @ np.nan_to_num(beta) + offset)
        variance = np.maximum(((weights @ vcov) * weights).sum(axis=1), 0)
        is_mean = not (weights[:, _grouped(block)].any() or result.model.get("bayes"))
        df = block.mean_df if is_mean else np.inf
        numbers = wald(block.link, predictor, variance, result.model["level"], df)
        status = np.where(unknown, UNIDENTIFIED, OK).tolist()
        parts.append(
            pd.DataFrame({"parameter": block.name, **columns, **numbers, "status": status})
        )
    table = pd.concat(parts, ignore_index=True)
    last = ["estimate", "se", "lower", "upper", "status"]
    return table[[name for name in table if name not in last] + last]


def _grouped(block: Block) -> np.ndarray:
    return np.char.startswith(block.term_names, "(1|")


def _like(name: str, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """New values in the type that the fit saw, since a file does not say which it means."""
    if seen.dtype.kind in "OU" and values.dtype.kind == "f":
        prefix = LEVEL if all(name.startswith(LEVEL) for name in seen) else ""
        return np.array([f"{prefix}{value:.15g}" for value in values], dtype=object)
    if seen.dtype.kind in "if" and values.dtype.kind != "f":
        raise InputError(f"The new values of {name!r} must be numbers, as they were in the fit.")
    return values
