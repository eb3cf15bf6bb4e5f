"""Checks of the options that commands and calls share. Nothing here waits for JAX."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np

from batchjax.errors import InputError

DEFAULT_REPLICATES = 1000
PLATFORMS = ("cpu", "gpu", "tpu")
_MAX_REPLICATES = 1_000_000
_MAX_RESTARTS = 1000
_MAX_PERIODS = 1_000_000
_INTERVALS = ("auto", "wald", "profile", "bootstrap")


@dataclass
class Inference:
    """What is to be found out from a likelihood, whatever the model. See ``batchjax.fit``."""

    intervals: str = "auto"
    bootstrap: int = 0
    chat: float | str | None = None
    level: float = 0.95
    restarts: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self.intervals = choice("intervals", self.intervals, _INTERVALS)
        self.bootstrap = replicates(self.bootstrap)
        self.chat = overdispersion(self.chat)
        self.level = confidence(self.level)
        self.seed = whole("seed", self.seed)
        if self.restarts is not None:
            self.restarts = whole("restarts", self.restarts, 0, _MAX_RESTARTS)
        if self.intervals == "bootstrap":
            self.bootstrap = self.bootstrap or DEFAULT_REPLICATES
            if self.chat is not None:
                raise InputError("chat cannot widen bootstrap intervals; use wald or profile ones.")


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """The choice that ``value`` spells, in any case."""
    for word in choices:
        if isinstance(value, str) and value.strip().lower() == word.lower():
            return word
    raise InputError(f"{name} is {value!r}; it must be one of {', '.join(choices)}.")


def choice_or_none(name: str, value: Any, choices: Collection[str]) -> str | None:
    return None if value is None else choice(name, value, choices)


def parts(value: Any) -> list[Any]:
    """The items of a list, of text with commas, or the one value."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return list(value) if np.iterable(value) else [value]


def whole(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """A whole number in a range, given as a number or as digits."""
    digits = isinstance(value, str) and value.isascii() and value.isdigit()
    integral = digits or (isinstance(value, Real) and value % 1 == 0)
    if not (integral and least <= int(value) <= most):
        limits = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise InputError(f"{name} is {value!r}; it must be a whole number {limits}.")
    return int(value)


def seeds(value: Any) -> list[int]:
    """A seed of one whole number, or of several, as for one replicate of a study."""
    return [whole("seed", part) for part in parts(value) or [value]]


def replicates(value: Any) -> int:
    """A number of bootstrap replicates. Zero asks for none."""
    return 0 if value == 0 else whole("bootstrap", value, 2, _MAX_REPLICATES)


def confidence(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level is {level}; it must be between 0 and 1, such as 0.95.")
    return float(level)


def overdispersion(chat: Any) -> float | str | None:
    """A variance inflation factor of at least 1, or ``estimate``."""
    if chat is None or chat == "estimate":
        return chat
    try:
        if 1 <= float(chat) < math.inf:
            return float(chat)
    except (TypeError, ValueError):
        pass
    raise InputError(f"chat is {chat!r}; it must be a number of at least 1, or 'estimate'.")


def period_lengths(
    value: Any, occasions: int | None = None, source: str | None = None
) -> tuple[int, ...]:
    """The occasions in each primary period: a list, ``5,5,5`` or ``3x5``.

    With ``occasions``, those of the data from ``source``, they must add up to that.
    """
    lengths: list[int] = []
    for part in parts(value) or [value]:
        text = str(int(part)) if isinstance(part, Real) and part % 1 == 0 else str(part)  # type: ignore[call-overload]
        found = re.fullmatch(r"(?:(\d{1,6})\s*x\s*)?(\d{1,9})", text)
        if not found or 0 in (int(found[1] or 1), int(found[2])):
            raise InputError(
                f"periods holds {part!r}; it takes the number of occasions in each primary "
                "period, as whole numbers such as 5,5,5 or 3x5."
            )
        lengths += [int(found[2])] * int(found[1] or 1)
        if len(lengths) > _MAX_PERIODS:
            raise InputError(f"periods names more than {_MAX_PERIODS:,} periods.")
    if occasions is not None and sum(lengths) != occasions:
        raise InputError(
            f"The periods add up to {sum(lengths)} occasions, but {source or 'each history'} has "
            f"{occasions}."
        )
    return tuple(lengths)


def spell_periods(lengths: Iterable[int]) -> str:
    """The shortest text that ``period_lengths`` reads as these lengths."""
    runs = ((len(list(run)), length) for length, run in groupby(lengths))
    return ",".join(f"{count}x{length}" if count > 1 else str(length) for count, length in runs)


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


def refuse_unknown(names: Iterable[str], known: Collection[str], owner: str) -> None:
    """Refuse the first name that ``owner`` does not take, with a guess at what was meant."""
    for name in names:
        if name not in known:
            close = get_close_matches(str(name), known, 1)
            guess = f" Did you mean {close[0]}?" if close else ""
            takes = ", ".join(known) or "nothing more"
            raise InputError(f"{owner} takes no {name!r}.{guess} It takes {takes}.")


def read_device(device: Any) -> tuple[str | None, list[int]]:
    """The platform, if one is named, and the numbers of any devices chosen from it."""
    if device is None:
        return None, []
    match = re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d+(?:,\d+)*))?", str(device).strip().lower())
    if not match:
        raise InputError(f"device is {device!r}; write cpu, gpu or tpu, or one such as gpu:0.")
    numbers = sorted({int(n) for n in match[2].split(",")}) if match[2] else []
    return match[1].replace("cuda", "gpu"), numbers


def read_precision(precision: Any) -> str:
    return choice("precision", precision, ("float64", "float32"))
