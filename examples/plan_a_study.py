"""Plan a batch-mark study, then check the plan by simulation. Writes the folder plan-check."""

import batchjax as bj

rates = {"occasions": 7, "phi": 0.8, "p": 0.3}

plan = bj.design(**rates, target_se=0.03)
print(plan)

needed = int(plan.tables["precision"]["releases_needed"].max())
study = {
    "kind": "batch",
    "methods": ["exact"],
    "replicates": 100,
    "settings": rates,
    "grid": {"releases": [needed // 4, needed]},
}
summary = bj.study(study, out="plan-check").tables["summary"]
print(summary[["releases", "parameter", "bias", "rmse", "rmse_mcse", "coverage"]])
