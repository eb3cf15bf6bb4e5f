"""Links between a parameter's natural scale and its linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from batchjax.options import choice

# What a coordinate means to the optimiser: nothing special, a probability, or a positive number.
FREE, PROBABILITY, POSITIVE = 0, 1, 2
EDGE = 30.0  # the largest predictor that stands for a probability short of 0 or 1

Elementwise = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Link:
    """``forward`` maps a value to its predictor, ``inverse`` back; ``slope`` is the latter's."""

    name: str
    kind: int
    forward: Elementwise
    inverse: Elementwise
    slope: Elementwise
    limits: tuple[float, float]  # of the natural scale
    edges: tuple[float, float]  # finite predictors that stand for those limits

    def predictor(self, values: np.ndarray | float) -> np.ndarray:
        """``forward``, with the ends of the range mapped to ``edges``."""
        with np.errstate(divide="ignore"):
            return np.clip(self.forward(np.asarray(values, float)), *self.edges)


def _exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(x, 700.0))


def _expit(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + _exp(-x))


LINKS = {
    link.name: link
    for link in (
        Link(
            "logit",
            PROBABILITY,
            lambda p: np.log(p) - np.log1p(-p),
            _expit,
            lambda x: _expit(x) * _expit(-x),
            (0.0, 1.0),
            (-200.0, 200.0),
        ),
        Link(
            "cloglog",
            PROBABILITY,
            lambda p: np.log(-np.log1p(-p)),
            lambda x: -np.expm1(-_exp(x)),
            lambda x: _exp(x - _exp(x)),
            (0.0, 1.0),
            (-200.0, 5.3),
        ),
        Link("log", POSITIVE, np.log, _exp, _exp, (0.0, np.inf), (-200.0, 200.0)),
        Link(
            "identity", FREE, np.array, np.array, np.ones_like, (-np.inf, np.inf), (-1e300, 1e300)
        ),
    )
}


def probability_link(name: str, option: str) -> str:
    """Check the user's choice of link for a probability."""
    return choice(option, name, ("logit", "cloglog"))
