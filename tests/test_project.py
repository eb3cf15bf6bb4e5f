"""Promises that the project as a whole makes."""

import inspect
import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import batchjax as bj

ROOT = Path(__file__).resolve().parents[1]


def python(*arguments, cwd=None):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_run(script, tmp_path):
    assert python(script, cwd=tmp_path) or list(tmp_path.iterdir())


def test_the_python_in_the_readme_runs(tmp_path):
    blocks = (ROOT / "README.md").read_text().split("```python\n")[1:]
    code = "\n".join(block.split("```")[0] for block in blocks)
    assert "phi" in python("-c", code, cwd=ROOT)


def test_importing_loads_nothing_heavy():
    heavy = "{'jax', 'pandas', 'scipy', 'matplotlib'} & set(sys.modules)"
    assert python("-c", f"import sys, batchjax; batchjax.fit; print({heavy})") == "set()\n"


def test_released_arguments_are_kept():
    """``public_api.json`` lists each public call's arguments. It may only grow."""
    released = json.loads((ROOT / "tests" / "public_api.json").read_text())
    assert set(released) == {name for name in dir(bj) if inspect.isfunction(getattr(bj, name))}
    for name, arguments in released.items():
        now = [
            str(p.replace(annotation=p.empty))
            for p in inspect.signature(getattr(bj, name)).parameters.values()
        ]
        assert [argument for argument in now if argument in arguments] == arguments


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in dir(bj) if f"bj.{name}" not in page] == []


def test_no_class_name_has_two_meanings():
    sources = [*ROOT.glob("batchjax/**/*.py"), *ROOT.glob("kernels/**/*.py")]
    names = Counter(
        name for path in sources for name in re.findall(r"^class (\w+)", path.read_text(), re.M)
    )
    assert "Result" in names
    assert [name for name, count in names.items() if count > 1] == []
