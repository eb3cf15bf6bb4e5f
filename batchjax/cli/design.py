"""``batchjax design``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

import batchjax as bj
from batchjax.cli._frame import analysis
from batchjax.cli._options import text

if TYPE_CHECKING:
    from batchjax import Result


@analysis()
def command(
    phi: Annotated[str, text("list", "Survival: one value, or one for each interval.")],
    p: Annotated[str, text("list", "Capture: one value, or one for each occasion from 2.")],
    occasions: Annotated[int | None, Option(help="The number of occasions.")] = None,
    releases: Annotated[str | None, text("list", "The number marked on each occasion.")] = None,
    target_se: Annotated[float | None, Option(help="The standard error wanted.")] = None,
    target_cv: Annotated[float | None, Option(help="The same, as a share of the value.")] = None,
    method: Annotated[str, text("exact|huggins", "The estimator to plan for.")] = "exact",
) -> Result:
    """Plan a batch-mark study: its precision, and how many to mark."""
    return bj.design(**locals())
