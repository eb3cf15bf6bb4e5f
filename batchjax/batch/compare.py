"""Rank several models of the same batch-mark data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.batch.design import BatchDesign, Specification
from batchjax.batch.fit import fit
from batchjax.batch.options import parse_chat
from batchjax.data.batch import BatchData
from batchjax.data.batch.read import read_batch
from batchjax.errors import EstimationError, InputError
from batchjax.inference.formula import Formula

if TYPE_CHECKING:
    from batchjax.inference.result import Result

STANDARD_MODELS = ("phi~1 p~1", "phi~1 p~time", "phi~time p~1", "phi~time p~time")
_OPTION = {"phi": "phi", "p": "p", "recruitment": "recruits"}
_ONE_FIT_ONLY = ("phi", "p", "dry_run", "bayes", "predict", "alive")


def compare(
    data: Any,
    models: str | Sequence[str] | None = None,
    *,
    chat: float | str | None = None,
    **options: Any,
) -> Result:
    """Rank models by AIC, test those that are nested, and average their estimates.

    Args:
        data: Batch-mark data, or a list of results of ``fit`` on the same data.
        models: Such as ``["phi~1 p~time", "phi~Time p~effort"]``. By default, constant and
            time-varying survival and capture in all four pairings.
        chat: Rank by QAIC, and widen the intervals, with this overdispersion. ``estimate`` takes
            it from the model with the most parameters.
        options: Those of ``fit``, for every model.
    """
    from batchjax.inference.result import Result

    chat = parse_chat(chat)
    if isinstance(data, list | tuple) and any(isinstance(each, Result) for each in data):
        if models is not None or options or chat is not None:
            raise InputError("Finished fits are compared as they are. For options, pass the data.")
        return _comparison(_named(data), [])
    if refused := [name for name in _ONE_FIT_ONLY if name in options]:
        raise InputError(f"compare does not take {refused[0]}; name models as 'phi~1 p~time'.")
    if options.get("method") == "huggins" or options.get("exact_until") is not None:
        raise InputError("A pseudo-likelihood has no AIC, so compare needs the exact likelihood.")
    data = read_batch(data)
    named = [models] if isinstance(models, str) else models or STANDARD_MODELS
    each: list[Any] = [options | {"method": "exact"} | _formulas(model) for model in named]
    warnings = []
    if chat == "estimate":
        first = [fit(data, **own | {"bootstrap": 0, "intervals": "wald"}) for own in each]
        richest = max(range(len(first)), key=lambda i: first[i].n_parameters or 0)
        chat = fit(data, **each[richest], chat="estimate").diagnostics["chat"]
        warnings.append(f"c-hat is {chat:.3g}, from {_name(first[richest])}; it is at least 1.")
        each = [own | {"bootstrap": 0} for own in each]
    return _comparison(_named([fit(data, **own, chat=chat) for own in each]), warnings)


def _formulas(model: str) -> dict[str, str]:
    """The options of ``fit`` from ``phi~1 p~time``. A parameter left out is constant."""
    before, *parts = re.split(r"(?<![\w`])(phi|p|recruitment)\s*~", model)
    names = parts[::2]
    if before.strip() or not names or len(set(names)) < len(names):
        raise InputError(f"The model {model!r} cannot be read. Write it as 'phi~1 p~time'.")
    formulas = (Formula(n, text.strip(" ,;")) for n, text in zip(names, parts[1::2], strict=True))
    return {_OPTION[formula.parameter]: formula.text for formula in formulas}


def _name(result: Result) -> str:
    return Specification.of(result.model).name


def _named(fits: Sequence[Result]) -> dict[str, Result]:
    """The fits by name, once it is sure that their likelihoods can be compared."""
    named: dict[str, Result] = {}
    for number, each in enumerate(fits, 1):
        if getattr(each, "analysis", None) != "fit" or not isinstance(each.data, BatchData):
            raise InputError(f"Item {number} is not the result of a batch-mark fit.")
        if each.aic is None:
            raise InputError(f"Fit {number} has method {each.method}, which has no AIC.")
        assert isinstance(fits[0].data, BatchData)
        joint = [bool(x.model.get("recruitment")) for x in (fits[0], each)]
        pairs = list(zip(fits[0].data.counts, each.data.counts, strict=True))[: 2 + joint[0]]
        if not all(np.array_equal(np.array(a, float), np.array(b, float), True) for a, b in pairs):
            raise InputError(f"Fits 1 and {number} are of different data, so cannot be ranked.")
        if joint[0] != joint[1]:
            raise InputError(
                f"Only one of fits 1 and {number} includes the unmarked counts. They are of "
                "different data, so cannot be ranked."
            )
        settings = [
            [x.model["level"], x.model["per"], x.diagnostics.get("chat")] for x in (fits[0], each)
        ]
        if settings[0] != settings[1]:
            raise InputError(f"Fits 1 and {number} differ in level, per or chat; make them alike.")
        if not each.converged:
            raise EstimationError(f"{_name(each)} did not converge, so it cannot be ranked.")
        if any(Specification.of(x.model) == Specification.of(each.model) for x in named.values()):
            raise InputError(f"{_name(each)} is given twice, which would double its weight.")
        named[_name(each) + f" (fit {number})" * (_name(each) in named)] = each
    return named


def _comparison(fits: dict[str, Result], warnings: list[str]) -> Result:
    from batchjax.inference.averaging import average
    from batchjax.inference.result import Result, estimate_table
    from batchjax.inference.selection import likelihood_ratio_tests, rank

    first = next(iter(fits.values()))
    data, chat, level = first.data, first.diagnostics.get("chat"), first.model["level"]
    assert isinstance(data, BatchData)
    joint = bool(first.model["recruitment"])
    releases, recaptures, _ = data.counts
    size, basis = releases[:, :-1].sum(), "animals released before the last occasion"
    if joint:
        size = np.nansum(BatchDesign.catch(data.counts) - np.nansum(recaptures, axis=1))
        basis = "unmarked animals caught"
    models = rank(fits, size, chat)

    @cache
    def design(name: str) -> BatchDesign:
        return BatchDesign(data, Specification.of(fits[name].model))

    tests = likelihood_ratio_tests(models, lambda a, b: _nested(design(a), design(b)), chat)
    tables = [fits[name].estimates for name in models["model"]]
    rows = average(
        tables, models["weight"].to_numpy(), level, partial(_exists, data.occasions, joint)
    )
    best = models["model"].iat[0]
    warnings += [f"{best}: {warning}" for warning in fits[best].warnings]
    if any(row["status"] != "unidentified" and row["weight"] < 0.99 for row in rows):
        warnings.append(
            "Where `weight` is below 1, the average is over the models with an estimate."
        )
    if (tests["statistic"] < -1e-3).any():
        warnings.append("A model fits worse than one nested in it: refit with more restarts.")
    shared = {name: first.model[name] for name in ("times", "per", "recruitment", "unmarked")}
    every = [{"model": name, **row} for name in fits for row in _records(fits[name])]
    return Result(
        analysis="compare",
        method="exact",
        converged=True,
        estimates=estimate_table(rows),
        tables={"models": models, "tests": tests, "by_model": estimate_table(every)},
        model={
            "ranked_by": "aic" if chat is None else "qaic",
            "chat": chat,
            **shared,
            "level": level,
        },
        data=data,
        diagnostics={
            "aicc_sample_size": f"{size:.0f} {basis}",
            "specifications": {name: dict(each.model) for name, each in fits.items()},
        },
        warnings=tuple(warnings),
        provenance=first.provenance,
    )


def _records(result: Result) -> list[dict[str, Any]]:
    table = result.estimates.astype(object)
    return table.where(table.notna(), None).to_dict("records")


def _nested(simpler: BatchDesign, richer: BatchDesign) -> bool:
    """Whether the richer model can take every set of values that the simpler can."""
    a, b = simpler.specification, richer.specification
    if (a.times, a.recruitment, a.unmarked) != (b.times, b.recruitment, b.unmarked):
        return False
    own_fixes = [[f for f in x.fixes if f.parameter not in ("phi", "p")] for x in (a, b)]
    if a.recruits not in (b.recruits, "~1") or own_fixes[1] not in ([], own_fixes[0]):
        return False
    for name in ("phi", "p"):
        small, large = simpler.parameters[name], richer.parameters[name]
        if small.link != large.link and not (small.saturated and large.saturated):
            return False
        i, j = np.unique([small.index, large.index], axis=1)
        wanted = np.column_stack([small.matrix[i], small.offset[i] - large.offset[j]])
        reached = large.matrix[j] @ np.linalg.lstsq(large.matrix[j], wanted)[0]
        if not np.allclose(reached, wanted, atol=1e-7):
            return False
    return True


def _exists(occasions: int, joint: bool, label: dict[str, Any]) -> bool:
    """Whether some cell has this occasion, cohort and age."""
    occasion, cohort, age = (label.get(key) for key in ("occasion", "cohort", "age"))
    if sum(x is not None for x in (occasion, cohort, age)) < 2:
        return True
    if occasion is None:
        occasion = label["cohort"] + label["age"]
    cohort = occasion - label["age"] if cohort is None else cohort
    is_capture = label["parameter"] == "p"
    youngest = int(is_capture and not joint)
    consistent = age in (None, occasion - cohort)
    return consistent and 1 <= cohort <= occasion - youngest and occasion < occasions + is_capture
