"""Progress on standard error: at once if it is asked for, and on a terminal once work is slow."""

import functools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from threading import Timer
from typing import Any, ParamSpec, TypeVar

PATIENCE = 2.0  # seconds before progress is shown unasked
_BRIEF = 0.5  # an inner stage that ends sooner is not shown

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


@dataclass
class _Stage:
    label: str
    total: int | None
    done: int = 0
    started: float = field(default_factory=time.monotonic)

    def advance(self, done: int) -> None:
        self.done += done


_stages: ContextVar[list[_Stage] | None] = ContextVar("stages", default=None)


@contextmanager
def stage(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """A line in any display of progress. Yields a function that counts what is done."""
    stages, own = _stages.get() or [], _Stage(label, total)
    stages.append(own)
    try:
        yield own.advance
    finally:
        stages.pop()


def count_step() -> None:
    """Count a step of the innermost stage, unless that has a total of its own."""
    if (stages := _stages.get()) and stages[-1].total is None:
        stages[-1].advance(1)


def shows_progress(
    label: str,
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Display the stages of a public call, as its argument ``progress`` asks, if it has one."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        @functools.wraps(function)
        def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
            is_inner = _stages.get() is not None
            with stage(label) if is_inner else _display(label, options.get("progress")):
                return function(*arguments, **options)

        return call

    return decorate


@contextmanager
def _display(label: str, asked: Any) -> Iterator[None]:
    stages, shown = [_Stage(label, None)], []
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    timer = None
    if asked:
        shown.append(_started(stages))
    elif asked is None and is_terminal:
        timer = Timer(PATIENCE, lambda: shown.append(_started(stages)))
        timer.start()
    token = _stages.set(stages)
    try:
        yield
    finally:
        _stages.reset(token)
        if timer:
            timer.cancel()
            timer.join()
        for live in shown:
            live.stop()


def _started(stages: list[_Stage]) -> Any:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    def lines() -> Table:
        table, now = Table.grid(padding=(0, 1)), time.monotonic()
        for each in stages[:1] + [x for x in stages[1:] if now - x.started > _BRIEF]:
            steps = f"step {each.done:,}" if each.done else ""
            count = steps if each.total is None else f"{each.done:,} of {each.total:,}"
            bar = ProgressBar(each.total, each.done, width=30, animation_time=now)
            table.add_row(each.label, bar, str(timedelta(seconds=int(now - each.started))), count)
        return table

    console = Console(stderr=True)
    live = Live(console=console, get_renderable=lines, transient=True, redirect_stdout=False)
    live.start(refresh=True)
    return live
