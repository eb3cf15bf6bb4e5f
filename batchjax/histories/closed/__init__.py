"""Closed populations: one study so short that no animal arrives or leaves."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from batchjax.data.inputs import Inputs, tells_what_was_read
from batchjax.data.single_mark import SingleMarkData
from batchjax.data.single_mark.read import read_closed
from batchjax.data.wording import counted
from batchjax.errors import InputError
from batchjax.histories.closed.coverage_bias import beta_bias
from batchjax.histories.closed.models import choose
from batchjax.inference.placed import run_placed
from batchjax.options import DEFAULT_REPLICATES, confidence, replicates, whole
from batchjax.progress import shows_progress

if TYPE_CHECKING:
    from batchjax.inference.result import Result


@shows_progress("Fitting")
@tells_what_was_read
def closed(
    data: Any,
    *,
    model: str | Iterable[str] | None = None,
    heterogeneity: str | Iterable[str] | None = None,
    shape: float | None = None,
    bootstrap: int = 1000,
    beta: str | Sequence[float] | None = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
    device: str | None = None,
    precision: str = "float64",
    **reading: Any,
) -> Result:
    """Estimate the size of a closed population under several models, for each group.

    Args:
        data: Capture histories, or anything that ``read_histories`` reads. Or, where all marks
            are alike, a table of the numbers ``caught``, ``recaptured`` and ``returned`` on each
            occasion, which takes none of the options that choose a model.
        model: Any of ``M0``, ``Mt``, ``Mh``, ``Mth``, ``Mb``, ``Mbh`` and ``coverage``, as a list
            or with commas. By default all, and then only N is reported.
        heterogeneity: Any of ``chao``, ``poisson``, ``darroch`` and ``gamma``, for Mh and Mth.
        shape: The constant of ``poisson`` (2) or of ``gamma`` (3.5).
        bootstrap: Replicates for the sample-coverage estimator. With 0 it is linearised instead.
        beta: The two shapes of a beta distribution of capture probabilities. Adds the table
            ``bias``: that estimator's large-sample biases under it.
        level: The confidence level of intervals.
        seed: The seed of the bootstrap.
        progress: Show progress on standard error. By default a terminal does, for slow work.
        device, precision: As for ``fit``. These models always run in float64.
        reading: The options of ``read_histories``, such as ``groups``.

    Returns:
        N by model in ``estimates``, and deviance and AIC in ``tables["models"]``.

    Raises:
        InputError: The data or an option cannot be used. The message names the place.
        EstimationError: No model gives a finite estimate.

    Examples:
        >>> study = bj.simulate("closed", N=400, occasions=6, p=0.3)
        >>> size = bj.closed(study.data, model="M0").estimates.iloc[0]
        >>> bool(size["lower"] < 400 < size["upper"])
        True
    """
    data = Inputs(reading).data(data, read_closed, closed)
    level, bootstrap = confidence(level), replicates(bootstrap)
    seed = whole("seed", seed)
    if isinstance(data, SingleMarkData):
        others = {"model": model, "heterogeneity": heterogeneity, "shape": shape, "beta": beta}
        others["bootstrap"] = None if bootstrap in (0, DEFAULT_REPLICATES) else bootstrap
        if given := [name for name, value in others.items() if value is not None]:
            raise InputError(f"{given[0]} needs capture histories, and these data are totals.")
        from batchjax.histories.closed.single_mark import single_mark_result

        return run_placed(device, precision, partial(single_mark_result, data, level))
    if not data.freq.any():
        raise InputError(f"{data.source or 'The histories'}: no animal was caught.")
    if lost := data.freq[data.lost & (data.histories[:, -1] != 1)].sum():
        raise InputError(
            f"{data.source or 'The histories'}: losses on capture removed "
            f"{counted(lost, 'animal')} before the last occasion, and the closed models assume "
            "that every animal is released. Leave those animals out and add their number to N, or "
            "use an open model."
        )
    shapes = None if beta is None else _beta_shapes(beta)
    specs = choose(model, heterogeneity, shape)
    from batchjax.histories.closed.comparison import Settings, compare_models

    settings = Settings(model is not None, level, bootstrap, seed, shapes)
    return run_placed(device, precision, partial(compare_models, data, specs, settings))


def _beta_shapes(beta: str | Sequence[float]) -> tuple[float, float]:
    try:
        first, second = map(float, beta.split(",") if isinstance(beta, str) else beta)
    except (TypeError, ValueError):
        raise InputError(f"beta is {beta!r}; it must be two shapes, such as 2,5.") from None
    beta_bias(first, second, 2)
    return first, second
