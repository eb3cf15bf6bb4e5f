"""``batchjax open``."""

import batchjax as bj
from batchjax.cli import _flags as flags
from batchjax.cli._flags import File, switch, text
from batchjax.cli._frame import Options, analysis

_OWN = {
    "model": text("jolly-seber|cjs|popan", "cjs and popan (also cmas) take formulas."),
    "births": text("formula", "The model for births in popan. Default: by time and group."),
    "constrained": switch("--constrained", "Maximise Jolly-Seber within the range, not clip it."),
    "periods": text("list", "Pool runs of occasions, such as 5,5,5 or 6x5, into one each."),
}
_MODEL = _OWN | flags.RATES | flags.VARIABLES | flags.LINKS


@analysis(_MODEL | flags.INFERENCE | flags.PREDICT | flags.HISTORY_READING)
def command(file: File, options: Options) -> "bj.Result":
    """Estimate survival, abundance and births from the histories of an open population."""
    return bj.open(file, **options)
