"""A result as HTML: a page that stands alone, or a fragment for a notebook."""

from __future__ import annotations

import base64
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from batchjax.data.batch import BatchData, MarkData
from batchjax.data.batch.log import log_table
from batchjax.data.histories import NOT_SAMPLED, HistoryData
from batchjax.data.runs import RunData
from batchjax.data.single_mark import SingleMarkData
from batchjax.data.types import Data
from batchjax.report import outline
from batchjax.report.labels import printable
from batchjax.report.tables import MISSING, TextTable, cells, phrase

if TYPE_CHECKING:
    from batchjax.inference.result import Result

_PAGE_ROWS = 1000
_NOTEBOOK_ROWS = 100
_WIDEST_TRIANGLE = 40
_MOST_TRIANGLES = 12
_FOR_PROGRAMS = ("draws", "quantities")


def fragment(result: Result) -> str:
    """What ``summary`` says, for a notebook. It takes its colours from the page around it."""
    return _templates().get_template("fragment.html").render(_contents(result, _NOTEBOOK_ROWS))


def page(result: Result, images: dict[str, bytes]) -> str:
    """The report, with ``images`` inside it. It has no script and fetches nothing."""
    from batchjax.report.methods import describe_method
    from batchjax.report.plots import caption

    shown = outline.key_tables(result).keys() - {"alive"}  # its plot stands in for it
    further = {"coefficients": result.coefficients, **result.tables}
    paragraph, references = describe_method(result)
    return (
        _templates()
        .get_template("page.html")
        .render(
            _contents(result, _PAGE_ROWS),
            source=getattr(result.data, "source", None),
            counts=_counts(result.data),
            plots={
                kind: {"png": base64.b64encode(image).decode(), "caption": caption(kind)}
                for kind, image in images.items()
            },
            further=[
                _table(name, table, _PAGE_ROWS)
                for name, table in further.items()
                if table is not None and not table.empty and name not in (*shown, *_FOR_PROGRAMS)
            ],
            paragraph=paragraph,
            references=references,
            options=outline.flatten(result.model),
            diagnostics=outline.flatten(result.diagnostics),
            provenance=outline.flatten(result.provenance),
        )
    )


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("batchjax.report"),
        autoescape=True,
        finalize=lambda value: printable(value, lines=True) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _contents(result: Result, rows: int) -> dict[str, Any]:
    estimates = _table("estimates", result.estimates, rows)
    return {
        "title": outline.title(result),
        "converged": result.converged,
        "read": outline.what_was_read(result),
        "warnings": result.warnings,
        "facts": outline.facts(result),
        "estimates": estimates | {"heading": outline.estimates_heading(result)},
        "glossary": outline.glossary(result),
        "tables": {n: _table(n, table, rows) for n, table in outline.key_tables(result).items()},
    }


def _table(name: str, table: pd.DataFrame, rows: int) -> dict[str, Any]:
    return {"heading": outline.heading(name), "cells": cells(table.head(rows)), "total": len(table)}


def _counts(data: Data | None) -> list[dict[str, Any]]:
    """The data as a reader would check it against the field sheet."""
    if data is None:
        return []
    if isinstance(data, SingleMarkData):
        return []  # the table of samples has them
    if isinstance(data, RunData):
        return [_table("counts by stratum", data.table(), _PAGE_ROWS)]
    occasions = list(data.occasion_labels or map(str, range(1, data.occasions + 1)))
    if isinstance(data, HistoryData):
        caught = data.histories == 1
        first = caught & (caught.cumsum(axis=1) == 1)
        totals = {"caught": data.freq @ caught, "caught for the first time": data.freq @ first}
        if (data.histories == NOT_SAMPLED).any():
            totals["not sampled"] = data.freq @ (data.histories == NOT_SAMPLED)
        table = pd.DataFrame({"occasion": occasions, **totals})
        return [_table("animals by occasion", table, _PAGE_ROWS)]
    if isinstance(data, MarkData) or data.removed is not None:
        return [_table("counts by occasion and mark", log_table(data), _PAGE_ROWS)]
    releases, recaptures, total = data.counts
    if data.occasions > _WIDEST_TRIANGLE or len(releases) > _MOST_TRIANGLES:
        totals = {"marked": releases.sum(axis=0), "recaptured": np.nansum(recaptures, axis=(0, 1))}
        totals |= {} if total is None else {"caught": total.sum(axis=0)}
        table = pd.DataFrame({"occasion": occasions, **totals})
        return [_table("counts by occasion", table, _PAGE_ROWS)]
    return [_triangle(data, group, occasions) for group in range(len(releases))]


def _triangle(data: BatchData, group: int, occasions: list[str]) -> dict[str, Any]:
    releases, recaptures, caught = data.counts
    names = data.cohort_labels or [str(i + 1) for i in range(data.occasions)]
    rows = [
        [name, *[""] * i, *map(phrase, [releases[group, i], *recaptures[group, i, i + 1 :]])]
        for i, name in enumerate(names)
    ]
    if caught is not None:
        rows.append(["caught", *map(phrase, caught[group])])
    heading = "Numbers marked (first in each row) and recaptured"
    if any(MISSING in row[1:] for row in rows):
        heading += "; a dash is a count not taken"
    return {
        "heading": f"{data.groups[group]}: {heading}" if data.groups else heading,
        "cells": TextTable(["release", *occasions], rows, [False] + [True] * len(occasions)),
        "total": len(rows),
    }
