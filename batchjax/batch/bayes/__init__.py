"""Posterior sampling for batch-mark models."""

from __future__ import annotations

from typing import TYPE_CHECKING

from batchjax.batch.bayes.options import Priors, Sampling

if TYPE_CHECKING:
    from batchjax.batch.engine.likelihood import MarkedObjective
    from batchjax.batch.options import Reporting
    from batchjax.inference.result import Result


def sample(
    objective: MarkedObjective,
    reporting: Reporting,
    priors: Priors,
    chains: int,
    draws: int,
    warmup: int,
) -> Result:
    """Check the options and the ``bayes`` extra, and only then import what needs it."""
    options = Sampling(reporting, priors, chains, draws, warmup)
    from batchjax.batch.bayes.posterior import sample_posterior

    return sample_posterior(objective, options)
