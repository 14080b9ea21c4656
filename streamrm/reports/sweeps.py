"""A spectrum scanner's sweeps, as readings of bands."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import tzinfo
from statistics import median_low
from typing import NamedTuple

import numpy as np

from streamrm.errors import InputError
from streamrm.quoting import shown
from streamrm.reports.scanners import NO_ROWS, RTL_POWER, SOAPY_POWER, Hop, HopReader
from streamrm.reports.spectra import Spectrum
from streamrm.times import NS_PER_S

_FREQUENCY = re.compile(r"(\d+\.?\d*(?:e\d)?) ?([kmg]?)(?:hz)?", re.IGNORECASE | re.ASCII)
_MAX_SHORT_SWEEPS_AT_START = 3
_MAX_HOPS = 100_000
_PERIODS_KEPT = 5  # their median passes over a pause
_LONG_INTEGRATION_NS = 15 * NS_PER_S  # past rtl_power's usual 10 s, it may as well be a timer's period
_GAP_BINS = 2  # a gap between hops that is within both of these is only rounding
_GAP_SHARE = 0.1  # of a hop's width


class Band(NamedTuple):
    """A range of frequencies whose power is summed into one reading."""

    low_hz: float
    high_hz: float

    def __str__(self) -> str:
        return f"{self.low_hz / 1e6:.9g} to {self.high_hz / 1e6:.9g} MHz"


class Reading(NamedTuple):
    """One band's power in one sweep, or the mean of several."""

    band: Band
    time_ns: int
    power: float  # linear, in the tool's own unit
    spectrum: Spectrum  # of the whole hops that the band lies in
    integrated: float = 0.0  # the share of a sweep's period that it lasted, if `time_ns` is its end


def read_band(text: str) -> Band:
    """From text such as `137.2M:137.8M`. Raises InputError."""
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


def _spectrum(hops: list[Hop]) -> Spectrum:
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
        self._hops: dict[float, Hop] = {}
        self._seen_hz: set[float] = set()
        self._done = False
        self._short_sweeps = self._damaged_sweeps = self.readings = 0
        self._sweep_hops = 1
        self._has_bridged = False

    def add(self, hop: Hop, line: int, swept: Band) -> Reading | None:
        """`swept` is what the rows before this one have covered."""
        # The lowest hop starts a sweep, which matters when the input began in the middle of one.
        restarts = hop.low_hz <= swept.low_hz and any(h.time_ns < hop.time_ns for h in self._hops.values())
        if restarts or hop.low_hz in self._seen_hz or len(self._seen_hz) > _MAX_HOPS:
            if not self._done:
                self._note_short_sweep(line, swept)
            self._sweep_hops = len(self._seen_hz)
            self._hops, self._seen_hz, self._done = {}, set(), False
        self._seen_hz.add(hop.low_hz)
        if self._done or hop.low_hz >= self._band.high_hz or hop.high_hz <= self._band.low_hz:
            return None
        self._hops[hop.low_hz] = hop
        hops = sorted(self._hops.values(), key=lambda each: each.low_hz)
        self._done = self._is_covered(hops)
        return self._sum(hops, line) if self._done else None

    def nothing_read(self, swept: Band) -> InputError:
        if self._damaged_sweeps:
            return InputError(f"no sweep has numbers for its levels in the band, {self._band}")
        if swept.high_hz:
            return InputError(f"no sweep covers the band, {self._band}: the rows run from {swept}")
        return InputError(NO_ROWS)

    def _note_short_sweep(self, line: int, swept: Band) -> None:
        self._short_sweeps += 1
        if self.readings:
            self._warn(f"line {line}: the sweep before it missed part of {self._band}, and is left out")
        elif self._short_sweeps >= _MAX_SHORT_SWEEPS_AT_START:
            raise self.nothing_read(swept)

    def _is_covered(self, hops: list[Hop]) -> bool:
        reached_hz = self._band.low_hz
        for hop in hops:
            slack_hz = min(_GAP_BINS * hop.bin_hz, _GAP_SHARE * (hop.high_hz - hop.low_hz))
            if hop.low_hz > reached_hz + slack_hz:
                return False
            reached_hz = max(reached_hz, hop.high_hz)
            if reached_hz + slack_hz / 2 >= self._band.high_hz:
                return True
        return False

    def _sum(self, hops: list[Hop], line: int) -> Reading | None:
        """Where hops overlap, each frequency counts once."""
        power, bridged_hz, from_hz = 0.0, 0.0, self._band.low_hz
        for hop in hops:
            more, more_hz = hop.within(from_hz, min(hop.high_hz, self._band.high_hz))
            power, bridged_hz, from_hz = power + more, bridged_hz + more_hz, max(from_hz, hop.high_hz)
        fault = f"line {line}: the sweep has a level in {self._band} that is no number"
        if not 0 < power < math.inf or 2 * bridged_hz > self._band.high_hz - self._band.low_hz:
            self._damaged_sweeps += 1
            self._warn(f"{fault}, and is left out")
            return None
        if bridged_hz and not self._has_bridged:
            self._has_bridged = True
            self._warn(f"{fault}: here and from now on, such a lone bin takes its neighbours' power")
        self.readings += 1
        time_ns = sum(hop.time_ns for hop in hops) // len(hops)
        # rtl_power goes round all its hops until the time is up. soapy_power dwells on each once.
        integrated = {RTL_POWER: 1.0, SOAPY_POWER: 1 / self._sweep_hops}.get(hops[0].tool, 0.0)
        return Reading(self._band, time_ns, power, _spectrum(hops), integrated)


class SweepReader:
    """`tool` and `zone` are as for `HopReader`."""

    def __init__(
        self, bands: Sequence[Band], tool: str | None, zone: tzinfo | None, warn: Callable[[str], None]
    ) -> None:
        self._channels = [_Channel(band, warn) for band in dict.fromkeys(bands)]
        self._hops = HopReader(tool, zone, warn)
        self._swept = Band(math.inf, 0.0)

    def read(self, lines: Iterable[str]) -> Iterator[Reading]:
        """One reading a sweep and band, as soon as its hops cover the band, in whatever order they come."""
        for number, hop in self._hops.read(lines):
            yield from filter(None, (channel.add(hop, number, self._swept) for channel in self._channels))
            self._swept = Band(min(self._swept.low_hz, hop.low_hz), max(self._swept.high_hz, hop.high_hz))
        for channel in self._channels:
            if not channel.readings:
                raise channel.nothing_read(self._swept)


def centred(
    readings: Iterable[Reading], warn: Callable[[str], None], integration_s: float | None = None
) -> Iterator[Reading]:
    """Moves a time that marks an integration's end to its middle.

    The rows do not say how long it was. Without `integration_s` the time between sweeps does, so the first
    waits for the second, and a sweep that stays alone keeps its time.
    """
    last: dict[Band, Reading] = {}
    periods_ns: dict[Band, deque[int]] = {}
    warned = False
    for reading in readings:
        if not reading.integrated:
            yield reading
            continue
        if integration_s is not None:
            yield reading._replace(time_ns=reading.time_ns - round(integration_s * 1e6 / 2) * 1000)
            continue
        before, last[reading.band] = last.get(reading.band), reading
        if before is None:
            continue
        recent_ns = periods_ns.setdefault(reading.band, deque(maxlen=_PERIODS_KEPT))
        ready = [reading] if recent_ns else [before, reading]
        recent_ns.append(max(reading.time_ns - before.time_ns, 0))
        period_ns = median_low(recent_ns)
        lag_ns = round(period_ns * reading.integrated / 2000) * 1000
        if 2 * lag_ns >= _LONG_INTEGRATION_NS and not warned:
            warned = True
            warn(
                f"sweeps are {period_ns / NS_PER_S:g} s apart and bear the time of their end, so times are "
                f"moved back by {lag_ns / NS_PER_S:g} s: if the scanner rests, give --integration-s"
            )
        yield from (each._replace(time_ns=each.time_ns - lag_ns) for each in ready)
    yield from (reading for band, reading in last.items() if band not in periods_ns)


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
