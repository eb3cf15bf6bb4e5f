"""An event log, with a row for each capture, cut into occasions and primary periods."""

import datetime
import math
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.histories import HistoryData, history_rows
from batchjax.data.limits import MAX_HISTORY_OCCASIONS, check_history_size, check_limit
from batchjax.data.tables import cells, dates
from batchjax.data.tables.cells import DASH, NUMBER
from batchjax.data.tables.occasions import are_dates, read_occasions, times_beside
from batchjax.data.tables.records import Records
from batchjax.data.tables.table import Reading, Table, Words
from batchjax.data.wording import counted, listed, quoted
from batchjax.errors import InputError

_DATE = ("date", "datetime", "timestamp", "capturedate")
WHEN = (*_DATE, "occasion", "day", "time", "year")
_PERIOD = ("period", "primaryperiod", "primary", "session")
_CALENDAR = ("year", "season", "month", "week")
_DETECTED = ("caught", "captured", "detected", "detect", "seen", "present")
_DAY = 86400
_UNITS = {"weeks": 7 * _DAY, "days": _DAY, "hours": 3600, "minutes": 60, "seconds": 1}


@dataclass(frozen=True)
class Cuts:
    """The options that cut a log, as the user gave them."""

    occasion_length: Any = None
    period_length: Any = None
    period_gap: Any = None
    start: Any = None

    def given(self) -> list[str]:
        return [f"--{n.replace('_', '-')}" for n, value in vars(self).items() if value is not None]


class _Schedule(NamedTuple):
    occasion: np.ndarray  # of each event
    labels: tuple[str, ...]
    times: np.ndarray | None
    periods: tuple[int, ...] | None


def read_events(records: Records, cuts: Cuts, groups: Any) -> HistoryData:
    identity = records.need(cells.ID)
    # The user's own numbering of occasions comes before a cut into days.
    when = (None if cuts.given() else records.find(("occasion",))) or _when(records)
    reading = when.reading
    identity.refuse(identity.kinds < NUMBER, "every row needs an id, but this is {}.")
    when.refuse(when.kinds < NUMBER, "every row needs a date, but this is {}.")
    names, animal = _animals(identity)
    schedule = _schedule(records, when, cuts)
    k = len(schedule.labels)
    if k < 2:
        raise reading.error("all its events fall on one occasion, and at least 2 are needed.")
    check_history_size(len(names), k, reading.name)
    caught = _captures(records)
    histories = np.zeros((len(names), k), np.int8)
    histories[animal[caught], schedule.occasion[caught]] = 1
    events = int(caught.sum())
    if repeats := events - np.count_nonzero(histories):
        reading.note(
            f"{repeats:,} of the {events:,} events repeat an animal within an occasion, and count "
            "once."
        )
    group = history_rows.find_group(records, groups)
    if group is not None:
        group, clash = _per_animal(group, animal, len(names))
        identity.refuse(clash, "the animal {} is in two groups.")
    return history_rows.assemble(
        reading,
        "events",
        histories,
        np.ones(len(names)),
        lost=_losses(records, identity, animal, schedule.occasion, caught),
        group=group,
        covariates=_covariates(records, animal, len(names)),
        periods=schedule.periods,
        times=schedule.times,
        occasion_labels=schedule.labels,
    )


def _when(records: Records) -> Table:
    """The column of dates or times, put together from year, month and day if need be."""
    keys = set(map(cells.key, records.names))
    if not {"year", "month", "day"} <= keys or keys & set(_DATE):
        return records.need(WHEN)
    year, month, day = (records.need([name]) for name in ("year", "month", "day"))
    parts, index = np.unique(
        np.hstack([year.codes, month.codes, day.codes]), axis=0, return_inverse=True
    )
    texts = ["-".join(cells.label(day.words.texts[code]) for code in row) for row in parts]
    words = Words(["", *texts], day.reading)
    day = replace(day, words=words, codes=index.reshape(-1, 1) + 1)
    day.dates()
    return day


def _animals(identity: Table) -> tuple[list[str], np.ndarray]:
    """Ids are compared as written: Rb and rB are two colour bands, and 007 and 7 two tags."""
    texts, firsts, inverse = identity.distinct()
    for text, row in zip(texts, firsts, strict=True):
        if "+" in text and re.fullmatch(r"\d[.,]?\d*[eE]\+\d+", text):
            raise identity.error(
                row,
                0,
                f"a spreadsheet turned this id into the number {quoted(text)}, which has lost "
                "digits. Format the column as text and enter the ids again.",
            )
    texts = [cells.label(text) if text[-1] == "0" else text for text in texts]
    number = {text: i for i, text in enumerate(dict.fromkeys(texts))}
    loose: dict[str, str] = {}
    for text in number:
        if (twin := loose.setdefault(text.casefold().lstrip("0"), text)) != text:
            identity.reading.note(
                f"Ids that differ only in case or leading zeros, such as {quoted(twin)} and "
                f"{quoted(text)}, were read as different animals."
            )
            break
    return list(number), np.array([number[text] for text in texts])[inverse[:, 0]]


def _captures(records: Records) -> np.ndarray:
    """Some logs also list the animals that were not caught, with a 0."""
    if column := records.find(_DETECTED):
        values = history_rows.flags(column)[:, 0]
        column.refuse(np.isnan(values), "{} is not 1 (caught) or 0 (not caught).")
    elif column := records.find(cells.FREQ):
        values = column.counts()[:, 0]
        column.refuse(np.isnan(values), "every row needs a count, but this is {}.")
    else:
        return np.ones(len(records.body), bool)
    if absent := (values == 0).sum():
        column.reading.note(
            f"{counted(absent, 'row')} with 0 in column {column.columns[0]} are not captures."
        )
    return values > 0


def _per_animal(values: np.ndarray, animal: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's first known value, and which events contradict it."""
    known = _known(values)
    first = np.full(size, len(values))
    np.minimum.at(first, animal[known], np.flatnonzero(known))
    own = values[np.minimum(first, len(values) - 1)]
    if (unknown := first == len(values)).any():
        own[unknown] = None if values.dtype == object else np.nan
    return own, known & (own[animal] != values)


def _known(values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        return np.array([value is not None for value in values.tolist()])
    return values == values


def _covariates(records: Records, animal: np.ndarray, size: int) -> dict[str, np.ndarray]:
    traits, changing = {}, []
    for name, values in history_rows.covariate_columns(records).items():
        own, clash = _per_animal(values, animal, size)
        if clash.any():
            changing.append(quoted(name))
        else:
            traits[name] = own
    if changing:
        records.body.reading.note(
            f"Ignored {listed(changing)}: a covariate must stay the same for each animal."
        )
    return traits


def _losses(
    records: Records, identity: Table, animal: np.ndarray, occasion: np.ndarray, caught: np.ndarray
) -> np.ndarray:
    lost = history_rows.find_losses(records)
    never = occasion.max() + 1
    end = np.full(animal.max() + 1, never)
    np.minimum.at(end, animal[lost], occasion[lost])
    again = caught & (occasion > end[animal])
    identity.refuse(again, "the animal {} is caught after it was lost on capture.")
    return end < never


def _schedule(records: Records, when: Table, cuts: Cuts) -> _Schedule:
    reading = when.reading
    if cuts.period_length is not None and cuts.period_gap is not None:
        raise InputError("Give --period-length or --period-gap, not both.")
    stated = cuts.period_length is not None or cuts.period_gap is not None
    period = None if stated else records.find(_PERIOD)
    moments = _moments(records, when, cuts)
    # Day 3 of one year is not day 3 of the next.
    calendar = [] if moments is not None else [c for n in _CALENDAR if (c := records.find([n]))]
    calendar = [column for column in calendar if len(np.unique(column.codes)) > 1]
    if calendar and not period and (len(calendar) > 1 or cuts.given()):
        raise reading.error(
            f"the time of an event is spread over columns {when.columns[0]} and "
            f"{listed(column.columns[0] for column in calendar)}. Give it in one column, 'date'."
        )
    period = period or next(iter(calendar), None)
    if moments is not None:
        schedule = _cut(moments, when, cuts, dated=True)
    elif cuts.given():
        when.refuse(when.kinds != NUMBER, f"{cuts.given()[0]} needs dates or numbers, not {{}}.")
        schedule = _cut(when.numbers()[:, 0], when, cuts, dated=False)
    else:
        schedule = _numbered(when)
    if period:
        schedule = _with_periods(schedule, period, restart=moments is None)
    if moments is None and (date := records.find(_DATE)):
        times = times_beside(date, schedule.occasion, len(schedule.labels))
        schedule = schedule if times is None else schedule._replace(times=times)
    return schedule


def _numbered(when: Table) -> _Schedule:
    if (when.kinds == NUMBER).mean() >= 0.5:
        when.numbers()
    found = read_occasions(when, in_order=False)
    if found.times is not None:
        when.reading.note(
            f"The occasions are the {len(found.labels)} times with a capture "
            f"({listed(found.labels)}). --occasion-length 1 would keep the times between."
        )
    return _Schedule(found.position, found.labels, found.times, None)


def _moments(records: Records, when: Table, cuts: Cuts) -> np.ndarray | None:
    """Each event's time in seconds since 1970, if the log has dates."""
    if not are_dates(when):
        return None
    seconds = when.dates()[:, 0]
    if (clock := records.find(("time",))) and cuts.given() and not (seconds % _DAY).any():
        clock.refuse(clock.kinds <= DASH, "the time of day is blank.")
        texts, firsts, inverse = clock.distinct()
        read = [dates.read_clock(text) for text in texts]
        if None in read:
            at = read.index(None)
            raise clock.error(firsts[at], 0, f"{quoted(texts[at])} is not a time, such as 14:30.")
        seconds = seconds + np.array(read)[inverse[:, 0]]
    return seconds


def _length(value: Any, flag: str, dated: bool) -> float | None:
    """A duration in seconds, or in the log's own units if it has no dates."""
    if value is None:
        return None
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = f"{np.timedelta64(value) / np.timedelta64(1, 's'):f}s"
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)? *([a-z]*)", str(value).strip().lower())
    unit = match[2] if match else "?"
    seconds = next((n for name, n in _UNITS.items() if name.startswith(unit or "d")), None)
    if not match or not match[0] or seconds is None or unit == "m" or float(match[1] or 1) <= 0:
        raise InputError(
            f"{flag} must be a length of time such as 30min, 12h, 1d or 2w, not {quoted(value)}."
        )
    return float(match[1] or 1) * (seconds if dated else seconds / _DAY)


def _origin(moments: np.ndarray, when: Table, start: Any, dated: bool) -> float:
    reading = when.reading
    if start is None:
        return moments.min() // _DAY * _DAY if dated else moments.min()
    text = cells.clean(cells.spell(start))
    if dated:
        origin = float(dates.read_dates([text], reading.date_order, lambda _: "--start", [])[0])
    elif math.isnan(origin := cells.classify(text)[1]):
        raise InputError(f"--start must be a number, as the log's times are, not {quoted(text)}.")
    when.refuse(moments < origin, f"{{}} is before --start {text}. Start earlier, or remove it.")
    return origin


def _cut(moments: np.ndarray, when: Table, cuts: Cuts, dated: bool) -> _Schedule:
    reading, unit = when.reading, _DAY if dated else 1
    step = _length(cuts.occasion_length, "--occasion-length", dated) or unit
    length = _length(cuts.period_length, "--period-length", dated)
    gap = _length(cuts.period_gap, "--period-gap", dated)
    if length and not math.isclose(length / step, max(round(length / step), 1)):
        raise InputError(
            "--period-length must be a whole number of occasions, whose length is "
            f"{cuts.occasion_length or '1d'}."
        )
    origin = _origin(moments, when, cuts.start, dated)
    check_limit((moments.max() - origin) / step, 10**15, "occasions", reading.name)
    # The margin keeps a time such as 0.3 out of the step before it.
    event_step = np.floor((moments - origin) / step + 1e-9).astype(np.int64)
    steps = np.unique(event_step)
    # Runs of occasions without a gap between periods in them.
    breaks = np.flatnonzero(np.diff(steps) * step > (gap or np.inf) * (1 + 1e-9)) + 1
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
    periods = None
    if length or gap:
        period = steps // round(length / step) if length else np.searchsorted(lasts, steps)
        periods = tuple(np.unique(period, return_counts=True)[1].tolist())
    starts = origin + steps * step
    labels = tuple(dates.iso(t) if dated else f"{t:.15g}" for t in starts.tolist())
    times = (steps - steps[0]) * step / unit if dated else starts
    return _Schedule(np.searchsorted(steps, event_step), labels, times, periods)


def _note_cut(reading: Reading, cuts: Cuts, dated: bool, empty: int, kept: bool) -> None:
    noun = "interval" if cuts.occasion_length or not dated else "day"
    if cuts.occasion_length is None and dated:
        reading.note("Each day is an occasion (--occasion-length changes this).")
    if empty and kept:
        reading.note(
            f"Read {counted(empty, noun)} with no event as sampled, with nothing caught. "
            "If nobody looked, give --blanks missing."
        )
    elif empty:
        reading.note(
            f"Left out {counted(empty, noun)} with no event, as not sampled. If they were sampled "
            "and nothing was caught, give --blanks zero."
        )


def _with_periods(schedule: _Schedule, column: Table, restart: bool) -> _Schedule:
    """Primary periods from a column. Numbered occasions may begin again in each period."""
    column.refuse(column.kinds < NUMBER, "every row needs a period, but this is {}.")
    k = len(schedule.labels)
    if restart:
        found = read_occasions(column, in_order=False)
        names, period = list(found.labels), found.position
    else:
        names, period = column.levels("period")
    pairs, index = np.unique(period * k + schedule.occasion, return_inverse=True)
    if restart and len(np.unique(pairs % k)) < len(pairs):
        labels = tuple(f"{names[pair // k]}_{schedule.labels[pair % k]}" for pair in pairs.tolist())
        return _Schedule(index, labels, None, tuple(np.bincount(pairs // k).tolist()))
    of_occasion = np.full(k, -1)
    of_occasion[schedule.occasion[::-1]] = period[::-1]
    column.refuse(
        of_occasion[schedule.occasion] != period, "the period {} shares an occasion with another."
    )
    # An occasion with no event belongs to the period before it.
    known = np.flatnonzero(of_occasion >= 0)
    starts = known[np.r_[True, np.diff(of_occasion[known]) != 0]]
    if len(starts) > len(names):
        raise column.reading.error(f"the periods in column {column.columns[0]} overlap in time.")
    starts[0] = 0
    return schedule._replace(periods=tuple(np.diff(np.r_[starts, k]).tolist()))
