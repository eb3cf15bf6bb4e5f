"""Open populations: animals arrive and leave between the occasions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from batchjax.data.covariates import align, read_covariates
from batchjax.data.histories import HistoryData
from batchjax.data.histories.read import read_histories
from batchjax.data.times import parse_times
from batchjax.errors import InputError
from batchjax.histories.open.counts import pooled
from batchjax.histories.open.options import Options, model_name, refuse
from batchjax.inference.fixed import Fixes, parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid

if TYPE_CHECKING:
    from batchjax.inference.result import Result


def open(
    data: HistoryData,
    *,
    model: str = "jolly-seber",
    phi: str | None = None,
    p: str | None = None,
    births: str | None = None,
    constrained: bool = False,
    periods: Sequence[int] | None = None,
    times: Any = None,
    per: float = 1.0,
    covariates: Any = None,
    phi_link: str = "logit",
    p_link: str = "logit",
    fix: Fixes = None,
    intervals: str = "wald",
    chat: float | None = None,
    level: float = 0.95,
    restarts: int | None = None,
    seed: int = 0,
) -> Result:
    """Estimate survival, and abundance and births, from the histories of an open population.

    Args:
        data: Capture histories.
        model: ``jolly-seber``, in closed form; ``cjs``, survival of marked animals; or ``popan``
            (also ``cmas``), the superpopulation model. The last two take formulas.
        phi, p: Formulas for survival and capture, ``~1`` by default.
        births: The formula of ``popan`` for births, by default one for each interval and group.
        constrained: Maximise Jolly-Seber with survival at most 1 and births at least 0. Without
            it, an estimate out of range is clipped and the others are left as they are.
        periods: Pool runs of this many occasions into one each. By default, the data's periods.
        times: The time or date of each occasion, after pooling.
        per: The span of time that survival refers to.
        covariates: Tables of covariates by occasion, group or cohort, for the formulas.
        phi_link, p_link: ``logit`` or ``cloglog``.
        fix: Parameters to hold, such as ``"p[1]=1"`` or ``"births=0"``.
        intervals: ``wald`` or ``profile``, for the parameters that have formulas.
        chat: The overdispersion factor, which multiplies variances.
        level: The confidence level of intervals.
        restarts: Further random starts. By default there are some only if the data are sparse.
        seed: The seed of those starts.
    """
    data, name = read_histories(data), model_name(model)
    links = {"phi": phi_link, "p": p_link}
    texts = {"phi": "~1" if phi is None else phi, "p": "~1" if p is None else p}
    if name == "jolly-seber":
        unusual = {f"{x}_link": link != "logit" for x, link in links.items()}
        unusual |= {"intervals": intervals != "wald"}
        others = {"fix": fix, "covariates": covariates, "restarts": restarts}
        refuse(name, "Choose cjs or popan.", phi=phi, p=p, births=births, **others, **unusual)
        texts = {}
    else:
        refuse(name, "Its estimates are always within their ranges.", constrained=constrained)
    if name == "cjs":
        refuse(name, "Choose popan.", births=births)
    if name == "popan":
        several = len(data.groups or ()) > 1
        free = "~time*group" if several else "~time"
        texts |= {"initial": "~group" if several else "~1"}
        texts |= {"births": free if births is None else births}
    formulas = {parameter: Formula(parameter, text) for parameter, text in texts.items()}
    fixes = parse_fixes(fix, formulas)
    inflation = 1.0 if chat is None else chat
    options = Options(formulas, links, fixes, intervals, inflation, level, restarts, seed)

    analysed, notes = _pool(data, periods)
    if times is not None:
        analysed = replace(analysed, times=parse_times(times, analysed.occasions))
    tables = None if covariates is None else read_covariates(covariates)
    aligned = {} if tables is None else align(tables, analysed)
    notes += dict.fromkeys(note for covariate in aligned.values() for note in covariate.notes)
    grid = Grid(
        analysed.occasions, groups=data.groups, times=analysed.times, per=per, covariates=aligned
    )
    used = {variable for formula in formulas.values() for variable in formula.variables}
    if unused := [column for column in data.covariates or () if column not in used]:
        notes.append(
            f"The model does not use the individual covariates {', '.join(unused)}. Name one in a "
            "formula of cjs, or in --groups."
        )
    from batchjax.histories.open.assumptions import assumption_tests

    if name == "jolly-seber":
        from batchjax.histories.open.classical import jolly_seber_result

        result = jolly_seber_result(analysed, grid, options, constrained)
    else:
        from batchjax.histories.open.model import formula_result

        result = formula_result(analysed, grid, options)
    described = {parameter: formula.text for parameter, formula in formulas.items()}
    described |= {f"{x}_link": link for x, link in links.items() if link != "logit"}
    settings = {
        "constrained": constrained if name == "jolly-seber" else None,
        "periods": None if periods is None else [int(length) for length in periods],
        "times": None if times is None else analysed.times,
        "per": None if analysed.times is None and per == 1 else per,
        "covariates": tables,
        "fix": [rule.text for rule in fixes] or None,
        "intervals": None if intervals == "wald" else intervals,
        "chat": chat,
        "level": level,
    }
    return replace(
        result,
        tables={**result.tables, "assumptions": assumption_tests(analysed)},
        model=described | settings,
        data=data,
        warnings=(*notes, *result.warnings),
    )


def _pool(data: HistoryData, periods: Sequence[int] | None) -> tuple[HistoryData, list[str]]:
    if not data.freq.any():
        raise InputError(f"{data.source or 'The histories'}: no animal was caught.")
    lengths = data.periods if periods is None else replace(data, periods=tuple(periods)).periods
    if lengths is None or len(lengths) == data.occasions or (len(lengths) == 1 and periods is None):
        return data, []
    if len(lengths) == 1:
        raise InputError("periods must name at least 2 periods for an open model.")
    note = f"The occasions were pooled within each of the data's {len(lengths)} periods."
    return pooled(data, lengths), [note] if periods is None else []
