"""The result that every analysis returns."""

from __future__ import annotations

import platform
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from batchjax._version import __version__
from batchjax.status import OK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from batchjax.data.types import Data

_NUMBERS = ("estimate", "se", "lower", "upper")
_INDICES = ("occasion", "cohort", "age")
_DEFAULTS = {"status": OK, "fixed": False}
_LABELS = ("model", "parameter", "term", "group", "mark", *_INDICES, "stratum")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Estimates, and all that is needed to judge and repeat them.

    Attributes:
        analysis: The function that made it: ``fit``, ``compare``, ``closed``, ``open``, ...
        method: The estimator, such as ``exact``, ``huggins`` or ``hybrid``.
        converged: Whether the optimum or root passed its checks.
        estimates: A row for each quantity on its natural scale. Missing values cannot be estimated.
        loglik: The maximum of the (pseudo-)log-likelihood, where there is one.
        aic: Akaike's criterion. A pseudo-likelihood has none.
        n_parameters: The number of parameters that the model's structure identifies.
        coefficients: A row for each formula term, on the scale of its link.
        vcov: The covariance of ``coefficients``, or of ``estimates`` where there are no formulas.
        tables: Further tables by name, such as ``expected``, ``alive``, ``profile`` or ``models``.
        model: The options that define the analysis.
        data: What was analysed.
        diagnostics: Numerical checks, such as the lattice's error and the memory plan.
        warnings: What a reader must know before using the estimates.
        provenance: Versions, device, precision and seed.

    Examples:
        >>> result = bj.closed({"caught": [40, 50], "recaptured": [0, 10]})
        >>> result.converged, float(result.estimates["estimate"][0])
        (True, 200.0)
        >>> result.plot("marks").savefig("marks.png")
        >>> result.save("results")
    """

    analysis: str
    method: str
    converged: bool
    estimates: pd.DataFrame
    loglik: float | None = None
    aic: float | None = None
    n_parameters: int | None = None
    coefficients: pd.DataFrame | None = None
    vcov: pd.DataFrame | None = None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    model: Mapping[str, Any] = field(default_factory=dict)
    data: Data | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def summary(self) -> str:
        """What was read, the model, the estimates and the warnings, as plain text."""
        from batchjax.report.text import summary

        return summary(self)

    def plot(self, kind: str | None = None) -> Figure:
        """Draw the estimates with their intervals, or the plot that ``kind`` names.

        Args:
            kind: Such as ``abundance`` or ``residuals``. By default, the first that the result has.

        Returns:
            A matplotlib figure, which needs no display.

        Raises:
            InputError: The result has no such plot. The message lists those that it has.
        """
        from batchjax.report.plots import plot

        return plot(self, kind)

    def to_json(self) -> str:
        """The versioned JSON document that ``batchjax.load`` restores."""
        from batchjax.report.saved import to_json

        return to_json(self)

    def save(self, out: str | PathLike[str], *, force: bool = False) -> None:
        """Write the result, CSV tables, plots and an HTML report into the folder ``out``.

        Args:
            out: The folder, which is made if need be.
            force: Replace a result that is already there.

        Raises:
            InputError: A file is in the way, or the folder cannot be written. Nothing is then
                changed.
        """
        from batchjax.report.folder import save

        save(self, out, force=force)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from batchjax.report.html import fragment

        return fragment(self)


def load(path: str | PathLike[str]) -> Result:
    """Restore a result from the folder that ``--out`` wrote, or from a JSON file.

    Nothing in the file is run: there is no pickle, and formulas stay text.

    Args:
        path: The folder or the file.

    Returns:
        The result as it was saved, with its data.

    Raises:
        InputError: The file is absent, damaged, not a result, or of a newer format.

    Examples:
        >>> bj.closed({"caught": [40, 50], "recaptured": [0, 10]}).save("lake")
        >>> bj.load("lake").method
        'single mark'
    """
    from batchjax.report.saved import read_fields

    return Result(**read_fields(path))


def estimate_table(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """Build ``Result.estimates`` from rows, in the standard column order and types.

    A row needs ``parameter``. Numbers that are absent or not finite become missing, and
    ``status`` defaults to ``ok``. Label columns that no row fills are left out.
    """
    rows = list(rows)
    filled = dict.fromkeys(name for row in rows for name, value in row.items() if value is not None)
    labels = [name for name in _LABELS if name in filled or name in ("parameter", "occasion")]
    columns = {
        name: typed_column(name, [row.get(name, _DEFAULTS.get(name)) for row in rows])
        for name in dict.fromkeys([*labels, *_NUMBERS, "status", *filled])
    }
    return pd.DataFrame(columns, copy=False)


def typed_column(name: str, values: list[Any]) -> Any:
    """A table's column in the type that its name calls for."""
    if name in _NUMBERS:
        numbers = np.array(values, dtype=float)
        return np.where(np.isfinite(numbers), numbers, np.nan)
    return pd.array(values, dtype="Int64") if name in _INDICES else values


def provenance(
    *, seed: int | None = None, device: str = "cpu", precision: str = "float64"
) -> dict[str, Any]:
    """What ``Result.provenance`` records."""
    import jax

    versions = {
        "batchjax": __version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
    return {
        "versions": versions,
        "device": device,
        "precision": precision,
        "seed": seed,
    }
