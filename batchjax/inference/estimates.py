"""The estimates of a model's own parameters, with profile intervals where they are needed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from batchjax.inference.covariance import covariance
from batchjax.inference.fitted import Fitted, Maxima, fitted_at
from batchjax.inference.intervals import normal_quantile
from batchjax.inference.optimiser import Status
from batchjax.inference.parameters import Target
from batchjax.inference.profile import Profile, profile
from batchjax.inference.result import typed_column
from batchjax.inference.rows import Quantity, Row, name_rows, unidentified
from batchjax.inference.search import HIGHER
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_VAGUE_SE = 5.0  # on the scale of the link
# Estimates on the boundary, times the parameters squared. Past this, profiles take far longer than
# the fit, and must be asked for.
_MOST_TO_PROFILE = 500_000


class Estimates(NamedTuple):
    """One data set's estimates. ``fitted`` replaces the fit that was asked for them."""

    fitted: Fitted
    level: float
    quantities: dict[str, Quantity]
    points: list[Row]  # those that the profiles visited
    skipped: list[Row]  # the labels of rows that were too dear to profile

    def profile_table(self) -> pd.DataFrame:
        names = dict.fromkeys(name for point in self.points for name in point)
        order = sorted(names, key=lambda name: name in ("value", "loglik"))
        return pd.DataFrame(
            {name: typed_column(name, [x.get(name) for x in self.points]) for name in order}
        )

    def warnings(self) -> list[str]:
        fitted = self.fitted
        rows = [row for each in self.quantities.values() for row in each.rows()]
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
                "as known. In sparse data that makes their Wald intervals too narrow; profile "
                "intervals allow for it."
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
        labels = [label for each in self.quantities.values() for label in each.labels]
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
    fitted: Fitted, targets: Mapping[str, Target], level: float = 0.95, *, profile_all: bool = False
) -> Estimates:
    """Wald intervals, with profile intervals on the boundary or, if asked, everywhere.

    Should a profile find a higher maximum, the fit moves there and starts over.
    """
    found, maxima = Estimates(fitted, level, {}, [], []), Maxima.of([fitted])
    for name, target in targets.items():
        columns = maxima.wald(target, level)
        wanted = np.isin(columns["status"][0], (BOUNDARY, OK) if profile_all else BOUNDARY)
        chosen = np.flatnonzero(wanted & target.matrix.any(axis=1))
        if not profile_all and len(chosen) * fitted.parameters.size**2 > _MOST_TO_PROFILE:
            found.skipped.extend(target.labels[row] for row in chosen)
        elif len(chosen) and fitted.converged:
            profiles, which = _profile(fitted, target, chosen, level)
            value, theta = profiles.best
            if value > fitted.loglik + HIGHER + fitted.likelihood.noise:
                return estimate(_moved(fitted, theta), targets, level, profile_all=profile_all)
            columns["lower"][0, chosen], columns["upper"][0, chosen] = profiles.ends[which].T
            flat = profiles.flat[which]
            columns = unidentified(columns, np.isin(np.arange(len(wanted)), chosen[flat]))
            for row, own in zip(chosen[~flat], which[~flat], strict=True):
                visited = sorted(point[1:] for point in profiles.points if point[0] == own)
                label = target.labels[row]
                found.points.extend(label | {"value": x, "loglik": y} for x, y in visited)
        found.quantities[name] = Quantity(target.labels, columns)
    return found


def _moved(fitted: Fitted, theta: np.ndarray) -> Fitted:
    """The fit at the higher maximum near ``theta``."""
    likelihood, rows = fitted.likelihood, np.array([fitted.row])
    (higher,) = fitted_at(likelihood, likelihood.climb(theta[None], rows), rows)
    others = (fitted.loglik, *fitted.other_maxima)
    return replace(higher, restarts=fitted.restarts, other_maxima=others).inflated(fitted.inflation)


def _profile(
    fitted: Fitted, target: Target, chosen: np.ndarray, level: float
) -> tuple[Profile, np.ndarray]:
    """The profiles of the distinct rows among those ``chosen``, and which belongs to each."""
    likelihood, optimum = fitted.likelihood, fitted.optimum
    design = np.column_stack([target.matrix, target.offset])[chosen]
    distinct, which = np.unique(design, axis=0, return_inverse=True)
    matrix, offset = distinct[:, :-1], distinct[:, -1]
    variance = fitted.covariance.variance(matrix)
    inside = fitted.estimable(matrix) & (variance < _VAGUE_SE**2)
    inflation = np.full(len(matrix), fitted.inflation)
    if likelihood.sandwich:
        # A pseudo-likelihood ratio is chi-squared times the ratio of the true variance to the
        # naive one. On the boundary that ratio is unknown, so the largest one stands in.
        naive = covariance(optimum.hessian, optimum.gradient)
        ratios = np.linalg.eigvals(-optimum.hessian @ fitted.covariance.matrix).real
        own = variance / np.where(inside, naive.variance(matrix), 1)
        inflation = np.where(inside, own, max(ratios.max(), fitted.inflation))
    profiles = profile(
        lambda theta, rows: likelihood.objective(theta, np.full_like(rows, fitted.row)),
        fitted.theta,
        fitted.loglik,
        fitted.parameters.kinds,
        matrix,
        offset,
        target.link,
        normal_quantile(level) * np.sqrt(inflation),
        np.where(inside, np.sqrt(variance), np.nan),
        tolerance=likelihood.tolerance,
        noise=likelihood.noise,
    )
    return profiles, which.ravel()
