"""Mark loss: how retention reaches the kernels, and the likelihood of its trial."""

from typing import Any

import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.data.batch import MarkCounts
from batchjax.inference.autodiff import autodiff_objective
from batchjax.inference.compiled import pad_to
from batchjax.inference.optimiser import Objective
from batchjax_kernels.batch.study import trial_loglik


def retention_predictor(design: BatchDesign, size: int) -> Any:
    """``CellDesign.retention``, for a ``theta`` padded to ``size``."""
    if design.specification.retention is None:
        return None
    weights = pad_to(design.marked.widen("retention")[0], (size,))
    return np.append(weights, design.marked["retention"].offset)


def trial_of(design: BatchDesign, counts: MarkCounts, predictor: Any) -> Objective | None:
    """The log-likelihood of each data set's trial."""
    if (rows := design.trial) is None:
        return None
    return autodiff_objective(trial_loglik, each=(counts.retained,), shared=(*rows, predictor))
