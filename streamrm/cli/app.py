"""The `streamrm` program: gathers the commands and turns errors into exit statuses."""

import io
import pkgutil
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

import streamrm
from streamrm.cli import commands
from streamrm.errors import InputError, StreamrmError
from streamrm.terminal import printable


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"streamrm {streamrm.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Live radio maps of LEO satellites from ground stations' received power.

    Example: streamrm demo
    """


def build_app() -> typer.Typer:
    # Typer's own tracebacks print local variables, which may hold secrets.
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_options)
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale must not choke on a name or on "°"
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: printable(f"streamrm: {message}") + "\n"
    try:
        build_app()(prog_name="streamrm")
    except StreamrmError as error:
        print(f"streamrm: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
