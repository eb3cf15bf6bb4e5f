"""``batchjax petersen``."""

import batchjax as bj
from batchjax.cli import _flags as flags
from batchjax.cli._flags import File, text
from batchjax.cli._frame import Options, analysis

_OWN = {
    "p": text("formula", "The model for capture. Default: ~(1|time)."),
    **flags.RUNS,
    **flags.JUMPS,
    "covariates": flags.VARIABLES["covariates"],
    "fix": flags.texts("rule", "Hold a parameter, as in 'p[3]=0.5'. Strata count from 1."),
    "p_link": flags.LINKS["p_link"],
}
_READING = flags.READING | {"layout": text("name", "diagonal, lags or matrix.")}


@analysis(_OWN | flags.INFERENCE | flags.PREDICT | _READING)
def command(file: File, options: Options) -> "bj.Result":
    """Estimate the size of a run from marked fish released above a trap."""
    return bj.petersen(file, **options)
