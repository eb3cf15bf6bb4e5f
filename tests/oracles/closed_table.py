"""Closed models as Poisson regressions on the table of all 2^t - 1 histories."""

import itertools

import numpy as np
from scipy.special import gammaln, xlogy

PSI = {
    "Darroch": lambda k: k**2 / 2,
    "Poisson2": lambda k: 2.0**k - 1,
    "Gamma3.5": lambda k: -np.log1p(k / 3.5),
}


def table(data):
    cells = np.array(list(itertools.product((0, 1), repeat=data.occasions)))[1:]
    codes = data.histories @ 2 ** np.arange(data.occasions)[::-1]
    return cells, np.bincount(codes, data.freq, len(cells) + 1)[1:]


def regress(design, counts):
    """Iteratively reweighted least squares: coefficients, covariance and fitted counts."""
    fitted = counts + 0.1
    for _ in range(60):
        covariance = np.linalg.inv(design.T @ (fitted[:, None] * design))
        beta = covariance @ design.T @ (fitted * np.log(fitted) + counts - fitted)
        fitted = np.exp(design @ beta)
    return beta, covariance, fitted


def design_of(name, cells):
    model, _, kind = name.partition(" ")
    k, before = cells.sum(axis=1), cells.argmax(axis=1)
    columns = {
        "M0": [k],
        "Mh": [k],
        "Mt": list(cells.T),
        "Mth": list(cells.T),
        "Mb": [before, k - 1],
        "Mbh": [1 - cells[:, 0], before, k - 1],
    }[model]
    if kind in PSI:
        columns = [*columns, PSI[kind](k)]
    return np.column_stack([np.ones(len(k)), *columns])


def size_of(name, beta, design, t):
    if name not in ("Mb", "Mbh"):
        return np.exp(design @ beta).sum() + np.exp(beta[0])
    # First captures form a geometric series, after a free first term in Mbh.
    again = 1 + np.exp(beta[-1])
    first, ratio = np.exp(beta[0]) * again ** (t - 1), np.exp(beta[-2]) / again
    return first * (1 + np.exp(beta[1] if name == "Mbh" else 0) * ratio / (1 - ratio))


def fit(name, data, counts=None):
    cells, observed = table(data)
    counts, t = observed if counts is None else counts, data.occasions
    design = design_of(name, cells)
    if "Chao" in name:
        bends = [np.maximum(cells.sum(axis=1) - j, 0) for j in range(2, t)]
        while True:
            full = np.column_stack([design, *bends])
            negative = np.flatnonzero(regress(full, counts)[0][design.shape[1] :] < 0)
            if not len(negative):
                break
            del bends[negative[0]]
        design = full
    beta, covariance, fitted = regress(design, counts)
    size = size_of(name, beta, design, t)
    steps = np.eye(len(beta)) * 1e-20j
    slope = np.array([size_of(name, beta + step, design, t).imag / 1e-20 for step in steps])
    loglik = np.sum(xlogy(counts, fitted) - fitted - gammaln(counts + 1))
    return {
        "N": size,
        "se": np.sqrt(slope @ covariance @ slope - size),
        "deviance": 2 * np.sum(xlogy(counts, counts / fitted) - counts + fitted),
        "df": len(counts) - len(beta),
        "aic": 2 * len(beta) - 2 * loglik,
    }
