"""What R passes through reticulate, and the script that the manual gives."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batchjax as bj
from tests.batch.studies import TABLE_1

ROOT = Path(__file__).resolve().parents[1]
NA = -(2**31)
RUN = {"released": [200] * 4, "recaptured": [20, 40, 20, 40], "unmarked": [50, 60, 70, 80]}


def test_a_missing_whole_number_is_missing_and_not_two_billion_below_zero():
    with pytest.raises(bj.InputError, match="'nets' has no value for occasion 3"):
        bj.fit(
            TABLE_1, p="~nets", covariates=pd.DataFrame({"occasion": [2, 3, 4], "nets": [4, NA, 6]})
        )
    assert np.isnan(bj.BatchData([9, 9], np.array([[0, NA], [0, 0]], np.int32)).recaptures[0, 1])
    assert bj.read_histories(np.array([[1, NA, 1]], np.int32)).histories.tolist() == [[1, -1, 1]]


@pytest.mark.parametrize("own", [True, False])
def test_a_factor_of_numbers_is_no_trend(own, tmp_path):
    crews = pd.DataFrame({"crew": pd.Categorical(["1", "2", "3", "2"])})
    counts = pd.DataFrame(RUN).join(crews) if own else RUN
    bj.petersen(counts, p="~crew", covariates=None if own else crews).save(tmp_path)
    for new in (crews[:3], {"crew": [1, 2, 3]}):
        assert bj.predict(bj.load(tmp_path), new)["estimate"].tolist() == pytest.approx(
            [0.1, 0.2, 0.1]
        )


def test_whole_numbers_may_come_as_floats(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, marked in (("first", 21), ("second", 30)):
            pd.DataFrame([[marked, 9], [0, 5]]).to_excel(
                book, sheet_name=name, index=False, header=False
            )
    assert bj.read_batch(tmp_path / "book.xlsx", sheet=2.0).releases[0] == 30
    study = bj.simulate("robust", periods=[3.0] * 4, N=200.0, phi=0.8, p=0.3, seed=1.0)
    fit = bj.robust(study.data, periods=[3.0] * 4, bootstrap=20.0, seed=1.0, change=[1.0, 4.0])
    assert fit.model["change"] == "1:4" and fit.provenance["seed"] == 1
    assert bj.fit(TABLE_1, exact_until=3.0, restarts=1.0).method == "hybrid"
    assert bj.petersen(RUN, run="~1", jumps=[2.0]).model["jumps"] == ["2"]
    histories = bj.read_histories({"ch": [11, 120]}, occasions=3.0, loss_code=2.0)
    assert histories.histories.tolist() == [[0, 1, 1], [1, 1, 0]] and histories.lost[1]


@pytest.mark.slow
def test_the_script_gives_what_python_gives():
    has_it = ["Rscript", "-e", "library(reticulate)"]
    if not shutil.which("Rscript") or subprocess.run(has_it, capture_output=True).returncode:
        pytest.skip("R with reticulate is not installed")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        ["Rscript", "examples/from_r.R"], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr

    def printed(start):
        return float(re.search(rf"^\d+ +{start} +([\d.]+)", done.stdout, re.MULTILINE)[1])

    data = ROOT / "examples" / "data"
    pond = pd.read_csv(data / "pond.csv")
    lost = (pond["date"] == "2025-06-09") & (pond["colour"] == "green")
    pond = pond.assign(caught=pond["caught"].mask(lost), removed=pond["removed"].mask(lost, 0))
    fit = bj.fit(pond, per=7, p="~crew + (1|time)", covariates={"crew": list("abc" * 5)[:14]})
    assert printed("phi") == pytest.approx(fit.estimates["estimate"][0], rel=1e-5)
    nights = bj.read_histories(data / "voles.csv").histories[:, [0, 1, 3]]
    size = bj.closed(nights, model="M0").estimates["estimate"][0]
    assert printed("M0 +N") == pytest.approx(size, rel=1e-5)
    run = bj.petersen(data / "smolts.csv", p="~log(flow) + (1|time)")
    assert printed("stratified") == pytest.approx(run.estimates["estimate"][0], rel=1e-5)
