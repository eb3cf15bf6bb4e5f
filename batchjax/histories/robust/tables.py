"""The tables of a robust-design result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from batchjax.histories.robust.demography import Demography
from batchjax.histories.robust.estimates import (
    BIRTHS,
    LARGEST,
    P_STAR,
    PHI,
    QUANTITIES,
    STATUSES,
    N,
    PeriodEstimates,
)
from batchjax.histories.robust.options import Groups, spell_run
from batchjax.histories.robust.resampling import spread
from batchjax.histories.statistics import Statistics
from batchjax.inference.intervals import normal_quantile
from batchjax.inference.rows import Quantity, series_labels


def intervals(estimates: PeriodEstimates, statistics: Statistics, level: float) -> np.ndarray:
    """Both ends: symmetric in log N, log phi, logit p* and births, then cut to what is possible."""
    value = estimates.value
    reach = normal_quantile(level) * np.multiply.outer([-1, 1], estimates.se)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ends = value * np.exp(reach / value)
        p = value[..., P_STAR]
        ends[..., P_STAR] = p / (p + (1 - p) * np.exp(-reach[..., P_STAR] / (p * (1 - p))))
    ends[..., BIRTHS] = value[..., BIRTHS] + reach[..., BIRTHS]
    ends[..., N] = size_interval(value[..., N], estimates.se[..., N], statistics, level)
    return np.clip(ends, 0, LARGEST)


def size_interval(size: np.ndarray, se: np.ndarray, statistics: Statistics, level: float) -> Any:
    """Symmetric in log N, and cut at the number known to be alive."""
    known = statistics.u + statistics.w
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factor = np.exp(normal_quantile(level) * se / size)
        return np.maximum(size / factor, known * (known <= size)), size * factor


def _places(shape: tuple[int, ...]) -> list[tuple[int, int, int]]:
    """The group, period and quantity of each row of the estimates, in order."""
    return [
        (g, i, k)
        for k in range(4)
        for g in range(shape[0])
        for i in range(shape[1] - (k in (PHI, BIRTHS)))
    ]


def quantities(
    estimates: PeriodEstimates, statistics: Statistics, groups: Groups, level: float
) -> dict[str, Quantity]:
    """Those of every data set, by parameter. A clipped row keeps its ``unclipped`` value."""
    lower, upper = intervals(estimates, statistics, level)
    arrays = {
        "estimate": estimates.clipped,
        "se": estimates.se,
        "lower": lower,
        "upper": upper,
        "status": STATUSES[estimates.status],
    }
    if estimates.outside.any():
        arrays["unclipped"] = np.where(estimates.outside, estimates.value, np.nan)
    sets, count = len(estimates.value) // len(groups), estimates.value.shape[1]
    found = {}
    for k, name in enumerate(QUANTITIES):
        width = count - (k in (PHI, BIRTHS))
        columns = {key: each[:, :width, k].reshape(sets, -1) for key, each in arrays.items()}
        found[name] = Quantity(series_labels(name, groups, range(1, width + 1)), columns)
    return found


def unband(own: np.ndarray, onward: np.ndarray) -> np.ndarray:
    """The covariance of the flattened estimates, from the blocks on and beside its diagonal."""
    cells = np.arange(own.shape[0] * own.shape[1])
    inner = cells[(cells + 1) % own.shape[1] != 0]
    matrix = np.zeros((len(cells), 4, len(cells), 4))
    matrix[cells, :, cells] = own.reshape(-1, 4, 4)
    matrix[inner, :, inner + 1] = beside = onward.reshape(-1, 4, 4)[inner]
    matrix[inner + 1, :, inner] = beside.swapaxes(1, 2)
    return matrix.reshape(4 * len(cells), -1)


def delta(derived: Demography, covariance: np.ndarray) -> np.ndarray:
    """The covariance of the flattened estimates of a constrained fit.

    The errors of N are those of a prediction, and their covariance with the rest is not derived.
    """
    jacobian = derived.jacobian.reshape(-1, len(covariance))
    matrix = jacobian @ covariance @ jacobian.T
    sizes = np.arange(N, len(matrix), 4)
    matrix[sizes] = matrix[:, sizes] = np.nan
    matrix[np.ix_(sizes, sizes)] = 0
    for places, own in zip(
        sizes.reshape(len(derived.jacobian), -1), derived.size_covariance, strict=True
    ):
        matrix[np.ix_(places, places)] = own
    return matrix


def vcov(matrix: np.ndarray, estimates: PeriodEstimates, groups: Groups) -> pd.DataFrame:
    """A covariance in the order of the estimates, scaled to agree with their standard errors."""
    places = _places(estimates.value.shape)
    order = np.ravel_multi_index(tuple(np.transpose(places)), estimates.value.shape)
    matrix = matrix[np.ix_(order, order)]
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = estimates.se.ravel()[order] / np.sqrt(np.diag(matrix))
        matrix = matrix * np.outer(scale, scale)
    prefixes = ["" if group is None else f"{group}, " for group in groups]
    names = pd.Index([f"{QUANTITIES[k]}[{prefixes[g]}{i + 1}]" for g, i, k in places])
    return pd.DataFrame(matrix, index=names, columns=names, copy=False)


def periods(
    statistics: Statistics, groups: Groups, extra: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """What was caught in each period, and ``extra`` columns."""
    counts = {
        "occasion": np.indices(statistics.n.shape)[1] + 1,
        "occasions": statistics.sampled.sum(-1),
        "captures": statistics.catches.sum(-1),
        "caught": statistics.n,
        "new": statistics.u,
        "last_seen": statistics.v,
        "known_alive": statistics.u + statistics.w,
    }
    if statistics.lost.any():
        counts["lost"] = statistics.lost
    whole = {name: values.astype(np.int64) for name, values in counts.items()}
    return _by_group(groups, whole | dict(extra))


def changes(
    estimates: PeriodEstimates,
    sizes: np.ndarray | None,
    errors: np.ndarray | None,
    pairs: Sequence[tuple[range, range]],
    groups: Groups,
    level: float,
) -> pd.DataFrame:
    """The relative change in mean N between runs of periods, with an interval symmetric in its log.

    The variance is from the bootstrap's ``errors`` in log N, or else the covariance ``sizes``.
    With neither, the periods' errors are uncorrelated.
    """
    size, se = estimates.value[..., N], estimates.se[..., N]
    size = np.where(size > 0, size, np.nan)
    # One term for each period of each run. A period in both runs of a pair cancels in part.
    terms = [(j, side, i) for j, pair in enumerate(pairs) for side in (0, 1) for i in pair[side]]
    pair, side, period = np.transpose(terms)
    run = 2 * pair + side
    totals = np.add.reduceat(size[:, period], np.flatnonzero(np.diff(run, prepend=-1)), axis=1)
    means = totals / np.bincount(run)
    ratio = means[:, 1::2] / means[:, ::2]
    places, place = np.unique(pair * size.shape[1] + period, return_inverse=True)
    slope = np.zeros((len(size), len(places)))  # of each log ratio, in each N that it uses
    np.add.at(slope.T, place, ((2 * side - 1) / totals[:, run]).T)
    pair, period = np.divmod(places, size.shape[1])
    starts = np.flatnonzero(np.diff(pair, prepend=-1))
    variance = apart = np.add.reduceat((slope * se[:, period]) ** 2, starts, axis=1)
    if errors is not None:
        parts = errors[..., period] * (slope * size[:, period])
        variance = spread(np.add.reduceat(parts, starts, axis=-1)) ** 2
    elif sizes is not None:
        products = slope[:, :, None] * sizes[:, period][:, :, period] * slope[:, None]
        variance = np.add.reduceat(np.where(pair[:, None] == pair, products, 0).sum(-1), starts, 1)
    variance = np.where(np.isnan(apart) | (variance < 0), np.nan, variance)
    with np.errstate(over="ignore"):
        factor = np.exp(normal_quantile(level) * np.sqrt(variance))
    names = np.array([[spell_run(run) for run in pair] for pair in pairs])
    columns = {
        "from": np.tile(names[:, 0], len(size)),
        "to": np.tile(names[:, 1], len(size)),
        "estimate": ratio - 1,
        "se": ratio * np.sqrt(variance),
        "lower": ratio / factor - 1,
        "upper": np.where(np.isfinite(factor), ratio * factor - 1, np.nan),
    }
    return _by_group(groups, columns)


def _by_group(groups: Groups, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    flat = {name: values.ravel() for name, values in columns.items()}
    if groups[0] is not None:
        rows = len(next(iter(flat.values()))) // len(groups)
        flat = {"group": np.repeat(np.array(groups), rows), **flat}
    return pd.DataFrame(flat, copy=False)
