"""The robust design: closed models within primary periods, and an open one between them."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

from batchjax.data.histories import HistoryData
from batchjax.data.histories.read import read_histories
from batchjax.data.wording import counted
from batchjax.errors import InputError
from batchjax.histories.robust import options
from batchjax.inference.bootstrap import check_replicates
from batchjax.inference.intervals import normal_quantile

if TYPE_CHECKING:
    from batchjax.inference.result import Result

__all__ = ["robust"]


def robust(
    data: HistoryData,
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
    progress: bool = False,
) -> Result:
    """Estimate abundance, survival, births and capture probability in each primary period.

    Args:
        data: Capture histories. Groups are estimated apart, unless a formula ties them.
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
        times: The primary periods' times or dates, so that ``phi`` is survival over ``per``.
        covariates: A table with a row for each primary period, whose columns formulas can name.
        variance: ``autodiff`` (the default), ``closed-form``, ``bootstrap``, or for the conditional
            method ``cla`` or ``alt``.
        bootstrap: The number of parametric bootstrap replicates behind the standard errors.
        change: The periods to compare in ``tables["change"]``, as in ``(1, 6)``, ``"1:6,2:6"`` or
            ``"1-4:9-12"``. By default, each period and the next.
        level: The confidence level of intervals.
        seed: The seed of the bootstrap.
        progress: Show the bootstrap's progress on standard error.
    """
    data = read_histories(data)
    if lost := data.freq[data.lost].sum():
        raise InputError(
            f"{data.source or 'The data'} has losses on capture ({counted(lost, 'animal')}), which "
            "the robust design cannot use: its closed models need every animal to be released. "
            "`batchjax open` allows for them."
        )
    lengths = options.read_periods(periods, data)
    models = options.read_models(lengths, model, heterogeneity, shape)
    formulas = {"phi": phi, "p": p, "c": c}
    tied = formulas | {"times": times, "covariates": covariates, "per": None if per == 1 else per}
    method = options.read_method(method, constrained, tied)
    variance, bootstrap = options.read_variance(variance, check_replicates(bootstrap), method)
    if constrained and variance == "closed-form":
        raise InputError("The closed-form variances do not hold under constraints.")
    changes = options.read_changes(change, len(lengths))
    normal_quantile(level)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; it must be a whole number from 0.")
    grid, notes = options.read_grid(data, len(lengths), times, per, covariates)

    from batchjax.histories.robust.analysis import Request, analyse

    recorded = {"periods": options.spell_periods(lengths), **models.describe()}
    if method == "conditional":
        recorded |= formulas
        recorded |= {"times": None if times is None else grid.clock * per, "per": tied["per"]}
    recorded |= {
        "constrained": True if constrained else None,
        "variance": variance,
        "bootstrap": bootstrap or None,
        "change": None if change is None else options.spell_changes(changes),
        "level": level,
    }
    request = Request(
        models=models,
        method="constrained" if constrained else method,
        formulas=formulas,
        grid=grid,
        variance=variance,
        bootstrap=bootstrap,
        changes=changes,
        level=level,
        seed=int(seed),
        progress=progress,
        recorded={name: value for name, value in recorded.items() if value is not None},
        notes=notes,
    )
    return analyse(data, request)
