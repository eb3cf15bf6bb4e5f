"""Simulating a robust design's sufficient statistics exactly, with no individual animals.

The cost does not depend on the number of animals, and is linear in the number of periods.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, softmax

from batchjax.histories.robust.demography import Demography
from batchjax.histories.robust.estimates import N, PeriodEstimates
from batchjax.histories.robust.losses import LossyPeriods, capture_chances
from batchjax.histories.robust.options import Models
from batchjax.histories.robust.packing import recapture_chances
from batchjax.histories.robust.sequential import Sequential, demography
from batchjax.histories.statistics import Statistics
from batchjax.histories.turnover import Turnover, draw_turnover

_NEVER = -1e4  # A logit for what cannot happen


class RobustProcess(NamedTuple):
    """A population and its sampling, over [row, period] and [row, period, occasion].

    ``size`` is the expected abundance to aim for, and NaN where no births are wanted. Where
    ``counted``, animals draw their number of captures from ``log_weights``, and the occasions from
    the logits in ``capture`` if ``placed``. Elsewhere ``capture`` and ``recapture`` are the logits
    of capture before and after an animal's first in the period. ``lost`` is the number of losses
    to expect, and ``hazard`` the chance of one at a capture.
    """

    size: np.ndarray
    phi: np.ndarray
    p: np.ndarray
    sampled: np.ndarray
    capture: np.ndarray
    recapture: np.ndarray
    log_weights: np.ndarray
    counted: np.ndarray
    placed: np.ndarray
    lost: np.ndarray
    hazard: np.ndarray


def from_sequential(fit: Sequential, statistics: Statistics, models: Models) -> RobustProcess:
    """The fitted process. A period with no root borrows the others' mean logit p*, which leaves
    what it tells about other periods as it was. Across an empty one, only the product of the two
    survivals matters."""
    rooted, empty = fit.rooted, statistics.n == 0
    typical = (np.clip(fit.theta, -5, 5) * rooted).sum(1) / np.maximum(rooted.sum(1), 1)
    theta = np.where(rooted, fit.theta, typical[:, None])
    p, size = expit(theta), demography(theta, statistics)[..., N]
    marked, phi = np.where(empty, 0.0, size - statistics.u / p), np.ones_like(p)
    for i in range(p.shape[1] - 1):
        released = marked[:, i] + statistics.u[:, i] - statistics.lost[:, i]
        marked[:, i + 1] = np.where(empty[:, i + 1], released, marked[:, i + 1])
        np.divide(marked[:, i + 1], released, out=phi[:, i], where=released > 1e-9)

    timed, sampled = models.among("Mt", "Mth"), statistics.sampled
    capture = np.broadcast_to(fit.beta[..., :1], sampled.shape)
    if timed.any():
        logits = np.where(statistics.catches > 0, fit.beta[..., -sampled.shape[-1] :], _NEVER)
        capture = np.where(timed[:, None], logits, capture)
    again = statistics.catches.sum(-1) - statistics.n
    missed = recapture_chances(statistics) - again
    recapture = np.log(np.maximum(again, 1e-30) / np.maximum(missed, 1e-30))[..., None]
    return RobustProcess(
        size=np.where(empty, np.nan, size),
        phi=np.clip(phi, 0, 1),
        p=p * ~empty,
        sampled=sampled,
        capture=capture,
        recapture=np.broadcast_to(recapture, sampled.shape),
        log_weights=fit.log_weights,
        counted=np.broadcast_to(~models.among("Mb"), p.shape),
        placed=np.broadcast_to(timed, p.shape),
        lost=statistics.lost,
        hazard=_hazard(statistics),
    )


def from_likelihood(derived: Demography, statistics: Statistics, models: Models) -> RobustProcess:
    """The fitted process. A period with no estimate of N is given just the animals it needs."""
    at, estimates = derived.predictions, derived.estimates
    mixed = np.broadcast_to(models.among("Mh", "Mth"), at.theta.shape)
    return RobustProcess(
        size=_sizes(estimates, statistics, expit(at.theta)),
        phi=np.exp(at.log_phi),
        p=expit(at.theta),
        sampled=statistics.sampled,
        capture=at.capture,
        recapture=at.recapture,
        log_weights=at.log_weights,
        counted=mixed,
        placed=mixed,
        lost=statistics.lost,
        hazard=_hazard(statistics),
    )


def _hazard(statistics: Statistics) -> np.ndarray:
    censored = statistics.censored
    losses = statistics.lost[..., None] if censored is None else censored.sum(-1)
    return losses / np.maximum(statistics.catches, 1)


def _sizes(estimates: PeriodEstimates, statistics: Statistics, p: np.ndarray) -> np.ndarray:
    needed = np.where(statistics.n > 0, statistics.n / np.maximum(p, 1e-3), np.nan)
    return np.where(np.isnan(estimates.value[..., N]), needed, estimates.value[..., N])


def simulate(
    process: RobustProcess, rng: np.random.Generator, count: int
) -> tuple[Statistics, Turnover]:
    """``count`` studies of every row, end to end on the first axis, and their turnover.

    Untimed periods get no ``catches``, and ``counted`` ones no ``first``: their models use neither.
    """
    lossy = (
        LossyPeriods(_chances(process), process.hazard, rng, count) if process.lost.any() else None
    )
    turnover = draw_turnover(
        rng, count, process.phi[:, :-1], process.p, _births(process), loss=lossy or 0.0
    )
    if lossy:
        catches, first, frequencies = lossy.catches, lossy.first, lossy.frequencies
    else:
        catches, first, frequencies = _captures(process, turnover.n, rng)
    sampled = np.broadcast_to(process.sampled, catches.shape)
    n, u, v, lost = (x.astype(float) for x in turnover[:4])
    w = np.cumsum(u - v, axis=-1) - (u - v)
    censored = lossy.censored if lossy else None
    statistics = Statistics(catches, first, frequencies, sampled, n, u, v, w, lost, censored)
    return statistics.map(lambda x: x.reshape(-1, *x.shape[2:])), turnover


def _chances(process: RobustProcess) -> np.ndarray:
    """Of capture on each occasion, by the number of captures so far."""
    logits = np.where(process.sampled, process.capture, _NEVER)
    plain = capture_chances(logits, None)
    plain[..., 1:] = (expit(process.recapture) * process.sampled)[..., None]
    logits = np.where(process.placed[..., None] | ~process.sampled, logits, 0.0)
    counted = capture_chances(logits, process.log_weights)
    return np.where(process.counted[..., None, None], counted, plain)


def _captures(
    process: RobustProcess, n: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The catches, first captures and frequencies of ``n[set, row, period]`` animals."""
    catches, first, frequencies = np.zeros((3, len(n), *process.sampled.shape))
    capture = np.where(process.sampled, process.capture, _NEVER)
    counted, placed, plain = process.counted, process.placed, ~process.counted
    if counted.any():
        shares = softmax(process.log_weights[counted], axis=-1)
        frequencies[:, counted] = rng.multinomial(n[:, counted], shares)
    if placed.any():
        catches[:, placed] = _place(frequencies[:, placed].astype(int), capture[placed], rng)
    if plain.any():
        passed = log_expit(-capture[plain])
        shares = softmax(log_expit(capture[plain]) + passed.cumsum(-1) - passed, axis=-1)
        first[:, plain] = new = rng.multinomial(n[:, plain], shares)
        again = expit(process.recapture[plain]) * process.sampled[plain]
        catches[:, plain] = new + rng.binomial(new.cumsum(-1) - new, again)
    return catches, first, frequencies


def _births(process: RobustProcess) -> np.ndarray:
    """Births make up what survival leaves short, so that clipped values do not accumulate."""
    births, survivors = np.zeros_like(process.p), 0.0
    for i in range(births.shape[1]):
        births[:, i] = np.fmax(process.size[:, i] - survivors, 0)
        survivors = np.fmax(survivors + births[:, i] - process.lost[:, i], 0) * process.phi[:, i]
    return births


def _place(frequencies: np.ndarray, logits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each occasion's catch, given how many animals are caught k times.

    An animal with r captures to come is caught on occasion j with probability
    x_j e_{r-1}(x_{j+1}, ...) / e_r(x_j, ...), where x = exp(logits) and e is as in `log_symmetric`.
    """
    occasions = logits.shape[-1]
    logs = np.full((len(logits), occasions + 1), 1e3 * _NEVER)
    logs[:, 0] = 0
    chances = []
    for j in range(occasions - 1, -1, -1):
        caught = logits[:, j, None] + logs[:, :-1]
        logs[:, 1:] = np.logaddexp(logs[:, 1:], caught)
        chances.append(np.exp(caught - logs[:, 1:]))
    catches, owed = np.zeros_like(frequencies), frequencies
    for j, chance in enumerate(reversed(chances)):
        taken = rng.binomial(owed, chance)
        catches[..., j] = taken.sum(-1)
        owed = owed - taken
        owed[..., :-1] += taken[..., 1:]
    return catches
