"""``batchjax devices``."""

from typing import Annotated

import typer

import batchjax as bj
from batchjax.cli._frame import plain, say


@plain()
def command(
    json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
) -> None:
    """List the devices that JAX can compute on."""
    from batchjax.report.tables import plain_table

    devices = bj.devices()
    say(devices.to_json(orient="records") if json else plain_table(devices))
