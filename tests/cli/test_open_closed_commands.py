import json

import numpy as np
import pytest

import batchjax as bj
from batchjax.cli._app import run
from tests.oracles.history_samples import open_rows


@pytest.fixture
def path(tmp_path):
    rows = open_rows(1)[0]
    np.savetxt(tmp_path / "histories.csv", rows[rows.any(axis=1)], "%d", ",")
    return str(tmp_path / "histories.csv")


@pytest.mark.parametrize(
    ("command", "flags", "options"),
    [
        ("open", "", {}),
        ("open", "--periods 1,1,2,2 --constrained", {"periods": [1, 1, 2, 2], "constrained": True}),
        (
            "open",
            "--model cmas --p ~time --fix p[1]=0.5 --times 0,2,4,8,9,11 --per 2",
            {
                "model": "popan",
                "p": "~time",
                "fix": "p[1]=0.5",
                "times": [0, 2, 4, 8, 9, 11],
                "per": 2,
            },
        ),
        ("closed", "--bootstrap 20 --seed 3", {"bootstrap": 20, "seed": 3}),
        (
            "closed",
            "--model mh --heterogeneity gamma --shape 2 --beta 2,5",
            {"model": "Mh", "heterogeneity": "gamma", "shape": 2, "beta": (2, 5)},
        ),
    ],
)
def test_the_command_gives_what_the_call_gives(command, flags, options, path, capsys):
    assert run([command, path, "--json", *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = json.loads(getattr(bj, command)(bj.read_histories(path), **options).to_json())
    assert printed["estimates"] == expected["estimates"]
    assert printed["tables"] == expected["tables"]


def test_exit_statuses(path, tmp_path, capsys):
    assert run(["open", path, "--phi", "~time"]) == 2
    assert "Choose cjs or popan" in capsys.readouterr().err
    (tmp_path / "none.csv").write_text("ch\n100\n010\n001\n")
    assert run(["closed", str(tmp_path / "none.csv"), "--model", "M0"]) == 3
