"""The memory plan: how to split a fit so that it stays within the budget, and exact if it can."""

from dataclasses import dataclass
from typing import Any

from batchjax.batch.design import BatchDesign
from batchjax.batch.engine import packing
from batchjax.batch.engine.footprint import Kernel, Shape, objective_bytes, sum_bytes
from batchjax.errors import EstimationError
from batchjax.inference.compiled import ceil_div
from batchjax.inference.devices import Budget, Placement, platform_of
from batchjax.sizes import format_size

# Larger working sets only spill out of the processor's caches.
_CPU_WORKING_SET = 64_000_000
_CPU_LANES, _ACCELERATOR_LANES = 32, 256
_CPU_SETS_TO_A_CALL = 8
_ACCELERATOR_CAPACITY = 1024


class TooLarge(EstimationError):
    """Even one cohort and one Hessian column at a time do not fit."""

    def __init__(self, what: str, needed: int, budget: Budget) -> None:
        super().__init__(
            f"{what} needs {format_size(needed)} of memory, and the budget is "
            f"{format_size(budget.size)} ({budget.source})."
        )
        self.needed = needed


@dataclass(frozen=True)
class MemoryPlan:
    """Sizes of the pieces in which a fit is computed."""

    budget: Budget
    shape: Shape  # its ``cohorts`` are those taken at a time
    columns: int  # of the Hessian at a time
    lanes: int  # data sets at a time, in a bootstrap or a simulation study
    capacity: int  # cohorts in one call of the latent sum

    @property
    def for_sums(self) -> int:
        """The bytes left for the latent sums, whose results the objective's program holds."""
        moments = 8 * self.lanes * self.shape.cohorts * self.shape.states * (self.shape.states + 24)
        return self.budget.size - moments

    def describe(self, cohorts: int, sums: int) -> dict[str, Any]:
        """The plan as plain values. ``sums`` is the most that a latent sum takes."""
        derivatives = objective_bytes(self.shape, 0)
        return {
            "budget": self.budget.size,
            "budget_from": self.budget.source,
            "value": max(sums, derivatives),
            "gradient": max(sums, derivatives),
            "hessian": max(sums, objective_bytes(self.shape, self.columns)),
            "cohorts_at_a_time": min(self.shape.cohorts, cohorts),
            "hessian_columns_at_a_time": self.columns,
        }


def plan_memory(
    design: BatchDesign,
    states: int,
    tracks: int,
    budget: Budget,
    placement: Placement,
    many: bool,
    frugal: bool,
) -> MemoryPlan:
    """Take as much at a time as fits. ``states`` is 0 for the pseudo-likelihood alone.

    Derivatives are pooled by ``tracks``, if there are any, only where all cohorts fit at once. A
    ``frugal`` plan takes one cohort at a time, to leave all that it can to the latent sums.
    """
    blocks = design.parameters["phi"], design.parameters["p"]
    steps = packing.padded_length(design.taken.shape[1])
    size = _padded(design.size, (2, 4, 12))
    rows = _padded(max(len(block.matrix) for block in blocks), (1, 12))
    places = len(design.rows["p"]) * (steps + 1)
    whole = Shape(
        packing.padded_length(len(design.taken)), steps, states, rows, size, places, design.has_flow
    )
    on_cpu = platform_of(placement.wide) == "cpu"
    # Half is kept for the sums, unless that leaves too little for a single cohort.
    least = objective_bytes(whole._replace(cohorts=1), 1)
    if least > budget.size:
        raise TooLarge("The exact likelihood" if states else "The pseudo-likelihood", least, budget)
    room = max(budget.size // 2 if states else budget.size, least)
    shape = whole._replace(cohorts=1) if frugal else whole
    if tracks and not frugal and objective_bytes(whole._replace(tracks=tracks), 1) <= room:
        shape = whole._replace(tracks=tracks)
    while objective_bytes(shape, 1) > room:
        shape = shape._replace(cohorts=ceil_div(shape.cohorts, 2))
    if on_cpu:
        room = min(room, objective_bytes(shape, 4) + _CPU_WORKING_SET)
    columns = max(
        n for n in range(1, size + 1) if size % n == 0 and objective_bytes(shape, n) <= room
    )
    lanes = 1 if frugal or not many else _CPU_LANES if on_cpu else _ACCELERATOR_LANES
    while lanes > 1 and objective_bytes(shape, columns, lanes) > room:
        lanes //= 2
    capacity = shape.cohorts * (
        min(lanes, _CPU_SETS_TO_A_CALL) if placement.platform == "cpu" else lanes
    )
    capacity = min(ceil_div(capacity, len(placement.devices)), _ACCELERATOR_CAPACITY)
    itemsize = placement.dtype.itemsize
    while (
        capacity > 1
        and sum_bytes(Kernel("dense", 0), states, capacity, 0, itemsize) > budget.size / 8
    ):
        capacity = ceil_div(capacity, 2)
    return MemoryPlan(budget, shape, columns, lanes, capacity)


def _padded(size: int, small: tuple[int, ...]) -> int:
    return next((room for room in small if room >= size), packing.padded_length(size))
