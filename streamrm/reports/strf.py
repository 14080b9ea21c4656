"""STRF's files: measurements in `.dat`, and the observers' places in `sites.txt`.

A measurement is a line of MJD in UTC, Hz, flux and site number. The flux is a signal-to-noise ratio or a raw
level, according to the program and key that made it. It is no power, so the reports have frequency alone.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal

from streamrm.errors import InputError
from streamrm.files.table import column_key
from streamrm.limits import MAX_LINE_CHARS
from streamrm.quoting import shown
from streamrm.reports.fields import ReportBuilder
from streamrm.reports.frequency import read_frequency_hz
from streamrm.reports.outcomes import Rejection, Unusable
from streamrm.reports.records import Feed, Report
from streamrm.reports.values import plain, read_number

_MEASUREMENT = re.compile(
    r"(?:(?P<mjd>\d{5}[.,]\d{1,20})|(?P<date>\d\d/\d\d/\d\d) (?P<clock>\d\d:\d\d:\d\d\.\d))"
    r"\s+(?P<hz>\S+)\s+(?P<flux>\S+)\s+(?P<site>\d{1,4})(?:\s+(?P<lit_by>\d{1,4}))?",
    re.ASCII,
)
_NUMBER = r"([-+]?\d+(?:[.,]\d*)?)"
_SITE = re.compile(rf"(\d{{1,4}})\s+(?!\d+\s)\S\S?\s+{_NUMBER}\s+{_NUMBER}\s+{_NUMBER}(?:\s.*)?")
_NAMES_PLACE = re.compile("lat.*(lon|lng)|(lon|lng).*lat")
_MJD_OF_1970 = 40_587
_US_PER_DAY = 86_400 * 10**6
_FEWEST_HZ_CHARS = 7  # 1 MHz: a shorter number is some other table's


def _content(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    for number, line in enumerate(lines, 1):
        text = plain(line).strip(" \t\0\x1a")
        if text and not text.startswith("#"):
            yield number, text


def are_measurements(head: Iterable[str]) -> bool:
    """Whether any of a file's first lines is one of STRF's measurements."""
    rows = (_MEASUREMENT.fullmatch(text) for _, text in _content(head))
    return any(row and len(row["hz"]) >= _FEWEST_HZ_CHARS for row in rows)


class _MeasurementReader:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._build = ReportBuilder(feed, in_utc=True).build
        # rfplot writes site 70 as 70, and rffit as 0070.
        self._stations = {int(name): name for name in feed.stations if name.isdecimal()}

    def read(self, text: str, now_ns: int | None) -> tuple[Report, float]:
        """With its flux. Raises Unusable."""
        row = _MEASUREMENT.fullmatch(text) if len(text) <= MAX_LINE_CHARS else None
        if row is None:
            raise Unusable(f"{shown(text)} is not STRF's MJD, frequency, flux and site")
        if int(row["lit_by"] or 0):
            raise Unusable(
                f"a radar echo, lit from site {row['lit_by']}, has the Doppler of two paths", "ignored"
            )
        station = self._stations.get(int(row["site"]))
        if station is None:
            raise Unusable(
                f"site {row['site']} is not in the station table: list a station by that number",
                "unknown_station",
            )
        frequency_hz = read_frequency_hz(row["hz"])
        if frequency_hz is None:
            raise Unusable("the frequency is missing")
        return self._build(station, _time(row), None, "dBm", None, now_ns, frequency_hz), _flux(row["flux"])


def _time(row: re.Match[str]) -> str:
    if not row["mjd"]:
        return f"20{row['date']} {row['clock']}"
    time_us = round((Decimal(row["mjd"].replace(",", ".")) - _MJD_OF_1970) * _US_PER_DAY)
    if time_us < 10**14:  # a smaller count would be taken for milliseconds
        raise Unusable(f"MJD {row['mjd']} is before 1973", "out_of_range")
    return str(time_us)


def _flux(text: str) -> float:
    try:
        return read_number(text, "flux")
    except Unusable:
        return 0.0


def read_measurements(
    lines: Iterator[str], source: str, feeds: Mapping[str, Feed], now_ns: int | None
) -> Iterator[tuple[int, Report | Rejection]]:
    """rffind lists every peak of a spectrum, from the lowest frequency up. The strongest is the report."""
    if len(feeds) != 1:
        raise InputError(f"{source}: STRF's measurements name no feed: use a configuration that has only one")
    (feed,) = feeds.values()
    reader = _MeasurementReader(feed)
    weaker = Unusable("a line at least as strong has the same site and time", "duplicate")
    best: tuple[int, Report] | None = None
    best_flux = 0.0
    try:
        for line, text in _content(lines):
            try:
                report, flux = reader.read(text, now_ns)
            except Unusable as error:
                yield (
                    line,
                    error.rejection(
                        feed.name, row["site"] if (row := _MEASUREMENT.fullmatch(text)) else None
                    ),
                )
                continue
            if best and (best[1].station, best[1].time_ns) == (report.station, report.time_ns):
                yield (best[0] if flux > best_flux else line), weaker.rejection(feed.name, report.station)
                if flux <= best_flux:
                    continue
            elif best:
                yield best
            best, best_flux = (line, report), flux
    except InputError:  # the file is cut short, and what came before is whole
        yield from filter(None, [best])
        raise
    yield from filter(None, [best])


def are_sites(lines: Sequence[str]) -> bool:
    """A table of like rows under a header of its own, even one that is a comment, is read by that header."""
    for number, text in _content(lines):
        if _SITE.fullmatch(text):
            headers = [key for key in map(column_key, lines[: number - 1]) if _NAMES_PLACE.search(key)]
            return all(key.startswith("noidlat") for key in headers)
    return False


def site_rows(lines: Iterable[str]) -> list[tuple[int, list[str] | str]]:
    """Number, latitude, longitude and height, as a `Table` gives rows. Of two for a site, the last serves."""
    rows: dict[str | int, tuple[int, list[str] | str]] = {}
    for number, text in _content(lines):
        if site := _SITE.fullmatch(text):
            name = site[1].zfill(4)
            rows[name] = number, [name, *site.groups()[1:]]
        elif not column_key(text).startswith("noidlat"):
            rows[number] = (
                number,
                f"{shown(text)} is not STRF's number, initials, latitude, longitude and height",
            )
    return list(rows.values())
