"""The robust design: closed models within primary periods, and an open one between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.data.histories.read import read_histories
from batchjax.data.inputs import Inputs, tells_what_was_read
from batchjax.data.times import period_times
from batchjax.errors import InputError
from batchjax.histories.robust import options
from batchjax.histories.statistics import group_index, summarise
from batchjax.inference.fixed import Fixes, parse_fixes
from batchjax.inference.placed import run_placed
from batchjax.inference.predict import predicting
from batchjax.options import Inference, period_lengths, spell_periods
from batchjax.progress import shows_progress

if TYPE_CHECKING:
    from batchjax.histories.robust.design import RobustDesign
    from batchjax.inference.result import Result


@shows_progress("Fitting")
@tells_what_was_read
def robust(
    data: Any,
    *,
    periods: Sequence[int] | str | None = None,
    model: str | Sequence[str] = "M0",
    heterogeneity: str | Sequence[str | None] | None = None,
    shape: float | str | Sequence[float | None] | None = None,
    method: str | None = None,
    constrained: bool = False,
    phi: str | None = None,
    p: str | None = None,
    c: str | None = None,
    times: Any = None,
    per: float = 1.0,
    covariates: Any = None,
    variance: str | None = None,
    bootstrap: int = 0,
    change: Any = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
    fix: Fixes = None,
    intervals: str = "auto",
    chat: float | str | None = None,
    predict: Any = None,
    restarts: int | None = None,
    device: str | None = None,
    precision: str = "float64",
    **reading: Any,
) -> Result:
    """Estimate abundance, survival, births and capture probability in each primary period.

    Args:
        data: Capture histories, or anything that ``read_histories`` reads. Groups are estimated
            apart, unless a formula ties them.
        periods: The number of occasions in each primary period, as in ``[5] * 6``, ``"5,5,4"`` or
            ``"76x7"``. By default, ``data.periods``.
        model: ``M0``, ``Mt``, ``Mh``, ``Mth`` or ``Mb``, for all periods or for each.
        heterogeneity: ``darroch`` (the default for Mh and Mth), ``poisson``, ``gamma``, ``chao``.
        shape: The parameter of ``poisson`` (by default 2) or ``gamma`` (3.5).
        method: ``sequential``, ``combined``, ``kendall`` or ``conditional``. By default the first,
            or the last if there is a formula.
        constrained: Maximise with survival at most 1 and births at least 0, instead of clipping.
        phi, p, c: Formulas for survival, capture and recapture within a period. One that is left
            out varies by period, and as ``model`` says.
        times: The primary periods' times or dates. By default they are one unit apart.
        per: The span of time that survival refers to. If it is not 1, the data's own dates serve
            as ``times``.
        covariates: A table with a row for each primary period, whose columns formulas can name.
        variance: ``autodiff`` (the default), ``closed-form``, ``bootstrap``, or for the conditional
            method ``cla`` or ``alt``.
        bootstrap: The number of parametric bootstrap replicates behind the standard errors.
        change: The periods to compare in ``tables["change"]``, as in ``(1, 6)``, ``"1:6,2:6"`` or
            ``"1-4:9-12"``. By default, each period and the next.
        level: The confidence level of intervals.
        seed: For the bootstrap and restarts.
        progress: Show progress on standard error. By default a terminal does, for slow work.
        fix, intervals, chat, predict, restarts: As for ``fit``, with the conditional method, which
            they imply. With ``chat`` or profile intervals, the bootstrap only tests the fit.
        device, precision: As for ``fit``. float32 is for the estimating equations and their
            bootstrap.
        reading: The options of ``read_histories``, such as ``period_length``.

    Returns:
        ``N``, ``phi``, ``p_star`` and ``births`` in ``estimates``, and the tables ``periods`` and
        ``change``.

    Raises:
        InputError: The data or an option cannot be used. The message names the place.
        EstimationError: No abundance or survival can be estimated.

    Examples:
        >>> study = bj.simulate("robust", periods="4x3", N=5000, phi=0.8, p=0.3)
        >>> estimates = bj.robust(study.data).estimates
        >>> estimates.query("parameter == 'phi'")["estimate"].round(1).tolist()
        [0.8, 0.8, 0.8]
    """
    inputs = Inputs(reading)
    data = inputs.data(data, read_histories, robust)
    lengths = options.read_periods(periods, data)
    models = options.read_models(lengths, model, heterogeneity, shape)
    inference = Inference(intervals, bootstrap, chat, level, restarts, seed)
    if times is None and per != 1 and data.times is not None:
        times = period_times(data.times, lengths)
    tied = {
        "phi": phi,
        "p": p,
        "c": c,
        "times": inputs.times(times, len(lengths)),
        "per": None if per == 1 else per,
        "covariates": inputs.covariates(covariates),
        "fix": [rule.text for rule in parse_fixes(fix, ("phi", "p", "c"))] or None,
        "intervals": "profile" if inference.intervals == "profile" else None,
        "chat": inference.chat,
    }
    method = options.read_method(
        method, constrained, tied | {"predict": predict, "restarts": restarts}
    )
    variance, inference = options.read_variance(variance, method, inference)
    if constrained and variance == "closed-form":
        raise InputError("The closed-form variances do not hold under constraints.")
    changes = options.read_changes(change, len(lengths))
    recorded = {"periods": spell_periods(lengths), **models.describe(), **tied}
    recorded |= {
        "constrained": True if constrained else None,
        "intervals": inference.intervals
        if method == "conditional" and inference.intervals in ("auto", "profile")
        else None,
        "variance": variance,
        "bootstrap": inference.bootstrap or None,
        "change": None if change is None else options.spell_changes(changes),
        "level": inference.level,
    }
    recorded = {name: value for name, value in recorded.items() if value is not None}
    if method == "conditional":
        design = conditional_design(data, recorded)
        from batchjax.histories.robust.model import conditional_result

        run = partial(conditional_result, design, inference, variance, changes)
        result = predicting(
            design, inputs.columns(predict), partial(run_placed, device, precision, run)
        )
    else:
        from batchjax.histories.robust.analysis import sequential_result

        method = "constrained" if constrained else method
        run = partial(sequential_result, data, models, method, inference, variance, changes)
        result = run_placed(device, precision, run)
    from batchjax.histories.robust.cautions import unused
    from batchjax.inference.result import provenance

    where = {name: result.provenance[name] for name in ("device", "precision")}
    random = inference.bootstrap or result.diagnostics.get("restarts")
    return replace(
        result,
        model=recorded,
        warnings=(*result.warnings, *unused(data, models, recorded)),
        provenance=provenance(seed=inference.seed if random else None, **where),
    )


def conditional_design(data: HistoryData, model: Mapping[str, Any]) -> RobustDesign:
    """The design that these options, in the form of ``Result.model``, lay over the data."""
    lengths = period_lengths(model["periods"])
    models = options.read_models(lengths, *map(model.get, ("model", "heterogeneity", "shape")))
    grid = options.read_grid(data, len(lengths), model)
    statistics = summarise(data, lengths, group=group_index(data)[1])
    from batchjax.histories.robust.design import RobustDesign

    times = None if model.get("times") is None else list(map(float, model["times"]))
    return RobustDesign(
        statistics,
        models,
        grid,
        {name: model.get(name) for name in ("phi", "p", "c")},
        model.get("fix"),
        data=data,
        options={name: model.get(name) for name in ("times", "covariates", "fix")},
        notes=grid.notes,
        evidence={
            "histories": data.histories,
            "freq": data.freq,
            "losses": data.lost,
            "periods": np.array(lengths),
        },
        sample_size=(statistics.catches.sum(), "captures"),
        settings={"periods": model["periods"], "times": times, "per": model.get("per")},
    )
