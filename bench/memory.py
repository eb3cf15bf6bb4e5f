"""The memory plan against the compiler, and fits under a cap: ``python -m bench.memory``."""

import argparse
from functools import partial

import jax
import numpy as np

from batchjax.batch.engine import programs
from batchjax.batch.engine.footprint import Kernel, Shape, objective_bytes, sum_bytes
from batchjax.sizes import format_size
from batchjax_kernels.batch import study
from batchjax_kernels.batch.chain import Changes, Cohort, Moments
from batchjax_kernels.batch.huggins import Flow
from batchjax_kernels.batch.pooled import Tracks
from bench.timing import in_fresh_process

LINKS = ("logit", "logit")
# The kernel, its states, and the cohorts in a call.
SUMS = [
    (Kernel("dense", 16), 4, 4),
    (Kernel("dense", 64), 12, 12),
    (Kernel("dense", 96), 48, 1),
    (Kernel("lattice", 32), 12, 1),
    (Kernel("lattice", 96), 32, 32),
    (Kernel("lattice", 256), 112, 112),
    (Kernel("narrow", 192, 48), 208, 208),
    (Kernel("narrow", 1024, 96), 32, 1),
    (Kernel("banded", 512), 12, 12),
    (Kernel("banded", 49152), 32, 1),
]
# The shape, the Hessian's columns at a time, and the data sets at a time.
OBJECTIVES = [
    (Shape(1, 12, 12, 1, 2, 13), 1, 1),
    (Shape(12, 12, 12, 12, 24, 13), 24, 1),
    (Shape(12, 12, 12, 1, 2, 13), 2, 32),
    (Shape(32, 32, 32, 32, 64, 33), 8, 1),
    (Shape(112, 112, 48, 112, 208, 113), 26, 1),
    (Shape(4, 12, 12, 1, 2, 13, True), 2, 32),
    (Shape(6, 112, 112, 112, 208, 113, True), 26, 1),
    (Shape(6, 512, 0, 1, 2, 513, True), 2, 1),
    (Shape(12, 12, 0, 1, 2, 13), 2, 1),
    (Shape(1008, 1008, 0, 1, 2, 1009), 2, 1),
    (Shape(252, 1008, 0, 1008, 2000, 1009), 4, 1),
    (Shape(32, 32, 32, 32, 64, 33, tracks=1), 64, 8),
    (Shape(112, 112, 112, 112, 208, 113, tracks=1), 208, 1),
    (Shape(128, 32, 32, 128, 256, 132, tracks=4), 256, 1),
    (Shape(1008, 1008, 0, 1008, 2000, 1009, tracks=1), 2000, 1),
]

CAPPED = """
import resource, numpy as np, psutil, batchjax as bj
bj.fit(bj.simulate("batch", releases=30, occasions=4, phi=0.8, p=0.3).data)
cap = psutil.Process().memory_info().data + 600_000_000
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
data = bj.simulate("batch", releases=20, occasions=1000, phi=0.7, p=0.3).data
fit = bj.fit(data)
found.update(method=fit.method, converged=fit.converged, **fit.diagnostics["memory"])
found["uncapped"] = bj.fit(data, dry_run=True, max_memory="20GB").diagnostics["memory"]["hessian"]
"""
LONG_STUDIES = [("~1", 1000), ("~bs(Time, df=5)", 1000)]
LONG = """
import time, batchjax as bj
data, started = bj.simulate("batch", releases=200, occasions={1}, phi=0.8, p=0.3).data, time.time()
fit = bj.fit(data, method="huggins", phi={0!r}, p={0!r})
found.update(converged=fit.converged, parameters=fit.n_parameters, seconds=time.time() - started)
"""


def array(*shape: int, dtype: type = np.float64) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def compiler_bytes(lowered: jax.stages.Lowered) -> int:
    found = lowered.compile().memory_analysis()
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes


def objective_arguments(shape: Shape, lanes: int) -> tuple:
    cells, states = (shape.cohorts, shape.steps), (lanes, shape.cohorts, shape.states)
    each, cohort = array(lanes, *cells), array(lanes, shape.cohorts)
    design = study.CellDesign(
        array(2, shape.rows, shape.size),
        array(2, shape.rows),
        array(2, *cells, dtype=np.int32),
        array(*cells),
        array(*cells, dtype=np.int32),
    )
    changes = Changes(each, each, array(*states), cohort) if shape.flow else None
    exact = study.Exact(
        each,
        Cohort(cohort, each, array(lanes, *cells, dtype=np.int32), array(*states), changes),
        array(*states),
        Moments(cohort, array(*states), array(*states, shape.states), cohort),
    )
    pseudo = study.Pseudo(each, each, Flow(each, each) if shape.flow else None)
    ints, terms = partial(array, dtype=np.int32), (1, shape.tracks, 2 * shape.steps)
    tracks = Tracks(
        ints(shape.cohorts), ints(shape.cohorts), ints(shape.tracks), ints(*terms), array(*terms)
    )
    return (
        array(lanes, shape.size),
        pseudo,
        exact if shape.states else None,
        design,
        tracks if shape.tracks else None,
        array(shape.places),
    )


def compare_plans() -> None:
    ratios = []

    def show(name: str, planned: int, lowered: jax.stages.Lowered) -> None:
        own = compiler_bytes(lowered)
        ratios.append(planned / own)
        print(
            f"{name:100} {format_size(planned):>8} {format_size(own):>8} {ratios[-1]:5.2f}",
            flush=True,
        )

    with jax.enable_x64(True):
        for kernel, states, capacity in SUMS:
            inputs = array(capacity, 4 if kernel.name == "dense" else 12, states)
            program = jax.jit(programs.sum_cohorts, static_argnames=("kernel", "lanes", "rough"))
            lowered = program.lower(inputs, array(capacity, dtype=np.int32), True, kernel, 1, False)
            show(
                f"{kernel}, {states} states, {capacity} cohorts",
                sum_bytes(kernel, states, capacity, 1, 8),
                lowered,
            )
        for shape, columns, lanes in OBJECTIVES:
            program = jax.jit(programs.differentiate, static_argnames=("links", "columns"))
            lowered = program.lower(*objective_arguments(shape, lanes), LINKS, columns)
            show(
                f"{shape}, {columns} columns, {lanes} sets",
                objective_bytes(shape, columns, lanes),
                lowered,
            )
    print(f"Planned over compiled: {min(ratios):.2f} to {max(ratios):.2f}; the target is 1 to 2.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["plans", "cap", "long"], metavar="plans|cap|long"
    )
    parts = parser.parse_args().parts
    if "plans" in parts:
        compare_plans()
    if "cap" in parts:
        print("1,000 occasions, with 600 MB of room:", in_fresh_process(CAPPED))
    for formula, occasions in LONG_STUDIES if "long" in parts else ():
        found = in_fresh_process(LONG.format(formula, occasions))
        print(f"Huggins, {occasions} occasions, phi{formula} p{formula}:", found, flush=True)
