"""``batchjax fit``."""

import batchjax as bj
from batchjax.cli import _flags as flags
from batchjax.cli._flags import File, flag, switch, text, texts
from batchjax.cli._frame import Options, analysis

_OWN = {
    "method": text("auto|exact|huggins", "The default, auto, is exact as far as memory allows."),
    "exact_until": flag(int, "Use the exact likelihood up to this occasion, Huggins's after."),
    "alive": switch("--alive", "Estimate the number alive in each cohort on each occasion."),
    "dry_run": switch("--dry-run", "Show the plan for method and memory, and stop."),
    "bayes": switch("--bayes", "Sample the posterior. Needs the 'bayes' extra."),
    "priors": texts("prior", "Such as 'phi=beta(2,2)'.", "--priors", "--prior"),
    "chains": flag(int, "The number of chains, with --bayes."),
    "draws": flag(int, "The draws kept from each chain."),
    "warmup": flag(int, "The steps that tune each chain."),
}
_MODEL = flags.RATES | flags.VARIABLES | flags.LINKS | flags.BATCH


@analysis(_MODEL | flags.INFERENCE | flags.PREDICT | _OWN | flags.BATCH_READING)
def command(file: File, options: Options) -> "bj.Result":
    """Estimate survival, capture and abundance from batch marks."""
    return bj.fit(file, **options)
