"""``fit``, ``compare`` and ``devices``, from the file to the output."""

import inspect
import io
import json
from importlib import import_module
from pathlib import Path

import pytest

import batchjax as bj
from batchjax.cli import compare, fit
from batchjax.cli._app import run
from batchjax.data.runs.read import read_run
from tests.report.samples import assert_same

TABLE = str(Path(__file__).parents[2] / "examples" / "data" / "cowen2014_table1.csv")
OUTPUT_FLAGS = {"json", "out", "force", "debug"}


def printed(capsys, *arguments):
    assert run([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def test_flags_and_python_options_are_the_same():
    flags, options = defaults(fit.command), defaults(bj.fit) | defaults(bj.read_batch)
    assert set(flags) - OUTPUT_FLAGS == set(options)
    assert all(flags[name] is None for name in options)  # so Python's defaults apply
    calls = (bj.compare, bj.open, bj.robust, bj.petersen, bj.read_histories)
    assert set(defaults(compare.command)) - OUTPUT_FLAGS <= set(options).union(
        *map(defaults, calls)
    )


@pytest.mark.parametrize("name", ["open", "closed", "robust", "petersen"])
def test_flags_and_python_options_of_other_analyses_are_the_same(name):
    flags = defaults(import_module(f"batchjax.cli.{name}").command)
    options = defaults(getattr(bj, name)) | defaults(
        read_run if name == "petersen" else bj.read_histories
    )
    assert set(flags) - OUTPUT_FLAGS == set(options)
    assert all(flags[name] is None for name in options)  # so Python's defaults apply


def test_the_weatherloach(shared, capsys):
    result = printed(capsys, "fit", str(shared / "data" / "weatherloach.csv"))
    assert (result["format"], result["method"], result["converged"]) == (1, "exact", True)
    assert result["loglik"] == pytest.approx(-124.984186, abs=1e-5)
    phi = result["estimates"][0]
    assert (phi["parameter"], phi["occasion"], phi["status"]) == ("phi", None, "ok")
    assert (phi["estimate"], phi["se"]) == pytest.approx((0.60419, 0.02608), abs=1e-4)


def test_out_holds_what_python_returns(capsys, tmp_path):
    (tmp_path / "effort.csv").write_text("occasion,effort\n1,1\n2,2\n3,1.5\n4,1\n")
    covariates = str(tmp_path / "effort.csv")
    flags = ["--p", "~effort", "--covariates", covariates, "--times", "0,7,21,28", "--per", "7"]
    flags += ["--fix", "phi[1]=0.9", "--chat", "1.5", "--level", "0.9", "--alive"]
    assert run(["fit", TABLE, *flags, "--out", str(tmp_path / "out")]) == 0
    options = {"covariates": covariates, "times": [0, 7, 21, 28], "per": 7, "fix": "phi[1]=0.9"}
    wanted = bj.fit(TABLE, p="~effort", chat=1.5, level=0.9, alive=True, **options)
    loaded = bj.load(tmp_path / "out")
    for name in ("estimates", "coefficients", "vcov", "tables", "model", "data", "warnings"):
        assert_same(getattr(loaded, name), getattr(wanted, name))
    out = capsys.readouterr().out
    assert out.startswith(wanted.data.describe())
    assert "90% intervals" in out
    assert "doi:10.1002/ece3.899" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_standard_input(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path(TABLE).read_bytes())))
    assert printed(capsys, "fit", "-")["loglik"] == bj.fit(TABLE).loglik


def test_a_dry_run_shows_the_plan(capsys):
    assert run(["fit", TABLE, "--dry-run", "--max-memory", "2GB"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "Memory budget 2 GB" in out
    assert "Estimates" not in out


def test_counts_with_no_estimate_exit_3(capsys, tmp_path):
    (tmp_path / "none.csv").write_text("release,1,2,3\n1,20,0,0\n2,,20,0\n3,,,20\n")
    assert run(["fit", str(tmp_path / "none.csv"), "--json"]) == 3
    out, err = capsys.readouterr()
    assert out == ""
    assert "recaptured" in err


@pytest.mark.parametrize(
    "formula",
    [
        "~open('ran', 'w')",
        "~I(open('ran', 'w'))",
        "~{__import__('pathlib').Path('ran').touch()}",
        "~log(Time.to_csv('ran'))",
        "~np.save('ran', Time)",
        "~I((lambda: open('ran', 'w'))())",
        "~I([open('ran', 'w') for x in Time])",
        "~C(time, open('ran', 'w'))",
        "~poly(Time, degree=open('ran', 'w'))",
        "~I(Time == f\"{open('ran', 'w')}\")",
        "~I(`Time` + `open('ran', 'w')`)",
        "~`open('ran', 'w')`",
    ],
)
def test_a_formula_cannot_run_python(formula, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(["fit", TABLE, "--phi", formula]) == 2
    assert run(["compare", TABLE, "--model", f"p{formula}"]) == 2
    assert capsys.readouterr().err.count("In the formula") == 2
    assert not list(tmp_path.iterdir())


def test_compare_ranks_the_models_named(capsys):
    result = printed(capsys, "compare", TABLE, "--model", "phi~1 p~Time", "--model", "phi~1 p~1")
    aic = {row["model"]: row["aic"] for row in result["tables"]["models"]}
    wanted = {f"phi~1 p{p}": bj.fit(TABLE, p=p).aic for p in ("~1", "~Time")}
    assert aic == pytest.approx(wanted)
    assert list(aic.values()) == sorted(aic.values())


@pytest.mark.slow
def test_compare_prints_the_four_standard_models(capsys):
    assert run(["compare", TABLE]) == 0
    out = capsys.readouterr().out
    assert all(f"phi~{a} p~{b} " in out for a in ("1", "time") for b in ("1", "time"))
    assert "AICc sample size" in out
    assert "Model-averaged estimates" in out


def test_devices(capsys):
    assert printed(capsys, "devices")[0].keys() == set(bj.devices().columns)
    assert run(["devices"]) == 0
    assert "cpu" in capsys.readouterr().out
