"""Simulated data as text, in the layouts that the readers take."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax import atomic
from batchjax.data.batch import BatchData, Batches, MarkData
from batchjax.data.batch.log import log_table
from batchjax.data.histories import HistoryData
from batchjax.data.runs import RunData
from batchjax.data.types import Data
from batchjax.errors import InputError
from batchjax.options import choice

if TYPE_CHECKING:
    from batchjax.studies.simulate import Simulation

FORMAT = 1


def as_text(data: Data, layout: str | None = None) -> str:
    """The file that holds ``data``: by default a triangle, or a column for each occasion."""
    layouts: dict[str, Any] = {"columns": _columns, "ch": _ch, "inp": _inp}
    if isinstance(data, BatchData):
        layouts = {"triangle": _triangle, "square": _square, "long": _long, "marks": _marks}
    elif isinstance(data, MarkData):
        layouts = {"marks": _marks}
    elif isinstance(data, RunData):
        layouts = {"lags" if data.longest_lag else "diagonal": _strata}
    lines = layouts[choice("layout", layout or next(iter(layouts)), layouts)](data)
    return "".join(f"{line}\n" for line in lines)


def save_simulation(
    simulation: Simulation, out: str | os.PathLike[str], layout: str | None, force: bool
) -> None:
    """Write the data, the true values and the settings."""
    files = {
        "data.inp" if layout == "inp" else "data.csv": as_text(simulation.data, layout),
        "truth.csv": simulation.truth.to_csv(index=False, float_format="%.13g"),
        "settings.json": json.dumps({"format": FORMAT, **simulation.settings}, indent=1) + "\n",
    }
    if isinstance(trial := simulation.options.get("retention"), dict):
        rows = [trial, *zip(*trial.values(), strict=True)]
        files["retention.csv"] = "".join(f"{_row(row)}\n" for row in rows)
    taken = [Path(out, name) for name in dict.fromkeys(["data.csv", "data.inp", *files])]
    taken = [path for path in taken if os.path.lexists(path)]
    if taken and not force:
        raise InputError(f"{taken[0]} exists. Choose another --out, or replace it with --force.")
    for name, text in files.items():
        atomic.write(Path(out, name), text.encode())
    for path in taken:
        if path.name not in files:  # data in the other layout would not match the new truth
            path.unlink()


def _row(*parts: Iterable[Any]) -> str:
    return ",".join(x if isinstance(x, str) else f"{x:.0f}" for part in parts for x in part)


def _triangle(data: BatchData) -> Iterator[str]:
    yield _row(["release"], range(1, data.occasions + 1))
    for i, marked in enumerate(data.releases):
        yield _row([i + 1], [""] * i, [marked], data.recaptures[i, i + 1 :])
    if data.caught is not None:
        yield _row(["caught"], data.caught)


def _square(data: BatchData) -> Iterator[str]:
    if data.caught is None:
        raise InputError("The square layout holds total catches, so it needs N, not releases.")
    yield _row(data.caught)
    for marked, recaptures in zip(data.releases[:-1], data.recaptures, strict=False):
        yield _row([marked], recaptures[1:])


def _long(data: BatchData) -> Iterator[str]:
    yield "release,occasion,count"
    counts = data.recaptures + np.diag(data.releases)
    for i, j in zip(*np.triu_indices(data.occasions), strict=True):
        yield _row([i + 1, j + 1, counts[i, j]])


def _marks(data: Batches) -> Iterator[str]:
    yield from log_table(data).to_csv(index=False, float_format="%.0f", na_rep="NA").splitlines()


def _strata(data: RunData) -> Iterator[str]:
    yield from data.table().to_csv(index=False, float_format="%.0f", na_rep="NA").splitlines()


def _strings(data: HistoryData) -> Iterator[tuple[str, int]]:
    for history, freq in zip(data.histories + ord("0"), data.freq, strict=True):
        yield history.tobytes().decode(), freq


def _columns(data: HistoryData) -> Iterator[str]:
    names = [f"t{j + 1}" for j in range(data.occasions)]
    if data.periods:  # the reader takes the periods from such headings
        names = [f"p{i}_{j + 1}" for i, size in enumerate(data.periods, 1) for j in range(size)]
    yield _row(names, ["freq"])
    yield from (f"{','.join(history)},{freq}" for history, freq in _strings(data))


def _ch(data: HistoryData) -> Iterator[str]:
    yield "ch,freq"
    yield from (f'"{history}",{freq}' for history, freq in _strings(data))


def _inp(data: HistoryData) -> Iterator[str]:
    yield from (f"{history} {freq};" for history, freq in _strings(data))
