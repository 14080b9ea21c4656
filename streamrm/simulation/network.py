"""The stations: where they stand, and what they read for a given signal."""

from itertools import compress
from pathlib import Path

import numpy as np

from streamrm.arrays import Bools, Floats, Ints
from streamrm.errors import InputError
from streamrm.reports.records import Station, WatchPoint
from streamrm.reports.tables import read_stations
from streamrm.simulation.ripple import Ripples
from streamrm.simulation.scenario import Scenario, StationSettings
from streamrm.simulation.square import Square
from streamrm.sky.geometry import to_ecef_m, to_lat_lon_deg, unit

_FAULTS = ("stuck", "hot", "bursts", "silent")
_STUCK_OVER_FLOOR_DB = 18.0
_HOT_DB = 14.0
_BURST_DB, _BURST_SPREAD_DB, _BURST_S, _BURST_PERIOD_S = 25.0, 3.0, 3.0, 15.0
_SILENT_AFTER_S = 20.0  # a station that never spoke would not be missed
_WATCH_SHARE_OF_SIDE = 0.82
_ANTENNA_WAVES = 8
_ANTENNA_SCALE_RAD = 0.6  # a small antenna among its surroundings has a few broad lobes over the sky
_TOWNS = 12  # of a clustered network
_TOWN_SHARE_OF_SIDE = 0.85  # so that most of a town lies inside the region
_TOWN_SPREADS_PER_HALF_SIDE = 10  # sets a town's size: 25 km in a square of 500
_URBAN_SHARE = 0.7  # of the stations
_HIGHEST_M = 800  # of a station: hills, but no mountains


def _clustered_km(square: Square, count: int, rng: np.random.Generator) -> Floats:
    """Most stations stand around a few towns, and the rest anywhere."""
    towns_km = square.scatter_km(rng, _TOWNS, _TOWN_SHARE_OF_SIDE)
    urban_km = rng.choice(towns_km, count) + rng.normal(
        0, square.half_side_km / _TOWN_SPREADS_PER_HALF_SIDE, (count, 2)
    )
    urban = (rng.random(count) < _URBAN_SHARE) & (np.abs(urban_km) <= square.half_side_km).all(axis=1)
    return np.where(urban[:, None], urban_km, square.scatter_km(rng, count))


def _named_places(prefix: str, square: Square, offsets_km: Floats) -> list[tuple[str, float, float]]:
    digits = max(3, len(str(len(offsets_km) - 1)))
    places = np.column_stack(to_lat_lon_deg(square.to_ecef_m(offsets_km))).round(4).tolist()
    return [(f"{prefix}{index:0{digits}d}", lat, lon) for index, (lat, lon) in enumerate(places)]


def place_stations(settings: StationSettings, square: Square, rng: np.random.Generator) -> dict[str, Station]:
    """At random in the square, evenly or around towns, and at random heights."""
    clustered = settings.layout == "clustered"
    count = settings.count
    offsets_km = _clustered_km(square, count, rng) if clustered else square.scatter_km(rng, count)
    return {
        name: Station(name, lat_deg, lon_deg, float(rng.integers(0, _HIGHEST_M)))
        for name, lat_deg, lon_deg in _named_places("S", square, offsets_km)
    }


def stations_within(table: Path, square: Square) -> dict[str, Station]:
    """The table's stations that stand in the region, so that one wide table serves any place."""
    stations = list(read_stations(table).values())
    inside = square.holds(to_ecef_m(*np.array([(each.lat_deg, each.lon_deg) for each in stations]).T))
    if not inside.any():
        raise InputError(
            f"no station of {table} is in the region: move that to them, for example with "
            f"--place={stations[0].lat_deg},{stations[0].lon_deg}"
        )
    return {station.name: station for station in compress(stations, inside)}


def place_watch_points(count: int, square: Square, rng: np.random.Generator) -> tuple[WatchPoint, ...]:
    """At random in the middle of the square, so that stations surround them."""
    offsets_km = square.scatter_km(rng, count, _WATCH_SHARE_OF_SIDE)
    return tuple(WatchPoint(*place) for place in _named_places("P", square, offsets_km))


def _known_or(drawn: Floats, known: list[float | None]) -> Floats:
    values = np.array(known, dtype=np.float64)
    return np.where(np.isnan(values), drawn, values)


class Antennas:
    """Each station's gain against the direction of arrival. It acts on signal, and not on the floor."""

    def __init__(self, ripple_db: float, count: int, rng: np.random.Generator) -> None:
        self._ripple_db = ripple_db
        self._ripples = Ripples(count, _ANTENNA_WAVES, _ANTENNA_SCALE_RAD, rng)

    def gain(self, rows: Ints, to_source_m: Floats) -> Floats:
        """The linear gain of these stations towards vectors of any length."""
        return np.asarray(10 ** (self._ripple_db * self._ripples.at(rows, unit(to_source_m)) / 10))


class Receivers:
    """Each station's hidden gain, floor and fault. Arrays are in the order of `stations`."""

    def __init__(self, scenario: Scenario, stations: list[Station], rng: np.random.Generator) -> None:
        settings, count = scenario.stations, len(stations)
        self._settings = settings
        self._onset_s = scenario.faults.onset_s
        gain_db = rng.normal(0, settings.gain_spread_db, count)
        floor_dbm = rng.normal(settings.floor_dbm, settings.floor_spread_db, count)
        self.gain_db = _known_or(gain_db, [station.gain_db for station in stations])
        self.floor_dbm = _known_or(floor_dbm, [station.floor_dbm for station in stations])
        self._burst_phase_s = rng.uniform(0, _BURST_PERIOD_S, count)
        faults = [fault for fault in _FAULTS for _ in range(getattr(scenario.faults, fault))]
        if len(faults) > count:
            raise InputError(f"[faults] asks for {len(faults)} faulty stations of {count}: ask for fewer")
        self.fault = rng.permutation(np.array(faults + [""] * (count - len(faults))))

    def read_dbm(self, rows: Ints, elapsed_s: Floats, signal_mw: Floats, rng: np.random.Generator) -> Floats:
        """What these stations report for a signal: with floor, gain, fading and faults, to 0.01 dB."""
        fault = np.where(elapsed_s >= self._onset_s, self.fault[rows], "")
        fading, burst = rng.standard_normal((2, len(rows)))
        reading_dbm = self.gain_db[rows] + 10 * np.log10(10 ** (self.floor_dbm[rows] / 10) + signal_mw)
        reading_dbm += self._settings.fading_db * fading + _HOT_DB * (fault == "hot")
        bursting = (fault == "bursts") & (
            (elapsed_s + self._burst_phase_s[rows]) % _BURST_PERIOD_S < _BURST_S
        )
        reading_dbm += bursting * (_BURST_DB + _BURST_SPREAD_DB * burst)
        return np.where(fault == "stuck", self._settings.floor_dbm + _STUCK_OVER_FLOOR_DB, reading_dbm).round(
            2
        )

    def speaking(self, rows: Ints, elapsed_s: Floats) -> Bools:
        """False for a station whose `silent` fault has begun."""
        return np.asarray((self.fault[rows] != "silent") | (elapsed_s < self._onset_s + _SILENT_AFTER_S))
