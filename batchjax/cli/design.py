"""``batchjax design``."""

from typing import Annotated

from typer import Option

import batchjax as bj
from batchjax.cli._flags import MARKING, MARKS, RUN_PLAN, SPREADS, flag, text
from batchjax.cli._frame import Options, analysis

_OWN = {
    "kind": text("batch|run", "A study of survival, or of a run past a trap. Default: batch."),
    "phi": text("list", "Survival: one, or one per interval."),
    "occasions": flag(int, "The number of occasions."),
    "releases": text("list", "The number marked on each occasion."),
    "target_se": flag(float, "The standard error wanted."),
    "target_cv": flag(float, "The same, as a share of the value."),
    "method": text("exact|huggins", "The estimator to plan for. Default: exact."),
    **SPREADS,
    **MARKING,
    "periods": MARKS["periods"],
    "N": flag(int, "run: the number of unmarked fish expected to pass.", "--N"),
    "entry": text("list", "run: the share of them in each stratum. Default: a bell curve."),
    **RUN_PLAN,
    "spread": flag(float, "run: the SD of the log of a travel time. Default: 0.5."),
}
_Capture = Annotated[str, Option(metavar="<list>", help="Capture: one, or one per later visit.")]


@analysis(_OWN)
def command(p: _Capture, options: Options) -> "bj.Result":
    """Plan a batch-mark study or a count of a run: its precision, and how many to mark."""
    return bj.design(p=p, **options)
