"""What spectrum scanners print, as hops: the levels measured at one tuning.

rtl_power, hackrf_sweep and soapy_power print a row a hop: date, time, lowest Hz, highest Hz, Hz a bin,
samples, then each bin's level. rtl_power_fftw prints a block: its times in comments, then a line a bin.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import cached_property

import numpy as np

from streamrm.arrays import Bools, Floats
from streamrm.errors import InputError
from streamrm.files.text import Unended
from streamrm.quoting import shown
from streamrm.reports.outcomes import Unusable
from streamrm.reports.values import plain
from streamrm.times import to_ns

RTL_POWER, HACKRF_SWEEP, SOAPY_POWER, FFTW = "rtl_power", "hackrf_sweep", "soapy_power", "rtl_power_fftw"
NO_ROWS = "the input has no rows of a sweep: pipe in the text that the tool prints"

_MAX_BAD_ROWS_AT_START = 200
_MAX_BINS = 1 << 21  # rtl_power's largest transform
_MAX_LEVEL_DB = 1000.0
_MAX_LINEAR_LEVEL = 0.01  # no spectrum in dB lies wholly between 0 and this
_SPARE_LEVELS = 3  # rtl_power prints its last bin twice, and up to two bins beyond the edges of a cropped hop
_BIN_ROUNDING_HZ = 0.005  # a bin's width is printed to two decimals
_FEWEST_BINS_TO_BRIDGE = 4
_FEWEST_BINS_TO_BRIDGE_TWO = 32  # rtl_power copies its middle bin from the next, good or bad
_DECIMAL_COMMAS = re.compile(r"(?:[^ ]+, ){4}\d+,\d+, ")
_ACQUISITION = re.compile(r"#\s*Acquisition (start|end):\s*(\S+ \S+)( UTC)?", re.IGNORECASE)


@dataclass
class Hop:
    """Its bins lie side by side from `low_hz` to `high_hz`."""

    tool: str
    time_ns: int
    low_hz: float
    high_hz: float
    first_hz: float  # the first bin's centre
    levels: list[str]

    @property
    def bin_hz(self) -> float:
        """The width of one bin."""
        return (self.high_hz - self.low_hz) / len(self.levels)

    @cached_property
    def _measured(self) -> Floats:
        numbers = np.array([_number(level) for level in self.levels])
        finite = numbers[np.isfinite(numbers)]
        is_density = self.tool in (SOAPY_POWER, FFTW)
        if not (is_density and len(finite) and finite.min() > 0 and finite.max() < _MAX_LINEAR_LEVEL):
            numbers = 10 ** (numbers / 10)  # both can also be told to print no dB
        return numbers * self.bin_hz if is_density else numbers

    @cached_property
    def bridged(self) -> Bools:
        """The bins that are no number, but few enough in a row to take their neighbours' power."""
        bad = np.isnan(self._measured)
        if not bad.any() or _FEWEST_BINS_TO_BRIDGE * bad.sum() > len(bad):
            return np.zeros(len(bad), bool)
        runs = np.cumsum(~bad)
        longest = 1 + (len(bad) >= _FEWEST_BINS_TO_BRIDGE_TWO)
        return np.asarray(bad & (np.bincount(runs, bad)[runs] <= longest))

    @cached_property
    def power(self) -> Floats:
        """Of each bin, in the tool's own unit. NaN where it is unknown."""
        power = self._measured.copy()
        if self.bridged.any():
            known = np.flatnonzero(~np.isnan(power))
            power[self.bridged] = np.interp(np.flatnonzero(self.bridged), known, power[known])
        return power

    def within(self, from_hz: float, to_hz: float) -> tuple[float, float]:
        """The power, and how many Hz of it are bridged. A bin at an edge counts by its share inside."""
        first, last = (max(edge_hz - self.low_hz, 0.0) / self.bin_hz for edge_hz in (from_hz, to_hz))
        bins = np.arange(int(first), min(math.ceil(last), len(self.power)))
        shares = np.maximum(np.minimum(last, bins + 1) - np.maximum(first, bins), 0)
        return float(self.power[bins] @ shares), float(self.bridged[bins] @ shares) * self.bin_hz


def _number(level: str) -> float:
    try:
        number = float(level if level.isascii() else plain(level))
    except ValueError:
        return math.nan
    return number if number < _MAX_LEVEL_DB else math.nan


def _cells(line: str) -> list[str]:
    """Also as a program prints them under a decimal comma's locale, and as a spreadsheet saves them."""
    line = line.replace('"', "").strip().rstrip(",;")
    separator = ";" if ";" in line else "\t" if "\t" in line else ", " if _DECIMAL_COMMAS.match(line) else ","
    cells = line.split(separator)
    return cells if separator == "," else [cell.replace(",", ".") for cell in cells]


def _bin_count(span_hz: float, bin_hz: float, likeliest: int) -> int:
    """With narrow bins, the rounding of their width leaves several counts possible."""
    fewest, most = (round(span_hz / (bin_hz + sign * _BIN_ROUNDING_HZ)) for sign in (1, -1))
    return min(max(likeliest, fewest), most)


class HopReader:
    """`tool` None tells it from each row. `zone` is that of the rows' times; None is the tool's usual one."""

    def __init__(self, tool: str | None, zone: tzinfo | None, warn: Callable[[str], None]) -> None:
        self._tool, self._zone, self._warn = tool, zone, warn
        self._said: set[str] = set()
        self._last_ns: int | None = None
        self._bad_rows = self._hops = 0
        self._times_ns: dict[str, int] = {}  # of the block under way
        self._block: list[list[str]] = []

    def read(self, lines: Iterable[str]) -> Iterator[tuple[int, Hop]]:
        """Each hop with the number of its last line."""
        number = 0
        for number, line in enumerate(lines, 1):
            text = line.strip(" \t\r\n\0\x1a")
            if self._block and (not text or text.startswith("#")):
                yield from self._try(number, self._end_block)
            if text and isinstance(line, Unended):
                self._warn(f"line {number}: skipped: it has no line end, so it may be cut short")
            elif text:
                yield from self._try(number, self._read_line, text)
        if self._block:
            yield from self._try(number, self._end_block)

    def _try(self, number: int, read: Callable[..., Hop | None], *line: str) -> Iterator[tuple[int, Hop]]:
        try:
            hop = read(*line)
        except Unusable as error:
            self._warn(f"line {number}: skipped: {error}")
            self._bad_rows += 1
            if self._bad_rows >= _MAX_BAD_ROWS_AT_START and not self._hops:
                raise InputError(NO_ROWS) from None
        else:
            self._hops += hop is not None
            yield from [(number, hop)] if hop else []

    def _say_once(self, remark: str) -> None:
        if remark not in self._said:
            self._said.add(remark)
            self._warn(remark)

    def _read_line(self, line: str) -> Hop | None:
        try:
            if stamp := _ACQUISITION.match(line):
                zone = UTC if stamp[3] else self._zone or UTC
                self._times_ns[stamp[1].lower()] = self._read_time_ns(stamp[2], zone)
            elif line.startswith("#"):
                pass
            elif self._times_ns and len(self._block) < _MAX_BINS and len(pair := line.split()) == 2:
                self._block.append([cell.rstrip(",").replace(",", ".") for cell in pair])
            else:
                return self._read_row(line)
        except (ValueError, ArithmeticError, OSError):
            raise Unusable(f"{shown(line)} is no whole row of a sweep") from None
        return None

    def _end_block(self) -> Hop:
        block, times_ns, self._block, self._times_ns = self._block, self._times_ns, [], {}
        try:
            centres_hz = np.array([float(hz) for hz, _ in block])
            first_hz, last_hz = float(centres_hz[0]), float(centres_hz[-1])
            bin_hz = (last_hz - first_hz) / (len(block) - 1)
            if not (0 < bin_hz < math.inf and np.abs(np.diff(centres_hz) - bin_hz).max() < bin_hz / 4):
                raise ValueError
        except (ValueError, ArithmeticError):
            raise Unusable("the block before it has no evenly rising frequencies") from None
        self._check_tool(FFTW)
        time_ns = sum(times_ns.values()) // len(times_ns)
        return Hop(FFTW, time_ns, first_hz, last_hz + bin_hz, first_hz, [level for _, level in block])

    def _read_row(self, line: str) -> Hop:
        date, time, low, high, step, samples, *levels = _cells(line)
        low_hz, high_hz, bin_hz = float(low), float(high), float(step)
        if not (0 <= low_hz < high_hz and bin_hz > _BIN_ROUNDING_HZ):
            raise ValueError
        seen = SOAPY_POWER if "." in low else HACKRF_SWEEP if "." in time else None
        tool = self._tool if self._tool not in (None, FFTW) else seen
        bins = _bin_count(high_hz - low_hz, bin_hz, len(levels) - (tool in (None, RTL_POWER)))
        if not 1 <= bins <= len(levels) <= bins + _SPARE_LEVELS:
            raise Unusable(f"{shown(line)} has {len(levels):,} levels for {bins:,} bins")
        if seen is None and len(levels) > bins:
            seen = RTL_POWER
        elif seen is None and samples.strip() == str(4 * bins):  # its transform's size, of which a row is 1/4
            seen = HACKRF_SWEEP  # early versions print whole seconds
        tool = tool or seen or RTL_POWER
        zone = self._zone or (UTC if tool == SOAPY_POWER else None)
        time_ns = self._read_time_ns(f"{date.strip()} {time.strip()}", zone)
        self._check_tool(seen)
        if tool == SOAPY_POWER and datetime.fromtimestamp(time_ns // 10**9, zone).utcoffset():
            self._say_once("soapy_power's times are in UTC, and --time-zone makes them another zone's")
        if tool == RTL_POWER and len(levels) > bins:
            return _rtl_power_hop(time_ns, low_hz, high_hz, (high_hz - low_hz) / bins, levels[:-1])
        return Hop(
            tool, time_ns, low_hz, high_hz, low_hz + bin_hz / 2 * (tool == HACKRF_SWEEP), levels[:bins]
        )

    def _check_tool(self, seen: str | None) -> None:
        if seen is None and self._tool is None:
            self._say_once(
                "the rows do not show which tool wrote them, and are read as rtl_power's: give --tool"
            )
        elif seen and self._tool not in (None, seen) and (seen, self._tool) != (FFTW, SOAPY_POWER):
            self._say_once(f"the rows look like {seen}'s, but --tool is {self._tool}: leave it out")

    def _read_time_ns(self, text: str, zone: tzinfo | None) -> int:
        """In the hour that autumn repeats, a local time means the one nearer the row before, or the clock."""
        moment = datetime.fromisoformat(text)
        moment = moment.replace(tzinfo=moment.tzinfo or zone)
        near_ns = self._last_ns or to_ns(datetime.now(UTC))
        options_ns = (to_ns(moment.replace(fold=fold).astimezone(UTC)) for fold in (0, 1))
        self._last_ns = min(options_ns, key=lambda time_ns: abs(time_ns - near_ns))
        return self._last_ns


def _rtl_power_hop(time_ns: int, low_hz: float, high_hz: float, bin_hz: float, levels: list[str]) -> Hop:
    """Cropping rounds the printed edges inwards and the printed bins outwards, so the bins give the edges."""
    tuning_hz, half_hz = (low_hz + high_hz) / 2, len(levels) * bin_hz / 2
    first_hz = tuning_hz - len(levels) // 2 * bin_hz
    return Hop(RTL_POWER, time_ns, tuning_hz - half_hz, tuning_hz + half_hz, first_hz, levels)
