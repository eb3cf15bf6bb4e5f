"""What every command shares: its flags, output, errors and exit statuses.

``@analysis(flags)`` adds a table of flags to a command, and passes those that the user gave as its
argument ``options``.
"""

from __future__ import annotations

import inspect
import os
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from batchjax.cli._flags import Flags
from batchjax.errors import BatchjaxError, EstimationError
from batchjax.report.labels import printable

if TYPE_CHECKING:
    from batchjax.inference.result import Result

Function = Callable[..., Any]
Options = dict[str, Any]

BUG, BAD_INPUT, NO_ESTIMATE, INTERRUPTED, BROKEN_PIPE = 1, 2, 3, 130, 141


def say(text: str) -> None:
    """Print to standard output, with control characters made visible."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text, lines=True).encode(encoding, "backslashreplace").decode(encoding))


def tell(text: str) -> None:
    """Print to standard error, with control characters made visible."""
    print(printable(text, lines=True), file=sys.stderr)


def show(result: Result, *, json: bool = False) -> None:
    """Print a result, with its warnings on standard error. Exit 3 if it did not converge."""
    from batchjax.report.text import summary

    say(result.to_json() if json else summary(result, warnings=False))
    sys.stdout.flush()
    for warning in result.warnings:
        tell(f"warning: {warning}")
    if not result.converged:
        tell("error: the analysis did not converge, so its estimates are not to be trusted")
        raise typer.Exit(NO_ESTIMATE)


@dataclass(frozen=True)
class _Output:
    json: bool
    out: Path | None
    force: bool

    def deliver(self, result: Result) -> None:
        # Saving comes first so that a closed pipe cannot prevent it, and a full disk must not
        # cost the printed result either.
        try:
            if self.out is not None:
                result.save(self.out, force=self.force)
                tell(f"Wrote {self.out / 'report.html'}, with the result, tables and plots.")
        except Exception:
            say(result.to_json() if self.json else result.summary())
            raise
        show(result, json=self.json)


def _output(
    json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the result, CSV tables, plots and report here."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a result in --out.")] = False,
) -> _Output:
    if out is not None:
        from batchjax.report.folder import check

        check(out, force=force)
    return _Output(json, out, force)


def _debug(
    debug: Annotated[bool, typer.Option("--debug", help="Show an error's traceback.")] = False,
) -> bool:
    return debug


def plain(flags: Flags | None = None) -> Callable[[Function], Function]:
    """Make a command that prints for itself. It gains ``--debug`` and the exit statuses."""
    return lambda function: _command(function, flags or {}, delivers=False)


def analysis(flags: Flags) -> Callable[[Function], Function]:
    """Make a command of a function that returns a Result: adds ``--json``, ``--out``, ..."""
    return lambda function: _command(function, flags, delivers=True)


def _parameters(function: Function) -> list[inspect.Parameter]:
    """A function's parameters with their annotations evaluated, but for ``options``."""

    def resolve(annotation: Any) -> Any:
        return eval(annotation, function.__globals__) if isinstance(annotation, str) else annotation

    return [
        parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=resolve(parameter.annotation))
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "options"
    ]


def _command(function: Function, flags: Flags, *, delivers: bool) -> Function:
    parts: list[Function] = [function, _output, _debug] if delivers else [function, _debug]
    taken = {part: _parameters(part) for part in parts}

    def command(**given: Any) -> None:
        def call(part: Function, **more: Any) -> Any:
            return part(**{each.name: given[each.name] for each in taken[part]}, **more)

        try:
            output = call(_output) if delivers else None
            options = {name: given[name] for name in flags if given[name] is not None}
            result = call(function, options=options) if flags else call(function)
            if output is not None:
                output.deliver(result)
            sys.stdout.flush()
        except (typer.Exit, typer.Abort, typer.BadParameter):
            raise
        except (Exception, KeyboardInterrupt) as error:
            raise typer.Exit(_report(error, debug=call(_debug))) from None

    kind = inspect.Parameter.KEYWORD_ONLY
    tabled = [inspect.Parameter(x, kind, default=None, annotation=flags[x]) for x in flags]
    merged = [*taken[function], *tabled, *(each for part in parts[1:] for each in taken[part])]
    command.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
    command.__annotations__ = {flag.name: flag.annotation for flag in merged}
    command.__doc__ = function.__doc__
    return command


def _report(error: BaseException, *, debug: bool) -> int:
    """Tell the user what went wrong, and choose the exit status."""
    if isinstance(error, BrokenPipeError):
        # Python flushes standard output again at exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    if debug:
        traceback.print_exception(error)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    for description in getattr(error, "__notes__", ()) if isinstance(error, BatchjaxError) else ():
        tell(description)
    if isinstance(error, BatchjaxError):
        tell(f"error: {error}")
        return NO_ESTIMATE if isinstance(error, EstimationError) else BAD_INPUT
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        tell(f"error: {place}{error.strerror or error}")
        return BAD_INPUT
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        tell("error: the analysis ran out of memory")
        return NO_ESTIMATE
    tell(f"error: unexpected {type(error).__name__}: {error}")
    if not debug:
        tell("This is a fault in batchjax. Run again with --debug to see where it arose.")
    return BUG
