"""The one table reader: a file, standard input, a frame or an array becomes a ``Table``."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.limits import MAX_FILE_BYTES, MAX_TABLE_CELLS, check_limit
from batchjax.data.tables import cells, delimited, workbook
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.table import Table
from batchjax.data.wording import quoted
from batchjax.errors import InputError

Rows = Iterator[tuple[int, list[str]]]


class Loaded(NamedTuple):
    """A source that one reader has opened and passes to another: a pipe can be read only once."""

    content: Table | str
    reading: Reading


def read_table(source: Any, reading: Reading) -> Table:
    return as_table(load(source, reading), reading)


def as_table(loaded: Table | str, reading: Reading) -> Table:
    return delimited.read_text(loaded, reading) if isinstance(loaded, str) else loaded


def load(source: Any, reading: Reading) -> Table | str:
    """The source's table, or its text if it is a text file. Fills in the name and the form."""
    if isinstance(source, Loaded):
        vars(reading).update(vars(source.reading))
        content = source.content
        return content if isinstance(content, str) else replace(content, reading=reading)
    if isinstance(source, str | os.PathLike) or hasattr(type(source), "read"):
        raw = _read_bytes(source, reading)
        if raw.startswith(workbook.SIGNATURES):
            return workbook.read_workbook(raw, reading)
        if reading.sheet is not None:
            raise reading.error("--sheet was given, but this is not an xlsx, xls or ods workbook.")
        return delimited.decode(raw, reading)
    if hasattr(source, "to_frame") and not hasattr(source, "columns"):
        source = source.to_frame()
    if hasattr(source, "iloc"):
        reading.name, reading.form = "the data frame", "frame"
        return Table.from_rows(_frame_rows(source, reading), reading)
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        reading.name, reading.form = "the table", "frame"
        return Table.from_rows(_mapping_rows(source, reading), reading)
    if isinstance(source, list | tuple) or hasattr(source, "__array__"):
        reading.name, reading.form = "the array", "array"
        return Table.from_rows(_array_rows(source, reading), reading)
    raise InputError(
        f"Cannot read data from a {type(source).__name__}. Give a path, '-' for standard input, "
        "a pandas frame or a NumPy array."
    )


def _read_bytes(source: Any, reading: Reading) -> bytes:
    try:
        if isinstance(source, str) and source == "-":
            reading.name = "standard input"
            raw = _read_in_pieces(getattr(sys.stdin, "buffer", sys.stdin))
        elif isinstance(source, str | os.PathLike):
            reading.name = os.fspath(source)
            path = Path(os.path.expanduser(source))
            check_limit(path.stat().st_size, MAX_FILE_BYTES, "bytes", reading.name)
            with path.open("rb") as file:
                raw = _read_in_pieces(file)
        else:
            reading.name = str(getattr(source, "name", "the stream"))
            raw = _read_in_pieces(source)
        if isinstance(raw, str):
            raw, reading.encoding = raw.encode(errors="replace"), "utf-8"
        elif raw.startswith(b"\x1f\x8b"):
            raw = _read_in_pieces(gzip.GzipFile(fileobj=io.BytesIO(raw)))
    except FileNotFoundError:
        raise InputError(f"{reading.name or quoted('')}: there is no such file.") from None
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise reading.error(f"it cannot be read ({cause}).") from None
    if len(raw) > MAX_FILE_BYTES:
        raise reading.error(f"it is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    return raw


def _read_in_pieces(file: Any) -> Any:
    """Read to the end or just past the limit: a pipe does not tell its size beforehand."""
    pieces, size = [], 0
    while size <= MAX_FILE_BYTES and (piece := file.read(1 << 22)):
        pieces.append(piece)
        size += len(piece)
    return pieces[0][:0].join(pieces) if pieces else b""  # text or bytes, as the file gives


def _spelled(values: Any) -> list[str]:
    if isinstance(values, np.ndarray):
        if values.dtype.kind == "M":
            values = values.astype("datetime64[s]")
        values = values.tolist()
    return [cells.spell(value) for value in values]


def _frame_rows(frame: Any, reading: Reading) -> Rows:
    check_limit(frame.size, MAX_TABLE_CELLS, "cells", reading.name)
    names = [name[-1] if isinstance(name, tuple) else name for name in frame.columns]
    header = ["" if name.startswith("Unnamed: ") else name for name in _spelled(names)]
    columns = [frame.iloc[:, c].tolist() for c in range(len(names))]
    index = frame.index
    # Unnamed whole numbers are only what is left of a row's position.
    if any(index.names) or index.dtype.kind not in "iu":
        header = [*_spelled(index.names), *header]
        columns = [*(index.get_level_values(i).tolist() for i in range(index.nlevels)), *columns]
    first = len(header) - len(names) + 1
    reading.factors = tuple(c for c, x in enumerate(frame.dtypes, first) if x.name == "category")
    if names != list(range(len(names))) or len(header) > len(names):
        yield 0, header
    yield from enumerate(map(_spelled, zip(*columns, strict=True)), 1)


def _mapping_rows(mapping: Mapping[Any, Any], reading: Reading) -> Rows:
    columns = []
    for name, values in mapping.items():
        values = np.asarray(values) if hasattr(values, "__array__") else values
        if np.ndim(np.array(values, object)) != 1:
            raise reading.error(f"{quoted(name)} must be a sequence with one value for each row.")
        columns.append([text or "NA" for text in _spelled(values)])
        if len(columns[-1]) != len(columns[0]):
            raise reading.error(
                f"{quoted(name)} has {len(columns[-1])} values, but "
                f"{quoted(next(iter(mapping)))} has {len(columns[0])}."
            )
    yield 0, _spelled(mapping)
    yield from enumerate(map(list, zip(*columns, strict=True)), 1)


def _array_rows(rows: Any, reading: Reading) -> Rows:
    if hasattr(rows, "__array__"):
        rows = rows if isinstance(rows, np.ma.MaskedArray) else np.asarray(rows)
        if rows.ndim not in (1, 2):
            raise reading.error(f"it must have 2 dimensions, not shape {rows.shape}.")
        check_limit(rows.size, MAX_TABLE_CELLS, "cells", reading.name)
    for number, row in enumerate(rows, 1):
        values = row if isinstance(row, list | tuple | np.ndarray) else [row]
        blank = [isinstance(value, str) for value in values]
        texts = zip(_spelled(values), blank, strict=True)
        yield number, [text if text or is_text else "NA" for text, is_text in texts]
