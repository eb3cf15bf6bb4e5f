"""The Poisson log-likelihood and deviance, from the histories that occurred."""

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.histories.closed.deviance import HistoryTable, table_of
from batchjax.histories.robust.options import Models
from batchjax.histories.statistics import Statistics, captures


def poisson_fit(
    kernel: float, data: HistoryData, group: np.ndarray, statistics: Statistics, models: Models
) -> tuple[float, float | None]:
    """The log-likelihood and the deviance, given ``kernel`` = sum(y log mu - mu).

    The deviance is against a table of the numbers of captures in each period where those are
    sufficient (M0 and Mh throughout), and otherwise against the table of whole histories. With
    losses on capture there is none, since the model does not say how many to expect.
    """
    row, column = captures(data)
    starts = np.flatnonzero(np.diff(row, prepend=-1))
    codes = np.random.default_rng(0).bit_generator.random_raw(data.occasions + len(statistics.n))

    def tabulate(cells: np.ndarray) -> HistoryTable:
        # Rows are matched by a sum of random 64-bit codes, so the cost is that of the captures.
        keys = np.add.reduceat(codes[cells], starts) + codes[data.occasions + group] + data.lost
        counts = np.bincount(np.unique(keys, return_inverse=True)[1], data.freq)
        return table_of(counts[counts > 0])

    table = tabulate(column)
    loglik = kernel - table.factorials
    if data.lost.any():
        return loglik, None
    if models.among("M0", "Mh").all():
        table = tabulate(np.repeat(np.arange(len(models.lengths)), models.lengths)[column])
        occasions = statistics.sampled.sum(-1, keepdims=True)
        k = np.arange(1, statistics.sampled.shape[-1] + 1)
        ways = np.log(np.maximum(occasions - k + 1, 1) / k).cumsum(-1)
        kernel += float((statistics.frequencies * ways).sum())
    return loglik, table.deviance(kernel)
