"""Parameters that the user holds at a value, written as ``phi[7]=1``."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from batchjax.errors import InputError

Fixes = str | Iterable[str] | Mapping[str, float] | None

_PATTERN = re.compile(r"\s*(\w+)\s*(?:\[(.*)\])?\s*=\s*([^=\]\s]+)\s*")


class Fix(NamedTuple):
    """``parameter`` equals ``value`` wherever every label in ``where`` matches."""

    text: str
    parameter: str
    where: dict[str, str]
    value: float


def parse_fixes(fix: Fixes, parameters: Collection[str]) -> list[Fix]:
    """Read ``p=0.5``, ``phi[7]=1`` (7 is the occasion) or ``p[occasion=3, group=north]=0``."""
    if isinstance(fix, Mapping):
        fix = [f"{name}={value}" for name, value in fix.items()]
    return [_parse(text, parameters) for text in ([fix] if isinstance(fix, str) else fix or ())]


def _parse(text: str, parameters: Collection[str]) -> Fix:
    match = _PATTERN.fullmatch(text)
    if not match:
        raise InputError(
            f"Cannot fix {text!r}: write it as p=0.5, phi[7]=1 or p[occasion=3,group=north]=0."
        )
    parameter, inside, number = match.groups()
    if parameter not in parameters:
        raise InputError(f"Cannot fix {text!r}: the parameters are {', '.join(parameters)}.")
    try:
        value = float(number)
    except ValueError:
        raise InputError(f"Cannot fix {text!r}: {number!r} is not a number.") from None
    where = {}
    for part in inside.split(",") if inside else ():
        label, _, level = part.rpartition("=")
        where[label.strip() or "occasion"] = level.strip()
    return Fix(text.strip(), parameter, where, value)
