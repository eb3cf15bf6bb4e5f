"""The size of a closed population from totals, where all marks are alike.

The three classical estimators are as the R package FSA gives them. They take the population to keep
its size, while the likelihood takes each loss on capture from it.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import gammaincinv, gammaln

from batchjax.data.single_mark import Samples, SingleMarkData
from batchjax.errors import EstimationError
from batchjax.inference import goodness
from batchjax.inference.analyse import analyse
from batchjax.inference.autodiff import autodiff_objective
from batchjax.inference.block import build_block
from batchjax.inference.compiled import bucket, pad_to
from batchjax.inference.design import Design
from batchjax.inference.formula import Formula
from batchjax.inference.intervals import quantile
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.links import LINKS
from batchjax.inference.model import Model
from batchjax.inference.parameters import Parameters
from batchjax.inference.result import Result, estimate_table, provenance
from batchjax.inference.rows import Row
from batchjax.options import Inference
from batchjax.status import UNIDENTIFIED
from batchjax_kernels.single_mark import single_mark_loglik

METHOD, LIKELIHOOD = "single mark", "Likelihood"


class SingleMark(Model):
    """``N`` is the number before the first sample. Its predictor is the log of those never seen."""

    def __init__(self, samples: Samples) -> None:
        self.samples, log, seen = samples, LINKS["log"], samples.seen
        above_seen = replace(
            log,
            forward=lambda size: log.forward(size - seen),
            inverse=lambda predictor: seen + log.inverse(predictor),
            limits=(seen, np.inf),
        )
        block = build_block(Formula("N", "~1"), "log", {"occasion": np.ones(1, int)}, {})
        parameters = Parameters([replace(block, link=above_seen)])
        self.design = Design(parameters=parameters, analysis="closed", method=METHOD)

    def likelihood(self) -> Likelihood:
        (caught, recaptured, _), marked = self.samples, self.samples.at_large
        new = caught - recaptured
        still_to_see = np.cumsum(new[::-1])[::-1]
        constant = (
            _log_choose(caught, recaptured)
            + _log_choose(marked, recaptured)
            + gammaln(recaptured + 1)
        )
        counts = [
            pad_to(x, (bucket(len(x), 16),)) for x in (still_to_see, marked, caught, recaptured)
        ]
        objective = autodiff_objective(_kernel, shared=(constant.sum(), *counts), optimise=False)
        noise = 1e-14 * float(gammaln(caught + 1000).sum())
        return Likelihood(objective, self.design.parameters, unimodal=True, noise=noise)

    def start(self) -> np.ndarray:
        caught, recaptured, _ = self.samples
        rough = caught @ self.samples.at_large / recaptured.sum()
        return np.log([[max(rough - self.samples.seen, 1)]])


def _kernel(
    theta: jax.Array, constant: jax.Array, still_to_see: jax.Array, *counts: jax.Array
) -> jax.Array:
    return constant + single_mark_loglik(jnp.exp(theta[0]) + still_to_see, *counts)


def _log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def single_mark_result(data: SingleMarkData, level: float) -> Result:
    rows: list[Row] = []
    parts: dict[str, list[pd.DataFrame]] = {}
    fits, warnings = [], []
    for group, samples in data.populations():
        opening = "" if group is None else f"Group {group}: "
        if not samples.recaptured.any():
            warnings.append(f"{opening}No marked animal was recaught, so N has no estimate.")
            rows.append(
                {"model": LIKELIHOOD, "parameter": "N", "group": group, "status": UNIDENTIFIED}
            )
            continue
        fits.append(fit := analyse(SingleMark(samples), Inference("profile", level=level)))
        (best,) = fit.estimates.drop(columns="occasion").to_dict("records")
        own = [*_classical(samples, level), {"model": LIKELIHOOD} | best]
        rows += [row | {"parameter": "N", "group": group} for row in own]
        tables = _checks(samples, best["estimate"])
        if "profile" in fit.tables:
            tables["profile"] = fit.tables["profile"].assign(model=LIKELIHOOD)
        for name, table in tables.items():
            parts.setdefault(name, []).append(table if group is None else table.assign(group=group))
        warnings += [opening + text for text in (*fit.warnings, *_cautions(samples, own, tables))]
    if not fits:
        raise EstimationError(f"{data.source or 'The data'}: {' '.join(warnings)}")
    return Result(
        analysis="closed",
        method=METHOD,
        converged=all(fit.converged for fit in fits),
        estimates=estimate_table(rows),
        loglik=sum(fit.loglik or 0.0 for fit in fits),
        n_parameters=len(fits),
        tables={name: pd.concat(each, ignore_index=True) for name, each in parts.items()},
        model={"level": level},
        data=data,
        warnings=tuple(warnings),
        provenance=provenance(),
    )


def _classical(samples: Samples, level: float) -> list[Row]:
    (caught, recaptured, _), marked = samples, samples.at_large
    exposure, total = caught @ marked, recaptured.sum()
    poisson = gammaincinv([total + 1, total], [(1 + level) / 2, (1 - level) / 2])
    rows: list[Row] = []
    for name, added in (("Schnabel", 0), ("Chapman", 1)):
        size, (lower, upper) = exposure / (total + added), exposure / (poisson + added)
        numbers = {
            "estimate": size,
            "se": size / np.sqrt(total + added),
            "lower": lower,
            "upper": upper,
        }
        rows.append({"model": name, **numbers, "interval": "poisson"})
    # The slope of the share marked on the number marked is 1 / N.
    weight, sampled = caught @ marked**2, caught > 0
    slope, df = recaptured @ marked / weight, sampled.sum() - 2
    rows.append({"model": "Schumacher-Eschmeyer", "estimate": 1 / slope})
    if df > 0:
        misses = (recaptured - slope * caught * marked)[sampled]
        se = np.sqrt((misses**2 / caught[sampled]).sum() / df / weight)
        reach = quantile(level, df) * se
        rows[-1] |= {"se": se / slope**2, "lower": 1 / (slope + reach), "interval": "t"}
        rows[-1]["upper"] = 1 / (slope - reach) if slope > reach else np.inf
    return rows


def _checks(samples: Samples, size: float) -> dict[str, pd.DataFrame]:
    (caught, recaptured, returned), marked = samples, samples.at_large
    alive = np.maximum(size - samples.lost, 1)
    share = marked / alive
    variance = caught * share * (1 - share) * (alive - caught) / np.maximum(alive - 1, 1)
    cells = goodness.Cells(recaptured[None], (caught * share)[None], variance[None])
    occasions = {"occasion": np.arange(1, len(caught) + 1)}
    counts = {"caught": caught, "recaptured": recaptured, "returned": returned, "at_large": marked}
    shares = {
        "share_marked": recaptured / np.where(caught > 0, caught, np.nan),
        "expected_share": share,
    }
    return {
        "samples": pd.DataFrame(occasions | {x: y.astype(int) for x, y in counts.items()} | shares),
        "goodness": goodness.goodness_table(cells, 1, None),
        "expected": goodness.expected_table(occasions, cells),
    }


def _cautions(samples: Samples, rows: list[Row], tables: dict[str, pd.DataFrame]) -> list[str]:
    cautions = []
    chat, df = tables["goodness"].loc[0, ["chat", "df"]]
    if goodness.is_poor(chat, df):
        cautions.append(
            f"The shares marked vary more than chance allows (c-hat {chat:.3g}). The population "
            "may not be closed or well mixed, and only Schumacher and Eschmeyer's interval allows "
            "for the scatter. See the plot `marks`."
        )
    if samples.lost[-1] > 0.05 * rows[-1]["estimate"]:
        cautions.append(
            f"{samples.lost[-1]:,.0f} animals were lost on capture. Only the likelihood allows for "
            "that: the other estimates are of a number that fell during the study."
        )
    if low := [row["model"] for row in rows if row.get("lower", np.inf) < samples.seen]:
        cautions.append(
            f"The interval of {', '.join(low)} reaches below the {samples.seen:,.0f} animals seen. "
            "Rely on the likelihood's."
        )
    if np.isinf(rows[2].get("upper", 0)):
        cautions.append("Schumacher and Eschmeyer's interval has no upper limit.")
    return cautions
