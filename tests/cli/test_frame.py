"""What all commands share. A stand-in for the fit makes each outcome happen on demand."""

import inspect
import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import batchjax as bj
from batchjax.cli._app import command_names, run
from batchjax.studies.populations import KINDS
from batchjax.studies.varying import SPREADS
from tests.report.samples import small_result

TABLE = str(Path(__file__).parents[2] / "examples" / "data" / "cowen2014_table1.csv")


@pytest.fixture
def fit_gives(monkeypatch):
    def install(outcome):
        def fit(data, **options):
            if isinstance(outcome, BaseException):
                raise outcome
            return outcome

        monkeypatch.setitem(vars(bj), "fit", fit)

    return install


def python(code, *arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.run([sys.executable, "-c", code, *arguments], check=False, **options)


def test_version():
    output = subprocess.check_output([sys.executable, "-m", "batchjax", "--version"], text=True)
    assert output == f"batchjax {bj.__version__}\n"


@pytest.mark.parametrize("name", command_names())
def test_every_command_has_help_and_debug(name, capsys):
    assert run([name, "--help"]) == 0
    assert "--debug" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"jax", "numpy", "pandas", "scipy", "matplotlib", "rich"}),
        (["fit", "absent.csv"], {"jax", "scipy", "matplotlib"}),
    ],
)
def test_help_and_input_errors_import_nothing_heavy(arguments, unwanted):
    code = "import sys; from batchjax.cli._app import run; run(sys.argv[1:]); print(*sys.modules)"
    modules = set(python(code, *arguments).stdout.splitlines()[-1].split())
    assert "typer" in modules
    assert not modules & unwanted


@pytest.mark.parametrize(
    "arguments", [[], ["nothing"], ["fit"], ["fit", TABLE, "--what"], ["fit", TABLE, "--per", "x"]]
)
def test_bad_usage_exits_2(arguments, capsys):
    assert run(arguments) == 2
    assert "Usage" in capsys.readouterr().err


def test_warnings_go_to_standard_error(fit_gives, capsys):
    fit_gives(small_result(warnings=("mind the gap",)))
    assert run(["fit", TABLE]) == 0
    out, err = capsys.readouterr()
    assert "unidentified" in out
    assert "mind the gap" not in out
    assert err == "warning: mind the gap\n"


def test_json_is_one_document_even_with_out(fit_gives, capsys, tmp_path):
    fit_gives(small_result(warnings=("Étang \x1b",)))
    assert run(["fit", TABLE, "--json", "--out", str(tmp_path)]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads((tmp_path / "result.json").read_text())
    assert printed["warnings"] == ["Étang \x1b"]


def test_a_result_that_did_not_converge_is_printed_saved_and_exits_3(fit_gives, capsys, tmp_path):
    fit_gives(small_result(converged=False))
    assert run(["fit", TABLE, "--out", str(tmp_path)]) == 3
    out, err = capsys.readouterr()
    assert "Estimates" in out
    assert "did not converge" in err
    assert bj.load(tmp_path).converged is False


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (bj.InputError("cell \x1b[2J"), 2, "error: cell \\x1b[2J\n"),
        (bj.EstimationError("no recaptures"), 3, "error: no recaptures\n"),
        (PermissionError(13, "Permission denied", "a.csv"), 2, "error: a.csv: Permission denied\n"),
        (MemoryError(), 3, "error: the analysis ran out of memory\n"),
        (ZeroDivisionError("oops"), 1, "error: unexpected ZeroDivisionError: oops\nThis is a"),
    ],
)
def test_errors_have_a_status_and_no_traceback(fit_gives, capsys, error, status, message):
    fit_gives(error)
    assert run(["fit", TABLE]) == status
    out, err = capsys.readouterr()
    assert (out, err[: len(message)]) == ("", message)
    assert "Traceback" not in err
    assert run(["fit", TABLE, "--debug"]) == status
    assert "Traceback" in capsys.readouterr().err


def test_an_interrupt_is_quiet(fit_gives, capsys):
    fit_gives(KeyboardInterrupt())
    assert run(["fit", TABLE]) == 130
    assert capsys.readouterr() == ("", "")


def test_out_is_checked_before_the_work(fit_gives, capsys, tmp_path):
    small_result().save(tmp_path)
    fit_gives(bj.EstimationError("the work started"))
    assert run(["fit", TABLE, "--out", str(tmp_path)]) == 2
    assert "--force" in capsys.readouterr().err
    fit_gives(small_result(method="new"))
    assert run(["fit", TABLE, "--out", str(tmp_path), "--force"]) == 0
    assert bj.load(tmp_path).method == "new"


def test_a_result_that_cannot_be_saved_is_still_printed(fit_gives, capsys, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    fit_gives(small_result())
    assert run(["fit", TABLE, "--json", "--out", str(tmp_path)]) == 2
    out, err = capsys.readouterr()
    assert json.loads(out)["method"] == "M0"
    assert "No space left" in err
    assert not list(tmp_path.iterdir())


STAND_IN = """
import batchjax as bj, batchjax.cli, pandas
bj.devices = lambda: pandas.DataFrame({"name": ["\\u6c60"]})
batchjax.cli.main()
"""


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = python(STAND_IN, "devices", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_a_label_that_the_terminal_cannot_encode_is_spelled_out():
    done = python(STAND_IN, "devices", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout.split()[-1]) == (0, "\\u6c60")


@pytest.mark.parametrize("name", command_names())
def test_every_flag_is_an_argument_but_those_that_the_manual_lists(name):
    analyses = [bj.fit, bj.open, bj.closed, bj.robust, bj.petersen]
    calls = [getattr(bj, name.replace("-", "_"))]
    calls += {"compare": analyses, "fit-many": analyses, "simulate": KINDS.values()}.get(name, [])
    calls += [bj.read_batch, bj.read_histories] if {*calls} & {*analyses} else []
    arguments = {each for call in calls for each in inspect.signature(call).parameters}
    others = {"json", "out", "force", "debug", "file", "files"}
    if name == "simulate":
        others, arguments = others | {"layout"}, arguments | SPREADS.keys()
    flags = inspect.signature(import_module(f"batchjax.cli.{name.replace('-', '_')}").command)
    assert set(flags.parameters) - arguments <= others
