"""The output of rtl_power, hackrf_sweep and soapy_power, as readings of bands.

A row is one hop of a sweep: date, time, lowest Hz, highest Hz, Hz a bin, samples, then each bin's level.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats
from streamrm.errors import InputError
from streamrm.reports.outcomes import Unusable, shown
from streamrm.reports.spectra import Spectrum
from streamrm.times import to_ns

_FREQUENCY = re.compile(r"(\d+\.?\d*(?:e\d)?) ?([kmg]?)(?:hz)?", re.IGNORECASE | re.ASCII)
_MAX_BAD_ROWS_AT_START = 200
_MAX_SHORT_SWEEPS_AT_START = 3
_MAX_HOPS = 100_000
_MAX_LEVEL_DB = 1000.0
_NO_ROWS = "the input has no rows of a sweep: pipe in the CSV that the tool prints"


class Band(NamedTuple):
    low_hz: float
    high_hz: float

    def __str__(self) -> str:
        return f"{self.low_hz / 1e6:.9g} to {self.high_hz / 1e6:.9g} MHz"


class Reading(NamedTuple):
    band: Band
    time_ns: int
    power: float  # linear, in the tool's own unit
    spectrum: Spectrum  # of the whole hops that the band lies in


@dataclass
class _Hop:
    time_ns: int
    low_hz: float
    high_hz: float
    bin_hz: float
    first_hz: float  # the first bin's centre
    levels_db: list[str]
    scale: float  # from a level to a bin's power

    @cached_property
    def power(self) -> Floats:
        """NaN where a level is no number."""
        return np.array([self.scale * _linear(level_db) for level_db in self.levels_db])

    def power_within(self, from_hz: float, to_hz: float) -> float:
        """A bin at an edge counts by its share inside."""
        first, last = (max(edge_hz - self.low_hz, 0.0) / self.bin_hz for edge_hz in (from_hz, to_hz))
        bins = np.arange(int(first), min(math.ceil(last), len(self.power)))
        return float(self.power[bins] @ np.maximum(np.minimum(last, bins + 1) - np.maximum(first, bins), 0))


def _linear(level_db: str) -> float:
    try:
        return math.pow(10, float(level_db) / 10) if float(level_db) < _MAX_LEVEL_DB else math.nan
    except ValueError:
        return math.nan


def read_band(text: str) -> Band:
    edges_hz = [
        float(found[1]) * 1000 ** " kmg".index(found[2].lower() or " ")
        for part in text.split(":")
        if (found := _FREQUENCY.fullmatch(part.strip()))
    ]
    if text.count(":") != 1 or len(edges_hz) != 2 or edges_hz[0] >= edges_hz[1]:
        raise InputError(
            f"--band {shown(text)} must be the lowest and highest frequency, as in 137.2M:137.8M"
        )
    return Band(*edges_hz)


def _spectrum(hops: list[_Hop]) -> Spectrum:
    """Where hops overlap, the lower one serves. A level that is no number takes its neighbours'."""
    centres_hz = np.concatenate([hop.first_hz + hop.bin_hz * np.arange(len(hop.power)) for hop in hops])
    power = np.concatenate([hop.power for hop in hops])
    numbers = np.repeat(np.arange(len(hops)), [len(hop.power) for hop in hops])
    new = np.diff(np.maximum.accumulate(centres_hz), prepend=-np.inf) > hops[0].bin_hz / 2
    known = new & np.isfinite(power)
    if known.any():
        power = np.interp(centres_hz, centres_hz[known], power[known])
    return Spectrum(centres_hz[new], power[new], numbers[new])


class _Channel:
    """Gathers the hops of one band."""

    def __init__(self, band: Band, warn: Callable[[str], None]) -> None:
        self._band, self._warn = band, warn
        self._hops: dict[float, _Hop] = {}
        self._seen_hz: set[float] = set()
        self._done = False
        self._short_sweeps = self.readings = 0

    def add(self, hop: _Hop, line: int, swept: Band) -> Reading | None:
        """`swept` is what the rows before this one have covered."""
        # The lowest hop starts a sweep, which matters when the input began in the middle of one.
        restarts = hop.low_hz <= swept.low_hz and any(h.time_ns < hop.time_ns for h in self._hops.values())
        if restarts or hop.low_hz in self._seen_hz or len(self._seen_hz) > _MAX_HOPS:
            if not self._done:
                self._note_short_sweep(line, swept)
            self._hops, self._seen_hz, self._done = {}, set(), False
        self._seen_hz.add(hop.low_hz)
        if self._done or hop.low_hz >= self._band.high_hz or hop.high_hz <= self._band.low_hz:
            return None
        self._hops[hop.low_hz] = hop
        hops = sorted(self._hops.values(), key=lambda each: each.low_hz)
        self._done = self._is_covered(hops)
        return self._sum(hops, line) if self._done else None

    def nothing_read(self, swept: Band) -> InputError:
        if swept.high_hz:
            return InputError(f"no sweep covers the band, {self._band}: the rows run from {swept}")
        return InputError(_NO_ROWS)

    def _note_short_sweep(self, line: int, swept: Band) -> None:
        self._short_sweeps += 1
        if self.readings:
            self._warn(f"line {line}: the sweep before it missed part of {self._band}, and is left out")
        elif self._short_sweeps >= _MAX_SHORT_SWEEPS_AT_START:
            raise self.nothing_read(swept)

    def _is_covered(self, hops: list[_Hop]) -> bool:
        reached_hz = self._band.low_hz
        for hop in hops:
            slack_hz = min(2 * hop.bin_hz, 0.1 * (hop.high_hz - hop.low_hz))
            if hop.low_hz > reached_hz + slack_hz:
                return False
            reached_hz = max(reached_hz, hop.high_hz)
            if reached_hz + slack_hz / 2 >= self._band.high_hz:
                return True
        return False

    def _sum(self, hops: list[_Hop], line: int) -> Reading | None:
        """Where hops overlap, each frequency counts once."""
        power, from_hz = 0.0, self._band.low_hz
        for hop in hops:
            power += hop.power_within(from_hz, min(hop.high_hz, self._band.high_hz))
            from_hz = max(from_hz, hop.high_hz)
        if not 0 < power < math.inf:
            self._warn(
                f"line {line}: the sweep has a level in {self._band} that is no number, and is left out"
            )
            return None
        self.readings += 1
        return Reading(self._band, sum(hop.time_ns for hop in hops) // len(hops), power, _spectrum(hops))


class SweepReader:
    """`zone` is that of the rows' times; None is this machine's."""

    def __init__(
        self, bands: Sequence[Band], tool: str, zone: tzinfo | None, warn: Callable[[str], None]
    ) -> None:
        self._channels = [_Channel(band, warn) for band in dict.fromkeys(bands)]
        self._tool, self._warn = tool, warn
        self._zone = zone or (UTC if tool == "soapy_power" else None)
        self._last_ns: int | None = None
        self._swept = Band(math.inf, 0.0)
        self._bad_rows = 0

    def read(self, lines: Iterable[str]) -> Iterator[Reading]:
        """One reading a sweep and band, as soon as its hops cover the band, in whatever order they come."""
        for number, hop in self._hops(lines):
            yield from filter(None, (channel.add(hop, number, self._swept) for channel in self._channels))
            self._swept = Band(min(self._swept.low_hz, hop.low_hz), max(self._swept.high_hz, hop.high_hz))
        for channel in self._channels:
            if not channel.readings:
                raise channel.nothing_read(self._swept)

    def _hops(self, lines: Iterable[str]) -> Iterator[tuple[int, _Hop]]:
        for number, line in enumerate(lines, 1):
            try:
                if line.strip() and not line.startswith("#"):
                    yield number, self._read_hop(line)
            except Unusable as error:
                self._warn(f"line {number}: skipped: {error}")
                self._bad_rows += 1
                if self._bad_rows >= _MAX_BAD_ROWS_AT_START and not self._swept.high_hz:
                    raise InputError(_NO_ROWS) from None

    def _read_hop(self, line: str) -> _Hop:
        try:
            date, time, low, high, step, _, *levels = line.rstrip(", \r\n").split(",")
            low_hz, high_hz, bin_hz = float(low), float(high), float(step)
            # rtl_power prints its last bin twice, and rounds its edges to whole bins.
            bins = round((high_hz - low_hz) / bin_hz)
            if not (low_hz >= 0 and bin_hz > 0 and 1 <= bins <= len(levels) + (bins > 100)):
                raise ValueError
            time_ns = self._read_time_ns(f"{date.strip()} {time.strip()}")
            first_hz = self._first_centre_hz(low_hz, high_hz, bin_hz, len(levels))
            scale = bin_hz if self._tool == "soapy_power" else 1.0  # it alone prints a density
            return _Hop(time_ns, low_hz, high_hz, bin_hz, first_hz, levels[:bins], scale)
        except (ValueError, ArithmeticError, OSError):
            raise Unusable(f"{shown(line)} is no whole row of a sweep") from None

    def _first_centre_hz(self, low_hz: float, high_hz: float, bin_hz: float, levels: int) -> float:
        if self._tool == "hackrf_sweep":
            return low_hz + bin_hz / 2
        if self._tool == "soapy_power" or high_hz - low_hz < 1.5 * bin_hz:
            return low_hz
        # rtl_power's middle level is at its tuning, also where cropping has moved the edges.
        return (low_hz + high_hz) / 2 - levels // 2 * bin_hz

    def _read_time_ns(self, text: str) -> int:
        """In the hour that autumn repeats, a local time means the one nearer the row before, or the clock."""
        moment = datetime.fromisoformat(text).replace(tzinfo=self._zone)
        near_ns = self._last_ns or to_ns(datetime.now(UTC))
        options_ns = (to_ns(moment.replace(fold=fold).astimezone(UTC)) for fold in (0, 1))
        self._last_ns = min(options_ns, key=lambda time_ns: abs(time_ns - near_ns))
        return self._last_ns


class _Average:
    """Of one band's readings, as running sums: an interval may hold thousands of spectra."""

    def __init__(self, interval_ns: int) -> None:
        self._interval_ns = interval_ns
        self._sum: Reading | None = None
        self._count = self._last_ns = self._gap_ns = 0

    def add(self, reading: Reading) -> Iterator[Reading]:
        gap_before_ns = self._gap_ns
        self._gap_ns = abs(reading.time_ns - self._last_ns) if self._last_ns else 0
        if reading.time_ns // self._interval_ns != self._last_ns // self._interval_ns:
            yield from self.take()
        self._last_ns = reading.time_ns
        self._sum = _summed(self._sum, reading) if self._sum else reading
        self._count += 1
        if min(self._gap_ns, gap_before_ns) >= self._interval_ns:
            yield from self.take()

    def take(self) -> Iterator[Reading]:
        total, count, self._sum, self._count = self._sum, self._count, None, 0
        if total:
            spectrum = total.spectrum._replace(power=total.spectrum.power / count)
            yield Reading(total.band, total.time_ns // count // 1000 * 1000, total.power / count, spectrum)


def _summed(total: Reading, reading: Reading) -> Reading:
    """On the first one's bins, should the scanner have been restarted with others."""
    centres_hz, power, hops = total.spectrum
    power = power + np.interp(centres_hz, reading.spectrum.centres_hz, reading.spectrum.power)
    time_ns = total.time_ns + reading.time_ns
    return Reading(total.band, time_ns, total.power + reading.power, Spectrum(centres_hz, power, hops))


def averaged(readings: Iterable[Reading], interval_ns: int) -> Iterator[Reading]:
    """The mean of each band's readings in each interval. Those an interval or more apart pass at once."""
    averages: defaultdict[Band, _Average] = defaultdict(lambda: _Average(interval_ns))
    for reading in readings:
        yield from averages[reading.band].add(reading)
    for average in averages.values():
        yield from average.take()
