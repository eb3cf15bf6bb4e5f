"""``batchjax open``."""

from __future__ import annotations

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
    links,
    spelling,
    text,
)

if TYPE_CHECKING:
    from batchjax import Result


def _options(
    model: Annotated[
        str, text("jolly-seber|cjs|popan", "cjs and popan (also cmas) take formulas.")
    ] = "jolly-seber",
    phi: Annotated[str | None, text("formula", "The model for survival. Default: ~1.")] = None,
    p: Annotated[str | None, text("formula", "The model for capture. Default: ~1.")] = None,
    births: Annotated[
        str | None, text("formula", "The model for births in popan. Default: by time and group.")
    ] = None,
    constrained: Annotated[
        bool, Option("--constrained", help="Maximise Jolly-Seber within the range, not clip it.")
    ] = False,
    periods: Annotated[
        str | None, text("list", "Pool runs of occasions, such as 5,5,5 or 6x5, into one each.")
    ] = None,
    predict: Predict = None,
) -> dict[str, Any]:
    return given(**locals())


@analysis(_options, formula_inputs, links, inference, spelling, history_reading)
def command(file: File, options: dict[str, Any]) -> Result:
    """Estimate survival, abundance and births from the histories of an open population."""
    return bj.open(file, **options)
