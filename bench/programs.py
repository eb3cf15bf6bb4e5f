"""Every call of a compiled program that some work makes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from batchjax.inference.compiled import Program


@contextmanager
def around_programs(wrapper: Callable[..., Any]) -> Iterator[None]:
    """Call ``wrapper(run, program, arguments, named)`` in place of each. ``run()`` makes the
    call."""
    real = Program.__call__

    def call(program: Program, *arguments: Any, **named: Any) -> Any:
        return wrapper(lambda: real(program, *arguments, **named), program, arguments, named)

    with patch.object(Program, "__call__", call):
        yield
