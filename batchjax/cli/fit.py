"""``batchjax fit``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._batch_model import batch_model
from batchjax.cli._frame import analysis
from batchjax.cli._options import batch_file, given, text

if TYPE_CHECKING:
    from batchjax import BatchData, Result


def _own(
    phi: Annotated[str, text("formula", "The model for survival, such as '~time'.")] = "~1",
    p: Annotated[str, text("formula", "The model for capture probability.")] = "~1",
    intervals: Annotated[
        str, text("wald|profile|bootstrap", "How to compute confidence intervals.")
    ] = "wald",
    bootstrap: Annotated[int, Option(help="The number of parametric bootstrap replicates.")] = 0,
    predict: Annotated[
        str | None, text("file", "A table of covariate values at which to predict.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the plan for method and memory, and stop.")
    ] = False,
) -> dict[str, Any]:
    return given(**locals())


@analysis(data=batch_file, own=_own, shared=batch_model)
def command(data: BatchData, own: dict[str, Any], shared: dict[str, Any]) -> Result:
    """Estimate survival, capture and abundance from batch marks."""
    return bj.fit(data, **own, **shared)
