"""The joint model of marked and unmarked animals."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from batchjax.batch.abundance import edge_upper
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.joint import latent
from batchjax.batch.joint.counts import assumption, split_catch
from batchjax.batch.joint.likelihood import CLOSED_FORM, UnmarkedLikelihood, inexact
from batchjax.batch.joint.path import most_likely_path
from batchjax.batch.joint.process import UnmarkedProcess, UnmarkedRates
from batchjax.batch.marked import MarkedModel
from batchjax.batch.simulate import stacked
from batchjax.errors import EstimationError
from batchjax.inference.compiled import rows_of
from batchjax.inference.covariance import Covariance
from batchjax.inference.estimates import Estimates
from batchjax.inference.fitted import Fitted, Maxima
from batchjax.inference.goodness import Cells, joined, joined_labels
from batchjax.inference.likelihood import Likelihood, added
from batchjax.inference.model import Findings
from batchjax.inference.optimiser import Status
from batchjax.inference.result import estimate_table
from batchjax.inference.rows import Columns, Quantity, Row, name_rows, series_labels, to_rows
from batchjax.status import BOUNDARY, UNIDENTIFIED

_LATTICE_NOISE = 1e-8  # the jump in the log-likelihood as the lattice moves


class JointModel(MarkedModel):
    """The marked cohorts and the unmarked counts. Their log-likelihoods add.

    Rounding errors are judged at the parameters ``near``, or else at the start.
    """

    def __init__(
        self, objective: MarkedObjective, alive: bool = False, near: np.ndarray | None = None
    ) -> None:
        require_exact(objective, "The joint model")
        super().__init__(objective, alive)
        self.process, self._near = UnmarkedProcess(self.design), near
        catch = split_catch(self.counts, self.process.fate, self.design.specification.reared)
        self.unmarked = UnmarkedLikelihood(self.process, catch)
        self._last: dict[tuple[bytes, int], latent.Latent] = {}

    def likelihood(self) -> Likelihood:
        marked = super().likelihood()

        def structure(theta: np.ndarray) -> np.ndarray:
            assert marked.structure
            grams = marked.structure(theta), self.process.structure(theta)
            return np.sum([gram / max(np.abs(gram).max(), 1e-300) for gram in grams], axis=0)

        near = self._start[0] if self._near is None else self._near
        noise = float(self.unmarked.rounding(near, self.process.observed).sum())
        if self.unmarked.ladder != (CLOSED_FORM,):
            noise += _LATTICE_NOISE
        objective = added(marked.objective, self.unmarked.objective())
        return replace(marked, objective=objective, structure=structure, noise=marked.noise + noise)

    def start(self) -> np.ndarray:
        return self._start

    def refine(self, maxima: Maxima) -> bool:
        if (maxima.optimum.status == Status.NOT_FINITE).all():
            raise inexact()
        return super().refine(maxima)

    def hidden(self, theta: np.ndarray, row: int = 0) -> latent.Latent:
        """The latent counts of a data set. The last are kept, since the report asks again."""
        key, last = (theta.tobytes(), row), self._last
        if key not in last:
            last = self._last = {
                key: latent.latent_counts(self.objective, self.unmarked, theta, row)
            }
        return last[key]

    def derived(
        self, maxima: Maxima, own: Mapping[str, Quantity], level: float
    ) -> dict[str, Quantity]:
        each = [
            self._columns(theta, rows_of(maxima.covariance, row), maxima.inflation, own, level, row)
            for row, theta in enumerate(maxima.theta)
        ]
        stacked = {name: latent.headlines(np.array([x[name] for x in each])) for name in each[0]}
        groups, k = self.design.data.groups, self.design.data.occasions
        return {
            name: Quantity(
                series_labels(name, groups, range(1, last + 1)),
                {column: values[name] for column, values in stacked.items()},
            )
            for name, last in (("N", k), ("births", k - 1))
        }

    def simulate(
        self, fitted: Fitted, theta: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> Self:
        studies = [self.process.simulate(theta, rng) for rng in rngs]
        return type(self)(self.objective.of(stacked(studies)), near=theta)

    def draws(
        self, fitted: Fitted, copies: Self, refits: Maxima, plausible: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Latent counts drawn given the *observed* data, at each refit's parameters (Harris 1989).

        A refit's own abundance would describe its simulated population, and not the real one.
        """
        catches = copies.design.catch(copies.counts)
        draws = np.full((len(catches), len(latent.PARTS), *catches.shape[1:]), np.nan)
        for theta, caught, draw in zip(plausible, catches, draws, strict=True):
            # The replicate's catches seed its draw, so the size of the chunks does not matter.
            rng = np.random.default_rng(np.nan_to_num(caught).astype(np.int64).ravel())
            with suppress(EstimationError):  # the bootstrap reports draws that are missing
                draw[:] = latent.draw_latent(rng, self.hidden(theta))
        return latent.headlines(draws)

    def cells(self, maxima: Maxima) -> Cells:
        """The recaptures, then the unmarked catches as forecast from the earlier ones."""
        catch, sampled = self.unmarked.counts, self.process.observed.sampled
        fields = (catch.caught, *self.process.forecast(maxima.theta, catch))
        return joined(super().cells(maxima), Cells(*(field[:, sampled] for field in fields)))

    def cell_labels(self) -> dict[str, Any]:
        marked, groups = super().cell_labels(), self.design.data.groups
        group, occasion = np.nonzero(self.process.observed.sampled)
        first = {"group": marked["group"]} if groups else {}
        second = {"group": np.array(groups)[group]} if groups else {}
        return joined_labels(
            first | {"part": "marked"} | marked,
            second | {"part": "unmarked", "occasion": occasion + 1},
        )

    @cached_property
    def _start(self) -> np.ndarray:
        return np.array(
            [
                self.process.start(marked, rows_of(self.unmarked.counts, row))
                for row, marked in enumerate(super().start())
            ]
        )

    def _abundance_findings(self, estimates: Estimates, rows: dict[str, list[Row]]) -> Findings:
        """With the parts of abundance, and the most likely path."""
        data, fitted = self.design.data, estimates.fitted
        point = (fitted.theta, fitted.covariance, fitted.inflation)
        columns = self._columns(*point, estimates.quantities, estimates.level)
        counts = self.hidden(fitted.theta)
        numbers = to_rows({name: column.ravel() for name, column in columns.items()})
        labels = latent.latent_labels(data.groups, data.occasions)
        _, table = latent.split_rows(list(map(dict.__or__, labels, numbers)), data.occasions)
        tables = {
            "abundance": estimate_table(table),
            "path": self._path(fitted.theta, counts, columns["status"] != UNIDENTIFIED),
        }
        warnings = assumption(self.design.counts, self.process.fate, counts.reared)
        if lost := [row for row in rows["N"] + rows["births"] if row["status"] == UNIDENTIFIED]:
            warnings.append(f"No estimate of {name_rows(lost)}: the fit does not determine them.")
        every = [row for each in rows.values() for row in each]
        return Findings(every, tables, warnings, counts.checks)

    def _columns(
        self,
        theta: np.ndarray,
        spread: Covariance,
        inflation: float,
        own: Mapping[str, Quantity],
        level: float,
        row: int = 0,
    ) -> Columns:
        """One data set's latent counts, as ``[part, group, occasion]``. Those on the boundary get
        upper limits from the far end of each rate's interval."""
        from scipy.special import gammaincinv

        process, counts = self.process, self.hidden(theta, row)

        def ends(name: str, end: str) -> np.ndarray:
            return own[name].columns[end][row, process.rows[name]]

        least_capture = np.where(process.observed.sampled, ends("p", "lower"), np.nan)
        limits = edge_upper(counts.least, least_capture, level)
        parents = np.where(process.per_capita[1:], (counts.least + counts.mean)[0, :, :-1], 1)
        expected = ends("recruitment", "upper") * process.gaps[1:] * parents
        limits[3, :, :-1] = gammaincinv(expected, (1 + level) / 2)
        columns = latent.latent_columns(counts, spread, inflation, level)
        on_edge = columns["status"] == BOUNDARY
        return columns | {"upper": np.where(on_edge, np.ceil(limits), columns["upper"])}

    def _path(self, theta: np.ndarray, counts: latent.Latent, known: np.ndarray) -> pd.DataFrame:
        """The unmarked and each cohort are independent, so each has its own most likely path."""
        design, observed = self.design, self.process.observed
        start = counts.least[0] + counts.mean[0]
        every = zip(
            *self.process.rates(theta), observed.caught, observed.returned, start, strict=True
        )
        unmarked = np.array([most_likely_path(UnmarkedRates(*own[:4]), *own[4:]) for own in every])
        marked = np.zeros_like(unmarked)
        survival, capture = design.rates(theta)
        chains, cells = design.chains, rows_of(self.objective.cells, 0)
        put_back = cells.recaptures + (0 if cells.net is None else cells.net)
        for c, followed in enumerate(chains.followed):
            # A mark is a population that is all caught at first, and grows only by its releases.
            released, seen = cells.released[c], cells.recaptures[c]
            steps = (
                survival[c],
                (capture * design.taken)[c],
                0 * seen,
                0 * seen,
                seen,
                put_back[c],
            )
            firsts = (0, 1, released, 0, released, released, released)
            own = [
                np.append(first, rest[followed])
                for first, rest in zip(firsts, (*steps, counts.cohorts[c]), strict=True)
            ]
            path, at_catch = most_likely_path(UnmarkedRates(*own[:4]), *own[4:]), chains.at_catch[c]
            marked[chains.group[c], chains.occasion[c, at_catch]] += path[1:][at_catch[followed]]
        group, occasion = np.indices(marked.shape).reshape(2, -1)
        table = {"group": np.array(design.data.groups)[group]} if design.data.groups else {}
        table["occasion"] = occasion + 1
        sizes = (unmarked, marked, unmarked if counts.reared else unmarked + marked)
        for part, size, told in zip(latent.PARTS, sizes, known, strict=False):
            table[part] = pd.array(np.where(told, size, np.nan).ravel(), dtype="Int64")
        return pd.DataFrame(table)


def require_exact(objective: MarkedObjective, what: str) -> None:
    if objective.method != "exact":
        raise EstimationError(
            f"{what} needs the exact likelihood of every cohort, but the method is "
            f"{objective.method}. Raise --max-memory."
        )
