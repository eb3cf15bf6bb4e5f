"""An event log, with a row for each capture, cut into occasions and primary periods."""

from dataclasses import replace
from typing import Any

import numpy as np

from batchjax.data.checks import first_rows
from batchjax.data.histories import HistoryData, history_rows
from batchjax.data.histories.animals import read_animals
from batchjax.data.histories.cuts import DAY, Cuts, Schedule, cut
from batchjax.data.limits import check_history_size
from batchjax.data.tables import cells, dates, roles
from batchjax.data.tables.cells import DASH, NUMBER
from batchjax.data.tables.occasions import are_dates, have_an_order, read_occasions, times_beside
from batchjax.data.tables.records import Records
from batchjax.data.tables.table import Table, Words
from batchjax.data.wording import counted, listed, quoted
from batchjax.errors import InputError

WHEN = (*roles.DATE, "occasion", "day", "time", "year")
_CALENDAR = ("year", "season", "month", "week")


def read_events(records: Records, cuts: Cuts, groups: Any) -> HistoryData:
    identity = records.need(roles.ID)
    # The user's own numbering of occasions comes before a cut into days.
    when = (None if cuts.given() else records.find(("occasion",))) or _when(records)
    reading = when.reading
    identity.refuse(
        identity.kinds < NUMBER, "every row needs an id, but this is {}. 'unknown' leaves it out."
    )
    when.refuse(when.kinds < NUMBER, "every row needs a date, but this is {}.")
    animal, tagged = read_animals(identity)
    schedule = _schedule(records, when, cuts)
    k = len(schedule.labels)
    if k < 2:
        raise reading.error("all its events fall on one occasion, and at least 2 are needed.")
    check_history_size(len(tagged), k, reading.name)
    caught = _captures(records)
    histories = np.zeros((len(tagged), k), np.int8)
    histories[animal[caught], schedule.occasion[caught]] = 1
    events = int(caught.sum())
    if repeats := events - np.count_nonzero(histories):
        reading.note(
            f"{repeats:,} of the {events:,} events repeat an animal within an occasion, and count "
            "once."
        )
    group, group_columns = history_rows.find_group(records, groups)
    if group is not None:
        group, clash = _per_animal(group, animal, len(tagged))
        identity.refuse(clash, "the animal {} is in two groups.")
    return history_rows.assemble(
        reading,
        "events",
        histories,
        tagged.astype(float),
        lost=_losses(records, identity, animal, schedule.occasion, caught),
        group=group,
        group_columns=group_columns,
        covariates=_covariates(records, animal, len(tagged)),
        periods=schedule.periods,
        times=schedule.times,
        occasion_labels=schedule.labels,
    )


def _when(records: Records) -> Table:
    """The column of dates or times, put together from year, month and day if need be."""
    keys = set(map(cells.key, records.names))
    if not {"year", "month", "day"} <= keys or keys & set(roles.DATE):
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


def _captures(records: Records) -> np.ndarray:
    """Some logs also list the animals that were not caught, with a 0."""
    if column := records.find(roles.DETECTED):
        values = history_rows.flags(column)[:, 0]
        column.refuse(np.isnan(values), "{} is not 1 (caught) or 0 (not caught).")
    elif column := records.find(roles.FREQ):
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


def _schedule(records: Records, when: Table, cuts: Cuts) -> Schedule:
    reading = when.reading
    if cuts.period_length is not None and cuts.period_gap is not None:
        raise InputError("Give --period-length or --period-gap, not both.")
    stated = cuts.period_length is not None or cuts.period_gap is not None
    period = None if stated else records.find(roles.PERIOD)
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
        schedule = cut(moments, when, cuts, dated=True)
    elif cuts.given():
        when.refuse(when.kinds != NUMBER, f"{cuts.given()[0]} needs dates or numbers, not {{}}.")
        schedule = cut(when.numbers()[:, 0], when, cuts, dated=False)
    else:
        schedule = _numbered(when)
    if period:
        schedule = _with_periods(schedule, period, restart=moments is None)
    if moments is None and (date := records.find(roles.DATE)):
        times = times_beside(date, schedule.occasion, len(schedule.labels))
        schedule = schedule if times is None else schedule._replace(times=times)
    return schedule


def _numbered(when: Table) -> Schedule:
    if (when.kinds == NUMBER).mean() >= 0.5:
        when.numbers()
    found = read_occasions(when, in_order=False)
    if not have_an_order(when) and np.count_nonzero(np.diff(found.position)) >= len(found.labels):
        when.reading.warn(
            f"The occasions were put in the order {listed(found.labels)}, as they first appear, "
            "but the rows are not in order of time. If that order is wrong, number the occasions."
        )
    if found.times is not None:
        when.reading.note(
            f"The occasions are the {len(found.labels)} times with a capture "
            f"({listed(found.labels)}). --occasion-length 1 would keep the times between."
        )
    return Schedule(found.position, found.labels, found.times, None)


def _moments(records: Records, when: Table, cuts: Cuts) -> np.ndarray | None:
    """Each event's time in seconds since 1970, if the log has dates."""
    if not are_dates(when):
        return None
    seconds = when.dates()[:, 0]
    if (clock := records.find(("time",))) and cuts.given() and not (seconds % DAY).any():
        clock.refuse(clock.kinds <= DASH, "the time of day is blank.")
        texts, firsts, inverse = clock.distinct()
        read = [dates.read_clock(text) for text in texts]
        if None in read:
            at = read.index(None)
            raise clock.error(firsts[at], 0, f"{quoted(texts[at])} is not a time, such as 14:30.")
        seconds = seconds + np.array(read)[inverse[:, 0]]
    return seconds


def _with_periods(schedule: Schedule, column: Table, restart: bool) -> Schedule:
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
        return Schedule(index, labels, None, tuple(np.bincount(pairs // k).tolist()))
    of_occasion = np.append(period, -1)[first_rows((schedule.occasion,), (k,))[0]]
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
