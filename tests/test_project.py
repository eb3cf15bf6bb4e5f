"""Promises that the project as a whole makes."""

import inspect
import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import batchjax as bj
from tests.oracles.batch import study_loglik

ROOT = Path(__file__).resolve().parents[1]

# For each example: the start of a printed line, the true value of the number that follows, and how
# far off it may be. That is about three standard errors where the truth is a simulation's setting.
KEY_NUMBERS = {
    "batch_marks.py": [("phi +-", 0.75, 0.12), (r"1 +p +10\.0", 1 - np.exp(-0.08 * 10), 0.17)],
    "closed_population.py": [("Mh Darroch +N", 500, 70)],
    "open_population.py": [("phi +-", 0.8, 0.045), ("p +-", 0.45, 0.055), ("N +1", 1500 / 7, 63)],
    # The maximum for Table 1 of Cowen et al. (2014), as in the reference values.
    "own_optimiser.py": [("phi", 0.93258, 2e-5), (r"phi \S+ p", 0.60087, 2e-5)],
    # At the releases that the plan asks for, the simulated error of survival is the target.
    "plan_a_study.py": [(r"2 +\d+ +phi +\S+", 0.03, 0.006)],
    "plot_estimates.py": [("phi +6", 0.5, 0.08), ("phi +10", 0.85, 0.1), ("p +-", 0.35, 0.03)],
    "robust_design.py": [("10-22 62-74", 0.5, 0.18), ("The 95% .* alive in", 0.95 * 76, 6)],
    "unmarked_animals.py": [("phi +-", 0.8, 0.05), ("recruitment +-", 5000 / 7, 55)],
}


def python(*arguments, cwd=None):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def number_after(start, output):
    found = re.search(rf"^{start} +(-?\d+\.?\d*)", output, re.MULTILINE)
    assert found, f"no number after {start!r} in:\n{output}"
    return float(found[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples" / "simulate_data.py"}),
    ids=lambda path: path.name,
)
def test_examples_run(script, tmp_path):
    output = python(script, cwd=tmp_path)
    for start, truth, tolerance in KEY_NUMBERS[script.name]:
        assert number_after(start, output) == pytest.approx(truth, abs=tolerance), start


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
    page, reference = ((ROOT / "docs" / name).read_text() for name in ("api.md", "reference.rst"))
    assert {*re.findall(r"auto\w+:: (\w+)", reference), "__version__"} == set(dir(bj))
    assert [name for name in dir(bj) if f"bj.{name}" not in page] == []


def test_no_class_name_has_two_meanings():
    sources = [*ROOT.glob("batchjax/**/*.py"), *ROOT.glob("kernels/**/*.py")]
    names = Counter(
        name for path in sources for name in re.findall(r"^class (\w+)", path.read_text(), re.M)
    )
    assert "Result" in names
    assert [name for name, count in names.items() if count > 1] == []


def test_the_bundled_table_gives_the_maximum_of_the_oracle():
    fit = bj.fit(ROOT / "examples" / "data" / "cowen2014_table1.csv", p="~time")
    releases, recaptures = [21, 22, 17, 6], [[0, 16, 9, 11], [0, 0, 15, 12], [0, 0, 0, 4], [0] * 4]
    best = minimize(
        lambda x: -study_loglik(releases, recaptures, x[0], x[1:]),
        [0.8, 0.6, 0.6, 0.6],
        bounds=[(0.01, 1 - 1e-9)] * 4,
        tol=1e-12,
    )
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    assert fit.estimates["estimate"][:4].tolist() == pytest.approx(best.x, abs=2e-4)
