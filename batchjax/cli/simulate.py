"""``batchjax simulate``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import batchjax as bj
from batchjax.cli._frame import plain, say, tell
from batchjax.cli._options import given, text


def _population(
    phi: Annotated[str | None, text("list", "Survival: one value, or one per interval.")] = None,
    occasions: Annotated[int | None, Option(help="The number of occasions.")] = None,
    releases: Annotated[str | None, text("list", "batch: the number marked each time.")] = None,
    N: Annotated[
        int | None,
        Option("--N", help="The superpopulation; robust: the first period's expected size."),
    ] = None,
    entry: Annotated[str | None, text("list", "The share of N that enters each time.")] = None,
    periods: Annotated[str | None, text("list", "robust: occasions per period, as 5,5,5.")] = None,
    births: Annotated[str | None, text("list", "robust: expected births per interval.")] = None,
    arrivals: Annotated[
        str | None, text("RD|ED1|ED2", "robust: arrive before a period, in two days, or daily.")
    ] = None,
    increase: Annotated[float | None, Option(help="robust: a relative rise in births.")] = None,
    increase_at: Annotated[int | None, Option(help="robust: the period of that rise.")] = None,
) -> dict[str, Any]:
    return given(**locals())


def _capture(
    p: Annotated[str | None, text("list", "Capture: one value, or one per occasion.")] = None,
    p_star: Annotated[str | None, text("list", "Instead of --p: capture over a period.")] = None,
    c: Annotated[float | None, Option(help="Recapture within a period (trap response).")] = None,
    heterogeneity: Annotated[
        str | None, text("normal|darroch|beta", "How capture varies among animals.")
    ] = None,
    spread: Annotated[
        float | None, Option(help="Its size: the logit's SD, Darroch's tau, or the beta's CV.")
    ] = None,
    persistent: Annotated[
        bool | None, Option("--persistent", help="robust: animals keep their catchability.")
    ] = None,
) -> dict[str, Any]:
    return given(**locals())


@plain(_population, _capture)
def command(
    kind: Annotated[str, Argument(metavar="KIND", help="batch, open, robust or closed.")],
    options: dict[str, Any],
    seed: Annotated[str, text("number", "The seed, or a study's seed,scenario,replicate.")] = "0",
    layout: Annotated[
        str | None, text("name", "triangle, square or long; for histories columns, ch or inp.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the data, true values and settings here.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace a simulation in --out.")] = False,
) -> None:
    """Simulate a study with known true values.

    Without --out, the data go to standard output and the true values to standard error.
    """
    from batchjax.report.tables import plain_table
    from batchjax.studies.writing import as_text

    simulation = bj.simulate(kind, seed=seed, **options)
    truth = f"True values\n{plain_table(simulation.truth)}"
    if out is None:
        say(as_text(simulation.data, layout).rstrip("\n"))
        tell(truth)
    else:
        simulation.save(out, layout=layout, force=force)
        say(truth)
        tell(f"Wrote the data, truth.csv and settings.json in {out}.")
