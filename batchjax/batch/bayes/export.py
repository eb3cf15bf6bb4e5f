"""Posterior draws as ArviZ's data structure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.batch.bayes.extra import require
from batchjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from batchjax.inference.result import Result

LABELS = ("group", "mark", "occasion", "cohort", "age", "term")
_COUNTS = {"diverging": bool, "tree_depth": int, "n_steps": int}


def to_arviz(result: Result) -> Any:
    """The draws of ``fit(..., bayes=True)``, fresh or loaded, for ArviZ.

    The ``posterior`` group has a variable for each parameter and latent count, and
    ``sample_stats`` has the sampler's. A variable that varies has a dimension for each of its
    labels, such as ``phi_occasion``. Combinations of labels that the model lacks are NaN.

    Args:
        result: The result of a Bayesian fit.

    Returns:
        What ``arviz.from_dict`` gives: an ``InferenceData``, or from ArviZ 1 on a ``DataTree``.

    Raises:
        InputError: The result has no draws, or the extra ``bayes`` is not installed.

    Examples:
        >>> data = bj.BatchData([21, 22, 17], [[0, 16, 9], [0, 0, 15], [0, 0, 0]])
        >>> fit = bj.fit(data, bayes=True, chains=2, draws=100, warmup=100)
        >>> bj.to_arviz(fit).posterior["phi"].shape
        (2, 100)
    """
    tables = getattr(result, "tables", {})
    if "draws" not in tables:
        raise InputError(
            "to_arviz needs the result of fit(..., bayes=True), which keeps its draws."
        )
    arviz = require("arviz")
    draws, quantities = tables["draws"], tables["quantities"]
    shape = (draws["chain"].nunique(), -1)
    posterior, dims = {}, {}
    coords: dict[str, list[Any]] = {}
    for name, rows in quantities.groupby("variable", sort=False):
        labels = [label for label in LABELS if label in rows and rows[label].notna().all()]
        codes, levels = _factorised(rows, labels)
        values = np.full((len(draws), *map(len, levels)), np.nan)
        found = draws[list(rows["column"])].to_numpy(float)
        where: tuple[Any, ...] = (slice(None), *codes)
        values[where] = found if labels else found[:, 0]
        posterior[name] = values.reshape(*shape, *values.shape[1:])
        dims[name] = [f"{name}_{label}" for label in labels]
        coords.update(zip(dims[name], levels, strict=True))
    statistics = {
        name: draws[name].to_numpy(_COUNTS.get(name, float)).reshape(shape)
        for name in draws.columns.drop(["chain", "draw", *quantities["column"]])
    }
    groups = {"posterior": posterior, "sample_stats": statistics}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def _factorised(rows: pd.DataFrame, labels: list[str]) -> tuple[list[np.ndarray], list[list[Any]]]:
    pairs = [rows[label].factorize(sort=rows[label].dtype.kind == "i") for label in labels]
    return [codes for codes, _ in pairs], [levels.tolist() for _, levels in pairs]
