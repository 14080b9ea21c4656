"""`streamrm init`: a first configuration, from a station table."""

import json
import math
import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from streamrm.cli.first_orbits import default_source, is_file, judge_list, read_list
from streamrm.config.feed import FeedConfig
from streamrm.config.inputs import InputConfig
from streamrm.config.load import FEED_NAME
from streamrm.errors import InputError
from streamrm.files.outputs import refuse_overwriting, write_whole
from streamrm.pipeline.density import STATIONS_PER_BEAM, TYPICAL_RANGE_KM, enclosing_bbox, measure_density
from streamrm.quoting import shown
from streamrm.reports.placement import outlier_warnings, outlying
from streamrm.reports.records import Feed, Station
from streamrm.reports.survey import FeedSurvey, survey_reports
from streamrm.reports.tables import is_strf_sites, read_stations, read_watch
from streamrm.sky.geometry import BoundingBox

_WIDTH_DEG = (4.0, 20.0)
_MARGIN_DEG = 0.05
_WIDE_MARGIN_DEG = 1.5
_FEWEST_FOR_BEAMS = 2 * STATIONS_PER_BEAM  # some must be outside a beam to show where it ends
_WORLD = (-180.0, -90.0, 180.0, 90.0)

_TEMPLATE = """\
# streamrm. Paths are relative to this file, and docs/configuration.md lists every key.

[orbits]
# Element files in any format, URLs, or a CelesTrak group such as "celestrak:starlink".
sources = [{sources}]
{include}  # only these: catalogue numbers, and names where * is any text

# A feed is one region on one channel. Its stations publish, with QoS 1, to
#   streamrm/reports/{feed}/<station>   {{"time": "2026-06-20T12:00:00.250Z", "rss_dbm": -97.2}}
# and may add "frequency_hz", or send it in place of the power.
[feeds.{feed_key}]
bbox = {bbox}  # west, south, east, north; west > east crosses 180°
stations = {stations}
{watch}  # places to give the power at: name, lat_deg, lon_deg, alt_m
{method}
lateness_s = 2.0  # how long a window waits for slower stations
# hotspot_dbm = -103.0  # alert where the power above the floor passes this

# Only for other people's formats and for spreadsheets; see docs/inputs.md.
{input}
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
window_s = 5.0  # one update a window; a pass lasts minutes
min_elevation_deg = 0.0  # a pass is followed from horizon to horizon
pattern = "wide"  # names satellites from their passes; mapping beams takes power from a dense network
# alerts.stale_s = 86400.0  # for stations that are silent between passes"""


class _Choices(NamedTuple):
    """The command line's."""

    feed: str
    stations: Path
    watch: Path | None
    reports: Path | None
    sources: Sequence[str]
    satellites: Sequence[str]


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

    choices = _Choices(feed, stations, watch, reports, orbits or (), satellite or ())
    print(_write_config(out, choices, force=force))


class _Heard(NamedTuple):
    path: Path
    survey: FeedSurvey
    is_tinygs: bool


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too, but JSON lets the delete character through."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _path_from(out: Path, path: Path) -> str:
    """Relative where the two lie near each other, so that their folder can move."""
    relative = Path(os.path.relpath(path.resolve(), out.resolve().parent))
    return _quoted((path.resolve() if relative.parts.count("..") > 2 else relative).as_posix())


def _survey(path: Path, feed: str, stations: dict[str, Station]) -> _Heard:
    """TinyGS's packets are known by having frequencies that only its mapping reads."""

    def read(mapping: InputConfig) -> _Heard:
        feeds = {feed: Feed(feed, FeedConfig(bbox=_WORLD, input=mapping), stations)}
        return _Heard(path, survey_reports(path, feeds).feeds[feed], mapping.format == "tinygs")

    try:
        heard = read(InputConfig())
    except InputError:
        with suppress(InputError):
            return read(InputConfig(format="tinygs"))
        raise
    if not heard.survey.frequencies and (packets := read(InputConfig(format="tinygs"))).survey.frequencies:
        return packets
    return heard


def _hear(choices: _Choices, stations: dict[str, Station]) -> _Heard | None:
    if choices.reports is None:
        if not choices.stations.is_file():  # a pipe has been read already
            return None
        with suppress(InputError):  # a file of reports with places is its own station table
            return _survey(choices.stations, choices.feed, stations)
        return None
    try:
        return _survey(choices.reports, choices.feed, stations)
    except InputError as error:
        raise InputError(
            f"{error}\nIf the file needs a setting, or has other feeds, run init without --reports, edit the "
            "configuration, and try the file with `streamrm check --reports`"
        ) from None


def _beam_method(stations: list[Station]) -> str | None:
    """None where the stations are too few, too far apart or too close together to map beams."""
    density = measure_density(stations, enclosing_bbox(stations, _MARGIN_DEG))
    if density is None or len(stations) < _FEWEST_FOR_BEAMS:
        return None
    seen_deg = density.narrowest_deg(TYPICAL_RANGE_KM)
    if seen_deg > _WIDTH_DEG[1] or density.extent_km < TYPICAL_RANGE_KM * math.radians(_WIDTH_DEG[0]):
        return None
    return _BEAMS.format(widths=list(_WIDTH_DEG), seen_deg=seen_deg)


def _site_table(sites: list[Station]) -> str:
    rows = (f"{site.name},{site.lat_deg},{site.lon_deg},{site.alt_m}\n" for site in sites)
    return "station,lat_deg,lon_deg,alt_m\n" + "".join(rows)


def _write(files: dict[Path, str], inputs: list[Path | None], *, force: bool) -> None:
    refuse_overwriting(files, inputs)
    for path in files:
        if os.path.lexists(path) and not force:
            raise InputError(f"{path} exists: choose another --out, or replace it with --force")
    for path, text in reversed(files.items()):  # the configuration last, once what it names is there
        try:
            write_whole(path, text.encode())
        except UnicodeError as error:
            raise InputError(f"{path}: cannot be written: {error}") from None


def _text(
    out: Path, choices: _Choices, include: list[int | str], bbox: BoundingBox, method: str, *, is_tinygs: bool
) -> str:
    feed_key = _quoted(choices.feed) if "." in choices.feed else choices.feed
    entries = ", ".join(_quoted(each) if isinstance(each, str) else str(each) for each in include)
    return _TEMPLATE.format(
        sources=", ".join(_path_from(out, Path(s)) if is_file(s) else _quoted(s) for s in choices.sources),
        include=f"include = [{entries}]" if include else '# include = ["TIANQI*", 25338]',
        feed=choices.feed,
        feed_key=feed_key,
        bbox=list(bbox),
        stations=_path_from(out, choices.stations),
        watch=f"watch = {_path_from(out, choices.watch)}" if choices.watch else '# watch = "watch.csv"',
        method=method,
        input=f'[feeds.{feed_key}.input]\nformat = "tinygs"' if is_tinygs else f"# [feeds.{feed_key}.input]",
    )


def _write_config(out: Path, choices: _Choices, *, force: bool) -> str:
    """Returns what to tell the user."""
    if not FEED_NAME.fullmatch(choices.feed):
        raise InputError(
            f"--feed {shown(choices.feed)}: use up to 64 of the letters a to z, digits, _, - and ."
        )
    table = read_stations(choices.stations)
    if choices.watch:
        read_watch(choices.watch)
    inputs = [choices.stations, choices.watch, choices.reports, *map(Path, choices.sources)]
    heard = _hear(choices, table)
    stations, files = list(table.values()), {}
    notes = [f"{heard.path} has {heard.survey}."] if heard else []
    if choices.stations.is_file() and is_strf_sites(choices.stations):
        if heard:
            stations = [site for site in stations if site.name in heard.survey.stations]
            choices = choices._replace(stations=out.parent / f"{out.stem}-stations.csv")
            files[choices.stations] = _site_table(stations)
            notes.append(f"Wrote {choices.stations}, with the sites that were heard.")
        else:
            notes.append(
                f"The feed has all {len(table):,} sites: --reports FILE.dat keeps those that were heard."
            )
    far = outlying(stations)
    near = [station for station in stations if station.name not in far]
    beams = None if heard and not heard.survey.powers else _beam_method(near)
    notes += [f"Warning: {warning}" for warning in outlier_warnings(stations)]
    notes += ["The box is drawn around the other stations."] * bool(far and beams)
    include = read_list(choices.satellites)
    choices = choices._replace(
        sources=choices.sources or [default_source(wide=not beams, listed=bool(include))]
    )
    notes += judge_list(choices.sources, include, wide=not beams)
    bbox = enclosing_bbox(near, _MARGIN_DEG) if beams else enclosing_bbox(stations, _WIDE_MARGIN_DEG)
    text = _text(out, choices, include, bbox, beams or _PASSES, is_tinygs=bool(heard and heard.is_tinygs))
    _write({out: text} | files, inputs, force=force)
    task = "maps beams" if beams else "names satellites from their passes"
    check = ["streamrm", "check", "--config", str(out), *(["--reports", str(heard.path)] if heard else [])]
    return "\n".join([f"Wrote {out}: feed {choices.feed} {task}.", *notes, f"Next: {shlex.join(check)}"])


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(init)
