"""The flags that commands share. Each is the Python option of the same name."""

from typing import Annotated, Any

from typer import Argument, Option

Flags = dict[str, Any]  # name -> annotation

File = Annotated[
    str, Argument(metavar="FILE", help="A text table or workbook, or - for standard input.")
]


def flag(kind: Any, help: str, *names: str, metavar: str | None = None) -> Any:
    """A flag that reaches the Python call only if it is given."""
    return Annotated[kind | None, Option(*names, help=help, metavar=metavar and f"<{metavar}>")]


def text(metavar: str, help: str) -> Any:
    """A flag whose value goes to the Python call as it was typed."""
    return flag(str, help, metavar=metavar)


def texts(metavar: str, help: str, *names: str) -> Any:
    return flag(list[str], f"{help} Repeatable.", *names, metavar=metavar)


def switch(name: str, help: str) -> Any:
    return flag(bool, help, name)


READING = {
    "layout": text(
        "name", "triangle, square, long or marks; for histories columns, ch, inp or events."
    ),
    "sheet": text("name", "The workbook's sheet: its name, or number from 1."),
    "range": text("cells", "The part of the sheet to read, such as A3:G60."),
    "columns": text("roles", "What columns are, as in 'id=PIT,date=Date captured'."),
    "encoding": text("name", "The text encoding, such as cp1252."),
    "decimal": text("point|comma", "The decimal mark."),
    "date_order": text("dmy|mdy|ymd", "How to read a date such as 03/04/2020."),
    "blanks": text("zero|missing", "What an empty cell stands for."),
}
BATCH_READING = READING | {
    "visits": text("file|sheet", "A table of the visits, where FILE has only the recaptures."),
}
HISTORY_READING = READING | {
    "loss_code": text("code", "What stands in a history for a loss on capture, such as 2."),
    "live": switch("--live", "These are live recaptures, though they look like live/dead pairs."),
    "groups": text("names", "Names for a .inp file's groups, or a table's group columns."),
    "occasions": flag(int, "The length of a history, where leading zeros were lost."),
    "occasion_length": text(
        "span", "Cut an event log into occasions of this length, such as 1d or 1y."
    ),
    "period_length": text("span", "Cut an event log into periods of this length, such as 7d."),
    "period_gap": text("span", "Start a new period after a gap of this length, such as 10d."),
    "start": text("date", "When an event log's first occasion starts."),
}
RATES = {
    "phi": text("formula", "The model for survival, such as '~time' or '~(1|time)'."),
    "p": text("formula", "The model for capture probability."),
}
PREDICT = {"predict": text("file", "A table of covariate values at which to predict.")}
VARIABLES = {
    "times": text("list", "The times or dates of the occasions or periods, such as 0,12,17."),
    "per": flag(float, "The span of time that survival refers to. Default: 1."),
    "covariates": texts("file", "A table of covariates that formulas can name."),
    "fix": texts("rule", "Hold a parameter, as in 'phi[7]=1'."),
}
LINKS = {
    "phi_link": text("logit|cloglog", "The link function of survival. Default: logit."),
    "p_link": text("logit|cloglog", "The link function of capture. Default: logit."),
}
PROGRESS = {
    "progress": switch("--progress/--no-progress", "By default a terminal shows it, for slow work.")
}
PLACEMENT = {
    "device": text("cpu|gpu|tpu", "Where to compute; some of several as gpu:0,1."),
    "precision": text("float64|float32", "The arithmetic of the heavy work. Default: float64."),
}
RUN = (
    {
        "level": flag(float, "The confidence level of intervals. Default: 0.95."),
        "seed": flag(int, "The seed of all random draws. Default: 0."),
    }
    | PLACEMENT
    | PROGRESS
)
INFERENCE = RUN | {
    "intervals": text(
        "auto|wald|profile|bootstrap", "auto uses profiles where Wald intervals fail."
    ),
    "bootstrap": flag(int, "The number of parametric bootstrap refits, which also test the fit."),
    "chat": text("number|estimate", "The overdispersion c-hat, which multiplies variances."),
    "restarts": flag(int, "How many further starting points to try."),
}
MARKS = {
    "recaptures": text("returned|removed", "removed: none goes back, as in lethal traps."),
    "reared": switch("--reared", "The animals released were brought in, not caught."),
    "lead": flag(float, "Each reared release came this long before its occasion's catch."),
    "retention": text("rate|file", "The chance that a mark lasts a unit of time, or a trial."),
    "periods": text("list", "The occasions in each primary period, such as 5,5,4 or 76x7."),
}
BATCH = MARKS | {
    "recruitment": text("poisson|per-capita", "Model the unmarked animals too."),
    "recruits": text("formula", "The model for recruitment, with --recruitment. Default: ~1."),
    "unmarked": text("removed|returned", "The fate of those caught, not marked. Default: removed."),
    "max_memory": text("size", "The memory budget of the computation, such as 2GB."),
}
ROBUST = {
    "periods": MARKS["periods"],
    "heterogeneity": text("darroch|poisson|gamma|chao", "For Mh and Mth. Default: darroch."),
    "shape": text("number", "The parameter of poisson (by default 2) or gamma (3.5)."),
    "variance": text("name", "autodiff (the default), closed-form, cla, alt or bootstrap."),
}
RUNS = {
    "run": text("formula", "The model for the log of the run. Default: a spline plus noise."),
    "travel": text("formula", "The model for the median travel time. Default: ~(1|time)."),
    "spread": text("formula", "The model for the spread of travel times. Default: ~(1|time)."),
}
JUMPS = {"jumps": text("list", "The weeks or dates after which a run may jump, such as 22,39.")}
ANY_ANALYSIS = VARIABLES | LINKS | INFERENCE | BATCH | ROBUST | JUMPS
ANY_ANALYSIS |= BATCH_READING | HISTORY_READING
WORKERS = {
    "scheduler": text("address", "Run on the Dask scheduler at this address."),
    "workers": flag(int, "Start this many Dask workers; 0 for none."),
}


MARKING = {name: MARKS[name] for name in ("recaptures", "lead")} | {
    "colours": flag(int, "Only this many marks, used in turn."),
    "retention": flag(float, "The chance that a mark lasts from one visit to the next."),
}
SPREADS = {
    "phi_sd": flag(float, "Survival varies among occasions: the SD of its logit."),
    "p_sd": flag(float, "The same for capture."),
}
RUN_PLAN = {
    "run_sd": flag(float, "run: the SD of the noise in the log of each stratum's run."),
    "travel": flag(float, "run: the median travel time in strata, if fish can pass later."),
    "travel_sd": flag(float, "run: the SD of the log of that median among releases."),
    "missing": text("list", "run: the strata in which the trap does not run."),
}
