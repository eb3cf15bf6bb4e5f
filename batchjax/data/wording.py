"""Phrases that messages and descriptions share."""

from collections.abc import Iterable
from typing import Any


def counted(number: float, noun: str, plural: str | None = None) -> str:
    return f"{number:,.0f} {noun if number == 1 else plural or noun + 's'}"


def listed(items: Iterable[object], most: int = 6) -> str:
    """The items with commas between, cut short after ``most``."""
    texts = [printable(str(item)) for item in items]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most:,} more"
    return ", ".join(texts)


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a label cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def quoted(text: object) -> str:
    text = str(text)
    return f"'{printable(text if len(text) <= 50 else text[:47] + '...')}'"


def description(data: Any, totals: str, details: list[str]) -> str:
    """The lines that open every analysis, with the data's source, layout, notes and warnings."""
    summary = f"{data.layout} layout, {totals}." if data.layout else f"{totals}."
    first = f"Read {printable(data.source)}: {summary}" if data.source else f"Data: {summary}"
    notes = [f"Note: {x}" for x in data.notes] + [f"Warning: {x}" for x in data.warnings]
    return "\n  ".join([first, *details, *notes])


def without_warnings(description: str) -> str:
    """For a result, which lists the data's warnings with its own."""
    return description.partition("\n  Warning: ")[0]
