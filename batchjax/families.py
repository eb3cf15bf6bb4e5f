"""The families of likelihood models, and the calls that work on any of them."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from batchjax.batch.design import batch_design
from batchjax.batch.fit import fit
from batchjax.data.batch.read import read_batch
from batchjax.data.covariates import read_columns
from batchjax.data.histories.read import read_histories
from batchjax.data.inputs import Inputs, keywords, tells_what_was_read
from batchjax.data.runs.read import read_run
from batchjax.errors import InputError
from batchjax.histories import open as open_models
from batchjax.histories import robust as robust_models
from batchjax.histories.open.design import open_design
from batchjax.inference.design import Design
from batchjax.inference.formula import Formula
from batchjax.inference.predict import prediction_design, predictions
from batchjax.options import choice, overdispersion
from batchjax.progress import shows_progress
from batchjax.runs import petersen
from batchjax.runs.design import RunDesign

if TYPE_CHECKING:
    import pandas as pd

    from batchjax.inference.result import Result

_RATES = {"phi": "phi", "p": "p"}
_STANDARD = ("phi~1 p~1", "phi~1 p~time", "phi~time p~1", "phi~time p~time")
_ONE_FIT_ONLY = ("dry_run", "bayes", "predict", "alive", "phi", "p", "run", "travel", "spread")


@dataclass(frozen=True)
class Family:
    """How to fit a family's models, and to rebuild one from its result.

    Attributes:
        read, fit: The reader, and the public call.
        chosen: The option of ``fit`` that picks this family, if it has others. Its value is the
            results' ``method``.
        design: The design from a result's ``data`` and ``model``.
        formulas: For each parameter that a model's name may hold, its option of ``fit``.
        words: The options that the words before a name's formulas give, in order.
    """

    read: Callable[..., Any]
    fit: Callable[..., Result]
    chosen: Mapping[str, str]
    design: Callable[[Any, Mapping[str, Any]], Design]
    formulas: Mapping[str, str] = field(default_factory=_RATES.copy)
    words: tuple[str, ...] = ()
    standard: tuple[str, ...] = _STANDARD

    def made(self, result: Result) -> bool:
        """Whether this is one of the family's results. A pseudo-likelihood stands in for exact."""
        method = "exact" if result.method in ("huggins", "hybrid") else result.method
        is_chosen = method in self.chosen.values() or not self.chosen
        return result.analysis == self.fit.__name__ and is_chosen

    def options(self, model: str) -> dict[str, str]:
        """The options of ``fit`` from a name such as ``phi~1 p~time``."""
        before, *parts = re.split(rf"(?<![\w`])({'|'.join(self.formulas)})\s*~", model)
        words, names = before.split(), parts[::2]
        if len(words) > len(self.words) or not (names or words) or len(set(names)) < len(names):
            raise InputError(f"The model {model!r} cannot be read. Write it as 'phi~1 p~time'.")
        texts = (Formula(n, text.strip(" ,;")) for n, text in zip(names, parts[1::2], strict=True))
        formulas = {self.formulas[formula.parameter]: formula.text for formula in texts}
        return dict(zip(self.words, words, strict=False)) | formulas


FAMILIES = {
    "batch": Family(
        read_batch, fit, {"method": "exact"}, batch_design, _RATES | {"recruitment": "recruits"}
    ),
    "cjs": Family(read_histories, open_models.open, {"model": "cjs"}, open_design),
    "popan": Family(
        read_histories,
        open_models.open,
        {"model": "popan"},
        open_design,
        _RATES | {"births": "births"},
    ),
    "robust": Family(
        read_histories,
        robust_models.robust,
        {"method": "conditional"},
        robust_models.conditional_design,
        _RATES | {"c": "c"},
        ("model", "heterogeneity"),
    ),
    "petersen": Family(
        read_run,
        petersen,
        {},
        RunDesign.lay_out,
        {name: name for name in ("p", "run", "travel", "spread")},
        standard=("p~1", "p~(1|time)", "p~s(Time)+(1|time)"),
    ),
}


@shows_progress("Comparing")
@tells_what_was_read
def compare(
    data: Any,
    models: str | Sequence[str] | None = None,
    *,
    chat: float | str | None = None,
    analysis: str | None = None,
    **options: Any,
) -> Result:
    """Rank models by AIC, test those that are nested, and average their estimates.

    Args:
        data: What the family's own call takes, or a list of its results on the same data.
        models: Such as ``["phi~1 p~time", "phi~Time p~effort"]``. By default, constant and
            time-varying survival and capture in all four pairings. In a robust design, the model
            within periods may come first, as in ``"Mh poisson phi~1"``.
        chat: Rank by QAIC, and widen the intervals, with this overdispersion. ``estimate`` takes
            it from the model with the most parameters.
        analysis: The family: ``batch`` (the default), ``cjs``, ``popan``, ``robust`` or
            ``petersen``.
        options: Those of the family's own call and of its reader, for every model.

    Returns:
        Model-averaged ``estimates``, with the tables ``models``, ``tests`` and ``by_model``.

    Raises:
        InputError: The fits are of different data or families, or have no AIC.
        EstimationError: A model did not converge.

    Examples:
        >>> data = bj.BatchData([21, 22, 17], [[0, 16, 9], [0, 0, 15], [0, 0, 0]])
        >>> bj.compare(data, ["phi~1 p~1", "phi~1 p~Time"]).tables["models"]["model"].tolist()
        ['phi~1 p~1', 'phi~1 p~Time']
    """
    from batchjax.inference.result import Result

    chat = overdispersion(chat)
    if isinstance(data, list | tuple) and any(isinstance(each, Result) for each in data):
        if models is not None or options or chat is not None or analysis is not None:
            raise InputError("Finished fits are compared as they are. For options, pass the data.")
        return _comparison(data)
    analysis = "batch" if analysis in (None, "fit") else analysis
    family = FAMILIES[choice("analysis", analysis, FAMILIES)]
    _refuse_misfits(family, options)
    inputs = Inputs({name: options.pop(name, None) for name in keywords(family.read)})
    data = inputs.data(data, family.read, family.fit)
    options |= inputs.of_other_tables | dict(family.chosen)
    named = [models] if isinstance(models, str) else models or family.standard
    each = [options | family.options(model) for model in named]
    if chat != "estimate":
        return _comparison([family.fit(data, **own, chat=chat) for own in each])
    plain = [family.fit(data, **own | {"bootstrap": 0, "intervals": "wald"}) for own in each]
    richest = max(range(len(plain)), key=lambda i: plain[i].n_parameters or 0)
    chat = family.fit(data, **each[richest], chat="estimate").diagnostics["chat"]
    result = _comparison([family.fit(data, **own | {"bootstrap": 0}, chat=chat) for own in each])
    note = f"c-hat is {chat:.3g}, from {design_of(plain[richest]).name}; it is at least 1."
    return replace(result, warnings=(note, *result.warnings))


def predict(result: Result, new: Any) -> pd.DataFrame:
    """Predict a fit's parameters for each row of the table ``new``.

    A parameter is predicted if ``new`` has a column for every variable in its formula. A row that
    the fit does not determine, such as a new level of a factor, has status ``unidentified``.

    Args:
        result: A batch-mark, CJS, POPAN, conditional robust or Petersen fit, fresh or loaded.
        new: A file, a frame or a dict of columns.

    Returns:
        A row for each parameter and row of ``new``, with the columns of ``Result.estimates``.

    Raises:
        InputError: The result has no formulas, or ``new`` has the variables of none of them.

    Examples:
        >>> counts = {"released": [100, 100], "recaptured": [10, 50], "unmarked": [70, 90]}
        >>> fit = bj.petersen(counts | {"flow": [30, 10]}, p="~flow")
        >>> round(float(bj.predict(fit, {"flow": [20]})["estimate"][0]), 3)
        0.25
    """
    design = design_of(result, "The result given to predict")
    return predictions(result, prediction_design(design, read_columns(new)))


def design_of(result: Result, what: str = "The result") -> Design:
    """The design of a finished fit."""
    for family in FAMILIES.values():
        if hasattr(result, "analysis") and family.made(result):
            return family.design(result.data, result.model)
    raise InputError(
        f"{what} is not the result of a batch-mark fit, or of a CJS, POPAN, conditional "
        "robust or Petersen one."
    )


def _comparison(fits: Sequence[Result]) -> Result:
    from batchjax.inference.compare import compare_fits

    return compare_fits(fits, [design_of(x, f"Item {i}") for i, x in enumerate(fits, 1)])


def _refuse_misfits(family: Family, options: Mapping[str, Any]) -> None:
    """Refuse the options of a single fit that have no place in a comparison."""
    if refused := [name for name in _ONE_FIT_ONLY if name in options]:
        raise InputError(f"compare does not take {refused[0]}; name models as 'phi~1 p~time'.")
    if options.get("method") == "huggins" or options.get("exact_until") is not None:
        raise InputError("A pseudo-likelihood has no AIC, so compare needs the exact likelihood.")
    for name, value in family.chosen.items():
        if options.get(name, value) not in (value, "auto"):
            raise InputError(
                f"{name} is {options[name]!r}, but this analysis compares {value} fits."
            )
