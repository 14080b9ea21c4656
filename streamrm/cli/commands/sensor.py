"""`streamrm sensor`: from a spectrum scanner's output to reports."""

import asyncio
import io
import math
import signal
import sys
from collections.abc import Iterable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import typer

from streamrm.config.inputs import check_time_zone
from streamrm.config.load import FEED_NAME, convert_document, read_document
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.files.text import stream_lines
from streamrm.quoting import shown
from streamrm.reports.frequency import FREQUENCY_RANGE_HZ
from streamrm.reports.messages import report_fields
from streamrm.reports.outcomes import Unusable
from streamrm.reports.records import Report
from streamrm.reports.spectra import Spectrum, strongest_line_hz
from streamrm.reports.sweeps import Band, Reading, SweepReader, averaged, centred, read_band
from streamrm.reports.values import read_name
from streamrm.service.embedded.servers import locate_servers
from streamrm.service.publishing.bridge import Bridge
from streamrm.sky.constants import DOPPLER_SWING
from streamrm.times import NS_PER_S

# A station needs no orbits or feeds of its own.
_REST_OF_CONFIG = {"orbits": {"sources": ["unused"]}, "feeds": {}}


class _Scanner(NamedTuple):
    feeds: list[str]
    station: str
    bands: list[str]  # one a feed
    tool: str | None  # None: told from the rows
    offset_db: float
    interval_s: float
    time_zone: str | None
    integration_s: float | None


class Tool(StrEnum):
    """The scanners whose output can be read."""

    RTL_POWER = "rtl_power"
    HACKRF_SWEEP = "hackrf_sweep"
    SOAPY_POWER = "soapy_power"
    RTL_POWER_FFTW = "rtl_power_fftw"


def sensor(
    feed: Annotated[list[str], typer.Option(help="The feed to report to. Repeat it for several channels.")],
    station: Annotated[str, typer.Option(help="This station's name.")],
    band: Annotated[list[str], typer.Option(help="Each feed's frequencies, such as 137.2M:137.8M.")],
    tool: Annotated[
        Tool | None, typer.Option(help="The program whose output is piped in. Left out: told from its rows.")
    ] = None,
    url: Annotated[str | None, typer.Option(help="The broker, such as mqtt://127.0.0.1:1883.")] = None,
    config: Annotated[
        Path | None, typer.Option(help="A file with an [mqtt] section, in place of --url.")
    ] = None,
    to_stdout: Annotated[
        bool, typer.Option("--print", help="Print JSON Lines in place of publishing.")
    ] = False,
    offset_db: Annotated[
        float, typer.Option(min=-300, max=300, help="Added to the sum to make it dBm.")
    ] = 0.0,
    interval_s: Annotated[float, typer.Option(min=0.001, max=3600, help="Faster sweeps are averaged.")] = 1.0,
    integration_s: Annotated[
        float | None,
        typer.Option(
            min=0, max=3600, help="How long a row was measured for. Left out: the time between sweeps."
        ),
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="Of the rows' times. Left out: this machine's, or UTC for soapy_power.")
    ] = None,
    wait_s: Annotated[float, typer.Option(min=0, help="How long to wait for the broker at the end.")] = 60.0,
) -> None:
    """Publish each band's power and strongest line, from a scanner such as rtl_power.

    Example: rtl_power -f 137M:138M:500 -g 30 -i 1 | streamrm sensor --feed vhf --station roof
    --band 137.2M:137.8M --offset-db -90 --url mqtt://127.0.0.1:1883
    """

    if (url is not None) + (config is not None) + to_stdout != 1:
        raise InputError("say where the reports go, with one of --url, --config and --print")
    scanner = _Scanner(
        feed, station, band, tool.value if tool else None, offset_db, interval_s, time_zone, integration_s
    )
    reports = _sensor_reports(scanner)
    if to_stdout:
        _print_reports(reports)
    else:
        _publish_reports(reports, broker_config(url, config), wait_s)


def _warn(message: str) -> None:
    print(f"streamrm sensor: {message}", file=sys.stderr)


def _check(scanner: _Scanner) -> None:
    if len(scanner.feeds) != len(scanner.bands):
        raise InputError("give one --band for each --feed, as in --feed a --band 1M:2M --feed b --band 2M:3M")
    for feed in scanner.feeds:
        if not FEED_NAME.fullmatch(feed):
            raise InputError(f"--feed {shown(feed)} is no feed's name: see [feeds] in the configuration")
        if scanner.feeds.count(feed) > 1:
            raise InputError(f"--feed {feed} is given twice: a feed is one channel, so name another")
    if math.isnan(scanner.offset_db + scanner.interval_s + (scanner.integration_s or 0)):
        raise InputError("--offset-db, --interval-s and --integration-s must be numbers")
    try:
        read_name(scanner.station, "--station")
        check_time_zone(scanner.time_zone or "UTC")
    except (Unusable, ValueError) as error:
        raise InputError(str(error)) from None
    if sys.stdin.isatty():
        raise InputError(
            f"pipe the scanner's output in: {scanner.tool or 'rtl_power'} ... | streamrm sensor ..."
        )


def _sensor_reports(scanner: _Scanner) -> Iterator[Report]:
    _check(scanner)
    zone = ZoneInfo(scanner.time_zone) if scanner.time_zone else None
    bands = [read_band(band) for band in scanner.bands]
    reader = SweepReader(bands, scanner.tool, zone, _warn)
    # Not sys.stdin itself: a thread that still waits on its lock would abort the interpreter's exit.
    stdin: io.BufferedReader = io.BufferedReader(io.FileIO(sys.stdin.fileno(), closefd=False))
    lines = stream_lines(stdin, "standard input", sys.maxsize, mark_end=True)
    readings = centred(reader.read(lines), _warn, scanner.integration_s)
    return _reports(averaged(readings, round(scanner.interval_s * NS_PER_S)), scanner, bands)


def _reports(readings: Iterable[Reading], scanner: _Scanner, bands: list[Band]) -> Iterator[Report]:
    warned = False
    for reading in readings:
        rss_dbm = round(10 * math.log10(reading.power) + scanner.offset_db, 3)
        line_hz = _line_hz(reading)
        if line_hz and not warned:
            warned = _warn_of_wide_bins(reading.spectrum, line_hz)
        for feed, band in zip(scanner.feeds, bands, strict=True):
            if band == reading.band:
                yield Report(feed, scanner.station, reading.time_ns, rss_dbm, None, line_hz)


def _line_hz(reading: Reading) -> float | None:
    """A frequency that the service would refuse must not cost the power."""
    line_hz = strongest_line_hz(reading.spectrum, *reading.band)
    return (
        round(line_hz, 1) if line_hz and FREQUENCY_RANGE_HZ[0] <= line_hz <= FREQUENCY_RANGE_HZ[1] else None
    )


def _warn_of_wide_bins(spectrum: Spectrum, line_hz: float) -> bool:
    bin_hz, swing_hz = spectrum.centres_hz[1] - spectrum.centres_hz[0], DOPPLER_SWING * line_hz
    if bin_hz > swing_hz:
        _warn(
            f"a bin is {bin_hz:,.0f} Hz wide, and a whole pass moves a line by {swing_hz:,.0f} Hz at most: "
            f"frequency_hz says little until the bins are about {swing_hz / 10:,.0f} Hz"
        )
    return bool(bin_hz > swing_hz)


def _print_reports(reports: Iterable[Report]) -> None:
    for report in reports:
        record = {"feed": report.feed, "station": report.station} | report_fields(report)
        print(msgspec.json.encode(record).decode(), flush=True)


def broker_config(url: str | None, path: Path | None) -> Config:
    """A configuration that leads to the broker, from --url or else from the file."""
    if path is None:
        return convert_document({"mqtt": {"url": url}} | _REST_OF_CONFIG, Config, Path("--url"))
    document = {key: table for key, table in read_document(path).items() if key not in ("feeds", "hooks")}
    config = convert_document(document | _REST_OF_CONFIG, Config, path)
    return locate_servers(msgspec.structs.replace(config, directory=path.absolute().parent), config.mqtt)


def _publish_reports(reports: Iterable[Report], config: Config, wait_s: float) -> None:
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


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(sensor)
