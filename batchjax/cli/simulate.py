"""``batchjax simulate``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import batchjax as bj
from batchjax.cli._flags import MARKING, MARKS, RUN_PLAN, SPREADS, flag, switch, text
from batchjax.cli._frame import Options, plain, say, tell

_SETTINGS = {
    "phi": text("list", "Survival: one value, or one per interval."),
    "occasions": flag(int, "The number of occasions."),
    "releases": text("list", "batch, run: the number marked each time."),
    "N": flag(int, "The superpopulation or run; robust: the first period's expected size.", "--N"),
    "entry": text("list", "The share of N that enters each time."),
    "periods": text("list", "Occasions per period, as 5,5,5 or 3x5."),
    "births": text("list", "robust: expected births per interval."),
    "arrivals": text("RD|ED1|ED2", "robust: arrive before a period, in two days, or daily."),
    "increase": flag(float, "robust: a relative rise in births."),
    "increase_at": flag(int, "robust: the period of that rise."),
    "p": text("list", "Capture: one value, or one per occasion."),
    **SPREADS,
    **MARKING,
    **RUN_PLAN,
    "reared": MARKS["reared"],
    "loss": flag(float, "batch: the chance that a recapture is removed."),
    "trial": flag(int, "batch: the marks checked at each age, in a trial of retention."),
    "p_star": text("list", "Instead of --p: capture over a period."),
    "c": flag(float, "Recapture within a period (trap response)."),
    "heterogeneity": text("normal|darroch|beta", "How capture varies among animals."),
    "spread": flag(
        float,
        "Its size: the logit's SD, Darroch's tau, or the beta's CV; run: the SD of a log travel "
        "time.",
    ),
    "persistent": switch("--persistent", "robust: animals keep their catchability."),
    "seed": text("number", "The seed, or a study's seed,scenario,replicate. Default: 0."),
    "layout": text("name", "triangle, square, long or marks; for histories columns, ch or inp."),
}


@plain(_SETTINGS)
def command(
    kind: Annotated[str, Argument(metavar="KIND", help="batch, open, robust, closed or run.")],
    options: Options,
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

    layout = options.pop("layout", None)
    simulation = bj.simulate(kind, **options)
    truth = f"True values\n{plain_table(simulation.truth)}"
    if out is None:
        say(as_text(simulation.data, layout).rstrip("\n"))
        tell(truth)
    else:
        simulation.save(out, layout=layout, force=force)
        say(truth)
        tell(f"Wrote the data, truth.csv and settings.json in {out}.")
