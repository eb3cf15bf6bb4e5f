"""Formulas laid over one study: all that is known of a model before it is fitted."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from batchjax.inference.fixed import Fix
from batchjax.inference.formula import Formula
from batchjax.inference.parameters import Parameters, Target

if TYPE_CHECKING:
    from batchjax.data.types import Data


class Predictor(NamedTuple):
    """One input of a likelihood: ``(matrix @ theta + offset)[rows]``, on the scale of ``link``."""

    matrix: np.ndarray
    offset: np.ndarray
    rows: np.ndarray
    link: str
    saturated: bool  # if so, the link makes no difference to the values that it can take


class Suspect(NamedTuple):
    """A random effect that would add ``(weights * effects[levels]).sum(axis=1)`` to the log of each
    checked count's mean. ``where`` names its levels in a sentence."""

    parameter: str
    term: str
    where: str
    levels: np.ndarray
    weights: np.ndarray


class Suspects(NamedTuple):
    """What might explain a poor fit."""

    terms: list[Suspect]
    baseline: list[Suspect]  # patterns that any model can follow
    formulas: dict[str, tuple[str, Formula]]  # each parameter's flag and present formula
    last_resort: Suspect | None = None  # a term for noise in single counts
    advice: str = "Try a richer model, or widen the intervals with --chat estimate."


@dataclass(eq=False, kw_only=True)
class Design:
    """What the shared inference knows of a model. It computes no likelihood, so a saved result's
    design can be rebuilt quickly, to predict from it or to compare it.

    Attributes:
        analysis, method, data: As in ``Result``.
        options: Those that define the model, for ``Result.model``.
        notes: The assumptions made in laying it out.
        evidence: The counts that the likelihood is of, by name. Fits are ranked only if they agree.
        sample_size: For AICc, with what it counts.
        settings: The options that two models must share for one to be nested in the other.
        totals: The result's tables of estimates that a comparison averages too.
    """

    parameters: Parameters
    analysis: str
    method: str
    data: Data | None = None
    options: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    evidence: dict[str, Any] = field(default_factory=dict)
    sample_size: tuple[float, str] = (np.nan, "")
    settings: dict[str, Any] = field(default_factory=dict)
    totals: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.notes = self.notes + [
            f"There was no effort at {block.idle_places()}, so {name} is held at 0 there, as on an "
            "occasion that was not sampled."
            for name, block in self.parameters.blocks.items()
            if block.idle
        ]

    def held(self, fixes: Iterable[Fix]) -> str:
        """What holds parameters at a value, for a message. It is empty if nothing does."""
        idle = [
            f"no effort at {x.idle_places()}" for x in self.parameters.blocks.values() if x.idle
        ]
        return ", ".join([*(fix.text for fix in fixes), *idle])

    @property
    def reported(self) -> list[str]:
        """The parameters that a user sees, which leaves out any that are only a means."""
        return list(self.parameters.blocks)

    @property
    def name(self) -> str:
        """The model in a comparison, such as ``phi~1 p~time``."""
        return " ".join(name + self.parameters[name].formula.text for name in self.reported)

    def targets(self) -> dict[str, Target]:
        """The values that get estimates and intervals of every kind."""
        targets = {name: self.parameters.target(name) for name in self.reported}
        for name in self.reported:
            targets |= self.parameters.mixed_targets(name)
        return targets

    def predictors(self) -> dict[str, Predictor]:
        """The inputs of the likelihood, over cells that every model of these data shares."""
        return {
            name: Predictor(
                self.parameters.widen(name),
                block.offset,
                block.index,
                block.link.name,
                block.saturated,
            )
            for name, block in self.parameters.blocks.items()
        }

    def suspects(self, labels: Mapping[str, Any]) -> Suspects:
        """For the checked counts that have these labels."""
        cells = len(next(iter(labels.values())))
        level = Suspect("", "", "", np.zeros((cells, 1), int), np.ones((cells, 1)))
        return Suspects([], [level], {})

    def exists(self, label: Mapping[str, Any]) -> bool:
        """Whether the study has a cell with this mix of labels from different models."""
        return True
