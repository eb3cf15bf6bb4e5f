import json

import numpy as np
import pytest

import batchjax as bj
from batchjax.cli._app import run
from tests.histories.robust.studies import PERIODS, sample, study


def write(path, histories):
    np.savetxt(path, histories, "%d", ",")
    return str(path)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ([], {}),
        (["--model", "Mh,Mh,M0,M0", "--constrained"], {"model": "Mh,Mh,M0,M0"}),
        (["--phi", "~1", "--variance", "alt"], {"phi": "~1", "variance": "alt"}),
    ],
)
def test_the_command_gives_what_the_call_gives(flags, options, tmp_path, capsys):
    data = sample(study("M0"))[2]
    path = write(tmp_path / "study.csv", np.repeat(data.histories, data.freq, axis=0))
    assert run(["robust", path, "--periods", "3,5,2,2", "--json", *flags]) == 0
    rows = json.loads(capsys.readouterr().out)["estimates"]
    fit = bj.robust(data, periods=PERIODS, **options)
    assert [row["se"] for row in rows] == pytest.approx(list(fit.estimates["se"]))


def test_exit_status_for_bad_periods_and_for_hopeless_data(tmp_path, capsys):
    path = write(tmp_path / "once.csv", np.eye(12))
    assert run(["robust", path, "--periods", "5,5"]) == 2
    assert "add up to 10" in capsys.readouterr().err
    assert run(["robust", path, "--periods", "3,5,2,2"]) == 3
    assert "Neither abundance nor survival" in capsys.readouterr().err
