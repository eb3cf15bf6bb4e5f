"""``batchjax study``."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import batchjax as bj
from batchjax.cli._frame import plain, tell
from batchjax.cli._options import text
from batchjax.cli._study import Json, Scheduler, Workers, show_study


@plain()
def command(
    file: Annotated[Path, Argument(metavar="STUDY.toml", help="The study file.")],
    out: Annotated[Path, Option(metavar="DIR", help="Keep the chunks and results here.")],
    scheduler: Scheduler = None,
    workers: Workers = None,
    shard: Annotated[str | None, text("I/N", "Run only the I-th of N parts, from 1.")] = None,
    progress: Annotated[
        bool | None, Option(help="Show a progress bar. By default, on a terminal.")
    ] = None,
    json: Json = False,
) -> None:
    """Run a simulation study, or resume it."""
    shown = sys.stderr.isatty() if progress is None else progress
    result = bj.study(
        file, out=out, scheduler=scheduler, workers=workers, shard=shard, progress=shown
    )
    if result.diagnostics["kept"]:
        tell("Resumed: {kept} of {chunks} chunks were already done.".format(**result.diagnostics))
    show_study(result, out, json)
