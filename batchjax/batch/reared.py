"""What a release of reared animals adds: their lifespan, and their ratio to the wild ones."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from batchjax.batch.abundance import CaptureDesign, capture_design
from batchjax.batch.chains import ChainCounts
from batchjax.batch.design import BatchDesign
from batchjax.inference.compiled import rows_of
from batchjax.inference.covariance import Covariance
from batchjax.inference.fitted import Maxima
from batchjax.inference.intervals import normal_quantile
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Columns, Row, series_labels, to_rows
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_STEP = 1e-5


def marked_alive(
    design: BatchDesign, cells: ChainCounts, theta: np.ndarray, with_lost: bool = False
) -> np.ndarray:
    """The mean, then the variance, of the released animals alive by ``[..., group, occasion]``:
    those that have their marks, or all."""
    survival, capture = design.rates(theta)
    if with_lost:
        survival = survival / design.retention(theta) ** design.chains.gap
    moments = np.array(design.chains.alive_moments(cells, survival, capture))
    return design.chains.by_mark(moments).sum(axis=-2)


def hides_among_wild(design: BatchDesign) -> bool:
    return design.specification.reared and design.specification.retention is not None


def lost_marks(design: BatchDesign, cells: ChainCounts, theta: np.ndarray) -> np.ndarray | float:
    """The reared animals that look wild, as ``[..., group * occasion]``. Traps treat them as they
    do the marked ones."""
    if not hides_among_wild(design):
        return 0.0
    lost = marked_alive(design, cells, theta, True)[0] - marked_alive(design, cells, theta)[0]
    return lost.reshape(*lost.shape[:-2], -1)


def wild_alone(
    design: BatchDesign,
    cells: ChainCounts,
    capture: CaptureDesign,
    unmarked: Columns,
    maxima: Maxima,
    level: float,
) -> Columns:
    """N for each data set, from the numbers ``unmarked``, less those that lost their marks.

    A difference can be near 0, so its interval is symmetric. Below 0 it is flagged as a boundary.
    """
    lost, added = np.zeros((2, *unmarked["estimate"].shape))
    link = design.parameters["p"].link
    for row, theta in enumerate(maxima.theta):
        own, spread = rows_of(cells, row), rows_of(maxima.covariance, row)
        lost[row] = lost_marks(design, own, theta)
        by_loss = _slopes(lambda x: lost_marks(design, own, x), theta)  # noqa: B023
        predictor = capture.matrix @ theta + capture.offset
        relative = link.slope(predictor) / link.inverse(predictor)
        by_capture = (unmarked["estimate"][row] * relative)[:, None] * capture.matrix
        added[row] = spread.variance(by_capture + by_loss) - spread.variance(by_capture)
    estimate = unmarked["estimate"] - lost
    se = np.sqrt(np.maximum(unmarked["se"] ** 2 + added + lost, 0))
    reach, inside = normal_quantile(level) * se, unmarked["status"] == OK
    return {
        "estimate": np.maximum(estimate, 0),
        "se": se,
        "lower": np.maximum(np.where(inside, estimate - reach, unmarked["lower"] - lost), 0),
        "upper": np.where(inside, np.maximum(estimate, 0) + reach, unmarked["upper"]),
        "status": np.where(inside & (estimate <= 0), BOUNDARY, unmarked["status"]),
    }


def tables(
    design: BatchDesign,
    rows: Mapping[str, list[Row]],
    theta: np.ndarray,
    spread: Covariance,
    level: float,
) -> dict[str, pd.DataFrame]:
    """``lifespan``, where survival is constant in time, and ``ratio``."""
    if not design.specification.reared:
        return {}
    found = {"ratio": _ratios(design, rows["N"], theta, spread, level)}
    if not {"occasion", "age"} & set(design.parameters["phi"].labels):
        found["lifespan"] = [_lifespan(row, design.specification.per) for row in rows["phi"]]
    return {name: estimate_table(each) for name, each in found.items()}


def _lifespan(phi: Row, per: float) -> Row:
    """The mean of an exponential life, in the units of the times."""
    ends = ("estimate", "lower", "upper")
    with np.errstate(divide="ignore", invalid="ignore"):
        numbers = {name: per / np.abs(np.log(np.float64(phi[name]))) for name in ends}
        numbers["se"] = phi["se"] * numbers["estimate"] ** 2 / (per * phi["estimate"])
    labels = {name: phi.get(name) for name in ("group", "mark", "cohort", "status")}
    return {"parameter": "lifespan", **labels, **numbers}


def _ratios(
    design: BatchDesign, sizes: list[Row], theta: np.ndarray, spread: Covariance, level: float
) -> list[Row]:
    """Released over wild animals alive, with a log-normal interval.

    Both are in proportion to 1 / p, so the errors are found for the expected marked catch over the
    wild one. They include the chance variation of the wild catch and of the number alive.
    """
    cells, capture = design.chains.cells(design.counts), capture_design(design)
    caught = design.catch(design.counts).ravel()

    def parts(points: np.ndarray) -> tuple[np.ndarray, ...]:
        p = design.parameters["p"].link.inverse(points @ capture.matrix.T + capture.offset)
        alive, variance = marked_alive(design, cells, points, True).reshape(2, *p.shape)
        return p, alive, variance, caught / p - lost_marks(design, cells, points)

    def log_ratio(points: np.ndarray) -> np.ndarray:
        _, alive, _, wild = parts(points)
        return np.log(alive / wild)

    with np.errstate(divide="ignore", invalid="ignore"):
        p, alive, variance, wild = parts(theta)
        slopes, size = (
            _slopes(log_ratio, theta),
            np.array([row["estimate"] for row in sizes], float),
        )
        chance = variance / alive**2 + (caught * (1 - p) / p**2 + caught / p - wild) / wild**2
        se, ratio = np.sqrt(spread.variance(slopes) + chance), alive / size
        known = np.isfinite(se * ratio) & spread.estimable(np.nan_to_num(slopes))
        factor = np.exp(normal_quantile(level) * se)
        numbers = {
            "estimate": ratio,
            "se": ratio * se,
            "lower": ratio / factor,
            "upper": ratio * factor,
        }
    columns = {name: np.where(known, values, np.nan) for name, values in numbers.items()}
    columns["status"] = np.where(known, OK, UNIDENTIFIED)
    labels = series_labels("ratio", design.data.groups, range(1, design.data.occasions + 1))
    return [x | row for x, row, count in zip(labels, to_rows(columns), alive, strict=True) if count]


def _slopes(function: Callable[[np.ndarray], np.ndarray | float], theta: np.ndarray) -> np.ndarray:
    """The Jacobian, by central differences."""
    steps = _STEP * np.eye(len(theta))
    moved = [np.subtract(function(theta + step), function(theta - step)) for step in steps]
    return np.reshape(moved, (len(theta), np.size(function(theta)))).T / (2 * _STEP)
