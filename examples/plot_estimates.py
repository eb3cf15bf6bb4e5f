"""Fit a simulated batch-mark study, and draw its estimates over the truth in estimates.png."""

import batchjax as bj

survival = [0.85, 0.85, 0.8, 0.7, 0.55, 0.5, 0.6, 0.75, 0.85, 0.85, 0.85]
study = bj.simulate("batch", N=12_000, occasions=12, phi=survival, p=0.35, seed=1)
fit = bj.fit(study.data, phi="~time")
print(fit.summary())

figure = fit.plot()
for axes in figure.axes:
    truth = study.truth[study.truth["parameter"] == axes.get_ylabel()].dropna(subset="occasion")
    axes.plot(truth["occasion"], truth["value"], "k_", markersize=11, label="true value")
figure.axes[0].legend(loc="lower right")
figure.savefig("estimates.png", dpi=110)
