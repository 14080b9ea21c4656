"""The work of `streamrm sensor`."""

import asyncio
import io
import math
import signal
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import msgspec

from streamrm.config.inputs import check_time_zone
from streamrm.config.load import FEED_NAME, convert_document, read_document
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.files.text import stream_lines
from streamrm.reports.frequency import FREQUENCY_RANGE_HZ
from streamrm.reports.messages import report_fields
from streamrm.reports.outcomes import Unusable, shown
from streamrm.reports.records import Report
from streamrm.reports.spectra import Spectrum, strongest_line_hz
from streamrm.reports.sweeps import Band, Reading, SweepReader, averaged, centred, read_band
from streamrm.reports.values import read_name
from streamrm.service.embedded.servers import locate_servers
from streamrm.service.publishing.bridge import Bridge
from streamrm.times import NS_PER_S

# A station needs no orbits or feeds of its own.
_REST_OF_CONFIG = {"orbits": {"sources": ["unused"]}, "feeds": {}}
_DOPPLER_SWING = 5e-5  # of the carrier, from 7.5 km/s towards the station to as much away


class Source(NamedTuple):
    feeds: list[str]
    station: str
    bands: list[str]  # one a feed
    tool: str | None  # None: told from the rows
    offset_db: float
    interval_s: float
    time_zone: str | None
    integration_s: float | None


def _warn(message: str) -> None:
    print(f"streamrm sensor: {message}", file=sys.stderr)


def _check(source: Source) -> None:
    if len(source.feeds) != len(source.bands):
        raise InputError("give one --band for each --feed, as in --feed a --band 1M:2M --feed b --band 2M:3M")
    for feed in source.feeds:
        if not FEED_NAME.fullmatch(feed):
            raise InputError(f"--feed {shown(feed)} is no feed's name: see [feeds] in the configuration")
        if source.feeds.count(feed) > 1:
            raise InputError(f"--feed {feed} is given twice: a feed is one channel, so name another")
    if math.isnan(source.offset_db + source.interval_s + (source.integration_s or 0)):
        raise InputError("--offset-db, --interval-s and --integration-s must be numbers")
    try:
        read_name(source.station, "--station")
        check_time_zone(source.time_zone or "UTC")
    except (Unusable, ValueError) as error:
        raise InputError(str(error)) from None
    if sys.stdin.isatty():
        raise InputError(
            f"pipe the scanner's output in: {source.tool or 'rtl_power'} ... | streamrm sensor ..."
        )


def sensor_reports(source: Source) -> Iterator[Report]:
    _check(source)
    zone = ZoneInfo(source.time_zone) if source.time_zone else None
    bands = [read_band(band) for band in source.bands]
    reader = SweepReader(bands, source.tool, zone, _warn)
    # Not sys.stdin itself: a thread that still waits on its lock would abort the interpreter's exit.
    stdin: io.BufferedReader = io.BufferedReader(io.FileIO(sys.stdin.fileno(), closefd=False))
    lines = stream_lines(stdin, "standard input", sys.maxsize, mark_end=True)
    readings = centred(reader.read(lines), _warn, source.integration_s)
    return _reports(averaged(readings, round(source.interval_s * NS_PER_S)), source, bands)


def _reports(readings: Iterable[Reading], source: Source, bands: list[Band]) -> Iterator[Report]:
    warned = False
    for reading in readings:
        rss_dbm = round(10 * math.log10(reading.power) + source.offset_db, 3)
        line_hz = _line_hz(reading)
        if line_hz and not warned:
            warned = _warn_of_wide_bins(reading.spectrum, line_hz)
        for feed, band in zip(source.feeds, bands, strict=True):
            if band == reading.band:
                yield Report(feed, source.station, reading.time_ns, rss_dbm, None, line_hz)


def _line_hz(reading: Reading) -> float | None:
    """A frequency that the service would refuse must not cost the power."""
    line_hz = strongest_line_hz(reading.spectrum, *reading.band)
    return (
        round(line_hz, 1) if line_hz and FREQUENCY_RANGE_HZ[0] <= line_hz <= FREQUENCY_RANGE_HZ[1] else None
    )


def _warn_of_wide_bins(spectrum: Spectrum, line_hz: float) -> bool:
    bin_hz, swing_hz = spectrum.centres_hz[1] - spectrum.centres_hz[0], _DOPPLER_SWING * line_hz
    if bin_hz > swing_hz:
        _warn(
            f"a bin is {bin_hz:,.0f} Hz wide, and a whole pass moves a line by {swing_hz:,.0f} Hz at most: "
            f"frequency_hz says little until the bins are about {swing_hz / 10:,.0f} Hz"
        )
    return bool(bin_hz > swing_hz)


def print_reports(reports: Iterable[Report]) -> None:
    for report in reports:
        record = {"feed": report.feed, "station": report.station} | report_fields(report)
        print(msgspec.json.encode(record).decode(), flush=True)


def broker_config(url: str | None, path: Path | None) -> Config:
    if path is None:
        return convert_document({"mqtt": {"url": url}} | _REST_OF_CONFIG, Config, Path("--url"))
    document = {key: table for key, table in read_document(path).items() if key not in ("feeds", "hooks")}
    config = convert_document(document | _REST_OF_CONFIG, Config, path)
    return locate_servers(msgspec.structs.replace(config, directory=path.absolute().parent), config.mqtt)


def publish_reports(reports: Iterable[Report], config: Config, wait_s: float) -> None:
    bridge = Bridge(config, _warn, wait_s=wait_s)

    async def run() -> None:
        loop = asyncio.get_running_loop()

        def stop(number: int) -> None:
            bridge.stop()
            loop.remove_signal_handler(number)  # a second one ends the wait for the broker

        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop, number)
        await bridge.run(reports)

    asyncio.run(run())
    _warn(
        f"published {bridge.published:,} reports" + f", and dropped {bridge.dropped:,}" * bool(bridge.dropped)
    )
