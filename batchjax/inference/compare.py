"""Ranking fitted models, testing nested ones and averaging them (Burnham and Anderson 2002)."""

import json
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from batchjax.data.checks import same
from batchjax.errors import EstimationError, InputError
from batchjax.inference.averaging import average
from batchjax.inference.design import Design
from batchjax.inference.result import Result, estimate_table
from batchjax.inference.rows import PLACES
from batchjax.status import UNIDENTIFIED


def compare_fits(fits: Sequence[Result], designs: Sequence[Design]) -> Result:
    """The comparison of finished fits, each with its design."""
    results, laid_out = _named(fits, designs)
    first, design = fits[0], designs[0]
    chat, level = _chat(first), first.model["level"]
    size, counted = design.sample_size
    models = rank(results, size, chat)
    tests = likelihood_ratio_tests(models, lambda a, b: nested(laid_out[a], laid_out[b]), chat)
    ranked, weights = [results[name] for name in models["model"]], models["weight"].to_numpy()
    blocks = [each.parameters[name] for each in designs for name in each.reported]
    keys = list(dict.fromkeys([*PLACES, *(key for block in blocks for key in block.labels)]))
    rows = average([fit.estimates for fit in ranked], weights, level, keys, design.exists)
    every = [{"model": name, **row} for name, fit in results.items() for row in _records(fit)]
    tables = {"models": models, "tests": tests, "by_model": estimate_table(every)}
    for name in design.totals:
        totals = [fit.tables[name].assign(parameter=name) for fit in ranked]
        averaged = pd.DataFrame(average(totals, weights, level, keys, design.exists))
        tables[name] = averaged.drop(columns="parameter")
    warnings = [f"{models['model'].iat[0]}: {warning}" for warning in ranked[0].warnings]
    if any(row["status"] != UNIDENTIFIED and row["weight"] < 0.99 for row in rows):
        warnings.append(
            "Where `weight` is below 1, the average is over the models with an estimate."
        )
    if (tests["statistic"] < -1e-3).any():
        warnings.append("A model fits worse than one nested in it: refit with more restarts.")
    criterion = "conditional aic" if any(each.parameters.random for each in designs) else "aic"
    ranking = {"ranked_by": criterion if chat is None else "qaic", "chat": chat}
    diagnostics: dict[str, Any] = {"aicc_sample_size": f"{size:.0f} {counted}"} if counted else {}
    diagnostics["specifications"] = {name: dict(fit.model) for name, fit in results.items()}
    return Result(
        analysis="compare",
        method=first.method,
        converged=True,
        estimates=estimate_table(rows),
        tables=tables,
        model=ranking | design.settings | {"level": level},
        data=design.data,
        diagnostics=diagnostics,
        warnings=tuple(warnings),
        provenance=first.provenance,
    )


def _named(
    fits: Sequence[Result], designs: Sequence[Design]
) -> tuple[dict[str, Result], dict[str, Design]]:
    """The fits and their designs by name, once it is sure that they can be compared."""
    results: dict[str, Result] = {}
    laid_out: dict[str, Design] = {}
    for number, (fit, design) in enumerate(zip(fits, designs, strict=True), 1):
        if fit.aic is None:
            raise InputError(f"Fit {number} has method {fit.method}, which has no AIC.")
        ours, theirs = design.evidence, designs[0].evidence
        if not all(same(ours[name], theirs[name]) for name in ours.keys() & theirs):
            raise InputError(f"Fits 1 and {number} are of different data, so cannot be ranked.")
        if unshared := sorted(ours.keys() ^ theirs):
            raise InputError(
                f"Only one of fits 1 and {number} includes the {unshared[0]}. They are of "
                "different data, so cannot be ranked."
            )
        scales = [(x.model["level"], x.model.get("per") or 1, _chat(x)) for x in (fits[0], fit)]
        if scales[0] != scales[1]:
            raise InputError(f"Fits 1 and {number} differ in level, per or chat; make them alike.")
        if not fit.converged:
            raise EstimationError(f"{design.name} did not converge, so it cannot be ranked.")
        if any(_identity(other) == _identity(design) for other in laid_out.values()):
            raise InputError(f"{design.name} is given twice, which would double its weight.")
        name = f"{design.name} (fit {number})" if design.name in results else design.name
        results[name], laid_out[name] = fit, design
    return results, laid_out


def _identity(design: Design) -> str:
    return json.dumps([design.name, design.options], sort_keys=True, default=np.ndarray.tolist)


def _chat(fit: Result) -> float | None:
    return fit.diagnostics.get("chat", fit.model.get("chat"))


def _records(result: Result) -> list[dict[str, Any]]:
    table = result.estimates.astype(object)
    return table.where(table.notna(), None).to_dict("records")


def nested(simpler: Design, richer: Design) -> bool:
    """Whether the richer model can take every set of values that the simpler can.

    The chi-squared test does not hold for random effects, so such models are nested in none.
    """
    if simpler.settings != richer.settings or simpler.parameters.random or richer.parameters.random:
        return False
    wanted, offered = [], []
    for small, large in zip(
        simpler.predictors().values(), richer.predictors().values(), strict=True
    ):
        if small.link != large.link and not (small.saturated and large.saturated):
            return False
        i, j = np.unique([small.rows, large.rows], axis=1)
        wanted.append(np.column_stack([small.matrix[i], small.offset[i] - large.offset[j]]))
        offered.append(large.matrix[j])
    goal, basis = np.concatenate(wanted), np.concatenate(offered)
    return np.allclose(basis @ np.linalg.lstsq(basis, goal)[0], goal, atol=1e-7)


def qaic(loglik: Any, parameters: Any, chat: float) -> Any:
    """AIC for overdispersed counts, with c-hat counted as a parameter."""
    return 2 * (parameters + 1) - 2 * loglik / chat


def rank(fits: Mapping[str, Result], sample_size: float, chat: float | None) -> pd.DataFrame:
    """The models in order of AIC, or of QAIC where there is a ``chat``.

    A model with random effects has its conditional log-likelihood, and its effective parameters.
    """
    loglik = np.array([x.diagnostics.get("conditional_loglik", x.loglik) for x in fits.values()])
    count = np.array(
        [x.diagnostics.get("effective_parameters", x.n_parameters) for x in fits.values()]
    )
    aic = 2 * count - 2 * loglik
    spare = np.where(sample_size > count + 1, sample_size - count - 1, np.nan)
    columns = {"model": list(fits), "loglik": loglik, "n_parameters": count, "aic": aic}
    columns["aicc"] = aic + 2 * count * (count + 1) / spare
    score = aic
    if chat is not None:
        score = columns["qaic"] = qaic(loglik, count, chat)
    delta = score - score.min()
    columns |= {"delta": delta, "weight": np.exp(-delta / 2) / np.exp(-delta / 2).sum()}
    return pd.DataFrame(columns).sort_values("delta", kind="stable", ignore_index=True)


def likelihood_ratio_tests(
    models: pd.DataFrame, is_nested: Callable[[str, str], bool], chat: float | None
) -> pd.DataFrame:
    """A test for each pair of which ``is_nested(simpler, richer)`` holds."""
    from scipy.special import chdtrc

    rows = []
    for simpler, richer in permutations(models.to_dict("records"), 2):
        df = round(richer["n_parameters"] - simpler["n_parameters"])
        if df > 0 and is_nested(simpler["model"], richer["model"]):
            statistic = 2 * (richer["loglik"] - simpler["loglik"]) / (chat or 1)
            p_value = chdtrc(df, max(statistic, 0))
            rows.append((simpler["model"], richer["model"], statistic, df, p_value))
    return pd.DataFrame(rows, columns=["simpler", "richer", "statistic", "df", "p_value"])
