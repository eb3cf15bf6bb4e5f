"""What the text of one cell means: a number, a missing value, or the name of a column."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

BLANK, DASH, NA, NUMBER, TEXT = range(5)
R_MISSING = -(2**31)  # R's NA among whole numbers, which reticulate passes on as it is

_DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2015\u2212"
_MISSING = {".", "?", "na", "n/a", "n.a.", "nan", "#n/a", "<na>", "nat", "null", "\\n"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[., '\u2019])(\d\d(?P=mark))*\d{3}((?P=mark)\d{3})*"
    r"((?!(?P=mark))[.,]\d+)?",
    re.ASCII,
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


def clean(text: str) -> str:
    """The text without stray spaces, invisible marks or a spreadsheet's ways to force text."""
    if not (text.isascii() and text.isprintable()):
        text = " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())
    text = text.strip()
    if text[:1] in "='\"" and (forced := re.fullmatch(r"""=?"([^"]*)"|'([\d.]+)'?""", text)):
        return (forced[1] or forced[2] or "").strip()
    return text


def key(text: str) -> str:
    """The text without case, spaces or punctuation, for matching a name."""
    return re.sub(r"[\W_]+", "", folded(text))


def folded(text: str) -> str:
    """The text without case or doubled spaces, for matching a label."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def spell(value: Any) -> str:
    """A value from a workbook, frame or array, as the text that would stand for it in a file."""
    if isinstance(value, str):
        return value
    if type(value) is int:
        return "" if value == R_MISSING else str(value)
    if type(value) is float:
        return _spell_float(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool | numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return _spell_float(float(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def _spell_float(value: float) -> str:
    if math.isnan(value):
        return ""
    if abs(value) >= 1e15:
        return f"{value:.16e}"  # digits are lost up here, so it must not pass for a history or id
    if value.is_integer():
        return str(int(value))
    text = repr(value)
    return text + "0" if _EITHER.fullmatch(text) else text  # 1.2340 cannot be read as 1234


def is_either(text: str) -> bool:
    """Whether the text, like ``1,234``, is a different number under each decimal mark."""
    return _EITHER.fullmatch(text) is not None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that the texts prove to be in use."""
    marks = set()
    for text in texts:
        if ("." in text or "," in text) and not is_either(text):
            if _PLAIN.fullmatch(text):
                marks.add("." if "." in text else ",")
            elif (grouped := _GROUPED.fullmatch(text)) and grouped["mark"] in ".,":
                marks.add("." if grouped["mark"] == "," else ",")
    return marks


def classify(text: str, decimal: str = ".") -> tuple[int, float]:
    """The kind of a cleaned cell, and its value if it is a number."""
    if not text:
        return BLANK, math.nan
    if not text.strip(_DASHES):
        return DASH, math.nan
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    if _PLAIN.fullmatch(text) and (decimal in text or not is_either(text)):
        value = float(text.replace(",", "."))
        return (NUMBER, value) if math.isfinite(value) else (TEXT, math.nan)
    if grouped := _GROUPED.fullmatch(text):
        return NUMBER, float(text.replace(grouped["mark"], "").replace(",", "."))
    return NA if text.lower() in _MISSING else TEXT, math.nan


def label(text: str) -> str:
    """A name as it is shown: ``3.0`` is ``3``, and anything else stays as written."""
    whole = re.fullmatch(r"(\d+)[.,]0+", text)
    return whole[1] if whole else text
