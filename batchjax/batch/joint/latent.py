"""Abundance and births in the joint model: counts that are latent, and not parameters."""

from typing import NamedTuple

import numpy as np

from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.joint.likelihood import LatentMoments, UnmarkedLikelihood
from batchjax.data.batch.marks import at_large
from batchjax.inference.compiled import rows_of
from batchjax.inference.covariance import Covariance
from batchjax.inference.intervals import abundance_interval
from batchjax.inference.rows import Row, series_labels
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

PARTS = ("unmarked", "marked", "total", "births")


class Latent(NamedTuple):
    """Arrays ``[part, group, occasion]``, given the data and one value of the parameters.

    Births belong to the occasion that starts their interval, so the last occasion has none.
    """

    least: np.ndarray  # the number that the counts prove
    mean: np.ndarray  # of the number beyond that; NaN where the model does not reach
    variance: np.ndarray
    jacobian: np.ndarray  # of the mean, along a further axis
    cohorts: np.ndarray  # the mean number alive by [cohort, step]
    checks: dict[str, float]
    reared: bool  # if so, the total is of the unmarked animals alone


def latent_counts(
    marked: MarkedObjective, unmarked: UnmarkedLikelihood, theta: np.ndarray, row: int = 0
) -> Latent:
    """The marked and the unmarked are independent given ``theta``, so their moments add."""
    design = marked.design
    missed, recruits, checks = unmarked.moments(theta, row)
    followed, reared = design.chains.at_catch, design.specification.reared
    cohort, step = np.nonzero(followed)
    place = (design.chains.group[cohort], design.chains.occasion[cohort, step])

    def by_occasion(cells: np.ndarray) -> np.ndarray:
        total = np.zeros((*missed.mean.shape, *cells.shape[2:]))
        np.add.at(total, place, cells[followed])
        return total

    cohorts = marked.alive(theta, row)
    proved = by_occasion(rows_of(marked.cells, row).alive_range()[0])
    mean, variance, jacobian = map(by_occasion, cohorts)
    # After its last count, a cohort's survival is no part of the model.
    out = at_large(design.counts.released, design.specification.lead is not None) > 0
    reached: np.ndarray = by_occasion(followed) == out.sum(axis=1)
    alive = LatentMoments(
        np.where(reached, np.maximum(mean - proved, 0), np.nan), np.maximum(variance, 0), jacobian
    )
    births = LatentMoments(*(np.roll(x, -1, axis=1) for x in recruits))
    births.mean[:, -1] = np.nan
    caught = unmarked.counts.caught[row]
    each = zip((caught, *missed), (proved, *alive), (0 * caught, *births), strict=True)
    least, mean, variance, jacobian = (
        np.stack([u, m, u if reared else u + m, b]) for u, m, b in each
    )
    return Latent(least, mean, variance, jacobian, cohorts[0], checks, reared)


def latent_columns(
    latent: Latent, spread: Covariance, inflation: float, level: float
) -> dict[str, np.ndarray]:
    """Estimates whose intervals cover the latent states and the parameters.

    The variance is that given the parameters, plus the delta-method variance of the mean (Kass and
    Steffey 1989). The interval is log-normal in the number beyond those that the counts prove, and
    its ends are whole numbers. On the boundary the upper end is left to the caller.
    """
    least, mean, variance, jacobian = latent[:4]
    known = spread.estimable(jacobian / np.maximum(mean, 1e-30)[..., None])
    edge = ~known & (mean < 0.01)
    se = np.sqrt(inflation * variance + spread.variance(jacobian))
    # A rate fixed at 0 is held as a tiny one, which should not show.
    mean, se = (np.where(x < 1e-30, 0.0, x) for x in (mean, se))
    lower, upper = np.round(abundance_interval(least + mean, se, least, level))
    floor = np.where(edge, least, np.nan)
    return {
        "estimate": np.where(known, least + mean, floor),
        "se": np.where(known, se, np.nan),
        "lower": np.where(known, np.minimum(lower, np.round(least + mean)), floor),
        "upper": np.where(known, upper, np.nan),
        "status": np.where(known, OK, np.where(edge, BOUNDARY, UNIDENTIFIED)),
    }


def draw_latent(rng: np.random.Generator, latent: Latent) -> np.ndarray:
    """One draw of each count, from a binomial, Poisson or negative binomial with its exact mean
    and (as nearly as a whole number of trials allows) its variance."""
    mean = np.maximum(np.nan_to_num(latent.mean), 1e-100)
    excess = np.nan_to_num(latent.variance) / mean - 1
    scale = np.maximum(excess, 1e-9)
    trials = np.maximum(np.round(mean / np.clip(-excess, 1e-6, 1)), np.ceil(mean))
    narrow = rng.binomial(trials.astype(np.int64), mean / trials)
    drawn = np.where(excess < -1e-6, narrow, rng.poisson(rng.gamma(mean / scale, scale)))
    drawn[2] = drawn[0] + (0 if latent.reared else drawn[1])
    return np.where(np.isnan(latent.mean), np.nan, latent.least + drawn)


def latent_labels(groups: tuple[str, ...] | None, occasions: int) -> list[Row]:
    """The label of each entry of a ``Latent``'s arrays, in order."""
    return [
        label | {"part": part}
        for part in PARTS
        for label in series_labels(
            "births" if part == "births" else "N", groups, range(1, occasions + 1)
        )
    ]


def headlines(values: np.ndarray) -> dict[str, np.ndarray]:
    """Total abundance and births as ``[set, row]``, from ``[set, part, group, occasion]``."""
    total, births = values[:, PARTS.index("total")], values[:, PARTS.index("births"), :, :-1]
    return {"N": total.reshape(len(values), -1), "births": births.reshape(len(values), -1)}


def _is_headline(row: Row, occasions: int) -> bool:
    """Whether a row belongs in the estimates, which hold total abundance and births."""
    return row["part"] == "total" or (row["part"] == "births" and row["occasion"] < occasions)


def split_rows(rows: list[Row], occasions: int) -> tuple[list[Row], list[Row]]:
    """The rows for the estimates, and those for the table ``abundance``."""
    headline = [row | {"part": None} for row in rows if _is_headline(row, occasions)]
    labels = ("parameter", "group", "occasion", "part")
    table = [{key: row[key] for key in labels} | row for row in rows if row["parameter"] == "N"]
    return headline, table
