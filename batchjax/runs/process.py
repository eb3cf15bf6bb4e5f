"""The chances of a run's counts, and draws of them."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from batchjax.runs.design import RunDesign


class Chances(NamedTuple):
    p: np.ndarray
    run: np.ndarray  # expected
    cells: np.ndarray  # [release, recovery]; 0 where no count was taken


def chances(design: RunDesign, theta: np.ndarray) -> Chances:
    capture, log_run, *travel = design.predictors_at(theta)
    p = design.parameters["p"].link.inverse(capture)
    passing = arrival(*np.exp(travel)) if travel else 1.0
    return Chances(p, np.exp(log_run), passing * p * design.data.watched)


def arrival(median: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The chance that a fish of each release passes in each stratum, as ``[release, recovery]``.
    Its travel time is log-normal, and is counted from the start of its stratum."""
    strata = np.arange(len(median))
    ends = np.maximum(np.arange(len(median) + 1) - strata[:, None], 0)
    with np.errstate(divide="ignore"):
        return np.diff(ndtr(np.log(ends / median[:, None]) / spread[:, None]), axis=1)


def draw_recaptures(
    rng: np.random.Generator, released: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """``cells[release, recovery]`` is the chance of being recaught there."""
    never = np.maximum(1 - cells.sum(axis=1, keepdims=True), 0)
    return rng.multinomial(released.astype(np.int64), np.hstack([cells, never]))[:, :-1] * 1.0
