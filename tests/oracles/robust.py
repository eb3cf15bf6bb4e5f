"""The robust design the slow way: a Poisson mean for every one of the 2^k histories.

Nothing here uses sufficient statistics, JAX or the library. Derivatives are by complex steps.
"""

from itertools import product

import numpy as np

PSI = {
    "darroch": lambda k: k**2 / 2,
    "poisson": lambda k: 2.0**k - 1,
    "gamma": lambda k: np.log(3.5) - np.log(3.5 + k),
}


def all_histories(occasions):
    return np.array(list(product((0, 1), repeat=occasions)))


def closed_model(name, occasions):
    """How many parameters a model such as ``Mh chao`` has, and its chance of each history."""
    table = all_histories(occasions)
    k = table.sum(axis=1)
    name, _, kind = name.partition(" ")
    if name == "Mb":
        before = np.cumsum(table, axis=1) - table > 0

        def chances(beta):
            p = 1 / (1 + np.exp(-np.where(before, beta[1], beta[0])))
            return np.where(table == 1, p, 1 - p).prod(axis=1)

        return 2, chances
    columns = list(table.T) if "t" in name else [k]
    if kind:
        columns += [k == j for j in range(3, occasions + 1)] if kind == "chao" else [PSI[kind](k)]
    design = np.column_stack(columns)

    def chances(beta):
        odds = np.exp(design @ beta)
        return odds / odds.sum()

    return design.shape[1], chances


class Study:
    """Parameters are N_1, the births, the survivals (one if ``constant``), then each period's."""

    def __init__(self, periods, models, constant=False, gaps=1.0):
        self.periods, self.count, self.gaps = periods, len(periods), gaps
        self.histories = all_histories(sum(periods))[1:]
        parts = np.split(self.histories, np.cumsum(periods)[:-1], axis=1)
        self.codes = [part @ 2 ** np.arange(part.shape[1])[::-1] for part in parts]
        sizes, self.chances = zip(*map(closed_model, models, periods), strict=True)
        self.sizes = [self.count, 1 if constant else self.count - 1, *sizes]

    def split(self, x):
        entries, phi, *betas = np.split(x, np.cumsum(self.sizes)[:-1])
        chances = [each(beta) for each, beta in zip(self.chances, betas, strict=True)]
        return entries, (phi * np.ones(self.count - 1)) ** self.gaps, chances

    def example(self, size, seed):
        rng = np.random.default_rng(seed)
        entries = size * np.r_[1, rng.uniform(0.3, 0.5, self.count - 1)]
        within = [
            np.r_[rng.uniform(-1.2, -0.6), rng.uniform(-0.3, 0.2, k - 1)] for k in self.sizes[2:]
        ]
        return np.concatenate([entries, rng.uniform(0.55, 0.8, self.sizes[1]), *within])

    def means(self, x):
        """Follow each history through not yet born, alive and dead."""
        entries, phi, chances = self.split(x)
        unborn, alive, dead = 1.0, 0.0, 0.0
        for i, code in enumerate(self.codes):
            if i:
                alive, dead = alive * phi[i - 1], dead + alive * (1 - phi[i - 1])
            alive = (alive + unborn * entries[i]) * chances[i][code]
            unborn, dead = unborn * (code == 0), dead * (code == 0)
        return alive + dead

    def quantities(self, x):
        """N, phi, p* and births, end to end."""
        entries, phi, chances = self.split(x)
        sizes = [entries[0]]
        for survival, births in zip(phi, entries[1:], strict=True):
            sizes.append(sizes[-1] * survival + births)
        return np.concatenate([sizes, phi, [1 - each[0] for each in chances], entries[1:]])

    def loglik(self, x, counts):
        """Without the term -sum log y!."""
        means = self.means(x)
        return counts @ np.log(means) - means.sum()

    def influence(self, x):
        """How the maximum moves with each history's count."""
        means, slopes = self.means(x), jacobian(self.means, x)
        scores = slopes.T / means
        return np.linalg.solve(scores @ slopes, scores)

    def fit(self, counts, x):
        for _ in range(200):
            step = self.influence(x) @ (counts - self.means(x))
            x = x + step
            if np.abs(step / (1 + np.abs(x))).max() < 1e-11:
                return x
        raise AssertionError("Fisher scoring did not converge")

    def covariance(self, x):
        """The Poisson covariance of the quantities."""
        slopes = jacobian(self.quantities, x) @ self.influence(x)
        return slopes * self.means(x) @ slopes.T

    def standard_errors(self, x):
        """With N as a predictor, whose variance is the Poisson one less N."""
        variances = np.diag(self.covariance(x)).copy()
        variances[: self.count] -= self.quantities(x)[: self.count]
        return np.sqrt(variances)

    def kendall_standard_errors(self, x):
        """Of n / p*, and of the births that follow from it."""
        count, values = self.count, self.quantities(x)
        slopes = jacobian(self.quantities, x) @ self.influence(x)
        size, phi, p = (
            values[part, None]
            for part in np.s_[:count, count : 2 * count - 1, 2 * count - 1 : 3 * count - 1]
        )
        sizes = ((np.array(self.codes) > 0) - size * slopes[2 * count - 1 : 3 * count - 1]) / p
        births = sizes[1:] - phi * sizes[:-1] - size[:-1] * slopes[count : 2 * count - 1]
        return np.sqrt(sizes**2 @ self.means(x) - size[:, 0]), np.sqrt(births**2 @ self.means(x))


class LossyStudy(Study):
    """Each capture is an animal's last with chance ``hazard``. A history that ends in a loss is
    all the whole histories that begin like it."""

    def __init__(self, periods, models, hazard, constant=False):
        super().__init__(periods, models, constant)
        whole, k = self.histories, sum(periods)
        cuts = [(row, j) for row, history in enumerate(whole) for j in np.flatnonzero(history)]
        self.source, ends = np.transpose(cuts)
        begun = whole[self.source] * (np.arange(k) <= ends[:, None])
        short, self.cut = np.unique(begun, axis=0, return_inverse=True)
        self.histories = np.vstack([whole, short])
        self.lost = np.arange(len(self.histories)) >= len(whole)
        spared = self.histories.sum(axis=1) - self.lost
        self.share = (1 - hazard) ** spared * np.where(self.lost, hazard, 1)
        last = k - 1 - self.histories[:, ::-1].argmax(axis=1)
        period = np.repeat(np.arange(self.count), periods)[last]
        self.lost_in = (period == np.arange(self.count)[:, None]) & self.lost

    def means(self, x):
        whole = super().means(x)
        short = np.zeros(self.lost.sum(), whole.dtype)
        np.add.at(short, self.cut, whole[self.source])
        return np.concatenate([whole, short]) * self.share

    def given(self, x, losses):
        """The quantities, with N less the animals that were really lost."""
        values = super().quantities(x)
        entries, phi, _ = self.split(x)
        for i in range(1, self.count):
            values[i] = (values[i - 1] - losses[i - 1]) * phi[i - 1] + entries[i]
        return values

    def standard_errors(self, x):
        means = self.means(x)
        losses = self.lost_in @ means
        slopes = jacobian(lambda y: self.given(y, losses), x) @ self.influence(x)
        slopes += jacobian(lambda y: self.given(x + 0j, y), losses) @ self.lost_in
        variances = slopes**2 @ means
        variances[: self.count] -= self.given(x, losses)[: self.count]
        return np.sqrt(variances)


def trapped(rng, size, births, phi, p, hazard, periods):
    """Follow individuals. Returns their histories, which were lost, and the numbers alive."""
    arrival = np.repeat(
        np.arange(len(periods)), rng.poisson([size, *[births] * (len(periods) - 1)])
    )
    present, lost = np.zeros((2, len(arrival)), bool)
    histories, alive = [], []
    for i, occasions in enumerate(periods):
        present = present & (rng.random(len(arrival)) < phi) | (arrival == i)
        alive.append(present.sum())
        for _ in range(occasions):
            histories.append(present & (rng.random(len(arrival)) < p))
            lost |= histories[-1] & (rng.random(len(arrival)) < hazard)
            present = present & ~lost
    return np.transpose(histories).astype(int), lost, np.array(alive)


def jacobian(function, x):
    return np.column_stack([function(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))])


def propositions(size, phi, p, occasion_p):
    """(2.11) for every period and (2.12) between inner ones, as printed, under M0 or Mt."""
    count = len(size)
    marked, chi = np.zeros(count), np.ones(count)
    for i in range(1, count):
        marked[i] = (marked[i - 1] + (size[i - 1] - marked[i - 1]) * p[i - 1]) * phi[i - 1]
        chi[-i - 1] = 1 - phi[-i] + phi[-i] * (1 - p[-i]) * chi[-i]
    q, etabar, chibar = 1 - p, marked / size, 1 - chi
    eta = 1 - etabar
    twice = p - q * np.array([np.sum(each / (1 - each)) for each in occasion_p])
    d = 1 - q * chi * eta - etabar * chibar
    below, mix = p * chibar * etabar + d * twice, etabar + p * eta
    survival = []
    for i in range(1, count - 2):
        j = i + 1
        jolly = (
            q[j] * chi[j] * mix[j] / (size[j] * p[j] * etabar[j] * chibar[j])
            + q[i] * etabar[i] * chi[i] / (size[i] * p[i] * chibar[i] * mix[i])
            + (1 - phi[i]) / (size[j] * etabar[j])
        )
        gain = q[j] * mix[j] ** 2 * chi[j] ** 2 * twice[j] / (
            size[j] * etabar[j] * chibar[j] * p[j] * below[j]
        ) + q[i] * etabar[i] * chi[i] ** 2 * twice[i] / (size[i] * chibar[i] * p[i] * below[i])
        survival.append(phi[i] ** 2 * (jolly - gain))
    return size * d * q / below, np.array(survival)
