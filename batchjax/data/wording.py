"""Phrases that messages and descriptions share."""

from collections.abc import Iterable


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


def description(source: str | None, summary: str, details: list[str], notes: Iterable[str]) -> str:
    """The lines that open every analysis."""
    first = f"Read {printable(source)}: {summary}" if source else f"Data: {summary}"
    return "\n".join([first, *(f"  {d}" for d in details), *(f"  Note: {n}" for n in notes)])
