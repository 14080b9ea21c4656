"""The work of `streamrm init`."""

import json
import math
import os
import shlex
from pathlib import Path

from streamrm.config.load import FEED_NAME
from streamrm.config.orbits import source_url
from streamrm.errors import InputError
from streamrm.pipeline.density import TYPICAL_RANGE_KM, enclosing_bbox, measure_density
from streamrm.reports.outcomes import shown
from streamrm.reports.records import Station
from streamrm.reports.tables import read_stations, read_watch

_WIDTH_DEG = (4.0, 20.0)
_MARGIN_DEG = 0.05
_WIDE_MARGIN_DEG = 1.5

_TEMPLATE = """\
# streamrm. Paths are relative to this file, and docs/configuration.md lists every key.

[orbits]
# Element files in any format, URLs, or a CelesTrak group such as "celestrak:starlink".
sources = [{sources}]

# A feed is one region on one channel. Its stations publish, with QoS 1, to
#   streamrm/reports/{feed}/<station>   {{"time": "2026-06-20T12:00:00.250Z", "rss_dbm": -97.2}}
[feeds.{feed_key}]
bbox = {bbox}  # west, south, east, north; west > east crosses 180°
stations = {stations}
{watch}  # places to give the power at: name, lat_deg, lon_deg, alt_m
{method}
lateness_s = 2.0  # how long a window waits for slower stations
# hotspot_dbm = -103.0  # alert where the power above the floor passes this

# Only for other people's formats and for spreadsheets; see docs/inputs.md.
# [feeds.{feed_key}.input]
# time_zone = "UTC"  # of times that name none

# Without these two, streamrm starts its own broker and Redis server, which only this machine can reach.
# [mqtt]
# url = "mqtt://127.0.0.1:1883"
# [redis]
# url = "redis://127.0.0.1:6379/0"

[http]
listen = "127.0.0.1:8470"  # the map, the API and /metrics

# Where alerts go; see docs/alerts.md.
# [[hooks]]
# type = "webhook"
# url = "http://127.0.0.1:9000/alerts"
"""
_BEAMS = """\
window_s = 1.0  # one update a window; no shorter than the time between a station's reports
min_elevation_deg = 25.0  # lower satellites are not candidates
pattern = "auto"  # the beams' shape, chosen by the evidence
width_deg = {widths}  # full half-power width; these stations see beams from about {seen_deg:.1f}°"""
_PASSES = """\
window_s = 5.0  # one update a window; no shorter than the time between a station's reports
min_elevation_deg = 0.0  # lower satellites are not candidates
pattern = "wide"  # the stations are too few or far apart for beams, so satellites are named from passes"""


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too, but JSON lets the delete character through."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _path_from(out: Path, path: Path) -> str:
    """Relative where the two lie near each other, so that their folder can move."""
    relative = Path(os.path.relpath(path.resolve(), out.resolve().parent))
    return _quoted((path.resolve() if relative.parts.count("..") > 2 else relative).as_posix())


def _source_from(out: Path, source: str) -> str:
    try:
        if source_url(source):
            return _quoted(source)
    except ValueError as error:
        raise InputError(f"--orbits: {str(error).removeprefix('sources: ')}") from None
    if not Path(source).is_file():
        raise InputError(f"--orbits {source}: no such file; a CelesTrak group is written celestrak:starlink")
    return _path_from(out, Path(source))


def _region_and_method(stations: list[Station]) -> tuple[list[float], str]:
    bbox = enclosing_bbox(stations, _MARGIN_DEG)
    density = measure_density(stations, bbox)
    seen_deg = density.narrowest_deg(TYPICAL_RANGE_KM) if density else math.inf
    beam_km = TYPICAL_RANGE_KM * math.radians(_WIDTH_DEG[0])
    if density is None or seen_deg > _WIDTH_DEG[1] or density.extent_km < beam_km:
        return list(enclosing_bbox(stations, _WIDE_MARGIN_DEG)), _PASSES
    return list(bbox), _BEAMS.format(widths=list(_WIDTH_DEG), seen_deg=seen_deg)


def write_config(
    out: Path, feed: str, stations_path: Path, watch_path: Path | None, sources: list[str], *, force: bool
) -> str:
    """Returns what to tell the user."""
    if not FEED_NAME.fullmatch(feed):
        raise InputError(f"--feed {shown(feed)}: use up to 64 of the letters a to z, digits, _, - and .")
    stations = list(read_stations(stations_path).values())
    if watch_path:
        read_watch(watch_path)
    bbox, method = _region_and_method(stations)
    text = _TEMPLATE.format(
        sources=", ".join(_source_from(out, source) for source in sources),
        feed=feed,
        feed_key=_quoted(feed) if "." in feed else feed,
        bbox=bbox,
        stations=_path_from(out, stations_path),
        watch=f"watch = {_path_from(out, watch_path)}" if watch_path else '# watch = "watch.csv"',
        method=method,
    )
    try:
        data = text.encode()
        with out.open("wb" if force else "xb") as file:
            file.write(data)
    except FileExistsError:
        raise InputError(f"{out} exists: choose another --out, or replace it with --force") from None
    except (OSError, UnicodeError) as error:
        raise InputError(f"{out}: cannot be written: {error}") from None
    task = "names satellites from their passes" if method is _PASSES else "maps beams"
    return f"Wrote {out}: feed {feed} {task}.\nNext: streamrm check --config {shlex.quote(str(out))}"
