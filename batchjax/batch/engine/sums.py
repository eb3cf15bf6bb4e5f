"""The latent sums of many cohorts: each sent to the cheapest kernel, over all devices."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from batchjax.batch.engine import packing
from batchjax.batch.engine.footprint import Kernel, sum_bytes
from batchjax.batch.engine.packing import (
    BANDS,
    DENSE_WIDTHS,
    LATTICE_WIDTHS,
    NARROW_WIDTHS,
    NO_WIDTH,
)
from batchjax.batch.engine.programs import plan_lattices, sum_cohorts, unpack
from batchjax.errors import EstimationError
from batchjax.inference.compiled import ceil_div, compiled, pad_to
from batchjax.inference.devices import Placement, cores
from batchjax_kernels.batch.chain import Moments

_MOST_OUTSIDE = 1e-9  # of one cohort's sum
MAX_REFINEMENT = 3
# In matrix entries per evaluation: what a further compilation, or a second thread, must save.
_WORTH_COMPILING = 4e6
_WORTH_A_THREAD = 2e5
_NARROW_COST = 1.25  # of an entry in its band
_ACCELERATOR_LANES = 1024


class OverBudget(Exception):
    """Some cohorts' sums need more memory than the budget allows, even one at a time."""

    def __init__(self, cohorts: np.ndarray, needed: int) -> None:
        super().__init__(f"{len(cohorts)} cohorts need up to {needed} bytes")
        self.cohorts, self.needed = cohorts, needed


class KernelPlan(NamedTuple):
    """The central paths, the kernels' inputs, and the cohorts that each kernel takes."""

    centre: np.ndarray
    inputs: np.ndarray  # [cohort, field, state]
    shares: dict[Kernel, np.ndarray]


class Sums:
    """Computes ``Moments`` for cohorts, ``capacity`` of them to a call on each device."""

    def __init__(self, placement: Placement, capacity: int, budget: int) -> None:
        self.placement, self.capacity, self.budget = placement, capacity, budget
        self.refinement, self.strided = 0, False  # whether any lattice has left values out
        self.kernels: set[Kernel] = set()
        self._dense_plans: dict[bytes, KernelPlan] = {}

    def __call__(
        self,
        released: np.ndarray,
        counts: np.ndarray,
        returned: np.ndarray,
        tilt: np.ndarray,
        *,
        shift: bool = False,
        directions: np.ndarray | None = None,
        rough: bool = False,
    ) -> tuple[np.ndarray, Moments]:
        """The central paths and the moments around them, with the covariance only along any
        ``directions[cohort, size, state]``. The lattice is refined as needed. For ``shift``, see
        ``Detail``."""
        rows = (counts if directions is None else directions).shape[1]
        if not counts.any():
            return counts, _moments(np.zeros((len(counts), rows + 2, counts.shape[1])))
        while True:
            few_rows = rough or directions is not None
            plan = self.plan(released, counts, returned, tilt, shift=shift, few_rows=few_rows)
            if directions is not None:
                plan = plan._replace(inputs=np.concatenate([plan.inputs, directions], axis=1))
            moments = self._run(plan, _steps(counts), rows, rough, shift)
            if shift or not (np.asarray(moments.error) > _MOST_OUTSIDE).any():
                return plan.centre, moments
            self.refine()

    def refine(self) -> None:
        if self.refinement == MAX_REFINEMENT:
            raise EstimationError(
                "The lattice did not reach its accuracy after refinement. Use --method huggins."
            )
        self.refinement += 1

    def plan(
        self,
        released: np.ndarray,
        counts: np.ndarray,
        returned: np.ndarray,
        tilt: np.ndarray,
        *,
        shift: bool = False,
        few_rows: bool = False,
    ) -> KernelPlan:
        """Choose each cohort's kernel. Raises ``OverBudget`` before anything large is allocated."""
        # The dense kernel's plan does not depend on the parameters.
        key = released.tobytes() + counts.tobytes() + returned.tobytes()
        if key in self._dense_plans:
            plan = self._dense_plans[key]
            return plan._replace(inputs=np.concatenate([plan.inputs[:, :3], tilt[:, None]], axis=1))
        steps = _steps(counts)
        live = np.flatnonzero(steps)  # with one state or none, nothing is latent
        centre = packing.state_range(released, counts, returned)[0].copy()
        dense = packing.dense_width(released[live], counts[live], returned[live])
        states = counts.shape[1]
        if not len(live) or (
            (dense != NO_WIDTH).all() and self._fits(Kernel("dense", int(dense.max())), states)
        ):
            # Small cohorts skip the search for the mode, and its compilation.
            inputs = np.stack([released[:, None] + 0 * counts, counts, returned, tilt], axis=1)
            shares = self._share(Kernel("dense", 0), DENSE_WIDTHS, dense, live, steps)
            self._dense_plans = {key: KernelPlan(centre, inputs, shares)}
            return self._dense_plans[key]

        def search(which: np.ndarray) -> Any:
            padded = (
                pad_to(x[which], (self.capacity,)) for x in (released, counts, returned, tilt)
            )
            with jax.enable_x64(True), jax.default_device(self.placement.host):
                found = compiled(plan_lattices)(*padded, float(self.refinement), float(shift))
            return np.asarray(found)[: len(which)]

        calls = np.array_split(live, ceil_div(len(live), self.capacity))
        found = np.concatenate(list(_map(search, calls, threads=len(calls) > 2)))
        inputs = np.zeros((len(counts), found.shape[1] - 2, states))
        centre[live], inputs[live] = found[:, 0], found[:, 2:]
        is_strided = (unpack(np.moveaxis(inputs[live], 1, 0)).windows.stride > 1).any(axis=1)
        self.strided |= bool(is_strided.any())
        if shift:
            live, found = live[is_strided], found[is_strided]
        widths = self._fitting(Kernel("lattice", 0), LATTICE_WIDTHS, found[:, 1, 0], states)
        narrow, spans = self._narrow(
            widths, found[:, 1, 1], found[:, 1, 2], steps[live], states, few_rows
        )
        is_narrow = spans != NO_WIDTH
        tabled = (widths != NO_WIDTH) & ~is_narrow
        shares = self._share(narrow, NARROW_WIDTHS, spans[is_narrow], live[is_narrow], steps)
        shares |= self._share(
            Kernel("lattice", 0), LATTICE_WIDTHS, widths[tabled], live[tabled], steps
        )
        if len(wide := live[~tabled & ~is_narrow]):
            longest = unpack(np.moveaxis(inputs[wide], 1, 0)).windows.size.max(axis=1)
            kernels = [Kernel("banded", packing.banded_width(count)) for count in longest]
            needs = np.array([self.bytes(kernel, states) for kernel in kernels])
            if needs.max() > self.budget:
                raise OverBudget(wide[needs > self.budget], int(needs.max()))
            shares[max(kernels)] = wide
        return KernelPlan(centre, inputs, shares)

    def bytes(self, kernel: Kernel, states: int, lanes: int = 1) -> int:
        return sum_bytes(kernel, states, self.capacity, lanes, self.placement.dtype.itemsize)

    def _fits(self, kernel: Kernel, states: int) -> bool:
        return self.bytes(kernel, states) <= self.budget

    def _fitting(
        self, kind: Kernel, ladder: tuple[int, ...], needs: Any, states: int
    ) -> np.ndarray:
        """The least width that meets each need within the budget, or ``NO_WIDTH``."""
        allowed = tuple(x for x in ladder if self._fits(kind._replace(width=x), states))
        return packing.round_up(needs, allowed)

    def _narrow(
        self, widths: Any, spans: Any, bands: Any, steps: Any, states: int, few_rows: bool
    ) -> tuple[Kernel, np.ndarray]:
        """One band for all, and the width of each cohort that the narrow kernel is to take.

        It takes those too wide for the lattice kernel, and where messages have few rows, any that
        fit the band if that saves time.
        """
        bands, is_wide = packing.round_up(bands, BANDS), widths == NO_WIDTH
        saving = steps * (widths**2 - _NARROW_COST * spans * bands) * few_rows * (bands != NO_WIDTH)
        known = [each.band for each in self.kernels if each.band]
        pays = saving.clip(0).sum() > (_WORTH_A_THREAD if known else _WORTH_COMPILING)
        needed = bands[is_wide | (pays & (saving > 0))].max(initial=NO_WIDTH)
        band = min((x for x in known if x >= needed > 0), default=int(needed))
        taken = (is_wide | pays) & (bands != NO_WIDTH) & (bands <= band)
        taken &= is_wide | (spans <= widths.max(initial=0))
        kind = Kernel("narrow", 0, band)
        return kind, np.where(taken, self._fitting(kind, NARROW_WIDTHS, spans, states), NO_WIDTH)

    def _share(
        self,
        kind: Kernel,
        ladder: tuple[int, ...],
        widths: np.ndarray,
        cohorts: np.ndarray,
        steps: np.ndarray,
    ) -> dict[Kernel, np.ndarray]:
        """Group cohorts by width, with a narrower program only where it repays its compilation."""
        if not len(cohorts):
            return {}
        # Once compiled, a slightly wider program is cheaper than a new one.
        known = [x for x in ladder if kind._replace(width=x) in self.kernels]
        current = min((x for x in known if x >= widths.max()), default=int(widths.max()))
        chosen = np.full(len(cohorts), current)
        for width in reversed([w for w in ladder if w < current]):
            narrow = widths <= width
            saving = steps[cohorts[narrow]].sum() * (
                _entries(kind, current) - _entries(kind, width)
            )
            if saving > (_WORTH_A_THREAD if width in known else _WORTH_COMPILING):
                chosen[narrow], current = width, width
        return {kind._replace(width=int(w)): cohorts[chosen == w] for w in np.unique(chosen)}

    def _run(
        self, plan: KernelPlan, steps: np.ndarray, rows: int, rough: bool, shift: bool
    ) -> Moments:
        count, states = plan.centre.shape
        packed = np.zeros((count, rows + 2, states))
        packed[:, 0, 0] = np.nan if shift else 0
        devices, on_cpu = self.placement.devices, self.placement.platform == "cpu"
        for kernel, cohorts in plan.shares.items():
            self.kernels.add(kernel)
            size = self.bytes(kernel, states)
            workers = 1
            if on_cpu and len(devices) == 1:
                wanted = int(
                    steps[cohorts].sum() * _entries(kernel, kernel.width) / _WORTH_A_THREAD
                )
                workers = max(1, min(cores(), wanted, self.budget // size, len(cohorts)))
            lanes = 1
            if not on_cpu and kernel.name != "banded":
                lanes = min(self.capacity, _ACCELERATOR_LANES)
                while self.capacity % lanes or self.bytes(kernel, states, lanes) > self.budget:
                    lanes -= 1
            calls = max(workers, ceil_div(len(cohorts), self.capacity * len(devices)))
            ordered = cohorts[np.argsort(-steps[cohorts], kind="stable")]
            form = (kernel, lanes, rough and kernel.name != "dense")
            work = partial(self._call, form, not shift, plan.inputs, steps, packed)
            list(_map(work, [ordered[i::calls] for i in range(calls)], workers > 1, workers))
        return _moments(packed)

    def _call(
        self,
        form: tuple[Kernel, int, bool],
        mean: bool,
        inputs: np.ndarray,
        steps: np.ndarray,
        packed: np.ndarray,
        cohorts: np.ndarray,
    ) -> None:
        devices, dtype = self.placement.devices, self.placement.dtype
        # Dealt out in turn, so that each device gets long and short cohorts alike.
        turn = np.arange(len(cohorts))
        slot = turn % len(devices) * self.capacity + turn // len(devices)
        dealt = np.zeros((len(devices) * self.capacity, *inputs.shape[1:]), dtype)
        dealt_steps = np.zeros(len(dealt), np.int32)
        dealt[slot], dealt_steps[slot] = inputs[cohorts], steps[cohorts]
        with jax.enable_x64(dtype == np.float64), jax.default_device(devices[0]):
            if len(devices) == 1:
                found = compiled(sum_cohorts, "kernel", "lanes", "rough")(
                    dealt, dealt_steps, mean, *form
                )
            else:
                program, sharding = _sharded(devices, *form)
                found = program(*jax.device_put((dealt, dealt_steps), sharding), mean)
        packed[cohorts] = np.asarray(found)[slot]


@cache
def _sharded(
    devices: tuple[Any, ...], kernel: Kernel, lanes: int, rough: bool
) -> tuple[Any, NamedSharding]:
    mesh, split = Mesh(np.array(devices), ("cohorts",)), PartitionSpec("cohorts")
    each = partial(sum_cohorts, kernel=kernel, lanes=lanes, rough=rough)
    program = jax.shard_map(
        each, mesh=mesh, in_specs=(split, split, PartitionSpec()), out_specs=split, check_vma=False
    )
    return compiled(program), NamedSharding(mesh, split)


def _entries(kind: Kernel, width: int) -> float:
    """The cost of a step, in entries of the lattice kernel's matrix."""
    return width * (_NARROW_COST * kind.band or width)


def _moments(packed: Any) -> Moments:
    return Moments(packed[:, 0, 0], packed[:, 1], packed[:, 2:], packed[:, 0, 1])


def _steps(counts: np.ndarray) -> np.ndarray:
    return ((counts > 0) * np.arange(counts.shape[-1])).max(axis=-1)


def _map(
    work: Callable[[Any], Any], items: list[Any], threads: bool, workers: int | None = None
) -> Iterator[Any]:
    """XLA runs a small program on one core, so the other cores get calls of their own."""
    return _pool(workers or cores()).map(work, items) if threads else map(work, items)


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="batchjax")
