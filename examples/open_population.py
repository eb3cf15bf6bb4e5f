"""Survival and abundance of a simulated open population, under three kinds of model."""

import batchjax as bj

study = bj.simulate("open", N=1500, occasions=7, phi=0.8, p=0.45, seed=1)

# Jolly-Seber assumes the least, and its table of tests checks what it does assume.
classical = bj.open(study.data)
print(classical.tables["assumptions"], end="\n\n")

# Does survival or capture change over time? CJS asks that of the marked animals alone.
for phi in ("~1", "~time"):
    for p in ("~1", "~time"):
        fit = bj.open(study.data, model="cjs", phi=phi, p=p)
        print(f"phi{phi:6} p{p:6} {fit.n_parameters:2} parameters, AIC {fit.aic:.1f}")

# With constant rates, abundance can be estimated on the first and last occasions too.
print()
print(bj.open(study.data, model="popan"))
print("\nThe true numbers alive:", study.truth.query("parameter == 'N'")["value"].tolist())
