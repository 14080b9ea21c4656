"""The station and watch tables."""

import logging
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.files.table import Cut, Header, Row, Table
from streamrm.files.text import decode_text, open_input, read_bytes, split_lines, stream_lines
from streamrm.files.workbook import is_workbook, read_sheets
from streamrm.limits import MAX_STATIONS, MAX_TABLE_BYTES, MAX_TABLE_LINES, MAX_WATCH_POINTS
from streamrm.quoting import MOST_LISTED, shown
from streamrm.reports import strf
from streamrm.reports.outcomes import Unusable
from streamrm.reports.place_columns import NAMES, Place, PlaceColumns, missing_columns
from streamrm.reports.place_lists import is_json, read_place_list
from streamrm.reports.placement import placement_warnings
from streamrm.reports.records import Feed, Station, WatchPoint

Warn = Callable[[str], None]

_log = logging.getLogger(__name__)
_MAX_FAULTS = 10
_HEAD_LINES = 50
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
_COORDINATE = re.compile(r"-?\d{1,3}[.,]\d{2,}")
_LIMITS = {Station: MAX_STATIONS, WatchPoint: MAX_WATCH_POINTS}
_SHEET_WORDS = {Station: "station", WatchPoint: "watch"}


class _Listing(NamedTuple):
    """A table in any of its formats."""

    source: str
    header: Header
    rows: Callable[[], Iterable[Row]]
    row_noun: str = "line"


def load_feeds(config: Config, warn: Warn = _log.warning) -> dict[str, Feed]:
    """`warn` is told what looks wrong but can be used."""
    stations, watch = cache(read_stations), cache(read_watch)  # feeds often share their tables
    feeds = {
        name: Feed(
            name,
            feed,
            stations(feed.stations, feed.input.encoding, warn) if feed.stations else {},
            watch(feed.watch, feed.input.encoding, warn) if feed.watch else (),
        )
        for name, feed in config.feeds.items()
    }
    for feed in feeds.values():
        for warning in placement_warnings(feed):
            warn(f"feed {feed.name}: {warning}")
    return feeds


def read_stations(path: Path, encoding: str | None = None, warn: Warn = _log.warning) -> dict[str, Station]:
    """By name, from a table in any format. Raises InputError for bad rows, or if there are none."""
    stations = _read_places(path, encoding, Station, warn)
    if not stations:
        raise InputError(f"{path}: the table has no stations: add a row for each")
    return stations


def is_strf_sites(path: Path) -> bool:
    """That list has observers all over the world, of whom a recording has few."""
    with open_input(path) as file:
        if is_workbook(file.peek(8)):
            return False
        return strf.are_sites(list(islice(stream_lines(file, str(path), MAX_TABLE_BYTES), _HEAD_LINES)))


def read_watch(path: Path, encoding: str | None = None, warn: Warn = _log.warning) -> tuple[WatchPoint, ...]:
    """In the table's order, which may be empty. Raises InputError for bad rows."""
    return tuple(_read_places(path, encoding, WatchPoint, warn).values())


def _read_places(path: Path, encoding: str | None, kind: type[Place], warn: Warn) -> dict[str, Place]:
    listing = _open_listing(path, encoding, kind, warn)
    columns = PlaceColumns(listing.header, kind, loose=True)
    try:
        places, remarks = _read_rows(listing, columns, _LIMITS[kind])
    except InputError:
        if not columns.is_loose:
            raise
        columns = PlaceColumns(listing.header, kind, loose=False)  # its `elevation` may be no height
        places, remarks = _read_rows(listing, columns, _LIMITS[kind])
    remarks += [f"{listing.source}: {remark}" for remark in columns.near_misses()]
    if places and all(map(_COORDINATE.fullmatch, places)):
        remarks.append(
            f"{listing.source}: names such as {shown(next(iter(places)))} look like coordinates: has the "
            "header a word more than the rows have cells?"
        )
    if columns.coarse_locators:
        remarks.append(f"{listing.source}: a locator of four characters can be 100 km off: give six or more")
    for remark in remarks:
        warn(remark)
    return places


def _read_rows(
    listing: _Listing, columns: PlaceColumns[Place], limit: int
) -> tuple[dict[str, Place], list[str]]:
    """The places, and remarks on their rows. Raises InputError that lists the bad ones."""
    places: dict[str, Place] = {}
    faults: list[str] = []
    remarks: list[str] = []
    for number, cells in listing.rows():
        where = f"{listing.source}, {listing.row_noun} {number}"
        try:
            if isinstance(cells, str):
                raise Unusable(cells)
            if _TOTAL.fullmatch(cells[columns.name].strip()):
                remarks.append(f"{where}: left out, as a spreadsheet's row of totals")
                continue
            place = columns.read(cells)
            if isinstance(cells, Cut):
                remarks.append(f"{where}: the row of {shown(place.name)} {Cut.DOUBT}")
            if places.setdefault(place.name, place) != place:
                raise Unusable(f"{shown(place.name)} is listed twice with different values: rename one")
        except Unusable as error:
            faults.append(f"{where}: {error}")
        if len(places) > limit:
            raise InputError(
                f"{listing.source}: more than the limit of {limit:,} rows: split the region into feeds"
            )
        if len(faults) == _MAX_FAULTS:
            break
    if faults:
        raise InputError("\n".join(faults))
    return places, remarks[:_MAX_FAULTS]


def _open_listing(path: Path, encoding: str | None, kind: type[Place], warn: Warn) -> _Listing:
    data = read_bytes(path, MAX_TABLE_BYTES)
    if is_workbook(data):
        return _choose_sheet(read_sheets(data, str(path), MAX_TABLE_BYTES), path, kind, warn)
    text = decode_text(data, str(path), encoding)
    if is_json(text):
        header, rows = read_place_list(text, str(path))
        if rows and (lacking := missing_columns(header, kind)):
            found = ", ".join(map(shown, header.names[:MOST_LISTED])) or "none"
            raise InputError(f"{path}: no key for {' and '.join(lacking)}: its places have {found}")
        return _Listing(str(path), header, lambda: rows, "item")
    if max(text.count("\n"), text.count("\r")) > MAX_TABLE_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_TABLE_LINES:,} lines")
    lines = split_lines(text)
    if strf.are_sites(lines[:_HEAD_LINES]):
        header = Header((NAMES[kind][0], "lat_deg", "lon_deg", "alt_m"), str(path))
        return _Listing(str(path), header, partial(strf.site_rows, lines))
    if strf.are_measurements(lines[:_HEAD_LINES]):
        raise InputError(
            f"{path}: these are STRF's measurements, which give no places: the table is STRF's sites.txt, "
            "as in `streamrm init sites.txt --reports FILE.dat`"
        )
    return _delimited(lines, str(path), kind)


def _delimited(lines: list[str], source: str, kind: type[Place], row_noun: str = "line") -> _Listing:
    table = partial(Table, lines, source, lambda header: missing_columns(header, kind))
    return _Listing(source, table().header, table, row_noun)


def _choose_sheet(sheets: dict[str, list[str]], path: Path, kind: type[Place], warn: Warn) -> _Listing:
    """Of the sheets with the columns, one named for the table's kind, or else the first."""
    names = sorted(sheets, key=lambda name: _SHEET_WORDS[kind] not in name.casefold())
    listings = {}
    for name in names:
        with suppress(InputError):
            listings[name] = _delimited(sheets[name], f"{path}, sheet {shown(name)}", kind, "row")
    if not listings:  # for its error
        return _delimited(max(sheets.values(), key=len, default=[]), str(path), kind)
    first, *others = listings
    if unread := [
        name for name in others if not any(word in name.casefold() for word in _SHEET_WORDS.values())
    ]:
        warn(f"{path}: the sheet {shown(first)} is read, and {shown(unread[0])} is not")
    return listings[first]
