"""The station and watch tables."""

import logging
import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import cache
from itertools import islice
from pathlib import Path
from typing import TypeVar

from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.files.table import Header, Table, column_key
from streamrm.files.text import open_input, read_text, split_lines, stream_lines
from streamrm.limits import MAX_STATIONS, MAX_TABLE_BYTES, MAX_TABLE_LINES, MAX_WATCH_POINTS
from streamrm.reports import strf
from streamrm.reports.fields import ALT_NAMES, LAT_NAMES, LON_NAMES, STATION_NAMES
from streamrm.reports.outcomes import Unusable, shown
from streamrm.reports.records import Feed, Station, WatchPoint
from streamrm.reports.values import is_blank, read_name, read_number, read_position, read_power_dbm, within

_Place = TypeVar("_Place", Station, WatchPoint)
_log = logging.getLogger(__name__)
_MAX_FAULTS = 10
_HEAD_LINES = 50
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
_OPTIONAL: dict[str, Callable[[str], float]] = {
    "gain_db": lambda cell: within(read_number(cell, "gain_db", "dB"), "gain_db", -200, 200),
    "floor_dbm": lambda cell: read_power_dbm(cell, what="floor_dbm"),
    "threshold_dbm": lambda cell: read_power_dbm(cell, what="threshold_dbm"),
}


def load_feeds(config: Config) -> dict[str, Feed]:
    stations, watch = cache(read_stations), cache(read_watch)  # feeds often share their tables
    return {
        name: Feed(
            name,
            feed,
            stations(feed.stations, feed.input.encoding) if feed.stations else {},
            watch(feed.watch, feed.input.encoding) if feed.watch else (),
        )
        for name, feed in config.feeds.items()
    }


def read_stations(path: Path, encoding: str | None = None) -> dict[str, Station]:
    stations = _read_places(path, encoding, Station, (*STATION_NAMES, "name", "id"), MAX_STATIONS)
    if not stations:
        raise InputError(f"{path}: the table has no stations: add a row for each")
    return stations


def is_strf_sites(path: Path) -> bool:
    """That list has observers all over the world, of whom a recording has few."""
    with open_input(path) as file:
        return strf.are_sites(list(islice(stream_lines(file, str(path), MAX_TABLE_BYTES), _HEAD_LINES)))


def read_watch(path: Path, encoding: str | None = None) -> tuple[WatchPoint, ...]:
    return tuple(_read_places(path, encoding, WatchPoint, ("name", "point", "id"), MAX_WATCH_POINTS).values())


def _read_places(
    path: Path, encoding: str | None, kind: type[_Place], names: tuple[str, ...], limit: int
) -> dict[str, _Place]:
    text = read_text(path, MAX_TABLE_BYTES, encoding)
    if max(text.count("\n"), text.count("\r")) > MAX_TABLE_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_TABLE_LINES:,} lines")
    header, rows = _rows(split_lines(text), path, names)
    _warn_of_near_misses(header, kind, path)
    read = _row_reader(header, kind, names)
    places: dict[str, _Place] = {}
    faults: list[str] = []
    for line, cells in rows:
        try:
            if isinstance(cells, str):
                raise Unusable(cells)
            if _TOTAL.fullmatch(cells[header.find(*names) or 0].strip()):
                _log.warning("%s, line %d: left out, as a spreadsheet's row of totals", path, line)
                continue
            place = read(cells)
            if places.setdefault(place.name, place) != place:
                raise Unusable(f"{shown(place.name)} is listed twice with different values: rename one")
        except Unusable as error:
            faults.append(f"{path}, line {line}: {error}")
        if len(places) > limit:
            raise InputError(f"{path}: more than the limit of {limit:,} rows: split the region into feeds")
        if len(faults) == _MAX_FAULTS:
            break
    if faults:
        raise InputError("\n".join(faults))
    return places


def _rows(
    lines: list[str], path: Path, names: tuple[str, ...]
) -> tuple[Header, Iterable[tuple[int, list[str] | str]]]:
    if strf.are_sites(lines[:_HEAD_LINES]):
        return Header((names[0], "lat_deg", "lon_deg", "alt_m"), str(path)), strf.site_rows(lines)
    if strf.are_measurements(lines[:_HEAD_LINES]):
        raise InputError(
            f"{path}: these are STRF's measurements, which give no places: the table is STRF's sites.txt, "
            "as in `streamrm init sites.txt --reports FILE.dat`"
        )
    needed = (names, LAT_NAMES, LON_NAMES)
    table = Table(lines, str(path), lambda header: [n[0] for n in needed if not header.has(*n)])
    return table.header, table


def _warn_of_near_misses(header: Header, kind: type[_Place], path: Path) -> None:
    """An unread column is usually a note, but may be an optional one misspelt or in other units."""
    absent = [key for key in kind.__struct_fields__ if key in _OPTIONAL and not header.has(key)]
    for key in absent + ["alt_m"] * (not header.has(*ALT_NAMES)):
        stem = key.partition("_")[0]
        near = [name for name in header.names if column_key(name).startswith(stem)]
        for name in near[:1] or get_close_matches(key, [name[:60] for name in header.names], 1, 0.8):
            _log.warning("%s: the column %s is not read: is it meant to be %s?", path, shown(name), key)


def _row_reader(header: Header, kind: type[_Place], names: tuple[str, ...]) -> Callable[[list[str]], _Place]:
    columns = [header.find(*options) for options in (names, LAT_NAMES, LON_NAMES, ALT_NAMES)]
    optional = {key: header.find(key) for key in kind.__struct_fields__ if key in _OPTIONAL}

    def read(cells: list[str]) -> _Place:
        name, lat, lon, alt = (None if column is None else cells[column] for column in columns)
        known = {
            key: _OPTIONAL[key](cells[column])
            for key, column in optional.items()
            if column is not None and not is_blank(cells[column])
        }
        return kind(read_name(name, names[0]), *read_position(lat, lon, alt), **known)

    return read
