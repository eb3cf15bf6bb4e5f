"""Fit one batch-mark model to many data sets of the same shape, together."""

from typing import Any

import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.models import batch_model
from batchjax.batch.options import Computing
from batchjax.batch.specification import Specification
from batchjax.data.batch import BatchData, Counts, MarkCounts
from batchjax.inference.many import ManyFits, fit_stack
from batchjax.inference.placed import current_placement


def estimate_many(
    releases: np.ndarray,
    recaptures: np.ndarray,
    caught: np.ndarray | None = None,
    *,
    method: str = "exact",
    exact_until: int | None = None,
    max_memory: str | None = None,
    level: float = 0.95,
    **specification: Any,
) -> ManyFits:
    """As ``fit``, for ``releases[set, k]``, ``recaptures[set, k, k]`` and ``caught[set, k]``.

    ``specification`` is as for ``Specification.parse``. The sets must lack the same counts.
    """
    computing = Computing("auto" if exact_until else method, max_memory, exact_until)
    marked = np.ones(releases.shape[1])
    if caught is not None:
        marked *= ~np.isnan(caught[0]) | releases.any(axis=0)
    total = None if caught is None else marked + 0 * caught[0]
    template = BatchData(marked, 0 * recaptures[0], caught=total)
    design = BatchDesign(template, Specification.parse(template, **specification))
    grouped = (releases, np.triu(recaptures, 1), caught)
    counts = Counts(*(None if x is None else np.asarray(x, float)[:, None] for x in grouped))  # type: ignore[arg-type]
    return fit_counts(design, MarkCounts.of(counts), computing, level)


def fit_counts(
    design: BatchDesign, counts: MarkCounts, computing: Computing, level: float
) -> ManyFits:
    """Fit a stack of data sets that have the releases and the gaps of the design's own."""
    exact = design.exact_cells(computing.method, computing.exact_until)
    placement = current_placement()
    budget = placement.budget(computing.max_memory)
    return fit_stack(batch_model(MarkedObjective(design, counts, exact, placement, budget)), level)
