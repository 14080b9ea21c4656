"""`streamrm init`: a first configuration, from a station table."""

from pathlib import Path
from typing import Annotated

import typer


def init(
    stations: Annotated[
        Path, typer.Argument(help="A table of station, lat_deg and lon_deg, or STRF's sites.txt.")
    ],
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("streamrm.toml"),
    orbits: Annotated[
        list[str] | None, typer.Option(help="An element file, a URL or celestrak:GROUP. May be repeated.")
    ] = None,
    satellite: Annotated[
        list[str] | None,
        typer.Option(help="Keep only this catalogue number or name, where * is any text. May be repeated."),
    ] = None,
    reports: Annotated[Path | None, typer.Option(help="A file of reports to suit the feed to.")] = None,
    feed: Annotated[str, typer.Option(help="The feed's name, which is part of its topics.")] = "main",
    watch: Annotated[Path | None, typer.Option(help="A table of places to give the power at.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented configuration for a table of stations.

    Example: streamrm init stations.csv --orbits celestrak:starlink
    """
    from streamrm.cli.first_config import Choices, write_config

    choices = Choices(feed, stations, watch, reports, orbits or (), satellite or ())
    print(write_config(out, choices, force=force))


def register(app: typer.Typer) -> None:
    app.command()(init)
