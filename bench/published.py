"""Set the results of the studies in examples/studies beside the published figures.

    python -m bench.published RUNS

``RUNS`` holds a folder for each study file, under its name; a study that is not there is run.
Prints the tables of docs/published-results.md.
"""

import io
import sys
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import batchjax as bj

HERE = Path(__file__).parent
PRINTED = tomllib.loads((HERE / "published.toml").read_text())
NAMES = {"CMAS": "cmas", "L": "exact", "H": "huggins"}
HEADINGS = {
    "bias": "Bias, %",
    "rmse": "RMSE",
    "relative_rmse": "RMSE, %",
    "variance": "Variance bias, %",
    "coverage": "Coverage, %",
    "width": "Width, %",
}


@cache
def results(study: str, table: str) -> pd.DataFrame:
    folder = Path(sys.argv[1], study)
    if not (folder / "summary.csv").exists():
        bj.study(HERE.parent / "examples" / "studies" / f"{study}.toml", out=folder, progress=True)
    return pd.read_csv(folder / f"{table}.csv")


def select(study: str, table: str, **labels: object) -> pd.DataFrame:
    rows = results(study, table)
    return rows[np.logical_and.reduce([rows[name] == value for name, value in labels.items()])]


def cell(printed: str, ours: float, error: float, theirs: float | None, decimals: int) -> str:
    """Both figures, in bold if they are more than three errors of their difference apart.

    ``theirs`` is the Monte Carlo error of the printed figure, or None for no comparison.
    """
    text = f"{printed} / {ours:.{decimals}f}" + (f" ± {error:.{decimals}f}" if error else "")
    rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2])
    gap = abs(ours) - 1 if printed == "<1" else abs(ours - float(printed)) - rounding
    return f"**{text}**" if theirs is not None and gap > 3 * np.hypot(error, theirs) else text


def measure(printed: str, row: pd.Series, name: str, replicates: int, decimals: int = 1) -> str:
    """One figure of a summary's row, against one printed from so many ``replicates``."""
    percent = 100 / row["truth"]
    if name == "width":
        return cell(printed, row["mean_width"] * percent, 0, None, decimals)
    column, scale = {
        "bias": ("bias", 100) if row["parameter"] == "change" else ("relative_bias", 100),
        "rmse": ("rmse", 100 if row["parameter"] == "change" else 1),
        "relative_rmse": ("rmse", percent),
        "variance": ("variance_bias", 100),
        "coverage": ("coverage", 100),
    }[name]
    error = scale * row[f"{column}_mcse"]
    theirs = error * np.sqrt(row["replicates"] / replicates)
    if name == "coverage":
        # A coverage of 100% shows no error of its own, so both errors come from the printed one.
        variance = float(printed) * (100 - float(printed)) * (1 / replicates + 1 / row["intervals"])
        theirs = np.sqrt(max(variance - error**2, 0))
    return cell(printed, scale * row[column], error, theirs, decimals)


def cowen(table: str, row: pd.Series, column: str) -> str:
    labels = {"N": int(row["N"]), "p": float(row["p"]), "phi": float(column.partition("=")[2])}
    labels["method"] = NAMES[row["method"]]
    if table != "2":
        parameter = "p" if table == "3" else "phi"
        ours = select("cowen2014", "summary", parameter=parameter, **labels).iloc[0]
        return measure(row[column], ours, "rmse", 100, 3)
    fits = select("cowen2014", "replicates", **labels)
    count = fits.query("parameter != 'N' and status != 'ok'")["replicate"].nunique()
    errors = [np.sqrt(n * (1 - n / 100)) for n in (count, int(row[column]))]
    return cell(row[column], count, *errors, 0)


def chapter(table: str, row: pd.Series, column: str) -> str:
    study = {
        "3": "yauck2019_tables_3_1_3_2",
        "4": "yauck2019_tables_4_1_4_3" if table[2] in "13" else "yauck2019_tables_4_2_4_4",
    }[table[0]]
    name, _, size = column.partition(" N=")
    labels = {"N": int(size), "p": float(row["p"]), "phi": float(row["phi"])}
    if row["method"] != "BOOT":
        ours = select(study, "summary", method=row["method"], **labels).iloc[0]
        return measure(row[column], ours, name, 500)
    bootstrapped = f"yauck2019_table_4_{table[2]}_bootstrap"
    if name == "coverage":
        return measure(row[column], select(bootstrapped, "summary", **labels).iloc[0], name, 500)
    # Few replicates give the mean variance well, but not the MSE: that is from the larger study.
    variances = select(bootstrapped, "replicates", **labels)["se"].dropna() ** 2
    large = select(study, "summary", method="MLE", **labels).iloc[0]
    ratio, of_mse = variances.mean() / large["rmse"] ** 2, 2 * large["rmse_mcse"] / large["rmse"]
    error = ratio * np.hypot(variances.sem() / variances.mean(), of_mse)
    theirs = ratio * of_mse * np.sqrt(large["replicates"] / 500)
    return cell(row[column], 100 * (ratio - 1), 100 * error, 100 * theirs, 1)


def appendix(table: str, row: pd.Series, column: str) -> str:
    labels = {"phi": float(row["phi"]), "p_star": {"0.5": 0.493, "0.3": 0.325}[row["p_star"]]}
    if table == "A.1":
        labels["arrivals"] = row["arrivals"]
    else:
        labels["increase"] = int(row["increase"]) / 100
    ours = select(f"yauck2019_table_A_{table[2]}", "summary", **labels).iloc[0]
    return measure(row[column], ours, column, 1000)


def markdown(key: str) -> str:
    """One published table, each figure followed by ours."""
    paper, table = key.split("_")
    compare = cowen if paper == "cowen" else appendix if table[0] == "A" else chapter
    printed = pd.read_csv(io.StringIO(PRINTED[key]), dtype=str)
    header = []
    for column in printed.columns:
        name, *size = column.split()
        header.append(" ".join([HEADINGS.get(name, name), *(f"({n})" for n in size)]))
    rows = [
        [*row.iloc[:3], *(compare(table, row, column) for column in printed.columns[3:])]
        for _, row in printed.iterrows()
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for key in PRINTED:
        print(f"{key.replace('_', ', Table ').title()}\n\n{markdown(key)}\n")
