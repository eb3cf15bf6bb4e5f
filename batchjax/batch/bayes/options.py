"""The options of posterior sampling, checked before any work starts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from batchjax.batch.bayes.extra import require
from batchjax.errors import InputError
from batchjax.options import Inference, whole

Priors = str | Iterable[str] | Mapping[str, str] | None

_LIMITS = {"chains": (2, 64), "draws": (10, 100_000), "warmup": (20, 100_000)}


@dataclass
class Sampling:
    """What to sample, and for how long."""

    inference: Inference
    priors: Priors
    chains: int
    draws: int
    warmup: int

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            setattr(self, name, whole(name, getattr(self, name), least, most))
        for name in ("intervals", "bootstrap", "chat"):
            if getattr(self.inference, name) != getattr(Inference, name):
                raise InputError(f"--{name} belongs to maximum likelihood, and not to --bayes.")
        priors = self.priors
        if isinstance(priors, Mapping):
            priors = [f"{name}={value}" for name, value in priors.items()]
        self.priors = [priors] if isinstance(priors, str) else [str(x) for x in priors or ()]
        require("blackjax")
        require("arviz")
