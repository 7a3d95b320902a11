"""The ``tiledinterp`` command. The subcommands are thin, and import the library only when they run."""

from __future__ import annotations

import atexit
import gc
from typing import Annotated

import typer

from tiledinterp._version import __version__
from tiledinterp.cli import (
    compile,
    cv,
    demo,
    export,
    grid,
    info,
    listings,
    methods,
    plot,
    predict,
    regrid,
    remote,
    run,
    serve,
)
from tiledinterp.cli.allocator import keep_freed_memory
from tiledinterp.cli.console import guarded
from tiledinterp.cli.help import GroupedHelp
from tiledinterp.cli.signals import watch_signals

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command(cls=GroupedHelp)(guarded(grid.grid))
for command in (
    run.run,
    cv.cv,
    predict.predict,
    listings.outliers,
    listings.offsets,
    regrid.regrid,
    info.info,
    plot.plot,
    export.export,
    methods.methods,
    compile.compile,
    demo.demo,
    serve.serve,
    serve.token,
    remote.submit,
    remote.jobs,
    remote.cancel,
):
    app.command()(guarded(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.", callback=_print_version)] = False,
) -> None:
    """Turn scattered measurements into regular grids."""


def main() -> None:
    """Run the command line."""
    watch_signals()
    keep_freed_memory()
    # Importing makes a million objects that live to the end. Searching them for garbage slows a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="tiledinterp")
