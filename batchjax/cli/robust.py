"""``batchjax robust``."""

import batchjax as bj
from batchjax.cli import _flags as flags
from batchjax.cli._flags import File, switch, text
from batchjax.cli._frame import Options, analysis

_OWN = {
    "model": text("M0|Mt|Mh|Mth|Mb", "The model within periods, or one for each. Default: M0."),
    "method": text("name", "sequential, combined, kendall, or conditional, which formulas imply."),
    "constrained": switch("--constrained", "Maximise with survival at most 1, births at least 0."),
    "c": text("formula", "The model for recapture within a period."),
    "change": text("from:to", "Show the relative change in N, such as 1:6 or 1-4:9-12."),
}
_MODEL = flags.ROBUST | _OWN | flags.RATES | flags.VARIABLES


@analysis(_MODEL | flags.INFERENCE | flags.PREDICT | flags.HISTORY_READING)
def command(file: File, options: Options) -> "bj.Result":
    """Estimate abundance, survival and births from a robust design."""
    return bj.robust(file, **options)
