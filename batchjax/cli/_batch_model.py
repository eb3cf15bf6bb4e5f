"""The flags that ``fit`` and ``compare`` share."""

from typing import Annotated, Any

from typer import Option

from batchjax.cli._options import Covariates, Device, Level, Per, Seed, Times, given, text


def batch_model(
    method: Annotated[str, text("auto|exact|huggins", "The likelihood to maximise.")] = "auto",
    max_memory: Annotated[
        str | None, text("size", "The most memory that a fit may plan to use, such as 2GB.")
    ] = None,
    exact_until: Annotated[
        int | None, Option(help="Use the exact likelihood up to this occasion, Huggins's after.")
    ] = None,
    times: Times = None,
    per: Per = 1.0,
    covariates: Covariates = None,
    phi_link: Annotated[str, text("link", "The link function of survival.")] = "logit",
    p_link: Annotated[str, text("link", "The link function of capture.")] = "logit",
    fix: Annotated[
        list[str] | None, text("rule", "Hold a parameter, as in 'phi[7]=1'. Repeatable.")
    ] = None,
    chat: Annotated[
        float | None, Option(help="The overdispersion factor c-hat, which scales variances.")
    ] = None,
    level: Level = 0.95,
    restarts: Annotated[int | None, Option(help="How many further starting points to try.")] = None,
    recruitment: Annotated[
        str | None, text("poisson|per-capita", "Model unmarked animals too, with these recruits.")
    ] = None,
    unmarked: Annotated[
        str, text("removed|returned", "What became of animals caught but not marked.")
    ] = "removed",
    seed: Seed = 0,
    device: Device = None,
    precision: Annotated[str, text("float64|float32", "The arithmetic of the search.")] = "float64",
    progress: Annotated[
        bool, Option("--progress", help="Report progress on standard error.")
    ] = False,
) -> dict[str, Any]:
    return given(**locals())
