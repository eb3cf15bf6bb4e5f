"""What the commands for simulation studies share."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from batchjax.cli._frame import show, tell

if TYPE_CHECKING:
    from batchjax import Result

Json = Annotated[bool, Option("--json", help="Print one JSON document.")]

_SHOWN = ("method", "parameter", "occasion", "truth", "bias", "rmse", "coverage")
_COUNTS = ("used", "boundary", "unidentified", "failed")
_MANY_ROWS = 100


def show_study(result: Result, folder: Path, json: bool) -> None:
    """Print the main columns of a study's summary, and say where the rest is."""
    if "summary" in result.tables:
        from batchjax.report.outline import main_quantities, varying

        summary = result.tables["summary"]
        if not json:
            if len(summary) > _MANY_ROWS and (main := main_quantities(summary)):
                summary = summary.loc[sorted(i for _, rows in main for i in rows.index)]
                tell("Of quantities that vary in time, only the middle occasion is shown here.")
            shown = summary[[*varying(summary), *_SHOWN, *_COUNTS]]
            is_usual = (result.provenance["device"], result.provenance["precision"]) == (
                "cpu",
                "float64",
            )
            result = replace(
                result, tables=({} if is_usual else {**result.tables}) | {"summary": shown}
            )
        tell(f"Wrote summary.csv, replicates.csv and plots in {folder}.")
    else:
        tell(f"This shard is finished. When all are, join them: batchjax merge {folder}")
    show(result, json=json)
