"""Flags that several commands share."""

from __future__ import annotations

from typing import Annotated, Any

from typer import Argument, Option


def text(metavar: str, help: str) -> Any:
    """A flag whose value goes to the Python call as it was typed."""
    return Option(metavar=f"<{metavar}>", help=help)


def given(**options: Any) -> dict[str, Any]:
    """The options that are not None, so that the Python call's defaults apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}


File = Annotated[
    str, Argument(metavar="FILE", help="A text table or workbook, or - for standard input.")
]
Level = Annotated[float, Option(help="The confidence level of intervals.")]
Seed = Annotated[int, Option(help="The seed of all random draws.")]
Progress = Annotated[bool, Option("--progress", help="Report progress on standard error.")]
Predict = Annotated[str | None, text("file", "A table of covariate values at which to predict.")]
Periods = Annotated[
    str | None, text("list", "The occasions in each primary period, such as 5,5,4 or 76x7.")
]


def spelling(
    sheet: Annotated[
        str | None, text("name", "The workbook's sheet: its name, or number from 1.")
    ] = None,
    encoding: Annotated[str | None, text("name", "The text encoding, such as cp1252.")] = None,
    decimal: Annotated[str | None, text("point|comma", "The decimal mark.")] = None,
    date_order: Annotated[
        str | None, text("dmy|mdy|ymd", "How to read a date such as 03/04/2020.")
    ] = None,
    blanks: Annotated[str | None, text("zero|missing", "What an empty cell stands for.")] = None,
    layout: Annotated[
        str | None,
        text(
            "name",
            "The file's layout, where it is ambiguous: triangle, square or long for batch marks; "
            "columns, ch, inp or events for histories.",
        ),
    ] = None,
) -> dict[str, Any]:
    """The options of every reader."""
    return given(**locals())


def history_reading(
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
) -> dict[str, Any]:
    """The further options of ``read_histories``."""
    return given(**locals())


def formula_inputs(
    times: Annotated[
        str | None, text("list", "The times or dates of the occasions or periods, such as 0,12,17.")
    ] = None,
    per: Annotated[float, Option(help="The span of time that survival refers to.")] = 1.0,
    covariates: Annotated[
        list[str] | None, text("file", "A table of covariates that formulas can name. Repeatable.")
    ] = None,
    fix: Annotated[
        list[str] | None, text("rule", "Hold a parameter, as in 'phi[7]=1'. Repeatable.")
    ] = None,
) -> dict[str, Any]:
    return given(**locals())


def links(
    phi_link: Annotated[str, text("logit|cloglog", "The link function of survival.")] = "logit",
    p_link: Annotated[str, text("logit|cloglog", "The link function of capture.")] = "logit",
) -> dict[str, Any]:
    return given(**locals())


def inference(
    intervals: Annotated[
        str, text("wald|profile|bootstrap", "How to compute confidence intervals.")
    ] = "wald",
    bootstrap: Annotated[
        int, Option(help="The number of parametric bootstrap refits, which also test the fit.")
    ] = 0,
    chat: Annotated[
        str | None, text("number|estimate", "The overdispersion c-hat, which multiplies variances.")
    ] = None,
    level: Level = 0.95,
    restarts: Annotated[int | None, Option(help="How many further starting points to try.")] = None,
    seed: Seed = 0,
    progress: Progress = False,
) -> dict[str, Any]:
    """The flags of every model with a likelihood."""
    return given(**locals())


def batch_model(
    recruitment: Annotated[
        str | None, text("poisson|per-capita", "Model the unmarked animals too.")
    ] = None,
    recruits: Annotated[
        str | None, text("formula", "The model for recruitment, with --recruitment. [default: ~1]")
    ] = None,
    unmarked: Annotated[
        str, text("removed|returned", "What became of animals caught but not marked.")
    ] = "removed",
    max_memory: Annotated[
        str | None, text("size", "The memory budget of the computation, such as 2GB.")
    ] = None,
    device: Annotated[
        str | None, text("cpu|gpu|tpu", "Where to compute; some of several as gpu:0,1.")
    ] = None,
    precision: Annotated[str, text("float64|float32", "The arithmetic of the sums.")] = "float64",
) -> dict[str, Any]:
    """The flags of batch marks alone."""
    return given(**locals())


def periods_model(
    periods: Periods = None,
    heterogeneity: Annotated[
        str | None, text("darroch|poisson|gamma|chao", "For Mh and Mth; by default darroch.")
    ] = None,
    shape: Annotated[
        str | None, text("number", "The parameter of poisson (by default 2) or gamma (3.5).")
    ] = None,
    variance: Annotated[
        str | None, text("name", "autodiff (the default), closed-form, cla, alt or bootstrap.")
    ] = None,
) -> dict[str, Any]:
    """The flags of the robust design."""
    return given(**locals())


# The groups of a command that may run any analysis.
EVERY_ANALYSIS = (
    formula_inputs,
    links,
    inference,
    batch_model,
    periods_model,
    spelling,
    history_reading,
)


def changed(options: dict[str, Any]) -> dict[str, Any]:
    """The flags of ``EVERY_ANALYSIS`` that the user set. Some analyses lack the others, or have
    other defaults."""
    defaults = {name: value for group in EVERY_ANALYSIS for name, value in group().items()}
    return {name: value for name, value in options.items() if value != defaults.get(name)}
