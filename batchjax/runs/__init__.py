"""The size of a migrating run, from batches of marked fish released above a trap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from batchjax.data.inputs import Inputs, tells_what_was_read
from batchjax.data.runs.read import read_run
from batchjax.inference.fixed import Fixes
from batchjax.inference.placed import run_placed
from batchjax.inference.predict import predicting
from batchjax.options import Inference
from batchjax.progress import shows_progress
from batchjax.runs.design import VARYING, RunDesign, run_options

if TYPE_CHECKING:
    from batchjax.inference.result import Result


@shows_progress("Fitting")
@tells_what_was_read
def petersen(
    data: Any,
    *,
    p: str | None = None,
    run: str | None = None,
    jumps: str | Sequence[Any] | None = None,
    travel: str | None = None,
    spread: str | None = None,
    covariates: Any = None,
    p_link: str = "logit",
    fix: Fixes = None,
    intervals: str = "auto",
    chat: float | str | None = None,
    level: float = 0.95,
    restarts: int | None = None,
    seed: int = 0,
    bootstrap: int = 0,
    predict: Any = None,
    progress: bool | None = None,
    device: str | None = None,
    precision: str = "float64",
    **reading: Any,
) -> Result:
    """Estimate how many unmarked fish passed a trap, in all and in each week or day.

    Args:
        data: A file, frame or dict with a row for each stratum: its ``week``, ``date`` or
            ``stratum``, the numbers ``released`` and ``unmarked``, and ``recaptured`` or a column
            for each lag. A matrix of releases by strata of recovery works too. Other columns are
            covariates.
        p: The formula for capture, by default ``~(1|time)``.
        run: The formula for the log of the run, by default a spline plus noise.
        jumps: The strata after which the run may jump, as the data name them: ``"22,39"``.
        travel: The formula for the log of the median travel time, by default ``~(1|time)``.
        spread: The same for the standard deviation of the log of a travel time.
        covariates: Further tables of covariates, by stratum number or date.
        p_link: ``logit`` or ``cloglog``.
        fix: Values to hold, such as ``"p[3]=0.5"``. Strata count from 1 here.
        intervals: ``auto``, ``wald``, ``profile`` or ``bootstrap``. Only the last applies to the
            run.
        chat: Multiply variances by this number, or by an ``estimate`` of overdispersion. It is for
            models with no random terms.
        level: The confidence level of intervals.
        restarts: Further random starts.
        seed: For restarts, the bootstrap, and the draws that give the run's intervals.
        bootstrap: The number of parametric bootstrap refits, which also test the fit.
        predict: A table of covariate values at which to predict.
        progress: Show progress on standard error. By default a terminal does, for slow work.
        device: Where to compute: ``cpu``, ``gpu`` or ``tpu``.
        precision: As for ``fit``. This model always runs in float64.
        reading: ``layout`` (``diagonal``, ``lags`` or ``matrix``), and the options ``sheet``,
            ``range``, ``columns``, ``encoding``, ``decimal``, ``date_order`` and ``blanks`` of
            ``read_batch``.

    Returns:
        The ``total``, the times by which 10, 50 and 90% had passed, and ``run`` and ``p`` for each
        stratum. The table ``pooled`` has the pooled estimates, and ``pooling`` their tests.

    Raises:
        InputError: The data or an option cannot be used. The message names the place.
        EstimationError: No marked fish was recaught, or no unmarked one caught.

    Examples:
        >>> smolts = bj.simulate("run", N=100_000, occasions=12, releases=500, p=0.1, p_sd=0.3)
        >>> total = bj.petersen(smolts.data).estimates.iloc[0]
        >>> bool(total["lower"] < 100_000 < total["upper"])
        True
    """
    inputs = Inputs(reading)
    data = inputs.data(data, read_run, petersen)
    inference = Inference(intervals, bootstrap, chat, level, restarts, seed)
    formulas = {"p": p, "run": run, "travel": travel, "spread": spread}
    options = run_options(data, formulas, jumps, inputs.covariates(covariates), p_link, fix)
    new = inputs.columns(predict)

    def fitted(design: RunDesign) -> Result:
        design.require_counts()
        return predicting(
            design,
            new,
            partial(run_placed, device, precision, partial(_analyse, design, inference)),
        )

    result = fitted(RunDesign.lay_out(data, options))
    if result.converged or spread is not None or options.get("spread") != VARYING:
        return result
    result = fitted(RunDesign.lay_out(data, options | {"spread": "~1"}))
    note = "No maximum was found with a spread of travel times for each release, so all share one."
    return replace(result, warnings=(note, *result.warnings))


def _analyse(design: RunDesign, inference: Inference) -> Result:
    from batchjax.inference.analyse import analyse
    from batchjax.runs.model import RunModel

    return analyse(RunModel(design, inference.seed), inference)
