"""What a model gives the shared inference.

A model is a design with data: one data set, or a stack of them that share the design. Subclass
``Model`` and write its first two methods, and ``analyse`` gives estimates, profiles, predictions
and a result that can be compared. ``Simulates`` adds the bootstrap, checks of fit and c-hat.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd

from batchjax.inference.design import Design
from batchjax.inference.estimates import Estimates
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.goodness import Cells
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.rows import Quantity, Row


class Refits(NamedTuple):
    """The bootstrap's refits that converged. Each array has a leading axis for the refit."""

    draws: dict[str, np.ndarray]  # by the name of a quantity; NaN where a refit does not give it
    discrepancies: np.ndarray | None
    used: int
    failed: int


@dataclass
class Findings:
    """A model's own part of its result."""

    rows: list[Row]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    method: str | None = None  # where it is not the design's


class Model(Protocol):
    design: Design

    def likelihood(self) -> Likelihood:
        """The likelihood of each data set."""

    def start(self) -> np.ndarray:
        """Starting values, ``[set, size]``."""

    def hopeful(self) -> Any:
        """Which data sets could give an estimate under any formulas."""
        return True

    def refine(self, maxima: Maxima) -> bool:
        """Make the likelihood more accurate if it is too rough here, and say whether it was."""
        return False

    def derived(
        self, maxima: Maxima, own: Mapping[str, Quantity], level: float
    ) -> dict[str, Quantity]:
        """What follows from the parameters, such as abundance. ``own`` holds their estimates."""
        return {}

    def report(
        self, estimates: Estimates, rows: dict[str, list[Row]], refits: Refits | None
    ) -> Findings:
        """Arrange one data set's ``rows``, own and derived, and add tables and warnings."""
        return Findings([row for each in rows.values() for row in each])


@runtime_checkable
class Simulates(Model, Protocol):
    def simulate(
        self, fitted: Fitted, theta: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> Self:
        """This model with new data sets, as many as there are generators. ``theta`` is that of the
        fit, but with any random effects drawn anew."""

    def cells(self, maxima: Maxima) -> Cells:
        """The counts that each data set's fit is checked against."""

    def cell_labels(self) -> dict[str, Any]:
        """The columns that name those counts in a table."""

    def spent(self, fitted: Fitted, counted: np.ndarray) -> float:
        """The degrees of freedom that the fit takes from the ``counted`` cells."""
        return fitted.freedom

    def at_a_time(self, replicates: int) -> int:
        """How many replicates to simulate and refit together."""
        return 250

    def draws(
        self, fitted: Fitted, copies: Self, refits: Maxima, plausible: np.ndarray
    ) -> dict[str, np.ndarray]:
        """For each refit of the simulated ``copies``, a draw of each derived quantity.

        ``plausible`` holds a draw of the real parameters from each refit.
        """
        return {}
