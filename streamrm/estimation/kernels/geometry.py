"""Where a beam's origin and centre are, and how the stations look from there. Lengths are in km."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.kernels.jit import kernel, leaf
from streamrm.estimation.kernels.scalars import (
    Vector,
    along,
    atan2,
    body_axes,
    dot,
    log,
    plus,
    scaled,
    vector,
)
from streamrm.estimation.model.patterns import Layout
from streamrm.sky.geometry import EQUATOR_RADIUS_M, POLAR_RADIUS_M

ROUND, _COSINES, _ANGLES = int(Layout.ROUND), int(Layout.COSINES), int(Layout.ANGLES)
_EQUATOR_CURVATURE, _POLAR_CURVATURE = (1e3 / EQUATOR_RADIUS_M) ** 2, (1e3 / POLAR_RADIUS_M) ** 2
Matrix = tuple[float, float, float, float]  # 2 x 2, by rows


@leaf
def _normal(point: Vector) -> Vector:
    return point[0] * _EQUATOR_CURVATURE, point[1] * _EQUATOR_CURVATURE, point[2] * _POLAR_CURVATURE


@kernel
def ground_axes(points: Floats) -> Floats:
    """(n, 3, 3): the ground under each point as seen from the Earth's centre, and east and north there."""
    out = np.empty((len(points), 3, 3))
    for n in range(len(points)):
        point = vector(points[n])
        ground = scaled(point, 1 / math.sqrt(dot(point, _normal(point))))
        north, east, _ = body_axes(_normal(point))
        for i in range(3):
            out[n, 0, i], out[n, 1, i], out[n, 2, i] = ground[i], east[i], north[i]
    return out


@leaf
def outlook(layout: int, origin: Vector, axes: Floats) -> tuple[Matrix, float, float]:
    """At a beam's centre, the derivatives by east and north of the pattern's two offsets, and those of the
    log of the range."""
    body, ray = body_axes(origin), plus(vector(axes[0]), -1.0, origin)
    nearness = 1 / math.sqrt(dot(ray, ray))
    x, y, z = along(body, scaled(ray, nearness))
    east, north = (
        scaled(along(body, vector(axes[1])), nearness),
        scaled(along(body, vector(axes[2])), nearness),
    )
    if layout == ROUND:
        tilt = 1 / (1 + z)
        first, second = (1 - x * x * tilt, -x * y * tilt, -x), (-x * y * tilt, 1 - y * y * tilt, -y)
    elif layout == _COSINES:
        first, second = (1 - x * x, -x * y, -x * z), (-x * y, 1 - y * y, -y * z)
    else:
        sine = max(math.sqrt(x * x + y * y), 1e-3)
        first, second = (-y / sine**2, x / sine**2, 0.0), (x * z / sine, y * z / sine, -sine)
    jacobian = (dot(first, east), dot(first, north), dot(second, east), dot(second, north))
    return jacobian, dot((x, y, z), east), dot((x, y, z), north)


@kernel
def outlooks(layout: int, origins: Floats, axes: Floats) -> Floats:
    """(n, 6): `outlook` for each origin (n, 3) and its centre's axes (n, 3, 3)."""
    out = np.empty((len(origins), 6))
    for n in range(len(origins)):
        jacobian, out[n, 4], out[n, 5] = outlook(layout, vector(origins[n]), axes[n])
        out[n, 0], out[n, 1], out[n, 2], out[n, 3] = jacobian
    return out


@kernel
def sight(
    layout: int, origins: Floats, axes: Floats, velocity: Floats, stations_m: Floats, late_s: Floats
) -> Floats:
    """(T, 4, M): `model.power.seen_from` at each report's own time, which is `late_s` (T, M) after its row's.

    A row has the origin's position and velocity (6), and the centre's axes; the centre's velocity is east and
    north. The stations are (1 or T, M, 3).
    """
    out = np.empty((len(origins), 4, late_s.shape[1]))
    for t in range(len(origins)):
        position, flight, centre = vector(origins[t, :3]), vector(origins[t, 3:]), vector(axes[t, 0])
        slide = plus(scaled(vector(axes[t, 1]), velocity[0]), velocity[1], vector(axes[t, 2]))
        places, seen, late = stations_m[min(t, len(stations_m) - 1)], out[t], late_s[t]
        fall = dot(flight, flight) / dot(position, position) / 2
        for m in range(len(late)):
            origin = plus(scaled(position, 1 - fall * late[m] ** 2), late[m], flight)
            place = scaled((places[m, 0], places[m, 1], places[m, 2]), 1e-3)
            ray, axis = plus(place, -1.0, origin), plus(plus(centre, late[m], slide), -1.0, origin)
            body = body_axes(origin)
            x, y, z = along(body, scaled(ray, 1 / math.sqrt(dot(ray, ray))))
            aim = along(body, scaled(axis, 1 / math.sqrt(dot(axis, axis))))
            if layout == _ANGLES:
                seen[0, m] = atan2(y * aim[0] - x * aim[1], x * aim[0] + y * aim[1])
                seen[1, m] = atan2(math.hypot(x, y), z) - atan2(math.hypot(aim[0], aim[1]), aim[2])
            else:
                tilt = (dot((x, y, z), aim) + z) / (1 + aim[2]) if layout == ROUND else 1.0
                seen[0, m], seen[1, m] = x - tilt * aim[0], y - tilt * aim[1]
            seen[2, m], seen[3, m] = log(dot(ray, ray) / dot(axis, axis)) / 2, dot(ray, _normal(place)) < 0
    return out
