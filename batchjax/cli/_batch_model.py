"""The flags that ``fit`` and ``compare`` share."""

from typing import Annotated, Any

from typer import Option

from batchjax.cli._options import (
    Covariates,
    Device,
    Level,
    Per,
    PhiLink,
    PLink,
    Seed,
    Times,
    given,
    text,
)


def batch_model(
    times: Times = None,
    per: Per = 1.0,
    covariates: Covariates = None,
    phi_link: PhiLink = "logit",
    p_link: PLink = "logit",
    fix: Annotated[
        list[str] | None, text("rule", "Hold a parameter, as in 'phi[7]=1'. Repeatable.")
    ] = None,
    bootstrap: Annotated[
        int, Option(help="The number of parametric bootstrap refits, which also test the fit.")
    ] = 0,
    chat: Annotated[
        str | None, text("number|estimate", "The overdispersion c-hat, which multiplies variances.")
    ] = None,
    level: Level = 0.95,
    restarts: Annotated[int | None, Option(help="How many further starting points to try.")] = None,
    recruitment: Annotated[
        str | None, text("poisson|per-capita", "Model the unmarked animals too.")
    ] = None,
    recruits: Annotated[
        str | None, text("formula", "The model for recruitment, with --recruitment. [default: ~1]")
    ] = None,
    unmarked: Annotated[
        str, text("removed|returned", "What became of animals caught but not marked.")
    ] = "removed",
    seed: Seed = 0,
    max_memory: Annotated[
        str | None, text("size", "The memory budget of the computation, such as 2GB.")
    ] = None,
    device: Device = None,
    precision: Annotated[str, text("float64|float32", "The arithmetic of the sums.")] = "float64",
    progress: Annotated[
        bool, Option("--progress", help="Report progress on standard error.")
    ] = False,
) -> dict[str, Any]:
    return given(**locals())
