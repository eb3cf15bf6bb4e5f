"""What can be checked of GPUs and TPUs on a CPU."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import batchjax as bj
from batchjax.batch.design import BatchDesign
from batchjax.batch.engine import latent, likelihood, programs, sums
from batchjax.batch.engine.footprint import Kernel
from batchjax.batch.engine.starts import rough_start
from batchjax.batch.specification import Specification
from batchjax.inference.compiled import compiled, sharded
from batchjax.inference.devices import Placement, place
from tests.batch.studies import K, study
from tests.lowering import assert_exports

SHARDED = """
import json, batchjax as bj
from tests.batch.studies import study
for device in ("cpu:0", "cpu"):
    fit = bj.fit(study(18, 12), device=device, bootstrap=7)
    numbers = [fit.loglik, *fit.estimates["se"], *fit.tables["bootstrap"]["se"]]
    rotating = bj.simulate("batch", releases=900, occasions=9, phi=0.8, p=0.3, colours=4, loss=0.3)
    numbers += list(bj.fit(rotating.data, device=device).estimates["se"][:2])
    print(json.dumps([fit.provenance["device"], numbers]))
"""


def record_programs(monkeypatch):
    """Note each call of a compiled program: each is one round trip to the device."""
    calls = []

    def recording(function, *static):
        def call(*args, **kwargs):
            calls.append((function, args, kwargs))
            return compiled(function, *static)(*args, **kwargs)

        return call

    def recording_shards(function, devices, split, **static):
        def call(*args):
            calls.append((function, (*args, *static.values()), {}))
            return sharded(function, devices, split, **static)(*args)

        return call

    monkeypatch.setattr(sums, "sharded", recording_shards)
    for module in (latent, likelihood, sums):
        monkeypatch.setattr(module, "compiled", recording)
    return calls


def objective_of(data, placement=None):
    model, placement = BatchDesign(data, Specification()), placement or place()
    return likelihood.MarkedObjective(
        model, data.mark_counts, model.taken, placement, place().budget()
    )


@pytest.mark.parametrize("released", [40, 3_000, 1_000_000])
@pytest.mark.parametrize("p", ["~1", "~time"])
def test_float32_agrees_with_float64(released, p):
    data = study(19, released)
    wide, narrow = bj.fit(data, p=p), bj.fit(data, p=p, precision="float32")
    assert (narrow.converged, narrow.provenance["precision"]) == (True, "float32")
    assert narrow.loglik != wide.loglik
    distance = (narrow.estimates["estimate"] - wide.estimates["estimate"]) / wide.estimates["se"]
    assert distance.abs().max() < 0.01
    np.testing.assert_allclose(narrow.estimates["se"], wide.estimates["se"], rtol=0.01)


@pytest.mark.slow
def test_three_devices_give_the_answers_of_one(request):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    command = [sys.executable, "-c", SHARDED]
    output = subprocess.check_output(command, env=os.environ | flags, cwd=request.config.rootpath)
    (one, first), (three, second) = map(json.loads, output.splitlines())
    assert (one, three) == ("cpu", "cpu x 3")
    np.testing.assert_allclose(second, first, rtol=1e-9)


def test_cohorts_side_by_side_as_on_an_accelerator(monkeypatch):
    data = study(19, np.geomspace(3_000, 20, K).astype(int))
    usual = objective_of(data)
    point = (rough_start(usual), np.zeros(1, int))
    expected = usual(*point)
    monkeypatch.setattr(Placement, "platform", "gpu")
    calls = record_programs(monkeypatch)
    for found, wanted in zip(objective_of(data)(*point), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10)
    assert [args[-2] for function, args, _ in calls if function is programs.sum_cohorts] == [12]


@pytest.mark.slow
def test_an_evaluation_makes_the_same_few_transfers_for_any_number_of_cohorts(monkeypatch):
    monkeypatch.setattr(sums, "cores", lambda: 1)
    calls, one = record_programs(monkeypatch), study(19, 3_000)
    for groups in (1, 6):
        names = tuple("abcdef"[:groups])
        own = objective_of(
            bj.BatchData([one.releases] * groups, [one.recaptures] * groups, groups=names)
        )
        own.sums.chooser.known.add(Kernel("lattice", 96))
        calls.clear()
        own(rough_start(own), np.zeros(1, int))
        assert len(calls) == 4


@pytest.mark.slow
def test_every_program_of_a_fit_lowers_for_cuda_and_tpu(monkeypatch):
    calls = record_programs(monkeypatch)
    bj.fit(study(16, 30), exact_until=5)
    bj.fit(study(16, 30), alive=True)
    bj.fit(study(19, 3_000))
    distinct = {function: (args, kwargs) for function, args, kwargs in calls}
    assert len(distinct) == 6
    inputs, steps = distinct.pop(programs.sum_cohorts)[0][:2]
    with jax.enable_x64(True):
        for function, (args, kwargs) in distinct.items():
            assert_exports(lambda f=function, a=args, k=kwargs: f(*a, **k))
    for kernel in (
        Kernel("dense", 64),
        Kernel("lattice", 64),
        Kernel("narrow", 64, 16),
        Kernel("banded", 512),
    ):
        for dtype in (np.float32, np.float64):
            with jax.enable_x64(dtype == np.float64):
                lanes = 1 if kernel.name == "banded" else 4
                program = jax.jit(programs.sum_cohorts, static_argnums=(3, 4, 5))
                exported = assert_exports(
                    lambda x, p=program, k=kernel, n=lanes: p(
                        x, steps, True, k, n, k.name == "narrow"
                    ),
                    inputs.astype(dtype),
                )
            products = [
                line
                for line in exported.splitlines()
                if "dot_general" in line and "stablehlo" in line
            ]
            assert products
            assert all("HIGHEST" in line for line in products)
            assert dtype == np.float64 or "f64" not in exported


def test_an_absent_device_is_a_clear_error():
    assert bj.devices()["device"][0] == "cpu:0"
    for device, message in (
        ("tpu:7", "no device tpu:7.*JAX finds: cpu:0"),
        ("abacus", "write cpu"),
    ):
        with pytest.raises(bj.InputError, match=message):
            bj.fit(study(), device=device)


@pytest.mark.slow
def test_the_programs_of_reused_and_lost_marks_lower_for_cuda_and_tpu(monkeypatch):
    calls = record_programs(monkeypatch)
    settings = {"releases": 900, "occasions": 9, "phi": 0.8, "p": 0.3, "colours": 4, "loss": 0.3}
    for method in ("huggins", "exact"):
        bj.fit(bj.simulate("batch", **settings).data, method=method, retention=0.9)
    distinct = {function: (args, kwargs) for function, args, kwargs in calls}
    del distinct[programs.sum_cohorts]  # the same for every design
    assert {programs.excess_variance, programs.differentiate} < distinct.keys()
    with jax.enable_x64(True):
        for function, (args, kwargs) in distinct.items():
            assert_exports(lambda f=function, a=args, k=kwargs: f(*a, **k))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "settings"),
    [
        ("dense", {"releases": 40, "phi": 0.99, "p": 0.2}),
        ("narrow", {"releases": 2000, "phi": 0.995, "p": 0.03}),
        ("lattice", {"releases": 3000, "phi": 0.8, "p": 0.2, "colours": 3, "loss": 0.2}),
        ("banded", {"releases": 10**6, "phi": 0.8, "p": 0.2, "colours": 5, "loss": 0.998}),
    ],
)
def test_carrying_a_row_for_each_parameter_gives_the_fit_of_the_full_covariance(
    kernel, settings, monkeypatch
):
    data = bj.simulate("batch", occasions=40, **settings).data
    calls = record_programs(monkeypatch)
    projected, narrow = (bj.fit(data, p="~Time", precision=x) for x in ("float64", "float32"))
    assert programs.tilts_and_slopes in {function for function, _, _ in calls}
    assert any(name.startswith(kernel) for name in projected.diagnostics["kernels"])
    inputs, steps, _, chosen, *_ = next(x for name, x, _ in calls if name is programs.sum_cohorts)
    with jax.enable_x64(True):
        program = jax.jit(programs.sum_cohorts, static_argnums=(3, 4, 5))
        assert_exports(lambda x: program(x, steps, True, chosen, 1, False), inputs)
    monkeypatch.setattr(likelihood, "_STATES_PER_PARAMETER", 10**6)
    full = bj.fit(data, p="~Time")
    assert projected.loglik == pytest.approx(full.loglik, abs=1e-6)
    np.testing.assert_allclose(projected.estimates.se, full.estimates.se, rtol=1e-7)
    np.testing.assert_allclose(narrow.estimates.se, full.estimates.se, rtol=0.01)
