"""Writes a result, its tables, plots and report into a folder."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from batchjax.errors import InputError
from batchjax.progress import shows_progress
from batchjax.report.labels import inert

if TYPE_CHECKING:
    import pandas as pd

    from batchjax.inference.result import Result

RESULT = "result.json"
REPORT = "report.html"
_ALWAYS = (RESULT, REPORT, "estimates.csv")


def check(out: str | os.PathLike[str], *, force: bool = False) -> None:
    """Refuse a folder that ``save`` would refuse, before any work is done. Changes nothing."""
    folder = Path(out)
    try:
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"{nearest} is not a folder, so --out cannot write to {folder}")
        _check_free(folder, _ALWAYS, force)
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _unwritable(folder, error) from error


@shows_progress("Saving")
def save(result: Result, out: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write every file or none. Files in ``out`` that belong to no result are left alone."""
    folder = Path(out)
    check(folder, force=force)
    files = _render(result)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".batchjax-", dir=folder) as staging:
            for name, content in files.items():
                with open(Path(staging, name), "wb") as stream:
                    stream.write(content)
                    stream.flush()
                    os.fsync(stream.fileno())
            _check_free(folder, files, force)
            _swap(Path(staging), folder, list(files), result)
    except OSError as error:
        raise _unwritable(folder, error) from error


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"{folder}: cannot write the result there: {error.strerror or error}")


def _check_free(folder: Path, names: Iterable[str], force: bool) -> None:
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"{path} is a folder, and is in the way. Choose another --out.")
        if not force and os.path.lexists(path):
            raise InputError(f"{path} exists. Choose another --out, or replace it with --force.")


def _swap(staging: Path, folder: Path, names: list[str], result: Result) -> None:
    """Move the old result aside and the new one in, or undo it all.

    ``result.json`` leaves first and arrives last, so the files beside one always belong to it.
    """
    aside = staging / "replaced"
    aside.mkdir()
    old = dict.fromkeys([RESULT, *names, *_files_of_saved_result(folder, result)])
    moves = [(folder / name, aside / name) for name in old if (folder / name).is_file()]
    moves += [(staging / name, folder / name) for name in sorted(names, key=RESULT.__eq__)]
    started = []
    try:
        for source, target in moves:
            started.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(started):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise


def _files_of_saved_result(folder: Path, new: Result) -> list[str]:
    """The tables and plots of the result being replaced, which must not outlive it."""
    from batchjax.report.plots import kinds
    from batchjax.report.saved import read_fields

    try:
        old = replace(new, **read_fields(folder / RESULT))
    except InputError:
        return []
    return [*_tables(old), *(f"{kind}.png" for kind in kinds(old))]


def _render(result: Result) -> dict[str, bytes]:
    from batchjax.report.html import page
    from batchjax.report.plots import images

    plots = images(result)
    files = {name: _csv(table) for name, table in _tables(result).items()}
    files |= {f"{kind}.png": image for kind, image in plots.items()}
    return files | {REPORT: page(result, plots).encode(), RESULT: f"{result.to_json()}\n".encode()}


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    """Every table under a file name that is safe, and distinct even where case is ignored."""
    own = {"estimates": result.estimates, "coefficients": result.coefficients, "vcov": result.vcov}
    files: dict[str, pd.DataFrame] = {}
    for name, table in [*own.items(), *result.tables.items()]:
        stem = re.sub(r"[^a-z0-9_]+", "_", str(name).lower())[:80] or "table"
        while f"{stem}.csv" in files:
            stem += "_"
        if table is not None:
            files[f"{stem}.csv"] = table
    return files


def _csv(table: pd.DataFrame) -> bytes:
    from batchjax.report.tables import with_index

    def defuse(value: Any) -> Any:
        return inert(value) if isinstance(value, str) else value

    table = with_index(table).rename(columns=defuse)
    for position, (_, column) in enumerate(list(table.items())):
        if column.dtype.kind not in "biufM":
            table.isetitem(position, column.astype(object).map(defuse))
    # With both characters as the line end, a label that holds either one is quoted.
    text = table.to_csv(index=False, lineterminator="\r\n")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
