"""Sizes in bytes, read and written."""

import re

from batchjax.errors import InputError

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def parse_size(size: str | float, name: str = "max-memory") -> int:
    """Bytes from ``2GB``, ``512 MiB`` or a number."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d{1,2})?)\s*([kmgt]i?|)b?", str(size).strip().lower())
    if not match or float(match[1]) * _UNITS[match[2]] < 1:
        raise InputError(f"{name} is {size!r}; write a size such as 2GB or 500MB.")
    return int(float(match[1]) * _UNITS[match[2]])


def format_size(size: float) -> str:
    """A number of bytes, as ``1.5 GB``."""
    power = sum(size >= 1000**n for n in range(1, 5))
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
