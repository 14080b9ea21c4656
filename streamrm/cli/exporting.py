"""`streamrm plot` and `streamrm report`: from updates to a file."""

import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import msgspec

from streamrm.config.explain import nearest
from streamrm.config.load import load_config
from streamrm.config.named_files import named_files
from streamrm.errors import InputError
from streamrm.files.outputs import refuse_overwriting, write_whole
from streamrm.radiomap.exposure import ExposureReport
from streamrm.radiomap.geojson import hotspots_geojson, transmitters_geojson
from streamrm.radiomap.period import Period
from streamrm.radiomap.sightings import FinalNames
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.service.past import load_feed, open_history
from streamrm.service.storage.loading import load_map
from streamrm.terminal import printable

_SUFFIXES = (".png", ".svg", ".pdf", ".tif", ".tiff", ".geojson")


def tell_shortfall(feed: str, sentences: Sequence[str]) -> None:
    for sentence in sentences:
        print(printable(f"streamrm: feed {feed}: {sentence}"), file=sys.stderr)


def refuse_inputs(out: Path | None, updates: str | None, config: Path | None) -> None:
    """Refuses an output that is the file of updates, the configuration, or a file that it names."""
    named = named_files(load_config(config), config) if config else []
    refuse_overwriting([out], [Path(updates) if updates else None, *named])


def _encode(update: Update, config: Path | None, out: Path) -> bytes:
    suffix = out.suffix.lower()
    if out.name.lower().endswith("transmitters.geojson"):  # as the route is named
        return msgspec.json.encode(transmitters_geojson(update))
    if suffix == ".geojson":
        return msgspec.json.encode(hotspots_geojson(update))
    if suffix in (".tif", ".tiff"):
        from streamrm.radiomap.geotiff import encode_geotiff

        return encode_geotiff(update)
    from streamrm.radiomap.plot import encode_plot  # both are slow to load, and the lists need neither

    feed = load_feed(load_config(config), update.feed, str(config)) if config else None
    return encode_plot(update, feed, suffix[1:])


def write_plot(updates: str | None, config: Path | None, out: Path, feed: str | None, at: str | None) -> None:
    source = updates or config
    if source is None:
        raise InputError("give a file of updates, a redis:// URL, or --config to read from a service")
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{out}: --out must end with one of {', '.join(_SUFFIXES)}")
    refuse_inputs(out, updates, config)
    update = load_map(source, feed=feed, at=at).update
    write_whole(out, _encode(update, config, out))
    print(f"Wrote {out}: the window from {update.window_start}", file=sys.stderr)


def narrowed(feed: Feed, names: Sequence[str]) -> Feed:
    """With only these watch points, if any are named."""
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
    period: Period,
) -> None:
    refuse_inputs(out, updates, config)
    with open_history(updates or config, feed) as history:
        chosen = load_feed(load_config(config), history.name, str(config))
        report = ExposureReport(narrowed(chosen, watch), min_dbm)
        report.add(map(FinalNames(history.sightings(chosen, period)).renamed, history.updates(period)))
        tell_shortfall(chosen.name, [report.coverage_sentence(), *history.shortfall(period).sentences()])
    text = io.StringIO()
    report.write(text)
    if out is None or out == Path("-"):
        sys.stdout.buffer.write(text.getvalue().encode())
    else:
        write_whole(out, text.getvalue().encode())
