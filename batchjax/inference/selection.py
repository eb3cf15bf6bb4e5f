"""Ranking fitted models, and testing nested ones (Burnham and Anderson 2002)."""

from collections.abc import Callable, Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from batchjax.inference.result import Result


def qaic(loglik: Any, parameters: Any, chat: float) -> Any:
    """AIC for overdispersed counts, with c-hat counted as a parameter."""
    return 2 * (parameters + 1) - 2 * loglik / chat


def rank(fits: Mapping[str, Result], sample_size: float, chat: float | None) -> pd.DataFrame:
    """The models in order of AIC, or of QAIC where there is a ``chat``."""
    loglik = np.array([fit.loglik for fit in fits.values()], dtype=float)
    count = np.array([fit.n_parameters for fit in fits.values()], dtype=int)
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
    models: pd.DataFrame, nested: Callable[[str, str], bool], chat: float | None
) -> pd.DataFrame:
    """A test for each pair of which ``nested(simpler, richer)`` holds."""
    from scipy.special import chdtrc

    rows = []
    for simpler, richer in permutations(models.to_dict("records"), 2):
        df = richer["n_parameters"] - simpler["n_parameters"]
        if df > 0 and nested(simpler["model"], richer["model"]):
            statistic = 2 * (richer["loglik"] - simpler["loglik"]) / (chat or 1)
            p_value = chdtrc(df, max(statistic, 0))
            rows.append((simpler["model"], richer["model"], statistic, df, p_value))
    return pd.DataFrame(rows, columns=["simpler", "richer", "statistic", "df", "p_value"])
