"""What a fit knows of its variances: their intervals, and what their errors add to others."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from batchjax.inference.intervals import normal_quantile
from batchjax.inference.likelihood import Expansion
from batchjax.inference.links import LINKS, POSITIVE
from batchjax.inference.marginal import Marginal, Solved
from batchjax.inference.parameters import MEANS, Parameters, Target
from batchjax.inference.profile import profile
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Columns, Row, unidentified
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

VARIATION = "variation"  # the name of the quantity, and of its table
TOLERANCE = 1e-8  # of the variances' own search
_VAGUE = 0.2  # a range of standard deviations, on the scale of the link
_GRID = 1.5  # the ratio of one standard deviation to the last
_FEW = 1.0  # the information in a typical level: that of about five animals


class Variation(NamedTuple):
    """The variances of one fit's ``Parameters.random``."""

    marginal: Marginal
    variances: np.ndarray
    at_zero: np.ndarray  # [term]
    freedom: np.ndarray  # [term]: effective parameters, with those that the variance itself costs
    log_covariance: np.ndarray  # of the log variances that are not zero
    local: np.ndarray  # the local effects
    conditional_loglik: float
    marginal_loglik: float
    added_covariance: np.ndarray  # to that of theta, for not knowing the variances

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.variances) * ~self.at_zero

    def columns(self, level: float) -> Columns:
        """Each standard deviation, with an interval from the profile of the approximation."""
        marginal, count = self.marginal, len(self.variances)
        point = marginal.point(self.variances)
        se = np.where(self.at_zero, np.nan, np.sqrt(np.abs(np.diag(self.log_covariance))))
        found = profile(
            marginal,
            np.tile(point, (count, 1)),
            np.repeat(marginal(point[None], np.zeros(1, int))[0], count),
            np.full(count, POSITIVE),
            np.eye(count),
            np.zeros(count),
            LINKS["log"],
            np.full(count, normal_quantile(level)),
            np.where(se < 2, se, np.nan),
            tolerance=TOLERANCE,
            noise=marginal.noise,
        )
        lower, upper = np.sqrt(found.ends.T * marginal.unit)
        unbounded = upper > 0.7 * marginal.largest_sd
        lost = unbounded & (lower == 0)
        numbers = {"estimate": self.sd, "se": self.sd * se / 2, "lower": lower}
        numbers["upper"] = np.where(unbounded, np.nan, upper)
        return {name: np.where(lost, np.nan, values) for name, values in numbers.items()} | {
            "status": np.where(lost, UNIDENTIFIED, np.where(self.at_zero, BOUNDARY, OK)),
            "effective_parameters": self.freedom,
        }

    def warnings(self, rows: list[Row]) -> list[str]:
        """``rows`` are those of ``columns``, with their labels."""
        unbounded = [row["status"] == UNIDENTIFIED or np.isnan(row["upper"]) for row in rows]
        smooth = np.array([row["term"].startswith("s(") for row in rows])
        cases = (
            (
                self.at_zero & ~np.array(unbounded),
                "The standard deviation is 0, on the boundary, for {}: the data vary no more than "
                "the rest of the model explains. The interval shows how large it could be.",
            ),
            (
                unbounded,
                "The data set no upper limit to the standard deviation of {}, so do not rely on "
                "its mean rate or curve. It has too few levels or animals, or the fixed terms "
                "already cover it.",
            ),
            (
                (self.marginal.typical < _FEW) & ~smooth & ~self.at_zero,
                "A typical level of {} rests on very few animals. Laplace's approximation is then "
                "rough, and the standard deviation tends to be too small.",
            ),
        )
        names = np.array([f"{row['term']} in {row['parameter']}" for row in rows])
        return [text.format(", ".join(names[which])) for which, text in cases if np.any(which)]


def variation_at(
    marginal: Marginal,
    variances: np.ndarray,
    at: Expansion,
    value: float,
    hessian: np.ndarray,
    parameters: Parameters,
) -> Variation | None:
    """``value`` and ``hessian`` are those of the penalised likelihood at its maximum."""
    if (found := marginal.solve(variances)) is None:
        return None
    at_zero, random = variances < 100 * marginal.floor, parameters.owner >= 0
    inside = np.outer(~at_zero, ~at_zero)
    # Where the surface is nearly level, the expected information keeps the corrections in bounds.
    observed = -found.curvature * inside
    if np.linalg.eigvalsh(observed - 0.25 * found.information * inside)[0] < 0:
        observed = found.information * inside
    log_covariance = _inverse(observed)
    sd = np.sqrt(variances)[parameters.owner[random]]
    logdet = np.linalg.slogdet(-hessian[np.ix_(random, random)] * np.outer(sd, sd))[1]
    added = [
        _added_covariance(marginal, variances, found, number, term.effect.is_smooth)
        for number, term in enumerate(parameters.random)
    ]
    return Variation(
        marginal,
        variances,
        at_zero,
        (found.freedom + np.diag(log_covariance @ found.moved_fit)) * ~at_zero,
        log_covariance,
        at.local,
        float(at.value),
        float(value - (logdet + found.local_logdet) / 2),
        np.sum(added, axis=0),
    )


def _added_covariance(
    marginal: Marginal, variances: np.ndarray, found: Solved, term: int, is_smooth: bool
) -> np.ndarray:
    """What the squared error of theta gains, on average over one term's variance.

    A variance is often 0 where the truth is not, so no expansion about its estimate will do. The
    weights are its likelihood times a prior that is flat in the standard deviation, or for a
    smooth, whose truth is seldom a typical draw, in the variance. Where that likelihood is narrower
    than ``_VAGUE`` the gain is scaled down with it, since rates are then constant or well known.
    """
    total, width, added = 0.0, 0.0, np.zeros_like(found.covariance)
    first = np.sqrt(max(variances[term], min(1e5 * marginal.floor[term], 0.01)))
    most = max(3 * first, 1.0)  # the expansion says little of larger effects
    for ratio, sd in ((_GRID, first), (1 / _GRID, first / _GRID)):
        while sd < most:
            other = marginal.solve(np.where(marginal.terms == term, sd**2, variances))
            if other is None:
                break
            likelihood, move = np.exp(other.value - found.value), other.mode - found.mode
            weight = likelihood * sd ** (2 if is_smooth else 1)
            total, width = total + weight, width + likelihood * sd * np.log(_GRID)
            added += weight * (other.covariance - found.covariance + np.outer(move, move))
            if weight < 1e-2 * total:
                break
            sd *= ratio
    return added * min(width / _VAGUE, 1) / total if total else added


def no_variation(terms: int) -> Columns:
    """``Variation.columns`` for a fit that failed."""
    names = ("estimate", "se", "lower", "upper", "status", "effective_parameters")
    return unidentified(
        dict.fromkeys(names, np.zeros(terms)) | {"status": np.full(terms, OK)}, np.ones(terms, bool)
    )


def variation_labels(parameters: Parameters) -> list[Row]:
    return [{"parameter": term.parameter, "term": term.effect.text} for term in parameters.random]


def _inverse(information: np.ndarray) -> np.ndarray:
    """A generalised inverse, whatever the scales of the terms."""
    scale = np.sqrt(np.abs(np.diag(information)))
    scale = np.outer(*[np.where(scale > 1e-9, 1 / np.maximum(scale, 1e-9), 0)] * 2)
    return np.linalg.pinv(information * scale, 1e-6, hermitian=True) * scale


def mixed_tables(
    rows: Mapping[str, list[Row]], targets: Mapping[str, Target]
) -> dict[str, pd.DataFrame]:
    """The tables ``variation``, ``means`` and ``smooths``, from the rows of their quantities."""
    gathered: dict[str, list[Row]] = {}
    for name, each in rows.items():
        table = targets[name].table if name in targets else name
        gathered.setdefault(str(table), []).extend(each)
    tables = {name: estimate_table(each) for name, each in gathered.items()}
    return {name: x if name == MEANS else x.drop(columns="occasion") for name, x in tables.items()}
