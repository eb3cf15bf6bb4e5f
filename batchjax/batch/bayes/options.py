"""The options of posterior sampling, checked before any work starts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral

from batchjax.batch.bayes.extra import require
from batchjax.batch.options import Reporting
from batchjax.errors import InputError

Priors = str | Iterable[str] | Mapping[str, str] | None

_LIMITS = {"chains": (2, 64), "draws": (10, 100_000), "warmup": (20, 100_000)}


@dataclass
class Sampling:
    """What to sample, and for how long."""

    reporting: Reporting
    priors: Priors
    chains: int
    draws: int
    warmup: int

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            value = getattr(self, name)
            if not (isinstance(value, Integral) and least <= int(value) <= most):
                raise InputError(
                    f"{name} is {value!r}; it must be a whole number from {least} to {most:,}."
                )
        for name in ("intervals", "bootstrap", "chat", "alive"):
            if getattr(self.reporting, name) != getattr(Reporting, name):
                raise InputError(f"--{name} belongs to maximum likelihood, and not to --bayes.")
        priors = self.priors
        if isinstance(priors, Mapping):
            priors = [f"{name}={value}" for name, value in priors.items()]
        self.priors = [priors] if isinstance(priors, str) else [str(x) for x in priors or ()]
        require("blackjax")
        require("arviz")
