"""`streamrm plot`: one update as a picture, a GeoTIFF or GeoJSON."""

from pathlib import Path
from typing import Annotated

import typer

from streamrm.cli.options import Updates


def plot(
    updates: Updates = None,
    out: Annotated[Path, typer.Option(help="A .png, .svg, .pdf, .tif or .geojson file.")] = Path("map.png"),
    config: Annotated[
        Path | None, typer.Option(help="The configuration: adds stations and watch points.")
    ] = None,
    feed: Annotated[str | None, typer.Option(help="Which feed, if there are several.")] = None,
    at: Annotated[
        str | None, typer.Option(help="A time in the window to draw. Left out: the newest.")
    ] = None,
) -> None:
    """Draw one update's radio map.

    Example: streamrm plot updates.jsonl --config streamrm.toml --out map.png
    """
    from streamrm.cli.exporting import write_plot

    write_plot(updates, config, out, feed, at)


def register(app: typer.Typer) -> None:
    app.command()(plot)
