"""The numbers of unmarked fish that passed, and when.

Given the parameters, the fish that a stratum's trap missed are Poisson, with a mean whose log is
taken to be normal. Estimates and standard errors follow in closed form. Intervals come from draws,
so they have the skew of a sum of log-normal numbers.
"""

from typing import NamedTuple

import numpy as np

from batchjax.inference.covariance import Covariance
from batchjax.inference.linalg import eigh
from batchjax.inference.links import EDGE
from batchjax.inference.rows import Columns, unidentified
from batchjax.runs.design import RunDesign
from batchjax.status import BOUNDARY, OK

SHARES = (10, 50, 90)
VAGUE_SD = 1.5  # of a log
_DRAWS = 5_000  # each is used twice, with both signs
_NONE = 1e-3  # fish
_LARGEST_LOG = 100.0


class Missed(NamedTuple):
    """The log of the expected number that each stratum's trap missed."""

    centre: np.ndarray
    covariance: np.ndarray
    known: np.ndarray  # whether the data determine it
    edge: np.ndarray  # whether it is none, on the boundary

    @property
    def moderated(self) -> np.ndarray:
        """The covariance for the moments. Those of a vague stratum would come from the far tail of
        an approximation, so its standard deviation counts there as ``VAGUE_SD``."""
        scale = VAGUE_SD / np.maximum(np.sqrt(np.diag(self.covariance)), VAGUE_SD)
        return self.covariance * np.outer(scale, scale)

    @property
    def mean(self) -> np.ndarray:
        return np.exp(self.centre + np.diag(self.moderated) / 2)


def missed(
    design: RunDesign, theta: np.ndarray, spread: Covariance, to_mean: np.ndarray | None
) -> Missed:
    """With random terms, the mean is that given the counts, and ``to_mean`` leads there from
    ``theta``. Without them it is the maximum likelihood estimate."""
    link, trapped = design.parameters["p"].link, design.data.trapped
    (of_capture, of_run), (capture, log_run) = design.linear[0][:2], design.predictors_at(theta)[:2]

    def log_miss(predictor: np.ndarray) -> np.ndarray:
        hazard = np.exp(np.minimum(predictor, EDGE))
        return -(np.log1p(hazard) if link.name == "logit" else hazard) * trapped

    slope = -link.slope(capture) / np.maximum(np.exp(log_miss(capture)), 1e-300) * trapped
    jacobian = of_run + slope[:, None] * of_capture
    centre = np.minimum(log_run + log_miss(capture), _LARGEST_LOG)
    known = spread.estimable(jacobian) & (centre < _LARGEST_LOG)
    edge = ~known & (centre < np.log(_NONE)) & trapped
    if to_mean is None:
        centre = centre - np.minimum(spread.variance(jacobian), VAGUE_SD**2) / 2
    else:
        p, sd = link.inverse(capture), np.sqrt(spread.variance(of_capture))
        bend = (log_miss(capture + sd) + log_miss(capture - sd)) / 2 - log_miss(capture)
        centre = centre + jacobian @ to_mean + bend
        of_catch = of_run + (link.slope(capture) / np.maximum(p, 1e-300))[:, None] * of_capture
        variance = spread.variance(of_catch)
        for j in np.flatnonzero(known & trapped & (p > _NONE**2) & (variance > 1)):
            shift, scale = _small_catch(log_run[j] + np.log(p[j]), variance[j])
            centre[j] += shift - of_catch[j] @ to_mean
            jacobian[j] += (scale - 1) * of_catch[j]
    jacobian = jacobian * known[:, None]
    covariance = jacobian @ spread.matrix @ jacobian.T
    return Missed(np.where(known, centre, -np.inf), covariance, known | edge, edge)


def _small_catch(mode: float, variance: float) -> tuple[float, float]:
    """A catch of next to nothing rules out a large run far more firmly than a normal curve does.

    So the log of its expectation is integrated, with its own Poisson term exact. The results are
    the shift of the normal curve, and the factor on its width, that then give the same two moments.
    """
    from scipy.special import logsumexp

    expected, top = np.exp(mode), max(mode, 0) + 5
    step = np.linspace(-8 * np.sqrt(variance), min(8 * np.sqrt(variance), top - mode), 2000)
    others = max(1 / variance - expected, 0)
    log_density = -expected * (np.expm1(step) - step) - others * step**2 / 2
    total, first, second = (logsumexp(log_density + power * step) for power in range(3))
    matched = second + total - 2 * first
    return first - total - matched / 2, np.sqrt(matched / variance)


def passed_by(times: np.ndarray, run: np.ndarray) -> np.ndarray:
    """The times by which ``SHARES`` of ``run[..., stratum]`` had passed, evenly within strata."""
    lengths = np.append(np.diff(times), np.diff(times)[-1:] if len(times) > 1 else 1)
    totals = np.cumsum(run, axis=-1)[..., None, :]
    wanted = totals[..., -1:] * np.array(SHARES)[:, None] / 100
    # The part of each stratum that lies before the time sought.
    sizes = run[..., None, :]
    before = np.clip(wanted - totals + sizes, 0, sizes) / np.maximum(sizes, 1e-300)
    return times[0] + np.where(totals < wanted, 1, before) @ lengths


def passage(
    design: RunDesign, caught: np.ndarray, unseen: Missed, level: float, seed: int
) -> dict[str, Columns]:
    """``run`` by stratum, its ``total``, and the times ``passed``."""
    rng, mean = np.random.default_rng(seed), unseen.mean
    values, vectors = eigh(unseen.covariance)
    # The symmetric root does not depend on the signs of the vectors, so neither do the draws.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    noise = rng.standard_normal((_DRAWS, len(mean))) @ root
    expected = np.exp(np.minimum(unseen.centre + np.concatenate([noise, -noise]), _LARGEST_LOG))
    draws = caught + np.where(expected < 1e15, rng.poisson(np.minimum(expected, 1e15)), expected)
    covariance = np.outer(mean, mean) * np.expm1(unseen.moderated) + np.diag(mean)
    run, timing = caught + mean, passed_by(design.data.times, draws)

    def columns(estimate: np.ndarray, se: np.ndarray, drawn: np.ndarray) -> Columns:
        lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        numbers = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return numbers | {"status": np.full(len(se), OK, object)}

    each = columns(run, np.sqrt(np.diag(covariance)), draws)
    total = columns(run.sum()[None], np.sqrt(covariance.sum())[None], draws.sum(axis=1)[:, None])
    for own, edge in ((each, unseen.edge), (total, unseen.edge.all(keepdims=True))):
        own["status"][edge], own["se"][edge], own["upper"][edge] = BOUNDARY, np.nan, np.nan
    times = columns(passed_by(design.data.times, run), timing.std(axis=0), timing)
    lost = np.asarray(not unseen.known.all())
    return {
        "total": unidentified(total, lost),
        "passed": unidentified(times, lost),
        "run": unidentified(each, ~unseen.known),
    }
