"""The closed-population models by name, each as a design matrix."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from batchjax.errors import InputError
from batchjax.histories.within import HETEROGENEITIES
from batchjax.options import choice, number, parts

MODELS = ("M0", "Mt", "Mh", "Mth", "Mb", "Mbh", "coverage")

_LARGEST_LOG_TERM = 300.0  # its square must be a float


@dataclass(frozen=True)
class Spec:
    """One model. ``kind`` and ``shape`` describe the heterogeneity of Mh and Mth."""

    model: str
    kind: str | None = None
    shape: float | None = None

    @property
    def name(self) -> str:
        if self.kind is None:
            return self.model
        ending = " (LB)" if self.kind == "chao" else f"{self.shape:g}" if self.shape else ""
        return f"{self.model} {self.kind.capitalize()}{ending}"

    @property
    def family(self) -> str:
        """``alike``: effects of the number of captures. ``timed``: of occasions too.
        ``behaviour``: logits of first capture, then of recapture, on each occasion."""
        return {"M0": "alike", "Mh": "alike", "Mth": "timed"}.get(self.model, "behaviour")

    def obstacle(self, occasions: int) -> str | None:
        """Why this model cannot be fitted to so many occasions, if it cannot."""
        least = 2 if self.model in ("M0", "Mt", "Mb", "coverage") else 3
        if occasions < least:
            return f"at least {least} sampled occasions are needed"
        if self.kind == "poisson" and occasions * math.log(self.shape or 1) > _LARGEST_LOG_TERM:
            return f"{self.shape:g} to the power of {occasions} occasions is too large a number"
        return None

    def design(self, occasions: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The two sets of predictors of ``family``, as rows by occasion or by count.

        Heterogeneity comes last. No animal was caught more than ``most`` times.
        """
        ones, counts = np.ones((occasions, 1)), np.arange(1.0, occasions + 1)[:, None]
        if self.model == "Mt":
            return np.eye(occasions), np.eye(occasions)
        if self.model == "Mb":
            return ones * [1, 0], ones * [0, 1]
        if self.model == "Mbh":
            return np.hstack([counts == 1, counts > 1, 0 * ones]), ones * [0, 0, 1]
        terms = np.zeros((occasions, 0))
        if self.kind == "chao":
            # Each coefficient is a second difference of the count effects, and may not be negative.
            terms = np.maximum(counts - np.arange(2, min(most + 1, occasions)), 0)
        elif self.kind:
            from batchjax_kernels.loglinear import heterogeneity_terms

            terms = np.array(heterogeneity_terms(self.kind, occasions, self.shape))
            # The same model, with a term that the logits cannot mimic and a curvature of 1.
            once, twice, thrice = terms[:3, 0]
            terms = (terms - (twice - once) * counts) / (thrice - 2 * twice + once)
        if self.model == "Mth":
            return np.hstack([np.eye(occasions), 0 * terms]), np.hstack(
                [np.zeros((occasions, occasions)), terms]
            )
        return np.hstack([ones, 0 * terms]), np.hstack([0 * ones, terms])


def choose(
    model: str | Iterable[str] | None = None,
    heterogeneity: str | Iterable[str] | None = None,
    shape: Any = None,
) -> list[Spec]:
    """The models that the options name. ``None`` means all."""
    models = _names(model, MODELS, "model")
    kinds = _names(heterogeneity, HETEROGENEITIES, "heterogeneity")
    varied = [name for name in models if name in ("Mh", "Mth")]
    if not varied and (heterogeneity is not None or shape is not None):
        raise InputError("heterogeneity and shape apply only to the models Mh and Mth.")
    if shape is not None:
        if len({"poisson", "gamma"} & set(kinds)) != 1:
            raise InputError("shape needs either heterogeneity poisson or heterogeneity gamma.")
        shape = number("shape", shape, -math.inf, math.inf)
        if not 0 < shape < math.inf or (shape == 1 and "poisson" in kinds):
            raise InputError(f"shape is {shape}; it must be positive, and not 1 for poisson.")
    from batchjax_kernels.loglinear import DEFAULT_SHAPES

    shapes = {kind: shape or default for kind, default in DEFAULT_SHAPES.items()}
    return [
        Spec(name, kind, shapes.get(kind or ""))
        for name in models
        for kind in (kinds if name in varied else [None])
    ]


def _names(given: str | Iterable[str] | None, known: tuple[str, ...], option: str) -> list[str]:
    if given is None:
        return list(known)
    return list(dict.fromkeys(choice(option, name, known) for name in parts(given) or [given]))
