"""`streamrm plot` and `streamrm report`: from updates to a file."""

import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import msgspec

from streamrm.config.explain import nearest
from streamrm.config.load import load_config
from streamrm.errors import InputError
from streamrm.radiomap.exposure import ExposureReport
from streamrm.radiomap.geojson import hotspots_geojson, transmitters_geojson
from streamrm.radiomap.geotiff import encode_geotiff
from streamrm.radiomap.plot import encode_plot
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.reports.tables import load_feeds
from streamrm.service.loading import choose_feed, load_map, read_updates

_SUFFIXES = (".png", ".svg", ".pdf", ".tif", ".tiff", ".geojson")


def _load_feed(config_path: Path, name: str) -> Feed:
    config = load_config(config_path)
    choose_feed(config.feeds, name, str(config_path))
    return load_feeds(msgspec.structs.replace(config, feeds={name: config.feeds[name]}))[name]


def _write(path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _encode(update: Update, config: Path | None, out: Path) -> bytes:
    suffix = out.suffix.lower()
    if out.name.lower().endswith("transmitters.geojson"):  # as the route is named
        return msgspec.json.encode(transmitters_geojson(update))
    if suffix == ".geojson":
        return msgspec.json.encode(hotspots_geojson(update))
    if suffix in (".tif", ".tiff"):
        return encode_geotiff(update)
    return encode_plot(update, _load_feed(config, update.feed) if config else None, suffix[1:])


def write_plot(updates: str | None, config: Path | None, out: Path, feed: str | None, at: str | None) -> None:
    source = updates or config
    if source is None:
        raise InputError("give a file of updates, a redis:// URL, or --config to read from a running service")
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{out}: --out must end with one of {', '.join(_SUFFIXES)}")
    update = load_map(source, feed=feed, at=at).update
    _write(out, _encode(update, config, out))
    print(f"Wrote {out}: the window from {update.window_start}", file=sys.stderr)


def _narrowed(feed: Feed, names: Sequence[str]) -> Feed:
    known = [point.name for point in feed.watch]
    for name in names:
        if name not in known:
            raise InputError(f"feed {feed.name} has no watch point {name!r}: {nearest(name, known)}")
    return replace(feed, watch=tuple(point for point in feed.watch if not names or point.name in names))


def write_report(
    updates: str | None,
    config: Path,
    out: Path | None,
    feed: str | None,
    watch: Sequence[str],
    min_dbm: float | None,
) -> None:
    stream = read_updates(updates or config, feed)
    first = next(stream, None)
    if first is None:
        raise InputError("Redis no longer holds any of the feed's updates")
    chosen = _load_feed(config, first.feed)
    inputs = (config, Path(updates or config), chosen.config.stations, chosen.config.watch)
    if out and out.resolve() in (path.resolve() for path in inputs if path):
        raise InputError(f"{out}: --out names one of the inputs: choose another file")
    report = ExposureReport(_narrowed(chosen, watch), min_dbm)
    report.add(chain([first], stream))
    text = io.StringIO()
    report.write(text)
    if out is None or out == Path("-"):
        sys.stdout.buffer.write(text.getvalue().encode())
    else:
        _write(out, text.getvalue().encode())
