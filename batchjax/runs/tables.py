"""The rows, tables and cautions of a run's result."""

import numpy as np
import pandas as pd

from batchjax.data.runs import RunData
from batchjax.inference.intervals import normal_quantile
from batchjax.inference.model import Findings
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Row
from batchjax.runs.design import TRAVEL, RunDesign
from batchjax.runs.passage import SHARES, VAGUE_SD
from batchjax.runs.pooled import pooled_estimates, pooling_tests
from batchjax.status import BOUNDARY, OK, UNIDENTIFIED

_NUMBERS = ("estimate", "se", "lower", "upper")
_SIGNIFICANT = 0.05
_NOTICEABLE, _MUCH = 0.05, 0.25  # of the total
_FEWEST_WITH_TAILS = 6  # strata


def run_findings(design: RunDesign, rows: dict[str, list[Row]], level: float) -> Findings:
    data, (total,) = design.data, rows["total"]
    for row in (row for each in rows.values() for row in each):
        if row.get("occasion") and data.labels != tuple(map(str, range(1, data.occasions + 1))):
            row["stratum"] = data.labels[row["occasion"] - 1]
    for row in (total, *rows["passed"], *rows["run"]):
        if row.get("interval") == "wald":
            row["interval"] = "simulated"
    ours = {"estimator": "stratified"} | {name: total[name] for name in _NUMBERS}
    tests = pooling_tests(data)
    tests["pooling"] = _verdict(tests["p_value"].to_numpy())
    tables = {
        "pooled": pd.DataFrame([ours | {"strata": data.occasions}, *pooled_estimates(data, level)]),
        "pooling": tests,
    }
    if total["status"] == OK and data.occasions > 1:
        tables["timing"] = _timing(data, rows["passed"])
    if travel := [row for name in TRAVEL for row in rows.get(name, ())]:
        tables["travel"] = estimate_table(travel)
    timing = rows["passed"] if data.occasions > 1 else []
    return Findings(
        [total, *timing, *rows["run"], *rows["p"]], tables, _cautions(data, rows["run"], level)
    )


def _verdict(p_values: np.ndarray) -> str:
    if (p_values >= _SIGNIFICANT).any():
        return "not ruled out"
    return "not tested" if np.isnan(p_values).all() else "unsafe"


def _timing(data: RunData, passed: list[Row]) -> pd.DataFrame:
    """The dates, or else the strata, in which those times fall."""

    def named(time: float) -> str:
        stratum = max(int(np.searchsorted(data.times, time, "right")) - 1, 0)
        if not data.dates:
            return data.stratum(stratum)
        days = np.array(data.dates, "datetime64[s]")
        pair = slice(min(stratum, len(days) - 2), min(stratum, len(days) - 2) + 2)
        part = (time - data.times[stratum]) / np.diff(data.times[pair])[0]
        return str((days[stratum] + part * np.diff(days[pair])[0]).astype("datetime64[D]"))

    return pd.DataFrame(
        {"passed": f"{share}%", "by": named(row["estimate"])}
        | {"earliest": named(row["lower"]), "latest": named(row["upper"])}
        for share, row in zip(SHARES, passed, strict=True)
    )


def _cautions(data: RunData, rows: list[Row], level: float) -> list[str]:
    run, status = (np.array([row[name] for row in rows]) for name in ("estimate", "status"))
    if len(lost := np.flatnonzero(status == UNIDENTIFIED)):
        return [
            f"The run is not identified for {data.stratum(*lost)}, so neither is the total. Let "
            "those strata borrow from the others, with random effects or a smooth in --p and --run."
        ]
    cautions, share = [], run / run.sum()
    if len(edge := np.flatnonzero(status == BOUNDARY)):
        cautions.append(
            f"The trap is estimated to have missed no fish for {data.stratum(*edge)}. That is on "
            "the boundary, and the total's interval treats it as known."
        )
    if (guessed := share[~data.trapped].sum()) > _MUCH:
        cautions.append(
            f"{guessed:.0%} of the total lies in strata with no count of unmarked fish, and rests "
            "on the shape that the model gives the run."
        )
    lower, upper = (np.array([row[name] for row in rows]) for name in ("lower", "upper"))
    vague = upper > np.maximum(lower, 1) * np.exp(2 * normal_quantile(level) * VAGUE_SD)
    if upper[vague].sum() > _NOTICEABLE * run.sum():
        cautions.append(
            "The run is known only to orders of magnitude for "
            f"{data.stratum(*np.flatnonzero(vague))}. The total's estimate and standard error "
            "leave out that long tail, so rely on its interval."
        )
    ends = [j for j in (0, len(run) - 1) if share[j] * len(run) > 1]
    if ends and len(run) >= _FEWEST_WITH_TAILS:
        cautions.append(
            f"The run was still above its average at {data.stratum(*ends)}. The total leaves out "
            "the fish that passed before the first stratum or after the last."
        )
    return cautions
