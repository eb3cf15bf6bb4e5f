"""What a competent NumPy user would write: the dense recursion over the number alive."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln

import batchjax as bj


def fit_constant(data: bj.BatchData) -> tuple[float, np.ndarray, np.ndarray]:
    """The maximum, the estimates of constant ``phi`` and ``p``, and their standard errors.

    All cohorts share one transition matrix, so a step is one BLAS product. The binomial
    coefficients are tabulated once. SciPy's L-BFGS-B and the Hessian use differences.
    """
    releases, recaptures = data.releases.astype(int), data.recaptures.astype(int)
    alive = np.arange(releases.max() + 1)
    lost = np.maximum(alive[:, None] - alive, 0)
    factorials = gammaln(alive + 1)
    ways = np.where(
        alive <= alive[:, None], factorials[:, None] - factorials - factorials[lost], -np.inf
    )

    def loss(theta: np.ndarray) -> float:
        phi, p = expit(theta)
        transition = np.exp(ways + alive * np.log(phi) + lost * np.log1p(-phi))
        transition[transition < 1e-150] = 0  # subnormal products would slow BLAS many times over
        state, total = np.equal.outer(releases, alive) * 1.0, 0.0
        for j in range(1, len(releases)):
            seen = recaptures[:j, j]
            caught = ways[:, seen].T + seen[:, None] * np.log(p) + lost[:, seen].T * np.log1p(-p)
            moved = (state[:j] @ transition) * np.exp(caught)
            scale = np.maximum(moved.sum(axis=1, keepdims=True), 1e-300)
            state[:j] = np.where(moved > 1e-150 * scale, moved / scale, 0)
            total += np.log(scale).sum()
        return -total

    first = np.diagonal(recaptures, 1).sum() / releases[:-1].sum()
    decay = np.diagonal(recaptures, 2).sum() / releases[:-2].sum() / first
    start = np.array([decay, first / decay])
    bounds = [(x - 0.5, x + 0.5) for x in np.log(start / (1 - start))]  # against underflow
    best = minimize(loss, np.mean(bounds, axis=1), method="L-BFGS-B", bounds=bounds)
    a, b = 1e-3 * np.eye(2)
    curve = [(loss(best.x + h) + loss(best.x - h) - 2 * best.fun) / 1e-6 for h in (a, b, a + b)]
    cross = (curve[2] - curve[0] - curve[1]) / 2
    variance = np.diag(np.linalg.inv([[curve[0], cross], [cross, curve[1]]]))
    estimate = expit(best.x)
    return -best.fun, estimate, estimate * (1 - estimate) * np.sqrt(variance)
