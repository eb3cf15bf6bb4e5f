"""Checks of the numbers that describe a simulated study, as typed or as Python values."""

import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np

from batchjax.errors import InputError

MAX_COUNT = 10**12
MAX_OCCASIONS = 2000


def numbers(name: str, value: Any, low: float, high: float, *, whole: bool = False) -> np.ndarray:
    """One number or a flat list of them, or the text ``0.8,0.7``, as a vector in a range."""
    kind = "whole numbers" if whole else "numbers"
    refusal = InputError(f"{name} is {value!r}; it takes {kind} from {low:,} to {high:,}.")
    parts = np.array(value.split(",") if isinstance(value, str) else value, dtype=object, ndmin=1)
    if parts.ndim != 1 or not parts.size or any(isinstance(x, bool | np.bool_) for x in parts):
        raise refusal
    try:
        values = parts.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise refusal from None
    if not ((values >= low) & (values <= high)).all() or (whole and (values % 1).any()):
        raise refusal
    return values.astype(np.int64) if whole else values


def number(name: str, value: Any, low: float, high: float, *, whole: bool = False) -> Any:
    """Exactly one number in a range."""
    values = numbers(name, value, low, high, whole=whole)
    if len(values) != 1:
        raise InputError(f"{name} is {value!r}; it takes one number.")
    return values.item()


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


def period_lengths(value: Any) -> tuple[int, ...]:
    """The occasions in each period of a robust design: a list, ``5,5,5`` or ``3x5``."""
    if isinstance(value, str):
        value = re.sub(r"\b(\d{1,4})x(\d+)", lambda run: ",".join([run[2]] * int(run[1])), value)
    lengths = numbers("periods", value, 1, MAX_OCCASIONS, whole=True)
    if len(lengths) < 2:
        raise InputError("periods lists the occasions in each of two or more periods, as in 5,5,5.")
    return tuple(lengths.tolist())


def seed_numbers(value: Any) -> list[int]:
    """A seed: one whole number, or several, as for one replicate of a study."""
    parts = value.split(",") if isinstance(value, str) else np.array(value, object, ndmin=1)
    texts = [str(part).strip() for part in parts]
    if not texts or not all(text.isascii() and text.isdigit() for text in texts):
        raise InputError(f"seed is {value!r}; it takes whole numbers from 0.")
    return [int(text) for text in texts]


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(allowed)}.")
    return value


def refuse_unknown(names: Iterable[str], known: Collection[str], owner: str) -> None:
    """Refuse the first name that ``owner`` does not take, with a guess at what was meant."""
    for name in names:
        if name not in known:
            close = get_close_matches(str(name), known, 1)
            guess = f" Did you mean {close[0]}?" if close else ""
            takes = ", ".join(known) or "nothing more"
            raise InputError(f"{owner} takes no {name!r}.{guess} It takes {takes}.")
