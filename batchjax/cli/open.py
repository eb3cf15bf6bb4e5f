"""``batchjax open``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._frame import analysis
from batchjax.cli._options import (
    Covariates,
    Level,
    Per,
    PhiLink,
    PLink,
    Seed,
    Times,
    given,
    history_file,
    text,
    whole_numbers,
)

if TYPE_CHECKING:
    from batchjax import HistoryData, Result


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
        str | None, text("list", "Pool runs of occasions, such as 5,5,5, into one each.")
    ] = None,
    times: Times = None,
    per: Per = 1.0,
    covariates: Covariates = None,
    phi_link: PhiLink = "logit",
    p_link: PLink = "logit",
    fix: Annotated[
        list[str] | None, text("rule", "Hold a parameter, as in 'p[1]=1'. Repeatable.")
    ] = None,
    intervals: Annotated[str, text("wald|profile", "How to compute intervals.")] = "wald",
    chat: Annotated[float | None, Option(help="Multiply variances by this c-hat.")] = None,
    level: Level = 0.95,
    restarts: Annotated[int | None, Option(help="How many further starts to try.")] = None,
    seed: Seed = 0,
) -> dict[str, Any]:
    return given(**locals())


@analysis(data=history_file, options=_options)
def command(data: HistoryData, options: dict[str, Any]) -> Result:
    """Estimate survival, abundance and births from the histories of an open population."""
    if "periods" in options:
        options["periods"] = whole_numbers(options["periods"], "--periods")
    return bj.open(data, **options)
