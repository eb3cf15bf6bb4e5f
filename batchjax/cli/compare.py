"""``batchjax compare``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._batch_model import batch_model
from batchjax.cli._frame import analysis
from batchjax.cli._options import batch_file, given

if TYPE_CHECKING:
    from batchjax import BatchData, Result


@analysis(data=batch_file, shared=batch_model)
def command(
    data: BatchData,
    shared: dict[str, Any],
    models: Annotated[
        list[str] | None,
        Option(
            "--models",
            "--model",
            metavar="<model>",
            help="A model such as 'phi~1 p~time'. Repeatable. Without it: constant and "
            "time-varying survival and capture, in all four pairings.",
        ),
    ] = None,
) -> Result:
    """Fit several batch-mark models, and rank them."""
    return bj.compare(data, **given(models=models), **shared)
