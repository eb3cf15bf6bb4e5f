import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import batchjax as bj
from batchjax.cli._app import run
from batchjax.studies.plan import read_study
from batchjax.studies.store import Store

pytestmark = pytest.mark.usefixtures("no_plots")

SAMPLE = Path(__file__).parent / "format1"
EXAMPLES = Path(__file__).parents[2] / "examples" / "studies"


@pytest.fixture
def copy(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "copy"))


def chunk_files(folder):
    return sorted((folder / "chunks").iterdir())


def test_the_summary_describes_the_replicates(finished):
    summary = pd.read_csv(finished / "summary.csv").query("parameter == 'N'").set_index("N")
    rows = pd.read_csv(finished / "replicates.csv").query("parameter == 'N'")
    for size, own in rows.groupby("N"):
        assert own["replicate"].tolist() == list(range(1, 25))
        found = summary.loc[size]
        assert found[["occasions", "p", "method"]].tolist() == [4, 0.3, "M0"]
        assert found["bias"] == pytest.approx(own["estimate"].mean() - size)
        assert found["rmse"] == pytest.approx(((own["estimate"] - size) ** 2).mean() ** 0.5)
        assert found["coverage"] == pytest.approx(((own.lower < size) & (size < own.upper)).mean())
    for name in ("boxes.png", "precision.png"):
        assert (finished / name).read_bytes().startswith(b"\x89PNG")


def test_results_do_not_depend_on_the_chunks(small, finished, tmp_path):
    bj.study(small | {"chunk": 7}, out=tmp_path)
    ours, theirs = (pd.read_csv(folder / "replicates.csv") for folder in (tmp_path, finished))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)


def test_a_rerun_computes_only_missing_and_damaged_chunks(small, copy, same_as_finished):
    absent, cut, altered, *others = chunk_files(copy)
    absent.unlink()
    cut.write_bytes(cut.read_bytes()[:500])
    content = bytearray(altered.read_bytes())
    content[content.index(b"estimate.npy") + 100] ^= 0xFF
    altered.write_bytes(content)
    before = [path.stat().st_ino for path in others]
    result = bj.study(small, out=copy)
    assert (result.diagnostics["run"], result.diagnostics["kept"]) == (3, 21)
    assert sum("damaged" in warning for warning in result.warnings) == 2
    assert [path.stat().st_ino for path in others] == before
    same_as_finished(copy)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 6}, "seed"),
        ({"replicates": 26}, "replicates"),
        ({"grid": {"N": [200, 40]}}, "scenarios"),
        ({"methods": ["M0", "Mt"]}, "methods"),
    ],
)
def test_a_changed_study_is_refused(small, copy, same_as_finished, change, named):
    with pytest.raises(bj.InputError, match=f"different study .changed: {named}"):
        bj.study(small | change, out=copy)
    same_as_finished(copy)


def test_the_cluster_and_the_spelling_of_numbers_may_change(small, copy):
    again = small | {"grid": {"N": [40.0, 2e2]}, "cluster": {"workers": 3}}
    assert bj.study(again, out=copy).diagnostics["run"] == 0


def test_chunks_of_another_study_or_release_are_refused(small, copy):
    manifest = json.loads((copy / "study.json").read_text())
    (copy / "study.json").write_text(json.dumps(manifest | {"batchjax": "0.0.1"}))
    chunk_files(copy)[-1].unlink()
    with pytest.raises(bj.InputError, match=r"begun with batchjax 0\.0\.1"):
        bj.study(small, out=copy)
    shutil.copy(chunk_files(SAMPLE / "store")[0], copy / "chunks")
    with pytest.raises(bj.InputError, match="belongs to another study"):
        bj.study(small, out=copy)


def test_a_mistake_found_by_the_first_chunk_leaves_the_folder_free(small, tmp_path):
    with pytest.raises(bj.InputError, match="no method estimates"):
        bj.study(small | {"parameters": ["phi"]}, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_files_of_the_user_are_not_replaced(small, tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(bj.InputError, match=r"summary\.csv exists"):
        bj.study(small, out=tmp_path)
    with pytest.raises(bj.InputError, match="Cannot write"):
        bj.study(small, out=tmp_path / "summary.csv")


@pytest.mark.parametrize("shared_folder", [True, False])
def test_shards_merge_into_the_whole(small, tmp_path, same_as_finished, shared_folder):
    folders = [tmp_path / ("all" if shared_folder else str(i)) for i in range(5)]
    out, counts = tmp_path / "all", []
    for i, folder in enumerate(folders, 1):
        if i == 5:
            with pytest.raises(bj.InputError, match="4 of 24 chunks are missing"):
                bj.merge(folders[:4], out=out)
        counts.append(bj.study(small, out=folder, shard=f"{i}/5").diagnostics["run"])
    assert counts == [5, 5, 5, 5, 4]
    assert not (out / "summary.csv").exists()
    arguments = [out] if shared_folder else [*folders, "--out", out]
    assert run(["merge", *map(str, arguments)]) == 0
    same_as_finished(out)


def test_shards_of_different_studies_do_not_merge(finished, tmp_path):
    with pytest.raises(bj.InputError, match="different study"):
        bj.merge([finished, SAMPLE / "store"], out=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("room", [0, 4, 25])
def test_a_full_disk_leaves_finished_chunks_readable(
    small, tmp_path, monkeypatch, same_as_finished, room
):
    files = iter(range(room))

    def fsync(descriptor):
        if next(files, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(bj.InputError, match="No space left"):
            bj.study(small, out=tmp_path)
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == room
    assert bj.study(small, out=tmp_path).diagnostics["kept"] == max(room - 1, 0)
    same_as_finished(tmp_path)


def test_a_store_and_study_file_of_format_1_are_read(tmp_path, capsys):
    folder = Path(shutil.copytree(SAMPLE / "store", tmp_path / "store"))
    assert run(["study", str(SAMPLE / "study.toml"), "--out", str(folder), "--json"]) == 0
    printed = capsys.readouterr()
    assert "4 of 4 chunks were already done" in printed.err
    assert json.loads(printed.out)["analysis"] == "study"
    saved = pd.read_csv(SAMPLE / "store" / "summary.csv")
    pd.testing.assert_frame_equal(pd.read_csv(folder / "summary.csv")[saved.columns], saved)

    manifest = folder / "study.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(bj.InputError, match="has format 2"):
        Store.existing(folder)


def test_scenarios_are_crossed_with_the_grid(small):
    listed = [{"occasions": 3}, {"p": np.array([0.1, 0.2, 0.3, 0.4])}]
    plan, _ = read_study(small | {"scenarios": listed})
    assert [(s["occasions"], np.size(s["p"]), s["N"]) for s in plan.scenarios] == [
        (3, 1, 40),
        (3, 1, 200),
        (4, 4, 40),
        (4, 4, 200),
    ]


def test_every_example_is_a_valid_study():
    plans = {path.stem: read_study(path)[0] for path in EXAMPLES.glob("*.toml")}
    assert (len(plans["cowen2014"].scenarios), plans["cowen2014"].replicates) == (18, 100)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "reads format 1"),
        ("seed = 7", "seed = ", "line 6"),
        ("seed = 7", "sead = 7", "Did you mean seed"),
        ("replicates = 6", "", "give replicates"),
        ("replicates = 6", "replicates = 0", "replicates is 0"),
        ("replicates = 6", "replicates = 2020-01-01", "replicates is"),
        ('["M0"]', '["cmas"]', "one of M0"),
        ('["M0"]', '"M0"', "must be a list"),
        ('["M0"]', '["M0", "M0"]', "same name"),
        ('["M0"]', '[{ estimator = "Mh", shape = "big" }]', "shape cannot be"),
        ('["M0"]', '[{ estimator = "M0", name = "=1+1" }]', "name is"),
        ("[0.3, 0.5]", "[0.3, 5]", "scenario 2 (N = 60, p = 5): p is 5"),
        ("[0.3, 0.5]", "0.3", "p in [grid] must be a list"),
        ("occasions = 4", "occasions = 4\np = 0.1", "also set elsewhere"),
        ("[grid]", '[cluster]\nkind = "slurm"\n[grid]', "needs interface"),
        ("[grid]", "[cluster]\nworkers = 1.5\n[grid]", "workers is 1.5"),
    ],
)
def test_a_bad_study_file_is_explained(tmp_path, capsys, old, new, message):
    path = tmp_path / "bad.toml"
    path.write_text((SAMPLE / "study.toml").read_text().replace(old, new))
    assert run(["study", str(path), "--out", str(tmp_path / "out")]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "bad.toml" in error
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("shard", ["0/3", "4/3", "1", "a/b"])
def test_a_bad_shard_is_explained(small, tmp_path, shard):
    with pytest.raises(bj.InputError, match="from 1 to N"):
        bj.study(small, out=tmp_path, shard=shard)


def test_a_study_begun_with_an_earlier_release_is_finished_with_a_warning(tmp_path):
    folder = Path(shutil.copytree(SAMPLE / "store", tmp_path / "store"))
    chunk_files(folder)[-1].unlink()
    result = bj.study(SAMPLE / "study.toml", out=folder)
    assert (result.diagnostics["kept"], result.diagnostics["run"]) == (3, 1)
    assert any("begun with batchjax 0.1.0" in warning for warning in result.warnings)
    saved = pd.read_csv(SAMPLE / "store" / "summary.csv")
    assert result.tables["summary"]["mean"].tolist() == pytest.approx(saved["mean"].tolist())
