"""CJS and the superpopulation model, for the shared inference."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from batchjax.errors import InputError
from batchjax.histories.open import likelihood
from batchjax.histories.open.abundance import abundance
from batchjax.histories.open.counts import OccasionCounts, counts_table
from batchjax.histories.open.design import AT_MEANS, OpenDesign
from batchjax.histories.returns import ReturnCells, count_returns, draw_returns
from batchjax.histories.turnover import Turnover, draw_turnover
from batchjax.inference.compare import qaic
from batchjax.inference.estimates import Estimates
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.goodness import Cells, joined, joined_labels
from batchjax.inference.likelihood import Likelihood
from batchjax.inference.model import Findings, Refits, Simulates
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Quantity, Row, name_rows, series_labels
from batchjax.status import UNIDENTIFIED

_SHORT_GAP = 0.25
_BLOCK, _BLOCK_NUMBERS = 250, 500_000  # a block of replicates shares a generator


def open_model(design: OpenDesign, counts: OccasionCounts | None = None) -> "CjsModel":
    """The design's model, for ``counts[set, stratum, occasion]`` or else for its own data."""
    if (rules := design.held(design.fixes)) and (occasion := likelihood.contradiction(design)):
        raise InputError(f"With {rules}, what was observed on occasion {occasion} is impossible.")
    kind = PopanModel if design.has_entries else CjsModel
    return kind(design, design.strata.counts.take(None) if counts is None else counts)


class CjsModel(Simulates):
    """The histories, given each animal's first capture.

    A simulated model also has the ``turnover`` behind its counts, and the generator that drew it.
    """

    design: OpenDesign

    def __init__(
        self,
        design: OpenDesign,
        counts: OccasionCounts,
        turnover: Turnover | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        self.design, self.counts, self.turnover, self._rng = design, counts, turnover, rng

    def likelihood(self) -> Likelihood:
        structure = partial(likelihood.expected_information, self.design)
        objective = likelihood.objective(self.design, self.counts)
        return Likelihood(objective, self.design.parameters, structure)

    def start(self) -> np.ndarray:
        return self.design.start(self.counts)

    def hopeful(self) -> Any:
        return self.counts.recaught.any(axis=(1, 2))

    def report(
        self, estimates: Estimates, rows: dict[str, list[Row]], refits: Refits | None
    ) -> Findings:
        design, fitted = self.design, estimates.fitted
        shown = [rows.get(name + AT_MEANS, rows[name]) for name in design.reported]
        findings = Findings([row for each in shown for row in each])
        if design.means():
            findings.tables["individuals"] = estimate_table(rows["phi"] + rows["p"])
        findings.tables["counts"] = pd.DataFrame(counts_table(design.strata, design.grid.groups))
        if design.gaps.max() < _SHORT_GAP and any(row["estimate"] == 0 for row in rows["phi"]):
            findings.warnings.append(
                "Survival over a span so much longer than the intervals may be too small to "
                "estimate. Choose a shorter --per."
            )
        if fitted.inflation > 1:
            findings.diagnostics["qaic"] = qaic(fitted.loglik, fitted.rank, fitted.inflation)
        return findings

    def simulate(
        self, fitted: Fitted, theta: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> Self:
        """Each occasion loses the same share of its catch, and CJS marks the same animals."""
        design, rng = self.design, rngs[0]
        observed, group = design.strata.counts, design.strata.group
        phi, p, entries = design.cells(theta)
        table = counts_table(design.strata, design.grid.groups)
        loss = (table["caught"] - table["released"]) / np.maximum(table["caught"], 1)
        turnover = draw_turnover(
            rng,
            len(rngs),
            phi**design.gaps,
            p,
            entries if design.has_entries else observed.first,
            marked_on_arrival=not design.has_entries,
            loss=loss.reshape(-1, p.shape[1])[group],
        )
        n, u, v, lost = turnover[:4]
        missed = np.cumsum(u - v, axis=-1) - (n - v)
        numbers = (x.astype(float) for x in (u, n - u, missed, v - lost, lost))
        counts = OccasionCounts(*numbers, np.broadcast_to(observed.sampled, n.shape))  # type: ignore[call-arg]
        return type(self)(design, counts, turnover, rng)

    def at_a_time(self, replicates: int) -> int:
        numbers = self.design.index.size + self.design.parameters.size**2
        return int(np.clip(_BLOCK_NUMBERS // numbers, 1, _BLOCK))

    def cells(self, maxima: Maxima) -> Cells:
        phi, p, _ = self.design.cells(maxima.theta)
        checked = self._checked
        returns = checked.observed
        if self.turnover and self._rng:
            returns = draw_returns(self._rng, self.turnover, checked.group)
        return checked.cells(returns, phi**self.design.gaps, p)

    def cell_labels(self) -> dict[str, Any]:
        return self._checked.labels(self.design.grid.groups)

    @cached_property
    def _checked(self) -> ReturnCells:
        histories, strata = self.design.histories, self.design.strata
        assert histories is not None
        observed = count_returns(
            histories, [1] * histories.occasions, strata.of_history, strata.group
        )
        return ReturnCells(observed, strata.group, strata.counts.sampled)


class PopanModel(CjsModel):
    """With the first captures too, which give births and abundance."""

    def derived(
        self, maxima: Maxima, own: Mapping[str, Quantity], level: float
    ) -> dict[str, Quantity]:
        sizes, totals = abundance(self.design, maxima, self.counts, level)
        groups, k = self.design.grid.groups, self.design.grid.occasions
        flat = {name: values.reshape(len(values), -1) for name, values in sizes.items()}
        labels = [{"parameter": "superpopulation", "group": group} for group in groups or (None,)]
        return {
            "N": Quantity(series_labels("N", groups, range(1, k + 1)), flat),
            "superpopulation": Quantity(labels, totals),
        }

    def report(
        self, estimates: Estimates, rows: dict[str, list[Row]], refits: Refits | None
    ) -> Findings:
        findings = super().report(estimates, rows, refits)
        findings.rows += rows["N"]
        totals = pd.DataFrame(rows["superpopulation"]).astype({"status": str})
        totals.insert(2, "caught", self.counts.first[0].sum(axis=1).astype(int))
        unwanted = ["parameter"] if self.design.grid.groups else ["parameter", "group"]
        findings.tables["superpopulation"] = totals.drop(columns=unwanted)
        if lost := [row for row in rows["N"] if row["status"] == UNIDENTIFIED]:
            findings.warnings.append(f"So abundance is not identified either: {name_rows(lost)}.")
        return findings

    def draws(
        self, fitted: Fitted, copies: Self, refits: Maxima, plausible: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The estimates, each divided by a refit's own ratio to the animals that it had."""
        assert copies.turnover
        reals = copies.turnover.alive, copies.turnover.arrived.sum(axis=-1)
        ours = abundance(self.design, Maxima.of([fitted]), self.counts, 0.95)
        theirs = abundance(self.design, refits, copies.counts, 0.95)
        draws = {}
        for name, our, their, real in zip(
            ("N", "superpopulation"), ours, theirs, reals, strict=True
        ):
            with np.errstate(divide="ignore", invalid="ignore"):
                draws[name] = (our["estimate"] * real / their["estimate"]).reshape(len(real), -1)
        return draws

    def cells(self, maxima: Maxima) -> Cells:
        """The returns, then the first captures."""
        phi, p, unmarked = self.design.cells(maxima.theta)
        staying = phi**self.design.gaps * (1 - p[..., :-1])
        for j in range(staying.shape[-1]):
            unmarked[..., j + 1] += unmarked[..., j] * staying[..., j]
        fields, sampled = (self.counts.first, unmarked * p, unmarked * p), self._sampled
        return joined(super().cells(maxima), Cells(*(field[:, sampled] for field in fields)))

    def cell_labels(self) -> dict[str, Any]:
        group, occasion = np.nonzero(self._sampled)
        groups = self.design.grid.groups
        labels = {"group": np.array(groups)[group]} if groups else {}
        return joined_labels(
            super().cell_labels(), labels | {"part": "unmarked", "occasion": occasion + 1}
        )

    @property
    def _sampled(self) -> np.ndarray:
        return self.design.strata.counts.sampled
