"""Reading all that one analysis is given, with the reader's options."""

import inspect
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from batchjax.data.batch.trial import read_trial
from batchjax.data.covariates import read_columns, read_covariates
from batchjax.data.tables.roles import columns_of, parse_columns
from batchjax.data.times import parse_times
from batchjax.errors import InputError
from batchjax.options import refuse_unknown

T = TypeVar("T")
Arguments = ParamSpec("Arguments")

_SPELLING = ("encoding", "decimal", "date_order")
_TABLES = ("covariates.", "retention.")
_data_read: ContextVar[list[Any] | None] = ContextVar("data_read", default=None)


@cache
def keywords(*functions: Callable[..., Any]) -> tuple[str, ...]:
    """The names of the options that these calls take."""
    parameters = [x for each in functions for x in inspect.signature(each).parameters.values()]
    return tuple(each.name for each in parameters if each.kind is each.KEYWORD_ONLY)


def tells_what_was_read(analysis: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Put the data's warnings in an analysis's result, and their description on its error."""

    @wraps(analysis)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Any:
        if _data_read.get() is not None:
            return analysis(*arguments, **options)
        read: list[Any] = []
        token = _data_read.set(read)
        try:
            result: Any = analysis(*arguments, **options)
        except Exception as error:
            if read:
                error.add_note(read[0].describe())
            raise
        finally:
            _data_read.reset(token)
        if not (read and read[0].warnings):
            return result
        return replace(result, warnings=(*read[0].warnings, *result.warnings))

    return call


class Inputs:
    """The reader's ``options`` are for the data. Covariates and times, which may come from
    elsewhere, get those about spelling only if they cannot be read without them. A role such as
    ``covariates.date`` in ``columns`` is for the table of that option."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        given = dict(options or {})
        columns = parse_columns(given.get("columns"))
        self._other_columns = {x: columns.pop(x) for x in list(columns) if x.startswith(_TABLES)}
        given["columns"] = columns or None
        self.options = {name: x for name, x in given.items() if x is not None}

    @property
    def of_other_tables(self) -> dict[str, Any]:
        """The options that still matter once the data are read."""
        spelling = {name: value for name, value in self.options.items() if name in _SPELLING}
        return spelling | ({"columns": self._other_columns} if self._other_columns else {})

    def data(self, source: Any, reader: Callable[..., T], analysis: Callable[..., Any]) -> T:
        refuse_unknown(self.options, keywords(analysis, reader), analysis.__name__)
        unused = [name for name in self.options if name not in _SPELLING]
        data = reader(source, **self.options)
        if unused and data is source:
            raise InputError(
                f"{unused[0]} says how to read a file, and these data are read already. Give it "
                "where they are read."
            )
        if (read := _data_read.get()) is not None:
            read.append(data)
        return data

    def times(self, value: Any, occasions: int) -> np.ndarray | None:
        return None if value is None else self._read(("date_order",), parse_times, value, occasions)

    def covariates(self, source: Any) -> list[dict[str, list[Any]]] | None:
        read = partial(read_covariates, columns=self._columns_of("covariates"))
        return None if source is None else self._read(_SPELLING, read, source)

    def columns(self, source: Any) -> dict[str, np.ndarray] | None:
        return None if source is None else self._read(_SPELLING, read_columns, source)

    def trial(self, source: Any) -> dict[str, list[float]]:
        read = partial(read_trial, columns=self._columns_of("retention"))
        return self._read(_SPELLING, read, source)

    def _columns_of(self, table: str) -> dict[str, Any]:
        return columns_of(table, self._other_columns)

    def _read(self, names: tuple[str, ...], read: Callable[..., T], *arguments: Any) -> T:
        given = {name: self.options[name] for name in names if name in self.options}
        try:
            return read(*arguments)
        except InputError:
            if not given:
                raise
        return read(*arguments, **given)
