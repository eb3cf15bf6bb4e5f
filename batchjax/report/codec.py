"""Turns values into plain JSON and back, without loss.

``encode`` gives a value that any JSON reader can use, and a separate note of the types that JSON
lacks (tuples, arrays, frames, infinities). The note is None where the value needs none.
"""

import datetime
import math
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path, PurePath
from typing import Any, get_args

import numpy as np
import pandas as pd

from batchjax.data.types import Data

Note = dict[str, Any] | None

_DATA: dict[str, Any] = {kind.__name__: kind for kind in get_args(Data)}
# Left out where they are empty, so that release 0.1 can still read such data.
_LATER_FIELDS = {"removed", "covariates", "warnings", "group_columns"}
_DATES: dict[str, Any] = {"datetime": datetime.datetime, "date": datetime.date}
_MISSING: dict[str, Any] = {"NA": pd.NA, "NaT": pd.NaT}
_ELEMENTS: dict[str, set[type]] = {
    "b": {bool},
    "i": {int},
    "u": {int},
    "f": {int, float, type(None)},
    "M": {str, type(None)},
}


def encode(value: Any) -> tuple[Any, Note]:
    """The plain form of ``value``, and the note that restores it."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value, None
    if isinstance(value, float):
        if math.isfinite(value):
            return value, None
        return None, {"type": "float", "value": repr(value)}
    if value is pd.NA or value is pd.NaT:
        return None, {"type": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.DataFrame):
        return _encode_frame(value)
    if isinstance(value, Mapping):
        return _encode_mapping(value)
    if isinstance(value, list | tuple):
        plain, items = _encode_items(enumerate(value))
        kind = "list" if isinstance(value, list) else "tuple"
        return plain, _note(kind, items=items) if items or kind == "tuple" else None
    if isinstance(value, Data):
        arguments = {
            field.name: getattr(value, field.name) for field in fields(value) if field.init
        }
        for name in _LATER_FIELDS & arguments.keys():
            if arguments[name] is None or not len(arguments[name]):
                del arguments[name]
        plain, note = encode(arguments)
        return plain, _note(type(value).__name__, fields=note)
    if isinstance(value, datetime.date):
        kind = "datetime" if isinstance(value, datetime.datetime) else "date"
        return value.isoformat(), {"type": kind}
    if isinstance(value, PurePath):
        return str(value), {"type": "path"}
    if hasattr(value, "__array__"):
        return _encode_array(np.asarray(value))
    raise TypeError(f"a {type(value).__name__} cannot be saved in a result")


def decode(plain: Any, note: Note) -> Any:
    """Undo ``encode``. Builds only the types named here, and runs nothing from the file."""
    if note is None:
        return plain
    kind, items = note["type"], note.get("items", {})
    if kind == "float":
        return float(note["value"])
    if kind in ("list", "tuple"):
        values = [decode(item, items.get(str(i))) for i, item in enumerate(_listed(plain))]
        return values if kind == "list" else tuple(values)
    if kind == "dict":
        values = [decode(item, items.get(key)) for key, item in plain.items()]
        keys = decode(*note["keys"]) if "keys" in note else plain
        return dict(zip(keys, values, strict=True))
    if kind == "array":
        return _decode_array(plain, note)
    if kind in ("records", "matrix"):
        return _decode_frame(plain, note)
    if kind in _DATA:
        return _DATA[kind](**decode(plain, note.get("fields")))
    if kind in _DATES:
        return _DATES[kind].fromisoformat(plain)
    if kind in _MISSING:
        return _MISSING[kind]
    if kind == "path":
        return Path(plain)
    raise ValueError(f"unknown type {kind!r}")


def _note(kind: str, **parts: Any) -> dict[str, Any]:
    return {"type": kind} | {name: part for name, part in parts.items() if part}


def _listed(plain: Any) -> list[Any]:
    if not isinstance(plain, list):
        raise TypeError(f"a list was expected, not {type(plain).__name__}")
    return plain


def _encode_items(pairs: Any) -> tuple[list[Any], dict[str, Note]]:
    encoded = [(key, *encode(item)) for key, item in pairs]
    return [plain for _, plain, _ in encoded], {str(key): note for key, _, note in encoded if note}


def _encode_mapping(value: Mapping[Any, Any]) -> tuple[Any, Note]:
    names = [str(key) for key in value]
    if len(set(names)) < len(names):
        raise TypeError("keys that read the same cannot be saved in a result")
    plain, items = _encode_items(value.items())
    keys = None if all(isinstance(key, str) for key in value) else encode(list(value))
    note = _note("dict", items=items, keys=keys) if items or keys else None
    return dict(zip(names, plain, strict=True)), note


def _encode_array(array: np.ndarray) -> tuple[Any, dict[str, Any]]:
    kind, items = array.dtype.kind, {}
    if kind == "f":
        plain = np.where(np.isfinite(array), array.astype(object), None)  # type: ignore[call-overload]
        items = {str(i): encode(array.flat[i])[1] for i in np.flatnonzero(np.isinf(array))}
    elif kind == "O":
        flat, items = _encode_items(enumerate(array.flat))
        plain = np.fromiter(flat, object, array.size).reshape(array.shape)
    elif kind == "M":
        plain = np.where(np.isnat(array), None, array.astype(str))  # type: ignore[call-overload]
    elif kind in "biuU":
        plain = array
    else:
        raise TypeError(f"an array of {array.dtype} cannot be saved in a result")
    dtype = "unicode" if kind == "U" else array.dtype.name
    shape = None if array.ndim == 1 else {"shape": list(array.shape)}
    return plain.tolist(), _note("array", dtype=dtype, items=items) | (shape or {})


def _decode_array(plain: Any, note: dict[str, Any]) -> np.ndarray:
    shape = note["shape"] if "shape" in note else [len(_listed(plain))]
    flat = [plain]
    for length in shape:
        if any(len(_listed(row)) != length for row in flat):
            raise ValueError("an array does not have its stated shape")
        flat = [item for row in flat for item in row]
    for position, item in note.get("items", {}).items():
        flat[int(position)] = decode(flat[int(position)], item)
    if note["dtype"] == "object":
        return np.fromiter(flat, object, len(flat)).reshape(shape)
    if note["dtype"] == "unicode":
        return np.array(flat, dtype=str).reshape(shape)
    dtype = np.dtype(note["dtype"])
    # NumPy would turn "12" into a number, 1.5 into 1 and null into False without a word.
    if dtype.kind not in _ELEMENTS or not set(map(type, flat)) <= _ELEMENTS[dtype.kind]:
        raise ValueError(f"an array holds values that are not {dtype.name}")
    return np.array(flat, dtype=dtype).reshape(shape)


def _encode_column(column: Any) -> tuple[list[Any], dict[str, Any]]:
    if isinstance(column.dtype, np.dtype):
        return _encode_array(column.to_numpy())
    plain, items = _encode_items(enumerate(column.array.to_numpy(dtype=object, na_value=None)))
    note = _note("column", dtype=column.dtype.name, items=items)
    if isinstance(column.dtype, pd.CategoricalDtype):
        note |= {"categories": _encode_index(column.dtype.categories)}
        note |= {"ordered": bool(column.dtype.ordered)}
    return plain, note


def _decode_column(plain: list[Any], note: dict[str, Any]) -> pd.Series:
    if note["type"] == "array":
        array = _decode_array(plain, note)
        return pd.Series(array, dtype=array.dtype)
    dtype = note["dtype"]
    if dtype == "category":
        dtype = pd.CategoricalDtype(_decode_index(*note["categories"]), note["ordered"])
    return pd.Series(decode(plain, note | {"type": "list"}), dtype=dtype)


def _encode_index(index: pd.Index) -> tuple[list[Any], dict[str, Any]]:
    levels = [_encode_column(index.get_level_values(i)) for i in range(index.nlevels)]
    plain = [list(row) for row in zip(*(values for values, _ in levels), strict=True)]
    note = {"names": encode(list(index.names))[0], "levels": [note for _, note in levels]}
    return (plain if index.nlevels > 1 else levels[0][0]), note


def _decode_index(plain: list[Any], note: dict[str, Any]) -> pd.Index:
    if len(note["levels"]) == 1:
        return pd.Index(_decode_column(plain, note["levels"][0]), name=note["names"][0])
    levels = [_decode_column([row[i] for row in plain], n) for i, n in enumerate(note["levels"])]
    return pd.MultiIndex.from_arrays(levels, names=note["names"])


def _encode_frame(frame: pd.DataFrame) -> tuple[Any, Note]:
    """A list of rows by column name, or index, columns and values where the index matters."""
    columns = [_encode_column(column) for _, column in frame.items()]
    rows = [[values[i] for values, _ in columns] for i in range(len(frame))]
    notes = [note for _, note in columns]
    names = list(frame.columns)
    named = frame.columns.is_unique and all(isinstance(name, str) for name in names)
    counted = frame.index.equals(pd.RangeIndex(len(frame)))
    if named and counted and frame.index.name is None and frame.columns.name is None:
        records = [dict(zip(names, row, strict=True)) for row in rows]
        return records, {"type": "records", "names": names, "values": notes}
    index, index_note = _encode_index(frame.index)
    header, header_note = _encode_index(frame.columns)
    note = {"type": "matrix", "index": index_note, "columns": header_note, "values": notes}
    return {"index": index, "columns": header, "values": rows}, note


def _decode_frame(plain: Any, note: dict[str, Any]) -> pd.DataFrame:
    if note["type"] == "records":
        rows = [[row[name] for name in note["names"]] for row in _listed(plain)]
        index, header = pd.RangeIndex(len(rows)), note["names"]
    else:
        rows = plain["values"]
        index = _decode_index(plain["index"], note["index"])
        header = _decode_index(plain["columns"], note["columns"])
    columns = {i: _decode_column([row[i] for row in rows], n) for i, n in enumerate(note["values"])}
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))
    frame.index = index
    frame.columns = header if len(header) or note["type"] == "matrix" else pd.RangeIndex(0)
    return frame
