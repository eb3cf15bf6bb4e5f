"""The strata of a run: from the labels of rows to an unbroken sequence."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from batchjax.data.checks import repeated
from batchjax.data.limits import MAX_STRATA, check_limit
from batchjax.data.tables import dates
from batchjax.data.tables.cells import NUMBER
from batchjax.data.tables.occasions import are_dates, figures, read_occasions, stem
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, listed

_DAY = 86400
_UNEVEN = 0.15  # of a stratum's length; months differ by less


class RunStrata(NamedTuple):
    labels: tuple[str, ...]
    times: np.ndarray
    dates: tuple[str, ...] | None
    position: np.ndarray  # the stratum of each label that was read


def read_strata(labels: Table) -> RunStrata:
    """``labels`` is a row or a column that names each stratum once. Fish pass in a stratum that has
    no row, so such strata are put in."""
    reading = labels.reading
    labels.refuse(labels.kinds < NUMBER, "every stratum needs its label, but this is {}.")
    is_dated = are_dates(labels)
    values, year = _values(labels, is_dated)
    times, firsts, rank = np.unique(values, return_index=True, return_inverse=True)
    labels.refuse(
        repeated(values),
        "the stratum {} is given twice. Give each run a file of its own, and add up its traps.",
    )
    gaps = np.diff(times)
    step = gaps.min() if len(gaps) and not (gaps % gaps.min()).any() else np.median([*gaps] or [1])
    spans = np.maximum(np.round(gaps / step), 1)
    if (np.abs(gaps / step - spans) > _UNEVEN).any():
        reading.warn(
            f"The strata are from {gaps.min():g} to {gaps.max():g} apart, and the model takes each "
            f"to be {step:g} long. Pool the counts into strata of equal length."
        )
    check_limit(spans.sum() + 1, MAX_STRATA, "strata", reading.name)
    place = np.cumsum([0, *spans]).astype(int)
    times = np.interp(np.arange(place[-1] + 1), place, times)
    days = None
    if is_dated:
        names = list(days := _as_dates(times))
        first = date.fromisoformat(names[0][:10])
        times = times - (first - timedelta(first.timetuple().tm_yday) - date(1970, 1, 1)).days
    else:
        names = [f"{x - year if x > year else x:.15g}" for x in times]
        if (labels.kinds != NUMBER).any():
            for at, cell in zip(place, firsts, strict=True):
                names[at] = labels.words.texts[labels.codes.flat[cell]]
    if absent := sorted(set(range(len(names))) - set(place)):
        reading.note(
            f"Put in {counted(len(absent), 'stratum', 'strata')} with no counts, since fish pass "
            f"then too: {listed(names[j] for j in absent)}."
        )
    return RunStrata(tuple(names), times, days, place[rank])


def with_dates(strata: RunStrata, column: Table, position: np.ndarray) -> RunStrata:
    """Numbered strata, with the dates in a column beside them if those are as evenly spaced."""
    if (column.kinds >= NUMBER).all() and are_dates(column) and len(column) > 1:
        days = column.dates()[:, 0] / _DAY
        length, first = np.polyfit(position, days, 1)
        every = first + length * np.arange(len(strata.labels))
        if length > 0 and np.abs(every[position] - days).max() < _UNEVEN * length:
            every = np.round(every)
            every[position] = days
            return strata._replace(dates=_as_dates(every))
    column.reading.note(
        f"The dates in column {column.columns[0]} were not used, as they are not evenly spaced."
    )
    return strata


def _as_dates(days: np.ndarray) -> tuple[str, ...]:
    return tuple(dates.iso(round(day * _DAY)) for day in days.tolist())


def _values(labels: Table, is_dated: bool) -> tuple[np.ndarray, float]:
    """A number for each label. Where weeks or days start again at New Year they count on, and the
    second result is the length of that year."""
    if is_dated:
        return labels.dates().ravel() / _DAY, np.inf
    texts, _, inverse = labels.distinct()
    if (labels.kinds == NUMBER).all():
        values = labels.numbers().ravel()
    elif len(set(map(stem, texts))) == 1 and all(len(figures(text)) == 1 for text in texts):
        values = np.array([figures(text)[0] for text in texts], float)[inverse.ravel()]
    else:
        return read_occasions(labels, in_order=False).position + 1.0, np.inf
    drops = np.flatnonzero(np.diff(values) < 0)
    if len(drops) == 1 and values[-1] < values[0] - 1 and values.max() <= 366:
        last, after = values[drops[0]], values[drops[0] + 1]
        year = max(last, 12 if last <= 12 else 52 if last <= 53 else 365)
        if after + year - last < values[0] - values[-1]:
            labels.reading.note(f"The strata run over New Year, from {last:g} to {after:g}.")
            return values + year * (np.arange(len(values)) > drops[0]), year
    return values, np.inf
