"""``batchjax merge``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import batchjax as bj
from batchjax.cli._frame import plain
from batchjax.cli._study import Json, show_study


@plain()
def command(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="The shards' folders.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to join them, if they are several.")
    ] = None,
    json: Json = False,
) -> None:
    """Join the shards of a simulation study, and write its summary."""
    show_study(bj.merge(folders, out=out), out or folders[0], json)
