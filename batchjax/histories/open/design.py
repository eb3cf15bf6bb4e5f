"""Formulas laid over strata and occasions: the CJS and superpopulation models, before any fit."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.data.tables.occasions import figures, stem
from batchjax.data.wording import listed
from batchjax.errors import InputError
from batchjax.histories.open.counts import OccasionCounts, Strata, by_animal, by_group, pooled
from batchjax.inference.block import Block, Variable, build_block
from batchjax.inference.design import Design, Predictor, Suspect, Suspects
from batchjax.inference.fixed import Fix, parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.grid import BUILT_IN, Grid, cohort_suspects, is_cell
from batchjax.inference.parameters import Parameters, Target

# The places in ``OpenDesign.index``. Entries are ``initial`` on occasion 1, then ``births``.
SURVIVAL, CAPTURE, ENTRY = 0, 1, 2

PARAMETERS = ("phi", "p", "initial", "births")
AT_MEANS = " at the means"

_FEW_VALUES = 10
_OF_INFERENCE = ("intervals", "chat", "level")
_UNMARKED_UNKNOWN = ("cohort", "age")
_COLUMNS = ("model", "parameter", "occasion", "estimate", "se", "lower", "upper", "status", "fixed")


class OpenDesign(Design):
    """CJS, or the superpopulation model if ``formulas`` has ``initial`` and ``births``.

    Attributes:
        index: ``[stratum, place, occasion]``, a row of the blocks stacked in order, or -1.
        matrix, offset: Those rows, then one of zeros for the cells that have no parameter.
        histories: Those analysed, after any pooling.
    """

    def __init__(
        self,
        grid: Grid,
        strata: Strata,
        formulas: Mapping[str, Formula],
        links: Mapping[str, str],
        fixes: Sequence[Fix] = (),
        histories: HistoryData | None = None,
        **described: Any,
    ) -> None:
        occasion, earliest = np.arange(grid.occasions), strata.cohort[:, None]
        everywhere = np.ones_like(strata.counts.sampled)
        needed = {
            "phi": (SURVIVAL, (occasion >= earliest) & (occasion < occasion[-1])),
            "p": (
                CAPTURE,
                strata.counts.sampled & ((occasion > earliest) | ("births" in formulas)),
            ),
            "initial": (ENTRY, everywhere & (occasion == 0)),
            "births": (ENTRY, everywhere & (occasion < occasion[-1])),
        }
        index = np.full((len(earliest), 3, grid.occasions), -1)
        blocks, rows = [], 0
        for name, formula in formulas.items():
            place, mask = needed[name]
            stratum, at = np.nonzero(mask)
            labels, variables = grid.cells(strata.group[stratum], strata.cohort[stratum], at)
            if name == "births":
                variables.setdefault("interval", Variable(grid.gaps[at], ("occasion",)))
            for covariate, values in strata.covariates.items():
                labels = {label_of(covariate): values[stratum], **labels}
                variables[covariate] = Variable(values[stratum], (label_of(covariate),))
            block = build_block(formula, links.get(name, "log"), labels, variables, fixes)
            index[stratum, place, at + (name == "births")] = rows + block.index
            blocks.append(block)
            rows += len(block.matrix)
        self.has_entries, parameters = "births" in formulas, Parameters(blocks)
        method = "popan" if self.has_entries else "cjs"
        super().__init__(parameters=parameters, analysis="open", method=method, **described)
        self.grid, self.strata, self.fixes, self.histories = grid, strata, fixes, histories
        self.index, self.gaps = index, grid.gaps
        wide = [parameters.widen(name) for name in formulas]
        self.matrix = np.concatenate([*wide, np.zeros((1, parameters.size))])
        self.offset = np.concatenate([*(block.offset for block in blocks), [0]])

    @property
    def name(self) -> str:
        shown = [name for name in self.reported if name != "initial"]
        return " ".join(name + self.parameters[name].formula.text for name in shown)

    def targets(self) -> dict[str, Target]:
        """Where an individual covariate has too many values to list, also the rows at its mean."""
        targets, means = super().targets(), self.means()
        for name, block in self.parameters.blocks.items():
            held = {key: mean for key, mean in means.items() if key in block.formula.mean_variables}
            if held and not any(f"C({key})" in block.formula.text for key in held):
                targets[name + AT_MEANS] = self._at_means(block, targets[name], held)
        return targets

    def predictors(self) -> dict[str, Predictor]:
        """By history and occasion, since two models need not have the same strata."""
        assert self.histories is not None
        index, places = self.index, {"phi": SURVIVAL, "p": CAPTURE, "births": ENTRY}
        marked = np.logical_or.accumulate(self.histories.histories == 1, axis=1)
        found = {}
        for name in places.keys() & self.parameters.blocks:
            rows, block = index[:, places[name]], self.parameters[name]
            if not self.has_entries:
                at_risk = marked if name == "phi" else np.pad(marked[:, :-1], ((0, 0), (1, 0)))
                rows = rows[self.strata.of_history][at_risk]
            link = block.link.name
            found[name] = Predictor(self.matrix, self.offset, rows.ravel(), link, block.saturated)
        return dict(sorted(found.items()))

    def exists(self, label: Mapping[str, Any]) -> bool:
        is_capture = label["parameter"] == "p"
        return is_cell(label, self.grid.occasions - 1 + is_capture, int(is_capture))

    def suspects(self, labels: Mapping[str, Any]) -> Suspects:
        names = [name for name in self.reported if name != "initial"]
        formulas = {name: (f"--{name}", self.parameters[name].formula) for name in names}
        suspects = cohort_suspects(labels, formulas, by_cohort=False)
        if not self.has_entries and "age" not in self.parameters["phi"].formula.variables:
            is_new = (np.asarray(labels["part"]) == "new")[:, None]
            where = "newly marked animals, as with transients"
            suspects.terms.append(Suspect("phi", "I(age==0)", where, 0 * is_new, 1.0 * is_new))
        advice = "See the table `assumptions` for ways in which animals may differ."
        if not self.parameters.random:
            advice += " --chat estimate widens the intervals."
        return suspects._replace(advice=advice)

    def means(self) -> dict[str, float]:
        """The mean over animals of each numeric covariate with too many values to list."""
        animals = self.strata.counts.first.sum(axis=1)
        return {
            name: float(np.average(values, weights=animals))
            for name, values in self.strata.covariates.items()
            if values.dtype.kind == "f" and len(np.unique(values)) > _FEW_VALUES
        }

    def slowed(self) -> "OpenDesign":
        """On a clock so slow that animals outlive the study, and so inform every parameter."""
        slow = copy(self)
        slow.gaps = self.gaps * min(1 / self.gaps.max(), 4 / self.gaps.sum())
        return slow

    def cells(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Survival per unit of time, capture and entries, as ``[..., stratum, occasion]``."""
        values = [self.parameters.values(name, theta) for name in self.parameters.blocks]
        stacked = np.concatenate([*values, np.zeros((*theta.shape[:-1], 1))], axis=-1)
        phi, p, entries = (stacked[..., self.index[:, at]] for at in (SURVIVAL, CAPTURE, ENTRY))
        return phi[..., :-1], p, entries

    def start(self, counts: OccasionCounts) -> np.ndarray:
        """Constant moment estimates, for each data set in ``counts[set, stratum, occasion]``."""

        def total(array: np.ndarray) -> np.ndarray:
            return array.sum(axis=(1, 2)) + 0.5

        seen, missed = total(counts.recaught[..., :-1]), total(counts.missed * counts.sampled)
        p = np.clip(seen / (seen + missed), 0.05, 0.9)
        returns = total(counts.recaught) / (total((counts.caught - counts.lost)[..., :-1]) + 0.5)
        phi = np.clip(returns / (p + returns * (1 - p)), 0.1, 0.9) ** (1 / self.gaps.mean())
        size = total(counts.caught) / counts.caught[0].size / p
        values = {"phi": np.clip(phi, 1e-4, 1 - 1e-9), "p": p, "initial": size, "births": size / 2}
        return self.parameters.constant_starts(values)

    def _at_means(self, block: Block, rows: Target, held: dict[str, float]) -> Target:
        relabelled = {label_of(name): mean for name, mean in held.items()}
        others = [key for key in block.labels if key not in relabelled]
        places: dict[tuple[Any, ...], int] = {}
        for number, label in enumerate(rows.labels):
            places.setdefault(tuple(label[key] for key in others), number)
        chosen = np.array([places[place] for place in sorted(places)])
        free = np.isnan(block.fixed)
        among_free = (np.cumsum(free) - 1)[chosen[free[chosen]]]
        columns = {name: values[among_free] for name, values in block.columns.items()}
        columns |= {name: np.full(len(among_free), mean) for name, mean in held.items()}
        matrix, offset = block.matrix[chosen], block.offset[chosen]
        matrix[free[chosen]], offset[free[chosen]] = block.at(columns, len(among_free))
        labels = [rows.labels[row] | relabelled for row in chosen]
        wide = self.parameters.widen(block.name, matrix)
        return Target(labels, block.link, wide, offset, block.fixed[chosen])


def open_design(data: HistoryData, model: Mapping[str, Any]) -> OpenDesign:
    """The design that these options, in the form of ``Result.model``, lay over the data."""
    analysed, grid, notes = prepare(data, model)
    formulas = {name: Formula(name, model[name]) for name in PARAMETERS if name in model}
    fixes = parse_fixes(model.get("fix"), formulas)
    strata = _strata(analysed, grid, formulas, fixes)
    counts = strata.counts
    evidence = {"histories": analysed.histories, "freq": analysed.freq, "losses": analysed.lost}
    size = (counts.caught - counts.lost)[:, :-1].sum(), "releases before the last occasion"
    if "births" in formulas:
        evidence["first captures"], size = counts.first, (counts.caught.sum(), "captures")
    times = None if model.get("times") is None else list(map(float, model["times"]))
    return OpenDesign(
        grid,
        strata,
        formulas,
        {name: model.get(f"{name}_link", "logit") for name in ("phi", "p")},
        fixes,
        analysed,
        data=data,
        options={key: value for key, value in model.items() if key not in _OF_INFERENCE},
        notes=notes,
        evidence=evidence,
        sample_size=size,
        settings={"periods": model.get("periods"), "times": times, "per": model.get("per")},
        totals=("superpopulation",) if "births" in formulas else (),
    )


def prepare(data: HistoryData, model: Mapping[str, Any]) -> tuple[HistoryData, Grid, list[str]]:
    """The histories to analyse, what formulas may name, and notes on both."""
    analysed, notes = data, []
    if lengths := pooling(data, model.get("periods")):
        analysed = pooled(data, lengths)
        if model.get("periods") is None:
            notes.append(
                f"The occasions were pooled within each of the data's {len(lengths)} periods."
            )
    if model.get("times") is not None:
        analysed = replace(analysed, times=model["times"])
    per = 1.0 if model.get("per") is None else model["per"]
    grid = Grid.over(analysed, analysed.times, per, model.get("covariates"))
    notes += grid.notes
    formulas = [Formula(name, model[name]) for name in PARAMETERS if name in model]
    used = {variable for formula in formulas for variable in formula.variables}
    if unused := [column for column in data.covariates or () if column not in used]:
        notes.append(
            f"The model does not use the individual covariates {', '.join(unused)}. Name one in a "
            "formula of cjs, or in --groups."
        )
    return analysed, grid, notes


def pooling(data: HistoryData, periods: Sequence[int] | None) -> Sequence[int] | None:
    """The runs of occasions to pool, if any. By default they are the data's own periods."""
    lengths = data.periods if periods is None else periods
    if lengths is None or len(lengths) == data.occasions or (len(lengths) == 1 and periods is None):
        return None
    if len(lengths) == 1:
        raise InputError("periods must name at least 2 periods for an open model.")
    return lengths


def label_of(covariate: str) -> str:
    """The column of the estimates that holds an individual covariate."""
    return covariate + "_" * (covariate in _COLUMNS)


def labels_used(grid: Grid, formulas: Collection[Formula], fixes: Sequence[Fix]) -> set[str]:
    """The labels, such as ``occasion`` or ``age``, that the formulas and fixes vary with."""
    _, variables = grid.cells(*np.zeros((3, 1), int))
    names = {name for formula in formulas for name in formula.variables if name in variables}
    used = {key for name in names for key in variables[name].keys}
    return used | {key for fix in fixes for key in fix.where}


def follows_cohorts(labels: Collection[str]) -> bool:
    return any(label in labels for label in _UNMARKED_UNKNOWN)


def _strata(
    data: HistoryData, grid: Grid, formulas: Mapping[str, Formula], fixes: Sequence[Fix]
) -> Strata:
    named = dict.fromkeys(name for formula in formulas.values() for name in formula.variables)
    own = [name for name in named if name in (data.covariates or {})]
    for name in named.keys() - {*own, *BUILT_IN, *grid.covariates}:
        series = [x for x in data.covariates or () if figures(x) and stem(x) == stem(name)]
        if len(series) > 1:
            raise InputError(
                f"{name!r} has a column for each occasion ({listed(series, 3)}). Covariates that "
                "change within an animal are not modelled, since their values are unknown when it "
                "is missed. Use one that stays the same, such as the value at first capture."
            )
    for name in own:
        if name in (*BUILT_IN, *grid.covariates):
            raise InputError(
                f"{name!r} is both an individual covariate and another variable of the formulas. "
                "Rename the covariate's column."
            )
    cohorts = follows_cohorts(labels_used(grid, formulas.values(), fixes))
    if "births" not in formulas:
        return by_animal(data, own, cohorts)
    if own or cohorts:
        what = f"The individual covariate {own[0]!r} is" if own else "Age and cohort are"
        raise InputError(
            f"{what} unknown for the animals never caught, which popan must count. Choose cjs"
            + (", or name the covariate in --groups." if own else ".")
        )
    return by_group(data)
