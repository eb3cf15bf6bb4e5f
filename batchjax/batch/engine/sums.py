"""The latent sums of many cohorts, planned and then run over all devices."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from batchjax.batch.engine import packing
from batchjax.batch.engine.chooser import WORTH_A_THREAD, Chooser, Needs, Shares, step_cost
from batchjax.batch.engine.footprint import Kernel
from batchjax.batch.engine.programs import plan_lattices, sum_cohorts, unpack
from batchjax.errors import EstimationError
from batchjax.inference.compiled import ceil_div, compiled, pad_to, sharded
from batchjax.inference.devices import Placement, cores
from batchjax.inference.placed import in_threads
from batchjax_kernels.batch.chain import Moments

_MOST_OUTSIDE = 1e-9  # of one cohort's sum
MAX_REFINEMENT = 3
_ACCELERATOR_LANES = 1024


class KernelPlan(NamedTuple):
    """The central paths, the kernels' inputs, and the cohorts that each kernel takes."""

    centre: np.ndarray
    inputs: np.ndarray  # [cohort, field, state]
    shares: Shares


class Sums:
    """Computes ``Moments`` for cohorts, ``capacity`` of them to a call on each device."""

    def __init__(self, placement: Placement, capacity: int, budget: int) -> None:
        self.placement, self.capacity, self.budget = placement, capacity, budget
        self.refinement, self.strided = 0, False  # whether any lattice has left values out
        self.chooser = Chooser(capacity, budget, placement.dtype.itemsize)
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
        if (shares := self.chooser.dense(dense, live, steps, states)) is not None:
            # Small cohorts skip the search for the mode, and its compilation.
            inputs = np.stack([released[:, None] + 0 * counts, counts, returned, tilt], axis=1)
            self._dense_plans = {key: KernelPlan(centre, inputs, shares)}
            return self._dense_plans[key]

        def search(which: np.ndarray) -> Any:
            padded = (
                pad_to(x[which], (self.capacity,)) for x in (released, counts, returned, tilt)
            )
            with jax.enable_x64(True), jax.default_device(self.placement.wide):
                found = compiled(plan_lattices)(*padded, float(self.refinement), float(shift))
            return np.asarray(found)[: len(which)]

        calls = np.array_split(live, ceil_div(len(live), self.capacity))
        found = np.concatenate(in_threads(search, calls, None if len(calls) > 2 else 1))
        inputs = np.zeros((len(counts), found.shape[1] - 2, states))
        centre[live], inputs[live] = found[:, 0], found[:, 2:]
        is_strided = (unpack(np.moveaxis(inputs[live], 1, 0)).windows.stride > 1).any(axis=1)
        self.strided |= bool(is_strided.any())
        if shift:
            live, found = live[is_strided], found[is_strided]
        longest: Any = unpack(np.moveaxis(found[:, 2:], 1, 0)).windows.size.max(axis=1)
        needs = Needs(found[:, 1, 0], found[:, 1, 1], found[:, 1, 2], longest)
        shares = self.chooser.on_lattices(needs, live, steps, states, few_rows)
        return KernelPlan(centre, inputs, shares)

    def _run(
        self, plan: KernelPlan, steps: np.ndarray, rows: int, rough: bool, shift: bool
    ) -> Moments:
        count, states = plan.centre.shape
        packed = np.zeros((count, rows + 2, states))
        packed[:, 0, 0] = np.nan if shift else 0
        devices, on_cpu = self.placement.devices, self.placement.platform == "cpu"
        for kernel, cohorts in plan.shares.items():
            self.chooser.known.add(kernel)
            size = self.chooser.bytes(kernel, states)
            workers = 1
            if on_cpu and len(devices) == 1:
                wanted = int(
                    steps[cohorts].sum() * step_cost(kernel, kernel.width) / WORTH_A_THREAD
                )
                workers = max(1, min(cores(), wanted, self.budget // size, len(cohorts)))
            lanes = 1
            if not on_cpu and kernel.name != "banded":
                lanes = min(self.capacity, _ACCELERATOR_LANES)
                while (
                    self.capacity % lanes or self.chooser.bytes(kernel, states, lanes) > self.budget
                ):
                    lanes -= 1
            calls = max(workers, ceil_div(len(cohorts), self.capacity * len(devices)))
            ordered = cohorts[np.argsort(-steps[cohorts], kind="stable")]
            form = (kernel, lanes, rough and kernel.name != "dense")
            work = partial(self._call, form, not shift, plan.inputs, steps, packed)
            in_threads(work, [ordered[i::calls] for i in range(calls)], workers)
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
            kernel, lanes, rough = form
            program = sharded(sum_cohorts, devices, 2, kernel=kernel, lanes=lanes, rough=rough)
            found = program(dealt, dealt_steps, mean)
        packed[cohorts] = np.asarray(found)[slot]


def _moments(packed: Any) -> Moments:
    return Moments(packed[:, 0, 0], packed[:, 1], packed[:, 2:], packed[:, 0, 1])


def _steps(counts: np.ndarray) -> np.ndarray:
    return ((counts > 0) * np.arange(counts.shape[-1])).max(axis=-1)
