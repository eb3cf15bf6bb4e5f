"""The options that define a batch-mark model, and what they say of its data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from batchjax.data.batch import BatchData, Batches, MarkCounts
from batchjax.data.batch.marks import at_large, find_impossible
from batchjax.data.checks import first
from batchjax.data.inputs import Inputs
from batchjax.errors import InputError
from batchjax.inference.fixed import Fix, parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.links import probability_link
from batchjax.options import choice, choice_or_none, number, period_lengths

FATES = ("removed", "returned")

Trial = dict[str, list[float]]  # age, checked and retained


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
    recaptures: str = "returned"
    reared: bool = False
    lead: float | None = None
    periods: list[int] | None = None
    retention: float | Trial | None = None

    @classmethod
    def parse(cls, data: Batches, inputs: Inputs | None = None, **options: Any) -> Specification:
        """Check the options of ``fit``."""
        given = replace(cls(unmarked="removed", recruits="~1"), **options)
        inputs = inputs or Inputs()
        recruitment = choice_or_none("recruitment", given.recruitment, ("poisson", "per-capita"))
        unmarked = choice("unmarked", given.unmarked, FATES)
        recruits = Formula("recruitment", given.recruits).text
        if recruitment is None and (unmarked, recruits) != ("removed", "~1"):
            raise InputError("unmarked and recruits belong to the joint model; add --recruitment.")
        if recruitment and given.retention is not None:
            raise InputError(
                "retention does not apply to the joint model (--recruitment): animals that lost "
                "their marks would pass for recruits."
            )
        if not isinstance(given.reared, bool | np.bool_):
            raise InputError(f"reared is {given.reared!r}; it must be true or false.")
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
            choice("recaptures", given.recaptures, FATES),
            bool(given.reared),
            _lead(given, data),
            _periods(given.periods, data),
            _retention(given.retention, inputs),
        )

    @property
    def fixes(self) -> list[Fix]:
        return parse_fixes(self.fix, _names(self.recruitment))

    @property
    def trial(self) -> Trial | None:
        return self.retention if isinstance(self.retention, dict) else None

    def counts(self, data: Batches) -> MarkCounts:
        """The data's counts as these options read them, once it is sure that they are possible."""
        counts, led = data.mark_counts, self.lead is not None
        if self.trial:
            counts = counts._replace(retained=np.array(self.trial["retained"]))
        if self.recaptures == "removed":
            counts = counts._replace(removed=np.nan_to_num(counts.recaptures))
            absent, out = np.isnan(counts.recaptures), at_large(counts.released, led) > 0
            sampled = (~absent & out).any(axis=1, keepdims=True)
            catch = data.caught if isinstance(data, BatchData) else data.unmarked
            if catch is not None:
                sampled |= ~np.isnan(catch).reshape(sampled.shape)
            if at := first(absent & out & sampled):
                raise InputError(
                    f"{data.place(at)}: the count of occasion {at[-1] + 1} is missing, though "
                    "others were taken. With --recaptures removed, the number removed must be "
                    "known."
                )
        if fault := find_impossible(counts, led):
            raise InputError(f"{data.place(fault.at)}: {fault.cause}.")
        if not (self.reared or isinstance(data, BatchData) or data.unmarked is None):
            marked, caught = counts.released.sum(axis=1), data.unmarked.reshape(-1, data.occasions)
            if at := first(marked > caught):
                place = data.place((at[0], int(counts.released[at[0], :, at[1]].argmax()), at[1]))
                raise InputError(
                    f"{place}: {marked[at]:,.0f} were released on occasion {at[1] + 1}, but only "
                    f"{caught[at]:,.0f} unmarked animals were caught. If the animals were brought "
                    "in, give --reared."
                )
        return counts

    def assumptions(self, data: Batches) -> str:
        """What a reader must know of the design, in one line."""
        recaptures = "recaptures are put back"
        if self.recaptures == "removed" or data.mark_counts.all_removed:
            recaptures = "recaptures are removed"
        elif data.removed is not None:
            recaptures += ", but for those listed as removed"
        releases = "releases are reared" if self.reared else "releases come from the catch"
        marks = "marks are kept"
        if self.retention is not None:
            marks = f"marks are lost at {'the rate of the trial' if self.trial else 'a known rate'}"
        return f"{recaptures}; {releases}; {marks}"


def _names(recruitment: str | None) -> tuple[str, ...]:
    return ("phi", "p", "initial", "recruitment") if recruitment else ("phi", "p")


def _lead(given: Specification, data: Batches) -> float | None:
    if given.lead is None:
        return None
    if not given.reared:
        raise InputError("lead needs --reared: animals from a catch cannot be released before it.")
    if isinstance(data, BatchData):
        raise InputError(
            "lead needs the marks layout (occasion, mark, caught, released), which has a place for "
            "the recaptures on the occasion of release."
        )
    return float(number("lead", given.lead, 0, 1e12))


def _periods(value: Any, data: Batches) -> list[int] | None:
    if value is None:
        return None
    lengths = period_lengths(value, data.occasions, data.source or "the study")
    if len(lengths) < 2:
        raise InputError("periods takes two or more. For one closed period, give --fix phi=1.")
    return list(lengths)


def _retention(value: Any, inputs: Inputs) -> float | Trial | None:
    """A number, which the command line gives as text, or a table."""
    if value is None:
        return None
    if isinstance(value, Real) or (isinstance(value, str) and not value.strip("0123456789.eE+-")):
        return float(number("retention", value, 1e-6, 1))
    return inputs.trial(value)
