"""How simulated animals are caught within one closed period."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln, expit, logit, softmax

from batchjax.errors import InputError
from batchjax.options import choice, number

HETEROGENEITY = ("normal", "darroch", "beta")


@dataclass(frozen=True)
class Catching:
    """Capture probabilities ``p`` by occasion, and ``c`` after an animal's first capture.

    Heterogeneity adds each animal's own effect to the logits of both:

    - ``normal``: normal, with standard deviation ``spread``;
    - ``beta``: such that its probability has a beta law with mean ``p`` and CV ``spread``;
    - ``darroch``: such that a history with ``k`` captures is ``exp(spread k^2 / 2)`` times as
      likely as it would be, up to a constant. Completing the square shows that the effect is
      then ``Normal(k spread, spread)``, with ``k`` distributed as the number of captures.
    """

    p: np.ndarray
    c: float | None = None
    heterogeneity: str | None = None
    spread: float = 0.0

    def __post_init__(self) -> None:
        if self.heterogeneity and not ((self.p > 0) & (self.p < 1)).all():
            raise InputError("With heterogeneity, p must be above 0 and below 1.")
        if self.heterogeneity == "beta" and np.ptp(self.p):
            raise InputError("Beta heterogeneity needs one p for all the occasions of a period.")
        if self.heterogeneity == "beta" and self.spread >= (most := np.sqrt(1 / self.p[0] - 1)):
            raise InputError(
                f"spread is {self.spread:g}; a beta law with mean {self.p[0]:g} has a coefficient "
                f"of variation below {most:.4g}."
            )

    def effects(self, rng: np.random.Generator, animals: int) -> np.ndarray:
        """Draw each animal's effect on the logit scale."""
        if self.heterogeneity == "normal":
            return rng.normal(0, self.spread, animals)
        if self.heterogeneity == "darroch":
            captures = rng.choice(len(self._darroch), animals, p=self._darroch)
            return rng.normal(captures * self.spread, np.sqrt(self.spread))
        if self.heterogeneity == "beta":
            return logit(rng.beta(*self._beta, animals)) - logit(self.p[0])
        return np.zeros(animals)

    def draw(
        self, rng: np.random.Generator, effects: np.ndarray, arrival: np.ndarray | int = 0
    ) -> np.ndarray:
        """Captures ``[animal, occasion]`` of animals present from occasion ``arrival``."""

        def own(probability: Any) -> Any:
            if self.heterogeneity is None:
                return probability
            return expit(logit(probability) + effects[:, None])

        luck = rng.random((len(effects), len(self.p)))
        caught = (luck < own(self.p)) & (np.arange(len(self.p)) >= np.reshape(arrival, (-1, 1)))
        if self.c is None:
            return caught
        return np.where(np.cumsum(caught, axis=1) > caught, luck < own(self.c), caught)

    @cached_property
    def p_star(self) -> float:
        """The chance that an animal that is present throughout is caught at least once."""
        if self.heterogeneity == "darroch":
            return 1 - self._darroch[0]
        if self.heterogeneity == "beta":
            a, b = self._beta
            return -np.expm1(betaln(a, b + len(self.p)) - betaln(a, b))
        if self.heterogeneity == "normal":
            z = np.linspace(-9, 9, 1801)
            missed = expit(-logit(self.p) - self.spread * z[:, None]).prod(axis=1)
            return 1 - softmax(-(z**2) / 2) @ missed
        return 1 - np.prod(1 - self.p)

    @cached_property
    def _darroch(self) -> np.ndarray:
        """The law of the number of captures."""
        weights = np.zeros(1)
        for odds in logit(self.p):
            weights = np.logaddexp(np.r_[weights, -np.inf], np.r_[-np.inf, weights + odds])
        return softmax(weights + self.spread * np.arange(len(weights)) ** 2 / 2)

    @property
    def _beta(self) -> tuple[float, float]:
        mean = self.p[0]
        size = (1 - mean) / (mean * self.spread**2) - 1
        return mean * size, (1 - mean) * size


def variation(c: Any, heterogeneity: Any, spread: Any) -> dict[str, Any]:
    """Check the settings for trap response and heterogeneity, as arguments of ``Catching``."""
    options: dict[str, Any] = {"c": None if c is None else number("c", c, 0, 1)}
    if (heterogeneity is None) != (spread is None):
        raise InputError(f"Give heterogeneity ({', '.join(HETEROGENEITY)}) and spread together.")
    if heterogeneity is not None:
        heterogeneity = choice("heterogeneity", heterogeneity, HETEROGENEITY)
        if size := number("spread", spread, 0, 10):
            options |= {"heterogeneity": heterogeneity, "spread": size}
    return options


def catching_with(p_star: float, occasions: int, options: dict[str, Any]) -> Catching:
    """The constant ``p`` under which an animal is caught at least once with chance ``p_star``."""
    if "heterogeneity" not in options:
        return Catching(np.full(occasions, 1 - (1 - p_star) ** (1 / occasions)), **options)
    from scipy.optimize import brentq

    def at(predictor: float) -> Catching:
        return Catching(np.full(occasions, expit(predictor)), **options)

    top = -2 * np.log(options["spread"]) - 1e-6 if options["heterogeneity"] == "beta" else 30.0
    if not at(-600.0).p_star < p_star < at(min(top, 30.0)).p_star:
        raise InputError(f"No p gives a p_star of {p_star:g} with this heterogeneity.")
    return at(brentq(lambda x: at(x).p_star - p_star, -600.0, min(top, 30.0)))
