"""The size of a simulated closed population of 500 animals that differ in catchability."""

import batchjax as bj

study = bj.simulate("closed", N=500, occasions=6, p=0.25, heterogeneity="beta", spread=0.55, seed=1)

# The models that ignore heterogeneity fit badly, and fall well short of 500. With this mean and
# coefficient of variation, capture probabilities are about beta(2.2, 6.7).
print(bj.closed(study.data, beta=(2.2, 6.7)))
