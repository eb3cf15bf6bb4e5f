"""On a real cluster of separate processes."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import batchjax as bj
from batchjax.studies.cluster import Cluster, choose_cluster
from batchjax.studies.store import Store
from batchjax.studies.tasks import run_tasks
from batchjax.studies.workers import connect, job_queue, local_workers

pytest.importorskip("distributed")
pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture(autouse=True)
def own_cache_folder(monkeypatch, tmp_path):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name, **_: tmp_path / "cache")


@pytest.fixture(scope="module")
def client():
    with connect(Cluster(workers=2, tls=False)) as started:
        yield started


@pytest.mark.slow
def test_a_cluster_gives_the_same_results(small, client, tmp_path, same_as_finished):
    bj.study(small, out=tmp_path, scheduler=client.scheduler.address)
    same_as_finished(tmp_path)
    assert all(client.run(lambda: "batchjax.studies.replicates" in sys.modules).values())


def test_a_local_cluster_listens_on_loopback_only(client):
    workers = set(client.run(os.getpid).values())
    assert len(workers - {os.getpid()}) == 2
    addresses = {
        connection.laddr.ip
        for pid in (os.getpid(), *workers)
        for connection in psutil.Process(pid).net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert addresses == {"127.0.0.1"}


DYING_DRIVER = """
import json, os, signal, sys
import batchjax as bj

files = iter(range(6))  # study.json and five chunks; the sixth is never put in place
os.fsync = lambda _: next(files, None) is None and os.kill(os.getpid(), signal.SIGKILL)
bj.study(json.loads(sys.argv[1]), out=sys.argv[2], scheduler=sys.argv[3])
"""


def test_a_killed_driver_resumes(small, client, tmp_path, same_as_finished):
    address = client.scheduler.address
    arguments = [sys.executable, "-c", DYING_DRIVER, json.dumps(small), tmp_path, address]
    assert subprocess.run(arguments, timeout=300).returncode == -signal.SIGKILL
    kept = {path: path.stat().st_ino for path in tmp_path.glob("chunks/*.npz")}
    assert len(kept) == 5
    assert bj.study(small, out=tmp_path, scheduler=address).diagnostics["run"] == 19
    assert kept == {path: path.stat().st_ino for path in kept}
    same_as_finished(tmp_path)


def test_an_error_on_a_worker_reaches_the_user(small, client, tmp_path):
    with pytest.raises(bj.InputError, match="no method estimates"):
        bj.study(small | {"parameters": ["phi"]}, out=tmp_path, scheduler=client.scheduler.address)


def test_a_killed_worker_loses_and_repeats_nothing(
    small, client, tmp_path, monkeypatch, same_as_finished
):
    def doom():
        from batchjax.studies import replicates

        replicates.Sample = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)

    address, pid = next(iter(client.run(os.getpid).items()))
    saved, save = [], Store.save

    def saving(store, chunk, fits):
        save(store, chunk, fits)
        saved.append(chunk)
        if len(saved) == 3:  # the worker dies inside its next chunk
            client.run(doom, workers=[address])

    monkeypatch.setattr(Store, "save", saving)
    bj.study(small, out=tmp_path, scheduler=client.scheduler.address)
    assert pid not in client.run(os.getpid).values()
    assert len(saved) == len(set(saved)) == 24
    same_as_finished(tmp_path)


def test_an_unreachable_scheduler_is_explained(small, tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        section = {"scheduler": f"tcp://127.0.0.1:{unused.getsockname()[1]}", "timeout": 1}
        with pytest.raises(bj.InputError, match="Cannot reach"):
            bj.study(small | {"cluster": section}, out=tmp_path)


@pytest.mark.parametrize(("kind", "gpu"), [("slurm", "--gres=gpu:1"), ("pbs", ":ngpus=1")])
def test_a_job_is_one_worker_with_one_gpu(kind, gpu):
    section = {"kind": kind, "interface": "lo", "gpu": True, "cores": 4, "queue": "long"}
    with job_queue(choose_cluster(section | {"prologue": ["module load x"]}, None, None)) as queue:
        script = queue.job_script()
    for part in (
        gpu,
        "long",
        "module load x",
        "tls://127.0.0.1:",
        "--tls-key",
        "--lifetime 3240s",
        "--nthreads 1 --no-dashboard",
    ):
        assert part in script
    assert "--nworkers" not in script


@pytest.mark.parametrize(
    ("sbatch", "error", "message"),
    [
        ("echo no such partition >&2; exit 1", bj.InputError, "no such partition"),
        ("echo Submitted batch job 1", bj.EstimationError, "no worker for 1 s"),
    ],
)
def test_a_queue_that_gives_no_worker_is_explained(
    small, tmp_path, monkeypatch, sbatch, error, message
):
    for name, script in (("sbatch", sbatch), ("scancel", "")):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    section = {"kind": "slurm", "interface": "lo", "timeout": 1}
    with pytest.raises(error, match=message):
        bj.study(small | {"cluster": section}, out=tmp_path / "out")


def test_local_workers_each_see_one_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5")
    workers = local_workers(Cluster(workers=2, gpu=True))
    assert [own["env"]["CUDA_VISIBLE_DEVICES"] for own in workers.values()] == ["2", "5"]
    with pytest.raises(bj.InputError, match="3 workers need as many GPUs"):
        local_workers(Cluster(workers=3, gpu=True))


def test_options_outrank_the_file():
    section = {"kind": "pbs", "interface": "lo", "workers": 9}
    assert choose_cluster({}, None, None) is choose_cluster(section, None, 0) is None
    assert choose_cluster(section, None, 2) == Cluster("pbs", 2, interface="lo")
    assert choose_cluster(section, "there", None) == Cluster(scheduler="there")


def test_the_gpu_list_is_not_invented(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    for listed in (None, "", "-1"):
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        if listed is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
        with pytest.raises(bj.InputError, match="0 are visible"):
            local_workers(Cluster(gpu=True))


def test_the_device_option_gives_workers_their_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5,7")
    cluster = choose_cluster({}, None, 2, "gpu:0,2")
    settings = [own["env"] for own in local_workers(cluster).values()]
    assert settings == [{"CUDA_VISIBLE_DEVICES": "2"}, {"CUDA_VISIBLE_DEVICES": "7"}]
    assert cluster.workers_device == "gpu"
    with pytest.raises(bj.InputError, match="Keep one"):
        choose_cluster({"gpu": True}, None, None, "cpu")


@pytest.mark.slow
def test_a_worker_with_no_gpu_fails(small, client, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "99")
    with pytest.raises(bj.InputError, match="On a worker: There is no device gpu"):
        bj.study(small | {"cluster": {"gpu": True}}, out=tmp_path)
    table = Path(__file__).parents[2] / "examples" / "data" / "cowen2014_table1.csv"
    with pytest.raises(bj.InputError, match="On a worker: There is no device gpu"):
        bj.fit_many([table], scheduler=client.scheduler.address, device="gpu")


def test_a_cluster_that_we_start_admits_only_those_with_its_key():
    from distributed import Client, Security

    with connect(Cluster()) as started:
        address = started.scheduler.address
        assert address.startswith("tls://") and started.submit(abs, -2).result() == 2
        assert all(worker.startswith("tls://") for worker in started.nthreads())
        for other, key in ((address, Security.temporary()), (address.replace("tls", "tcp"), None)):
            with pytest.raises((OSError, TimeoutError)):
                Client(other, security=key, timeout=1, set_as_default=False)


@pytest.mark.parametrize(
    ("kind", "walltime", "seconds"),
    [
        ("slurm", "30", 1620),
        ("pbs", "30", 20),
        ("slurm", "05:00", 270),
        ("slurm", "2-12", 60 * 3600 - 600),
        ("slurm", "1-00:30", 86400 + 1200),
        ("pbs", "100:00:00", 359_400),
        ("slurm", "UNLIMITED", None),
        ("slurm", "0", None),
    ],
)
def test_a_worker_retires_before_its_walltime(kind, walltime, seconds):
    assert Cluster(kind, walltime=walltime).lifetime == seconds


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """A Slurm that runs each job at once, and notes how it ended. Returns that file."""
    ended = tmp_path / "ended"
    scripts = {
        "sbatch": f"""job=$(mktemp {tmp_path}/job.XXXXXX); cp "$1" "$job"
(timeout -s KILL 120 bash "$job"; echo $? >> {ended}) > /dev/null 2>&1 &
echo Submitted batch job $!""",
        "scancel": 'pkill -P "$1"; exit 0',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return ended


@pytest.mark.slow
def test_jobs_that_retire_are_replaced_until_the_work_is_done(stand_in):
    cluster = Cluster("slurm", interface="lo", walltime="00:09")
    numbers = range(40)
    nap = "__import__('time').sleep(0.2) or __import__('os').getpid()"
    done = list(run_tasks(eval, ((i, nap) for i in numbers), cluster))
    assert sorted(key for key, _ in done) == list(numbers)
    assert len({worker for _, worker in done}) > 1


@pytest.mark.slow
def test_a_task_that_outlasts_every_job_stops_the_run(stand_in, monkeypatch):
    monkeypatch.setattr("batchjax.studies.tasks._FRUITLESS_JOBS", 2)
    cluster = Cluster("slurm", interface="lo", walltime="00:04")
    with pytest.raises(bj.EstimationError, match=r"2 jobs in a row .* Raise walltime \(00:04\)"):
        list(run_tasks(time.sleep, [(0, 8)], cluster))


def test_a_study_records_its_workers_devices(small, client, tmp_path):
    result = bj.study(small, out=tmp_path, scheduler=client.scheduler.address)
    expected = [{"device": "cpu", "kind": "cpu", "precision": "float64", "chunks": 24}]
    assert result.tables["devices"].to_dict("records") == expected
    assert bj.merge(tmp_path).tables["devices"].to_dict("records") == expected
