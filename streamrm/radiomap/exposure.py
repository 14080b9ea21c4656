"""When, and how strongly, each source lit a watch point."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TextIO

import numpy as np

from streamrm.arrays import Floats
from streamrm.errors import InputError
from streamrm.estimation.findings import Beam, Transmitter
from streamrm.radiomap.alerts.wording import name_duration
from streamrm.radiomap.hotspot import is_unlisted
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.parts import power_parts
from streamrm.radiomap.period import Period
from streamrm.radiomap.sightings import SightingLog, lit_from_mw
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, WatchPoint
from streamrm.times import NS_PER_S, to_rfc3339

COLUMNS = (
    *("watch", "norad_id", "name", "probability", "start", "end", "duration_s"),
    *("peak_dbm", "peak_time", "mean_dbm", "known"),
    *("source", "source_probability", "lat_deg", "lon_deg", "error_km"),
)
_FORMULA_STARTS = ("=", "+", "-", "@")
_KINDS = ("satellite", "unlisted", "transmitter", "unexplained")


class _Source(NamedTuple):
    kind: str
    norad_id: int | None = None
    track: str = ""  # a transmitter's

    def is_like(self, other: "_Source") -> bool:
        """An unlisted satellite's number is only a neighbour's, which may change during its pass."""
        return self == other or self.kind == other.kind == "unlisted"


class _Light(NamedTuple):
    """One source in one window. The arrays run over the watch points."""

    source: _Source
    power_mw: Floats
    probabilities: Floats  # (2, points): that it is the named satellite, and that it is what `kind` says
    tracks: tuple[str, ...] = ()
    name: str = ""
    transmitter: Transmitter | None = None


@dataclass
class Exposure:
    """One source on one watch point, for as long as it stays lit or its sighting lasts."""

    watch: str
    source: _Source
    name: str
    start: str
    end: str = ""
    peak_time: str = ""
    peak_mw: float = 0.0
    windows: int = 0  # that were lit
    lit_ns: int = 0
    sum_mw: float = 0.0
    sum_probability: float = 0.0
    sum_source_probability: float = 0.0
    known: bool = True
    transmitter: Transmitter | None = None  # as last placed

    def extend(self, update: Update, light: _Light, row: int, known: bool) -> None:
        """Adds one lit window. `row` is the watch point's place in the light's arrays."""
        power_mw = float(light.power_mw[row])
        probability, source_probability = light.probabilities[:, row].tolist()
        if power_mw > self.peak_mw:
            self.peak_mw, self.peak_time = power_mw, update.window_start
        self.end = update.window_end
        self.windows += 1
        self.lit_ns += update.period.end_ns - update.period.start_ns
        self.sum_mw += power_mw
        self.sum_probability += probability
        self.sum_source_probability += source_probability
        self.known &= known
        self.transmitter = light.transmitter

    def row(self) -> tuple[object, ...]:
        """Its cells, in the order of `COLUMNS`. Means are over the windows that were lit."""
        kind, placed = self.source.kind, self.transmitter
        return (
            *(_as_text(self.watch), self.source.norad_id, _as_text(self.name)),
            round(self.sum_probability / self.windows, 3),
            *(self.start, self.end, self.lit_ns / NS_PER_S),
            *(_to_dbm(self.peak_mw), self.peak_time, _to_dbm(self.sum_mw / self.windows)),
            str(self.known).lower(),
            kind,
            None if kind == "unexplained" else round(self.sum_source_probability / self.windows, 3),
            *((placed.lat_deg, placed.lon_deg, placed.error_km) if placed else (None, None, None)),
        )


def _to_dbm(power_mw: float) -> float:
    return round(10 * math.log10(power_mw), 2)


def _as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell


def _satellite_lights(beams: tuple[Beam, ...], beam_mw: Floats) -> Iterator[_Light]:
    """A satellite's beams are summed, and their probabilities weighted by their shares of that."""
    rows_of = defaultdict(list)
    for row, beam in enumerate(beams):
        rows_of[_Source("unlisted" if is_unlisted(beam) else "satellite", beam.norad_id)].append(row)
    for source, rows in rows_of.items():
        power_mw = beam_mw[rows].sum(axis=0)
        shares = beam_mw[rows] / np.where(power_mw > 0, power_mw, 1)
        named = [beams[row].probability for row in rows]
        claimed = [beams[row].unlisted_probability for row in rows] if source.kind == "unlisted" else named
        tracks = tuple(beams[row].track for row in rows)
        yield _Light(source, power_mw, np.array([named, claimed]) @ shares, tracks, beams[rows[0]].name)


def _lights(update: Update, places: Floats) -> Iterator[_Light]:
    parts, everywhere = power_parts(update, *places), np.ones(places.shape[1])
    yield from _satellite_lights(update.beams, parts.source_mw)
    for each, power_mw in zip(update.transmitters, parts.source_mw[parts.beam_count :], strict=True):
        source = _Source("transmitter", track=each.track)
        probabilities = np.outer([0, each.probability], everywhere)
        yield _Light(source, power_mw, probabilities, (each.track,), transmitter=each)
    yield _Light(_Source("unexplained"), parts.unexplained_mw, np.outer([0, 0], everywhere))


def _order(key: tuple[int, _Source]) -> tuple[int, int, int, str]:
    row, source = key
    return row, _KINDS.index(source.kind), source.norad_id or 0, source.track


class ExposureReport:
    """Takes one feed's updates in order of time, and lists exposures by watch point, source and time.

    A point is lit from `min_dbm` up; without that, from the noise floor or its threshold, if that is lower.
    """

    def __init__(self, feed: Feed, min_dbm: float | None = None) -> None:
        if not feed.watch:
            raise InputError(
                f"feed {feed.name} has no watch points: list some in the table that `watch` names"
            )
        if min_dbm is not None and not -400 <= min_dbm <= 100:
            raise InputError(f"the least power must be from -400 to 100 dBm, not {min_dbm}")
        self._feed = feed
        self._min_dbm = min_dbm
        self._places = np.array([(point.lat_deg, point.lon_deg, point.alt_m) for point in feed.watch]).T
        self._found: dict[tuple[int, _Source], list[Exposure]] = defaultdict(list)
        self._log = SightingLog()
        self._of_sighting: dict[tuple[int, str], Exposure] = {}  # by watch point's row and sighting's id
        self.covered: Period | None = None  # from the first window to the last
        self._estimated_ns = 0

    def add(self, updates: Iterable[Update]) -> None:
        """Takes the next updates. It may be called again with later ones."""
        for update in updates:
            start_ns, end_ns = update.period
            self.covered = Period(self.covered.start_ns if self.covered else start_ns, end_ns)
            self._estimated_ns += (end_ns - start_ns) * (update.coverage is not None)
            known = RadioMap(update).known(*self._places[:2]).tolist()
            least_mw = [self._least_mw(point, update) for point in self._feed.watch]
            self._log.add(update)
            ids = {each.track: each.id for each in self._log.open}
            for light in _lights(update, self._places):
                for row in np.flatnonzero(light.power_mw > least_mw).tolist():
                    exposure = self._running(row, light, update, [ids[track] for track in light.tracks])
                    exposure.extend(update, light, row, known[row])

    def coverage_sentence(self) -> str:
        """A point with no row was not lit only for as long as there was an estimate."""
        if self.covered is None:
            return "there is no update in the period, so the report is empty"
        start_ns, end_ns = self.covered
        blind_s = (end_ns - start_ns - self._estimated_ns) / NS_PER_S
        blind = f", of which {name_duration(blind_s)} had no estimate" if blind_s > 0 else ""
        return f"the report covers {to_rfc3339(start_ns)} to {to_rfc3339(end_ns)}{blind}"

    def write(self, file: TextIO) -> None:
        """As CSV, with `COLUMNS` as the header."""
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        writer.writerows(
            exposure.row() for key in sorted(self._found, key=_order) for exposure in self._found[key]
        )

    def _least_mw(self, point: WatchPoint, update: Update) -> float:
        return lit_from_mw(point, self._feed, update) if self._min_dbm is None else 10 ** (self._min_dbm / 10)

    def _running(self, row: int, light: _Light, update: Update, sighting_ids: list[str]) -> Exposure:
        """A sighting keeps its row through a dip, and through windows with no update or no estimate."""
        series, keys = self._found[row, light.source], [(row, each) for each in sighting_ids]
        exposure = next(filter(None, map(self._of_sighting.get, keys)), None)
        # Two sightings that once shared a row may have parted, and it counts each window once.
        if exposure is None or not exposure.source.is_like(light.source) or exposure.end == update.window_end:
            if not series or series[-1].end != update.window_start:
                watch = self._feed.watch[row].name
                series.append(Exposure(watch, light.source, light.name, update.window_start))
            exposure = series[-1]
        self._of_sighting |= dict.fromkeys(keys, exposure)
        return exposure
