"""Reading all that one analysis is given, with the reader's options."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar

import numpy as np

from batchjax.data.batch import Batches
from batchjax.data.batch.trial import read_trial
from batchjax.data.covariates import read_columns, read_covariates
from batchjax.data.histories import HistoryData
from batchjax.data.times import parse_times
from batchjax.errors import InputError
from batchjax.options import refuse_unknown

T = TypeVar("T")

_SPELLING = ("encoding", "decimal", "date_order")


@cache
def keywords(*functions: Callable[..., Any]) -> tuple[str, ...]:
    """The names of the options that these calls take."""
    parameters = [x for each in functions for x in inspect.signature(each).parameters.values()]
    return tuple(each.name for each in parameters if each.kind is each.KEYWORD_ONLY)


class Inputs:
    """The reader's ``options`` are for the data. Covariates and times, which may come from
    elsewhere, get those about spelling only if they cannot be read without them."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = {name: x for name, x in (options or {}).items() if x is not None}

    @property
    def spelling(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name in _SPELLING}

    def data(self, source: Any, reader: Callable[..., T], analysis: Callable[..., Any]) -> T:
        refuse_unknown(self.options, keywords(analysis, reader), analysis.__name__)
        unused = [name for name in self.options if name not in _SPELLING]
        if unused and isinstance(source, Batches | HistoryData):
            raise InputError(
                f"{unused[0]} says how to read a file, and these data are read already. Give it "
                f"to {reader.__name__}."
            )
        return reader(source, **self.options)

    def times(self, value: Any, occasions: int) -> np.ndarray | None:
        return None if value is None else self._read(("date_order",), parse_times, value, occasions)

    def covariates(self, source: Any) -> list[dict[str, list[Any]]] | None:
        return None if source is None else self._read(_SPELLING, read_covariates, source)

    def columns(self, source: Any) -> dict[str, np.ndarray] | None:
        return None if source is None else self._read(_SPELLING, read_columns, source)

    def trial(self, source: Any) -> dict[str, list[float]]:
        return self._read(_SPELLING, read_trial, source)

    def _read(self, names: tuple[str, ...], read: Callable[..., T], *arguments: Any) -> T:
        given = {name: self.options[name] for name in names if name in self.options}
        try:
            return read(*arguments)
        except InputError:
            if not given:
                raise
        return read(*arguments, **given)
