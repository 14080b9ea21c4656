"""One beam's power at each station, with its derivatives."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.exchange.problem import ANGLES, EAST, NORTH, PEAK, ROUND, WIDTH, Beams, PackedProblem
from streamrm.estimation.exchange.tuning import TABLE_STEPS
from streamrm.estimation.kernels.jit import kernel, leaf
from streamrm.estimation.kernels.scalars import Vector, along, body_axes, dot, plus, scaled, vector
from streamrm.sky.constants import EQUATOR_RADIUS_M, POLAR_RADIUS_M

_EQUATOR_CURVATURE, _POLAR_CURVATURE = (1e3 / EQUATOR_RADIUS_M) ** 2, (1e3 / POLAR_RADIUS_M) ** 2
_LEAST_SINE_SQUARED = 1e-14  # of the angle from boresight, by which a slope is divided
_LEAST_OFF_NADIR_SINE = 1e-9  # azimuth is singular at nadir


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
def _boresight(
    plane_km: Floats, satellite_km: Vector, values: Floats
) -> tuple[Vector, Vector, Vector, Vector]:
    """The beam's direction in the body frame, its derivatives by east and north, and the range to its
    centre with those two derivatives."""
    axes = body_axes(satellite_km)
    centre, by_east, by_north = ground_km(plane_km, values[EAST], values[NORTH])
    towards = along(axes, plus(centre, -1.0, satellite_km))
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
    table: Floats,
    sightlines: Floats,
    aim: tuple[Vector, Vector, Vector],
    size: tuple[float, float],
    out: Floats,
) -> None:
    (centre, by_east, by_north), (per_width, peak) = aim, size
    for m in range(sightlines.shape[1]):
        cosine = max(dot((sightlines[0, m], sightlines[1, m], sightlines[2, m]), centre), 0.0)
        out[1, m] = cosine
        out[2, m] = math.sqrt(max(1 - cosine * cosine, _LEAST_SINE_SQUARED)) * per_width
    _interpolate(table, out[2], out[3], out[0])
    for m in range(sightlines.shape[1]):
        direction, amplitude = (sightlines[0, m], sightlines[1, m], sightlines[2, m]), peak * sightlines[3, m]
        slope, offset = amplitude * out[0, m], out[2, m]
        by_cosine = -slope * out[1, m] * per_width**2 / offset
        out[0, m] = by_cosine * dot(direction, by_east)
        out[1, m] = by_cosine * dot(direction, by_north)
        out[2, m] = -slope * offset
        out[3, m] *= amplitude


@leaf
def _separable_columns(
    table: Floats,
    sightlines: Floats,
    aim: tuple[Vector, Vector, Vector],
    size: tuple[float, float],
    out: Floats,
    scratch: Floats,
) -> None:
    (centre, by_east, by_north), (per_width, peak) = aim, size
    for m in range(sightlines.shape[1]):
        first = sightlines[0, m] - centre[0]  # direction cosines never differ by π, so only azimuths wrap
        first += (2 * math.pi if first < -math.pi else 0.0) - (2 * math.pi if first > math.pi else 0.0)
        scratch[0, m] = first * per_width
        scratch[1, m] = (sightlines[1, m] - centre[1]) * per_width
    _interpolate(table, scratch[0], out[2], out[0])
    _interpolate(table, scratch[1], out[3], out[1])
    for m in range(sightlines.shape[1]):
        amplitude = peak * sightlines[3, m]
        by_first, by_second = -amplitude * out[0, m] * out[3, m], -amplitude * out[1, m] * out[2, m]
        out[3, m] *= amplitude * out[2, m]
        out[0, m] = (by_first * by_east[0] + by_second * by_east[1]) * per_width
        out[1, m] = (by_first * by_north[0] + by_second * by_north[1]) * per_width
        out[2, m] = by_first * scratch[0, m] + by_second * scratch[1, m]


@leaf
def _as_angles(centre: Vector, by_east: Vector, by_north: Vector) -> tuple[Vector, Vector, Vector]:
    x, y, z = centre
    sine = max(math.sqrt(x * x + y * y), _LEAST_OFF_NADIR_SINE)
    axes = ((-y / sine**2, x / sine**2, 0.0), (x * z / sine, y * z / sine, -sine), (0.0, 0.0, 0.0))
    return (math.atan2(y, x), math.atan2(sine, z), 0.0), along(axes, by_east), along(axes, by_north)


@leaf
def columns(problem: PackedProblem, beam: np.void, out: Floats, scratch: Floats) -> None:
    """Fills (4, M) with the power's derivatives by the beam's values. The last is the power itself."""
    satellite_km, values = vector(problem.satellites_km[beam["satellite"]]), beam["values"]
    sightlines = problem.sightlines[beam["satellite"]]
    centre, by_east, by_north, ranges = _boresight(problem.plane_km, satellite_km, values)
    range_km, range_by_east, range_by_north = ranges
    peak = math.exp(values[PEAK])
    size = (math.exp(-values[WIDTH]), peak * range_km**2 if problem.range_loss else peak)
    aim = _as_angles(centre, by_east, by_north) if problem.layout == ANGLES else (centre, by_east, by_north)
    if problem.layout == ROUND:
        _round_columns(problem.table, sightlines, aim, size, out)
    else:
        _separable_columns(problem.table, sightlines, aim, size, out, scratch)
    if problem.range_loss:
        for m in range(out.shape[1]):
            out[EAST, m] += out[PEAK, m] * 2 * range_by_east / range_km
            out[NORTH, m] += out[PEAK, m] * 2 * range_by_north / range_km


@kernel
def jacobian(problem: PackedProblem, beams: Beams) -> Floats:
    """(K, 4, M): each beam's `columns`."""
    stations = len(problem.reading)
    out, scratch = np.empty((len(beams), 4, stations)), np.empty((2, stations))
    for k in range(len(beams)):
        columns(problem, beams[k], out[k], scratch)
    return out


def power_of(problem: PackedProblem, beams: Beams) -> Floats:
    """(M,): the beams' summed power."""
    return np.asarray(jacobian(problem, beams)[:, PEAK].sum(axis=0))
