"""Formulas for capture, the run and travel times, laid over the strata."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from batchjax.data.checks import first
from batchjax.data.covariates import Covariate, align
from batchjax.data.runs import RunData
from batchjax.data.tables import cells, dates
from batchjax.data.wording import listed, quoted
from batchjax.errors import EstimationError, InputError
from batchjax.inference.block import build_block
from batchjax.inference.design import Design, Predictor, Suspect, Suspects
from batchjax.inference.fixed import Fixes, parse_fixes
from batchjax.inference.formula import Formula
from batchjax.inference.grid import Grid
from batchjax.inference.links import probability_link
from batchjax.inference.parameters import Parameters, Target
from batchjax.options import parts

TRAVEL = ("travel", "spread")
VARYING = "~(1|time)"
_FEWEST_TO_SMOOTH, _FEWEST_LEVELS = 6, 3
_STRATA_PER_KNOT, _USUAL_KNOTS, _MOST_KNOTS = 4, 10, 40
_NARROW = 7  # standard deviations of a held spread, in the longest lag
_ASSUMPTIONS = (
    "every marked fish keeps its mark, survives to pass the trap, and is caught as readily as an "
    "unmarked one"
)


def run_options(
    data: RunData,
    formulas: Mapping[str, str | None],
    jumps: Any = None,
    covariates: Any = None,
    p_link: str = "logit",
    fix: Fixes = None,
) -> dict[str, Any]:
    """The options that define a model, with the defaults for these data."""
    usual = _usual_formulas(data)
    for name, text in formulas.items():
        if text is not None and name in TRAVEL and not data.longest_lag:
            raise InputError(
                f"{name} is a model for travel times, but every recapture was in the stratum of "
                "its release."
            )
    texts = usual | {name: text for name, text in formulas.items() if text is not None}
    options: dict[str, Any] = {name: Formula(name, text).text for name, text in texts.items()}
    return options | {
        "jumps": None if jumps is None else _jumps(data, jumps),
        "p_link": probability_link(p_link, "p_link"),
        "covariates": covariates,
        "fix": [rule.text for rule in parse_fixes(fix, texts)] or None,
        "assumptions": _ASSUMPTIONS,
    }


def _usual_formulas(data: RunData) -> dict[str, str]:
    """So few strata say little of a variance or a curve, and get fixed effects."""
    k = data.occasions
    knots = min(k // _STRATA_PER_KNOT, _MOST_KNOTS)
    smooth = f"s(Time, k={knots})" if knots > _USUAL_KNOTS else "s(Time)"
    each = "~time" if k > 1 else "~1"
    usual = {
        "p": VARYING if k >= _FEWEST_LEVELS else each,
        "run": f"~{smooth}+(1|time)" if k >= _FEWEST_TO_SMOOTH else each,
    }
    if data.longest_lag:
        varies = data.watched.any(axis=1).sum() >= _FEWEST_LEVELS
        release, recovery = np.nonzero(data.recaptures > 0)
        usual["travel"] = VARYING if varies else "~1"
        # It takes three lags to show a spread, in the study or in one release.
        if np.ptp(recovery - release) > 1:
            wide = (data.recaptures > 0).sum(axis=1) > 2
            is_shown = 2 * np.nansum(data.recaptures[wide]) > np.nansum(data.recaptures)
            usual["spread"] = VARYING if varies and is_shown else "~1"
    return usual


def _jumps(data: RunData, jumps: Any) -> list[str]:
    """The labels of those strata, in order."""
    known = {
        cells.folded(x): j for names in (data.dates or (), data.labels) for j, x in enumerate(names)
    }
    places = set()
    for part in parts(jumps):
        text = cells.label(cells.spell(part))
        if cells.folded(text) not in known and data.dates and dates.is_date(text):
            text = dates.iso(dates.read_dates([text], None, lambda _: "jumps", [])[0])
        if known.get(cells.folded(text), data.occasions) >= data.occasions - 1:
            raise InputError(
                f"jumps holds {quoted(text)}. It takes the strata after which the run jumps, as "
                f"the data name them: {listed(data.labels[:-1], 3)}."
            )
        places.add(known[cells.folded(text)])
    return [data.labels[place] for place in sorted(places)]


@dataclass(eq=False, kw_only=True)
class RunDesign(Design):
    """``strata`` holds those over which each parameter is laid."""

    data: RunData
    strata: dict[str, np.ndarray]

    @classmethod
    def lay_out(cls, data: RunData, options: Mapping[str, Any]) -> RunDesign:
        k, names = data.occasions, [x for x in ("p", "run", *TRAVEL) if x in options]
        grid = Grid(k, covariates=_covariates(data, options))
        notes = grid.notes
        if "travel" in names and "spread" not in names:
            notes.append(
                "Every recapture falls within two neighbouring lags, which cannot show the spread "
                "of travel times. It is held so narrow that `travel` only shares the fish between "
                "them."
            )
        formulas = {name: Formula(name, options[name]) for name in names}
        if options.get("jumps") and "segment" not in (plain := formulas["run"]).variables:
            restart = "segment*Time" if "Time" in plain.mean_variables else "segment"
            formulas["run"] = Formula("run", plain.plus(restart))
        described = [
            grid.covariates[x].values[0] for x in formulas["p"].variables if x in grid.covariates
        ]
        known = [all(x[j] is not None and x[j] == x[j] for x in described) for j in range(k)]
        strata = {"p": np.flatnonzero(data.sampled | known), "run": np.arange(k)}
        strata |= {x: np.flatnonzero(data.watched.any(axis=1)) for x in names if x in TRAVEL}
        fixes, blocks = parse_fixes(options.get("fix"), names), []
        for name, at in strata.items():
            labels, variables = grid.cells(0 * at, at, at)
            variables = {x: y for x, y in variables.items() if y.keys in ((), ("occasion",))}
            link = options["p_link"] if name == "p" else "log"
            labels = {"occasion": labels["occasion"]}
            blocks.append(build_block(formulas[name], link, labels, variables, fixes))
        counts = {"releases": data.released, "recaptures": data.recaptures, "catch": data.unmarked}
        return cls(
            parameters=Parameters(blocks),
            analysis="petersen",
            method="stratified Petersen",
            data=data,
            options={x: y for x, y in options.items() if x not in ("intervals", "level")},
            notes=notes,
            evidence=counts,
            sample_size=(
                data.released.sum() + data.trapped.sum(),
                "fish released and catches",
            ),
            strata=strata,
        )

    def require_counts(self) -> None:
        data, capture = self.data, self.parameters["p"]
        source = data.source or "The data"
        if not (data.recaptures > 0).any():
            raise EstimationError(
                f"{source}: no marked fish was recaught, so the chance of capture is not known."
            )
        if not (data.unmarked > 0).any():
            raise EstimationError(f"{source}: no unmarked fish was caught.")
        caught = (data.unmarked > 0) | (data.recaptures > 0).any(axis=0)
        if at := first(caught[self.strata["p"]] & (capture.fixed[capture.index] == 0)):
            stratum = data.stratum(self.strata["p"][at])
            raise InputError(f"{source}: p is held at 0 for {stratum}, but fish were caught then.")

    @cached_property
    def linear(self) -> tuple[np.ndarray, np.ndarray]:
        """``matrix[parameter, stratum] @ theta + offset[parameter, stratum]`` are the
        predictors."""
        lag = self.data.longest_lag
        shape = (4 if lag else 2, self.data.occasions)
        matrix, offset = np.zeros((*shape, self.parameters.size)), np.zeros(shape)
        if lag and "spread" not in self.strata:
            offset[-1] = np.log(np.log1p(1 / lag) / _NARROW)
        for row, (name, at) in enumerate(self.strata.items()):
            block = self.parameters[name]
            matrix[row, at] = self.parameters.widen(name)[block.index]
            offset[row, at] = block.offset[block.index]
        return matrix, offset

    def predictors_at(self, theta: np.ndarray) -> np.ndarray:
        """``[parameter, stratum]``, after any leading axes of ``theta``."""
        matrix, offset = self.linear
        return np.tensordot(theta, matrix, (-1, -1)) + offset

    def targets(self) -> dict[str, Target]:
        """The run that is reported is the number that passed, and not its expectation. A curve
        with jumps is no function of one variable."""
        hidden = ("run", "run mean", *(["run s(Time)"] if self.options.get("jumps") else []))
        return {name: x for name, x in super().targets().items() if name not in hidden}

    def predictors(self) -> dict[str, Predictor]:
        every, sampled = super().predictors(), self.data.sampled[self.strata["p"]]
        return every | {"p": every["p"]._replace(rows=every["p"].rows[sampled])}

    def suspects(self, labels: Mapping[str, Any]) -> Suspects:
        stratum = np.asarray(labels["occasion"], int)[:, None]
        unmarked = (np.asarray(labels["part"]) == "unmarked")[:, None] * 1.0
        formulas = {name: (f"--{name}", Formula(name, self.options[name])) for name in ("p", "run")}
        terms = [
            Suspect(name, "(1|time)", "strata", stratum, weights)
            for name, weights in (("run", unmarked), ("p", np.ones(stratum.shape)))
            if "time" not in formulas[name][1].variables
        ]
        baseline = [Suspect("", "", "", 0 * stratum, x) for x in (unmarked, 1 - unmarked)]
        advice = "The residuals show which."
        if self.data.longest_lag:
            advice += " Travel times may not be log-normal: try again with longer strata."
        return Suspects(terms, baseline, formulas, advice=advice)


def _covariates(data: RunData, options: Mapping[str, Any]) -> dict[str, Covariate]:
    """The data's own, those of other tables, and ``segment``, which counts the jumps so far."""
    found = {}
    for name, column in (data.covariates or {}).items():
        kind = object if any(isinstance(x, str) for x in column) else float
        found[name] = Covariate(np.array([column], kind), ("occasion",))
    others = align(options["covariates"], data) if options.get("covariates") else {}
    if jumps := options.get("jumps"):
        passed = np.cumsum([True, *(label in jumps for label in data.labels[:-1])])
        others["segment"] = Covariate(passed[None], ("occasion",))
    for name in found.keys() & others:
        raise InputError(f"The data's column {quoted(name)} has a name that is in use. Rename it.")
    return found | others
