"""The paper's operating points, and seeded trials on the geometry that we chose for them."""

from dataclasses import dataclass, replace

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.model.patterns import PATTERNS, footprint
from streamrm.estimation.snapshot_problem import SnapshotBeam
from streamrm.sky.constants import MEAN_RADIUS_M
from streamrm.sky.geometry import to_ecef_m

PATTERN = PATTERNS["sinc2"]
WIDTH_DEG = (4.0, 20.0)
AMPLITUDES = (0.5, 1.5)
LATITUDE_DEG = 45.0
REGION_HALF_KM = 150.0
AIM_HALF_KM = 120.0
RING_KM = (200.0, 700.0)
ALTITUDE_M = 550e3


@dataclass(frozen=True)
class Point:
    snr_db: int = 25
    candidates: int = 8
    active: int = 3
    stations: int = 200

    def __str__(self) -> str:
        return f"SNR {self.snr_db} dB, N {self.candidates}, K {self.active}"


SWEEPS = {
    "snr_db": [Point(snr_db=value) for value in (15, 20, 25, 30, 35)],
    "candidates": [Point(candidates=value) for value in (4, 6, 8, 10, 12)],
    "active": [Point(active=value) for value in (1, 2, 3, 4, 5)],
}
POINTS = list(dict.fromkeys(point for sweep in SWEEPS.values() for point in sweep))


@dataclass(frozen=True)
class Trial:
    stations_ecef_m: Floats
    satellites_ecef_m: Floats
    power: Floats
    noise_sigma: float
    beams: list[SnapshotBeam]  # the truth

    @property
    def active(self) -> list[int]:
        return sorted(beam.satellite for beam in self.beams)

    def power_at(self, points_ecef_m: Floats) -> Floats:
        """The true map, without noise."""
        return map_of(self.beams, self.satellites_ecef_m, points_ecef_m)


def map_of(beams: list[SnapshotBeam], satellites_ecef_m: Floats, points_ecef_m: Floats) -> Floats:
    total = np.zeros(points_ecef_m.shape[:-1])
    for beam in beams:
        satellite_ecef_m = satellites_ecef_m[beam.satellite]
        total += beam.peak * footprint(
            PATTERN, points_ecef_m, satellite_ecef_m, beam.centre_ecef_m, beam.width_deg
        )
    return total


def place_ecef_m(east_km: Floats, north_km: Floats, alt_m: float = 0.0) -> Floats:
    """Positions at offsets from the region's centre, which keep their distance and bearing from it."""
    arc, bearing = np.hypot(east_km, north_km) * 1e3 / MEAN_RADIUS_M, np.arctan2(east_km, north_km)
    sine, cosine = np.sin(np.radians(LATITUDE_DEG)), np.cos(np.radians(LATITUDE_DEG))
    lat = np.arcsin(sine * np.cos(arc) + cosine * np.sin(arc) * np.cos(bearing))
    lon = np.arctan2(np.sin(bearing) * np.sin(arc) * cosine, np.cos(arc) - sine * np.sin(lat))
    return to_ecef_m(np.degrees(lat), np.degrees(lon), alt_m)


def grid_ecef_m(side: int, half_km: float = REGION_HALF_KM) -> Floats:
    """A square grid about the centre, shaped (side, side, 3), its rows running south to north."""
    axis_km = np.linspace(-half_km, half_km, side)
    return place_ecef_m(*np.meshgrid(axis_km, axis_km))


def draw_trial(point: Point, seed: int, index: int) -> Trial:
    """Every point, seed and index has its own random stream, so more trials only add to the first ones."""
    rng = np.random.default_rng([seed, index, point.snr_db, point.candidates, point.active, point.stations])
    stations_ecef_m = place_ecef_m(*rng.uniform(-REGION_HALF_KM, REGION_HALF_KM, (2, point.stations)))
    distance_km = np.sqrt(rng.uniform(*np.square(RING_KM), point.candidates))
    bearing = rng.uniform(0, 2 * np.pi, point.candidates)
    satellites_ecef_m = place_ecef_m(distance_km * np.sin(bearing), distance_km * np.cos(bearing), ALTITUDE_M)
    beams = [
        SnapshotBeam(
            satellite=int(satellite),
            centre_ecef_m=place_ecef_m(*rng.uniform(-AIM_HALF_KM, AIM_HALF_KM, 2)),
            width_deg=rng.uniform(*WIDTH_DEG),
            peak=rng.uniform(*AMPLITUDES),
        )
        for satellite in rng.choice(point.candidates, point.active, replace=False)
    ]
    clean = map_of(beams, satellites_ecef_m, stations_ecef_m)
    # Without a beam there is no signal to set the noise by, and no method depends on the unit.
    sigma = float(np.sqrt(np.mean(clean**2) / 10 ** (point.snr_db / 10))) if beams else 1.0
    power = clean + rng.normal(0, sigma, point.stations)
    return Trial(stations_ecef_m, satellites_ecef_m, power, sigma, beams)


def draw_noise(point: Point, seed: int, index: int) -> Trial:
    """A trial in which no satellite transmits."""
    return draw_trial(replace(point, active=0), seed, index)
