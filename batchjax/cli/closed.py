"""``batchjax closed``."""

import batchjax as bj
from batchjax.cli import _flags as flags
from batchjax.cli._flags import File, flag, text
from batchjax.cli._frame import Options, analysis

_OWN = {
    "model": text("names", "Any of M0,Mt,Mh,Mth,Mb,Mbh,coverage. By default all."),
    "heterogeneity": text("names", "For Mh and Mth, any of chao,poisson,darroch,gamma."),
    "shape": flag(float, "The constant of poisson (2) or of gamma (3.5)."),
    "bootstrap": flag(int, "Replicates for the sample-coverage estimator (1000); 0 linearises it."),
    "beta": text("a,b", "Show that estimator's bias if capture is beta(a, b)."),
}
_LAYOUT = {"layout": text("name", "columns, ch, inp or events; totals for a single mark.")}


@analysis(_OWN | flags.RUN | flags.HISTORY_READING | _LAYOUT)
def command(file: File, options: Options) -> "bj.Result":
    """Estimate the size of a closed population, from histories or from totals for one mark."""
    return bj.closed(file, **options)
