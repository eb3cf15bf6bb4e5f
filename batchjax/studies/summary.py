"""Bias, error and coverage over replicates, each with its Monte Carlo standard error.

Every such error is that of a mean over replicates, or follows from one by the delta method.
"""

from typing import Any

import numpy as np
import pandas as pd

from batchjax.studies.plan import Plan
from batchjax.studies.store import STATUSES, Fits

QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}


def setting_columns(plan: Plan) -> list[dict[str, Any]]:
    """The cells that describe each scenario. A list is written as it would be typed."""
    names = dict.fromkeys(name for scenario in plan.scenarios for name in scenario)

    def cell(value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list) else value

    return [
        {"scenario": number} | {name: cell(scenario.get(name)) for name in names}
        for number, scenario in enumerate(plan.scenarios, 1)
    ]


def replicate_table(settings: dict[str, Any], fits: Fits) -> pd.DataFrame:
    """A row for each replicate, method and quantity of one scenario."""
    replicates, quantities = fits.estimate.shape
    columns = settings | {"replicate": np.repeat(fits.replicate, quantities)}
    for name in ("method", "parameter", "occasion"):
        columns[name] = np.tile(getattr(fits, name), replicates)
    columns["occasion"] = pd.arrays.IntegerArray(columns["occasion"], columns["occasion"] == 0)
    for name in ("truth", "estimate", "se", "lower", "upper"):
        columns[name] = getattr(fits, name).ravel()
    return pd.DataFrame(columns | {"status": np.array(STATUSES)[fits.status.ravel()]})


def summary_rows(settings: dict[str, Any], fits: Fits) -> list[dict[str, Any]]:
    """A row for each method and quantity of one scenario."""
    labels = zip(fits.method.tolist(), fits.parameter.tolist(), fits.occasion.tolist(), strict=True)
    return [
        settings
        | {"method": method, "parameter": parameter, "occasion": occasion or None}
        | performance(*(field[:, q] for field in fits[4:-1]))
        for q, (method, parameter, occasion) in enumerate(labels)
    ]


def performance(
    truth: np.ndarray,
    estimate: np.ndarray,
    se: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    status: np.ndarray,
) -> dict[str, Any]:
    """How one estimator did. Estimates on the boundary count; fits with none cannot."""
    used = np.isfinite(estimate)
    error = estimate - truth
    row: dict[str, Any] = {"truth": _mean(truth)[0], "mean": _mean(estimate[used])[0]}
    with np.errstate(divide="ignore", invalid="ignore"):
        row["bias"], row["bias_mcse"] = _mean(error[used])
        mse, mse_error = _mean(error[used] ** 2)
        row["rmse"], row["rmse_mcse"] = mse**0.5, mse_error / (2 * mse**0.5) if mse else mse_error

        interval = ~np.isnan(lower) & ~np.isnan(upper)
        covers = np.where(np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper))
        row["coverage"], row["coverage_mcse"] = _mean(covers[interval])

        counts = np.bincount(status, minlength=len(STATUSES)).tolist()
        row |= {"replicates": len(status), "used": int(used.sum())}
        row |= dict(zip(STATUSES[1:], counts[1:], strict=True))
        row["intervals"] = int(interval.sum())

        row["relative_bias"], row["relative_bias_mcse"] = _mean((error / truth)[used])
        stated = used & np.isfinite(se)
        variance, squared = se[stated] ** 2, error[stated] ** 2
        ratio = _mean(variance)[0] / _mean(squared)[0]
        row["variance_bias"] = ratio - 1
        row["variance_bias_mcse"] = _mean(variance - ratio * squared)[1] / _mean(squared)[0]
        row["mean_se"] = _mean(se[stated])[0]
        row["mean_width"] = _mean((upper - lower)[interval])[0]
    for name, share in QUANTILES.items():
        row[name] = np.quantile(estimate[used], share) if used.any() else np.nan
    return {name: value if np.isfinite(value) else np.nan for name, value in row.items()}


def _mean(values: np.ndarray) -> tuple[np.float64, np.float64]:
    """A mean and its standard error."""
    count, nothing = len(values), np.float64("nan")
    error = values.std(ddof=1) / np.sqrt(count) if count > 1 else nothing
    return values.mean() if count else nothing, error


def cautions(summary: pd.DataFrame) -> list[str]:
    """What the figures leave out."""
    notes = []
    for method, rows in summary.groupby("method", sort=False):
        short = rows[(rows["used"] < rows["replicates"]) & (rows["used"] + rows["failed"] > 0)]
        if len(short):
            notes.append(
                f"{method} gave no estimate in some replicates of {short['scenario'].nunique()} "
                "scenario(s). Bias and RMSE describe the rest: see used, unidentified and failed."
            )
    if (summary["intervals"] < summary["used"]).any():
        notes.append(
            "Some estimates, such as those on a boundary, have no interval. Coverage describes "
            "the rest: see intervals."
        )
    if summary["truth"].isna().any():
        notes.append(
            "Some quantities have no single true value, such as a constant fitted to values that "
            "vary. They have no bias, RMSE or coverage."
        )
    return notes
