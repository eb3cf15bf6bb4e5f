"""When progress is shown, and what it says."""

import io
import sys
import time

import pytest

import batchjax as bj
from batchjax import progress
from batchjax.progress import count_step, shows_progress, stage


class Screen(io.StringIO):
    is_terminal = True

    def isatty(self):
        return self.is_terminal


@pytest.fixture
def screen(monkeypatch):
    def attach(patience, is_terminal=True):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys, "stderr", shown := Screen())
        monkeypatch.setattr(progress, "PATIENCE", patience)
        monkeypatch.setattr(progress, "_BRIEF", 0)
        shown.is_terminal = is_terminal
        return shown

    return attach


@shows_progress("Working")
def work(until, progress=None):
    count_step()
    with stage("Parts", 7) as advance:
        advance(3)
        count_step()
        deadline = time.monotonic() + (20 if until else 0.3)
        while time.monotonic() < deadline and not (until and until()):
            time.sleep(0.01)


def test_slow_work_shows_its_stages_on_a_terminal_unasked(screen):
    shown = screen(0.01)
    work(lambda: "3 of 7" in shown.getvalue())
    assert all(text in shown.getvalue() for text in ("Working", "step 1", "Parts", "3 of 7"))


@pytest.mark.parametrize(
    ("patience", "is_terminal", "asked"), [(60, True, None), (0, False, None), (0, True, False)]
)
def test_quick_work_a_pipe_and_a_refusal_show_nothing(screen, patience, is_terminal, asked):
    shown = screen(patience, is_terminal)
    work(None, progress=asked)
    assert shown.getvalue() == ""


def test_a_fit_shows_progress_at_once_if_asked_and_gives_the_cursor_back_on_an_error(screen):
    shown = screen(60)
    with pytest.raises(bj.InputError):
        bj.fit("absent.csv", progress=True)
    assert "Fitting" in shown.getvalue()
    assert shown.getvalue().count("\x1b[?25l") == shown.getvalue().count("\x1b[?25h") == 1
    assert sys.stderr is shown
