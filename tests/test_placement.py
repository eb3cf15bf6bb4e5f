"""Every analysis runs where it is asked to, and says where that was."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import batchjax as bj
from batchjax.inference import devices
from batchjax_kernels.links import log_complement, log_probabilities
from tests.mock_devices import on_mock

EVERY = """
import tempfile
from tests.batch.studies import TABLE_1 as counts
robust = bj.simulate("robust", periods="4x3", N=200, phi=0.8, p=0.3).data
joint = bj.BatchData([4, 3, 0], [[0, 2, 1], [0, 0, 1], [0, 0, 0]], caught=[6, 7, 5])
settings = dict(occasions=4, p=0.3, N=40)
study = dict(kind="closed", methods=["M0"], replicates=4, chunk=2, settings=settings)
show("exact", bj.fit(counts, **options))
show("huggins", bj.fit(counts, method="huggins", **options))
show("joint", bj.fit(joint, recruitment="poisson", intervals="wald", **options))
show("bayes", bj.fit(counts, bayes=True, chains=2, warmup=20, draws=10, **options))
show("robust", bj.robust(robust, periods="4x3", bootstrap=20, **options))
show("open", bj.open(robust, periods="4x3", **options))
show("closed", bj.closed(robust, model="M0", **options))
show("petersen", bj.petersen(dict(released=[50], recaptured=[9], unmarked=[70]), **options))
show("totals", bj.closed(dict(n=[40, 50], m=[0, 9]), **options))
show("study", bj.study(study, out=tempfile.mkdtemp(dir=folder), **options))
"""
IN_FLOAT32 = ("exact", "joint", "robust")


def every(platform, folder, has_cpu=True, **options):
    script = f"options, folder = {options!r}, {str(folder)!r}\n{EVERY}"
    return on_mock(platform, script, has_cpu=has_cpu)


@pytest.mark.slow
def test_on_a_gpu_with_no_cpu_back_end_every_program_runs_there(tmp_path):
    found = every("gpu", tmp_path, has_cpu=False, device="gpu", precision="float32")
    for name, own in found.items():
        precision = "float32" if name in IN_FLOAT32 else "float64"
        assert own["recorded"] == ["gpu", precision], name
        assert {platform for platform, _, _ in own["ran"]} == {"gpu"}, name
        assert min(kind for _, _, kind in own["ran"]) == precision, name
        assert len(own["notes"]) == (name not in IN_FLOAT32), name


@pytest.mark.slow
def test_no_float64_reaches_a_tpu(tmp_path):
    for name, own in every("tpu", tmp_path, device="tpu", precision="float32").items():
        there = {kind for platform, _, kind in own["ran"] if platform == "tpu"}
        assert there == ({"float32"} if name in IN_FLOAT32 else set()), name
        assert own["recorded"] == (["tpu", "float32"] if there else ["cpu", "float64"]), name
        assert own["notes"], name


@pytest.mark.slow
def test_by_default_a_tpu_host_computes_in_float64_on_the_host_and_so_does_loglik():
    found = on_mock(
        "tpu",
        """
import warnings
from tests.batch.studies import TABLE_1 as counts
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: bj.loglik(counts, x, 0.2))))
    numbers = [bj.loglik(counts, 0.6, 0.2), *(x.item() for x in both(np.array([0.6])))]
    text = both.lower(np.array([0.6])).as_text()
bj.simulate("open", N=50, occasions=4, phi=0.8, p=0.3)
show("fit", bj.fit(counts), numbers=numbers, f64="f64" in text, said=str(said[0].message))
""",
    )["fit"]
    assert (found["recorded"], found["ran"]) == (["cpu", "float64"], [["cpu", 1, "float64"]])
    assert found["notes"] == ["A TPU has no float64, so this analysis ran on the host."]
    assert not found["f64"] and "on the host" in found["said"]
    from tests.batch.studies import TABLE_1

    ends = [bj.loglik(TABLE_1, 0.6 + step, 0.2) for step in (0, 1e-6, -1e-6)]
    assert found["numbers"] == pytest.approx([ends[0], ends[0], (ends[1] - ends[2]) / 2e-6], 1e-5)


@pytest.mark.slow
def test_robust_replicates_are_shared_among_devices_and_give_the_answers_of_one():
    found = on_mock(
        "gpu",
        """
data = bj.simulate("robust", periods="5x3", N=300, phi=0.8, p=0.3).data
for device in ("cpu", "gpu"):
    fit = bj.robust(data, periods="5x3", bootstrap=101, device=device)
    show(device, fit, se=list(fit.estimates["se"]))
""",
        count=3,
    )
    assert found["gpu"]["recorded"] == ["gpu x 3", "float64"]
    assert ["gpu", 3, "float64"] in found["gpu"]["ran"]
    assert found["cpu"]["ran"] == [["cpu", 1, "float64"]]
    np.testing.assert_allclose(found["gpu"]["se"], found["cpu"]["se"], rtol=1e-9)


@pytest.mark.slow
def test_on_a_gpu_loglik_takes_cohorts_side_by_side_in_loops_of_known_length():
    found = on_mock(
        "gpu",
        """
for releases in (30, 600):
    data = bj.simulate("batch", releases=releases, occasions=4, phi=0.8, p=0.3).data
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(lambda x: bj.loglik(data, x, 0.3)))
        loops = [x for x in both.lower(0.7).compile().as_text().splitlines() if " while(" in x]
        unknown = sum("known_trip_count" not in x for x in loops)
        print(json.dumps([str(releases), [unknown, *map(float, both(0.7))]]))
""",
    )
    assert found["30"][0] == 1  # the one that is entered only at a rate of exactly 0 or 1
    for releases, (_, value, slope) in found.items():
        data = bj.simulate("batch", releases=int(releases), occasions=4, phi=0.8, p=0.3).data
        ends = [bj.loglik(data, 0.7 + step, 0.3) for step in (0, 1e-6, -1e-6)]
        assert value == pytest.approx(ends[0], abs=1e-9)
        assert slope == pytest.approx((ends[1] - ends[2]) / 2e-6, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["M0", "Mt", "Mh", "Mth", "Mb"])
@pytest.mark.parametrize("size", [12, 400, 10**6])
def test_the_robust_design_in_float32_is_within_a_hundredth_of_a_standard_error(model, size):
    data = bj.simulate("robust", periods="5x4", N=size, phi=0.8, p=0.3, seed=2).data
    for bootstrap in (0, 60):
        wide, narrow = (
            bj.robust(data, periods="5x4", model=model, bootstrap=bootstrap, precision=precision)
            for precision in ("float64", "float32")
        )
        assert narrow.provenance["precision"] == "float32"
        a, b = wide.estimates, narrow.estimates
        assert list(a.status) == list(b.status)
        np.testing.assert_allclose(b.estimate, a.estimate, rtol=1e-4, atol=1e-3)
        assert not ((b.estimate - a.estimate).abs() > 0.01 * a.se + 1e-12).any()
        assert size == 12 or not a.equals(b)
        np.testing.assert_allclose(b.se, a.se, rtol=0.01, atol=1e-6)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_certain_event_has_finite_derivatives_in_float32(link):
    def dies(x):
        return log_complement(0 * log_probabilities(x, link)[0]) * 0 + log_probabilities(x, link)[0]

    for transform in (jax.grad, jax.hessian):
        assert np.isfinite(jax.jit(transform(dies))(np.float32(0.3)))


def test_an_accelerators_budget_heeds_the_host(monkeypatch):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1000})
    for host, expected in (
        (600, (300, "half of room")),
        (6000, (500, "half of the device's free memory")),
    ):
        monkeypatch.setattr(devices, "host_memory", lambda size=host: (size, "room"))
        assert devices.Placement((gpu,)).budget() == expected


@pytest.mark.parametrize("command", [["devices"], ["fit", "examples/data/cowen2014_table1.csv"]])
def test_a_platform_that_is_absent_is_bad_input(command, request):
    if any(name.startswith("gpu") for name in bj.devices()["device"]):
        pytest.skip("this machine has a GPU")
    done = subprocess.run(
        [sys.executable, "-m", "batchjax", *command],
        env=os.environ | {"JAX_PLATFORMS": "cuda"},
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "There is no device" in done.stderr and "JAX_PLATFORMS is cuda" in done.stderr
