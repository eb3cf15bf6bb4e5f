"""Open-population likelihoods, by summing over every life that could have left each history.

``phi`` has a value for each interval, and ``p`` and ``entries`` one for each occasion.
"""

import numpy as np
from scipy.special import gammaln


def chance(history, lost, phi, p, start, given_first):
    """The chance of the history for an animal alive on occasion ``start``."""
    k, last = len(history), max(np.flatnonzero(history == 1), default=start)
    seen = np.where(history == 1, p, np.where(history == 0, 1 - p, 1.0))
    seen[start] = 1 if given_first else seen[start]
    ends = np.append(1 - phi, 1)
    return sum(
        phi[start:end].prod() * (1 if lost else ends[end]) * seen[start : end + 1].prod()
        for end in ([last] if lost else range(last, k))
    )


def cjs_loglik(data, rates):
    """``rates(row, first)`` gives that animal's ``phi`` and ``p``."""
    total = 0.0
    for row, history in enumerate(data.histories):
        first = int((history == 1).argmax())
        value = chance(history, data.lost[row], *rates(row, first), first, True)
        total += data.freq[row] * np.log(value)
    return total


def popan_loglik(data, phi, p, entries):
    """Independent Poisson counts of the histories, with the factorials of the first captures."""
    total, first = 0.0, (data.histories == 1).argmax(axis=1)
    for history, freq, lost, j in zip(data.histories, data.freq, data.lost, first, strict=True):
        mean = sum(entries[b] * chance(history, lost, phi, p, b, False) for b in range(j + 1))
        total += freq * np.log(mean)
    empty = np.minimum(data.histories[0], 0)
    for b, entering in enumerate(entries):
        total -= entering * (1 - chance(empty, False, phi, p, b, False))
    return total - gammaln(np.bincount(first, data.freq) + 1).sum()


def derivatives(function, point, step=1e-4):
    """The gradient and Hessian by central differences."""
    moves = np.eye(len(point)) * step
    gradient = np.array([function(point + a) - function(point - a) for a in moves]) / (2 * step)
    hessian = np.zeros((len(point), len(point)))
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        corners = [(s * t, s * moves[i] + t * moves[j]) for s in (1, -1) for t in (1, -1)]
        value = sum(sign * function(point + move) for sign, move in corners)
        hessian[i, j] = hessian[j, i] = value / (4 * step**2)
    return gradient, hessian
