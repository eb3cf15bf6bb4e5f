"""``batchjax fit``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import batchjax as bj
from batchjax.cli._batch_model import batch_model
from batchjax.cli._frame import analysis
from batchjax.cli._options import batch_file, given, text

if TYPE_CHECKING:
    from batchjax import BatchData, Result


def _own(
    phi: Annotated[str, text("formula", "The model for survival, such as '~time'.")] = "~1",
    p: Annotated[str, text("formula", "The model for capture probability.")] = "~1",
    method: Annotated[
        str, text("auto|exact|huggins", "The likelihood; auto is exact as far as memory allows.")
    ] = "auto",
    exact_until: Annotated[
        int | None, Option(help="Use the exact likelihood up to this occasion, Huggins's after.")
    ] = None,
    intervals: Annotated[
        str, text("wald|profile|bootstrap", "How to compute confidence intervals.")
    ] = "wald",
    alive: Annotated[
        bool, Option("--alive", help="Estimate the number alive in each cohort on each occasion.")
    ] = False,
    predict: Annotated[
        str | None, text("file", "A table of covariate values at which to predict.")
    ] = None,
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


@analysis(data=batch_file, own=_own, shared=batch_model, bayesian=_bayesian)
def command(
    data: BatchData, own: dict[str, Any], shared: dict[str, Any], bayesian: dict[str, Any]
) -> Result:
    """Estimate survival, capture and abundance from batch marks."""
    return bj.fit(data, **own, **shared, **bayesian)
