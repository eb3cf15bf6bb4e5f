"""A batch-mark design: formulas laid over the cohorts and occasions of a study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from batchjax.batch.joint.counts import FATES
from batchjax.data.batch import BatchData, Counts
from batchjax.data.inputs import Inputs
from batchjax.errors import InputError
from batchjax.inference.block import Block
from batchjax.inference.design import Design, Suspects
from batchjax.inference.fixed import Fix, parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid, cohort_suspects, is_cell
from batchjax.inference.links import probability_link
from batchjax.inference.parameters import Parameters
from batchjax.options import choice, choice_or_none


@dataclass(frozen=True)
class Specification:
    """The options that define a model, in the plain form that ``Result.model`` keeps."""

    phi: str = "~1"
    p: str = "~1"
    phi_link: str = "logit"
    p_link: str = "logit"
    fix: list[str] | None = None
    times: list[float] | None = None
    per: float = 1.0
    covariates: list[dict[str, list[Any]]] | None = None
    recruitment: str | None = None
    unmarked: str | None = None
    recruits: str | None = None

    @classmethod
    def parse(cls, data: BatchData, inputs: Inputs | None = None, **options: Any) -> Specification:
        """Check the options of ``fit``."""
        given = replace(cls(unmarked="removed", recruits="~1"), **options)
        inputs = inputs or Inputs()
        recruitment = choice_or_none("recruitment", given.recruitment, ("poisson", "per-capita"))
        unmarked = choice("unmarked", given.unmarked, FATES)
        recruits = Formula("recruitment", given.recruits).text
        if recruitment is None and (unmarked, recruits) != ("removed", "~1"):
            raise InputError("unmarked and recruits belong to the joint model; add --recruitment.")
        times = data.times if given.times is None else inputs.times(given.times, data.occasions)
        return cls(
            Formula("phi", given.phi).text,
            Formula("p", given.p).text,
            probability_link(given.phi_link, "phi_link"),
            probability_link(given.p_link, "p_link"),
            [each.text for each in parse_fixes(given.fix, _names(recruitment))] or None,
            None if times is None else times.tolist(),
            float(given.per),
            inputs.covariates(given.covariates),
            recruitment,
            unmarked if recruitment else None,
            recruits if recruitment else None,
        )

    @property
    def fixes(self) -> list[Fix]:
        return parse_fixes(self.fix, _names(self.recruitment))


class BatchDesign(Design):
    """The design of ``phi`` and ``p``, and in a joint model of ``initial`` and ``recruitment``.

    The kernels see a *cell* for each cohort and each *step* after its release. Cohorts with no
    animals or no later count have none.

    Attributes:
        group, release: Each cohort's group and occasion of release, from 0.
        taken: ``[cohort, step]``, whether that count was taken.
        followed: ``[cohort, step]``, whether that count or a later one was taken.
        occasion: ``[cohort, step]``, the occasion of that count.
        noisy: Which of survival (0) and capture (1) have an effect for each count that is not in
            ``theta``. Only a ``blocked`` design of marked animals alone holds any apart.
        marked: The parameters ``phi`` and ``p``. ``parameters`` may hold more, after them.
        rows: For ``phi`` and ``p``, each ``[group, cohort, occasion]``'s row in its block, or -1.
            In a joint model the diagonal stands for the unmarked animals.
    """

    data: BatchData

    def __init__(self, data: BatchData, specification: Specification, blocked: bool = True) -> None:
        self.specification = specification
        self.grid = Grid.over(
            data, specification.times, specification.per, specification.covariates
        )
        releases, recaptures, _ = data.counts
        k = data.occasions
        later = np.arange(k) > np.arange(k)[:, None]
        counted = ~np.isnan(recaptures) & later & (releases > 0)[:, :, None]
        ahead = np.logical_or.accumulate(counted[..., ::-1], axis=-1)[..., ::-1] & later
        self.release, self.group = np.nonzero(counted.any(axis=-1).T)
        occasion = self.release[:, None] + 1 + np.arange(k - 1)
        self.occasion = np.minimum(occasion, k - 1)
        self._cell = (self.group[:, None], self.release[:, None], self.occasion)
        self.taken = counted[self._cell] & (occasion < k)
        self.followed = ahead[self._cell] & (occasion < k)
        self.gap = self.grid.gaps[self.occasion - 1] * self.followed

        needed = {"phi": np.roll(ahead, -1, axis=-1), "p": counted}
        if specification.recruitment:
            each = np.arange(k)
            needed["phi"][:, each[:-1], each[:-1]] = True
            needed["p"][:, each, each] = ~np.isnan(self.catch(data.counts))
        self.links = (specification.phi_link, specification.p_link)
        self.rows, blocks = {}, []
        single, blocked = set(self._count_factors), blocked and not specification.recruitment
        for (name, cells), link in zip(needed.items(), self.links, strict=True):
            formula = Formula(name, getattr(specification, name))
            apart = [
                term for term in formula.groupings if blocked and set(term.variables) == single
            ]
            blocks.append(self.grid.block(formula, link, cells, specification.fixes, apart))
            self.rows[name] = np.full(cells.shape, -1, np.int32)
            self.rows[name][cells] = blocks[-1].index
        self.marked = Parameters(blocks)
        self.noisy = tuple(i for i, x in enumerate(blocks) if any(e.local for e in x.effects))
        self.size = self.marked.size
        before = (*self._cell[:2], self.occasion - 1)
        self.cell_rows = np.maximum([self.rows["phi"][before], self.rows["p"][self._cell]], 0)

        evidence = {"releases": releases, "recaptures": recaptures}
        sample_size = releases[:, :-1].sum(), "animals released before the last occasion"
        if specification.recruitment:
            blocks += self._unmarked_blocks(len(releases))
            evidence["unmarked counts"] = caught = self.catch(data.counts)
            sample_size = (
                np.nansum(caught - np.nansum(recaptures, axis=1)),
                "unmarked animals caught",
            )
        options = vars(specification).copy()
        super().__init__(
            parameters=Parameters(blocks),
            analysis="fit",
            method="exact",
            data=data,
            options=options,
            notes=self.grid.notes,
            evidence=evidence,
            sample_size=sample_size,
            settings={name: options[name] for name in ("times", "per", "recruitment", "unmarked")},
        )

    @property
    def name(self) -> str:
        phi, p, recruits = self.specification.phi, self.specification.p, self.specification.recruits
        return f"phi{phi} p{p}" + ("" if recruits in (None, "~1") else f" recruitment{recruits}")

    def exists(self, label: Mapping[str, Any]) -> bool:
        if label["parameter"] == "p":
            return is_cell(label, self.data.occasions, 0 if self.specification.recruitment else 1)
        return is_cell(label, self.data.occasions - 1, 0)

    def suspects(self, labels: Mapping[str, Any]) -> Suspects:
        flags = {"phi": "--phi", "p": "--p", "recruitment": "--recruits"}
        blocks = self.parameters.blocks
        formulas = {name: (flags[name], blocks[name].formula) for name in flags if name in blocks}
        suspects, factors = cohort_suspects(labels, formulas, by_cohort=True), self._count_factors
        if any(set(term.variables) == set(factors) for term in blocks["p"].formula.groupings):
            return suspects._replace(advice="Try a richer model.")
        term = f"(1|{':'.join(factors)})"
        single = suspects.baseline[0]._replace(parameter="p", term=term, where="single counts")
        return suspects._replace(last_resort=single)

    @property
    def _count_factors(self) -> list[str]:
        """Those that together name one count."""
        return ["cohort", "time"] if self.grid.groups is None else ["group", "cohort", "time"]

    def exact_cells(self, method: str, exact_until: int | None) -> np.ndarray:
        """``[cohort, step]``: the counts for which these options ask the exact likelihood."""
        early = self.occasion < (exact_until or self.data.occasions)
        return self.taken & early & (method != "huggins")

    def cells(self, counts: Counts) -> tuple[np.ndarray, np.ndarray]:
        """``released[..., cohort]`` and ``recaptures[..., cohort, step]``, 0 where not taken."""
        released = counts.releases[..., self.group, self.release]
        return released, np.where(self.taken, counts.recaptures[(..., *self._cell)], 0.0)

    def square(self, by_cell: np.ndarray, fill: np.ndarray | float = 0.0) -> np.ndarray:
        """Values of the followed cells, as ``[group, cohort, occasion]``."""
        square = np.array(np.broadcast_to(fill, self.rows["p"].shape), dtype=float)
        where = (np.broadcast_to(x, self.followed.shape)[self.followed] for x in self._cell)
        square[tuple(where)] = by_cell[self.followed]
        return square

    def rates(
        self, theta: np.ndarray, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Survival over each cell's whole interval, and its capture; ``[..., cohort, step]``.

        ``noise[rate, ..., cohort, step]`` is added to their predictors.
        """
        rates = []
        for i, (name, rows) in enumerate(zip(("phi", "p"), self.cell_rows, strict=True)):
            block = self.parameters[name]
            rates.append(self.parameters.values(name, theta)[..., rows])
            if noise is not None and i in self.noisy:
                moved = self.parameters.predictors(name, theta)[..., rows] + noise[i]
                rates[i] = block.link.inverse(moved)
        return rates[0] ** self.gap, rates[1]

    def recapture_chance(self, theta: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        """``Q``, the chance that a released animal is seen in each cell."""
        survival, capture = self.rates(theta, noise)
        return np.cumprod(survival, axis=-1) * capture

    @staticmethod
    def catch(counts: Counts) -> np.ndarray:
        """Each occasion's total catch; NaN where it is not known.

        Without recorded totals every unmarked animal caught is taken to have been marked. That
        is not believable of an occasion on which none was.
        """
        if counts.caught is not None:
            return counts.caught
        marked = np.where(counts.releases[..., None] > 0, counts.recaptures, 0).sum(axis=-2)
        return np.where(counts.releases > 0, counts.releases + marked, np.nan)

    def labels(self, cohort: np.ndarray, step: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The columns that name these cohorts, or cells, in a table."""
        groups = self.data.groups
        labels = {} if groups is None else {"group": np.array(groups)[self.group[cohort]]}
        labels["cohort"] = self.release[cohort] + 1
        return labels if step is None else labels | {"occasion": self.occasion[cohort, step] + 1}

    def _unmarked_blocks(self, groups: int) -> list[Block]:
        k, options = self.grid.occasions, self.specification
        each = np.arange(k)
        initial = Formula("initial", "~group" if groups > 1 else "~1")
        recruitment = Formula("recruitment", options.recruits or "~1")
        return [
            self.grid.block(
                formula, "log", np.broadcast_to(np.diag(cells), (groups, k, k)), options.fixes
            )
            for formula, cells in ((initial, each == 0), (recruitment, each < k - 1))
        ]


def batch_design(data: BatchData, model: Mapping[str, Any]) -> BatchDesign:
    """The design within a result."""
    names = [each.name for each in fields(Specification) if each.name in model]
    return BatchDesign(
        data, Specification(**{name: model[name] for name in names}), not model.get("bayes")
    )


def _names(recruitment: str | None) -> tuple[str, ...]:
    return ("phi", "p", "initial", "recruitment") if recruitment else ("phi", "p")
