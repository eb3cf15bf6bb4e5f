"""The manual's commands and Python give the output that it shows, and its samples are the files."""

import doctest
import io
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import batchjax as bj
from batchjax.cli._app import run
from batchjax.data.runs.read import read_run

ROOT = Path(__file__).resolve().parents[1]
PAGES = ("README.md", "docs/tutorial.md", "docs/examples.md")
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e-?\d+)?")


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)


def agrees(shown, printed):
    """The words are the same. An estimate may differ in its last digit, or by a thousandth."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    return all(
        float(b) == pytest.approx(float(a), rel=1e-3, abs=1.1 * 10.0 ** -len(a.partition(".")[2]))
        if "." in a and "e" not in a
        else float(b) == pytest.approx(float(a), rel=0.02 * ("e" in a), abs=0)
        for a, b in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "block",
    [block for page in PAGES for block in blocks(page, "console")],
    ids=lambda block: " ".join(block.splitlines()[0].split()[2:7]),
)
def test_a_command_prints_what_is_shown(block, in_a_clone, capsys):
    command, *shown = block.splitlines()
    assert run(shlex.split(command)[2:]) == 0
    printed = iter("".join(capsys.readouterr()).splitlines())
    shown = [line for line in shown if line.strip(".- ")]
    assert shown
    for line in shown:
        assert any(agrees(line, other) for other in printed), line


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_python_gives_what_is_shown(page, in_a_clone):
    test = doctest.DocTestParser().get_doctest("\n".join(blocks(page, "pycon")), {}, page, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES)
def test_the_samples_are_from_the_files(page):
    files = [set(x.read_text().splitlines()) for x in (ROOT / "examples" / "data").iterdir()]
    for sample in blocks(page, "csv"):
        assert any(set(sample.splitlines()) <= lines for lines in files), sample


def test_the_files_are_what_their_script_simulates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples" / "simulate_data.py", run_name="__main__")
    made = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert len(made) == 4
    assert made == {name: (ROOT / "examples" / "data" / name).read_text() for name in made}


def test_the_samples_of_runs_and_totals_are_read():
    layouts = [read_run(io.StringIO(text)).layout for text in blocks("docs/runs.md", "csv")]
    assert layouts == ["diagonal", "lags", "matrix"]
    (totals,) = blocks("docs/closed-populations.md", "csv")
    assert bj.closed(io.StringIO(totals)).data.returned.tolist() == [36, 45, 0]


def test_the_page_for_r_has_the_scripts_functions():
    assert blocks("docs/from-r.md", "r")[1] in (ROOT / "examples" / "from_r.R").read_text()


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {bj.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == bj.__version__
