"""Dates in the usual spellings. A set of dates is read together, so that one settles the rest."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

import numpy as np

from batchjax.data.wording import quoted
from batchjax.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")

_EPOCH = datetime(1970, 1, 1)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_CLOCK = re.compile(
    r"(?:(?<=\d)t|,? at |,? +|_|:)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)? ?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_FIGURES = re.compile(r"x?(\d{1,4})([-/._ ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")  # R puts X before a name
_COMPACT = re.compile(r"x?((?:19|20)\d\d)(\d\d)(\d\d)")
_YEAR_MONTH = re.compile(r"((?:1[89]|20)\d\d)[-/](\d\d)")
_IDEOGRAPHS = re.compile(r"(\d{4})\u5e74(\d{1,2})\u6708(\d{1,2})\u65e5")

# What a text means under each order that can read it. "" is a spelling that has one meaning.
Readings = dict[str, int]


def _seconds(year: str, month: str | int, day: str | int) -> int | None:
    if len(year) not in (2, 4) or len(str(day)) > 2:
        return None
    # Two-digit years turn at 1969, as in POSIX.
    full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
    if not 1600 <= full < 3000:
        return None
    try:
        return (datetime(full, int(month), int(day)) - _EPOCH).days * 86400
    except ValueError:
        return None


def _with_month_name(text: str) -> dict[str, int | None]:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b", " ", text)
    words, figures = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3:
        return {}
    month = next((m for m, name in enumerate(_MONTHS, 1) if name.startswith(words[0])), None)
    if month is None or len(figures) not in (1, 2):
        return {}
    if len(figures) == 1:
        return {"": _seconds(figures[0], month, 1)} if len(figures[0]) == 4 else {}
    day, year = figures[::-1] if len(figures[0]) == 4 else figures
    return {"": _seconds(year, month, day)}


def _day_readings(text: str) -> dict[str, int | None]:
    if match := _FIGURES.fullmatch(text):
        a, _, b, c = match.groups()
        if len(a) == 4:
            return {"": _seconds(a, b, c)}
        return {"dmy": _seconds(c, b, a), "mdy": _seconds(c, a, b), "ymd": _seconds(a, b, c)}
    if match := _COMPACT.fullmatch(text) or _IDEOGRAPHS.fullmatch(text):
        return {"": _seconds(match[1], match[2], match[3])}
    if match := _YEAR_MONTH.fullmatch(text):
        return {"": _seconds(match[1], match[2], 1)}
    return _with_month_name(text)


def _split_clock(text: str) -> tuple[str, int | None]:
    """The date's text and the seconds since midnight, as written: a time zone is not applied."""
    text = _WEEKDAY.sub("", text.lower())
    if ":" not in text or not (clock := _CLOCK.search(text)):
        return text, 0
    hour, minute, second = int(clock[1]), int(clock[2]), int((clock[3] or "0")[:2])
    valid = hour <= (12 if clock[4] else 23) and minute < 60 and second <= 60
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p")
    return text[: clock.start()], 3600 * hour + 60 * minute + second if valid else None


def read_clock(text: str) -> int | None:
    """The seconds since midnight of a time such as 14:30."""
    rest, seconds = _split_clock(f" {text}")
    return None if rest else seconds


def _readings(day: str) -> Readings:
    return {order: value for order, value in _day_readings(day).items() if value is not None}


def is_date(text: str) -> bool:
    day, clock = _split_clock(text)
    return clock is not None and bool(_readings(day))


def from_serial(numbers: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Seconds since 1970 and the convention, for numbers in the range of a serial date."""
    low, high = numbers.min(), numbers.max()
    if low > 20_000 and high < 80_000:
        seconds = np.round((numbers - 25_569) * 86400).astype(np.int64)
        return seconds, "a spreadsheet's days since 30 December 1899"
    for unit, name in ((1, "seconds"), (1000, "milliseconds")):
        if low > 3e8 * unit and high < 5e9 * unit:
            return (numbers // unit).astype(np.int64), f"{name} since 1970, in UTC"
    return None


def read_dates(
    texts: Sequence[str], order: str | None, place: Callable[[int], str], notes: list[str]
) -> np.ndarray:
    """Seconds since 1970 for each text. ``place(i)`` names the place of text ``i`` in an error."""
    number: dict[str, int] = {}  # a log has far fewer days than time stamps
    readings: list[Readings] = []
    firsts: list[int] = []
    day_of, clocks = np.empty((2, len(texts)), np.int64)
    for i, text in enumerate(texts):
        day, clock = _split_clock(text)
        if day not in number:
            number[day] = len(readings)
            readings.append(_readings(day))
            firsts.append(i)
        if clock is None or not readings[number[day]]:
            raise InputError(f"{place(i)}: {quoted(text)} is not a date, such as 2020-04-03.")
        day_of[i], clocks[i] = number[day], clock
    open_days = {i: r for i, r in zip(firsts, readings, strict=True) if "" not in r}
    if open_days:
        order = _settle_order(open_days, texts, order, place, notes)
    days = np.array([r[""] if "" in r else r[order or ""] for r in readings], np.int64)
    return days[day_of] + clocks


def _settle_order(
    days: dict[int, Readings],
    texts: Sequence[str],
    given: str | None,
    place: Callable[[int], str],
    notes: list[str],
) -> str:
    orders = [given] if given else list(ORDERS)
    for i, readings in days.items():
        if not any(order in readings for order in orders):
            basis = f"--date-order {given}" if given else "the dates before it"
            raise InputError(
                f"{place(i)}: {quoted(texts[i])} is not a date in the order "
                f"{' or '.join(orders)} of {basis}."
            )
        orders = [order for order in orders if order in readings]
    if given:
        return given
    values = {order: [r[order] for r in days.values()] for order in orders}
    # A two-digit year seldom comes first: doubt it only if that draws the dates closer together.
    if "ymd" in orders[1:] and np.ptp(values["ymd"]) >= np.ptp(values[orders[0]]):
        orders.remove("ymd")
    if orders == ["dmy", "mdy"] and all(re.match(r"\d+\.", texts[i]) for i in days):
        orders = ["dmy"]  # no country writes month.day.year
    for other in orders[1:]:
        for i, readings in days.items():
            if readings[other] != readings[orders[0]]:
                raise InputError(
                    f"{place(i)}: the date {quoted(texts[i])} is ambiguous: it could be "
                    f"{_in_words(readings[orders[0]])} or {_in_words(readings[other])}, and no "
                    f"other date settles it. Give --date-order {orders[0]} or --date-order {other}."
                )
    i, readings = next(iter(days.items()))
    notes.append(
        f"Dates were read in the order {orders[0]}: {quoted(texts[i])} is "
        f"{_in_words(readings[orders[0]])} (--date-order changes this)."
    )
    return orders[0]


def _in_words(seconds: int) -> str:
    moment = _EPOCH + timedelta(seconds=seconds)
    return f"{moment.day} {_MONTHS[moment.month - 1].title()} {moment.year}"


def iso(seconds: float) -> str:
    """The date as ``2020-04-03``, with the time of day unless it is midnight."""
    moment = _EPOCH + timedelta(seconds=round(seconds))
    return moment.isoformat(" ").removesuffix(":00").removesuffix(" 00:00")
