"""``batchjax fit``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._frame import analysis
from batchjax.cli._options import (
    File,
    Predict,
    batch_model,
    formula_inputs,
    given,
    inference,
    links,
    spelling,
    text,
)

if TYPE_CHECKING:
    from batchjax import Result


def _own(
    phi: Annotated[str, text("formula", "The model for survival, such as '~time'.")] = "~1",
    p: Annotated[str, text("formula", "The model for capture probability.")] = "~1",
    method: Annotated[
        str, text("auto|exact|huggins", "The likelihood; auto is exact as far as memory allows.")
    ] = "auto",
    exact_until: Annotated[
        int | None, Option(help="Use the exact likelihood up to this occasion, Huggins's after.")
    ] = None,
    alive: Annotated[
        bool, Option("--alive", help="Estimate the number alive in each cohort on each occasion.")
    ] = False,
    predict: Predict = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the plan for method and memory, and stop.")
    ] = False,
) -> dict[str, Any]:
    return given(**locals())


def _bayesian(
    bayes: Annotated[
        bool, Option("--bayes", help="Sample the posterior. Needs the 'bayes' extra.")
    ] = False,
    priors: Annotated[
        list[str] | None,
        Option(
            "--priors", "--prior", metavar="<prior>", help="Such as 'phi=beta(2,2)'. Repeatable."
        ),
    ] = None,
    chains: Annotated[int | None, Option(help="The number of chains, with --bayes.")] = None,
    draws: Annotated[int | None, Option(help="The draws kept from each chain.")] = None,
    warmup: Annotated[int | None, Option(help="The steps that tune each chain.")] = None,
) -> dict[str, Any]:
    return given(**locals())


@analysis(_own, formula_inputs, links, inference, batch_model, _bayesian, spelling)
def command(file: File, options: dict[str, Any]) -> Result:
    """Estimate survival, capture and abundance from batch marks."""
    return bj.fit(file, **options)
