"""Fit a model to batch-mark counts."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.batch.bayes.options import Sampling
from batchjax.batch.design import BatchDesign
from batchjax.batch.joint.counts import checked_catch
from batchjax.batch.options import Computing
from batchjax.batch.specification import Specification
from batchjax.data.batch import MarkCounts
from batchjax.data.batch.marks import at_large
from batchjax.data.batch.read import read_batch
from batchjax.data.inputs import Inputs, tells_what_was_read
from batchjax.errors import EstimationError, InputError
from batchjax.inference.fixed import Fixes
from batchjax.inference.placed import current_placement, placed, run_placed
from batchjax.inference.predict import predicting
from batchjax.options import Inference
from batchjax.progress import shows_progress

if TYPE_CHECKING:
    from batchjax.batch.engine.likelihood import MarkedObjective
    from batchjax.inference.result import Result


@shows_progress("Fitting")
@tells_what_was_read
def fit(
    data: Any,
    *,
    phi: str = "~1",
    p: str = "~1",
    phi_link: str = "logit",
    p_link: str = "logit",
    fix: Fixes = None,
    times: Any = None,
    per: float = 1.0,
    covariates: Any = None,
    recruitment: str | None = None,
    unmarked: str = "removed",
    recruits: str = "~1",
    recaptures: str = "returned",
    reared: bool = False,
    lead: float | None = None,
    periods: Any = None,
    retention: Any = None,
    method: str = "auto",
    max_memory: str | float | None = None,
    exact_until: int | None = None,
    device: str | None = None,
    precision: str = "float64",
    dry_run: bool = False,
    intervals: str = "auto",
    bootstrap: int = 0,
    chat: float | str | None = None,
    alive: bool = False,
    predict: Any = None,
    level: float = 0.95,
    restarts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    bayes: bool = False,
    priors: Any = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    **reading: Any,
) -> Result:
    """Estimate survival, capture and abundance from batch-mark counts.

    Args:
        data: A ``BatchData`` or ``MarkData``, or anything that ``read_batch`` reads.
        phi, p: Formulas for survival and capture, such as ``~time``, ``~log(effort) + (1|time)``
            or ``~s(Time)``.
        phi_link, p_link: ``logit`` or ``cloglog``.
        fix: Parameters to hold, such as ``["phi[7]=1", "p[occasion=3,group=north]=0.5"]``.
        times: The occasions' times or dates. By default those of the data, or 0, 1, 2, ...
        per: Survival is for this many time units.
        covariates: A table, or several, of values by occasion, cohort or group.
        recruitment: ``poisson`` or ``per-capita``, to model the unmarked animals too.
        unmarked: Whether those caught and not marked were ``removed`` or ``returned``.
        recruits: The formula for recruitment.
        recaptures: Whether they were ``returned``, or all ``removed``, as in lethal traps.
        reared: The animals released were brought in. ``N`` is then of wild animals alone.
        lead: Each reared release came this long before its occasion's catch.
        periods: The occasions in each primary period, such as ``4x3``. None die within a period.
        retention: The chance that a mark lasts for ``per`` time units, or a table of a trial with
            the columns ``age``, ``checked`` and ``retained``.
        method: ``auto`` is exact as far as memory allows; ``exact`` refuses to fall back;
            ``huggins`` uses the pseudo-likelihood throughout.
        max_memory: The budget for the computation's buffers, such as ``2GB``.
        exact_until: Use the pseudo-likelihood for counts after this occasion.
        device: ``cpu``, ``gpu`` or ``tpu``, or some of them, as ``gpu:0,1``.
        precision: ``float64``, or ``float32`` for the latent sums.
        dry_run: Return the method and memory plan without fitting.
        intervals: ``wald``, ``profile``, ``bootstrap``, or ``auto``: Wald intervals where they
            can be trusted, and profile intervals elsewhere.
        bootstrap: The number of parametric bootstrap refits, which also test the fit.
        chat: Multiply variances by this number, or by an ``estimate`` of overdispersion.
        alive: Add a table of the number alive in each cohort on each occasion.
        predict: A table of covariate values at which to predict.
        level: The confidence level of intervals.
        restarts: Random restarts. By default there are three where the data are sparse.
        seed: For restarts, the bootstrap and sampling.
        progress: Show progress on standard error. By default a terminal does, for slow work.
        bayes: Sample the posterior.
        priors: For that, such as ``{"phi": "beta(8,2)"}``.
        chains, draws, warmup: The number of chains, the draws kept from each, and the steps that
            tune it first.
        reading: The options of ``read_batch``, such as ``sheet``.

    Returns:
        ``phi``, ``p`` and ``N`` in ``estimates``, and the tables ``goodness`` and ``expected``.
        Check ``converged`` and ``warnings`` before you use them.

    Raises:
        InputError: The data or the options are wrong.
        EstimationError: No estimate exists, or none can be reached within the memory budget.

    Examples:
        >>> recaptures = [[0, 16, 9, 11], [0, 0, 15, 12], [0, 0, 0, 4], [0, 0, 0, 0]]
        >>> data = bj.BatchData([21, 22, 17, 6], recaptures)
        >>> bj.fit(data).estimates.loc[:1, ["parameter", "estimate"]].round(2)
          parameter  estimate
        0       phi      0.93
        1         p      0.60
    """
    inputs = Inputs(reading)
    data = inputs.data(data, read_batch, fit)
    specification = Specification.parse(
        data,
        phi=phi,
        p=p,
        phi_link=phi_link,
        p_link=p_link,
        fix=fix,
        times=times,
        per=per,
        covariates=covariates,
        recruitment=recruitment,
        unmarked=unmarked,
        recruits=recruits,
        recaptures=recaptures,
        reared=reared,
        lead=lead,
        periods=periods,
        retention=retention,
        inputs=inputs,
    )
    computing = Computing(method, max_memory, exact_until)
    inference = Inference(intervals, bootstrap, chat, level, restarts, seed)
    if priors is not None and not bayes:
        raise InputError("Priors are for posterior sampling; add --bayes.")
    if (recruitment or bayes) and (computing.method == "huggins" or exact_until is not None):
        raise InputError(
            "The joint model and posterior sampling need the exact likelihood. Leave out --method "
            "and --exact-until."
        )
    sampling = Sampling(inference, priors, chains, draws, warmup) if bayes and not dry_run else None
    if alive and bayes:
        raise InputError("--alive belongs to maximum likelihood, and not to --bayes.")
    if recruitment:
        checked_catch(data, specification)
    check_estimable(specification.counts(data), specification.lead is not None)
    design = BatchDesign(data, specification, blocked=not (bayes or alive))
    if design.parameters.random and (computing.method == "huggins" or exact_until is not None):
        raise InputError(
            "Random effects and smooths need the exact likelihood, and not the Huggins "
            "pseudo-likelihood or a hybrid. Leave out --method and --exact-until."
        )
    check_possible(design)

    def run(objective: MarkedObjective) -> Result:
        from batchjax.batch.models import batch_model
        from batchjax.inference.analyse import analyse

        if dry_run:
            return _plan_only(objective)
        if sampling:
            from batchjax.batch.bayes.posterior import sample_posterior

            return sample_posterior(objective, sampling)
        return analyse(batch_model(objective, alive), inference)

    def compute() -> Result:
        from batchjax.batch.engine.fallback import within_memory

        placement = current_placement()
        return within_memory(design, computing, placement.in_float64() if bayes else placement, run)

    if dry_run:
        with placed(device, precision):
            return compute()
    return predicting(
        design, inputs.columns(predict), partial(run_placed, device, precision, compute)
    )


def _plan_only(objective: MarkedObjective) -> Result:
    """The result of a dry run: the method, and no estimates."""
    from batchjax.inference.result import Result, estimate_table, provenance

    design, placement = objective.design, objective.placement
    placement = placement.in_float64() if objective.method == "huggins" else placement
    return Result(
        analysis="plan",
        method=objective.method,
        converged=True,
        estimates=estimate_table([]),
        model=design.options,
        data=design.data,
        provenance=provenance(device=placement.name, precision=placement.precision),
    )


def check_estimable(counts: MarkCounts, lead: bool) -> None:
    """Say why, where the counts allow no estimate under any model."""
    if not at_large(counts.released, lead).any():
        raise EstimationError(
            "No estimate exists: no animal was marked before the last occasion, so none could be "
            "recaptured."
        )
    if not np.nansum(counts.recaptures):
        raise EstimationError(
            "No estimate exists: no marked animal was ever recaptured. That happens if all died or "
            "if all were missed, and the counts cannot tell which."
        )


def check_possible(design: BatchDesign) -> None:
    """Refuse fixed values of 0 or 1 under which the counts could not have occurred."""
    phi, p = (design.parameters[name].fixed for name in ("phi", "p"))
    if not np.isin(np.concatenate([phi, p]), (0, 1)).any():
        return
    from batchjax.batch.loglik import impossible_cohorts

    survival = np.where((design.specification.retention in (None, 1)) | (phi == 0), phi, np.nan)
    survival = survival[design.cell_rows[0]] ** design.chains.gap
    if len(cohorts := impossible_cohorts(design, survival, p[design.cell_rows[1]])):
        place = ", ".join(f"{key} {values[0]}" for key, values in design.labels(cohorts).items())
        fixes = design.held(design.specification.fixes)
        raise InputError(f"The counts of {place} are impossible with {fixes}.")
