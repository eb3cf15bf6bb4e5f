"""A batch-mark design: formulas laid over the marks and occasions of a study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from batchjax.batch.chains import Chains
from batchjax.batch.joint.counts import checked_catch
from batchjax.batch.specification import Specification
from batchjax.batch.variables import MarkVariables, batch_grid
from batchjax.data.batch import Batches, MarkCounts
from batchjax.data.batch.marks import at_large
from batchjax.errors import InputError
from batchjax.inference.block import Block, build_block
from batchjax.inference.design import Design, Suspects
from batchjax.inference.fixed import parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.grid import cohort_suspects, is_cell
from batchjax.inference.parameters import Parameters

_SETTINGS = ("times", "per", "recruitment", "unmarked", "recaptures", "reared", "lead", "periods")


class BatchDesign(Design):
    """The design of ``phi`` and ``p``, of ``retention`` where marks are lost, and in a joint model
    of ``initial`` and ``recruitment``.

    Attributes:
        counts: The data's counts, as the options read them.
        chains: The cells that the kernels see. A mark with one release is a cohort.
        unmarked: The unmarked part of each catch, in a joint model.
        noisy: Which of survival (0) and capture (1) have an effect for each count that is not in
            ``theta``. Only a ``blocked`` design of marked animals alone holds any apart.
        marked: The parameters of the marked animals. ``parameters`` may hold more, after them.
        rows: For ``phi`` and ``p``, each ``[group, mark, occasion]``'s row in its block, or -1.
            A further last mark stands for the unmarked animals of a joint model.
    """

    data: Batches

    def __init__(self, data: Batches, specification: Specification, blocked: bool = True) -> None:
        self.specification, self.counts = specification, specification.counts(data)
        self.grid, joint = batch_grid(data, specification), specification.recruitment
        lead = None if specification.lead is None else specification.lead / specification.per
        self.chains = chains = Chains(self.counts, self.grid.gaps, lead)
        self.taken = chains.taken
        self.variables = MarkVariables(data, self.grid, chains, specification.periods)
        groups, marks, k = chains.shape
        own = np.broadcast_arrays(chains.group[:, None], chains.mark[:, None], chains.occasion)[:2]
        places = {"phi": (*own, chains.interval), "p": (*own, chains.occasion)}
        used = {"phi": chains.gap > 0, "p": chains.taken}
        unmarked = {
            "phi": np.append(self.grid.gaps > 0, False),
            "p": ~np.isnan(self.catch(self.counts)),
        }
        self.links = (specification.phi_link, specification.p_link)
        self.rows, blocks = {}, []
        single, blocked = set(self._count_factors), blocked and not joint
        for name, link in zip(places, self.links, strict=True):
            needed = np.zeros((groups, marks + 1, k), bool)
            needed[tuple(x[used[name]] for x in places[name])] = True
            needed[:, -1] = unmarked[name] if joint else False
            formula = Formula(name, getattr(specification, name))
            apart = [x for x in formula.groupings if blocked and set(x.variables) == single]
            blocks.append(self.variables.block(formula, link, needed, specification.fixes, apart))
            self.rows[name] = np.full(needed.shape, -1, np.int32)
            self.rows[name][needed] = blocks[-1].index
        self.noisy = tuple(i for i, x in enumerate(blocks) if any(e.local for e in x.effects))
        if specification.retention is not None:
            blocks.append(_retention_block(specification))
        self.marked = Parameters(blocks)
        self.size = self.marked.size
        self.cell_rows = np.maximum([self.rows[name][places[name]] for name in places], 0)

        released, recaptures, _, removed, retained = self.counts
        evidence: dict[str, Any] = {"releases": released, "recaptures": recaptures}
        evidence |= {} if data.removed is None else {"removals": removed}
        evidence |= {} if retained is None else {"retention trial": retained}
        sample_size = (
            at_large(released, lead is not None)[..., -1].sum(),
            "animals released before the last occasion",
        )
        if joint:
            blocks += self._unmarked_blocks(groups)
            self.unmarked = checked_catch(data, specification)
            evidence["unmarked counts"] = self.unmarked.caught
            sample_size = self.unmarked.caught.sum(), "unmarked animals caught"
        options = vars(specification).copy()
        super().__init__(
            parameters=Parameters(blocks),
            analysis="fit",
            method="exact",
            data=data,
            options=options | {"assumptions": specification.assumptions(data)},
            notes=self.grid.notes,
            evidence=evidence,
            sample_size=sample_size,
            settings={name: options[name] for name in _SETTINGS},
        )
        self.settings["assumptions"] = self.options["assumptions"]

    @property
    def name(self) -> str:
        phi, p, recruits = self.specification.phi, self.specification.p, self.specification.recruits
        return f"phi{phi} p{p}" + ("" if recruits in (None, "~1") else f" recruitment{recruits}")

    def exists(self, label: Mapping[str, Any]) -> bool:
        if label["parameter"] == "p":
            at_once = self.specification.recruitment or self.specification.lead is not None
            return is_cell(label, self.data.occasions, 0 if at_once else 1)
        return is_cell(label, self.data.occasions - 1, 0)

    def suspects(self, labels: Mapping[str, Any]) -> Suspects:
        flags = {"phi": "--phi", "p": "--p", "recruitment": "--recruits"}
        blocks, reused = self.parameters.blocks, self.chains.reused
        formulas = {name: (flags[name], blocks[name].formula) for name in flags if name in blocks}
        if reused:  # survival leaves no pattern of its own in a mark of many ages
            labels = {
                **labels,
                "cohort": [1 if isinstance(x, str) else None for x in labels["mark"]],
            }
        suspects, factors = cohort_suspects(labels, formulas, not reused), self._count_factors
        if reused:
            suspects = suspects._replace(terms=[x for x in suspects.terms if x.parameter != "phi"])
        if any(set(term.variables) == set(factors) for term in blocks["p"].formula.groupings):
            return suspects._replace(advice="Try a richer model.")
        term = f"(1|{':'.join(factors)})"
        single = suspects.baseline[0]._replace(parameter="p", term=term, where="single counts")
        return suspects._replace(last_resort=single)

    @property
    def _count_factors(self) -> list[str]:
        """Those that together name one count."""
        factors = ["mark" if self.variables.named else "cohort", "time"]
        return factors if self.grid.groups is None else ["group", *factors]

    @property
    def has_flow(self) -> bool:
        """Whether any animal is removed, or any mark released again."""
        return self.chains.reused or self.counts.removed is not None

    def exact_cells(self, method: str, exact_until: int | None) -> np.ndarray:
        """``[chain, step]``: the counts for which these options ask the exact likelihood."""
        if exact_until is not None and self.has_flow:
            raise InputError(
                "exact_until does not apply where marks are reused or animals removed."
            )
        early = self.chains.occasion < (exact_until or self.data.occasions)
        return self.taken & early & (method != "huggins")

    def rates(
        self, theta: np.ndarray, noise: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A mark's survival over each cell's whole step, and its capture; ``[..., chain, step]``.

        ``noise[rate, ..., chain, step]`` is added to their predictors.
        """
        rates = []
        for i, (name, rows) in enumerate(zip(("phi", "p"), self.cell_rows, strict=True)):
            block = self.parameters[name]
            rates.append(self.parameters.values(name, theta)[..., rows])
            if noise is not None and i in self.noisy:
                moved = self.parameters.predictors(name, theta)[..., rows] + noise[i]
                rates[i] = block.link.inverse(moved)
        return (rates[0] * self.retention(theta)) ** self.chains.gap, rates[1]

    def retention(self, theta: np.ndarray) -> np.ndarray | float:
        """It broadcasts to the cells."""
        if self.specification.retention is None:
            return 1.0
        return self.parameters.values("retention", theta)[..., None]

    @property
    def trial(self) -> tuple[np.ndarray, np.ndarray] | None:
        """A trial of mark loss: its ages, in the units of ``per``, and the numbers checked."""
        if not (trial := self.specification.trial):
            return None
        return np.array(trial["age"]) / self.specification.per, np.array(trial["checked"])

    def catch(self, counts: MarkCounts) -> np.ndarray:
        """Each occasion's catch from the population whose size is wanted; NaN where not known.

        Without recorded totals every unmarked animal caught is taken to have been marked. That
        is not believable of an occasion on which none was.
        """
        if self.specification.reared:
            total = np.nan if counts.caught is None else counts.caught
            return total - np.nansum(counts.recaptures, axis=-2)
        if counts.caught is not None:
            return counts.caught
        marked = np.where(at_large(counts.released, False) > 0, counts.recaptures, 0).sum(axis=-2)
        new = counts.released.sum(axis=-2)
        return np.where(new > 0, new + marked, np.nan)

    def labels(self, chain: np.ndarray, step: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The columns that name these chains, or cells, in a table."""
        chains = self.chains
        occasion = chains.release[chain] if step is None else chains.occasion[chain, step]
        labels = self.variables.cells(chains.group[chain], chains.mark[chain], occasion)[0]
        wanted = ["group", "mark", "cohort", *(["occasion"] if step is not None else [])]
        return {name: labels[name] for name in wanted if name in labels}

    def _unmarked_blocks(self, groups: int) -> list[Block]:
        k, options = self.grid.occasions, self.specification
        initial = Formula("initial", "~group" if groups > 1 else "~1")
        recruitment = Formula("recruitment", options.recruits or "~1")
        blocks = []
        for formula, cells in (
            (initial, np.arange(k) == 0),
            (recruitment, np.append(self.grid.gaps > 0, False)),
        ):
            needed = np.zeros(self.rows["p"].shape, bool)
            needed[:, -1] = cells
            blocks.append(self.variables.block(formula, "log", needed, options.fixes))
        return blocks


def _retention_block(specification: Specification) -> Block:
    known = None if specification.trial else f"retention={specification.retention!r}"
    fixes, one = parse_fixes(known, ["retention"]), {"occasion": np.ones(1, int)}
    return build_block(Formula("retention", "~1"), "logit", one, {}, fixes)


def batch_design(data: Batches, model: Mapping[str, Any]) -> BatchDesign:
    """The design within a result."""
    names = [each.name for each in fields(Specification) if each.name in model]
    return BatchDesign(
        data, Specification(**{name: model[name] for name in names}), not model.get("bayes")
    )
