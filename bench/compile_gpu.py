"""Compile every program for an A100, with no GPU present: ``python -m bench.compile_gpu``.

It needs the ``cuda`` and ``bayes`` extras, and XLA's description of the device. Each analysis runs
on the CPU, laid out as for a GPU. Its programs are then compiled again for the A100, and never run.
It exits with status 1 if one fails, or needs more memory than was planned.
"""

import argparse
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_force_host_platform_device_count=2"

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc
from jax.sharding import SingleDeviceSharding

import batchjax as bj
from batchjax.batch.engine import programs
from batchjax.batch.engine.footprint import Shape, objective_bytes, sum_bytes
from batchjax.inference import compiled, devices
from batchjax.sizes import format_size
from bench.timing import ROOT


def analyses() -> None:
    """Between them, these call every program."""
    one, both = {"device": "cpu:0"}, {"phi": "~time", "p": "~time", "intervals": "wald"}

    def counts(
        releases: int, occasions: int = 9, phi: float = 0.8, p: float = 0.3, **more: Any
    ) -> Any:
        return bj.simulate(
            "batch", releases=releases, occasions=occasions, phi=phi, p=p, **more
        ).data

    for precision in ("float64", "float32"):
        bj.fit(counts(30), precision=precision, **one)
        bj.fit(counts(3000), precision=precision, **one)
        bj.fit(counts(10**6, colours=4, loss=0.998), precision=precision, **one)
        bj.fit(counts(1000, 60, 0.99, 0.05), precision=precision, **one)
    bj.fit(counts(30), alive=True, bootstrap=16, fix="phi[3]=1", **one)
    bj.fit(counts(30), exact_until=4, **one)
    bj.fit(
        counts(30),
        p="~(1|cohort:time)",
        retention={"age": [1, 2], "checked": [50, 50], "retained": [48, 45]},
        **one,
    )
    bj.fit(counts(1000, 50, 0.97, 0.1), **both, **one)
    bj.fit(counts(200, 50), method="huggins", **both, **one)
    bj.fit(counts(200, 55), method="huggins", phi="~time", p="~age", intervals="wald", **one)
    histories = bj.simulate("open", N=300, occasions=6, phi=0.8, p=0.4).data
    brief = {"bayes": True, "chains": 2, "warmup": 20, "draws": 10}
    bj.fit(histories.to_batch(), recruitment="per-capita", **one)
    bj.fit(histories.to_batch(), recruitment="per-capita", **brief, **one)
    bj.fit(counts(30), **brief, **one)
    for model in ("jolly-seber", "cjs", "popan"):
        bj.open(histories, model=model, **one)
    periods = bj.simulate("robust", periods="6x4", N=300, phi=0.8, p=0.3).data
    bj.closed(bj.simulate("closed", N=300, occasions=5, p=0.3).data, bootstrap=0, **one)
    bj.closed({"caught": [40, 52, 47], "recaptured": [0, 6, 11]}, **one)
    for travel in (None, 1.5):
        run = bj.simulate("run", N=10**4, occasions=12, releases=200, p=0.2, travel=travel)
        bj.petersen(run.data, **one)
    bj.robust(periods, model="Mth", method="combined", **one)
    bj.robust(periods, model="Mh", bootstrap=100, precision="float32", **one)
    bj.robust(periods, phi="~1", **one)
    for data in map(bj.pack, (counts(30), counts(3000))):
        with jax.enable_x64(True):
            compiled.compiled(loglik_hessian)(np.array([0.8, 0.3]), data)


def loglik_hessian(rates: jax.Array, data: Any) -> jax.Array:
    return jax.hessian(lambda x: bj.loglik(data, x[0], x[1]))(rates)


def recorded() -> list[tuple[Callable[..., Any], Any, Any, bool]]:
    """Each program: its function of flat arrays, their shapes, its identity and whether in
    float64."""
    found, real = [], compiled.executable

    def executable(name: str, function: Any, arrays: Any, identity: Any, *more: Any) -> Any:
        found.append((function, arrays, identity, jax.enable_x64.value))
        return real(name, function, arrays, identity, *more)

    users = [
        x for x in list(sys.modules.values()) if getattr(x, "platform_of", 0) is devices.platform_of
    ]
    for module in users:
        module.platform_of = lambda device: "gpu"
    with patch.object(compiled, "executable", executable):
        analyses()
    return found


def described(function: Any, settings: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A program's name, with the settings that it was given."""
    while hasattr(function, "func"):
        settings = settings | function.keywords
        function = function.args[0] if function.args else function.func
    function = settings.get("function", function)
    function = getattr(function, "func", function)
    name = f"{function.__module__.split('.', 1)[-1]}.{function.__name__}"
    return name + (" {} {}".format(*settings["kernel"]) if "kernel" in settings else ""), settings


def planned(
    function: Any, arrays: Any, name: str, settings: dict[str, Any], x64: bool
) -> int | None:
    """The bytes that the memory plan allows, for the two kinds of program that it covers."""
    arguments, named = function.args[0].unflatten(arrays)
    if "kernel" in settings:
        capacity, _, states = arguments[0].shape
        return sum_bytes(settings["kernel"], states, capacity, settings["lanes"], 4 + 4 * x64)
    if not name.endswith(programs.differentiate.__name__):
        return None
    (lanes, size), layout, exact, tracks = (
        named["theta"].shape,
        named["layout"],
        named["exact"],
        named["tracks"],
    )
    shape = Shape(
        len(layout.gap),
        layout.gap.shape[1],
        exact.centre.shape[-1] if exact else 0,
        layout.matrix.shape[1],
        size,
        named["nudge"].size,
        named["pseudo"].flow is not None,
        len(tracks.leader) if tracks else 0,
    )
    return objective_bytes(shape, settings["columns"], lanes)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--target", type=Path, default=ROOT.parent / "shared" / "reference" / "a100.txt"
    )
    target = parser.parse_args().target
    if not target.exists():
        sys.exit(f"{target} is absent. Give --target, the text of XLA's GpuTargetConfigProto.")
    try:
        topology = get_topology_desc(
            "a100", "cuda", target_config=target.read_text(), topology="1x1x2"
        )
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f'This needs JAX\'s CUDA plugin: pip install ".[cuda]". ({error})')
    there, status = SingleDeviceSharding(topology.devices[0]), 0
    print(
        f"JAX {jax.__version__}\n| Program | Bits | Kernels | Loops | Of unknown length | Memory "
        "| Plan over it |"
    )
    print("|" + " --- |" * 7)
    for function, arrays, identity, x64 in recorded():
        name, settings = described(*identity[:2])
        with jax.enable_x64(x64):
            try:
                program = (
                    jax.jit(function, in_shardings=there).lower(*map(jax.typeof, arrays)).compile()
                )
            except Exception as error:
                print(f"| {name} | FAILED: {str(error)[:200]} |")
                status = 1
                continue
        text, memory = program.as_text(), program.memory_analysis()
        loops = re.findall(r" while\(.*", text)
        unknown = sum("known_trip_count" not in loop for loop in loops)
        kernels = len(re.findall(r" (?:fusion|custom-call)\(", text))
        used = (
            memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        )
        allowed = planned(function, arrays, name, settings, x64)
        status |= bool(allowed and allowed < used)
        ratio = f"{allowed / used:.2f}" if allowed else ""
        print(
            f"| {name} | {32 + 32 * x64} | {kernels} | {len(loops)} | {unknown} | "
            f"{format_size(used)} | {ratio} |",
            flush=True,
        )
    return status


if __name__ == "__main__":
    sys.exit(main())
