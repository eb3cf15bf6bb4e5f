"""Horvitz-Thompson abundance: each occasion's catch over its chance of capture."""

from typing import NamedTuple

import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.data.batch import MarkCounts
from batchjax.inference.fitted import Maxima
from batchjax.inference.intervals import abundance_interval, normal_quantile
from batchjax.inference.rows import Columns, wald_columns
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_OF_MARKED = {"mark", "cohort", "age"}


class CaptureDesign(NamedTuple):
    """The predictor of ``p`` for each group and occasion in turn; NaN where there is none."""

    matrix: np.ndarray
    offset: np.ndarray
    row: np.ndarray  # the row of the estimates that holds this p, or -1


def capture_design(design: BatchDesign) -> CaptureDesign:
    """Where no marked animal was at risk, as on occasion 1, the formula for ``p`` is extended.

    A random effect of cohort or age is unknown for the catch as a whole, so it is a new level.
    """
    block = design.parameters["p"]
    groups, k = len(design.rows["p"]), design.data.occasions
    row = design.rows["p"].max(axis=1)
    if "occasion" not in block.labels:
        row = np.broadcast_to(row.max(axis=1, keepdims=True), row.shape)
    row = row.ravel()
    matrix, offset = block.matrix[row], block.offset[row]
    if varies_among_animals(design):
        return CaptureDesign(
            design.parameters.widen("p", matrix * np.nan), offset * np.nan, 0 * row - 1
        )
    if len(absent := np.flatnonzero(row < 0)):
        group, occasion = np.unravel_index(absent, (groups, k))
        variables = design.variables.cells(group, np.full_like(group, -1), occasion)[1]
        columns = {name: variable.values for name, variable in variables.items()}
        matrix[absent], offset[absent] = block.at(columns, len(absent))
    is_free = (row < 0) | np.isnan(block.fixed[row])
    for effect, place in zip(block.effects, block.places, strict=True):
        if _follows_animals(design, effect.variables):
            matrix[:, place], row = 0, np.full_like(row, -1)
            matrix[:, place.stop - 1] = _unevenness(design) * is_free
    return CaptureDesign(design.parameters.widen("p", matrix), offset, row)


def _follows_animals(design: BatchDesign, names: tuple[str, ...]) -> bool:
    variables = design.variables.cells(*np.zeros((3, 1), int))[1]
    return any(_OF_MARKED & set(variables[name].keys) for name in names)


def _unevenness(design: BatchDesign) -> np.ndarray:
    """The standard deviation of a catch's mean effect, where each cohort has an effect of its own
    and so do the unmarked animals, all with a standard deviation of 1."""
    counts = design.counts
    marked = np.nan_to_num(counts.recaptures) * (not design.specification.reared)
    unmarked = np.nan_to_num(design.catch(counts)) - marked.sum(axis=1)
    parts = np.concatenate([marked, np.maximum(unmarked, 0)[:, None]], axis=1)
    total = parts.sum(axis=1)
    return np.where(total > 0, np.linalg.norm(parts, axis=1) / np.maximum(total, 1), 1).ravel()


def capture_estimates(
    design: BatchDesign, capture: CaptureDesign, maxima: Maxima, level: float = 0.95
) -> Columns:
    point = (maxima.theta, maxima.covariance, maxima.redundant)
    return wald_columns(design.parameters["p"].link, capture.matrix, capture.offset, *point, level)


def varies_among_animals(design: BatchDesign) -> bool:
    """Whether the mean ``p`` depends on mark, cohort or age, none of which an unmarked animal
    has."""
    held = (key for fix in design.specification.fixes if fix.parameter == "p" for key in fix.where)
    return bool(_OF_MARKED & {*design.parameters["p"].mean_keys, *held})


def abundance(
    design: BatchDesign,
    capture: CaptureDesign,
    counts: MarkCounts,
    maxima: Maxima,
    capture_score: np.ndarray,
    level: float,
) -> dict[str, np.ndarray]:
    """The columns of the estimates of ``N``, as ``[set, group * occasion]``.

    ``N - n / p`` varies with the catch ``n``, with the estimate of ``p``, and with their
    covariance: the marked animals in the catch are also what estimates ``p``. ``capture_score``
    is the covariance of the estimates with each occasion's marked catch, given the number alive.
    """
    theta, spread, inflation = maxima.theta, maxima.covariance, maxima.inflation
    link = design.parameters["p"].link
    p = capture_estimates(design, capture, maxima, level)
    shape = p["estimate"].shape
    caught = design.catch(counts).reshape(shape)
    recaptured = np.nansum(counts.recaptures, axis=-2).reshape(shape) * (
        not design.specification.reared
    )
    chance = np.where(p["estimate"] > 0, p["estimate"], np.nan)
    estimate = caught / chance
    slope = link.slope(theta @ capture.matrix.T + capture.offset)
    shared = slope * np.einsum("ni,...in->...n", capture.matrix, capture_score) * inflation
    # An estimated covariance must not exceed what the two variances allow.
    most = np.sqrt(inflation * recaptured * (1 - chance)) * p["se"]
    variance = inflation * caught * (1 - chance) + (estimate * p["se"]) ** 2
    variance -= 2 * estimate * np.clip(shared, -most, most)
    se = np.sqrt(np.maximum(variance, 0)) / chance
    lower, upper = abundance_interval(estimate, se, caught, level)
    # Near p = 1 the delta method is too sure, so a vague p lends N the reach of its own interval.
    vague = spread.variance(capture.matrix) > 1
    lower = np.where(vague, np.minimum(lower, caught / np.maximum(p["upper"], 1e-300)), lower)
    upper = np.where(vague, np.maximum(upper, edge_upper(caught, p["lower"], level)), upper)
    lower = np.where(lower < caught + 1, caught, lower)  # animals come whole
    edge = ~np.isnan(estimate) & ((p["status"] == BOUNDARY) | ((caught == 0) & (chance < 1)))
    return {
        "estimate": estimate,
        "se": np.where(edge, np.nan, se),
        "lower": np.where(edge, caught, lower),
        "upper": np.where(edge, edge_upper(caught, p["lower"], level), upper),
        "status": np.where(np.isnan(estimate), UNIDENTIFIED, np.where(edge, BOUNDARY, OK)),
    }


def edge_upper(caught: np.ndarray, least_capture: np.ndarray, level: float) -> np.ndarray:
    """An upper limit where the estimate equals the catch: the largest population that could
    plausibly give so few, with ``p`` at its own lower limit."""
    p = np.where(least_capture > 1e-200, least_capture, np.nan)
    z = normal_quantile(level) * np.sqrt(1 - p)
    return ((z + np.sqrt(z**2 + 4 * caught)) / 2) ** 2 / p
