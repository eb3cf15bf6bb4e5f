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
from batchjax.batch.engine.packing import DENSE_WIDTHS, LATTICE_WIDTHS, NO_WIDTH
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
        self.refinement = 0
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
    ) -> tuple[np.ndarray, Moments]:
        """The central paths and the moments around them, with the covariance only along any
        ``directions[cohort, size, state]``. The lattice is refined as needed."""
        rows = (counts if directions is None else directions).shape[1]
        if not counts.any():
            return counts, _moments(np.zeros((len(counts), rows + 2, counts.shape[1])))
        while True:
            plan = self.plan(released, counts, returned, tilt, shift=shift)
            if directions is not None:
                plan = plan._replace(inputs=np.concatenate([plan.inputs, directions], axis=1))
            moments = self._run(plan, _steps(counts), rows)
            if not (np.asarray(moments.error) > _MOST_OUTSIDE).any():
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
            shares = self._share("dense", DENSE_WIDTHS, dense, live, steps)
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
        widths = packing.round_up(found[:, 1, 0], LATTICE_WIDTHS)
        for width in LATTICE_WIDTHS:
            if not self._fits(Kernel("lattice", width), states):
                widths[widths == width] = NO_WIDTH
        tabled = widths != NO_WIDTH
        shares = self._share("lattice", LATTICE_WIDTHS, widths[tabled], live[tabled], steps)
        if len(wide := live[~tabled]):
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

    def _share(
        self,
        name: str,
        ladder: tuple[int, ...],
        widths: np.ndarray,
        cohorts: np.ndarray,
        steps: np.ndarray,
    ) -> dict[Kernel, np.ndarray]:
        """Group cohorts by width, with a narrower program only where it repays its compilation."""
        if not len(cohorts):
            return {}
        # Once compiled, a slightly wider program is cheaper than a new one.
        known = [k.width for k in self.kernels if k.name == name and k.width >= widths.max()]
        current = min(known, default=int(widths.max()))
        chosen = np.full(len(cohorts), current)
        for width in reversed([w for w in ladder if w < current]):
            narrow = widths <= width
            saving = steps[cohorts[narrow]].sum() * (current**2 - width**2)
            if saving > (
                _WORTH_A_THREAD if Kernel(name, width) in self.kernels else _WORTH_COMPILING
            ):
                chosen[narrow], current = width, width
        return {Kernel(name, int(w)): cohorts[chosen == w] for w in np.unique(chosen)}

    def _run(self, plan: KernelPlan, steps: np.ndarray, rows: int) -> Moments:
        count, states = plan.centre.shape
        packed = np.zeros((count, rows + 2, states))
        devices, on_cpu = self.placement.devices, self.placement.platform == "cpu"
        for kernel, cohorts in plan.shares.items():
            self.kernels.add(kernel)
            size = self.bytes(kernel, states)
            workers = 1
            if on_cpu and len(devices) == 1:
                wanted = int(steps[cohorts].sum() * kernel.width**2 / _WORTH_A_THREAD)
                workers = max(1, min(cores(), wanted, self.budget // size, len(cohorts)))
            lanes = 1
            if not on_cpu and kernel.name != "banded":
                lanes = min(self.capacity, _ACCELERATOR_LANES)
                while self.capacity % lanes or self.bytes(kernel, states, lanes) > self.budget:
                    lanes -= 1
            calls = max(workers, ceil_div(len(cohorts), self.capacity * len(devices)))
            ordered = cohorts[np.argsort(-steps[cohorts], kind="stable")]
            work = partial(self._call, kernel, lanes, plan.inputs, steps, packed)
            list(_map(work, [ordered[i::calls] for i in range(calls)], workers > 1, workers))
        return _moments(packed)

    def _call(
        self,
        kernel: Kernel,
        lanes: int,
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
                found = compiled(sum_cohorts, "kernel", "lanes")(dealt, dealt_steps, kernel, lanes)
            else:
                program, sharding = _sharded(devices, kernel, lanes)
                found = program(*jax.device_put((dealt, dealt_steps), sharding))
        packed[cohorts] = np.asarray(found)[slot]


@cache
def _sharded(devices: tuple[Any, ...], kernel: Kernel, lanes: int) -> tuple[Any, NamedSharding]:
    mesh, split = Mesh(np.array(devices), ("cohorts",)), PartitionSpec("cohorts")
    each = partial(sum_cohorts, kernel=kernel, lanes=lanes)
    program = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return compiled(program), NamedSharding(mesh, split)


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
