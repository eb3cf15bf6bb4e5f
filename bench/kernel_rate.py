"""The lattice kernel against the matrix-product rate: ``python -m bench.kernel_rate``."""

from functools import partial

import numpy as np

import batchjax as bj
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine.likelihood import MarkedObjective
from batchjax.batch.engine.starts import rough_start
from batchjax.batch.engine.sums import Sums
from batchjax.batch.specification import Specification
from batchjax.inference.devices import place
from bench.timing import timed


def main() -> None:
    matrix = np.random.default_rng(0).random((2000, 2000))
    peak = 2 * 2000**3 / timed(partial(np.matmul, matrix, matrix), 3).warm
    print(f"NumPy's float64 matrix product: {peak / 1e9:.1f} GFLOP/s")
    for occasions in (30, 100):
        data = bj.simulate("batch", releases=10_000, occasions=occasions, phi=0.8, p=0.3).data
        model = BatchDesign(data, Specification())
        objective = MarkedObjective(model, data.mark_counts, model.taken, place(), place().budget())
        ((_, *inputs),) = objective.latent.sum_inputs(rough_start(objective)[0], objective.layout)
        sums: Sums = objective.sums
        sums(*inputs)
        plan, own = sums.plan(*inputs), timed(partial(sums, *inputs), 9)
        steps, states = np.maximum((inputs[1] > 0).sum(axis=1) - 1, 0), inputs[1].shape[1]
        # A step multiplies its matrix by one vector going back, and by states + 1 going forward.
        work = sum(
            2 * steps[cohorts].sum() * kernel.width**2 * (states + 2)
            for kernel, cohorts in plan.shares.items()
        )
        print(
            f"Latent sums, {occasions} occasions of 10,000: {own.warm * 1e3:.1f} ms, "
            f"{work / own.warm / 1e9:.1f} GFLOP/s, {work / own.warm / peak:.0%} of that, "
            f"on {own.cores:.2f} cores"
        )


if __name__ == "__main__":
    main()
