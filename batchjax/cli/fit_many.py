"""``batchjax fit-many``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import batchjax as bj
from batchjax.cli import _frame
from batchjax.cli._options import (
    EVERY_ANALYSIS,
    changed,
    given,
    text,
)
from batchjax.cli._study import Scheduler, Workers

if TYPE_CHECKING:
    from batchjax import Result


def _own(
    analysis: Annotated[
        str, text("fit|open|closed|robust", "The command whose analysis each data set gets.")
    ] = "fit",
    by_group: Annotated[
        bool, Option("--by-group", help="Take each group in a file as a data set of its own.")
    ] = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    phi: Annotated[str | None, text("formula", "The model for survival.")] = None,
    p: Annotated[str | None, text("formula", "The model for capture probability.")] = None,
    method: Annotated[str | None, text("name", "As for fit or robust.")] = None,
    model: Annotated[str | None, text("name", "As for open, closed or robust.")] = None,
    c: Annotated[str | None, text("formula", "As for robust.")] = None,
    births: Annotated[str | None, text("formula", "As for open.")] = None,
) -> dict[str, Any]:
    return given(**locals())


@_frame.analysis(_own, *EVERY_ANALYSIS)
def command(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Files, or folders of them.")],
    options: dict[str, Any],
) -> Result:
    """Fit many data sets. One that fails does not stop the rest."""
    return bj.fit_many(files, **changed(options))
