"""The estimates of a model's own parameters, with profile intervals where they are needed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from batchjax.inference.fitted import Fitted, Maxima, fitted_at
from batchjax.inference.intervals import quantile
from batchjax.inference.optimiser import Status, guide_of
from batchjax.inference.parameters import SMOOTHS, Target
from batchjax.inference.profile import profile
from batchjax.inference.result import typed_column
from batchjax.inference.rows import Quantity, Row, name_rows
from batchjax.inference.search import HIGHER
from batchjax.progress import stage
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_VAGUE_SE, _CURVED_SE = 5.0, 1.0  # on the scale of the link
_DRAGGED = 1.0  # standard errors
# Rows, times the parameters squared. Past these, profiles take far longer than the fit, and must be
# asked for: the first is for rows on the boundary, and the second for the others.
_MOST_TO_PROFILE, _MOST_TO_IMPROVE = 500_000, 50_000
_MOST_ROWS_TO_IMPROVE = 100
_WALD_TOO_NARROW = (
    "In sparse data that makes their Wald intervals too narrow; profile intervals allow for it."
)
_PROFILED_TOO = "The column `interval` shows which others got profile intervals to allow for that."


@dataclass
class Estimates:
    """The estimates of some data sets. ``fits`` replace those that were asked for them.

    ``points``, which the profiles visited, and ``skipped``, the labels of rows on the boundary that
    were too dear to profile, are those of the first data set.
    """

    fits: list[Fitted]
    level: float
    intervals: str
    quantities: dict[str, Quantity]
    profiled: dict[str, np.ndarray]  # [set, row], for the targets that may have profiles
    points: list[Row] = field(default_factory=list)
    skipped: list[Row] = field(default_factory=list)

    @property
    def fitted(self) -> Fitted:
        return self.fits[0]

    def profile_table(self) -> pd.DataFrame:
        names = dict.fromkeys(name for point in self.points for name in point)
        order = sorted(names, key=lambda name: name in ("value", "loglik"))
        return pd.DataFrame(
            {name: typed_column(name, [x.get(name) for x in self.points]) for name in order}
        )

    def warnings(self) -> list[str]:
        fitted = self.fitted
        own = [each for name, each in self.quantities.items() if name in self.profiled]
        rows = [row for each in own for row in each.rows()]
        warnings = [] if fitted.converged else [Status(int(fitted.optimum.status)).message]
        if fitted.other_maxima:
            warnings.append(
                "The likelihood has more than one maximum. The highest found is reported; the "
                f"next is {fitted.loglik - fitted.other_maxima[0]:.3g} lower in log-likelihood."
            )
        if edge := [row for row in rows if row["status"] == BOUNDARY]:
            warnings.append(
                f"On the boundary: {name_rows(edge)}. Such an estimate has no standard error, its "
                "interval is from the profile likelihood, and the other standard errors treat it "
                f"as known. {_WALD_TOO_NARROW if self.intervals != 'auto' else _PROFILED_TOO}"
            )
        if lost := [row for row in rows if row["status"] == UNIDENTIFIED]:
            warnings.append(f"Not identified by this model and these data: {name_rows(lost)}.")
        if fitted.unchecked:
            warnings.append(
                "The data are sparse for so large a model, and no other maximum was sought. "
                "Ask for that with --restarts."
            )
        if self.skipped:
            warnings.append(
                f"No interval was computed for {name_rows(self.skipped)}, since profiles of so "
                "large a model are slow. Ask for them with --intervals profile."
            )
        labels = [label for each in own for label in each.labels]
        skipped = set(map(id, self.skipped))
        failed = [
            row
            for row, label in zip(rows, labels, strict=True)
            if row["status"] != UNIDENTIFIED and id(label) not in skipped
            if np.isnan(row["lower"] + row["upper"])
        ]
        if failed and fitted.converged:
            warnings.append(f"No end was found for the profile interval of {name_rows(failed)}.")
        return warnings


def estimate(
    fits: Sequence[Fitted],
    targets: Mapping[str, Target],
    level: float = 0.95,
    intervals: str = "auto",
    hopeful: np.ndarray | bool = True,
) -> Estimates:
    """Wald intervals, with profile intervals on the boundary and wherever ``intervals`` asks.

    ``auto`` also profiles a row whose error is so large that its link bends within it, and then any
    row that those profiles drag along. Should a profile find a higher maximum, that fit moves there
    and starts over.
    """
    maxima = Maxima.of(fits)
    quantities = {name: Quantity(x.labels, maxima.wald(x, level)) for name, x in targets.items()}
    eligible = {name: x for name, x in targets.items() if x.table != SMOOTHS}
    profiled = {name: np.zeros((len(fits), len(x.labels)), bool) for name, x in eligible.items()}
    found = Estimates(list(fits), level, intervals, quantities, profiled)
    profiler = _Profiler(found, maxima, maxima.optimum.converged & hopeful)
    with stage("Profile intervals"):
        for name, target in eligible.items():
            profiler.run(name, target, profiler.doubtful(name, target))
        if intervals == "auto" and profiler.ends:
            dragged = {name: profiler.dragged(name, target) for name, target in eligible.items()}
            for name, target in eligible.items():
                profiler.run(name, target, dragged[name])
    if not profiler.higher:
        return found
    moved = [_moved(fits[row], theta) for row, theta in profiler.higher.items()]
    again, rows = estimate(moved, targets, level, intervals), list(profiler.higher)
    if len(rows) == len(fits) == 1:
        return again
    for row, fit in zip(rows, again.fits, strict=True):
        found.fits[row] = fit
    for name, quantity in again.quantities.items():
        for column, values in quantity.columns.items():
            quantities[name].columns[column][rows] = values
    return found


class _Profiler:
    """Puts profile intervals into ``found``, for the data sets that are ``sound``."""

    def __init__(self, found: Estimates, maxima: Maxima, sound: np.ndarray) -> None:
        self.found, self.maxima, self.sound = found, maxima, sound.copy()
        self.cost = maxima.theta.shape[1] ** 2
        self.higher: dict[int, np.ndarray] = {}  # where a data set's likelihood is higher
        self.ends: list[tuple[np.ndarray, np.ndarray]] = []  # data sets, and points on their edges

    def doubtful(self, name: str, target: Target) -> np.ndarray:
        status, intervals = self._status(name, target), self.found.intervals
        edge, inside = status == BOUNDARY, status == OK
        if intervals == "profile":
            return edge | inside
        dear = edge.sum(axis=1, keepdims=True) * self.cost > _MOST_TO_PROFILE
        self.found.skipped += [target.labels[row] for row in np.flatnonzero(edge[0] & dear[0])]
        curved = inside & (self.maxima.covariance.variance(target.matrix) > _CURVED_SE**2)
        return (edge & ~dear) | self._affordable(curved & (intervals == "auto"))

    def dragged(self, name: str, target: Target) -> np.ndarray:
        se = np.sqrt(self.maxima.covariance.variance(target.matrix))
        moved = np.zeros(se.shape, bool)
        for sets, theta in self.ends:
            distance = np.abs((theta - self.maxima.theta[sets]) @ target.matrix.T)
            np.logical_or.at(moved, sets, distance > _DRAGGED * se[sets])
        waiting = (self._status(name, target) == OK) & ~self.found.profiled[name]
        return self._affordable(moved & waiting)

    def run(self, name: str, target: Target, wanted: np.ndarray) -> None:
        """Profile the rows in ``wanted[set, row]``, each distinct one once."""
        found, (sets, rows) = self.found, np.nonzero(wanted & self.sound[:, None])
        if not len(rows):
            return
        keys = np.column_stack([sets, target.matrix[rows], target.offset[rows]])
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        own, matrix = sets[first], target.matrix[rows[first]]
        likelihood, optimum = found.fitted.likelihood, self.maxima.optimum
        scales = [_scale(found.fits[i], x) for i, x in zip(own, matrix, strict=True)]
        se, inflation = np.transpose(scales)
        profiles = profile(
            guide_of(likelihood.objective),
            optimum.theta[own],
            optimum.value[own],
            likelihood.parameters.kinds,
            matrix,
            target.offset[rows[first]],
            target.link,
            quantile(found.level, target.df) * np.sqrt(inflation),
            se,
            sets=np.array([found.fits[i].row for i in own]),
            slopes=(optimum.gradient[own] * matrix).sum(axis=1) / (matrix**2).sum(axis=1),
            tolerance=likelihood.tolerance,
            noise=likelihood.noise,
        )
        gains = profiles.highest - optimum.value[own] - HIGHER - likelihood.noise
        for i in sorted(np.flatnonzero(gains > 0), key=gains.__getitem__):
            self.higher[int(own[i])], self.sound[own[i]] = profiles.peaks[i], False
        self.ends += [(own, profiles.reached[:, side]) for side in (0, 1)]
        columns, flat = found.quantities[name].columns, profiles.flat[which]
        found.profiled[name][sets, rows] = True
        columns["lower"][sets, rows], columns["upper"][sets, rows] = profiles.ends[which].T
        for column, values in columns.items():
            values[sets[flat], rows[flat]] = UNIDENTIFIED if column == "status" else np.nan
        for row, number in zip(rows, which, strict=True) if len(found.fits) == 1 else ():
            if not profiles.flat[number] and target.table is None:
                visited = sorted(point[1:] for point in profiles.points if point[0] == number)
                found.points += [target.labels[row] | {"value": x, "loglik": y} for x, y in visited]

    def _status(self, name: str, target: Target) -> np.ndarray:
        """Empty for a row that nothing can move."""
        return np.where(
            target.matrix.any(axis=1), self.found.quantities[name].columns["status"], ""
        )

    def _affordable(self, wanted: np.ndarray) -> np.ndarray:
        most = min(_MOST_TO_IMPROVE // max(self.cost, 1), _MOST_ROWS_TO_IMPROVE)
        return wanted & (wanted.sum(axis=1, keepdims=True) <= most)


def _moved(fitted: Fitted, theta: np.ndarray) -> Fitted:
    """The fit at the higher maximum near ``theta``."""
    likelihood, rows = fitted.likelihood, np.array([fitted.row])
    (higher,) = fitted_at(likelihood, likelihood.climb(theta[None], rows), rows)
    others = (fitted.loglik, *fitted.other_maxima)
    higher = replace(higher, restarts=fitted.restarts, other_maxima=others)
    return higher.with_variation(fitted.variation).inflated(fitted.inflation)


def _scale(fitted: Fitted, weights: np.ndarray) -> tuple[float, float]:
    """A predictor's standard error, or NaN, and the factor on its profile's chi-squared."""
    optimum, variance = fitted.optimum, fitted.covariance.variance(weights[None])[0]
    inside = fitted.estimable(weights[None])[0] and variance < _VAGUE_SE**2
    se = np.sqrt(variance) if inside else np.nan
    if fitted.variation and inside:
        added = max(weights @ fitted.variation.added_covariance @ weights, 0)
        return se, variance / max(variance - added, 1e-3 * variance + 1e-300)
    if not fitted.likelihood.sandwich:
        return se, fitted.inflation
    # A pseudo-likelihood ratio is chi-squared times the ratio of the true variance to the naive
    # one. On the boundary that ratio is unknown, so the largest one stands in.
    if inside:
        return se, variance / (weights @ fitted.inverse @ weights)
    ratios = np.linalg.eigvals(-optimum.hessian @ fitted.covariance.matrix).real
    return se, max(ratios.max(), fitted.inflation)
