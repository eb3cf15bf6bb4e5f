"""Every public call documents its arguments, result and errors, with an example that runs."""

import doctest
import inspect
import re

import pytest

import batchjax as bj

EVERY = {name: x for name in dir(bj) if callable(x := getattr(bj, name))}
CALLS = [name for name, x in EVERY.items() if not (inspect.isclass(x) and issubclass(x, Exception))]


@pytest.mark.parametrize("name", CALLS)
def test_the_docstring_is_whole(name):
    text, parameters = inspect.getdoc(EVERY[name]), inspect.signature(EVERY[name]).parameters
    section = re.search(r"^(?:Args|Attributes):\n(.*?)\n\n", text, re.DOTALL | re.MULTILINE)
    entries = re.findall(r"^    (\w[\w, ]*):", section[1], re.MULTILINE) if section else []
    assert {each for entry in entries for each in entry.split(", ")} == set(parameters)
    assert inspect.isclass(EVERY[name]) or "\nReturns:\n" in text
    assert name in ("Result", "devices") or "\nRaises:\n" in text


@pytest.mark.parametrize("name", CALLS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(EVERY[name]), {"bj": bj}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
