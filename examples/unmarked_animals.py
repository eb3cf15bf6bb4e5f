"""Abundance and births from the joint model of marked and unmarked animals, on simulated data."""

import batchjax as bj

study = bj.simulate("batch", N=5000, occasions=7, phi=0.8, p=0.3, seed=1)
fit = bj.fit(study.data, recruitment="poisson")
print(fit.summary())

abundance = fit.tables["abundance"].pivot(index="occasion", columns="part", values="estimate")
truth = study.truth.query("parameter == 'N'").set_index("occasion")["value"]
print(abundance.round().assign(true_total=truth))
