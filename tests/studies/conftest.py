import pytest

import batchjax as bj
from batchjax.report.plots import summaries


@pytest.fixture(scope="session")
def small():
    """A study of 24 chunks whose estimator compiles quickly."""
    return {
        "kind": "closed",
        "methods": ["M0"],
        "replicates": 24,
        "chunk": 2,
        "seed": 5,
        "settings": {"occasions": 4, "p": 0.3},
        "grid": {"N": [40, 200]},
    }


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(summaries, "images", lambda summary: {})


@pytest.fixture(scope="session")
def finished(small, tmp_path_factory):
    """The folder of ``small``, run in this process from start to end."""
    folder = tmp_path_factory.mktemp("finished")
    bj.study(small, out=folder)
    return folder


@pytest.fixture
def same_as_finished(finished):
    def compare(folder):
        for name in ("replicates.csv", "summary.csv"):
            assert (folder / name).read_bytes() == (finished / name).read_bytes()

    return compare
