"""Keeps users' labels as text wherever they are shown."""

import re

# Control characters, the marks that reorder text, and halves of surrogate pairs.
_UNSEEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str, *, lines: bool = False) -> str:
    """Spell out the characters that a terminal would obey. ``lines`` keeps line ends."""

    def spell(match: re.Match[str]) -> str:
        return "\n" if lines and match[0] == "\n" else match[0].encode("unicode_escape").decode()

    return _UNSEEN.sub(spell, text)


def inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    runs = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if runs else text
