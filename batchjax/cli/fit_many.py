"""``batchjax fit-many``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import batchjax as bj
from batchjax.cli import _frame
from batchjax.cli._batch_model import batch_model
from batchjax.cli._options import Blanks, DateOrder, Decimal, Encoding, Sheet, given, text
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
    heterogeneity: Annotated[str | None, text("name", "As for closed or robust.")] = None,
    periods: Annotated[str | None, text("list", "As for robust.")] = None,
    layout: Annotated[str | None, text("name", "The files' layout, where it is ambiguous.")] = None,
    groups: Annotated[str | None, text("names", "The group columns of histories.")] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    blanks: Blanks = None,
) -> dict[str, Any]:
    return given(**locals())


@_frame.analysis(own=_own, shared=batch_model)
def command(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Files, or folders of them.")],
    own: dict[str, Any],
    shared: dict[str, Any],
) -> Result:
    """Fit many data sets. One that fails does not stop the rest."""
    # The other analyses lack some of these options, or have other defaults.
    defaults = batch_model()
    changed = {name: value for name, value in shared.items() if value != defaults.get(name)}
    return bj.fit_many(files, **own, **changed)
