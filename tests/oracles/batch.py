"""The batch-mark likelihood of one cohort, written for clarity alone."""

import itertools
import math

import numpy as np
from scipy.special import logsumexp
from scipy.stats import binom


def nested_sums(released, recaptures, phi, p):
    """Equation (2) of Cowen et al. (2014), term by term. Any number type will do."""
    steps = len(recaptures)
    dying = [(1 - phi[j]) * math.prod(phi[:j]) for j in range(steps)]
    cells = [*dying, math.prod(phi)]
    total = 0
    for deaths in itertools.product(range(released + 1), repeat=steps):
        if sum(deaths) > released:
            continue
        counts = [*deaths, released - sum(deaths)]
        term = math.factorial(released) // math.prod(map(math.factorial, counts))
        term *= math.prod(cell**count for cell, count in zip(cells, counts, strict=True))
        for j, seen in enumerate(recaptures):
            alive = released - sum(deaths[: j + 1])
            if seen is not None:
                term *= math.comb(alive, seen) * p[j] ** seen * (1 - p[j]) ** max(alive - seen, 0)
        total += term
    return total


def _tables(released, recaptures, phi, p):
    alive = np.arange(released + 1)
    for seen, survival, capture in zip(recaptures, phi, p, strict=True):
        caught = 0.0 if np.isnan(seen) else binom.logpmf(seen, alive, capture)
        yield binom.logpmf(alive, alive[:, None], survival) + caught


def _forward(released, tables, size=None):
    messages = [np.where(np.arange(size or released + 1) == released, 0.0, -np.inf)]
    for table in tables:
        messages.append(logsumexp(messages[-1][:, None] + table, axis=0))
    return messages


def recursion(released, recaptures, phi, p):
    """The log-likelihood by a recursion over every number alive. NaN is a count not taken."""
    return logsumexp(_forward(released, _tables(released, recaptures, phi, p))[-1])


def alive_posterior(released, recaptures, phi, p):
    """``[step, m]``: the posterior probability that ``m`` are alive."""
    tables = list(_tables(released, recaptures, phi, p))
    forward, backward, rows = _forward(released, tables), np.zeros(released + 1), []
    for message, table in zip(forward[:0:-1], tables[::-1], strict=True):
        rows.append(np.exp(message + backward - logsumexp(message + backward)))
        backward = logsumexp(table + backward, axis=1)
    return np.array(rows[::-1])


def study_loglik(releases, recaptures, phi, p):
    """The sum over cohorts. ``phi`` and ``p`` broadcast to ``[cohort, interval]``."""
    k = len(releases)
    phi, p = (np.broadcast_to(x, (k - 1, k - 1)) for x in (phi, p))
    return sum(
        recursion(int(releases[i]), np.asarray(recaptures)[i, i + 1 :], phi[i, i:], p[i, i:])
        for i in range(k - 1)
    )


def mark_recursion(released, caught, removed, phi, p):
    """One mark with known additions and removals, over every number alive.

    Returns the log-likelihood, and the posterior mean of the number alive at each catch.
    """
    alive = np.arange(int(np.sum(released)) + 1)
    tables, before = [], 0 * alive
    for j, seen in enumerate(caught):
        table = binom.logpmf(alive, np.maximum(before, 0)[:, None], phi[j - 1] if j else 1.0)
        tables.append(table + (0.0 if np.isnan(seen) else binom.logpmf(seen, alive, p[j])))
        before = alive - removed[j] + released[j]
    forward, backward, means = _forward(0, tables, len(alive)), 0.0 * alive, []
    total = logsumexp(forward[-1])
    for message, table in zip(forward[:0:-1], tables[::-1], strict=True):
        means.append(np.exp(message + backward - total) @ alive if np.isfinite(total) else np.nan)
        backward = logsumexp(table + backward, axis=1)
    return total, np.array(means[::-1])
