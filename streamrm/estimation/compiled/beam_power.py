"""One beam's power at each station, with its derivatives."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.compiled.records import (
    EAST,
    FLIGHT_FIXED,
    HELD,
    NORTH,
    PEAK,
    TABLE_STEPS,
    WIDTH,
    Beams,
    Problem,
)
from streamrm.estimation.kernels.jit import kernel, leaf
from streamrm.estimation.kernels.scalars import Vector, along, atan2, body_axes, dot, plus, scaled, vector
from streamrm.estimation.model.patterns import Layout
from streamrm.sky.geometry import EQUATOR_RADIUS_M, MEAN_RADIUS_M, POLAR_RADIUS_M

_ROUND, _ANGLES = int(Layout.ROUND), int(Layout.ANGLES)
_EQUATOR_CURVATURE, _POLAR_CURVATURE = (1e3 / EQUATOR_RADIUS_M) ** 2, (1e3 / POLAR_RADIUS_M) ** 2


@leaf
def ground_km(plane_km: Floats, east_km: float, north_km: float) -> tuple[Vector, Vector, Vector]:
    """The ground between a point of the plane and the Earth's centre, and how it moves with that point."""
    east, north = vector(plane_km[1]), vector(plane_km[2])
    point = plus(plus(vector(plane_km[0]), east_km, east), north_km, north)
    normal = (point[0] * _EQUATOR_CURVATURE, point[1] * _EQUATOR_CURVATURE, point[2] * _POLAR_CURVATURE)
    shrink = 1 / math.sqrt(dot(point, normal))
    by_east = scaled(plus(east, -dot(normal, east) * shrink**2, point), shrink)
    by_north = scaled(plus(north, -dot(normal, north) * shrink**2, point), shrink)
    return scaled(point, shrink), by_east, by_north


@leaf
def _heading_rad(satellite_km: Vector, velocity_km_s: Vector) -> float:
    north, east, _ = along(body_axes(satellite_km), velocity_km_s)
    return math.atan2(east, north)


@leaf
def boresight(problem: Problem, beam: np.void, frame: int) -> tuple[Vector, Vector, Vector, Vector]:
    """The beam's direction in the body frame, its derivatives by east and north, and the range to its
    centre with those two derivatives."""
    orbit, flight = problem.satellites_km[beam["satellite"]], problem.satellites_km_s[beam["satellite"]]
    anchor = frame if beam["motion"] == HELD else len(problem.frame_s) - 1
    satellite = vector(orbit[anchor])
    north, east, nadir = body_axes(satellite)
    if beam["motion"] == FLIGHT_FIXED:
        turn = _heading_rad(vector(orbit[frame]), vector(flight[frame]))
        turn -= _heading_rad(satellite, vector(flight[anchor]))
        cos, sin = math.cos(turn), math.sin(turn)
        north, east = plus(scaled(north, cos), -sin, east), plus(scaled(east, cos), sin, north)
    axes = (north, east, nadir)
    centre, by_east, by_north = ground_km(problem.plane_km, beam["values"][EAST], beam["values"][NORTH])
    towards = along(axes, plus(centre, -1.0, satellite))
    by_east, by_north = along(axes, by_east), along(axes, by_north)
    range_km = math.sqrt(dot(towards, towards))
    direction = scaled(towards, 1 / range_km)
    range_by_east, range_by_north = dot(direction, by_east), dot(direction, by_north)
    return (
        direction,
        scaled(plus(by_east, -range_by_east, direction), 1 / range_km),
        scaled(plus(by_north, -range_by_north, direction), 1 / range_km),
        (range_km, range_by_east, range_by_north),
    )


@leaf
def is_on(problem: Problem, beam: np.void, frame: int) -> bool:
    """Whether the beam may light any report of the frame."""
    if beam["on_s"] < problem.frame_s[frame] < beam["off_s"]:
        return True
    lit = 0
    for time_s in problem.time_s[frame]:
        lit += (beam["on_s"] <= time_s) & (time_s < beam["off_s"])
    return lit > 0


@leaf
def look(problem: Problem, beam: np.void, frame: int, looks: Floats) -> None:
    """Fills (4, M) with what the beam's values do not change: each station's direction in the body frame
    (or its two angles), and the share of the power that reaches it."""
    satellite = vector(problem.satellites_km[beam["satellite"], frame])
    axes = body_axes(satellite)
    # Within a window a held footprint stands still, and a fixed one moves as the point under the satellite.
    carried = 0.0 if beam["motion"] == HELD else MEAN_RADIUS_M / 1e3 / math.sqrt(dot(satellite, satellite))
    drift_km_s = scaled(vector(problem.satellites_km_s[beam["satellite"], frame]), carried)
    stations, time_s, frame_s = problem.stations_km[frame], problem.time_s[frame], problem.frame_s[frame]
    on_s, off_s, range_loss = beam["on_s"], beam["off_s"], problem.range_loss
    for m in range(len(time_s)):
        station = (stations[0, m], stations[1, m], stations[2, m])
        towards = plus(plus(station, -1.0, satellite), frame_s - time_s[m], drift_km_s)
        nearness = 1 / math.sqrt(dot(towards, towards))
        looks[0, m], looks[1, m], looks[2, m] = scaled(along(axes, towards), nearness)
        lit = (dot(towards, station) < 0) & (on_s <= time_s[m]) & (time_s[m] < off_s)
        looks[3, m] = (nearness**2 if range_loss else 1.0) if lit else 0.0
    if problem.layout == _ANGLES:
        for m in range(len(time_s)):
            x, y = looks[0, m], looks[1, m]
            looks[0, m], looks[1, m] = atan2(y, x), atan2(math.sqrt(x * x + y * y), looks[2, m])


@leaf
def _interpolate(table: Floats, offsets: Floats, gains: Floats, slopes: Floats) -> None:
    last = len(table) - 2.0
    for m in range(len(offsets)):
        place = abs(offsets[m]) * TABLE_STEPS
        place = place if place < last else last
        below = np.uint32(place)
        rise = table[below + np.uint32(1)] - table[below]
        gains[m] = table[below] + rise * (place - below)
        slopes[m] = rise * math.copysign(TABLE_STEPS, offsets[m])


@leaf
def _round_columns(
    table: Floats, looks: Floats, aim: tuple[Vector, Vector, Vector], size: tuple[float, float], out: Floats
) -> None:
    (centre, by_east, by_north), (per_width, peak) = aim, size
    for m in range(looks.shape[1]):
        cosine = max(dot((looks[0, m], looks[1, m], looks[2, m]), centre), 0.0)
        out[1, m] = cosine
        out[2, m] = math.sqrt(max(1 - cosine * cosine, 1e-14)) * per_width
    _interpolate(table, out[2], out[3], out[0])
    for m in range(looks.shape[1]):
        direction, amplitude = (looks[0, m], looks[1, m], looks[2, m]), peak * looks[3, m]
        slope, offset = amplitude * out[0, m], out[2, m]
        by_cosine = -slope * out[1, m] * per_width**2 / offset
        out[0, m] = by_cosine * dot(direction, by_east)
        out[1, m] = by_cosine * dot(direction, by_north)
        out[2, m] = -slope * offset
        out[3, m] *= amplitude


@leaf
def _separable_columns(
    table: Floats,
    looks: Floats,
    aim: tuple[Vector, Vector, Vector],
    size: tuple[float, float],
    out: Floats,
    scratch: Floats,
) -> None:
    (centre, by_east, by_north), (per_width, peak) = aim, size
    for m in range(looks.shape[1]):
        first = looks[0, m] - centre[0]  # direction cosines never differ by π, so only azimuths wrap
        first += (2 * math.pi if first < -math.pi else 0.0) - (2 * math.pi if first > math.pi else 0.0)
        scratch[0, m] = first * per_width
        scratch[1, m] = (looks[1, m] - centre[1]) * per_width
    _interpolate(table, scratch[0], out[2], out[0])
    _interpolate(table, scratch[1], out[3], out[1])
    for m in range(looks.shape[1]):
        amplitude = peak * looks[3, m]
        by_first, by_second = -amplitude * out[0, m] * out[3, m], -amplitude * out[1, m] * out[2, m]
        out[3, m] *= amplitude * out[2, m]
        out[0, m] = (by_first * by_east[0] + by_second * by_east[1]) * per_width
        out[1, m] = (by_first * by_north[0] + by_second * by_north[1]) * per_width
        out[2, m] = by_first * scratch[0, m] + by_second * scratch[1, m]


@leaf
def _as_angles(centre: Vector, by_east: Vector, by_north: Vector) -> tuple[Vector, Vector, Vector]:
    x, y, z = centre
    sine = max(math.sqrt(x * x + y * y), 1e-9)
    axes = ((-y / sine**2, x / sine**2, 0.0), (x * z / sine, y * z / sine, -sine), (0.0, 0.0, 0.0))
    return (math.atan2(y, x), math.atan2(sine, z), 0.0), along(axes, by_east), along(axes, by_north)


@leaf
def columns(problem: Problem, beam: np.void, frame: int, looks: Floats, out: Floats, scratch: Floats) -> None:
    """Fills (4, M) with the power's derivatives by the beam's values. The last is the power itself."""
    centre, by_east, by_north, (range_km, range_by_east, range_by_north) = boresight(problem, beam, frame)
    peak = math.exp(beam["values"][PEAK] + beam["trim"][len(problem.frame_s) - 1 - frame])
    size = (math.exp(-beam["values"][WIDTH]), peak * range_km**2 if problem.range_loss else peak)
    aim = _as_angles(centre, by_east, by_north) if problem.layout == _ANGLES else (centre, by_east, by_north)
    if problem.layout == _ROUND:
        _round_columns(problem.table, looks, aim, size, out)
    else:
        _separable_columns(problem.table, looks, aim, size, out, scratch)
    if problem.range_loss:
        for m in range(looks.shape[1]):
            out[EAST, m] += out[PEAK, m] * 2 * range_by_east / range_km
            out[NORTH, m] += out[PEAK, m] * 2 * range_by_north / range_km


@kernel
def jacobian(problem: Problem, beams: Beams) -> Floats:
    """(K, T, 4, M): each beam's `columns` in each frame."""
    frames, stations = problem.reading.shape
    out = np.zeros((len(beams), frames, 4, stations))
    looks, scratch = np.empty((4, stations)), np.empty((2, stations))
    for k in range(len(beams)):
        for frame in range(frames):
            if is_on(problem, beams[k], frame):
                look(problem, beams[k], frame, looks)
                columns(problem, beams[k], frame, looks, out[k, frame], scratch)
    return out
