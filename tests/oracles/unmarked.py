"""The unmarked counts by a full recursion over every population size, in log space."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import binom, poisson


class FullRecursion:
    """``phi``, ``inflow`` and ``fertility`` belong to intervals; ``p`` and counts to occasions."""

    def __init__(self, caught, returned, initial, phi, p, inflow, fertility, top):
        self.sizes = sizes = np.arange(top + 1)
        self.caught = caught
        self.start = poisson.logpmf(sizes, initial)
        self.seen = [binom.logpmf(u, sizes, chance) for u, chance in zip(caught, p, strict=True)]
        self.moves, self.recruits = [], []
        born = sizes[:, None] - sizes  # [next size, survivors]
        for t in range(len(caught) - 1):
            move = np.full((top + 1, top + 1), -np.inf)
            moments = np.zeros((2, top + 1, top + 1))
            for size in range(int(caught[t]), top + 1):
                survive = binom.logpmf(sizes, size - caught[t] + returned[t], phi[t])
                arrive = poisson.logpmf(sizes, inflow[t] + fertility[t] * size)
                ways = np.where(born >= 0, arrive[born] + survive, -np.inf)
                peak = np.maximum(ways.max(axis=1), -1e300)
                share = np.exp(ways - peak[:, None])
                total = share.sum(axis=1)
                with np.errstate(divide="ignore"):
                    move[size] = peak + np.log(total)
                for power in (1, 2):
                    moments[power - 1, size] = (share * born**power).sum(1) / np.maximum(total, 1)
            self.moves.append(move)
            self.recruits.append(moments)
        self.forward = [self.start + self.seen[0]]
        for move, seen in zip(self.moves, self.seen[1:], strict=True):
            self.forward.append(logsumexp(self.forward[-1][:, None] + move, axis=0) + seen)
        self.loglik = logsumexp(self.forward[-1])

    def moments(self):
        """Means and variances, given the catches, of the population and of the recruits."""
        backward = np.zeros(len(self.sizes))
        population, recruits = [], []
        for t in reversed(range(len(self.caught))):
            chance = np.exp(self.forward[t] + backward - self.loglik)
            population.insert(0, [chance @ self.sizes, chance @ self.sizes**2])
            if t:
                onward = self.moves[t - 1] + self.seen[t] + backward
                pair = np.exp(self.forward[t - 1][:, None] + onward - self.loglik)
                recruits.insert(0, (pair * self.recruits[t - 1]).sum(axis=(1, 2)))
                backward = logsumexp(onward, axis=1)
        return [(m[0], m[1] - m[0] ** 2) for m in (np.array(population).T, np.array(recruits).T)]

    def path(self):
        """The most likely sequence of population sizes."""
        best, pointers = self.start + self.seen[0], []
        for move, seen in zip(self.moves, self.seen[1:], strict=True):
            scores = best[:, None] + move
            pointers.append(scores.argmax(axis=0))
            best = scores.max(axis=0) + seen
        path = [best.argmax()]
        for pointer in reversed(pointers):
            path.insert(0, pointer[path[0]])
        return np.array(path)
