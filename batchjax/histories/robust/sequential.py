"""The estimators of Yauck's chapters 2 and 3, which take each period on its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from batchjax.histories.robust import packing
from batchjax.histories.robust.estimates import BIRTHS, OK, P_STAR, PHI, N, PeriodEstimates, flagged
from batchjax.histories.robust.options import Models
from batchjax.histories.statistics import Statistics
from batchjax.inference.compiled import bucket, ceil_div, in_lanes, pad_to, rows_of, vectorised
from batchjax.inference.devices import Placement
from batchjax.inference.placed import current_placement
from batchjax_kernels.robust import estimators, roots
from batchjax_kernels.robust.roots import FALLS, RISES, ROOT, STEPS, UNFINISHED, Tallies, Within

_MOST_LANES = 2048  # Periods solved together; more would leave the cache
_ACCELERATOR_ROOM = 64  # Times as many
_MANY = 384  # Beyond this many periods, it pays to optimise the program
_FIRST_STEPS = 7  # Enough for nearly every root
_LANE_NUMBERS = 2_000_000
_MOST_IN_FLOAT32 = 2**24  # Animals; larger counts would be rounded
_PARTS = ("closed", "jolly-seber")
_CERTAIN = 40.0  # A logit that stands for p* = 1


class Sequential(NamedTuple):
    """A fit to many data sets. Arrays start with the axes [data set, period].

    ``rooted`` periods have an estimate of p*. ``own`` and ``onward`` are the blocks of
    `estimators.banded_covariance`. Without variances, they and ``loglik`` are empty.
    ``parts`` are the closed and Jolly-Seber estimates behind combined ones.
    """

    estimates: PeriodEstimates
    beta: np.ndarray
    log_weights: np.ndarray
    theta: np.ndarray
    outcome: np.ndarray
    rooted: np.ndarray
    loglik: np.ndarray
    own: np.ndarray
    onward: np.ndarray
    efficiency: np.ndarray
    parts: dict[str, PeriodEstimates]


def _solve(start: Any, model: Within, tallies: Tallies, steps: Any) -> Any:
    root = roots.solve(start, model, tallies, steps)
    return *root, roots.log_weights(root.beta, model)


def _linearise(beta: Any, model: Within, tallies: Tallies) -> Any:
    loglik = roots.profile_loglik(beta, model, tallies)
    return *roots.linearise(beta, model, tallies), loglik


def _values(theta: Any, counts: list[Any]) -> Any:
    fitted = estimators.population(theta, *counts)
    return estimators.quantities(fitted.marked + fitted.unmarked, fitted.phi, fitted.p, fitted.lost)


def _variances(theta: Any, counts: list[Any], errors: Any, twice: Any, kendall: Any) -> Any:
    fitted = estimators.population(theta, *counts)
    closed_form = estimators.closed_form_variances(fitted, twice)
    excess, efficiency = estimators.kendall_loss(fitted, twice)
    residual = jax.numpy.where(kendall, excess, 0.0)
    closed_form = closed_form.at[:, N].add(residual)
    blocks = estimators.banded_covariance(fitted, errors, residual)
    return _values(theta, counts), *blocks, closed_form, efficiency


def _each_period(
    function: Callable[..., Any],
    placement: Placement,
    beta: np.ndarray,
    *arguments: Any,
    only: np.ndarray | None = None,
) -> list[Any]:
    """Run a program over the periods of all data sets, in lanes of one compiled width.

    With the mask ``only``, the answers are for its true entries, in order.
    """
    shape, cells = beta.shape[:2], beta.shape[0] * beta.shape[1]
    devices = placement.devices if cells > _MANY else placement.devices[:1]
    room = 1 if placement.platform == "cpu" else _ACCELERATOR_ROOM
    affordable = room * _LANE_NUMBERS // (beta.shape[2] ** 2 * arguments[0].active.shape[2] ** 2)
    wanted = max(_MOST_LANES, min(room * _MOST_LANES, bucket(cells // len(devices))))
    lanes = min(wanted if cells > _MANY else bucket(cells, 8), bucket(affordable)) * len(devices)
    program = vectorised(function, 0, function is _solve and cells > _MANY, devices)
    if only is None:
        each = jax.tree.map(lambda x: x.reshape(cells, *x.shape[2:]), (beta, *arguments))
    else:
        each = rows_of((beta, *arguments), only)
    with jax.default_device(devices[0]):
        found = in_lanes(program, lanes, each, x64=placement.precision == "float64")
    joined = [np.array(x, float if x.dtype.kind == "f" else None) for x in found]
    return [x.reshape(*shape, *x.shape[1:]) for x in joined] if only is None else joined


def _roots(start: np.ndarray, model: Within, tallies: Tallies, wide: bool) -> list[Any]:
    """Lanes wait for their slowest, so the few long searches get lanes of their own, in float64."""
    steps, placement = np.full(start.shape[:2], _FIRST_STEPS), current_placement()
    placement = placement.in_float64() if wide else placement
    found = _each_period(_solve, placement, start, model, tallies, steps)
    if (slow := found[2] == UNFINISHED).any():
        steps[:] = STEPS
        reached = found[0] if placement.precision == "float64" else start
        rest = _each_period(
            _solve, placement.in_float64(), reached, model, tallies, steps, only=slow
        )
        for field, values in zip(found, rest, strict=True):
            field[slow] = values
    return found


def _each_study(
    function: Callable[..., Any],
    theta: np.ndarray,
    statistics: Statistics,
    *arrays: np.ndarray,
    devices: tuple[Any, ...] = (None,),
) -> Any:
    """Run a program over data sets, padded with harmless periods to a shape seen before."""
    count, periods = theta.shape
    shape = (bucket(ceil_div(count, len(devices))) * len(devices), bucket(periods, 8))
    *counts, lost = packing.between(statistics)
    counts = [*(pad_to(x, shape, 1) for x in counts), pad_to(lost, shape)]
    theta, *rest = (pad_to(x, shape, 1) for x in (theta, *arrays))
    found = vectorised(function, devices=devices)(theta, counts, *rest)
    return jax.tree.map(lambda x: np.array(x, float)[:count, :periods], found)


def demography(theta: np.ndarray, statistics: Statistics) -> np.ndarray:
    """N, phi, p* and births at given values of logit p*. Empty periods get placeholders."""
    with jax.enable_x64(True):
        return _each_study(_values, theta, statistics)


def _replicated(theta: np.ndarray, statistics: Statistics) -> np.ndarray:
    """``demography`` of many data sets, shared among the devices."""
    placement = current_placement()
    if statistics.u.sum(axis=-1).max() > _MOST_IN_FLOAT32:
        placement = placement.in_float64()
    with jax.enable_x64(placement.precision == "float64"), jax.default_device(placement.devices[0]):
        return _each_study(_values, theta, statistics, devices=placement.devices)


def fit_sequential(
    statistics: Statistics,
    models: Models,
    *,
    method: str = "sequential",
    variance: str | None = "autodiff",
    corrected: bool = False,
    wide: bool = False,
) -> Sequential:
    """Fit data sets along the first axis of ``statistics``.

    ``method`` is ``sequential``, ``kendall``, ``combined``, or one of the two that the last
    combines: ``closed`` and ``jolly-seber``. ``variance`` is ``autodiff``, ``closed-form`` or None.
    ``corrected`` reduces the bias of the first and last periods, and is for use without variances.
    A fit to simulate from must be ``wide``, in float64, or rounding would change what a seed draws.
    """
    if method == "combined":
        return _combined(statistics, models, variance, corrected, wide)
    if method == "closed":
        none = 0 * statistics.n
        statistics = statistics._replace(u=statistics.n, v=statistics.n, w=none, lost=none)
    elif method == "jolly-seber":
        statistics, models = _pooled(statistics, models)
    n, u, v, w = statistics.n, statistics.u, statistics.v, statistics.w
    solved = packing.correct_ends(statistics, models) if corrected else statistics
    start, model, tallies = packing.kernel_inputs(solved, models)
    beta, theta, outcome, log_weights = _roots(start, model, tallies, wide)
    # With heterogeneity, p* tends to 1 only as the model puts nobody beyond the counts seen.
    census = (outcome == RISES) & ~model.free[..., 1 : model.terms.shape[-1]].any(-1)
    rooted = (n > 0) & ((outcome == ROOT) | census)
    theta = np.where(census, _CERTAIN, np.clip(theta, -_CERTAIN, _CERTAIN))
    if corrected:  # N is the number really caught, plus the number missed in the adjusted counts
        theta = theta + np.log(np.maximum(n, 1) / np.maximum(solved.n, 1))

    # M can be known where N is not: as zero, or from the later sightings of new animals.
    unmarked_so_far = np.cumsum(u, axis=-1) == u
    marks = rooted | (n > 0) & (unmarked_so_far | (u > v) & ((w == 0) | (outcome == FALLS)))
    known = np.stack([rooted, marks & _next(marks), rooted, rooted & _next(rooted)], axis=-1)

    if variance:
        kendall = rooted & (method == "kendall")
        with jax.enable_x64(True):
            errors, twice, loglik = _each_period(
                _linearise, current_placement().in_float64(), beta, model, tallies
            )
            errors[~rooted | census] *= [[0, 0], [0, 1]]
            errors[~marks] = 0
            value, own, onward, closed_form, efficiency = _each_study(
                _variances, theta, statistics, errors, twice, kendall
            )
        spread = np.einsum("...ii->...i", own).copy()
        if variance == "closed-form":
            usable = np.stack([rooted, known[..., BIRTHS], rooted], axis=-1)
            spread[..., :BIRTHS] = np.where(usable, closed_form, spread[..., :BIRTHS])
        loglik = np.where(n > 0, loglik + _recapture_loglik(statistics, tallies), 0.0)
    else:
        value = _replicated(theta, statistics)
        spread = np.full_like(value, np.nan)
        loglik = own = onward = efficiency = np.empty(0)
    if method == "kendall":
        _replace_size(value, n / value[..., P_STAR], statistics.lost)
    absent = (n == 0) & (w > 0) & statistics.sampled.any(-1)
    known[..., P_STAR] |= absent
    value[..., P_STAR] *= ~absent
    estimates = flagged(value, spread, known)
    return Sequential(
        estimates, beta, log_weights, theta, outcome, rooted, loglik, own, onward, efficiency, {}
    )


def _combined(
    statistics: Statistics, models: Models, variance: str | None, corrected: bool, wide: bool
) -> Sequential:
    """N and p* by (3.16). A period that lacks either part keeps its sequential estimates."""
    fit = fit_sequential(statistics, models, variance=variance, corrected=corrected, wide=wide)
    parts = [fit_sequential(statistics, models, method=m, wide=wide).estimates for m in _PARTS]
    both = (parts[0].status[..., N] == OK) & (parts[1].status[..., N] == OK)
    with jax.enable_x64(True):
        weighted = vectorised(estimators.combine)(
            np.stack([x.value for x in parts], axis=1), np.stack([x.se**2 for x in parts], axis=1)
        )
    variances = np.einsum("...ii->...i", fit.own) if variance else fit.estimates.se
    chosen = both[..., None] & np.isin(np.arange(4), (N, P_STAR))
    value, spread = (
        np.where(chosen, np.asarray(new), old)
        for new, old in zip(weighted, (fit.estimates.value, variances), strict=True)
    )
    _replace_size(value, value[..., N], statistics.lost)
    estimates = flagged(value, spread, np.isfinite(value))
    return fit._replace(estimates=estimates, parts=dict(zip(_PARTS, parts, strict=True)))


def _replace_size(value: np.ndarray, size: np.ndarray, lost: np.ndarray) -> None:
    value[..., N] = size
    value[..., BIRTHS] = _next(size) - value[..., PHI] * (size - lost)


def _pooled(statistics: Statistics, models: Models) -> tuple[Statistics, Models]:
    """Each period as a single occasion, where the estimating equations are Jolly and Seber's."""
    n, count = statistics.n[..., None], len(models.names)
    sampled = statistics.sampled.any(-1, keepdims=True)
    pooled = statistics._replace(catches=n, first=n, frequencies=n, sampled=sampled, censored=None)
    return pooled, Models((1,) * count, ("M0",) * count, (None,) * count, (None,) * count)


def _recapture_loglik(statistics: Statistics, tallies: Tallies) -> np.ndarray:
    """What recaptures within a period add under Mb, at their own best probability."""
    chances = packing.recapture_chances(statistics) * (tallies.later > 0)
    again = np.where(chances > 0, statistics.catches.sum(-1) - statistics.n, 0)
    terms = (
        k * np.log(np.maximum(k, 1) / np.maximum(chances, 1)) for k in (again, chances - again)
    )
    return np.sum(list(terms), axis=0)


def _next(values: np.ndarray) -> np.ndarray:
    """Each period's successor. The last gets the first, which nothing uses."""
    return np.roll(values, -1, axis=1)
