"""Robust-design estimates of a chunk: by period, or of the change between two periods."""

from typing import Any

import numpy as np

from batchjax.errors import InputError
from batchjax.histories.robust.estimates import QUANTITIES, PeriodEstimates
from batchjax.histories.robust.many import estimate_many
from batchjax.histories.robust.tables import intervals
from batchjax.inference.bootstrap import check_replicates
from batchjax.inference.intervals import normal_quantile
from batchjax.status import OK
from batchjax.studies import settings as check
from batchjax.studies.estimators import Columns, Found
from batchjax.studies.sample import Sample


def by_period(
    sample: Sample,
    level: float,
    options: dict[str, Any],
    *,
    size: str = "N",
    first: int = 0,
    stop: int | None = None,
) -> Found:
    """The estimates from the periods ``first`` to ``stop``, with the intervals of ``robust``."""
    check_replicates(options["bootstrap"])
    statistics, periods = sample.statistics(first, stop), (sample.source.periods or ())[first:stop]
    key, seeds = repr((first, stop, options)), sample.bootstrap_seeds(first)
    if key not in sample.shared:
        sample.shared[key] = estimate_many(statistics, periods, seeds=seeds, **options)
    found = sample.shared[key]
    abundance = found[size]
    if not sample.realised:
        # About the expected N, the variance also holds the Poisson variance of the number alive.
        se = np.sqrt(abundance.se**2 + abundance.estimate)
        if "log_N" in found and size == "N":
            se = abundance.estimate * found["log_N"].se
        abundance = abundance._replace(se=se)
    columns = [abundance if name == "N" else found[name] for name in QUANTITIES]
    stacked = PeriodEstimates(*(np.stack(field, axis=-1) for field in zip(*columns, strict=True)))
    fields = (*stacked, *intervals(stacked, statistics, level))
    estimates: dict[str, Columns] = {}
    for place, name in enumerate(QUANTITIES):
        width = len(periods) - (name in ("phi", "births"))
        own = (field[:, :width, place] for field in fields)
        estimates[name] = dict(
            zip(("estimate", "se", "status", "lower", "upper"), own, strict=True)
        )
        estimates[name]["occasion"] = range(first + 1, first + width + 1)
    return estimates, np.isfinite(stacked.value).any(axis=(1, 2))


def change(sample: Sample, level: float, options: dict[str, Any], pair: Any, window: Any) -> Found:
    """``N[b] / N[a] - 1``, with each N fitted apart, from the ``window`` periods around it."""
    count = len(sample.source.periods or ())
    if pair is None or window is None:
        raise InputError("Give change, such as [5, 35], together with window, such as 9.")
    width = check.number("window", window, 3, count, whole=True)
    half = width // 2
    centres = check.numbers("change", pair, 1 + half, count - half, whole=True).tolist()
    if width % 2 == 0 or len(centres) != 2 or centres[1] - centres[0] < width:
        raise InputError("change takes two periods at least a window apart, and window is odd.")
    sizes = [
        by_period(sample, level, options, first=centre - half - 1, stop=centre + half)[0]["N"]
        for centre in centres
    ]
    size, se = (np.array([each[name][:, half] for each in sizes]) for name in ("estimate", "se"))
    before, after = (sample.truth("N", centre) for centre in centres)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio, spread, truth = size[1] / size[0], np.hypot(*(se / size)), after / before - 1
        factor = np.exp(normal_quantile(level) * spread)
        columns = {"estimate": ratio - 1, "se": ratio * spread, "status": np.full(len(ratio), OK)}
        columns |= {"lower": ratio / factor - 1, "upper": ratio * factor - 1}
    columns = {name: values[:, None] for name, values in columns.items()}
    return {"change": columns | {"truth": truth}}, np.ones(len(ratio), bool)
