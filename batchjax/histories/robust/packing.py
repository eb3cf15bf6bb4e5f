"""From a study's statistics and models to the arrays that the kernels take."""

from functools import lru_cache
from typing import Any

import numpy as np

from batchjax.histories.robust.options import Models
from batchjax.histories.statistics import Statistics
from batchjax.histories.within import less_biased
from batchjax_kernels.loglinear import heterogeneity_terms
from batchjax_kernels.robust.roots import Tallies, Within


@lru_cache(maxsize=16)
def count_terms(models: Models) -> np.ndarray:
    """The design over counts, [period, count, column]: the count itself, then heterogeneity."""
    columns = [
        np.array(heterogeneity_terms(kind, length, shape)) if kind else np.zeros((length, 0))
        for kind, length, shape in zip(models.kinds, models.lengths, models.shapes, strict=True)
    ]
    longest = max(models.lengths)
    terms = np.zeros((len(columns), longest, 1 + max(each.shape[1] for each in columns)))
    terms[:, :, 0] = np.arange(1, longest + 1)
    for period, each in zip(terms, columns, strict=True):
        period[: len(each), 1 : 1 + each.shape[1]] = each
    terms.flags.writeable = False
    return terms


def possible_counts(statistics: Statistics, models: Models, active: np.ndarray) -> np.ndarray:
    """The counts that can occur. Chao's model fits a count above 2 that nobody had as zero."""
    counts = np.arange(1, active.shape[-1] + 1)
    saturated = np.array([kind == "chao" for kind in models.kinds])[:, None] & (counts > 2)
    return (counts <= active.sum(-1, keepdims=True)) & ~(saturated & (statistics.frequencies == 0))


def occasions_left(statistics: Statistics) -> Any:
    """The occasions after each first capture, summed within each period."""
    sampled = statistics.sampled
    return (statistics.first * (sampled.sum(-1, keepdims=True) - sampled.cumsum(-1))).sum(-1)


def recapture_chances(statistics: Statistics) -> Any:
    """Those of them on which the animal had not yet been lost."""
    return occasions_left(statistics) - (statistics.gone * statistics.sampled).sum(-1)


def between(statistics: Statistics) -> list[Any]:
    """u, v, w and the losses, with harmless stand-ins in periods with no captures."""
    counts = statistics.u, statistics.v, statistics.w
    return [*(np.where(statistics.n > 0, x, 1.0) for x in counts), statistics.lost]


def kernel_inputs(statistics: Statistics, models: Models) -> tuple[np.ndarray, Within, Tallies]:
    """Starting values, models and tallies, each with leading axes [data set, period].

    A period with no captures becomes a harmless problem with nothing free.
    """
    terms, timed, behaviour = count_terms(models), models.among("Mt", "Mth"), models.among("Mb")
    n, empty = statistics.n, statistics.n == 0
    # Under time effects an occasion with no catch has p = 0, which is to leave it out.
    active = np.where(timed[:, None], statistics.catches > 0, statistics.sampled)
    active[empty, 0] = True
    possible = possible_counts(statistics, models, active)
    x = np.einsum("dik,ikc->dic", statistics.frequencies, terms)
    free = np.einsum("dik,ikc->dic", possible, terms != 0)
    occasions = active.sum(-1)
    free[..., 1:] &= occasions[..., None] > 1
    free[..., 0] = ~timed
    x[..., 0] = np.where(behaviour, n, x[..., 0])

    size = 1.3 * (statistics.u + statistics.w) + 1
    start = np.zeros_like(x)
    start[..., 0] = _logit(np.maximum(x[..., 0], 0.5) / (occasions * size))
    if timed.any():
        x = np.concatenate([x, statistics.catches], axis=-1)
        free = np.concatenate([free, active & timed[:, None]], axis=-1)
        logits = _logit(np.maximum(statistics.catches, 0.5) / size[..., None])
        start = np.concatenate([start, logits], axis=-1)
    free &= ~empty[..., None]
    terms = np.broadcast_to(terms, (len(n), *terms.shape))
    model: list[Any] = [terms, possible, active, free, np.broadcast_to(behaviour, n.shape)]
    later = occasions_left(statistics) * behaviour
    tallies = Tallies(x * free, later, *between(statistics))._replace(censored=statistics.censored)
    return start * free, Within(*model), tallies


def correct_ends(statistics: Statistics, models: Models) -> Statistics:
    """Adjust the counts of the first and last periods to reduce the bias of N there (2.5.2).

    Those two rest on their closed model alone, so they are rewritten as closed studies.
    """
    adjusted = statistics.map(np.array)
    for i in (0, len(models.names) - 1):
        name, kind, sampled = models.names[i], models.kinds[i], adjusted.sampled[:, i]
        needed = 3 if name == "Mb" or kind not in (None, "chao") else 2
        able = (adjusted.n[:, i] > 0) & (sampled.sum(-1) >= needed)
        counts = adjusted.catches[:, i], adjusted.first[:, i], adjusted.frequencies[:, i]
        altered = less_biased(name, kind, models.shapes[i], counts, sampled)
        adjusted.n[:, i] += able * (altered[1] - counts[1]).sum(-1)
        for old, new in zip(counts, altered, strict=True):
            old[able] = new[able]
        adjusted.u[:, i] = adjusted.v[:, i] = adjusted.n[:, i]
        adjusted.w[:, i] = adjusted.lost[:, i] = 0
    return adjusted


def parameter_count(statistics: Statistics, models: Models) -> int:
    """The parameters of the Poisson model: N_1, survival and births, and each closed model's."""
    occasions = statistics.sampled.sum(-1)
    chao = np.array([kind == "chao" for kind in models.kinds])
    second = models.among("Mh", "Mth", "Mb") & (occasions > 1)
    closed = np.where(models.among("Mt", "Mth"), occasions, 1)
    closed = closed + np.where(chao, np.maximum(occasions - 2, 0), second)
    return int(closed.sum()) + len(occasions) * (2 * len(chao) - 1)


def _logit(p: np.ndarray) -> np.ndarray:
    return np.log(p / (1 - p))
