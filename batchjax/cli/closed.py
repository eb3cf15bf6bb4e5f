"""``batchjax closed``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._frame import analysis
from batchjax.cli._options import (
    File,
    Level,
    Progress,
    Seed,
    given,
    history_reading,
    spelling,
    text,
)

if TYPE_CHECKING:
    from batchjax import Result


def _options(
    model: Annotated[
        str | None, text("names", "Any of M0,Mt,Mh,Mth,Mb,Mbh,coverage. By default all.")
    ] = None,
    heterogeneity: Annotated[
        str | None, text("names", "For Mh and Mth, any of chao,poisson,darroch,gamma.")
    ] = None,
    shape: Annotated[
        float | None, Option(help="The constant of poisson (2) or of gamma (3.5).")
    ] = None,
    bootstrap: Annotated[
        int, Option(help="Replicates for the sample-coverage estimator; 0 linearises it.")
    ] = 1000,
    beta: Annotated[
        str | None, text("a,b", "Show that estimator's bias if capture is beta(a, b).")
    ] = None,
    level: Level = 0.95,
    seed: Seed = 0,
    progress: Progress = False,
) -> dict[str, Any]:
    return given(**locals())


@analysis(_options, spelling, history_reading)
def command(file: File, options: dict[str, Any]) -> Result:
    """Estimate the size of a closed population, with the models side by side."""
    return bj.closed(file, **options)
