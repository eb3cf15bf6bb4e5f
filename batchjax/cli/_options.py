"""Flags that several commands share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from batchjax.errors import InputError

if TYPE_CHECKING:
    from batchjax.data.batch import BatchData
    from batchjax.data.histories import HistoryData


def text(metavar: str, help: str) -> Any:
    """A flag whose value goes to the Python call as it was typed."""
    return Option(metavar=f"<{metavar}>", help=help)


def given(**options: Any) -> dict[str, Any]:
    """The options that are not None, so that the Python call's defaults apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}


def whole_numbers(value: str, flag: str) -> list[int]:
    """Read a list such as ``5,5,5``."""
    try:
        return [int(part) for part in value.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes whole numbers such as 5,5,5, not {value!r}") from None


File = Annotated[
    str, Argument(metavar="FILE", help="A text table or workbook, or - for standard input.")
]
Sheet = Annotated[str | None, text("name", "The workbook's sheet: its name, or number from 1.")]
Encoding = Annotated[str | None, text("name", "The text encoding, such as cp1252.")]
Decimal = Annotated[str | None, text("point|comma", "The decimal mark.")]
DateOrder = Annotated[str | None, text("dmy|mdy|ymd", "How to read a date such as 03/04/2020.")]
Blanks = Annotated[str | None, text("zero|missing", "What an empty cell stands for.")]

Times = Annotated[str | None, text("list", "The occasions' times or dates, such as 0,12,17.")]
Per = Annotated[float, Option(help="The span of time that survival refers to.")]
Covariates = Annotated[
    list[str] | None, text("file", "A table of covariates that formulas can name. Repeatable.")
]
PhiLink = Annotated[str, text("logit|cloglog", "The link function of survival.")]
PLink = Annotated[str, text("logit|cloglog", "The link function of capture.")]
Level = Annotated[float, Option(help="The confidence level of intervals.")]
Seed = Annotated[int, Option(help="The seed of all random draws.")]
Device = Annotated[str | None, text("cpu|gpu|tpu", "Where to compute; some of several as gpu:0,1.")]


def batch_file(
    file: File,
    layout: Annotated[
        str | None, text("triangle|square|long", "The file's layout, where it is ambiguous.")
    ] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    blanks: Blanks = None,
) -> BatchData:
    """FILE and the options of ``read_batch``."""
    options = given(**locals())
    from batchjax.data.batch.read import read_batch

    return read_batch(options.pop("file"), **options)


def history_file(
    file: File,
    layout: Annotated[
        str | None, text("columns|ch|inp|events", "The file's layout, where it is ambiguous.")
    ] = None,
    groups: Annotated[
        str | None, text("names", "Names for a .inp file's groups, or a table's group columns.")
    ] = None,
    occasions: Annotated[
        int | None, Option(help="The length of a history, where leading zeros were lost.")
    ] = None,
    occasion_length: Annotated[
        str | None, text("span", "Cut an event log into occasions of this length, such as 1d.")
    ] = None,
    period_length: Annotated[
        str | None, text("span", "Cut an event log into periods of this length, such as 7d.")
    ] = None,
    period_gap: Annotated[
        str | None, text("span", "Start a new period after a gap of this length, such as 10d.")
    ] = None,
    start: Annotated[str | None, text("date", "When an event log's first occasion starts.")] = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    blanks: Blanks = None,
) -> HistoryData:
    """FILE and the options of ``read_histories``."""
    options = given(**locals())
    from batchjax.data.histories.read import read_histories

    return read_histories(options.pop("file"), **options)
