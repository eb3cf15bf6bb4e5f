"""``batchjax robust``."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._frame import analysis
from batchjax.cli._options import Covariates, Level, Per, Seed, given, history_file, text

if TYPE_CHECKING:
    from batchjax import HistoryData, Result


def _design(
    periods: Annotated[
        str | None, text("list", "The occasions in each primary period, such as 5,5,4 or 76x7.")
    ] = None,
    model: Annotated[
        str, text("M0|Mt|Mh|Mth|Mb", "The model within periods: one, or a list with one for each.")
    ] = "M0",
    heterogeneity: Annotated[
        str | None, text("darroch|poisson|gamma|chao", "For Mh and Mth; by default darroch.")
    ] = None,
    shape: Annotated[
        str | None, text("number", "The parameter of poisson (by default 2) or gamma (3.5).")
    ] = None,
    method: Annotated[
        str | None,
        text("name", "sequential, combined, kendall, or conditional, which formulas imply."),
    ] = None,
    constrained: Annotated[
        bool,
        Option("--constrained", help="Maximise with survival at most 1 and births at least 0."),
    ] = False,
    phi: Annotated[str | None, text("formula", "The model for survival, such as '~1'.")] = None,
    p: Annotated[str | None, text("formula", "The model for capture probability.")] = None,
    c: Annotated[str | None, text("formula", "The model for recapture within a period.")] = None,
    times: Annotated[str | None, text("list", "The primary periods' times or dates.")] = None,
    per: Per = 1.0,
    covariates: Covariates = None,
    variance: Annotated[
        str | None, text("name", "autodiff (the default), closed-form, cla, alt or bootstrap.")
    ] = None,
    bootstrap: Annotated[int, Option(help="Take variances from this many replicates.")] = 0,
    change: Annotated[
        str | None, text("from:to", "Show the relative change in N, such as 1:6 or 1-4:9-12.")
    ] = None,
    level: Level = 0.95,
    seed: Seed = 0,
) -> dict[str, Any]:
    return given(**locals())


@analysis(data=history_file, design=_design)
def command(data: HistoryData, design: dict[str, Any]) -> Result:
    """Estimate abundance, survival and births from a robust design."""
    return bj.robust(data, **design, progress=sys.stderr.isatty())
