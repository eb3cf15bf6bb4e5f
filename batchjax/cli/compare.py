"""``batchjax compare``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._frame import analysis
from batchjax.cli._options import (
    EVERY_ANALYSIS,
    File,
    changed,
    given,
    text,
)

if TYPE_CHECKING:
    from batchjax import Result


def _own(
    models: Annotated[
        list[str] | None,
        Option(
            "--models",
            "--model",
            metavar="<model>",
            help="A model such as 'phi~1 p~time', or for robust 'Mh phi~1'. Repeatable. Without "
            "it: constant and time-varying survival and capture, in all four pairings.",
        ),
    ] = None,
    analysis: Annotated[str, text("batch|cjs|popan|robust", "The family of the models.")] = "batch",
) -> dict[str, Any]:
    return given(**locals())


@analysis(_own, *EVERY_ANALYSIS)
def command(file: File, options: dict[str, Any]) -> Result:
    """Fit several models of one family, and rank them."""
    return bj.compare(file, **changed(options))
