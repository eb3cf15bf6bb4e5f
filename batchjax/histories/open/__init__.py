"""Open populations: animals arrive and leave between the occasions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from batchjax.data.histories import HistoryData
from batchjax.data.histories.read import read_histories
from batchjax.data.inputs import Inputs, tells_what_was_read
from batchjax.errors import InputError
from batchjax.histories.open.counts import require_recaptures
from batchjax.histories.open.design import open_design, pooling, prepare
from batchjax.histories.open.options import model_name, refuse
from batchjax.inference.fixed import Fixes, parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.links import probability_link
from batchjax.inference.placed import run_placed
from batchjax.inference.predict import predicting
from batchjax.options import Inference, period_lengths
from batchjax.progress import shows_progress

if TYPE_CHECKING:
    from batchjax.inference.result import Result

    Runner = Callable[[Callable[[], Result]], Result]  # runs an analysis where it was asked to


@shows_progress("Fitting")
@tells_what_was_read
def open(
    data: Any,
    *,
    model: str = "jolly-seber",
    phi: str | None = None,
    p: str | None = None,
    births: str | None = None,
    constrained: bool = False,
    periods: Sequence[int] | str | None = None,
    times: Any = None,
    per: float = 1.0,
    covariates: Any = None,
    phi_link: str = "logit",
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
    """Estimate survival, and abundance and births, from the histories of an open population.

    Args:
        data: Capture histories, or anything that ``read_histories`` reads.
        model: ``jolly-seber``, in closed form; ``cjs``, survival of marked animals; or ``popan``
            (also ``cmas``), the superpopulation model. The last two take formulas.
        phi, p: Formulas for survival and capture, ``~1`` by default.
        births: The formula of ``popan`` for births, by default one for each interval and group.
        constrained: Maximise Jolly-Seber with survival at most 1 and births at least 0. Without
            it, an estimate out of range is clipped and the others are left as they are.
        periods: Pool runs of occasions, such as ``[5, 5]`` or ``"6x5"``, into one each. By default,
            the data's periods.
        times: The time or date of each occasion, after pooling.
        per: The span of time that survival refers to.
        covariates: Tables of covariates by occasion, group or cohort, for the formulas.
        phi_link, p_link: ``logit`` or ``cloglog``.
        fix: Parameters to hold, such as ``"p[1]=1"`` or ``"births=0"``.
        intervals: ``auto``, ``wald``, ``profile`` or ``bootstrap``, for ``cjs`` and ``popan``.
        chat: Multiply variances by this number, or by an ``estimate`` of overdispersion.
        level: The confidence level of intervals.
        restarts: Further random starts. By default there are some only if the data are sparse.
        seed: For restarts and the bootstrap.
        bootstrap: The number of parametric bootstrap refits, which also test the fit.
        predict: A table of covariate values at which to predict.
        progress: Show progress on standard error. By default a terminal does, for slow work.
        device, precision: As for ``fit``. These models always run in float64.
        reading: The options of ``read_histories``, such as ``groups``.

    Returns:
        ``phi`` and ``p`` in ``estimates``, and but for ``cjs`` also ``N`` and ``births``. The table
        ``assumptions`` tests for transience and trap response.

    Raises:
        InputError: The data or an option cannot be used. The message names the place.
        EstimationError: No animal was recaught.

    Examples:
        >>> study = bj.simulate("open", N=2000, occasions=6, phi=0.8, p=0.4)
        >>> bj.open(study.data, model="cjs").estimates["estimate"].round(1).tolist()
        [0.8, 0.4]
    """
    inputs = Inputs(reading)
    data, name = inputs.data(data, read_histories, open), model_name(model)
    inference = Inference(intervals, bootstrap, chat, level, restarts, seed)
    links = {"phi_link": phi_link, "p_link": p_link}
    links = {key: link for key, x in links.items() if (link := probability_link(x, key)) != "logit"}
    texts = {"phi": "~1" if phi is None else phi, "p": "~1" if p is None else p}
    if name == "jolly-seber":
        others = {"fix": fix, "covariates": covariates, "restarts": restarts, "predict": predict}
        others |= {
            "intervals": inference.intervals not in ("auto", "wald"),
            "bootstrap": bool(bootstrap),
        }
        refuse(name, "Choose cjs or popan.", phi=phi, p=p, births=births, **others, **links)
        texts = {}
    else:
        refuse(name, "Its estimates are always within their ranges.", constrained=constrained)
    if name == "cjs":
        refuse(name, "Choose popan.", births=births)
    if name == "popan":
        texts["initial"] = "~group" if len(data.groups or ()) > 1 else "~1"
        texts["births"] = _saturated(data) if births is None else births
    if not data.freq.any():
        raise InputError(f"{data.source or 'The histories'}: no animal was caught.")
    lengths = (
        None if periods is None else list(period_lengths(periods, data.occasions, data.source))
    )
    occasions = len(pooling(data, lengths) or range(data.occasions))
    options: dict[str, Any] = {key: Formula(key, text).text for key, text in texts.items()}
    options |= links | {
        "constrained": constrained if name == "jolly-seber" else None,
        "periods": lengths,
        "times": inputs.times(times, occasions),
        "per": None if times is None and data.times is None and per == 1 else per,
        "covariates": inputs.covariates(covariates),
        "fix": [rule.text for rule in parse_fixes(fix, texts)] or None,
    }
    there = partial(run_placed, device, precision)
    if name == "jolly-seber":
        analysed, result = _jolly_seber(data, options, inference, there)
    else:
        analysed, result = _with_formulas(data, options, inference, inputs.columns(predict), there)
    from batchjax.histories.open.assumptions import assumption_tests

    is_wald = inference.intervals == "wald" or name == "jolly-seber"
    asked = {"intervals": None if is_wald else inference.intervals}
    return replace(
        result,
        tables={**result.tables, "assumptions": assumption_tests(analysed)},
        model=options | asked | {"chat": inference.chat, "level": inference.level},
    )


def _with_formulas(
    data: HistoryData, options: dict[str, Any], inference: Inference, new: Any, there: Runner
) -> tuple[HistoryData, Result]:
    design = open_design(data, options)
    require_recaptures(design.strata.counts, data)
    from batchjax.histories.open.model import open_model
    from batchjax.inference.analyse import analyse

    assert design.histories is not None
    return design.histories, predicting(
        design, new, partial(there, lambda: analyse(open_model(design), inference))
    )


def _jolly_seber(
    data: HistoryData, options: dict[str, Any], inference: Inference, there: Runner
) -> tuple[HistoryData, Result]:
    analysed, grid, notes = prepare(data, options)
    from batchjax.histories.open.classical import jolly_seber_result

    diagnostics = {}
    if inference.chat == "estimate":
        # Only the marked animals leave any misfit, so it is that of CJS with the same freedom.
        free = dict.fromkeys(("phi", "p"), _saturated(data))
        _, marked = _with_formulas(
            data, options | free, replace(inference, intervals="wald"), None, there
        )
        diagnostics["chat"] = marked.diagnostics["chat"]
        notes += [warning for warning in marked.warnings if "c-hat" in warning]
        inference = replace(inference, chat=diagnostics["chat"])
    result = there(partial(jolly_seber_result, analysed, grid, inference, options["constrained"]))
    warnings = (*notes, *result.warnings)
    return analysed, replace(result, data=data, diagnostics=diagnostics, warnings=warnings)


def _saturated(data: HistoryData) -> str:
    return "~time*group" if len(data.groups or ()) > 1 else "~time"
