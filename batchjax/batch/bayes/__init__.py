"""Posterior sampling for batch-mark models."""

from __future__ import annotations

from typing import TYPE_CHECKING

from batchjax.batch.bayes.options import Priors, Sampling

if TYPE_CHECKING:
    from batchjax.batch.engine.likelihood import MarkedObjective
    from batchjax.inference.result import Result
    from batchjax.options import Inference


def sample(
    objective: MarkedObjective,
    inference: Inference,
    priors: Priors,
    chains: int,
    draws: int,
    warmup: int,
) -> Result:
    """Check the options and the ``bayes`` extra, and only then import what needs it."""
    options = Sampling(inference, priors, chains, draws, warmup)
    from batchjax.batch.bayes.posterior import sample_posterior

    return sample_posterior(objective, options)
