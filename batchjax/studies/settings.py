"""Checks of the numbers that describe a simulated study, as typed or as Python values."""

from typing import Any

import numpy as np

from batchjax.errors import InputError
from batchjax.options import number, numbers, period_lengths

MAX_COUNT = 10**12
MAX_OCCASIONS = 2000


def stretch(name: str, values: np.ndarray, length: int, each: str) -> np.ndarray:
    """A value for each of ``length`` things, from that many or from one."""
    if len(values) not in (1, length):
        raise InputError(
            f"{name} has {len(values)} values; give one, or {length}: one for each {each}."
        )
    return np.broadcast_to(values, length).copy()


def probabilities(name: str, value: Any, length: int, each: str) -> np.ndarray:
    """A probability for each of ``length`` things."""
    return stretch(name, numbers(name, value, 0, 1), length, each)


def recapture_probabilities(value: Any, occasions: int) -> np.ndarray:
    """``p`` for occasions 2 to ``k``, after a NaN for the first, when no animal has a mark."""
    return np.r_[np.nan, probabilities("p", value, occasions - 1, "occasion after the first")]


def releases_by_occasion(value: Any, occasions: Any) -> np.ndarray:
    """The number marked on each occasion. A list needs no ``occasions``."""
    releases = numbers("releases", value, 0, MAX_COUNT, whole=True)
    if occasions is None and len(releases) == 1:
        raise InputError("Give occasions, or a list of releases with one number for each occasion.")
    count = occasion_count(len(releases) if occasions is None else occasions)
    return stretch("releases", releases, count, "occasion")


def occasion_count(value: Any) -> int:
    """A number of occasions."""
    return number("occasions", value, 2, MAX_OCCASIONS, whole=True)


def primary_periods(value: Any) -> tuple[int, ...]:
    """The occasions in each period of a robust design."""
    lengths = period_lengths(value)
    if len(lengths) < 2 or max(lengths) > MAX_OCCASIONS:
        raise InputError(
            f"periods takes two or more periods of up to {MAX_OCCASIONS:,} occasions, as in 5,5,5."
        )
    return lengths


def logit_sd(name: str, value: Any) -> float:
    """How much a rate varies among occasions, on the logit scale."""
    return number(name, value, 0, 5)


def entry_shares(value: Any, count: int, each: str) -> np.ndarray:
    """The share of a superpopulation that enters before each of ``count`` things."""
    shares = probabilities("entry", 1 / count if value is None else value, count, each)
    if abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"entry adds up to {shares.sum():g}; its shares must add up to 1.")
    return shares / shares.sum()
