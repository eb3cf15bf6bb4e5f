"""Finds the commands, and runs one."""

import pkgutil
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from batchjax._version import __version__

_FIRST = ("fit", "compare", "robust", "open", "closed", "petersen", "simulate", "study", "design")


def command_names() -> list[str]:
    """The commands, in the order in which ``--help`` lists them."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    found = [module.name.replace("_", "-") for module in modules if module.name[0] != "_"]
    return [name for name in dict.fromkeys([*_FIRST, *found]) if name in found]


def run(arguments: Sequence[str]) -> int:
    """Run one command line in this process, and return its exit status."""
    names = command_names()
    if arguments and arguments[0] in names:
        names = [arguments[0]]
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        # Plain help: rich is slow to import, and would read "phi[7]=1" as markup.
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in names:
        app.command(name)(import_module(f"batchjax.cli.{name.replace('-', '_')}").command)
    try:
        typer.main.get_command(app).main(list(arguments), prog_name="batchjax")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"batchjax {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Estimate survival and abundance from mark-recapture data.

    Exit status: 0 for a result, 2 for bad input or usage, 3 where no trustworthy estimate was
    reached.
    """
