"""A result as a versioned JSON document."""

from __future__ import annotations

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from batchjax.data.types import Data
from batchjax.errors import InputError
from batchjax.report.codec import decode, encode

if TYPE_CHECKING:
    from batchjax.inference.result import Result

FORMAT = 1
MAX_BYTES = 2**30

# The document's keys in order, each with the type that it must have once restored.
_FIELDS: dict[str, Any] = {
    "analysis": str,
    "method": str,
    "converged": bool,
    "loglik": float | int | None,
    "aic": float | int | None,
    "n_parameters": int | None,
    "estimates": pd.DataFrame,
    "warnings": tuple | list,
    "coefficients": pd.DataFrame | None,
    "vcov": pd.DataFrame | None,
    "tables": Mapping,
    "model": Mapping,
    "data": Data | None,
    "diagnostics": Mapping,
    "provenance": Mapping,
}


def to_json(result: Result) -> str:
    """Strict JSON: what is missing or infinite is null, and ``types`` restores the rest."""
    plain, note = encode({name: getattr(result, name) for name in _FIELDS})
    document = {"format": FORMAT, **plain, "types": (note or {})["items"]}
    lines = [f"  {json.dumps(key)}: {_spell(key, value)}" for key, value in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}"


def _spell(key: str, value: Any) -> str:
    """One line for each key, and for each estimate and warning, so that people can read it."""
    if key in ("estimates", "warnings", "coefficients") and value and isinstance(value, list):
        return "[\n" + ",\n".join(f"    {_spell('', row)}" for row in value) + "\n  ]"
    return json.dumps(value, allow_nan=False)


def read_fields(path: str | PathLike[str]) -> dict[str, Any]:
    """The checked fields of a saved result."""
    file = Path(path)
    try:
        file = file / "result.json" if file.is_dir() else file
        if file.stat().st_size > MAX_BYTES:
            raise InputError(f"{file}: larger than the limit of 1 GiB for a saved result")
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}") from error
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file}: damaged, or not a JSON file: {error}") from error
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{file}: not a batchjax result: it has no format number")
    if version > FORMAT:
        raise InputError(
            f"{file}: saved in format {version} by a newer batchjax; this one reads format "
            f"{FORMAT}. Upgrade batchjax to load it."
        )
    return {name: _restore(document, name, file) for name in _FIELDS}


def _restore(document: dict[str, Any], name: str, file: Path) -> Any:
    for key in (name, "types"):
        if key not in document:
            raise InputError(f"{file}: damaged: '{key}' is missing")
    try:
        value = decode(document[name], document["types"].get(name))
    except Exception as error:  # NumPy and pandas refuse damaged values in many ways.
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{file}: damaged in '{name}': {cause}") from error
    sound = isinstance(value, _FIELDS[name])
    if sound and name == "tables":
        sound = all(isinstance(table, pd.DataFrame) for table in value.values())
    if sound and name == "warnings":
        sound = all(isinstance(warning, str) for warning in value)
    if not sound:
        raise InputError(f"{file}: damaged in '{name}': it holds the wrong kind of value")
    return value
