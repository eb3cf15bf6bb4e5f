"""Reading the options that describe a robust design. Nothing here waits for JAX."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.batch import BatchData
from batchjax.data.covariates import align
from batchjax.data.histories import HistoryData
from batchjax.data.times import parse_times
from batchjax.errors import InputError
from batchjax.inference.grid import Grid

MODELS = ("M0", "Mt", "Mh", "Mth", "Mb")
HETEROGENEITIES = ("darroch", "poisson", "gamma", "chao")
METHODS = ("sequential", "combined", "kendall", "conditional")

_DEFAULT_REPLICATES = 1000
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


def choose(value: Any, choices: Sequence[str], option: str) -> str:
    """The choice that ``value`` spells, in any case."""
    for choice in choices:
        if isinstance(value, str) and value.strip().lower() == choice.lower():
            return choice
    raise InputError(f"{option} is {value!r}; it must be one of {', '.join(choices)}.")


def read_periods(periods: Any, data: HistoryData) -> tuple[int, ...]:
    """The number of occasions in each period: a list, ``5,5,5``, ``3x5``, or the data's own."""
    if periods is None:
        periods = data.periods
    if periods is None:
        raise InputError(
            f"Say how the {data.occasions} occasions fall into primary periods with --periods, "
            "such as 5,5,5. For an event log, use --period-length or --period-gap."
        )
    lengths: list[int] = []
    for part in _listed(periods):
        text = str(int(part)) if isinstance(part, float) and part.is_integer() else str(part)
        found = re.fullmatch(r"(?:(\d{1,6})\s*x\s*)?(\d{1,9})", text)
        if not found or 0 in (int(found[1] or 1), int(found[2])):
            raise InputError(
                f"periods holds {part!r}; it takes the number of occasions in each primary "
                "period, such as 5,5,5 or 3x5."
            )
        lengths += [int(found[2])] * int(found[1] or 1)
        if len(lengths) > data.occasions:
            raise InputError(f"periods names more periods than the {data.occasions} occasions.")
    if sum(lengths) != data.occasions:
        raise InputError(
            f"The periods add up to {sum(lengths)} occasions, but "
            f"{data.source or 'each history'} has {data.occasions}."
        )
    if len(lengths) < 2:
        raise InputError(
            "A robust design needs two or more primary periods. For one, use `batchjax closed`."
        )
    if max(lengths) > _MOST_OCCASIONS:
        raise InputError(
            f"A period has {max(lengths)} occasions; the limit is {_MOST_OCCASIONS}. Pool them."
        )
    return tuple(lengths)


def read_models(lengths: Sequence[int], model: Any, heterogeneity: Any, shape: Any) -> Models:
    """Each option is one value for all periods, or one for each."""
    count = len(lengths)
    names = [choose(name, MODELS, "model") for name in _each(model, count, "model")]
    kinds = [
        choose(kind or "darroch", HETEROGENEITIES, "heterogeneity") if "h" in name else None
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
    parts = _listed(change)
    if len(parts) == 2 and all(isinstance(part, Integral) for part in parts):
        parts = [parts]
    pairs = []
    for part in parts:
        text = ":".join(map(str, part)) if isinstance(part, list | tuple) else str(part)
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
    method = choose(method, METHODS, "method")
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


def read_variance(variance: Any, bootstrap: int, method: str) -> tuple[str, int]:
    """The kind of variance, and the number of bootstrap replicates."""
    if variance is None:
        return "bootstrap" if bootstrap else "autodiff", bootstrap
    own = ("cla", "alt") if method == "conditional" else ("closed-form",)
    variance = choose(
        variance, ("autodiff", *own, "bootstrap"), f"With the {method} method, variance"
    )
    if variance == "bootstrap":
        return variance, bootstrap or _DEFAULT_REPLICATES
    if bootstrap:
        raise InputError(f"bootstrap and variance={variance} each set the variance. Keep one.")
    return variance, 0


def read_grid(
    data: HistoryData, count: int, times: Any, per: float, covariates: Any
) -> tuple[Grid, list[str]]:
    """What formulas may name over ``count`` periods, and the assumptions made in reading it."""
    aligned = {}
    if covariates is not None:
        shape = (len(data.groups), count) if data.groups else (count,)
        frame = BatchData(np.ones(shape), np.zeros((*shape, count)), groups=data.groups)
        aligned = align(covariates, frame)
    for name, covariate in aligned.items():
        if name.lower() == "secondary" or "cohort" in covariate.keys:
            raise InputError(
                f"The covariate {name!r} has a built-in name or varies by cohort. A robust design "
                "takes covariates by primary period (the column occasion) and by group."
            )
    times = None if times is None else parse_times(times, count)
    grid = Grid(count, groups=data.groups, times=times, per=per, covariates=aligned)
    return grid, list(dict.fromkeys(note for each in aligned.values() for note in each.notes))


def spell_periods(lengths: Sequence[int]) -> str:
    """The shortest text that `read_periods` reads as these lengths."""
    runs = ((len(list(run)), length) for length, run in groupby(lengths))
    return ",".join(f"{count}x{length}" if count > 1 else str(length) for count, length in runs)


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


def _listed(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return list(value) if np.iterable(value) else [value]


def _each(value: Any, count: int, option: str) -> list[Any]:
    values = _listed(value)
    if len(values) not in (1, count):
        raise InputError(
            f"{option} has {len(values)} values; give one, or one for each of the {count} periods."
        )
    return values * (count // len(values))
