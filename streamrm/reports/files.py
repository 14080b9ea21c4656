"""Files of reports: CSV, JSON Lines, line protocol or STRF's, gzipped or not, of any length."""

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from streamrm.config.inputs import InputConfig
from streamrm.errors import InputError
from streamrm.files.table import Cut, Header, Table, column_key
from streamrm.files.text import Unended, open_input, stream_lines
from streamrm.limits import MAX_LINE_CHARS, MAX_REPORT_FILE_BYTES
from streamrm.quoting import shown
from streamrm.reports import line_protocol, strf
from streamrm.reports.documents import DocumentReader, decode_json
from streamrm.reports.fields import (
    POWER_COLUMNS,
    UNIT_NAMES,
    Advise,
    RawPlace,
    ReportBuilder,
    field_names,
    matches,
    power_unit,
    stated_unit,
)
from streamrm.reports.frequency import FrequencyReader
from streamrm.reports.messages import wanted_results
from streamrm.reports.outcomes import Rejection, Unusable
from streamrm.reports.records import Feed, Report
from streamrm.reports.units import height_unit_in

Row = tuple[int, Report | Rejection]  # with its line number

_JSON_START = re.compile(r'\s*(\{\s*("|$)|\[\s*(\{|$))')
_TIME_OF_DAY = re.compile(r"\s*\d\d?:")
_NO_FEED = "the configuration has several feeds: add a feed column, or give each feed an input.where"
_LINES_AFTER_FIRST = 10  # from which the format is told, since a file may open with comments


def read_reports(
    path: Path, feeds: Mapping[str, Feed], now_ns: int | None = None
) -> Iterator[Report | Rejection]:
    """In the file's order. A rejection's detail starts with its line."""
    with open_input(path) as file:
        yield from with_lines(read_rows(file, str(path), feeds, now_ns))


def with_lines(rows: Iterable[Row]) -> Iterator[Report | Rejection]:
    """The rows' items, with each rejection's line put at the start of its detail."""
    for line, item in rows:
        yield item if isinstance(item, Report) else replace(item, detail=f"line {line}: {item.detail}")


def read_rows(
    file: io.BufferedReader,
    source: str,
    feeds: Mapping[str, Feed],
    now_ns: int | None = None,
    advise: Advise = lambda _: None,
) -> Iterator[Row]:
    """Tells the format from the first lines. Without `now_ns`, no time counts as being in the future."""
    encoding = next(
        (feed.config.input.encoding for feed in feeds.values() if feed.config.input.encoding), None
    )
    lines = stream_lines(file, source, MAX_REPORT_FILE_BYTES, encoding, mark_end=True)
    head = list(islice(lines, 1))
    if head and len(head[0]) <= MAX_LINE_CHARS:  # or else it is no text, and may have no second line
        head += islice(lines, _LINES_AFTER_FIRST)
    if any(_JSON_START.match(line) for line in head):
        return _read_json_lines(chain(head, lines), feeds, now_ns, advise)
    if line_protocol.is_point(next((line for line in head if line.strip() and line[0] != "#"), "")):
        return _read_points(chain(head, lines), source, feeds, now_ns, advise)
    if strf.are_measurements(head):
        return strf.read_measurements(chain(head, lines), source, feeds, now_ns)
    return _read_table(chain(head, lines), source, feeds, now_ns, advise)


def _unnamed_feeds(feeds: Mapping[str, Feed]) -> list[str]:
    """The feeds that may take a row that names none."""
    return [name for name, feed in feeds.items() if len(feeds) == 1 or feed.config.input.where]


def _unknown_feed(name: object) -> Rejection:
    detail = f"feed {shown(name)} is not in the configuration" if name else f"feed is missing, and {_NO_FEED}"
    return Rejection("", "unknown_feed", detail)


class _Columns:
    """Where one feed finds its fields in a table."""

    def __init__(self, feed: Feed, header: Header, advise: Advise) -> None:
        config, names = feed.config.input, field_names(feed.config.input)
        self._feed = feed
        self._time, self._station, _, *self._place = (header.find(*options) for options in names)
        self._date = header.find("date")
        self._powers = [
            (column, power_unit(header.names[column], config, advise))
            for column in _power_columns(config, header)
        ]
        self._unit = header.find(*UNIT_NAMES) if any(unit is None for _, unit in self._powers) else None
        self._height_unit = "m" if self._place[2] is None else height_unit_in(header.names[self._place[2]])
        self._frequency = FrequencyReader(config)
        self._has_frequency = header.has(*self._frequency.names)
        if self._has_frequency and self._powers and not header.has(*names.power):
            advise(
                f"the column {shown(header.names[self._powers[0][0]])} is read as the received power: "
                "if it is something else, rename it"
            )
        self._find = cache(header.find)
        self._where = [(name, header.find(name), wanted) for name, wanted in config.where.items()]
        self._placed = self._place[0] is not None or self._place[1] is not None
        self._only_station = next(iter(feed.stations), "")
        in_utc = self._time is not None and column_key(header.names[self._time]).endswith("utc")
        self._build = ReportBuilder(feed, in_utc=in_utc, advise=advise).build

    def read(self, cells: list[str], now_ns: int | None) -> Report | Rejection:
        station = self._only_station if self._station is None else cells[self._station]
        try:
            if isinstance(cells, Cut):
                raise Unusable(f"the row {Cut.DOUBT}")
            for name, column, wanted in self._where:
                if column is not None and not matches(cells[column], wanted):
                    raise Unusable(
                        f"{name} is {shown(cells[column])}, and input.where asks for {wanted!r}", "ignored"
                    )
            time = cells[self._time or 0]
            if self._date is not None and _TIME_OF_DAY.match(time):
                time = f"{cells[self._date]} {time}"
            power, unit = "", None
            for column, unit in self._powers:  # noqa: B007
                if power := cells[column]:
                    break
            unit = unit or stated_unit(None if self._unit is None else cells[self._unit])
            frequency_hz = (
                self._frequency.read_hz(partial(self._cell, cells)) if self._has_frequency else None
            )
            return self._build(station, time, power, unit, self._read_place(cells), now_ns, frequency_hz)
        except Unusable as error:
            return error.rejection(self._feed.name, station)

    def _cell(self, cells: list[str], name: str) -> str | None:
        column = self._find(name)
        return None if column is None else cells[column]

    def _read_place(self, cells: list[str]) -> RawPlace | None:
        if not self._placed:
            return None
        lat, lon, alt = (None if column is None else cells[column] for column in self._place)
        return lat, lon, alt, self._height_unit


def _power_columns(config: InputConfig, header: Header) -> list[int]:
    """A row's power is in the first of them that is not empty."""
    columns = [header.find(name) for name in field_names(config).power if header.has(name)]
    if not columns and config.fields.power is None:
        columns = [header.find(*POWER_COLUMNS)]
    return [column for column in columns if column is not None]


def _missing_columns(feed: Feed, header: Header) -> list[str]:
    config, names = feed.config.input, field_names(feed.config.input)
    fields = config.fields
    reading = names.power + FrequencyReader(config).names * (fields.power is None or header.has("feed"))
    reading += POWER_COLUMNS * (fields.power is None)
    needed = [names.time, reading] + [names.station] * (len(feed.stations) != 1)
    # An export has been chosen from and renamed.
    if not header.has("feed") or not header.has("rss_dbm", "frequency_hz"):
        needed += [(name,) for name in config.where]
        mapped = (fields.lat_deg, fields.lon_deg, fields.alt_m)
        mapped_frequency = (fields.frequency_hz, fields.frequency, fields.frequency_error_hz)
        needed += [(name,) for name in (*mapped, *mapped_frequency) if name]
    return [options[0] for options in needed if not header.has(*options)]


def _unread_frequency(config: InputConfig, header: Header) -> str | None:
    """Such a column may hold the tuning, so it is not guessed at. But a pass is far better named with it."""
    names = FrequencyReader(config).names
    if not names or header.has(*names):
        return None
    channels = [column_key(name) for name in config.where]
    return next((n for n in header.names if "freq" in column_key(n) and column_key(n) not in channels), None)


def _read_table(
    lines: Iterator[str], source: str, feeds: Mapping[str, Feed], now_ns: int | None, advise: Advise
) -> Iterator[Row]:
    kinds = {(repr(feed.config.input), len(feed.stations) == 1): feed for feed in feeds.values()}.values()
    table = Table(
        lines,
        source,
        lambda header: min((_missing_columns(feed, header) for feed in kinds), key=len),
        "; rename the columns, or name them under input.fields in the feed",
    )
    header = table.header
    readers = {
        name: _Columns(feed, header, advise)
        for name, feed in feeds.items()
        if not _missing_columns(feed, header)
    }
    unnamed = [readers[name] for name in _unnamed_feeds(feeds) if name in readers]
    if unread := next(filter(None, (_unread_frequency(f.config.input, header) for f in kinds)), None):
        advise(
            f"{source}: the column {shown(unread)} is not read: if it is the received frequency, name it as "
            'input.fields.frequency_hz; for TinyGS\'s packets, set input.format = "tinygs"'
        )
    feed_column = header.find("feed")
    if feed_column is None and not unnamed:
        raise InputError(f"{source}: {_NO_FEED}")
    for line, cells in table:
        name = "" if feed_column is None or isinstance(cells, str) else cells[feed_column].strip()
        if isinstance(cells, str):
            yield line, Rejection(next(iter(feeds)) if len(feeds) == 1 else "", "malformed", cells)
        elif name in readers:
            yield line, readers[name].read(cells, now_ns)
        elif name in feeds:
            yield (
                line,
                Rejection(name, "malformed", f"no column for {_missing_columns(feeds[name], header)[0]}"),
            )
        elif name or not unnamed:
            yield line, _unknown_feed(name)
        elif len(unnamed) == 1:
            yield line, unnamed[0].read(cells, now_ns)
        else:
            yield from ((line, item) for item in wanted_results([[r.read(cells, now_ns)] for r in unnamed]))


def _json_texts(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Each line with its number, but an indented object as one text: from its { to the } below that."""
    block: list[str] = []
    first = size = 0
    for number, line in enumerate(lines, 1):
        if block:
            margin = block[0][: block[0].index("{")]
            inside = line.startswith((f"{margin} ", f"{margin}\t", f'{margin}"')) and size <= MAX_LINE_CHARS
            if inside:
                block.append(line)
                size += len(line) + 1
                continue
            closes = line.startswith(f"{margin}}}")
            yield first, "".join(block) + line * closes
            block = []
            if closes:
                continue
        if line.strip() == "{":
            block, first, size = [line], number, 0
        else:
            yield number, line
    if block:
        yield first, "".join(block)


def _read_points(
    lines: Iterator[str], source: str, feeds: Mapping[str, Feed], now_ns: int | None, advise: Advise
) -> Iterator[Row]:
    readers = [DocumentReader(feeds[name], advise, live=False) for name in _unnamed_feeds(feeds)]
    if not readers:
        raise InputError(f"{source}: {_NO_FEED}")
    for number, line in enumerate(lines, 1):
        if isinstance(line, Unended) and re.search(r" \d{1,18}$", line):  # nanoseconds have 19 digits
            yield number, Rejection(readers[0].feed.name, "malformed", f"the line {Cut.DOUBT}")
        elif line.strip() and not line.startswith("#"):
            items = wanted_results([reader.read_point(line, None, now_ns) for reader in readers])
            yield from ((number, item) for item in items)


def _read_json_lines(
    lines: Iterator[str], feeds: Mapping[str, Feed], now_ns: int | None, advise: Advise
) -> Iterator[Row]:
    readers = {name: DocumentReader(feed, advise, live=False) for name, feed in feeds.items()}
    unnamed = [readers[name] for name in _unnamed_feeds(feeds)]

    def read(document: Any) -> list[Report | Rejection]:
        if isinstance(document, list) and any(isinstance(part, dict) and "feed" in part for part in document):
            return [item for part in document for item in read(part)]
        name = document.get("feed") if isinstance(document, dict) else None
        if isinstance(name, str) and name in readers:
            return readers[name].read(document, None, now_ns)
        if name is not None or not unnamed:
            return [_unknown_feed(name)]
        return wanted_results([reader.read(document, None, now_ns) for reader in unnamed])

    for line, text in _json_texts(lines):
        try:
            if len(text) > MAX_LINE_CHARS:
                raise Unusable(f"longer than the limit of {MAX_LINE_CHARS:,} characters", "oversized")
            # An array with one record to a line reads like JSON Lines.
            text = text.strip(" \t\0\x1a").removesuffix(",")
            if text not in ("", "[", "]") and not text.startswith(("#", "//")):
                yield from ((line, item) for item in read(decode_json(text.encode())))
        except Unusable as error:
            yield line, error.rejection(next(iter(feeds)) if len(feeds) == 1 else "")
