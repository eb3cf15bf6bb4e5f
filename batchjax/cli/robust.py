"""``batchjax robust``."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._frame import analysis
from batchjax.cli._options import (
    File,
    Predict,
    formula_inputs,
    given,
    history_reading,
    inference,
    periods_model,
    spelling,
    text,
)

if TYPE_CHECKING:
    from batchjax import Result


def _design(
    model: Annotated[
        str, text("M0|Mt|Mh|Mth|Mb", "The model within periods: one, or a list with one for each.")
    ] = "M0",
    method: Annotated[
        str | None,
        text("name", "sequential, combined, kendall, or conditional, which formulas imply."),
    ] = None,
    constrained: Annotated[
        bool,
        Option("--constrained", help="Maximise with survival at most 1 and births at least 0."),
    ] = False,
    phi: Annotated[str | None, text("formula", "The model for survival, such as '~1'.")] = None,
    p: Annotated[str | None, text("formula", "The model for capture probability.")] = None,
    c: Annotated[str | None, text("formula", "The model for recapture within a period.")] = None,
    change: Annotated[
        str | None, text("from:to", "Show the relative change in N, such as 1:6 or 1-4:9-12.")
    ] = None,
    predict: Predict = None,
) -> dict[str, Any]:
    return given(**locals())


@analysis(_design, periods_model, formula_inputs, inference, spelling, history_reading)
def command(file: File, options: dict[str, Any]) -> Result:
    """Estimate abundance, survival and births from a robust design."""
    options["progress"] |= sys.stderr.isatty()
    return bj.robust(file, **options)
