"""A batch-mark study with uneven visits and varying effort: fit, compare and predict."""

import numpy as np

import batchjax as bj

days = np.array([0, 6, 14, 21, 33, 40, 45, 54])
effort = np.array([4, 2, 5, 3, 6, 2, 4, 5])  # nets set on each visit
weekly_survival = 0.75
data = bj.simulate(
    "batch",
    N=900,
    occasions=len(days),
    phi=list(weekly_survival ** (np.diff(days) / 7)),
    p=list(1 - np.exp(-0.08 * effort)),
    seed=1,
).data

options = {"times": days, "per": 7, "covariates": {"effort": effort}, "p_link": "cloglog"}
constant = bj.fit(data, **options)
by_effort = bj.fit(data, p="~offset(log(effort))", **options)

print(bj.compare([constant, by_effort]).tables["models"], end="\n\n")
print(by_effort.summary())
print(bj.predict(by_effort, {"effort": [1, 10]}))
