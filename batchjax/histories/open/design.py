"""Formulas laid over strata and occasions: the CJS and superpopulation models, before any fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from batchjax.histories.open.counts import OccasionCounts, Strata
from batchjax.inference.fixed import Fix
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid
from batchjax.inference.parameters import Parameters, Variable, build_block

# The places in ``OpenDesign.index``. Entries are ``initial`` on occasion 1, then ``births``.
SURVIVAL, CAPTURE, ENTRY = 0, 1, 2

_UNMARKED_UNKNOWN = ("cohort", "age")
_COLUMNS = ("model", "parameter", "occasion", "estimate", "se", "lower", "upper", "status", "fixed")


@dataclass(frozen=True, eq=False)
class OpenDesign:
    """``index[stratum, place, occasion]`` is a row of the blocks stacked in order, or -1."""

    parameters: Parameters
    index: np.ndarray
    gaps: np.ndarray

    @property
    def has_entries(self) -> bool:
        return "births" in self.parameters.blocks

    @cached_property
    def design(self) -> np.ndarray:
        """The stacked design, with a last row of zeros for the cells that have no parameter."""
        rows = [self.parameters.widen(name) for name in self.parameters.blocks]
        return np.concatenate([*rows, np.zeros((1, self.parameters.size))])

    @cached_property
    def offset(self) -> np.ndarray:
        return np.concatenate([*(block.offset for block in self.parameters.blocks.values()), [0]])

    def slowed(self) -> "OpenDesign":
        """On a clock so slow that animals outlive the study, and so inform every parameter."""
        return replace(self, gaps=self.gaps * min(1 / self.gaps.max(), 4 / self.gaps.sum()))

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
        # The start is affine in the predictors, so a few solves serve every data set.
        blocks = self.parameters.blocks
        middle = {name: float(block.link.inverse(np.zeros(()))) for name, block in blocks.items()}
        base = self.parameters.start(middle)
        unit = {name: float(block.link.inverse(np.ones(()))) for name, block in blocks.items()}
        slope = self.parameters.start(unit) - base
        predictors = [
            np.repeat(block.link.predictor(values[name])[:, None], block.size, axis=1)
            for name, block in blocks.items()
        ]
        return base + slope * np.concatenate(predictors, axis=1)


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


def build_model(
    grid: Grid,
    strata: Strata,
    formulas: Mapping[str, Formula],
    links: Mapping[str, str],
    fixes: Sequence[Fix] = (),
) -> OpenDesign:
    """CJS, or the superpopulation model if ``formulas`` has ``initial`` and ``births``."""
    occasion, earliest = np.arange(grid.occasions), strata.cohort[:, None]
    everywhere = np.ones_like(strata.counts.sampled)
    needed = {
        "phi": (SURVIVAL, (occasion >= earliest) & (occasion < occasion[-1])),
        "p": (CAPTURE, strata.counts.sampled & ((occasion > earliest) | ("births" in formulas))),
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
    return OpenDesign(Parameters(blocks), index, grid.gaps)
