"""A scenario made concrete: its sky, its stations, and each window's reports and truth."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum, auto
from itertools import count

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.config.feed import FeedConfig
from streamrm.errors import InputError
from streamrm.files.text import read_text
from streamrm.reports.records import Feed, Report, Station, Window
from streamrm.simulation.beams import SIMULATED_PATTERNS, Transmission
from streamrm.simulation.delivery import Link
from streamrm.simulation.lines import Arrival, Oscillators
from streamrm.simulation.network import (
    Antennas,
    Receivers,
    place_stations,
    place_watch_points,
    stations_within,
)
from streamrm.simulation.rain import Weather
from streamrm.simulation.scenario import Scenario
from streamrm.simulation.schedule import Schedule
from streamrm.simulation.square import Square
from streamrm.simulation.transmitters import place_transmitters
from streamrm.simulation.truth import HOTSPOT_OVER_FLOOR_DB, Truth
from streamrm.simulation.walker import walker_csv
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.elements import MAX_FILE_BYTES, read_elements
from streamrm.sky.geometry import to_ecef_m
from streamrm.times import NS_PER_S, to_ns, to_rfc3339

_DAY_NS = 86_400 * NS_PER_S
_MS_NS = 1_000_000
_NARROWEST_DEG, _WIDEST_DEG = 4.0, 20.0  # a feed allows at least these, so it is not told the true widths


class _Stream(IntEnum):
    """Each part draws its own random numbers, so that changing one leaves the others as they were."""

    SKY = auto()
    STATIONS = auto()
    WATCH = auto()
    RECEIVERS = auto()
    CLOCKS = auto()
    BEAMS = auto()
    RAIN = auto()
    FADING = auto()
    LOSS = auto()
    LINK = auto()
    WITHHELD = auto()
    ANTENNAS = auto()
    TRANSMITTERS = auto()
    OSCILLATORS = auto()
    LINES = auto()


@dataclass(frozen=True)
class SceneWindow:
    """One window of a scene: what was true, what was measured, and what arrived."""

    start_ns: int
    truth: Truth
    reports: list[Report]  # those that arrive during the window, in that order, duplicates included
    window: Window | None  # those measured in it and not lost, ready for `step`; None if there are none


class Scene:
    """A scenario's feed and catalogue. Iterating over it plays its windows."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.beams.pattern not in SIMULATED_PATTERNS:
            choices = ", ".join(SIMULATED_PATTERNS)
            raise InputError(f"beams.pattern {scenario.beams.pattern!r} is unknown: choose from {choices}")
        self.scenario = scenario
        self._square = Square(scenario.region)
        self.feed = self._build_feed()
        window_ns = self.feed.config.window_ns
        wanted_ns = to_ns(scenario.start) if scenario.start else time.time_ns()
        self.start_ns = -(-wanted_ns // window_ns) * window_ns
        windows = round(scenario.duration_s * NS_PER_S / window_ns, 6)
        self.window_count = max(math.ceil(windows), 1) if math.isfinite(windows) else None
        self.walker_csv = None if scenario.sky.catalogues else self._build_walker_csv()
        self._true_catalogue = self._build_catalogue()
        self.withheld_ids = self._withhold()
        self.catalogue = self._listed_catalogue()  # what the estimator is given
        self.warning = self.catalogue.check(self.start_ns)  # about the elements' age, if any
        stations = [self.feed.stations[name] for name in sorted(self.feed.stations)]
        self._names = np.array([station.name for station in stations], dtype=object)
        self._receivers = Receivers(scenario, stations, self._rng(_Stream.RECEIVERS))
        ripple_db = scenario.stations.antenna_ripple_db
        self._antennas = (
            Antennas(ripple_db, len(stations), self._rng(_Stream.ANTENNAS)) if ripple_db else None
        )
        self.oscillators = scenario.frequency and Oscillators(
            scenario.frequency, len(stations), self._rng(_Stream.OSCILLATORS)
        )
        self._weather = Weather(scenario.rain, self._square, self._rng(_Stream.RAIN))
        self._rows, self._offsets_ns = self._timetable()
        places = [*(stations[row] for row in self._rows), *self.feed.watch]
        self._points_ecef_m = to_ecef_m(*np.array([(p.lat_deg, p.lon_deg, p.alt_m) for p in places]).T)
        self._transmitters = place_transmitters(scenario, self._square, self._rng(_Stream.TRANSMITTERS))
        self._transmitters_mw = [
            self._received_mw(each.power_mw(self._points_ecef_m), each.position_ecef_m)
            for each in self._transmitters
        ]

    @property
    def faults(self) -> dict[str, str]:
        """The faulty stations, each with its fault."""
        pairs = zip(self._names, self._receivers.fault.tolist(), strict=True)
        return {name: fault for name, fault in pairs if fault}

    @property
    def calibration(self) -> dict[str, tuple[float, float]]:
        """Each station's true gain in dB and floor in dBm."""
        values = zip(self._receivers.gain_db.tolist(), self._receivers.floor_dbm.tolist(), strict=True)
        return dict(zip(self._names, values, strict=True))

    def __iter__(self) -> Iterator[SceneWindow]:
        """Plays the scene from its start, the same every time."""
        schedule = Schedule(
            self.scenario,
            self._square,
            self._true_catalogue,
            self.withheld_ids,
            self.start_ns,
            self._rng(_Stream.BEAMS),
        )
        link = Link(self.scenario.delivery, self._rng(_Stream.LINK))
        fading, loss, lines = map(self._rng, (_Stream.FADING, _Stream.LOSS, _Stream.LINES))
        window_ns = self.feed.config.window_ns
        for index in count() if self.window_count is None else range(self.window_count):
            start_ns = self.start_ns + index * window_ns
            beams = schedule.between(start_ns, start_ns + window_ns)
            signal_mw, sources_mw = self._signal_mw(beams, start_ns)
            station_mw, watch_mw = np.split(signal_mw, [len(self._rows)])
            frequency_hz = self._frequency_hz(beams, sources_mw, start_ns, lines)
            window = self._measure(start_ns, station_mw, frequency_hz, fading, loss)
            link.send(self._reports(window) if window else [])
            arrivals = link.arrived(None if index + 1 == self.window_count else start_ns + window_ns)
            yield SceneWindow(start_ns, self._truth(beams, start_ns, watch_mw), arrivals, window)

    def _rng(self, stream: _Stream) -> np.random.Generator:
        return np.random.default_rng([self.scenario.seed, stream])

    def _build_feed(self) -> Feed:
        scenario = self.scenario
        narrowest_deg, widest_deg = scenario.beams.width_deg
        config = FeedConfig(
            bbox=self._square.bbox(),
            window_s=scenario.window_s,
            min_elevation_deg=scenario.sky.min_elevation_deg,
            width_deg=scenario.feed_width_deg
            or (min(_NARROWEST_DEG, narrowest_deg), max(_WIDEST_DEG, widest_deg)),
            hotspot_dbm=scenario.stations.floor_dbm + HOTSPOT_OVER_FLOOR_DB,
        )
        watch = place_watch_points(scenario.watch_points, self._square, self._rng(_Stream.WATCH))
        return Feed(scenario.feed, config, self._stations(), watch)

    def _stations(self) -> dict[str, Station]:
        settings = self.scenario.stations
        if settings.table is None:
            return place_stations(settings, self._square, self._rng(_Stream.STATIONS))
        return stations_within(settings.table, self._square)

    def _build_walker_csv(self) -> bytes:
        """Its epoch is midnight, so that a scene started again on the same day has the same sky."""
        epoch_ns = self.start_ns // _DAY_NS * _DAY_NS
        return walker_csv(self.scenario.sky.shells, epoch_ns, self._rng(_Stream.SKY))

    def _build_catalogue(self) -> Catalogue:
        if self.walker_csv:
            return Catalogue(read_elements(self.walker_csv, "sky.shells").sets)
        paths = self.scenario.sky.catalogues
        files = (read_elements(read_text(path, MAX_FILE_BYTES).encode(), str(path)) for path in paths)
        return Catalogue(element_set for file in files for element_set in file.sets)

    def _withhold(self) -> Ints:
        """The satellites that unlisted beams come from. The choice depends on neither start nor duration,
        so one configuration serves a scene with no end."""
        if not self.scenario.beams.unlisted_share:
            return np.array([], dtype=np.int64)
        norad_ids = np.unique([each.norad_id for each in self._true_catalogue.sets])
        if len(norad_ids) < 2:
            raise InputError("beams.unlisted_share needs two satellites or more, so that one stays listed")
        withheld = max(int(len(norad_ids) * self.scenario.sky.withheld_share), 1)
        return np.sort(self._rng(_Stream.WITHHELD).choice(norad_ids, withheld, replace=False))

    def _listed_catalogue(self) -> Catalogue:
        withheld = set(self.withheld_ids.tolist())
        if not withheld:
            return self._true_catalogue
        return Catalogue(each for each in self._true_catalogue.sets if each.norad_id not in withheld)

    def _timetable(self) -> tuple[Ints, Ints]:
        """Each report's station and time into the window: every station keeps its own steady beat."""
        each = self.scenario.stations.reports_per_window
        beat_ms = self.feed.config.window_ns // _MS_NS // each
        phases_ms = self._rng(_Stream.CLOCKS).integers(0, beat_ms, (len(self._names), 1))
        return np.repeat(np.arange(len(self._names)), each), (
            phases_ms + beat_ms * np.arange(each)
        ).ravel() * _MS_NS

    def _signal_mw(self, beams: list[Transmission], start_ns: int) -> tuple[Floats, list[Floats]]:
        """The sum, and each source's part with the beams first.

        At each report's place and time, and then at the watch points at the window's middle.
        """
        half_ns = self.feed.config.window_ns // 2
        time_ns = start_ns + np.append(self._offsets_ns, np.full(len(self.feed.watch), half_ns))
        beams_mw = [
            self._received_mw(
                beam.power_mw(self._points_ecef_m, time_ns),
                beam.satellite_ecef_m(np.array(start_ns + half_ns)),
            )
            for beam in beams
        ]
        elapsed_s = (start_ns + half_ns - self.start_ns) / NS_PER_S
        passed = self._weather.passed_share(self._points_ecef_m, elapsed_s)
        ground_mw = [
            transmitter.is_on((time_ns - self.start_ns) / NS_PER_S) * power_mw
            for transmitter, power_mw in zip(self._transmitters, self._transmitters_mw, strict=True)
        ]
        signal_mw = sum(ground_mw, passed * sum(beams_mw, np.zeros(len(time_ns))))
        return signal_mw, [passed * power_mw for power_mw in beams_mw] + ground_mw

    def _frequency_hz(
        self, beams: list[Transmission], sources_mw: list[Floats], start_ns: int, rng: np.random.Generator
    ) -> Floats:
        reports = len(self._rows)
        if not self.oscillators:
            return np.full(reports, np.nan)
        places_m, time_ns = self._points_ecef_m[:reports], start_ns + self._offsets_ns
        lines: list[tuple[float, Floats | float]] = [
            *((beam.carrier_hz, beam.range_rate_m_s(places_m, time_ns)) for beam in beams),
            *((transmitter.carrier_hz, 0.0) for transmitter in self._transmitters),
        ]
        arrivals = [Arrival(mw[:reports], *line) for mw, line in zip(sources_mw, lines, strict=True)]
        floor_mw = 10 ** (self._receivers.floor_dbm[self._rows] / 10)
        return self.oscillators.read_hz(self._rows, arrivals, floor_mw, rng)

    def _received_mw(self, power_mw: Floats, source_ecef_m: Floats) -> Floats:
        """One source's power through the stations' antennas. The watch points have none."""
        if self._antennas is None:
            return power_mw
        reports = len(self._rows)
        gain = self._antennas.gain(self._rows, source_ecef_m - self._points_ecef_m[:reports])
        return np.append(power_mw[:reports] * gain, power_mw[reports:])

    def _measure(
        self,
        start_ns: int,
        signal_mw: Floats,
        frequency_hz: Floats,
        fading: np.random.Generator,
        loss: np.random.Generator,
    ) -> Window | None:
        time_ns = start_ns + self._offsets_ns
        elapsed_s = (time_ns - self.start_ns) / NS_PER_S
        rss_dbm = self._receivers.read_dbm(self._rows, elapsed_s, signal_mw, fading)
        delivered = loss.random(len(time_ns)) >= self.scenario.delivery.lost_share
        kept = np.flatnonzero(delivered & self._receivers.speaking(self._rows, elapsed_s))
        if not len(kept):
            return None
        end_ns = start_ns + self.feed.config.window_ns
        names = tuple(self._names[self._rows[kept]])
        return Window(
            start_ns,
            end_ns,
            names,
            time_ns[kept],
            rss_dbm[kept],
            self._points_ecef_m[kept],
            frequency_hz[kept],
        )

    def _reports(self, window: Window) -> list[Report]:
        columns = (each.tolist() for each in (window.time_ns, window.rss_dbm, window.frequency_hz))
        return [
            Report(self.feed.name, station, time_ns, rss_dbm, None, None if math.isnan(line_hz) else line_hz)
            for station, time_ns, rss_dbm, line_hz in zip(window.stations, *columns, strict=True)
        ]

    def _truth(self, beams: list[Transmission], start_ns: int, watch_mw: Floats) -> Truth:
        middle_ns = start_ns + self.feed.config.window_ns // 2
        elapsed_s = (middle_ns - self.start_ns) / NS_PER_S
        floor_dbm = self.scenario.stations.floor_dbm
        return Truth(
            window_start=to_rfc3339(start_ns),
            beams=tuple(beam.truth(middle_ns) for beam in beams if beam.start_ns <= middle_ns < beam.end_ns),
            transmitters=tuple(each.truth(elapsed_s) for each in self._transmitters if each.is_on(elapsed_s)),
            watch_with_floor_dbm=tuple((10 * np.log10(watch_mw + 10 ** (floor_dbm / 10))).round(2).tolist()),
            floor_dbm=floor_dbm,
        )
