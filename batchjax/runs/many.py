"""The estimates of many simulated runs."""

from collections.abc import Mapping, Sequence

import numpy as np

from batchjax.data.runs import RunData
from batchjax.errors import EstimationError
from batchjax.inference.many import ManyFits, fit_stack
from batchjax.inference.rows import Quantity, unidentified
from batchjax.runs.design import RunDesign, run_options
from batchjax.runs.model import RunModel

_KEPT = ("total", "run", "p", "p mean", "passed")


def estimate_many(
    runs: Sequence[RunData], formulas: Mapping[str, str | None], level: float
) -> ManyFits:
    """Each run has a design of its own, since its recaptures show whether fish can pass later."""
    fits: list[ManyFits | None] = []
    for data in runs:
        design = RunDesign.lay_out(data, run_options(data, formulas))
        try:
            design.require_counts()
        except EstimationError:
            fits.append(None)
        else:
            fits.append(fit_stack(RunModel(design), level))
    like = next(filter(None, fits), None)
    if like is None:
        raise EstimationError("No simulated run has both a recapture and an unmarked fish.")
    failed, quantities = np.array([fit is None for fit in fits]), {}
    for name, (labels, columns) in like.quantities.items():
        if name in _KEPT:
            each = [(fit or like).quantities[name] for fit in fits]
            joined = {key: np.concatenate([x.columns[key] for x in each]) for key in columns}
            quantities[name] = Quantity(labels, unidentified(joined, failed[:, None]))
    labels, columns = quantities.pop("passed")
    for place, label in enumerate(labels):
        quantities[label["parameter"]] = Quantity(
            [label], {x: y[:, [place]] for x, y in columns.items()}
        )
    return ManyFits(quantities, np.array([bool(fit and fit.converged[0]) for fit in fits]))
