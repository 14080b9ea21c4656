"""Simulated recordings, each of one kind of situation."""

import copy
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from benchmarks.one_station.antennas import fading_db, satellite_gain_db, station_gain_db
from streamrm.config.feed import FeedConfig
from streamrm.reports.records import Feed, Window
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.element_set import ElementSet
from streamrm.sky.geometry import body_frame, elevation_deg, length, to_ecef_m
from streamrm.sky.propagation import to_satrec
from streamrm.times import NS_PER_S, from_rfc3339

EPOCH_NS = from_rfc3339("2026-03-01T00:00:00Z")
STEP_S = 5
_LEAD_S = 200
_SLOTS = 3  # in which satellites take turns


@dataclass(frozen=True)
class Case:
    title: str
    objects: int = 70
    transmitters: int = 1
    apart_s: tuple[float, float] = (0, 0)  # between two transmitters' highest points
    twin: bool = False  # a silent satellite flies 10 to 60 s behind or ahead
    missing: bool = False  # the catalogue lacks the last transmitter
    stations: int = 1
    ripple_db: tuple[float, float] = (0.5, 2.5)
    peak_snr_db: tuple[float, float] = (12, 35)
    drift_db: float = 0.0
    burst: bool = False
    joins_late: bool = False
    min_elevation_deg: float = 0.0
    skyline_deg: float = 1.5  # its mean height
    array: bool = False
    switching: bool = False  # the transmitter steps its power, and pauses
    spread_deg: float = 1.5  # of the stations, each way
    age_days: float = 0.0  # of the elements: satellites run early or late by more
    reports: str = "power"  # or "lines" with it, "packets" with no floor, or "frequency" alone
    carrier: bool = False  # a steady one, from the ground


CASES = {
    "plain": Case("One pass, 70 objects"),
    "clean": Case("One pass, little ripple", ripple_db=(0.1, 0.4)),
    "rough": Case("One pass, 3 to 4 dB of ripple", ripple_db=(3, 4)),
    "weak": Case("One pass, 4 to 8 dB over the floor", peak_snr_db=(4, 8)),
    "late": Case("Recording starts within the pass", joins_late=True),
    "masked": Case("Elevation mask of 25°", min_elevation_deg=25.0),
    "drifting": Case("One pass on a drifting floor", drift_db=4.0),
    "twin": Case("A silent twin 10 to 60 s away", twin=True),
    "together": Case("Two passes at once", transmitters=2, apart_s=(100, 350)),
    "following": Case("Two passes back to back", transmitters=2, apart_s=(450, 800)),
    "town": Case("A skyline of about 6°", skyline_deg=6.0),
    "array": Case("A fixed array with deep nulls", array=True, peak_snr_db=(25, 45)),
    "switching": Case("A transmitter that switches", switching=True),
    "stations": Case("Four stations, unknown gains", stations=4),
    "dozen": Case("Twelve stations, unknown gains", stations=12),
    "hundreds": Case("One pass, 700 objects", objects=700),
    "crowded": Case("One pass, 10,000 objects", objects=10_000),
    "missing": Case("The transmitter is not in the catalogue", missing=True),
    "half-missing": Case("Two passes, one not in it", transmitters=2, apart_s=(100, 600), missing=True),
    "steady": Case("A steady floor", transmitters=0),
    "drift": Case("A drifting floor", transmitters=0, drift_db=8.0),
    "burst": Case("A local burst", transmitters=0, burst=True),
    "lines": Case("One pass, with frequency", reports="lines"),
    "frequency": Case("Frequency alone", reports="frequency"),
    "lines-twin": Case("With frequency, a silent twin", twin=True, reports="lines"),
    "turns": Case(
        "Packets of three satellites in turn", transmitters=3, apart_s=(50, 300), reports="packets"
    ),
    "far": Case("Packets, stations up to 2,000 km apart", stations=3, spread_deg=8.0, reports="packets"),
    "aged": Case("Packets, elements 15 days old", age_days=15.0, reports="packets"),
    "packets-crowded": Case("Packets, 10,000 objects", objects=10_000, reports="packets"),
    "packets-missing": Case("Packets of a satellite not in the catalogue", missing=True, reports="packets"),
    "carrier": Case("A steady carrier from the ground", transmitters=0, carrier=True, reports="lines"),
}


@dataclass(frozen=True)
class Recording:
    feed: Feed
    catalogue: Catalogue
    windows: list[Window]
    transmitters: list[int]
    signal_dbm: np.ndarray  # (stations, windows), without floor or noise


def _random_orbit(norad_id, rng):
    radius_km = 6378 + rng.choice([rng.uniform(480, 850), rng.uniform(850, 1400)], p=[0.85, 0.15])
    node_deg, perigee_deg, anomaly_deg = rng.uniform(0, 360, 3).tolist()
    return ElementSet(
        norad_id=norad_id,
        name=f"SAT-{norad_id}",
        epoch_ns=EPOCH_NS,
        mean_motion_rev_day=float(np.sqrt(398_600.4 / radius_km**3) * 86_400 / (2 * np.pi)),
        eccentricity=float(rng.uniform(0, 0.004)),
        inclination_deg=float(rng.choice([47.0, 53.0, 70.0, 86.0, 98.0])),
        ascending_node_deg=node_deg,
        perigee_argument_deg=perigee_deg,
        mean_anomaly_deg=anomaly_deg,
    )


def _delayed(orbit, delay_s):
    turned_deg = orbit.mean_motion_rev_day * 360 * delay_s / 86_400
    return replace(orbit, mean_anomaly_deg=float((orbit.mean_anomaly_deg - turned_deg) % 360))


def _path_ecef_m(orbit, time_s):
    """Straight from sgp4, with the textbook sidereal angle."""
    days = EPOCH_NS / NS_PER_S / 86_400 + 2_440_587.5
    _, teme_km, _ = to_satrec(orbit).sgp4_array(np.full(len(time_s), days), time_s / 86_400)
    angle_rad = np.radians(280.46061837 + 360.98564736629 * (days - 2_451_545 + time_s / 86_400))
    across_km = (teme_km[:, 0] + 1j * teme_km[:, 1]) * np.exp(-1j * angle_rad)
    return 1e3 * np.stack([across_km.real, across_km.imag, teme_km[:, 2]], axis=-1)


def _orbit_passing(norad_id, ground_m, highest_s, least_elevation_deg, rng):
    """A random orbit whose pass is highest within 30 s of `highest_s`."""
    around_s = highest_s + np.array([-60.0, 0.0, 60.0])
    while True:
        drawn = _random_orbit(norad_id, rng)
        for orbit in (_delayed(drawn, delay_s) for delay_s in range(0, 6600, 60)):
            before, middle, after = elevation_deg(_path_ecef_m(orbit, around_s), ground_m)
            if middle > max(before, after, least_elevation_deg):
                return orbit


def _switched_db(time_s, rng):
    """Three steps in power, and a pause of up to a minute."""
    steps_s, pause_s = rng.uniform(time_s[0], time_s[-1], (3, 1)), rng.uniform(time_s[0], time_s[-1])
    paused = np.abs(time_s - pause_s) < rng.uniform(10, 30)
    return rng.normal(0, 5, 3) @ (time_s > steps_s) - 99 * paused


def _range_rate_m_s(orbit, grounds_m, time_s):
    before_m, after_m = (length(_path_ecef_m(orbit, time_s + s) - grounds_m[:, None]) for s in (-0.5, 0.5))
    return after_m - before_m


def _received_db(orbit, grounds_m, time_s, case, station_seed, rng):
    """(stations, times), on an arbitrary scale."""
    path_m = _path_ecef_m(orbit, time_s)
    ripple_db, shaping = np.random.default_rng(station_seed).uniform(*case.ripple_db), copy.deepcopy(rng)
    common_db = fading_db(len(time_s), STEP_S, rng, 0.4 * ripple_db)
    common_db += _switched_db(time_s, rng) if case.switching else 0.0
    rows = []
    for index, ground_m in enumerate(grounds_m):
        north_m, east_m, _ = body_frame(ground_m) @ (path_m - ground_m).T
        range_m, station_rng = length(path_m - ground_m), np.random.default_rng([station_seed, index])
        elevation, azimuth = elevation_deg(path_m, ground_m), np.arctan2(east_m, north_m)
        power_db = station_gain_db(
            elevation, azimuth, station_rng, ripple_db, skyline_deg=case.skyline_deg, array=case.array
        )
        power_db -= 20 * np.log10(range_m / 1e6)
        power_db += satellite_gain_db(range_m, copy.deepcopy(shaping)) + common_db
        power_db += fading_db(len(time_s), STEP_S, rng, 0.4 * ripple_db)
        rows.append(power_db + rng.normal(0, ripple_db * rng.uniform(0, 0.5), len(time_s)))
    return np.array(rows)


def _burst_snr_db(time_s, rng):
    """Switched on and off, swelling and fading, or chattering."""
    middle_s, half_s = rng.uniform(400, 700), rng.uniform(10, 200)
    inside = np.abs(time_s - middle_s) < half_s
    shapes_db = (
        np.where(inside, 0, -99),
        -10 * ((time_s - middle_s) / half_s) ** 2,
        np.where(inside, fading_db(len(time_s), STEP_S, rng, 4.0), -99),
    )
    return rng.uniform(6, 30) + shapes_db[rng.integers(3)]


def _readings_dbm(case, snr, time_s, rng):
    """Each station has a floor, gain and noise of its own. Returns the readings and the signal in them."""
    floor_dbm = rng.uniform(-115, -95) + rng.normal(0, 3, (case.stations, 1))
    drift_db = case.drift_db / 2 * np.sin(2 * np.pi * time_s / rng.uniform(1500, 6000) + rng.uniform(0, 7))
    local = np.zeros_like(snr)
    if case.burst:
        local[0] = 10 ** (_burst_snr_db(time_s, rng) / 10)
    noise_db = rng.normal(0, rng.uniform(0.05, 0.6), snr.shape)
    readings_dbm = floor_dbm + 10 * np.log10(10 ** (drift_db / 10) + snr + local) + noise_db
    step_db = rng.choice([0.01, 0.5])
    return np.round(readings_dbm / step_db) * step_db, floor_dbm + 10 * np.log10(snr + 1e-30)


def _lines_hz(snr, rate_m_s, time_s, rng):
    """The strongest source's line, where it is over the floor. One value in twenty is spurious."""
    (sources, stations, _), time_s = snr.shape, time_s - time_s[0]
    carrier_ppm = rng.normal(0, 0.5, (sources, 1, 1)) + rng.normal(0, 0.1, (sources, 1, 1)) * time_s / 300
    strongest_ppm = np.take_along_axis(carrier_ppm - rate_m_s / 299.792458, snr.argmax(axis=0)[None], 0)[0]
    oscillator_ppm = rng.normal(0, 5, (stations, 1)) + rng.normal(0, 0.05, (stations, 1)) * time_s / 300
    error_ppm = rng.normal(0, rng.uniform(0.1, 0.6), strongest_ppm.shape)
    error_ppm += rng.uniform(-40, 40, error_ppm.shape) * (rng.random(error_ppm.shape) < 0.05)
    heard_hz = rng.choice([137.5e6, 401e6, 2.2e9]) * (1 + (strongest_ppm + oscillator_ppm + error_ppm) / 1e6)
    return np.where(snr.max(axis=0) > 1, heard_hz, np.nan)


def _reported(case, readings_dbm, signal_dbm, frequency_hz, rng):
    """NaN for what a receiver of this kind leaves out. A third of packets are lost."""
    nothing, kept = np.full_like(readings_dbm, np.nan), rng.random(readings_dbm.shape) > 1 / 3
    packets = np.where(kept & ~np.isnan(frequency_hz), [signal_dbm.round(), frequency_hz], np.nan)
    return {
        "power": (readings_dbm, nothing),
        "lines": (readings_dbm, frequency_hz),
        "frequency": (nothing, frequency_hz),
        "packets": packets,
    }[case.reports]


def simulate(case, seed):
    rng = np.random.default_rng([seed, *case.title.encode()])
    lat_deg, lon_deg = rng.uniform(-50, 50), rng.uniform(-170, 170)
    shifts_deg = rng.uniform(-case.spread_deg, case.spread_deg, (2, case.stations))
    grounds_m = to_ecef_m(lat_deg + shifts_deg[0], lon_deg + shifts_deg[1])
    start_s = case.age_days * 86_400
    highest_s = (start_s + _LEAD_S + 500 + np.cumsum([0, *rng.uniform(*case.apart_s, 2)]))[
        : case.transmitters
    ]
    least_deg = case.min_elevation_deg + 10
    senders = [_orbit_passing(1 + k, grounds_m[0], at_s, least_deg, rng) for k, at_s in enumerate(highest_s)]
    first_s = highest_s[0] + rng.uniform(-300, 100) if case.joins_late else start_s
    time_s = (
        np.arange(first_s // STEP_S * STEP_S, max([start_s + _LEAD_S + 500, *highest_s]) + 600, STEP_S)
        + STEP_S / 2
    )

    snr, rate_m_s = np.zeros((2, len(senders) + 1, case.stations, len(time_s)))  # the last is the ground's
    station_seed, gains_db = int(rng.integers(2**32)), rng.normal(0, 3, (case.stations, 1))
    for index, listed in enumerate(senders):
        orbit = _delayed(listed, rng.normal(0, 1.5 + 0.4 * case.age_days))
        power_db = _received_db(orbit, grounds_m, time_s, case, station_seed, rng) + gains_db
        snr[index] = 10 ** ((power_db - power_db.max() + rng.uniform(*case.peak_snr_db)) / 10)
        rate_m_s[index] = _range_rate_m_s(orbit, grounds_m, time_s)
    if case.carrier:
        snr[-1] = 10 ** ((rng.uniform(*case.peak_snr_db) + fading_db(len(time_s), STEP_S, rng, 2.0)) / 10)
        snr[-1, :, : _LEAD_S // STEP_S] = 0
    if case.reports == "packets":
        snr *= np.arange(len(time_s)) % _SLOTS == np.arange(len(snr))[:, None, None]
    readings_dbm, signal_dbm = _readings_dbm(case, snr.sum(axis=0), time_s, rng)
    frequency_hz = _lines_hz(snr, rate_m_s, time_s, rng)
    readings_dbm, frequency_hz = _reported(case, readings_dbm, signal_dbm, frequency_hz, rng)

    orbits = senders[: len(senders) - case.missing]
    if case.twin:
        twin = _delayed(senders[0], rng.choice([-1, 1]) * rng.uniform(10, 60))
        orbits = [*orbits, replace(twin, norad_id=9, name="TWIN")]
    orbits += [_random_orbit(100 + index, rng) for index in range(case.objects - len(orbits))]
    config = FeedConfig(
        bbox=tuple(each + side * case.spread_deg for side in (-1, 1) for each in (lon_deg, lat_deg)),
        window_s=STEP_S,
        min_elevation_deg=case.min_elevation_deg,
        pattern="wide",
    )
    steps = zip(time_s, readings_dbm.T, frequency_hz.T, strict=True)
    windows = [to_window(at_s, dbm, grounds_m, hz) for at_s, dbm, hz in steps if np.isfinite([dbm, hz]).any()]
    transmitters = [orbit.norad_id for orbit in senders]
    return Recording(Feed("vhf", config, {}), Catalogue(orbits), windows, transmitters, signal_dbm)


def to_window(time_s, readings_dbm, grounds_m, frequency_hz=np.nan):
    start_ns = EPOCH_NS + int(time_s // STEP_S) * STEP_S * NS_PER_S
    frequency_hz = np.broadcast_to(frequency_hz, len(grounds_m))
    reporting = np.flatnonzero(~np.isnan(readings_dbm) | ~np.isnan(frequency_hz))
    return Window(
        start_ns=start_ns,
        end_ns=start_ns + STEP_S * NS_PER_S,
        stations=tuple(f"S{index:03}" for index in reporting),
        time_ns=np.full(len(reporting), EPOCH_NS + round(time_s * NS_PER_S)),
        rss_dbm=readings_dbm[reporting],
        position_ecef_m=grounds_m[reporting],
        frequency_hz=frequency_hz[reporting],
    )
