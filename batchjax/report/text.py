"""A result as plain text."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from batchjax.report import outline
from batchjax.report.labels import printable
from batchjax.report.tables import plain_table

if TYPE_CHECKING:
    from batchjax.inference.result import Result

_MOST_ROWS = 100
_WIDTH = 100


def summary(result: Result, *, warnings: bool = True) -> str:
    """What was read, the model, the estimates, the key tables and the warnings."""
    blocks = [printable(outline.what_was_read(result), lines=True)]
    blocks.append(_facts(outline.facts(result)))
    tables = {name: _key_table(name, table) for name, table in outline.key_tables(result).items()}
    blocks += [tables.pop(name) for name in outline.LEADING_TABLES if name in tables]
    if not result.estimates.empty:
        blocks.append(f"{outline.estimates_heading(result)}\n{plain_table(result.estimates)}")
        blocks.append("\n".join(textwrap.fill(note, _WIDTH) for note in outline.glossary(result)))
    blocks += tables.values()
    if warnings:
        blocks.append("\n".join(f"warning: {printable(text)}" for text in result.warnings))
    return "\n\n".join(block for block in blocks if block)


def _facts(facts: dict[str, str]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(
        textwrap.fill(
            f"{name:<{width}}{text}", _WIDTH, subsequent_indent=" " * width, break_on_hyphens=False
        )
        for name, text in facts.items()
    )


def _key_table(name: str, table: pd.DataFrame) -> str:
    text = f"{outline.heading(name)}\n{plain_table(table.head(_MOST_ROWS))}"
    if len(table) > _MOST_ROWS:
        text += f"\n... and {len(table) - _MOST_ROWS} more rows, which --out and --json give"
    return text
