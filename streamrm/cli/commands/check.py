"""`streamrm check`: whether a configuration will work, before it is run."""

from pathlib import Path
from typing import Annotated

import typer


def check(
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    at: Annotated[
        str | None, typer.Option(help="Judge the orbits at this time, such as 2026-06-20T12:00:00Z, not now.")
    ] = None,
    reports: Annotated[
        Path | None, typer.Option(help="A file of reports to try. Its time serves unless --at is given.")
    ] = None,
) -> None:
    """Check the configuration, its tables and orbits, and whether the network is dense enough.

    Example: streamrm check --config streamrm.toml
    """
    from streamrm.cli.checking import run_check

    run_check(config, at, reports)


def register(app: typer.Typer) -> None:
    app.command()(check)
