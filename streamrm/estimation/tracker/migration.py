"""Opens the tracker's memory of version 1 of the stored state. Only what carries over is declared."""

import ast
import math

import msgspec
import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.model import beam as parameter
from streamrm.estimation.model.beam import Aim, BeamSource, Name, Satellite
from streamrm.estimation.model.habits import Habits
from streamrm.estimation.model.receivers import with_floors_moved
from streamrm.estimation.model.source import Triple, ground_axes_km
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.tracker import health
from streamrm.estimation.tracker.state import History, Memory, Population, Stations
from streamrm.sky.geometry import bbox_axes_deg, body_frame, to_ecef_m
from streamrm.times import NS_PER_S

_NEVER_S = 1e9
_HEALTH_FIELDS = ("repeats", "repeat_rate", "reports", "quiet", "usual_gap", "bursts", "miscalibrated")
_HEALTH = np.dtype([("last", "<f8"), *((name, "<f4") for name in _HEALTH_FIELDS)])


class _Frame(msgspec.Struct):
    middle_ns: int
    rss_dbm: bytes  # float32, NaN where there was no report; as long as the stations were many by then
    offset_s: bytes  # float16
    stations_ecef_m: bytes | None = None  # float64 (M, 3); None: as in the next frame


class _Stations(msgspec.Struct):
    names: tuple[str, ...]
    calibration: bytes  # float64 (2, M), with absolute floors
    retired: bytes  # float64 (5, M)
    conduct: bytes


class _Population(msgspec.Struct):
    noise: float
    gain_spread: float
    floor_spread: float
    floor: float


class _Satellite(msgspec.Struct):
    norad_id: int
    name: str
    epoch_ns: int
    position_ecef_m: Triple
    velocity_ecef_m_s: Triple


class _Track(msgspec.Struct):
    label: int = 0


class _Segment(msgspec.Struct):
    """A beam. Its times are from the newest frame's middle."""

    key: int
    satellite: _Satellite
    motion: int  # 0: held on the ground
    on_s: float
    off_s: float
    # East and north on the plane that touches the box's middle; the logs of the half-width and of the peak.
    values: tuple[float, float, float, float]
    trim: tuple[float, ...]  # added to the last, newest frame first
    track: _Track


class _Antenna(msgspec.Struct):
    pattern: str = "airy"
    range_loss: bool = False


class MemoryV1(msgspec.Struct):
    """The fields of a version 1 tracker that carry over. Their names are those that were stored."""

    steps: int = 0
    next_key: int = 1
    next_label: int = 1
    settings: str = ""  # the repr of a tuple that starts with the box and the window in nanoseconds
    frames: tuple[_Frame, ...] = ()
    segments: tuple[_Segment, ...] = ()
    stations: _Stations | None = None
    population: _Population | None = None
    antenna: _Antenna | None = None


def _stations(old: _Stations, population: _Population) -> Stations:
    calibration, retired = with_floors_moved(
        np.frombuffer(old.calibration, "<f8").reshape(2, -1),
        np.frombuffer(old.retired, "<f8").reshape(5, -1),
        np.full(len(old.names), -population.floor),
    )
    conduct, records = np.frombuffer(old.conduct, _HEALTH), np.zeros(len(old.names), health.RECORD)
    records["last"] = conduct["last"].astype(np.float32)
    for name in _HEALTH_FIELDS:
        records[name] = conduct[name]
    floor_prior = population.floor, TUNING.certain_floor_db * DB
    new = Population(
        population.noise, population.gain_spread, population.floor_spread, population.floor, floor_prior
    )
    return Stations(old.names, calibration, retired, records.tobytes(), new)


def _history(frames: tuple[_Frame, ...], window_ns: int) -> History:
    places_m = np.frombuffer(frames[-1].stations_ecef_m or b"", "<f8").reshape(-1, 3).copy()
    reports, stations_m = np.zeros((3, len(frames), len(places_m)), np.float32), []
    for row, frame in reversed(list(enumerate(frames))):
        rss_dbm = np.frombuffer(frame.rss_dbm, "<f4")
        heard = ~np.isnan(rss_dbm)
        reports[:, row, : len(heard)] = (
            np.frombuffer(frame.offset_s, "<f2"),
            np.nan_to_num(rss_dbm) * DB,
            heard,
        )
        if frame.stations_ecef_m:
            places_m[: len(heard)] = np.frombuffer(frame.stations_ecef_m, "<f8").reshape(-1, 3)
        stations_m.append(places_m.copy())
    edges_s = np.array(
        [[(each.middle_ns + side * window_ns // 2) / NS_PER_S for side in (-1, 1)] for each in frames]
    )
    return History(edges_s, edges_s.mean(axis=1), reports, np.array(stations_m[::-1]))


def _plane_km(bbox: tuple[float, float, float, float]) -> Floats:
    lat_deg, lon_deg = bbox_axes_deg(bbox, 3, 3)
    origin_m = to_ecef_m(lat_deg[1], lon_deg[1])
    north, east, _ = body_frame(origin_m)
    return np.array([origin_m / 1e3, east, north])


def _beam(old: _Segment, antenna: _Antenna, plane_km: Floats, history: History) -> BeamSource:
    """With no prior yet: the first step gives it one, and weighs its name anew on the history."""
    now_s, (east_km, north_km, log_half_width, log_peak) = float(history.row_s[-1]), old.values
    state = np.array([*old.satellite.position_ecef_m, *old.satellite.velocity_ecef_m_s]) / 1e3
    axes_km = ground_axes_km(plane_km[0] + east_km * plane_km[1] + north_km * plane_km[2])
    spin = np.cross(state[:3], state[3:]) / (state[:3] @ state[:3]) * bool(old.motion)
    east_km_s, north_km_s = (axes_km[1:] @ np.cross(spin, axes_km[0])).tolist()
    values = np.zeros(len(BeamSource.COLUMN))
    values[parameter.PEAK], values[parameter.SCALE] = log_peak + sum(old.trim[:1]), -log_half_width
    values[parameter.RANGE] = 2.0 * antenna.range_loss
    satellite = Satellite(
        old.satellite.norad_id, old.satellite.name, old.satellite.epoch_ns, now_s, tuple(state.tolist())
    )
    return BeamSource(
        key=old.key,
        track=old.track.label,
        on_s=round(now_s + old.on_s, 6),
        off_s=round(now_s + old.off_s, 6) if old.off_s < _NEVER_S else math.inf,
        at_s=now_s,
        values=values,
        mean=values,
        precision=np.zeros((0, 0)),
        pattern=antenna.pattern,
        aim=Aim(satellite.state, tuple(axes_km[0].tolist()), (east_km_s, north_km_s)),
        name=Name(satellite, 0.0, 0.0, (), 2 * math.degrees(math.exp(log_half_width)), bool(old.motion)),
    )


def migrated(old: MemoryV1) -> Memory:
    """Keeps the tracks with their history, and all that was learned of the stations."""
    antenna = old.antenna or _Antenna()
    memory = Memory(
        steps=old.steps,
        next_key=old.next_key,
        next_track=old.next_label,
        settings=old.settings,
        stations=_stations(old.stations, old.population) if old.stations and old.population else None,
        habits=Habits(antenna.pattern),
    )
    if not old.frames:
        return memory
    bbox, window_ns, *_ = ast.literal_eval(old.settings)
    history, plane_km = _history(old.frames, window_ns), _plane_km(bbox)
    sources = tuple(_beam(segment, antenna, plane_km, history) for segment in old.segments)
    return msgspec.structs.replace(memory, history=history, sources=sources)
