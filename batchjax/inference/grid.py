"""What formulas may name in a study of cohorts released and followed over occasions."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from batchjax.data.covariates import Covariate, align
from batchjax.errors import InputError
from batchjax.inference.block import Block, Variable, build_block
from batchjax.inference.design import Suspect, Suspects
from batchjax.inference.fixed import Fix
from batchjax.inference.formula import Formula, Grouping

if TYPE_CHECKING:
    from batchjax.data.batch import Batches
    from batchjax.data.histories import HistoryData

BUILT_IN = ("time", "Time", "cohort", "Cohort", "age", "Age", "group")
_LEVELS_OF = {"time": "occasions", "cohort": "cohorts"}


class Grid:
    """Cells indexed by group, cohort and occasion, each counted from 0.

    ``time``, ``cohort`` and ``age`` are factors that count occasions. ``Time``, ``Cohort`` and
    ``Age`` are the matching trends, in units of ``per``: the time since the first occasion, the
    time of release, and the time since release. Survival takes the values of the occasion that
    starts its interval.
    """

    def __init__(
        self,
        occasions: int,
        *,
        groups: tuple[str, ...] | None = None,
        times: np.ndarray | None = None,
        per: float = 1.0,
        covariates: Mapping[str, Covariate] | None = None,
    ) -> None:
        if not (np.isfinite(per) and per > 0):
            raise InputError(f"per is {per}; it must be a positive length of time.")
        self.occasions, self.groups = occasions, groups
        self.clock = (np.arange(occasions) if times is None else times - times[0]) / per
        self.gaps = np.diff(self.clock)
        self.covariates = dict(covariates or {})
        for name in self.covariates:
            if name in BUILT_IN:
                raise InputError(f"The covariate {name!r} has a built-in name. Rename its column.")

    @classmethod
    def over(cls, data: Batches | HistoryData, times: Any, per: float, covariates: Any) -> Grid:
        """The occasions and groups of ``data``, with tables of covariates laid over them."""
        of_groups = {
            name: Covariate(
                np.array([[x[g]] * data.occasions for g in data.groups], object), ("group",)
            )
            for name, x in (getattr(data, "group_columns", None) or {}).items()
            if data.groups and name not in BUILT_IN
        }
        return cls(
            data.occasions,
            groups=data.groups,
            times=None if times is None else np.array(times),
            per=per,
            covariates=of_groups | (align(covariates, data) if covariates else {}),
        )

    @property
    def notes(self) -> list[str]:
        """The assumptions that were made in reading the covariates."""
        return list(dict.fromkeys(x for each in self.covariates.values() for x in each.notes))

    def cells(
        self, group: np.ndarray, cohort: np.ndarray, occasion: np.ndarray
    ) -> tuple[dict[str, np.ndarray], dict[str, Variable]]:
        """The labels and variables of these cells, for ``build_block``."""
        age = np.maximum(occasion - cohort, 0)  # a reared release may precede its occasion
        labels = {"occasion": occasion + 1, "cohort": cohort + 1, "age": age}
        even = np.allclose(np.diff(self.clock), self.clock[1:2])
        variables = {
            "time": Variable(labels["occasion"], ("occasion",)),
            "Time": Variable(self.clock[occasion], ("occasion",)),
            "cohort": Variable(labels["cohort"], ("cohort",)),
            "Cohort": Variable(self.clock[cohort], ("cohort",)),
            "age": Variable(labels["age"], ("age",)),
            "Age": Variable(
                np.maximum(self.clock[occasion] - self.clock[cohort], 0),
                ("age",) if even else ("occasion", "cohort"),
            ),
        }
        if self.groups is not None:
            labels = {"group": np.array(self.groups)[group], **labels}
            variables["group"] = Variable(labels["group"], ("group",))
        for name, covariate in self.covariates.items():
            position = cohort if "cohort" in covariate.keys else occasion
            variables[name] = Variable(covariate.values[group, position], tuple(covariate.keys))
        return labels, variables

    def block(
        self,
        formula: Formula,
        link: str,
        needed: np.ndarray,
        fixes: Iterable[Fix] = (),
        local: Collection[Grouping] = (),
    ) -> Block:
        """Lay a formula over the true cells of ``needed[group, cohort, occasion]``.

        The block's ``index`` follows the order of ``numpy.nonzero(needed)``.
        """
        return build_block(formula, link, *self.cells(*np.nonzero(needed)), fixes, local)


def is_cell(label: Mapping[str, Any], last: int, youngest: int) -> bool:
    """Whether some cell up to occasion ``last`` has this label's occasion, cohort and age."""
    occasion, cohort, age = (label.get(key) for key in ("occasion", "cohort", "age"))
    if sum(x is not None for x in (occasion, cohort, age)) < 2:
        return True
    if occasion is None:
        occasion = label["cohort"] + label["age"]
    cohort = occasion - label["age"] if cohort is None else cohort
    consistent = age in (None, occasion - cohort)
    return consistent and 1 <= cohort <= occasion - youngest and occasion <= last


def cohort_suspects(
    labels: Mapping[str, Any], formulas: dict[str, tuple[str, Formula]], by_cohort: bool
) -> Suspects:
    """What might move counts of animals released on ``cohort`` and caught on ``occasion``.

    ``formulas`` starts with survival and capture. A count with no cohort is of unmarked animals,
    which any third parameter recruits.
    """
    import pandas as pd

    release = pd.array(labels["cohort"], dtype="Int64").to_numpy(int, na_value=0)[:, None]
    occasion = np.asarray(labels["occasion"], int)[:, None]
    marked, every, (survival, capture, *rest) = release > 0, np.ones(occasion.shape), formulas
    age = (occasion - release) * marked
    patterns = [
        (capture, "time", occasion, every),
        (survival, "time", np.hstack([occasion, release]), marked * [1.0, -1.0]),
        *((name, "time", occasion, ~marked * 1.0) for name in rest),
    ]
    if by_cohort:
        patterns += [(capture, "cohort", release, marked * 1.0), (survival, "cohort", release, age)]
    terms = [
        Suspect(name, f"(1|{factor})", _LEVELS_OF[factor], levels, weights)
        for name, factor, levels, weights in patterns
        if factor not in formulas[name][1].variables
    ]
    if "group" in labels:
        group = pd.factorize(np.asarray(labels["group"]))[0][:, None]
        terms += [
            Suspect(name, "group", "groups", group, weights)
            for name, weights in ((capture, every), (survival, age))
            if "group" not in formulas[name][1].variables
        ]
    baseline = [Suspect("", "", "", 0 * occasion, weights) for weights in (every, age)]
    return Suspects(terms, baseline, formulas)
