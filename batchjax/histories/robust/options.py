"""Reading the options that describe a robust design. Nothing here waits for JAX."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.data.tables.cells import spell
from batchjax.errors import InputError
from batchjax.histories.within import HETEROGENEITIES
from batchjax.inference.grid import Grid
from batchjax.options import Inference, choice, parts, period_lengths

Groups = Sequence[str | None]

MODELS = ("M0", "Mt", "Mh", "Mth", "Mb")
METHODS = ("sequential", "combined", "kendall", "conditional")

_MOST_OCCASIONS = 400  # in one period; the symmetric polynomials overflow not far beyond


class Models(NamedTuple):
    """Each period's length and closed model. Kind and shape are None where they do not apply."""

    lengths: tuple[int, ...]
    names: tuple[str, ...]
    kinds: tuple[str | None, ...]
    shapes: tuple[float | None, ...]

    def among(self, *names: str) -> np.ndarray:
        """Which periods have one of these models."""
        return np.array([name in names for name in self.names])

    def describe(self) -> dict[str, Any]:
        """The options for ``Result.model``, as one value where all periods agree."""
        fields = {"model": self.names, "heterogeneity": self.kinds, "shape": self.shapes}
        return {key: each[0] if len(set(each)) == 1 else list(each) for key, each in fields.items()}


def read_periods(periods: Any, data: HistoryData) -> tuple[int, ...]:
    """The number of occasions in each period: a list, ``5,5,5``, ``3x5``, or the data's own."""
    if periods is None:
        periods = data.periods
    if periods is None:
        raise InputError(
            f"Say how the {data.occasions} occasions fall into primary periods with --periods, "
            "such as 5,5,5. For an event log, use --period-length or --period-gap."
        )
    lengths = period_lengths(periods, data.occasions, data.source)
    if len(lengths) < 2:
        raise InputError(
            "A robust design needs two or more primary periods. For one, use `batchjax closed`."
        )
    if max(lengths) > _MOST_OCCASIONS:
        raise InputError(
            f"A period has {max(lengths)} occasions; the limit is {_MOST_OCCASIONS}. Pool them."
        )
    return lengths


def read_models(lengths: Sequence[int], model: Any, heterogeneity: Any, shape: Any) -> Models:
    """Each option is one value for all periods, or one for each."""
    count = len(lengths)
    names = [choice("model", name, MODELS) for name in _each(model, count, "model")]
    kinds = [
        choice("heterogeneity", kind or "darroch", HETEROGENEITIES) if "h" in name else None
        for name, kind in zip(names, _each(heterogeneity, count, "heterogeneity"), strict=True)
    ]
    if heterogeneity is not None and not any(kinds):
        raise InputError("heterogeneity applies to the models Mh and Mth. Choose one with --model.")
    if any(kinds) and max(lengths) < 3:
        raise InputError("Heterogeneity can be estimated only in periods of 3 or more occasions.")
    if shape is not None and not {"poisson", "gamma"} & set(kinds):
        raise InputError("shape applies only where heterogeneity is poisson or gamma.")
    shapes = [
        _shape(kind, value, length) if kind in ("poisson", "gamma") else None
        for kind, value, length in zip(kinds, _each(shape, count, "shape"), lengths, strict=True)
    ]
    return Models(tuple(lengths), tuple(names), tuple(kinds), tuple(shapes))


def read_changes(change: Any, count: int) -> list[tuple[range, range]]:
    """Pairs of runs of periods, counted from 0. By default, each period and the next."""
    if change is None:
        return [(range(i, i + 1), range(i + 1, i + 2)) for i in range(count - 1)]
    items = parts(change)
    if len(items) == 2 and all(isinstance(part, Real) for part in items):
        items = [items]
    pairs = []
    for part in items:
        text = ":".join(map(spell, part)) if isinstance(part, list | tuple) else str(part)
        found = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?:(\d{1,9})(?:-(\d{1,9}))?", text.strip())
        ends = [int(found[i] or found[i - 1]) for i in (1, 2, 3, 4)] if found else [0]
        if min(ends) < 1 or max(ends) > count or ends[0] > ends[1] or ends[2] > ends[3]:
            raise InputError(
                f"change holds {part!r}; it takes two periods from 1 to {count}, such as "
                f"1:{count}, or two runs of them, such as 1-4:9-12."
            )
        pairs.append((range(ends[0] - 1, ends[1]), range(ends[2] - 1, ends[3])))
    if not pairs:
        raise InputError(f"change is empty; it takes two periods, such as 1:{count}.")
    return pairs


def read_method(method: Any, constrained: bool, tied: Mapping[str, Any]) -> str:
    """``tied`` holds the options that only the conditional likelihood can use."""
    given = [name for name, value in tied.items() if value is not None]
    if method is None:
        method = "conditional" if given else "sequential"
    method = choice("method", method, METHODS)
    if given and method != "conditional":
        raise InputError(f"{given[0]} needs the conditional method; the method is {method}.")
    if constrained and method != "sequential":
        raise InputError(
            f"constrained applies to the sequential method, not the {method} one"
            + (
                f", which {given[0]} implies. There survival stays within 0 and 1."
                if given
                else "."
            )
        )
    return method


def read_variance(variance: Any, method: str, inference: Inference) -> tuple[str, Inference]:
    """The kind of variance, and the inference that goes with it.

    The bootstrap gives the variances. Only the conditional method can keep it for testing the fit.
    """
    conditional = method == "conditional"
    analytic = inference.chat is not None or inference.intervals == "profile"
    if variance is None:
        variance = "bootstrap" if inference.bootstrap and not analytic else "autodiff"
    own = ("cla", "alt") if conditional else ("closed-form",)
    kinds = ("autodiff", *own, "bootstrap")
    variance = choice(f"With the {method} method, variance", variance, kinds)
    if variance == "bootstrap":
        if inference.intervals == "profile":
            raise InputError("variance=bootstrap gives bootstrap intervals, and not profile ones.")
        return variance, replace(inference, intervals="bootstrap")
    if inference.intervals == "bootstrap" or (inference.bootstrap and not conditional):
        raise InputError(f"bootstrap and variance={variance} each set the variance. Keep one.")
    return variance, inference


def read_grid(data: HistoryData, count: int, model: Mapping[str, Any]) -> Grid:
    """What formulas may name over ``count`` periods, given options as in ``Result.model``."""
    caught = np.ones((len(data.groups or [None]), count))
    periods = HistoryData(caught, group=data.groups, group_columns=data.group_columns)
    grid = Grid.over(periods, model.get("times"), model.get("per", 1.0), model.get("covariates"))
    for name, covariate in grid.covariates.items():
        if name.lower() == "secondary" or "cohort" in covariate.keys:
            raise InputError(
                f"The covariate {name!r} has a built-in name or varies by cohort. A robust design "
                "takes covariates by primary period (the column occasion) and by group."
            )
    return grid


def spell_run(run: range) -> str:
    """Periods as the user counts them: ``3`` or ``1-4``."""
    return str(run.stop) if len(run) == 1 else f"{run.start + 1}-{run.stop}"


def spell_changes(changes: Sequence[tuple[range, range]]) -> str:
    return ",".join(":".join(map(spell_run, pair)) for pair in changes)


def _shape(kind: str | None, value: Any, occasions: int) -> float:
    if value in (None, ""):
        from batchjax_kernels.loglinear import DEFAULT_SHAPES

        value = DEFAULT_SHAPES[str(kind)]
    try:
        shape = float(value)
    except (TypeError, ValueError):
        shape = math.nan
    if not 0 < shape < 1e4 or (kind == "poisson" and abs(shape - 1) < 1e-3):
        raise InputError(
            f"shape is {value!r}; it must be above 0 and below 10,000, and not 1 for poisson."
        )
    if kind == "poisson" and occasions * math.log10(shape) > 20:
        raise InputError(
            f"Poisson heterogeneity with shape {shape:g} is out of numerical range over "
            f"{occasions} occasions. Use a shape nearer to 1, or darroch."
        )
    return shape


def _each(value: Any, count: int, option: str) -> list[Any]:
    values = parts(value)
    if len(values) not in (1, count):
        raise InputError(
            f"{option} has {len(values)} values; give one, or one for each of the {count} periods."
        )
    return values * (count // len(values))
