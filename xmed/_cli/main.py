"""The `xmed` command: its subcommands, and how errors and warnings reach the user."""

from __future__ import annotations

import atexit
import functools
import gc
import io
import sys
import warnings
from typing import Any

import click

from xmed._cli.cohorts import info, ingest, simulate
from xmed._cli.compare import estimate, screen, test
from xmed._cli.help import with_help
from xmed._core.errors import InputError, XmedWarning
from xmed._report.text import printable
from xmed._version import __version__


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["xmed.arguments"] = list(args)  # for the reports
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", XmedWarning)
            warnings.showwarning = functools.partial(_show_warning, ctx, set())
            try:
                return super().invoke(ctx)
            except InputError as error:
                raise _BadInput(printable(str(error))) from None


def _show_warning(
    context: click.Context, shown: set[str], message: Warning | str, *_: Any, **__: Any
) -> None:
    if str(message) in shown:  # reading a covariate and adjusting for it may raise one doubt
        return
    shown.add(str(message))
    click.echo(f"Warning: {printable(str(message))}", err=True)
    if getattr(message, "_has_detail", False) and context.invoked_subcommand != "info":
        click.echo(
            "For details, run xmed info on the store, or on the files as read here.", err=True
        )


@click.group(
    "xmed",
    cls=_Commands,
    commands=[with_help(each) for each in (test, estimate, screen, ingest, info, simulate)],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="xmed")
def main() -> None:
    """Compare groups whose subjects were each measured a few times, on their own schedules.

    \b
    Do the groups differ, and when?  xmed test
    By how much?                     xmed estimate
    In which outcomes?               xmed screen

    After a command, -h shows its essential options and examples, and --help all of them.
    """


def run() -> None:
    """The entry point of a process that is xmed's alone."""
    # Searching freshly imported libraries for garbage takes a fifth of a small test's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):  # a label need not fit the terminal's encoding
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    main(prog_name="xmed")
