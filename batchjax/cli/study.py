"""``batchjax study``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import batchjax as bj
from batchjax.cli._flags import PLACEMENT, PROGRESS, WORKERS, text
from batchjax.cli._frame import Options, plain, tell
from batchjax.cli._study import Json, show_study


@plain(
    WORKERS | PLACEMENT | PROGRESS | {"shard": text("I/N", "Run only the I-th of N parts, from 1.")}
)
def command(
    file: Annotated[Path, Argument(metavar="STUDY.toml", help="The study file.")],
    out: Annotated[Path, Option(metavar="DIR", help="Keep the chunks and results here.")],
    options: Options,
    json: Json = False,
) -> None:
    """Run a simulation study, or resume it."""
    result = bj.study(file, out=out, **options)
    if result.diagnostics["kept"]:
        tell("Resumed: {kept} of {chunks} chunks were already done.".format(**result.diagnostics))
    show_study(result, out, json)
