"""`streamrm plot`: one update as a picture, a GeoTIFF or GeoJSON."""

import sys
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from streamrm.cli.past import Updates, refuse_inputs
from streamrm.config.load import load_config
from streamrm.errors import InputError
from streamrm.files.outputs import write_whole
from streamrm.radiomap.geojson import hotspots_geojson, transmitters_geojson
from streamrm.radiomap.update import Update
from streamrm.service.storage.loading import load_feed, load_map

_SUFFIXES = (".png", ".svg", ".pdf", ".tif", ".tiff", ".geojson")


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

    source = updates or config
    if source is None:
        raise InputError("give a file of updates, a redis:// URL, or --config to read from a service")
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{out}: --out must end with one of {', '.join(_SUFFIXES)}")
    refuse_inputs(out, updates, config)
    update = load_map(source, feed=feed, at=at).update
    write_whole(out, _encode(update, config, out))
    print(f"Wrote {out}: the window from {update.window_start}", file=sys.stderr)


def _encode(update: Update, config: Path | None, out: Path) -> bytes:
    suffix = out.suffix.lower()
    if out.name.lower().endswith("transmitters.geojson"):  # as the route is named
        return msgspec.json.encode(transmitters_geojson(update))
    if suffix == ".geojson":
        return msgspec.json.encode(hotspots_geojson(update))
    if suffix in (".tif", ".tiff"):
        from streamrm.radiomap.geotiff import encode_geotiff

        return encode_geotiff(update)
    from streamrm.radiomap.plot import encode_plot  # both are slow to load

    feed = load_feed(load_config(config), update.feed, str(config)) if config else None
    return encode_plot(update, feed, suffix[1:])


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(plot)
