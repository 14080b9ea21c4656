"""The `streamrm` program: loads the command that was asked for, and turns errors into exit statuses."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Annotated

import typer

import streamrm
from streamrm.errors import InputError, StreamrmError
from streamrm.quoting import printable

# Each is a module of `commands`. Together they take seconds to import, so the list in --help is kept here.
COMMANDS = {
    "demo": "Watch the service name satellites from simulated power.",
    "init": "Write a configuration for a table of stations.",
    "check": "Check a configuration, its tables and its orbits.",
    "replay": "Turn a file of reports into updates, with no server.",
    "run": "Turn reports from MQTT into updates in Redis.",
    "rerun": "Make the service estimate its next window from nothing.",
    "sensor": "Publish what a spectrum scanner measures.",
    "publish": "Play a file of reports into the broker.",
    "simulate": "Simulate beams and the stations' reports.",
    "plot": "Draw one update's radio map.",
    "report": "List when each source reached a watch point.",
    "sightings": "List what was on the air, under its final name.",
    "evidence": "Write a report to send to an operator.",
    "verify": "Replay an evidence report, and check its claim.",
    "export": "Write the stored reports to a file.",
    "hooks": "Try the hooks, and list or re-send their dead letters.",
    "mutes": "Mute some alerts for a while.",
}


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


def build_app(loaded: Collection[str] = COMMANDS) -> typer.Typer:
    """The program with the `loaded` commands. The others are only listed."""
    # Typer's own tracebacks print local variables, which may hold secrets.
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_options)
    for name, summary in COMMANDS.items():
        if name in loaded:
            import_module(f"streamrm.cli.commands.{name}").register(app)
        else:
            app.command(name, short_help=summary)(lambda: None)
    return app


@contextmanager
def _quick_start() -> Iterator[None]:
    """Loading is most of the time of `sightings`: spare it idle threads and vain collections."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def main() -> None:
    """Exits with 2 for bad input, and with 1 for any other error that has a message."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale must not choke on a name or on "°"
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: printable(f"streamrm: {message}") + "\n"
    asked = [word for word in sys.argv[1:] if word in COMMANDS][:1]
    try:
        with _quick_start() if asked == ["sightings"] else nullcontext():
            build_app(asked)(prog_name="streamrm")
    except StreamrmError as error:
        print(f"streamrm: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:  # while the command loads
        sys.exit(128 + signal.SIGINT)
