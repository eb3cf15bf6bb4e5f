import json
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import batchjax as bj

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time, so its workers and subprocesses share one cache."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    bj.keep_compiled()


class Folder:
    """As a path, but a test that asks for what is absent is skipped."""

    def __init__(self, path):
        self.path = path

    def __truediv__(self, name):
        path = self.path / name
        if not path.exists():
            pytest.skip(f"{name} is absent; see 'The public data' in docs/contributing.md")
        return Folder(path) if path.is_dir() else path

    def iterdir(self):
        return self.path.iterdir()


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference values, which a plain clone lacks."""
    return Folder(Path(os.environ.get("BATCHJAX_TEST_DATA", SHARED)))


@pytest.fixture(scope="session")
def batch_reference(shared):
    return json.loads((shared / "reference" / "batch.json").read_text())


@pytest.fixture(scope="session")
def rcapture_reference(shared):
    return json.loads((shared / "reference" / "rcapture.json").read_text())
