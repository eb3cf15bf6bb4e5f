"""The times of the occasions, as given in ``--times``."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from batchjax.data.checks import checked_times
from batchjax.data.tables import cells, dates
from batchjax.data.wording import quoted
from batchjax.errors import InputError
from batchjax.options import choice_or_none


def parse_times(value: Any, occasions: int, *, date_order: str | None = None) -> np.ndarray:
    """Strictly increasing times, one for each occasion.

    ``value`` holds numbers or dates, as a sequence or as a string with commas between them.
    Dates become days since the first.
    """
    order = choice_or_none("--date-order", date_order, dates.ORDERS)
    texts = _texts(value)
    if len(texts) != occasions:
        gaps = " Give the times, not the gaps between them." if len(texts) == occasions - 1 else ""
        raise InputError(
            f"--times needs one value for each of the {occasions} occasions, but has "
            f"{len(texts)}.{gaps}"
        )
    read = [cells.classify(text) for text in texts]
    numbers = [kind == cells.NUMBER for kind, _ in read]
    if all(numbers) and not all(map(dates.is_date, texts)):
        return checked_times([number for _, number in read], occasions)
    for j, text in enumerate(texts):
        if not numbers[j] and not dates.is_date(text):
            raise InputError(f"--times, value {j + 1}: {quoted(text)} is not a number or a date.")
    seconds = dates.read_dates(texts, order, lambda j: f"--times, value {j + 1}", [])
    return checked_times((seconds - seconds[0]) / 86400, occasions)


def _texts(value: Any) -> list[str]:
    if isinstance(value, str):
        # The comma in "April 3, 2020" does not end a value.
        text = re.sub(r"([a-zA-Z]{3}\.? \d{1,2}), ?(\d{4})\b", r"\1 \2", value.strip(" ,;"))
        value = text.split(";") if ";" in text else text.split(",") if "," in text else text.split()
    elif hasattr(value, "__array__"):
        array = np.atleast_1d(np.asarray(value))
        if array.dtype.kind == "m":
            array = array / np.timedelta64(1, "D")
        value = (array.astype("datetime64[s]") if array.dtype.kind == "M" else array).tolist()
    if not isinstance(value, Iterable):
        raise InputError(f"--times must be a list of numbers or dates, not {quoted(value)}.")
    return [cells.clean(cells.spell(item)) for item in value]


def period_times(times: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
    """Each primary period's time, which is the mean of its occasions'."""
    return np.add.reduceat(times, np.cumsum(lengths) - lengths) / lengths
