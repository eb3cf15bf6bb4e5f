"""Laying formulas and closed models over the periods and occasions of a robust design."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from batchjax.data.histories import HistoryData
from batchjax.errors import InputError
from batchjax.histories.robust.options import Groups, Models
from batchjax.histories.robust.packing import count_terms
from batchjax.histories.statistics import Statistics
from batchjax.inference.block import Block, Variable, build_block
from batchjax.inference.compiled import bucket, pad_to
from batchjax.inference.design import Design, Predictor, Suspect, Suspects
from batchjax.inference.fixed import Fix, Fixes, parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid, cohort_suspects
from batchjax.inference.parameters import Parameters

_COHORT_VARIABLES = ("cohort", "Cohort", "age", "Age")


class PeriodDesign(NamedTuple):
    """What the likelihood needs of a model: ``matrix @ theta + offset`` gives a list of predictors,
    and the next five arrays, over [group, period, ...], point into it. Place -1 holds zero.

    ``effects`` is None without heterogeneity, and ``entries`` in the conditional likelihood.
    """

    matrix: Any
    offset: Any
    phi: Any
    capture: Any
    recapture: Any
    effects: Any
    entries: Any
    gaps: Any
    terms: Any
    heterogeneous: Any


class RobustDesign(Design):
    """The model over the groups, periods and occasions of ``statistics``.

    A parameter with no formula takes its own value wherever ``models`` lets it vary. With
    ``entries``, N_1 and the births are parameters too, as the Poisson likelihood needs.
    """

    data: HistoryData | None

    def __init__(
        self,
        statistics: Statistics,
        models: Models,
        grid: Grid,
        formulas: Mapping[str, str | None] | None = None,
        fix: Fixes = None,
        *,
        entries: bool = False,
        **described: Any,
    ) -> None:
        sampled, formulas = statistics.sampled[: len(grid.groups or [None])], formulas or {}
        mixed, timed = models.among("Mh", "Mth"), models.among("Mt", "Mth")
        for name in ("p", "c"):
            if formulas.get(name) is not None and mixed.any():
                raise InputError(
                    f"A formula for {name} cannot be combined with heterogeneity, where each "
                    "animal has its own capture probability. Give a formula for phi alone."
                )
        if formulas.get("p") is not None and timed.any():
            raise InputError(
                "The model Mt and a formula for p both say how p varies. Keep one: "
                "Mt is p='~time:secondary'."
            )
        periods = np.ones(sampled.shape[:2], bool)
        terms, never = count_terms(models), np.zeros_like(timed)
        responsive = models.among("Mb") | (formulas.get("c") is not None)
        # Columns of Chao's model beyond a short period's length belong to longer periods.
        effects = periods[..., None] & terms[:, :, 1:].any(axis=1)
        plans = {
            "phi": ("logit", periods & (np.arange(len(timed)) < len(timed) - 1), never),
            "p": ("logit", sampled & ~mixed[:, None], timed),
            "c": ("logit", sampled & (sampled.cumsum(-1) > 1) & responsive[:, None], never),
            "beta": ("identity", sampled & mixed[:, None], timed),
            "tau": ("identity", effects, ~never & (terms.shape[-1] > 2)),
            "entries": ("log", periods & entries, never),
        }
        self._reported = [name for name in ("phi", "p", "c") if plans[name][1].any()]
        self.fixes = parse_fixes(fix, self._reported)
        blocks, places, rows = [], {}, 0
        for name, (link, cells, varies) in plans.items():
            places[name] = np.full(cells.shape, -1)
            if cells.any():
                blocks.append(
                    _block(name, formulas.get(name), link, cells, varies, grid, self.fixes)
                )
                places[name][cells] = rows + blocks[-1].index
                rows += len(blocks[-1].offset)
        parameters = Parameters(blocks)
        matrix = np.concatenate([parameters.widen(block.name) for block in blocks])
        shape = (bucket(rows + 1, 64), bucket(parameters.size, 24))
        capture = np.maximum(places["p"], places["beta"])
        self.arrays = PeriodDesign(
            matrix=pad_to(matrix, shape),
            offset=pad_to(np.concatenate([block.offset for block in blocks]), shape[:1]),
            phi=places["phi"],
            capture=capture,
            recapture=np.where(places["c"] >= 0, places["c"], capture),
            effects=places["tau"] if mixed.any() else None,
            entries=places["entries"] if entries else None,
            gaps=np.append(grid.gaps, 1.0),
            terms=terms[:, :, 1:],
            heterogeneous=mixed,
        )
        self.statistics, self.models, self.grid, self.formulas = statistics, models, grid, formulas
        self.groups: Groups = grid.groups or [None]
        super().__init__(
            parameters=parameters, analysis="robust", method="conditional", **described
        )

    @property
    def reported(self) -> list[str]:
        return self._reported

    @property
    def name(self) -> str:
        """Such as ``Mh darroch phi~1``. M0 goes without saying where p has a formula."""
        within = [",".join(map(str, np.ravel(x))) for x in self.models.describe().values() if x]
        formulas = [name + Formula(name, x).text for name, x in self.formulas.items() if x]
        plain = within == ["M0"] and self.formulas.get("p")
        return " ".join(formulas if plain else within + formulas)

    def suspects(self, labels: Mapping[str, Any]) -> Suspects:
        texts = {name: self.formulas.get(name) or "~time" for name in ("phi", "p")}
        formulas = {name: (f"--{name}", Formula(name, text)) for name, text in texts.items()}
        suspects = cohort_suspects(labels, formulas, by_cohort=False)
        suspects = suspects._replace(
            terms=[
                x._replace(where=x.where.replace("occasions", "periods")) for x in suspects.terms
            ]
        )
        if self.models.among("Mh", "Mth").any():
            return suspects
        part, day = np.asarray(labels["part"]), np.asarray(labels["secondary"].fillna(0), int)
        for i, term in enumerate(suspects.terms):
            if term.parameter == "p" and term.term == "(1|time)":
                # Given the number caught, these counts move with p in ways of their own.
                kind = (part == "first") + 2 * (part == "once")
                days_left = np.array(self.models.lengths)[term.levels[:, 0] - 1] - day
                weights = np.where(kind == 1, days_left, 1.0)[:, None]
                suspects.terms[i] = term._replace(
                    levels=3 * term.levels + kind[:, None], weights=weights
                )
        if not (self.models.among("Mt").any() or "secondary" in formulas["p"][1].variables):
            within = np.isin(part, ("first", "again"))[:, None]
            place = np.unique(
                np.asarray(labels["occasion"]) * (day.max() + 1) + day, return_inverse=True
            )[1]
            where = "the occasions within periods"
            suspects.terms.append(
                Suspect("p", "(1|time:secondary)", where, place[:, None], 1.0 * within)
            )
        return suspects._replace(advice="Animals may differ in catchability: try --model Mh or Mb.")

    def predictors(self) -> dict[str, Predictor]:
        """Survival, the logits of capture and of recapture, and the effect of each count."""
        arrays, sampled = self.arrays, self.statistics.sampled
        matrix, offset = arrays.matrix[:, : self.parameters.size], arrays.offset
        cells = {"phi": arrays.phi, "p": arrays.capture[sampled], "c": arrays.recapture[sampled]}
        found = {x: Predictor(matrix, offset, cells[x].ravel(), "logit", False) for x in cells}
        effects = np.zeros((*sampled.shape, self.parameters.size))
        if arrays.effects is not None:
            effects = np.einsum("ikc,gics->giks", arrays.terms, matrix[arrays.effects])
        rows = effects.reshape(sampled.size, -1)
        each = np.arange(sampled.size)
        return found | {"counts": Predictor(rows, np.zeros(len(rows)), each, "identity", False)}


def _block(
    name: str,
    text: str | None,
    link: str,
    cells: np.ndarray,
    varies: np.ndarray,
    grid: Grid,
    fixes: list[Fix],
) -> Block:
    """``varies`` marks the periods in which, with no formula, each occasion has its own value."""
    group, period, *within = np.nonzero(cells)
    labels, variables = grid.cells(group, period, period)
    labels = {key: labels[key] for key in ("group", "occasion") if key in labels}
    variables = {key: each for key, each in variables.items() if key not in _COHORT_VARIABLES}
    if within:
        labels["secondary"] = within[0] + 1
        variables["secondary"] = Variable(within[0] + 1, ("secondary",))
        variables["Secondary"] = Variable(within[0].astype(float), ("secondary",))
    if text is not None:
        return build_block(Formula(name, text), link, labels, variables, fixes)
    names = np.char.add("period ", labels["occasion"].astype(str))
    keys = [key for key in labels if key != "secondary" or varies[period].any()]
    if "secondary" in keys:
        names = np.where(
            varies[period], np.char.add(names, [f".{j + 1}" for j in within[0]]), names
        )
    if "group" in keys:
        names = np.char.add(np.char.add(labels["group"], ", "), names)
    own = {"each": Variable(names.astype(object), tuple(keys))}
    block = build_block(Formula(name, "~0+each"), link, labels, own, fixes)
    return replace(block, columns={})  # there is nothing to predict from
