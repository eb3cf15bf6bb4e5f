"""batchjax beside its peers, on the same data in the same run: ``python -m bench.speed``.

"Warm" is a whole fit with its standard errors and tables, on data of a shape seen before. The
first call, which compiles, is shown apart. Where a peer is not installed, its ratios are left out.
Our times are wall times. extBatchMarking's are CPU times, which a busy machine does not lengthen.
"""

import argparse
import itertools
import os
import sys
import tempfile
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

import batchjax as bj
from bench import baseline, kernel_rate, robust
from bench.timing import (
    ROOT,
    command_seconds,
    compilations,
    hardware,
    has_peer,
    in_fresh_process,
    in_r,
    timed,
)
from tests.oracles.batch import nested_sums

PARTS = ("scaling", "robust", "kernel", "loach")
HEADING = "\n| Work | Ours | First call | Other | Ratio | Target |\n" + "| --- " * 6 + "|"
PEER = """
options(mc.cores = 1); library(extBatchMarking)
data <- as.matrix(read.csv("{file}", header = FALSE))
taken <- system.time(fit <- {call}(data = data, method = "BFGS",
    control = list(trace = 0), {model}))
cat("\\n", sum(taken[1:2]), sum(proc.time()[1:2]), -fit$ll, "\\n")
"""
BOTH = {"phi": "~time", "p": "~time"}
# Our options, the peer's function and arguments, and the target ratio.
LOACH = {
    "constant": ({}, "batchMarkOptim", 'choiceModel = "model4"', 100),
    "phi~time p~time": (BOTH, "batchMarkOptim", 'choiceModel = "model1"', 1000),
    "phi~time p~time, Wald intervals": (
        BOTH | {"intervals": "wald"},
        "batchMarkOptim",
        'choiceModel = "model1"',
        1000,
    ),
    "joint per-capita": (
        {"recruitment": "per-capita"},
        "batchMarkUnmarkOptim",
        'choiceModel = "model4", Umax = 1800, nBins = 20, popSize = "Horvitz_Thompson"',
        200,
    ),
}
PEAK = """
import time, batchjax as bj
data = bj.simulate("batch", releases=10_000, occasions=100, phi=0.8, p=0.3).data
for name in ("first", "warm"):
    started = time.perf_counter()
    fit = bj.fit(data, **{options})
    found[name] = time.perf_counter() - started
found.update(method=fit.method, converged=fit.converged)
"""


def row(work: str, ours: float, first: float | None, other: float | None, target: str) -> None:
    cells = [work, f"{ours:.3g} s", f"{first:.3g} s" if first else ""]
    cells += [f"{other:.3g} s", f"{other / ours:,.4g}"] if other else ["no peer", ""]
    print("|", " | ".join([*cells, target]), "|", flush=True)


def agree(name: str, ours: float, other: float, tolerance: float) -> None:
    if not abs(ours - other) <= tolerance:
        sys.exit(f"{name}: our log-likelihood is {ours}, and the other's is {other}.")


def command(cache: str, *arguments: object) -> float:
    return command_seconds(["-m", "batchjax", "fit", *arguments], BATCHJAX_CACHE_DIR=cache)


def loach(file: Path, with_peer: bool, skip_joint: bool) -> None:
    if not file.exists():
        print(f"{file} is absent, so the weatherloach is left out.")
        return
    print(HEADING)
    data, both = bj.read_batch(file), ("--phi", "~time", "--p", "~time")
    models = {name: x for name, x in LOACH.items() if not (skip_joint and "joint" in name)}
    ours = {name: timed(partial(bj.fit, data, **model[0]), 9) for name, model in models.items()}
    refits = timed(partial(bj.fit, data, bootstrap=1000), 2)
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as other:
        cold, *cached = (command(cache, file) for _ in range(4))
        cold_both = command(other, file, *both)
    whole, inner, run_peer = {}, {}, lru_cache(in_r)
    for name, (options, call, model, target) in models.items():
        own = ours[name]
        if with_peer:
            print(f"Ours takes {own.warm:.3g} s for {name}; now the peer.", file=sys.stderr)
            script = PEER.format(file=file, call=call, model=model)
            inner[name], whole[name], loglik = run_peer(script)
            print(
                f"Log-likelihood {own.result.loglik:.4f}; the peer's {loglik:.4f}", file=sys.stderr
            )
            # The peer stops short of a boundary, and its joint model bins the population.
            if "recruitment" not in options:
                agree(name, own.result.loglik, loglik, 0.1 if options else 1e-4)
        row(f"Weatherloach, {name}", own.warm, own.first, inner.get(name), str(target))
    three = 3 * inner.get("constant", 0)
    row("1,000 bootstrap refits, against 3 fits", refits.warm, refits.first, three, "1")
    row("Command, constant, cached", float(np.median(cached)), None, whole.get("constant"), "1")
    row("Command, constant, empty cache", cold, None, whole.get("constant"), "2")
    row(
        "Command, phi~time p~time, empty cache", cold_both, None, whole.get("phi~time p~time"), "25"
    )


def study(releases: int, occasions: int, seed: int = 0) -> bj.BatchData:
    return bj.simulate(
        "batch", releases=releases, occasions=occasions, phi=0.8, p=0.3, seed=seed
    ).data


def scaling(out: Path) -> None:
    from matplotlib.figure import Figure

    print(HEADING)
    data = study(2_000, 30)
    ours, dense = timed(partial(bj.fit, data)), timed(partial(baseline.fit_constant, data), 0)
    agree("NumPy baseline", ours.result.loglik, dense.result[0], 1e-4)
    row("30 occasions of 2,000, against NumPy", ours.warm, ours.first, dense.warm, "50")
    data = study(12, 6)
    counts = data.recaptures.astype(int).tolist()
    literal = timed(
        lambda: sum(
            np.log(nested_sums(12, counts[i][i + 1 :], [0.8] * (5 - i), [0.3] * (5 - i)))
            for i in range(5)
        ),
        1,
    )
    ours = timed(partial(bj.loglik, data, 0.8, 0.3))
    agree("Nested sums", ours.result, literal.result, 1e-9)
    row(
        "One likelihood, 6 occasions of 12, against nested sums",
        ours.warm,
        ours.first,
        literal.warm,
        "",
    )

    sizes, lengths = [10**power for power in range(3, 9)], [10, 30, 60, 100]
    by_size = [timed(partial(bj.fit, study(size, 30)), 7) for size in sizes]
    by_length = [timed(partial(bj.fit, study(10_000, length))) for length in lengths]
    print(
        "\n| Occasions | Cohort | Warm | First | Cores used | Method | Lattice error |\n"
        + "| --- " * 7
        + "|"
    )
    shapes = itertools.chain(
        ((30, size) for size in sizes), ((length, 10_000) for length in lengths)
    )
    for (length, size), own in zip(shapes, by_size + by_length, strict=True):
        error = own.result.diagnostics["lattice_error"]
        print(
            f"| {length} | {size:,} | {own.warm:.3f} s | {own.first:.1f} s "
            f"| {own.cores:.2f} | {own.result.method} | {error:.0e} |"
        )
    warm = np.array([own.warm for own in by_size])
    print(
        f"Slowest cohort size over 1,000: {warm.max() / warm[0]:.2f} (target 1.5); "
        f"over the fastest: {warm.max() / warm.min():.2f}"
    )
    print(f"100 over 30 occasions: {by_length[3].warm / by_length[1].warm:.1f} (target 12)")
    for options, target in (({}, 2), (BOTH, 4)):
        print(
            f"100 occasions of 10,000, {options}, target {target} GB:",
            in_fresh_process(PEAK.format(options=options)),
        )
    for name, data, options in [
        (
            "ten new data sets",
            [study(10_000 + 100 * seed, 30 - seed % 3, seed) for seed in range(1, 11)],
            {},
        ),
        ("profile intervals", [study(10_000, 30)], {"intervals": "profile"}),
        ("a bootstrap", [study(10_000, 30)], {"bootstrap": 16}),
    ]:
        with compilations() as seen:
            for each in data:
                bj.fit(each, **options)
        print(f"Compilations for {name}: {len(seen)}")

    figure = Figure(figsize=(8, 3), layout="constrained")
    panels = (
        (sizes, by_size, "Animals in each of 30 cohorts"),
        (lengths, by_length, "Occasions, cohorts of 10,000"),
    )
    for axes, (x, timings, label) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        axes.loglog(x, [own.warm for own in timings], "o-")
        axes.set(xlabel=label, ylabel="Seconds for a warm fit")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "scaling.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="|".join(PARTS))
    parser.add_argument(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        help="holds weatherloach.csv and mvole.csv",
    )
    parser.add_argument("--out", type=Path, default=ROOT / "bench" / "results")
    parser.add_argument(
        "--no-peer", action="store_true", help="skip extBatchMarking, which takes minutes"
    )
    parser.add_argument("--no-joint", action="store_true", help="skip the peer's slowest model")
    arguments = parser.parse_args()
    os.environ.pop("BATCHJAX_CACHE_DIR", None)
    import jax

    jax.config.update("jax_enable_compilation_cache", False)
    print(hardware())
    if "scaling" in arguments.parts:
        scaling(arguments.out)
    if "robust" in arguments.parts:
        robust.run(arguments.data / "mvole.csv")
    if "kernel" in arguments.parts:
        kernel_rate.main()
    if "loach" in arguments.parts:
        with_peer = not arguments.no_peer and has_peer("extBatchMarking")
        if not with_peer:
            print("extBatchMarking is not installed, or not wanted.", file=sys.stderr)
        loach(arguments.data / "weatherloach.csv", with_peer, arguments.no_joint)


if __name__ == "__main__":
    main()
