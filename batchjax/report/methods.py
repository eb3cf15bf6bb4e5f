"""The paragraph on the method, for a paper or a report, with its references."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import pandas as pd

from batchjax.report.outline import level
from batchjax.report.references import cited
from batchjax.report.tables import phrase
from batchjax.status import BOUNDARY

if TYPE_CHECKING:
    from batchjax.inference.result import Result

Sentences = Iterator[str]

_EXACT = (
    "the likelihood of Cowen et al. (2014), which conditions on the numbers released and sums over "
    "the unknown numbers of marked animals alive"
)
_PSEUDO = (
    "the pseudo-likelihood of Huggins et al. (2010), as described by Cowen et al. (2014), which "
    "treats a cohort's recapture counts as independent"
)
_LIKELIHOODS = {
    "exact": _EXACT,
    "cjs": "the Cormack-Jolly-Seber likelihood (Cormack 1964; Jolly 1965; Seber 1965)",
    "popan": "the superpopulation likelihood of Schwarz and Arnason (1996)",
    "conditional": "the robust design's conditional likelihood (Kendall et al. 1995)",
    "stratified Petersen": "the time-stratified Petersen likelihood (Bonner and Schwarz 2011)",
}
_NAMES = {"phi": "survival", "p": "capture", "c": "recapture", "births": "births"}
_NAMES |= {"recruits": "recruitment", "run": "the log of the run"}
_NAMES |= {"travel": "the log of the median travel time", "spread": "the log of its spread"}

_ROBUST_METHODS = {
    "sequential": "Abundance, survival and births were estimated by the sequential estimating "
    "equations of Yauck (2019, chapter 2), for the models of Rivest and Daigle (2004).",
    "combined": "Abundance was estimated by the weighted combination of the closed-population and "
    "Jolly-Seber estimators (Jolly 1965; Seber 1965) of Yauck (2019, chapter 3).",
    "kendall": "Abundance was estimated by the moment estimator of Kendall et al. (1995), in the "
    "form given by Yauck (2019, chapter 3).",
    "conditional": "Survival and capture were estimated from the conditional likelihood of Kendall "
    "et al. (1995), and abundance by the maximum likelihood estimator of Yauck (2019, chapter 4).",
}
_ROBUST_VARIANCES = {
    "autodiff": "Variances were found by linearising the estimators, with automatic derivatives.",
    "closed-form": "Variances are the closed forms of Yauck (2019).",
    "cla": "The variance of abundance is the CLA estimator of Yauck (2019, chapter 4).",
    "alt": "The variance of abundance is the ALT estimator of Yauck (2019, chapter 4).",
}


def describe_method(result: Result) -> tuple[str, list[str]]:
    """What was done to reach this result, and the works that this cites."""
    describe = _ANALYSES.get(result.analysis, _other)
    paragraph = " ".join([*describe(result), *_closing(result)])
    return paragraph, cited(paragraph)


def _other(result: Result) -> Sentences:
    yield f"The analysis was {phrase(result.analysis)}, by the method {phrase(result.method)}."


def _closing(result: Result) -> Sentences:
    if replicates := result.diagnostics.get("bootstrap"):
        failed = result.diagnostics.get("bootstrap_failed")
        yield (
            f"Fit was tested by a parametric bootstrap of {phrase(replicates)} replicates"
            + (f", of which {phrase(failed)} failed and were left out." if failed else ".")
        )
    chat = result.diagnostics.get("chat") or result.model.get("chat")
    if isinstance(chat, int | float) and chat != 1:
        yield f"Variances were multiplied by an overdispersion factor of {chat:.3g}."
    if (confidence := level(result)) and not result.estimates.empty:
        yield f"Intervals are at the {100 * confidence:g}% level."
    version = result.provenance.get("versions", {}).get("batchjax")
    yield f"The calculations used batchjax{f' {phrase(version)}' if version else ''}."


def _formulas(result: Result) -> Sentences:
    model = result.model
    parts = [
        f"{phrase(model[name])} for {words}"
        + (f" ({phrase(model[f'{name}_link'])} link)" if f"{name}_link" in model else "")
        for name, words in _NAMES.items()
        if model.get(name)
    ]
    if parts:
        yield f"The model was {', '.join(parts[:-1])}{' and ' * (len(parts) > 1)}{parts[-1]}."
    yield from _random_terms(result)
    if model.get("fix"):
        yield f"These values were held fixed: {phrase(model['fix'])}."
    if model.get("times") is not None or model.get("per") not in (None, 1):
        yield (
            f"Survival refers to a span of {phrase(model.get('per') or 1)} in the units of the "
            "occasions' times, and was raised to the length of each interval."
        )


def _random_terms(result: Result) -> Sentences:
    if "variation" not in result.tables:
        return
    if "smooths" in result.tables:
        yield "Smooths are penalised cubic regression splines (Wood 2017)."
    if "means" in result.tables:
        yield "Random effects are normal on the scale of the link, and a mean rate has none added."
    if not result.model.get("bayes"):
        yield (
            "The variances of the random terms maximise Laplace's approximation to the likelihood "
            "with all coefficients integrated out (Wood and Fasiolo 2017), and the standard errors "
            "allow for their estimation."
        )
    if "df" in result.tables.get("means", ()):
        yield "Intervals for mean rates use Student's t, on the number of levels less one."


def _intervals(result: Result, source: str = "the observed information") -> Sentences:
    kind = result.model.get("intervals")
    if kind == "bootstrap" and "bootstrap" in result.tables:
        yield "Standard errors and percentile intervals come from a parametric bootstrap."
    elif kind == "profile":
        yield (
            f"Standard errors come from {source}, and the intervals of the model's parameters from "
            "the profile likelihood."
        )
    else:
        yield (
            f"Standard errors come from {source}, and the model's parameters have Wald intervals "
            "on the scale of their links."
        )
    on_edge = "status" in result.estimates and result.estimates["status"].isin([BOUNDARY]).any()
    if kind == "auto" and result.estimates.get("interval", pd.Series()).isin(["profile"]).any():
        yield (
            "Parameters on the boundary, those known only vaguely, and those that move with either "
            "have profile-likelihood intervals instead."
        )
    elif on_edge and kind != "profile" and "profile" in result.tables:
        yield "Parameters on the boundary have profile-likelihood intervals."


def _unmarked(result: Result) -> Sentences:
    if assumptions := result.model.get("assumptions"):
        yield f"The analysis assumes that {phrase(assumptions)}."
    if (lead := result.model.get("lead")) is not None:
        yield f"Each release came {phrase(lead)} time units before that occasion's catch."
    if result.model.get("periods"):
        yield "The population was taken to be closed within each primary period."
    if recruitment := result.model.get("recruitment"):
        number = "in proportion to it" if recruitment == "per-capita" else "in Poisson numbers"
        fate = "returned to" if result.model.get("unmarked") == "returned" else "removed from"
        yield (
            "The catches of unmarked animals were modelled jointly, by a hidden Markov model for "
            f"their number, with recruits arriving {number}. Animals caught but not marked were "
            f"taken to be {fate} the population."
        )


def _fit(result: Result) -> Sentences:
    if result.model.get("bayes"):
        yield from _posterior(result)
        return
    objective = {
        "huggins": _PSEUDO,
        "hybrid": "a hybrid of the likelihood of Cowen et al. (2014), for some of the counts, and "
        "the pseudo-likelihood of Huggins et al. (2010) for the rest",
    }.get(result.method, _EXACT)
    yield f"Survival and capture were estimated from the batch marks by maximising {objective}."
    yield from _unmarked(result)
    yield from _formulas(result)
    exact = result.method == "exact"
    yield from _intervals(result) if exact else _intervals(result, "a sandwich estimator")
    if result.model.get("recruitment"):
        yield "Abundance is the expected number alive, given the counts and the estimates."
    elif result.estimates.loc[result.estimates["parameter"] == "N", "estimate"].notna().any():
        yield (
            "Abundance is the Horvitz-Thompson estimate, each occasion's catch over its capture "
            "probability, with a variance that covers both."
        )


def _posterior(result: Result) -> Sentences:
    yield f"The batch marks were analysed by Bayesian inference with {_EXACT}."
    yield from _unmarked(result)
    yield from _formulas(result)
    chains, draws, warmup = (phrase(result.model.get(n)) for n in ("chains", "draws", "warmup"))
    yield (
        "With the priors listed in this report, the posterior was sampled by the No-U-Turn sampler "
        f"of the blackjax library, in {chains} chains of {draws} draws after {warmup} of warm-up. "
        "Estimates are posterior means, with standard deviations and equal-tailed intervals."
    )


def _compare(result: Result) -> Sentences:
    objective = _LIKELIHOODS.get(result.method, "its likelihood")
    yield f"Each model was fitted by maximising {objective}."
    yield from _unmarked(result)
    yield from _formulas(result)
    if result.model.get("ranked_by") == "conditional aic":
        yield (
            "Models were ranked by the conditional AIC of Wood et al. (2016), which counts the "
            "effective parameters of random effects and smooths, and is the AIC of a model that "
            "has none. Estimates are averages weighted by it, and their standard errors and "
            "intervals include the uncertainty of the choice of model."
        )
        return
    criterion = "QAIC" if result.model.get("ranked_by") == "qaic" else "AIC"
    yield (
        f"Models were ranked by {criterion}, counting the parameters that each one's structure "
        "identifies, and nested models were compared by likelihood-ratio tests. Estimates are "
        f"averages weighted by {criterion}, and their standard errors and intervals include the "
        "uncertainty of the choice of model."
    )


def _robust(result: Result) -> Sentences:
    model = result.model
    within = phrase(model.get("model"))
    within += f" ({phrase(model['heterogeneity'])})" if model.get("heterogeneity") else ""
    yield (
        "The capture histories were analysed under the robust design (Pollock 1982): the "
        "population is closed within each primary period and open between them."
    )
    if not model.get("p"):
        yield f"Capture within periods followed model {within}."
    if model.get("constrained"):
        yield (
            "The likelihood of Rivest and Daigle (2004) was maximised with survival at most 1 and "
            "births at least 0."
        )
    elif result.method in _ROBUST_METHODS:
        yield _ROBUST_METHODS[result.method]
    yield from _formulas(result)
    yield from _clipping(result)
    if model.get("intervals") in ("profile", "auto") and result.method == "conditional":
        yield from _intervals(result)
    if model.get("variance") == "bootstrap":
        replicates = phrase(model.get("bootstrap"))
        yield f"Variances come from a parametric bootstrap of {replicates} replicates (Yauck 2019)."
    elif model.get("variance") in _ROBUST_VARIANCES:
        yield _ROBUST_VARIANCES[model["variance"]]


def _clipping(result: Result) -> Sentences:
    if "unclipped" in result.estimates:
        yield "Estimates out of range were set to the nearest limit, and the others left unchanged."


def _open(result: Result) -> Sentences:
    if result.method == "jolly-seber":
        how = (
            "by maximum likelihood, with survival at most 1 and births at least 0"
            if result.model.get("constrained")
            else "in closed form"
        )
        yield (
            "Survival, capture, abundance and births were estimated under the Jolly-Seber model "
            f"(Jolly 1965; Seber 1965), {how}."
        )
        yield from _formulas(result)
        yield from _clipping(result)
        return
    if result.method == "cjs":
        yield (
            "Survival and capture were estimated by maximum likelihood under the "
            "Cormack-Jolly-Seber model (Cormack 1964; Jolly 1965; Seber 1965; Lebreton et al. "
            "1992), which conditions on each animal's first capture."
        )
    else:
        yield (
            "Survival, capture, births and abundance were estimated by maximum likelihood under "
            "the superpopulation model of Schwarz and Arnason (1996)."
        )
    yield from _formulas(result)
    yield from _intervals(result)


def _closed(result: Result) -> Sentences:
    names = " ".join(map(str, result.estimates.get("model", ())))
    yield "The population was taken to be closed: no animal arrived or left during the study."
    if "samples" in result.tables:
        yield (
            "Its size was estimated from the numbers caught, recaptured and returned, by the "
            "estimator of Schnabel (1938), with and without Chapman's correction, and by that of "
            "Schumacher and Eschmeyer (1943). It was also estimated by maximising the "
            "hypergeometric likelihood (Darroch 1958), less any losses on capture, with a profile "
            "interval."
        )
        return
    if "models" in result.tables:
        yield (
            "Abundance was estimated under the models of Otis et al. (1978), in their log-linear "
            "form (Cormack 1989; Baillargeon and Rivest 2007)."
        )
    if "Chao" in names:
        yield "Models marked LB give the lower bound of Chao (1987)."
    if "bias-corrected" in names:
        yield "Small-sample bias was corrected as in Rivest and Lévesque (2001)."
    if "coverage" in result.tables:
        replicates = result.model.get("bootstrap")
        variance = f"{phrase(replicates)} bootstrap replicates" if replicates else "linearisation"
        yield (
            "The sample-coverage estimator is that of Huggins and Chao (2002), with its variance "
            f"from {variance}."
        )
    yield "Intervals for abundance are log-normal in the number never caught (Chao 1987)."


def _petersen(result: Result) -> Sentences:
    yield f"The number of unmarked fish that passed came from {_LIKELIHOODS[result.method]}."
    yield from _unmarked(result)
    if "travel" in result.model:
        yield "Travel times from release to the trap were log-normal."
    yield from _formulas(result)
    if jumps := result.model.get("jumps"):
        yield f"The run was allowed to jump after the strata {phrase(jumps)}."
    if result.model.get("intervals") == "bootstrap":
        yield from _intervals(result)
    else:
        yield (
            "Intervals for the run, its total and its timing come from draws of a normal "
            "approximation on the log scale."
        )


def _design(result: Result) -> Sentences:
    if result.model.get("kind") == "run":
        yield (
            "The standard error is that expected of a large study analysed by "
            f"{_LIKELIHOODS[result.method]}, with the variances of its random effects known."
        )
        return
    objective = _PSEUDO if result.method == "huggins" else _EXACT
    yield f"Standard errors are those expected of a large batch-mark study analysed by {objective}."
    if "phi_sd" in result.model or "p_sd" in result.model:
        yield "A rate that varies has a random effect of time, and its error is that of its mean."


def _many(result: Result) -> Sentences:
    analysis, method = phrase(result.model.get("analysis")), phrase(result.method)
    yield f"Each data set was analysed on its own by batchjax {analysis}, with the method {method}."
    yield from _formulas(result)


def _plan(result: Result) -> Sentences:
    yield f"Nothing was fitted. Within this memory budget the method is {phrase(result.method)}."


_ANALYSES: dict[str, Callable[[Result], Sentences]] = {
    "fit": _fit,
    "plan": _plan,
    "compare": _compare,
    "robust": _robust,
    "open": _open,
    "closed": _closed,
    "petersen": _petersen,
    "design": _design,
    "fit_many": _many,
}
