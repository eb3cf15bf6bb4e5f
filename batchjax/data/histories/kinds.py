"""Kinds of data that look like live recaptures, and would give wrong numbers if fitted as such."""

import math
import re
from dataclasses import replace

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.data.histories.history_rows import Coding
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import header_with
from batchjax.data.tables.table import Table
from batchjax.errors import InputError

_NO_MODEL = "batchjax models live recaptures only; Program MARK and RMark fit such data."
_STATEMENT = re.compile(
    r"^\s*(recovery\s+matrix|nest\s+survival|known\s+fate)\s+group\s*=",
    re.IGNORECASE | re.MULTILINE,
)
_STATED = {"r": "a matrix of dead recoveries", "n": "nest-survival data", "k": "known-fate data"}
_NEST = re.compile(r"(\d+)\s+(\d+)\s+(\d+)\s+[01]\s+\d[^;]*;")
# Chances that live recaptures would all look like live/dead pairs.
_REFUSED, _DOUBTED = 1e-4, 0.02


def refuse_by_statement(text: str, reading: Reading) -> None:
    """Program MARK's summary formats open with their name. Nests may go without."""
    head = re.sub(r"/\*.*?\*/", " ", text[:100_000], flags=re.DOTALL)
    if statement := _STATEMENT.search(head):
        raise reading.error(f"this is {_STATED[statement[1][0].lower()]}. {_NO_MODEL}")
    nests = [_NEST.fullmatch(line.strip()) for line in head.splitlines()[:50] if line.strip()]
    days = [tuple(map(int, nest.groups())) for nest in nests if nest]
    if len(days) == len(nests) > 1 and all(0 < a <= b <= c for a, b, c in days):
        raise reading.error(f"this is {_STATED['n']}. {_NO_MODEL}")


def refuse_by_headings(table: Table) -> None:
    if header_with(table, ("firstfound",), ("lastpresent",), ("lastchecked",)) is not None:
        raise table.reading.error(f"this is {_STATED['n']}. {_NO_MODEL}")


def check_live(data: HistoryData, coding: Coding) -> HistoryData:
    """Refuse MARK's LDLD histories, which have a live and a dead entry for each occasion."""
    if coding.live or data.occasions % 2 or not _are_pairs(data.histories[:1000] == 1):
        return data
    caught = data.histories == 1
    if not _are_pairs(caught):
        return data
    log_chance = _log_chance_of_pairs(caught.sum(axis=1), data.freq, data.occasions)
    alive, dead = caught[:, ::2], caught[:, 1::2]
    kind = "dead-recovery" if alive.sum(axis=1).max() < 2 else "known-fate"
    if kind == "known-fate" and (dead & ~alive).any():
        kind = "known-fate or joint live and dead-recovery"
    doubt = (
        f"these look like {kind} histories, with a pair of entries (live, dead) for each of "
        f"{data.occasions // 2} occasions: no animal is seen after an even entry. {_NO_MODEL} If "
        f"they are live recaptures on {data.occasions} occasions, give --live."
    )
    if log_chance < math.log(_REFUSED):
        raise InputError(f"{data.source}: {doubt}")
    if log_chance < math.log(_DOUBTED):
        return replace(data, warnings=(*data.warnings, doubt[0].upper() + doubt[1:]))
    return data


def _are_pairs(caught: np.ndarray) -> bool:
    """Whether every history is ``(00|10)*((01|11)(00)*)?``."""
    return not (
        np.logical_or.accumulate(caught[:, 1:-1:2], axis=1) & (caught[:, 2::2] | caught[:, 3::2])
    ).any()


def _log_chance_of_pairs(captures: np.ndarray, freq: np.ndarray, occasions: int) -> float:
    """If each animal's captures fell on occasions at random. Of the ways to place c captures on
    h pairs, C(h, c) have no even entry, and C(h + 1, c) end with their only one, for c above 1."""
    pairs, total = occasions // 2, 0.0
    for count, animals in enumerate(np.bincount(captures, freq)):
        if count > 1 and animals:
            ways = math.comb(pairs, count) + math.comb(pairs + 1, count)
            total += animals * (math.log(ways) - math.log(math.comb(occasions, count)))
    return total
