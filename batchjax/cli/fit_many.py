"""``batchjax fit-many``."""

from typing import Annotated

from typer import Argument

import batchjax as bj
from batchjax.cli import _flags as flags
from batchjax.cli._flags import switch, text
from batchjax.cli._frame import Options, analysis

_OWN = {
    "analysis": text("fit|open|closed|robust|petersen", "What each data set gets. Default: fit."),
    "by_group": switch("--by-group", "Take each group in a file as a data set of its own."),
    "method": text("name", "As for fit or robust."),
    "model": text("name", "As for open, closed or robust."),
    "c": text("formula", "As for robust."),
    "births": text("formula", "As for open."),
}
# At these values an option says nothing, so an analysis that lacks it does not refuse it.
_USUAL: Options = {"per": 1, "unmarked": "removed", "precision": "float64", "bootstrap": 0}
_USUAL |= {"phi_link": "logit", "p_link": "logit"}
_Files = Annotated[list[str], Argument(metavar="FILE...", help="Files, or folders of them.")]


@analysis(_OWN | flags.WORKERS | flags.RATES | flags.RUNS | flags.ANY_ANALYSIS)
def command(files: _Files, options: Options) -> "bj.Result":
    """Fit many data sets. One that fails does not stop the rest."""
    return bj.fit_many(files, **{name: x for name, x in options.items() if x != _USUAL.get(name)})
