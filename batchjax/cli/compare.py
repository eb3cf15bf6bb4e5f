"""``batchjax compare``."""

import batchjax as bj
from batchjax.cli import _flags as flags
from batchjax.cli._flags import File, text, texts
from batchjax.cli._frame import Options, analysis

_OWN = {
    "models": texts(
        "model",
        "Such as 'phi~1 p~time', 'Mh phi~1' for robust, or 'p~flow' for petersen. By default, "
        "constant and time-varying survival and capture, in all four pairings.",
        "--models",
        "--model",
    ),
    "analysis": text(
        "batch|cjs|popan|robust|petersen", "The family of the models. Default: batch."
    ),
}


@analysis(_OWN | flags.ANY_ANALYSIS)
def command(file: File, options: Options) -> "bj.Result":
    """Fit several models of one family, and rank them."""
    return bj.compare(file, **options)
