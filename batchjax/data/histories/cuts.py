"""Cut the times of an event log into occasions and primary periods."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.limits import MAX_HISTORY_OCCASIONS, check_limit
from batchjax.data.tables import cells, dates
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, quoted
from batchjax.errors import InputError

DAY = 86400
_SECONDS = {"weeks": 7 * DAY, "days": DAY, "hours": 3600, "minutes": 60, "seconds": 1}
_MONTHS = {"years": 12, "yrs": 12, "months": 1}
_MEAN_MONTH = 365.25 / 12 * DAY


@dataclass(frozen=True)
class Cuts:
    """The options that cut a log, as the user gave them."""

    occasion_length: Any = None
    period_length: Any = None
    period_gap: Any = None
    start: Any = None

    def given(self) -> list[str]:
        return [f"--{n.replace('_', '-')}" for n, value in vars(self).items() if value is not None]


class Schedule(NamedTuple):
    occasion: np.ndarray  # of each event
    labels: tuple[str, ...]
    times: np.ndarray | None
    periods: tuple[int, ...] | None


class _Span(NamedTuple):
    """A ``length`` in the units of the log's moments, or in months if it follows the calendar.
    ``calendar`` is then the months in its unit."""

    length: float
    calendar: int = 0

    @property
    def typical(self) -> float:
        return self.length * _MEAN_MONTH if self.calendar else self.length

    def elapsed(self, moments: np.ndarray, origin: float) -> np.ndarray:
        """The whole spans from ``origin`` to each moment."""
        if not self.calendar:
            # The margin keeps a time such as 0.3 out of the step before it.
            return np.floor((moments - origin) / self.length + 1e-9).astype(np.int64)
        first, into = _month(origin)
        return (_month(moments - into)[0] - first) // int(self.length)

    def starts(self, counts: np.ndarray, origin: float) -> np.ndarray:
        if not self.calendar:
            return origin + counts * self.length
        first, into = _month(origin)
        return _start_of_month(first + counts * int(self.length)) + into


def _month(moments: Any) -> tuple[np.ndarray, np.ndarray]:
    """The months since January 1970, and the seconds since the last of them began."""
    seconds = np.asarray(moments).astype(np.int64)
    months = seconds.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
    return months, seconds - _start_of_month(months)


def _start_of_month(months: np.ndarray) -> np.ndarray:
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)


def _span(value: Any, flag: str, dated: bool) -> _Span | None:
    if value is None:
        return None
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = f"{np.timedelta64(value) / np.timedelta64(1, 's'):f}s"
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)? *([a-z]*)", str(value).strip().lower())
    units = [x for x in (*_SECONDS, *_MONTHS) if match and x.startswith(match[2] or "d")]
    if not match or not match[0] or not units or match[2] == "m" or float(match[1] or 1) <= 0:
        raise InputError(
            f"{flag} must be a length of time such as 30min, 12h, 1d, 2w, 3mo or 1y, not "
            f"{quoted(value)}."
        )
    number, unit = float(match[1] or 1), units[0]
    if unit in _SECONDS:
        return _Span(number * _SECONDS[unit] / (1 if dated else DAY))
    if not dated:
        raise InputError(f"{flag} {value} needs dates. This log has numbers: give a plain number.")
    if number * _MONTHS[unit] % 1 or number * _MONTHS[unit] > 12_000:
        raise InputError(f"{flag} must be a whole number of months, not {quoted(value)}.")
    return _Span(number * _MONTHS[unit], _MONTHS[unit])


def _origin(moments: np.ndarray, when: Table, start: Any, dated: bool, calendar: int) -> float:
    """By default, the start of the first event's day, or of its month or year."""
    if start is None and calendar:
        return float(_start_of_month(_month(moments.min())[0] // calendar * calendar))
    if start is None:
        return moments.min() // DAY * DAY if dated else moments.min()
    text, order = cells.clean(cells.spell(start)), when.reading.date_order
    if dated:
        origin = float(dates.read_dates([text], order, lambda _: "--start", [])[0])
    elif math.isnan(origin := cells.classify(text)[1]):
        raise InputError(f"--start must be a number, as the log's times are, not {quoted(text)}.")
    if calendar and _month(origin)[1] >= 28 * DAY:
        raise InputError("To cut by months or years, --start must be on or before a month's 28th.")
    when.refuse(moments < origin, f"{{}} is before --start {text}. Start earlier, or remove it.")
    return origin


def _is_made_of(period: _Span, step: _Span) -> bool:
    if step.calendar and not period.calendar:
        return False
    steps = (DAY if period.calendar and not step.calendar else period.length) / step.length
    return math.isclose(steps, max(round(steps), 1))


def cut(moments: np.ndarray, when: Table, cuts: Cuts, dated: bool) -> Schedule:
    """``moments`` are seconds since 1970 if the log is ``dated``, and else in its own units."""
    reading, unit = when.reading, DAY if dated else 1
    step = _span(cuts.occasion_length, "--occasion-length", dated) or _Span(unit)
    length = _span(cuts.period_length, "--period-length", dated)
    gap = _span(cuts.period_gap, "--period-gap", dated)
    if length and not _is_made_of(length, step):
        raise InputError(
            "--period-length must be a whole number of occasions, whose length is "
            f"{cuts.occasion_length or '1d'}."
        )
    calendar = max(step.calendar, length.calendar if length else 0)
    origin = _origin(moments, when, cuts.start, dated, calendar)
    check_limit((moments.max() - origin) / step.typical, 10**15, "occasions", reading.name)
    event_step = step.elapsed(moments, origin)
    steps = np.unique(event_step)
    # Runs of occasions without a gap between periods in them.
    apart = np.diff(steps) * step.typical > (gap.typical if gap else np.inf) * (1 + 1e-9)
    if length and length.calendar and not step.calendar:
        apart = np.diff(length.elapsed(step.starts(steps, origin), origin)) > 0
    breaks = np.flatnonzero(apart) + 1
    firsts, lasts = steps[np.r_[0, breaks]], steps[np.r_[breaks - 1, -1]]
    if cuts.start is not None and not gap:
        firsts[0] = 0
    empty = int((lasts - firsts + 1).sum()) - len(steps)
    regular = reading.blanks == "zero" or (cuts.occasion_length and reading.blanks is None)
    if regular:
        check_limit(empty + len(steps), MAX_HISTORY_OCCASIONS, "occasions", reading.name)
        steps = np.concatenate([np.arange(a, b + 1) for a, b in zip(firsts, lasts, strict=True)])
    check_limit(len(steps), MAX_HISTORY_OCCASIONS, "occasions", reading.name)
    _note_cut(reading, cuts, dated, empty, bool(regular))
    starts, periods = step.starts(steps, origin), None
    if length or gap:
        period = length.elapsed(starts, origin) if length else np.searchsorted(lasts, steps)
        periods = tuple(np.unique(period, return_counts=True)[1].tolist())
    labels = tuple(dates.iso(t) if dated else f"{t:.15g}" for t in starts.tolist())
    times = (steps - steps[0]) * step.length / (step.calendar or unit) if dated else starts
    if step.calendar:
        reading.note(
            f"Occasions follow the calendar from {labels[0]} (--start changes this), and times "
            f"are in {'years' if step.calendar == 12 else 'months'}."
        )
    return Schedule(np.searchsorted(steps, event_step), labels, times, periods)


def _note_cut(reading: Reading, cuts: Cuts, dated: bool, empty: int, kept: bool) -> None:
    noun = "interval" if cuts.occasion_length or not dated else "day"
    if cuts.occasion_length is None and dated:
        reading.note("Each day is an occasion (--occasion-length changes this).")
    if empty and kept:
        tell = reading.note if reading.blanks else reading.warn
        tell(
            f"Read {counted(empty, noun)} with no event as sampled, with nothing caught. "
            "If nobody looked, give --blanks missing."
        )
    elif empty:
        reading.note(
            f"Left out {counted(empty, noun)} with no event, as not sampled. If they were sampled "
            "and nothing was caught, give --blanks zero."
        )
