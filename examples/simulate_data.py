"""Simulate the four field files in examples/data, and write them into the working folder.

The manual analyses them. Their true values are here.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import batchjax as bj

COLOURS = ["red", "green", "blue", "orange", "pink", "yellow"]


def field_sheet(data, dates, marks):
    """A row for the unmarked catch of each visit, and for each mark that is in use."""
    rows = []
    for j, date in enumerate(dates):
        rows.append([date, "none", data.unmarked[j], 0, 0])
        for m, mark in zip(np.flatnonzero(data.released.any(axis=1)), marks, strict=True):
            if data.released[m, : j + 1].any():
                counts = data.recaptures[m, j], data.removed[m, j], data.released[m, j]
                rows.append([date, mark, *counts])
    sheet = pd.DataFrame(rows, columns=["date", "colour", "caught", "removed", "released"])
    return sheet.astype(dict.fromkeys(sheet.columns[2:], int))


def pond():
    """Weekly survival is about 0.85. Capture depends on the nets set, and on the day."""
    rng, days = (
        np.random.default_rng(4),
        np.array([0, 7, 14, 23, 28, 35, 44, 49, 56, 63, 72, 77, 84, 91]),
    )
    nets = np.array([6, 6, 4, 8, 6, 3, 8, 6, 5, 8, 4, 6, 7, 6])
    weekly = expit(logit(0.85) + rng.normal(0, 0.3, len(days) - 1))
    p = expit(logit(0.2) + np.log(nets / 6) + rng.normal(0, 0.25, len(days)))
    arrivals = np.array([24, 3, 4, 6, 8, 9, 8, 6, 4, 3, 2, 2, 1, 1])
    study = bj.simulate(
        "batch",
        N=9000,
        occasions=len(days),
        entry=arrivals / arrivals.sum(),
        phi=weekly ** (np.diff(days) / 7),
        p=p,
        colours=len(COLOURS),
        loss=0.02,
        seed=1,
    )
    dates = np.datetime64("2025-05-05") + days
    sheet = field_sheet(study.data, dates, COLOURS)
    sheet["nets"] = sheet["date"].map(dict(zip(pd.to_datetime(dates), nets, strict=True)))
    alive = study.truth.query("parameter == 'N'")["value"]
    print(f"pond: at most {alive.max():.0f} fish alive")
    return sheet


def mosquitoes():
    """Two releases of 10,000 sterile males, each a day before a catch. Daily survival is 0.8."""
    study = bj.simulate(
        "batch",
        releases=[10_000, 0, 0, 0, 10_000, 0, 0, 0, 0, 0],
        N=12_000,
        entry=[0.37, *[0.07] * 9],
        phi=0.8,
        p=0.03,
        reared=True,
        lead=1,
        recaptures="removed",
        seed=1,
    )
    dates = np.datetime64("2025-07-08") + np.arange(10)
    return field_sheet(study.data, dates, ["pink", "yellow"]).drop(columns="removed")


def smolts():
    """120,000 smolts pass. The trap catches fewer at high flow, and a flood stops it for a week."""
    flow = np.array([14, 18, 22, 35, 48, 90, 52, 38, 30, 21, 17, 15, 12, 11])
    study = bj.simulate(
        "run",
        N=120_000,
        releases=[0, 150, 300, 400, 400, 0, 400, 400, 400, 400, 300, 200, 100, 0],
        p=expit(logit(0.1) - 0.7 * np.log(flow / 25)),
        p_sd=0.15,
        run_sd=0.25,
        missing=6,
        seed=1,
    )
    counts = {"released": study.data.released, "recaptured": np.diag(study.data.recaptures)}
    sheet = pd.DataFrame(counts | {"unmarked": study.data.unmarked}).astype("Int64")
    sheet.insert(0, "date", np.datetime64("2025-03-31") + 7 * np.arange(len(flow)))
    return sheet.assign(flow=flow)


def voles():
    """About 120 voles, trapped for four nights in every four weeks, of which 0.7 survive."""
    study = bj.simulate("robust", periods="5x4", N=120, phi=0.7, p=0.35, seed=1)
    histories = np.repeat(study.data.histories, study.data.freq, axis=0)
    night, animal = np.nonzero(histories.T)
    dates = np.datetime64("2025-06-02") + 28 * (night // 4) + night % 4
    return pd.DataFrame({"Date captured": dates, "Tag": [f"V{i + 101}" for i in animal]})


if __name__ == "__main__":
    for simulate in (pond, mosquitoes, smolts, voles):
        simulate().to_csv(f"{simulate.__name__}.csv", index=False, na_rep="NA")
