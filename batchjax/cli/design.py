"""``batchjax design``."""

from typing import Annotated

from typer import Option

import batchjax as bj
from batchjax.cli._flags import MARKING, MARKS, SPREADS, flag, text
from batchjax.cli._frame import Options, analysis

_OWN = {
    "occasions": flag(int, "The number of occasions."),
    "releases": text("list", "The number marked on each occasion."),
    "target_se": flag(float, "The standard error wanted."),
    "target_cv": flag(float, "The same, as a share of the value."),
    "method": text("exact|huggins", "The estimator to plan for. Default: exact."),
    **SPREADS,
    **MARKING,
    "periods": MARKS["periods"],
}
_Survival = Annotated[str, Option(metavar="<list>", help="Survival: one, or one per interval.")]
_Capture = Annotated[str, Option(metavar="<list>", help="Capture: one, or one per later visit.")]


@analysis(_OWN)
def command(phi: _Survival, p: _Capture, options: Options) -> "bj.Result":
    """Plan a batch-mark study: its precision, and how many to mark."""
    return bj.design(phi=phi, p=p, **options)
