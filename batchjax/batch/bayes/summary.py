"""From draws to a result: posterior summaries, and the checks of convergence."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from batchjax.batch import reared
from batchjax.batch.bayes.export import LABELS
from batchjax.batch.bayes.extra import require
from batchjax.batch.bayes.options import Sampling
from batchjax.batch.bayes.sampler import MAX_DEPTH
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.joint.latent import split_rows
from batchjax.inference.covariance import Covariance, unmoved
from batchjax.inference.design import Design
from batchjax.inference.parameters import MEANS
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.inference.rows import Row, name_rows
from batchjax.inference.variation import VARIATION, mixed_tables, variation_labels
from batchjax.status import OK, UNIDENTIFIED

# The first two are the advice of Vehtari et al. (2021, Bayesian Analysis 16).
_GOOD_RHAT, _GOOD_ESS = 1.01, 400
_MOST_DIVERGENT = 0.05
_NUMBERS = ("estimate", "se", "lower", "upper", "median")


class Counted(NamedTuple):
    """Draws of the latent counts."""

    labels: list[Row]
    draws: np.ndarray  # [draw, count]; NaN for a count that the model does not reach
    identified: np.ndarray
    warnings: list[str]


class Posterior(NamedTuple):
    """What the sampler found."""

    theta: np.ndarray  # [chain, draw, size]
    sd: np.ndarray  # [chain, draw, term], of any random terms
    statistics: dict[str, np.ndarray]  # each [chain, draw]
    counted: Counted
    redundant: np.ndarray  # the directions along which the likelihood is flat
    priors: pd.DataFrame
    checks: dict[str, float]


def summarise(objective: MarkedObjective, found: Posterior, options: Sampling) -> Result:
    design, level, counted = objective.design, options.inference.level, found.counted
    parameters, shape = design.parameters, found.theta.shape[:2]
    theta = found.theta.reshape(-1, parameters.size)
    blocks = parameters.blocks.values()
    labels = [label for block in blocks for label in parameters.target(block.name).labels]
    own = len(labels)
    labels += counted.labels
    values = np.hstack([*(parameters.values(b.name, theta) for b in blocks), counted.draws])
    matrix = np.concatenate([parameters.widen(block.name) for block in blocks])
    identified = np.append(unmoved(matrix, found.redundant), counted.identified)
    rows = _describe(labels, values, shape, level)
    coefficients, weights, unit = parameters.coefficients()
    beta = np.where(weights.any(axis=1), theta @ weights.T, np.nan)
    determined = unmoved(unit, found.redundant)
    terms = _describe(coefficients, beta, shape, level)

    mixed, mixed_labels, mixed_draws = _random_terms(design, found, level)
    every = [*rows, *terms, *mixed.get(VARIATION, [])]
    converged, notes, diagnostics = _convergence(every, found.statistics)
    # What only a default prior determines is no estimate. A prior that the user chose is knowledge.
    leaning = [
        row
        for row, known in zip(rows + terms, [*identified, *determined], strict=True)
        if not known and row["status"] == OK
    ]
    for row in () if options.priors else leaning:
        row.update(dict.fromkeys(_NUMBERS, np.nan), status=UNIDENTIFIED)
    tables = {"priors": found.priors, "sampler": _by_chain(found.statistics)}
    tables |= mixed_tables(mixed, design.targets())
    spread = Covariance(np.atleast_2d(np.cov(theta.T)), found.redundant)
    if design.specification.recruitment:
        headline, table = split_rows(rows[own:], design.data.occasions)
        rows, tables["abundance"] = rows[:own] + headline, estimate_table(table)
    medians = [row | {"estimate": row.get("median", np.nan)} for row in rows]
    by_name = {name: [x for x in medians if x["parameter"] == name] for name in ("phi", "N")}
    tables |= reared.tables(design, by_name, theta.mean(axis=0), spread, level)
    if named := [
        row for row in leaning if "term" not in row and _variable(row) == row["parameter"]
    ]:
        outcome = "Their posterior rests on the priors" if options.priors else "They are left out"
        notes.append(f"Not identified by the data alone: {name_rows(named)}. {outcome}.")
    if absent := [row for row in rows if "rhat" not in row]:
        notes.append(
            f"No posterior for {name_rows(absent)}: the catch or its chance is 0 or unknown."
        )
    drawn = np.hstack([values, beta, *mixed_draws])
    tables |= _draws(labels + coefficients + mixed_labels, drawn, found.statistics)

    names = pd.Index([f"{row['parameter']}:{row['term']}" for row in terms])
    told = np.array([row["status"] == OK for row in terms])
    vcov = np.where(np.outer(told, told), np.cov(beta.T), np.nan)
    chosen = {name: getattr(options, name) for name in ("chains", "draws", "warmup")}
    return Result(
        analysis="fit",
        method=objective.method,
        converged=converged,
        estimates=estimate_table(rows),
        n_parameters=parameters.count - found.redundant.shape[1],
        coefficients=pd.DataFrame(terms),
        vcov=pd.DataFrame(vcov, index=names, columns=names),
        tables=tables,
        model=design.options
        | {"bayes": True, "priors": options.priors or None, **chosen, "level": level},
        data=design.data,
        diagnostics=diagnostics | found.checks,
        warnings=(*design.notes, *notes, *counted.warnings),
        provenance=provenance(seed=options.inference.seed),
    )


def _random_terms(
    design: Design, found: Posterior, level: float
) -> tuple[dict[str, list[Row]], list[Row], list[np.ndarray]]:
    """The rows of the standard deviations, mean rates and smooths. Then the labels and draws of
    the first two, as ``phi_sd`` and ``phi_mean``."""
    shape, parameters = found.theta.shape[:2], design.parameters
    if not parameters.random:
        return {}, [], []
    theta, own = found.theta.reshape(-1, parameters.size), variation_labels(parameters)
    draws = [found.sd.reshape(len(theta), -1)]
    rows = {VARIATION: _describe(own, draws[0], shape, level)}
    labels = [label | {"variable": f"{label['parameter']}_sd"} for label in own]
    for name, target in design.targets().items():
        if target.table:
            values = target.link.inverse(theta @ target.matrix.T + target.offset)
            values[:, ~unmoved(target.matrix, found.redundant)] = np.nan
            rows[name] = _describe(target.labels, values, shape, level)
        if target.table == MEANS:
            labels += [label | {"variable": name.replace(" ", "_")} for label in target.labels]
            draws.append(values)
    return rows, labels, draws


def _describe(
    labels: list[Row], values: np.ndarray, shape: tuple[int, ...], level: float
) -> list[Row]:
    """The mean, standard deviation, equal-tailed interval and diagnostics of each column."""
    arviz = require("arviz")
    rows = []
    for label, draws in zip(labels, values.T, strict=True):
        if np.isnan(draws).any():
            rows.append(label | dict.fromkeys(_NUMBERS[:4], np.nan) | {"status": UNIDENTIFIED})
            continue
        chances = [(1 - level) / 2, (1 + level) / 2, 0.5]
        lower, upper, median = np.quantile(draws, chances, method="inverted_cdf")
        row = label | {"estimate": median, "se": 0.0, "lower": lower, "upper": upper, "status": OK}
        row |= {"median": median, "rhat": np.nan, "ess_bulk": np.nan, "ess_tail": np.nan}
        if np.ptp(draws):
            chains = draws.reshape(shape)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a count that seldom moves has no tail
                row["rhat"] = float(arviz.rhat(chains))
                row["ess_bulk"] = float(arviz.ess(chains, method="bulk"))
                row["ess_tail"] = float(arviz.ess(chains, method="tail", prob=(0.05, 0.95)))
            row.update(estimate=draws.mean(), se=draws.std(ddof=1))
        rows.append(row)
    return rows


def _convergence(
    rows: list[Row], statistics: dict[str, np.ndarray]
) -> tuple[bool, list[str], dict[str, Any]]:
    table = pd.DataFrame(rows)
    rhat, ess = table["rhat"].max(), table[["ess_bulk", "ess_tail"]].min().min()
    diverging, total = int(statistics["diverging"].sum()), statistics["diverging"].size
    deep = int((statistics["tree_depth"] >= MAX_DEPTH).sum())
    notes = []
    if not rhat <= _GOOD_RHAT:
        notes.append(
            f"The chains do not agree (R-hat is up to {rhat:.3f}; it should be at most "
            f"{_GOOD_RHAT}). Use more warm-up and draws, or a simpler model."
        )
    if ess < _GOOD_ESS:
        notes.append(
            f"The least effective sample size is {ess:.0f}, and intervals need about {_GOOD_ESS}. "
            "Use more draws."
        )
    if diverging:
        notes.append(
            f"{diverging} of {total} transitions diverged, so part of the posterior may have been "
            "missed. Tighter priors or a simpler model may help."
        )
    if deep:
        notes.append(f"{deep} of {total} transitions were cut short, so sampling was inefficient.")
    diagnostics = {"max_rhat": float(rhat), "min_ess": float(ess), "divergences": diverging}
    return bool(rhat <= _GOOD_RHAT and diverging <= _MOST_DIVERGENT * total), notes, diagnostics


def _by_chain(statistics: dict[str, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "chain": np.arange(len(statistics["lp"])) + 1,
            "step_size": statistics["step_size"][:, -1],
            "acceptance_rate": statistics["acceptance_rate"].mean(axis=1),
            "mean_steps": statistics["n_steps"].mean(axis=1),
            "divergences": statistics["diverging"].sum(axis=1).astype(int),
        }
    )


def _variable(label: Row) -> str:
    """The name under which ArviZ holds a quantity."""
    if "variable" in label:
        return label["variable"]
    if "term" in label:
        return f"{label['parameter']}_coefficient"
    return label["part"] if label.get("part") in ("marked", "unmarked") else label["parameter"]


def _draws(
    labels: list[Row], values: np.ndarray, statistics: dict[str, np.ndarray]
) -> dict[str, pd.DataFrame]:
    """The tables ``draws``, and ``quantities``, which says what each of its columns holds."""
    kept = np.flatnonzero(~np.isnan(values[0]))
    rows = []
    for label in (labels[i] for i in kept):
        place = {key: label[key] for key in LABELS if label.get(key) is not None}
        column = _variable(label) + f"[{','.join(map(str, place.values()))}]" * bool(place)
        rows.append({"column": column, "variable": _variable(label), **place})
    quantities = pd.DataFrame(rows)
    numbered = {name: "Int64" for name in ("occasion", "cohort", "age") if name in quantities}
    chain, draw = np.indices(statistics["lp"].shape).reshape(2, -1) + 1
    columns = {"chain": chain, "draw": draw}
    columns |= dict(zip(quantities["column"], values[:, kept].T, strict=True))
    columns |= {name: each.ravel() for name, each in statistics.items()}
    return {"quantities": quantities.astype(numbered), "draws": pd.DataFrame(columns)}
