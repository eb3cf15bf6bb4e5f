"""A robust design at the size of the case study in Yauck (2019), on simulated data.

About 9,000 devices are seen at a site over 76 weeks of 7 days. Some are used far more than others,
so each week has the model Mh. From week 40 on, half as many again arrive each week.
"""

import numpy as np
import pandas as pd

import batchjax as bj

study = bj.simulate(
    "robust",
    periods=[7] * 76,
    phi=0.8,
    births=170,
    increase=0.5,
    increase_at=40,
    p_star=0.2,
    heterogeneity="darroch",
    spread=0.6,
    seed=1,
)

# Such data arrive as an event log: a row for each device and day on which it was seen.
device, day = np.nonzero(np.repeat(study.data.histories, study.data.freq, axis=0))
log = pd.DataFrame({"id": device, "date": np.datetime64("2014-06-01") + day})
log.to_csv("activations.csv", index=False)

data = bj.read_histories("activations.csv", occasion_length="1d", period_length="7d")
print(data.describe())

# Compare 13 weeks with the same weeks a year later.
fit = bj.robust(data, model="Mh", heterogeneity="darroch", bootstrap=1000, change="10-22:62-74")

sizes = fit.estimates.query("parameter == 'N'")[["occasion", "estimate", "se", "lower", "upper"]]
sizes["alive"] = study.truth.query("parameter == 'N'")["value"].to_numpy()
print(sizes.iloc[4::10].round().to_string(index=False))
covered = sizes["alive"].between(sizes["lower"], sizes["upper"])
print(f"The 95% intervals hold the number alive in {covered.sum()} of {len(sizes)} weeks.")

true_change = sizes["alive"].iloc[61:74].mean() / sizes["alive"].iloc[9:22].mean() - 1
print(fit.tables["change"].round(3).to_string(index=False))
print(f"The true change was {true_change:.3f}.")
for warning in fit.warnings:
    print("warning:", warning)
