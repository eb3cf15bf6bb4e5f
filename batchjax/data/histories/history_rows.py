"""What every layout of capture histories has in common: strings, frequencies, groups, losses."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.histories import NOT_SAMPLED, HistoryData
from batchjax.data.limits import check_history_size
from batchjax.data.tables import cells, roles
from batchjax.data.tables.cells import DASH, NA, NUMBER
from batchjax.data.tables.occasions import warn_of_empty
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import Records
from batchjax.data.tables.table import Table
from batchjax.data.wording import counted, quoted
from batchjax.errors import InputError

LOST = 2  # in a matrix of histories on its way to ``assemble``: caught and not released
_YES, _NO = ("true", "t", "yes", "y", "x"), ("false", "f", "no", "n")
_CODES = np.zeros(256, np.int8)
_CODES[[ord("1"), ord("2"), ord(".")]] = 1, LOST, NOT_SAMPLED
_MANY_EMPTY = 0.2  # of the histories
_RETYPE = "Format the column as text and enter the histories again"


class Coding(NamedTuple):
    """What the user said of the histories: their length, the code of a loss, that they are live."""

    occasions: int | None = None
    loss: str | None = None
    live: bool = False

    @classmethod
    def parse(cls, occasions: Any, loss_code: Any, live: Any) -> "Coding":
        if occasions is not None and (not cells.spell(occasions).isdecimal() or int(occasions) < 2):
            raise InputError(f"--occasions must be 2 or more, not {quoted(occasions)}.")
        loss = None if loss_code is None else cells.label(cells.clean(cells.spell(loss_code)))
        if loss is not None and (loss in ("0", "1") or cells.classify(loss)[0] < NUMBER):
            raise InputError(f"--loss-code cannot be {quoted(loss)}, which has a meaning already.")
        return cls(None if occasions is None else int(occasions), loss, bool(live))


def from_strings(
    texts: Sequence[str], coding: Coding, place: Callable[[int], str], reading: Reading
) -> np.ndarray:
    """The matrix for histories such as ``0110.1``. ``place(i)`` names where history ``i`` is."""
    texts, occasions = [text.replace(" ", "") for text in texts], coding.occasions
    if all(re.fullmatch(r"1[01]*[.,]0+", text) for text in texts) and len(set(map(len, texts))) > 1:
        texts = [cells.label(text) for text in texts]  # numbers that were saved as 1011.0
    for i, text in enumerate(texts):
        before, code, after = text.partition(coding.loss or "-1")
        if not text or (before + after).strip("01."):
            raise InputError(f"{place(i)}: {_what_is_wrong(before + '1' * bool(code) + after)}")
        if "1" in after:
            raise InputError(f"{place(i)}: {quoted(text)} has a capture after its loss on capture.")
        if code:
            texts[i] = f"{before}{LOST}{after}"
    lengths = np.array([len(text) for text in texts])
    k = occasions or int(lengths.max())
    check_history_size(len(texts), k, reading.name)
    if (lengths != k).any():
        _check_lengths(texts, lengths, occasions, place)
        reading.note(
            f"Restored the leading zeros of {counted((lengths < k).sum(), 'history', 'histories')}."
        )
        texts = [text.zfill(k) for text in texts]
    elif occasions is None and len(texts) > 1 and all(text[0] == "1" for text in texts):
        reading.note(
            "Every history starts with 1. If a spreadsheet dropped leading zeros, give --occasions."
        )
    if k < 2:
        raise reading.error("its histories have one occasion, and at least 2 are needed.")
    return _CODES[np.frombuffer("".join(texts).encode(), np.uint8).reshape(-1, k)]


def _what_is_wrong(text: str) -> str:
    if not text:
        return "the history is blank."
    if re.fullmatch(r"\d[.,]?\d*[eE]\+?\d+", text):
        return (
            f"a spreadsheet turned this history into the number {quoted(text)}, which has lost "
            f"digits. {_RETYPE}."
        )
    at = next(j for j, c in enumerate(text) if c not in "01.")
    return (
        f"the history {quoted(text)} has {quoted(text[at])} at occasion {at + 1}. Only 1 (caught), "
        "0 (not caught) and . (not sampled) are read: there are no models for states or dead "
        "recoveries. For a loss on capture, make the frequency negative or give --loss-code."
    )


def _check_lengths(
    texts: Sequence[str], lengths: np.ndarray, occasions: int | None, place: Callable[[int], str]
) -> None:
    """Let unequal histories pass only if they are numbers whose zeros can be restored exactly."""
    k = occasions or int(lengths.max())
    numbers = all(text == "0" or (text[0] in "12" and "." not in text) for text in texts)
    if not numbers or lengths.max() > k:
        usual = occasions or int(np.bincount(lengths).argmax())
        i = int((lengths > k if numbers else lengths != usual).argmax())
        basis = "--occasions is" if occasions else "the others have"
        raise InputError(
            f"{place(i)}: the history {quoted(texts[i])} has {lengths[i]} occasions, but "
            f"{basis} {usual}."
        )
    # A spreadsheet keeps 15 digits and turns the rest into zeros.
    if lengths.max() > 15 and not any("1" in text[15:] for text in texts):
        i = int(lengths.argmax())
        raise InputError(
            f"{place(i)}: a spreadsheet seems to have turned the histories into numbers, and "
            f"{quoted(texts[i])} has lost its digits after the 15th. {_RETYPE}."
        )
    if occasions is None:
        i = int(lengths.argmin())
        raise InputError(
            f"{place(i)}: the history {quoted(texts[i])} is shorter than others and none starts "
            "with 0, so a spreadsheet seems to have turned them into numbers and dropped their "
            f"leading zeros. Give the number of occasions (--occasions {k}?) to restore them."
        )


def flags(table: Table) -> np.ndarray:
    """Each cell as 1 or 0, whether written as a number or a word; NaN for anything else."""
    used = np.zeros(len(table.words.texts), bool)
    used[table.codes] = True
    numbers = table.words.values
    values = np.where((numbers == 0) | (numbers == 1), numbers, np.nan).astype(np.float32)
    for code in np.flatnonzero(used & np.isnan(values)).tolist():
        word = table.words.texts[code].lower()
        values[code] = 1 if word in _YES else 0 if word in _NO else np.nan
    return values[table.codes]


def names_of(groups: Any) -> list[str]:
    if groups is None:
        return []
    items = groups.split(",") if isinstance(groups, str) else np.atleast_1d(groups).tolist()
    names = [cells.clean(str(item)) for item in items]
    if not all(names) or len(set(names)) < len(names):
        raise InputError(f"--groups needs names that are all different, not {quoted(groups)}.")
    return names


def find_group(records: Records, groups: Any) -> tuple[np.ndarray | None, dict[str, Any] | None]:
    """Each row's group, from the columns that ``groups`` names or else the one headed group, and
    each group's value in the named columns."""
    named: list[Table | None] = [records.need([name]) for name in names_of(groups)]
    columns = named or [records.find(roles.GROUP)]
    parts = []
    for column in filter(None, columns):
        column.refuse(np.isin(column.kinds, (DASH, NA)), "every row needs a group, but this is {}.")
        names, index = column.levels("group")
        parts.append(np.array(names, object)[index])
    if not parts:
        return None, None
    group = np.array([" ".join(names) for names in zip(*parts, strict=True)])
    values = [dict(zip(group.tolist(), part, strict=True)) for part in parts]
    return group, dict(zip(names_of(groups), values, strict=False)) or None


def find_losses(records: Records) -> np.ndarray:
    """Which rows a column such as ``lost`` marks."""
    column = records.find(roles.LOST)
    if column is None:
        return np.zeros(len(records.body), bool)
    values = flags(column)[:, 0]
    column.refuse(
        np.isnan(values) & (column.kinds[:, 0] >= NUMBER),
        "{} is not 1 or 0. This column says whether the animal was lost on capture.",
    )
    if (values == 1).any():
        name = quoted(records.names[records.body.columns.tolist().index(column.columns[0])])
        column.reading.note(f"The column {name} was read as marking losses on capture.")
    return values == 1


def covariate_columns(records: Records) -> dict[str, np.ndarray]:
    """The columns that are left. A slip in one that no model may use must not stop the reading."""
    found = {}
    for name, column in records.rest().items():
        if not column.codes.any():
            continue
        try:
            found[name] = column.variable()
        except InputError as error:
            column.reading.note(f"The column {quoted(name)} is not available to models: {error}")
    return found


def assemble(
    reading: Reading,
    layout: str,
    histories: np.ndarray,
    freq: np.ndarray,
    *,
    lost: np.ndarray | None = None,
    group: np.ndarray | None = None,
    covariates: dict[str, np.ndarray] | None = None,
    **occasions: Any,
) -> HistoryData:
    """The data without its rows of frequency 0. A negative frequency is a loss on capture."""
    keep = slice(None) if freq.all() else freq != 0
    lost = (freq < 0) if lost is None else lost | (freq < 0)
    if histories.max(initial=0) == LOST:
        lost = lost | (histories == LOST).any(axis=1)
        histories = np.minimum(histories, 1)
    if not freq.all():
        histories = histories[keep]
    histories.flags.writeable = False
    if not (histories.max(initial=0) == 1):
        raise reading.error("no animal in it was ever caught.")
    freq, group = np.abs(freq[keep]), None if group is None else group[keep]
    if layout != "events":
        _warn_of_zeros(reading, histories, freq, group, occasions.get("occasion_labels"))
    return HistoryData(
        histories,
        freq,
        lost=lost[keep],
        group=group,
        covariates={name: values[keep] for name, values in (covariates or {}).items()},
        layout=layout,
        **reading.told,
        **occasions,
    )


def _warn_of_zeros(
    reading: Reading,
    histories: np.ndarray,
    freq: np.ndarray,
    group: np.ndarray | None,
    labels: Sequence[str] | None,
) -> None:
    """Of many histories with no capture, and of occasions with none."""
    empty = freq[histories.max(axis=1) < 1].sum()
    if empty > 2 and empty >= _MANY_EMPTY * freq.sum():
        reading.warn(
            f"{empty:,.0f} of the {freq.sum():,.0f} histories have no capture, and were left out. "
            "So many empty histories suggest sites, not animals. If these are occupancy data, the "
            "estimates mean nothing: use an occupancy model."
        )
    index = np.zeros(len(freq), int) if group is None else np.unique(group, return_inverse=True)[1]
    catch = np.zeros((index.max() + 1, histories.shape[1]))
    for occasion, column in enumerate(histories.T):
        sampled = np.bincount(index, column != NOT_SAMPLED) > 0
        catch[:, occasion] = np.where(sampled, np.bincount(index, freq * (column == 1)), np.nan)
    warn_of_empty(reading, catch, labels, "write NA (or . in a string) for that occasion")
