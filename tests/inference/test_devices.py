import sys

import pytest

from batchjax.inference.devices import host_memory
from batchjax.sizes import format_size, parse_size


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_PER_TASK", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), ("512 MiB", 2**29), ("1.5g", 1.5e9), (4096, 4096), (2e9, 2e9)]
)
def test_sizes(text, size):
    assert parse_size(text) == size
    assert parse_size(format_size(size)) == pytest.approx(size, rel=5e-3)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "1000"}),
        ("5:cpu:/x\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "1000"}),
    ],
)
def test_a_cgroup_limit_sets_the_room(tmp_path, membership, files):
    assert "cgroup" not in host_memory(tmp_path)[1]
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": membership, **paths}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert host_memory(tmp_path) == (0, "the room under the cgroup limit")


@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
@pytest.mark.parametrize("variables", [{"MEM_PER_NODE": 2}, {"MEM_PER_CPU": 1, "CPUS_PER_TASK": 2}])
def test_slurm_sets_the_room(tmp_path, monkeypatch, variables):
    import psutil

    used = psutil.Process().memory_info().rss // 2**20
    for name, value in variables.items():
        share = (used + 200) // 2 if "MEM" in name else 1
        monkeypatch.setenv(f"SLURM_{name}", str(value * share))
    room, source = host_memory(tmp_path)
    assert "Slurm" in source
    assert room == pytest.approx(200 * 2**20, rel=0.1)
