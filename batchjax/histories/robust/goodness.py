"""The Poisson log-likelihood and deviance, from the histories that occurred."""

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.histories.closed.deviance import Table, distinct, table_of
from batchjax.histories.robust.options import Models
from batchjax.histories.statistics import Statistics


def poisson_fit(
    kernel: float, data: HistoryData, group: np.ndarray, statistics: Statistics, models: Models
) -> tuple[float, float]:
    """The log-likelihood and the deviance, given ``kernel`` = sum(y log mu - mu).

    The deviance is against a table of the numbers of captures in each period where those are
    sufficient (M0 and Mh throughout), and otherwise against the table of whole histories.
    """

    def tabulate(flags: np.ndarray) -> Table:
        keys = np.hstack([_bits(group.astype(np.uint16)[:, None]), flags]) if group.any() else flags
        return table_of(distinct(keys, data.freq)[1])

    caught = data.histories > 0
    table = tabulate(caught)
    loglik = kernel - table.factorials
    if models.among("M0", "Mh").all():
        starts = np.cumsum(models.lengths) - models.lengths
        kind = np.min_scalar_type(max(models.lengths))
        table = tabulate(_bits(np.add.reduceat(caught.view(np.uint8), starts, axis=1, dtype=kind)))
        occasions = statistics.sampled.sum(-1, keepdims=True)
        k = np.arange(1, statistics.sampled.shape[-1] + 1)
        ways = np.log(np.maximum(occasions - k + 1, 1) / k).cumsum(-1)
        kernel += float((statistics.frequencies * ways).sum())
    return loglik, table.deviance(kernel)


def _bits(numbers: np.ndarray) -> np.ndarray:
    return np.unpackbits(numbers.view(np.uint8), axis=1).view(bool)
