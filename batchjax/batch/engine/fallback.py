"""The way down when memory is short: smaller pieces, then a hybrid, then Huggins alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.chooser import OverBudget
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.engine.memory import TooLarge
from batchjax.batch.engine.starts import rough_start
from batchjax.batch.options import Computing
from batchjax.data.wording import listed
from batchjax.errors import EstimationError
from batchjax.inference.devices import Budget, Placement, is_out_of_memory
from batchjax.inference.result import Result
from batchjax.sizes import format_size


def within_memory(
    design: BatchDesign,
    options: Computing,
    placement: Placement,
    run: Callable[[MarkedObjective], Result],
) -> Result:
    """``run`` the most exact objective that fits, and record the plan and any fallback."""
    budget = placement.budget(options.max_memory)
    asked = design.exact_cells(options.method, options.exact_until)
    exact, frugal, needed = asked.copy(), False, 0
    notes: list[str] = []
    nonzero = design.chains.cells(design.counts).recaptures > 0
    while True:
        objective, planned = None, budget.size  # the last attempt's arrays are freed first
        try:
            objective = MarkedObjective(design, design.counts, exact, placement, budget, frugal)
            sums = objective.latent.check_memory(rough_start(objective)[0], objective.layout)
            memory = objective.plan.describe(len(exact), sums)
            planned = min(planned, memory["hessian"])
            result = run(objective)
            break
        except TooLarge as error:
            if not exact.any() and notes:
                raise EstimationError(
                    "Memory ran out even with the smallest plan. The data and their design, which "
                    "the budget does not cover, need more than this process may use."
                ) from None
            if not exact.any() or options.method == "exact":
                raise
            # The longest chains take the most, so they go first.
            length = (nonzero & exact).sum(axis=1)
            exact[length >= 0.75 * length.max()] = False
            needed = max(needed, error.needed)
        except OverBudget as error:
            if frugal and objective is not None:
                needed = max(needed, error.needed + budget.size - objective.plan.for_sums)
                if options.method == "exact":
                    raise TooLarge("The exact likelihood", needed, budget) from None
                exact[error.cohorts] = False
            frugal = not frugal
        except Exception as error:
            if not is_out_of_memory(error) or isinstance(error, EstimationError):
                raise
            budget = Budget(planned // 2, "lowered after the device ran out of memory")
            notes = [
                f"The device ran out of memory; the fit was redone in {format_size(budget.size)}."
            ]
    diagnostics = {**result.diagnostics, "memory": memory}
    if len(moved := np.flatnonzero((asked != exact).any(axis=1))):
        names = _cohort_names(design, moved)
        reason = (
            f"The exact likelihood needs {format_size(needed)} of memory, and the budget is "
            f"{format_size(budget.size)} ({budget.source})."
        )
        which = f"cohorts {listed(names, 12)}" if exact.any() else "all cohorts"
        notes.append(f"Method {result.method}: {which} use the Huggins pseudo-likelihood. {reason}")
        diagnostics["fallback"] = {"cohorts": names, "reason": reason}
    if options.exact_until is not None and (asked != design.taken).any():
        notes.append(
            f"Method {result.method}: counts after occasion {options.exact_until} use the Huggins "
            "pseudo-likelihood, as --exact-until asks."
        )
    chosen = {"exact_until": options.exact_until}
    warnings = (*notes, *result.warnings)
    return replace(
        result, model={**result.model, **chosen}, diagnostics=diagnostics, warnings=warnings
    )


def _cohort_names(design: BatchDesign, cohorts: np.ndarray) -> list[str]:
    labels = design.labels(cohorts)
    groups = (
        [f" ({group})" for group in labels["group"]] if "group" in labels else [""] * len(cohorts)
    )
    return [
        f"{cohort}{group}"
        for cohort, group in zip(labels.get("mark", labels.get("cohort", ())), groups, strict=True)
    ]
