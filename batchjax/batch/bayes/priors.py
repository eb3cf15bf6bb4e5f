"""Priors, written as ``phi=beta(2,2)``, and their density on the coordinates of a model."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from batchjax.errors import InputError
from batchjax.inference.block import Block
from batchjax.inference.parameters import Parameters
from batchjax.inference.variation import variation_labels
from batchjax_kernels.links import log_probabilities

_PATTERN = re.compile(r"\s*(\w+)\s*(?::(.+?))?\s*=\s*(\w+)\s*\(([^,()]*),([^,()]*)\)\s*")
_NORMAL, _BETA_LOGIT, _BETA_CLOGLOG, _GAMMA = range(4)
_EXAMPLES = "phi=beta(2,2), initial=lognormal(7,1) or phi:temp=normal(0,1)"


class Distribution(NamedTuple):
    family: str
    first: float
    second: float

    def __str__(self) -> str:
        return f"{self.family}({self.first:g},{self.second:g})"


_DEFAULT_SD = Distribution("gamma", 1, 1)  # exponential, as Simpson et al. (2017) advise


class Prior(NamedTuple):
    """Independent distributions for the entries of ``matrix @ theta + offset``."""

    matrix: Any
    offset: Any
    code: Any
    first: Any
    second: Any


def log_prior(theta: Array, prior: Prior) -> Array:
    """The log density of ``theta`` up to a constant, with the Jacobian of each link."""
    x, a, b = prior.matrix @ theta + prior.offset, prior.first, prior.second

    def only(code: int) -> Array:  # keeps an overflow in another family out of the gradient
        return jnp.where(prior.code == code, x, 0.0)

    yes, no = log_probabilities(only(_BETA_LOGIT), "logit")
    hit, miss = log_probabilities(only(_BETA_CLOGLOG), "cloglog")
    densities = {
        _NORMAL: -(((x - a) / b) ** 2) / 2,
        _BETA_LOGIT: a * yes + b * no,
        _BETA_CLOGLOG: (a - 1) * hit + b * miss + x,
        _GAMMA: a * x - b * jnp.exp(only(_GAMMA)),
    }
    return jnp.sum(sum(jnp.where(prior.code == code, d, 0.0) for code, d in densities.items()))


def build_prior(
    priors: Iterable[str], parameters: Parameters, typical: Mapping[str, float]
) -> tuple[Prior, Prior, pd.DataFrame]:
    """The prior of ``theta``, that of the log standard deviations of any random terms, and a table
    that states them. ``typical`` centres each positive parameter's default.

    A parameter's prior applies to as many of its values as it has coefficients; the formula gives
    the rest (Bedrick, Christensen and Johnson 1996). That is free of a covariate's scale.
    """
    chosen = _parse(priors, parameters)
    sd_prior, sd_rows = _on_standard_deviations(parameters, chosen)
    rows, parts = [], []
    for name, block in parameters.blocks.items():
        own = chosen.get(name, {})
        if own and not block.size:
            raise InputError(f"{name} is fixed, so it cannot have a prior.")
        if own.keys() - {None}:
            labels, matrix, offset, used = _on_coefficients(block, own)
        else:
            labels, matrix, offset, used = _on_values(block, own.get(None), typical)
        rows += [
            label | {"prior": str(one), "default": not own}
            for label, one in zip(labels, used, strict=True)
        ]
        codes = np.array([_code(one.family, block) for one in used], int)
        numbers = np.array([one[1:] for one in used], float).reshape(-1, 2).T
        parts.append((parameters.widen(name, matrix), offset, codes, *numbers))
    table = pd.DataFrame(rows + sd_rows)
    table = table[[*table.columns.drop(["prior", "default"]), "prior", "default"]]
    numbered = {name: "Int64" for name in ("occasion", "cohort", "age") if name in table}
    return Prior(*map(np.concatenate, zip(*parts, strict=True))), sd_prior, table.astype(numbered)


def _on_standard_deviations(
    parameters: Parameters, chosen: dict[str, dict[str | None, Distribution]]
) -> tuple[Prior, list[dict[str, Any]]]:
    """Takes the priors of the random terms out of ``chosen``."""
    given = [chosen.get(x.parameter, {}).pop(x.effect.text, None) for x in parameters.random]
    used = [one or _DEFAULT_SD for one in given]
    rows = [
        label | {"prior": str(one), "default": own is None}
        for label, one, own in zip(variation_labels(parameters), used, given, strict=True)
    ]
    codes = np.array([_GAMMA if one.family == "gamma" else _NORMAL for one in used], int)
    numbers = np.array([one[1:] for one in used], float).reshape(-1, 2).T
    return Prior(np.eye(len(used)), np.zeros(len(used)), codes, *numbers), rows


_Layout = tuple[list[dict[str, Any]], np.ndarray, np.ndarray, list[Distribution]]


def _on_values(block: Block, given: Distribution | None, typical: Mapping[str, float]) -> _Layout:
    if block.link.name != "log":
        default = Distribution("beta", 1, 1)
    else:
        default = Distribution("lognormal", round(float(np.log(typical[block.name])), 1), 3)
    matrix = block.matrix * (np.arange(block.size) < block.fixed_size)
    alone = np.abs(matrix).sum(axis=1) == 1
    rows = [int(np.flatnonzero(alone & (x == 1))[0]) for x in matrix.T[: block.fixed_size]]
    labels = [block.label(row, block.mean_keys if block.effects else None) for row in rows]
    return labels, matrix[rows], block.offset[rows], [given or default] * len(rows)


def _on_coefficients(block: Block, given: Mapping[str | None, Distribution]) -> _Layout:
    kept = np.flatnonzero(block.to_coefficients[:, : block.fixed_size].any(axis=1))
    terms = [block.terms.terms[i] for i in kept]
    if unknown := [term for term in given if term is not None and term not in terms]:
        raise InputError(
            f"The model for {block.name} has no term {unknown[0]!r}. It has: {', '.join(terms)}."
        )
    if None in given or len(given) < len(terms):
        raise InputError(
            f"Give either one prior for {block.name}, or one for each of its terms: "
            f"{', '.join(f'{block.name}:{term}' for term in terms)}."
        )
    labels = [{"parameter": block.name, "term": term} for term in terms]
    return labels, block.to_coefficients[kept], np.zeros(len(kept)), [given[t] for t in terms]


def _code(family: str, block: Block) -> int:
    if family == "beta":
        return _BETA_LOGIT if block.link.name == "logit" else _BETA_CLOGLOG
    return _GAMMA if family == "gamma" else _NORMAL


def _parse(
    priors: Iterable[str], parameters: Parameters
) -> dict[str, dict[str | None, Distribution]]:
    chosen: dict[str, dict[str | None, Distribution]] = {}
    for text in priors:
        problem = f"Cannot use the prior {text!r}:"
        if not (match := _PATTERN.fullmatch(text)):
            raise InputError(f"{problem} write it as {_EXAMPLES}.")
        name, term, family, *numbers = match.groups()
        term, family = term and term.strip(), family.lower()
        if name not in parameters.blocks:
            raise InputError(f"{problem} the parameters are {', '.join(parameters.blocks)}.")
        families = ["normal"] if term else ["beta", "normal"]
        if term and (spaceless := term.replace(" ", "")) in (
            x.text for x in parameters[name].effects
        ):
            term, families = spaceless, ["lognormal", "gamma"]
        elif not term and parameters[name].link.name == "log":
            families = ["lognormal", "gamma"]
        if family not in families:
            raise InputError(f"{problem} its family must be {' or '.join(families)}.")
        try:
            first, second = map(float, numbers)
        except ValueError:
            raise InputError(f"{problem} it needs two numbers.") from None
        shaped = family in ("beta", "gamma")
        if not (np.isfinite([first, second]).all() and second > 0 and (first > 0 or not shaped)):
            which = "both numbers" if shaped else "the standard deviation"
            raise InputError(f"{problem} {which} must be positive, and neither infinite.")
        if term in chosen.setdefault(name, {}):
            raise InputError(f"{problem} there is already a prior for that.")
        chosen[name][term] = Distribution(family, first, second)
    return chosen
