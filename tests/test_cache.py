"""Compiled programs on disk: where they go, when they are used, and how they are mended."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import batchjax as bj
from batchjax import cache
from batchjax.inference import executables
from batchjax.inference.compiled import Program
from batchjax_kernels.links import log_probabilities

TABLE = str(Path(__file__).parents[1] / "examples" / "data" / "cowen2014_table1.csv")


@pytest.fixture
def environment(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name, **_: tmp_path / "user" / name)
    return os.environ


@pytest.fixture
def compilations(environment, monkeypatch):
    seen, compile_ = [], executables._compile
    monkeypatch.setattr(executables, "_compile", lambda *x: seen.append(x) or compile_(*x))
    return seen


def as_a_new_process(values, link="logit", function=log_probabilities):
    with jax.enable_x64(True):
        return np.exp(Program(function, ("link",), False)(np.array(values), link)[0])


def test_the_usual_folder_is_private(environment, tmp_path):
    assert cache.cache_folder() is None
    folder = bj.keep_compiled()
    assert folder == cache.cache_folder() == tmp_path / "user" / "batchjax" / "programs"
    assert folder.stat().st_mode & 0o077 == 0


def test_a_chosen_folder_is_respected(environment, tmp_path):
    environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "jax")
    assert bj.keep_compiled() == tmp_path / "jax" / "batchjax"
    environment["BATCHJAX_CACHE_DIR"] = str(tmp_path / "ours")
    assert bj.keep_compiled() == tmp_path / "ours"
    assert bj.keep_compiled(tmp_path / "given") == tmp_path / "given"
    assert not (tmp_path / "user").exists()


def test_a_folder_that_cannot_be_made_or_is_not_wanted_stays_off(environment, tmp_path):
    (tmp_path / "user").touch()
    assert bj.keep_compiled() is None
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    assert bj.keep_compiled(tmp_path / "given") is None
    assert not (tmp_path / "given").exists()


def test_a_bad_limit_is_named(environment):
    environment["BATCHJAX_CACHE_SIZE"] = "plenty"
    with pytest.raises(bj.InputError, match="BATCHJAX_CACHE_SIZE is 'plenty'"):
        bj.keep_compiled()


def test_a_program_is_found_only_for_its_own_shapes_settings_and_source(compilations, monkeypatch):
    bj.keep_compiled()
    as_a_new_process([1.0])
    assert as_a_new_process([0.0]) == pytest.approx([0.5])
    assert len(compilations) == 1
    assert as_a_new_process([0.0], "cloglog") == pytest.approx([1 - np.exp(-1)])
    assert as_a_new_process([0.0, 0.0]) == pytest.approx([0.5, 0.5])
    monkeypatch.setattr(executables, "_installation", lambda: ("another release",))
    as_a_new_process([0.0])
    assert len(compilations) == 4


def foreign(predictor, link):
    return (predictor,)


def test_a_program_from_other_code_is_not_kept(environment):
    folder = bj.keep_compiled()
    assert as_a_new_process([0.0], function=foreign) == [1]
    assert not list(folder.iterdir())


def test_a_program_that_calls_lapack_is_not_kept(environment):
    def entry(function):
        return executables._dump(jax.jit(function).lower(np.eye(2)).compile())

    assert entry(jax.lax.linalg.cholesky) is None
    assert entry(jax.lax.sqrt)


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "not a program"])
def test_a_damaged_entry_is_replaced(compilations, damage):
    folder = bj.keep_compiled()
    as_a_new_process([0.0])
    (path,) = folder.iterdir()
    whole = bytearray(path.read_bytes())
    whole[len(whole) // 2] ^= damage == "flipped"
    path.write_bytes(whole[: {"empty": 0, "cut": 500}.get(damage)])
    if damage == "not a program":
        cache.write_entry(folder, path.stem, b"text")
    for _ in range(2):
        assert as_a_new_process([0.0]) == pytest.approx([0.5])
    assert len(compilations) == 2


def test_the_longest_unused_entries_go_first_and_other_files_stay(environment):
    environment["BATCHJAX_CACHE_SIZE"] = "2500"
    folder = bj.keep_compiled()
    (folder / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate("ab"):
        cache.write_entry(folder, key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    assert cache.read_entry(folder, "a") == bytes(1000)
    cache.write_entry(folder, "c", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "notes"]


@pytest.mark.slow
def test_python_shares_the_commands_programs(tmp_path):
    histories = tmp_path / "histories.csv"
    drawn = bj.simulate("robust", periods="3x3", N=200, phi=0.8, p=0.3, seed=1).data
    np.savetxt(histories, np.repeat(drawn.histories, drawn.freq, axis=0), "%d", ",")
    env = os.environ | {"BATCHJAX_CACHE_DIR": str(tmp_path / "cache")}

    def python(*arguments):
        return subprocess.check_output([sys.executable, *arguments], env=env, text=True)

    python("-m", "batchjax", "fit", TABLE)
    python("-m", "batchjax", "robust", str(histories), "--periods", "3x3")
    script = f"""
import batchjax as bj, batchjax.inference.executables as executables
bj.keep_compiled()
del executables._compile
print(bj.robust({str(histories)!r}, periods="3x3").converged, round(bj.fit({TABLE!r}).loglik, 4))
"""
    assert python("-c", script).split() == ["True", "-16.9245"]
