"""Where a beam's origin and centre are, and how the stations look from there. Lengths are in km."""

import math

from streamrm.arrays import Floats
from streamrm.estimation.kernels.jit import filler, leaf
from streamrm.estimation.kernels.scalars import (
    TINY,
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
from streamrm.sky.constants import EQUATOR_RADIUS_M, POLAR_RADIUS_M

ROUND, _COSINES, _ANGLES = int(Layout.ROUND), int(Layout.COSINES), int(Layout.ANGLES)
_EQUATOR_CURVATURE, _POLAR_CURVATURE = (1e3 / EQUATOR_RADIUS_M) ** 2, (1e3 / POLAR_RADIUS_M) ** 2
# An aim is its origin's position and velocity, its centre, the centre's velocity east and north, and a veer.
CENTRE, VELOCITY, VEER = 6, 9, 11
Matrix = tuple[float, float, float, float]  # 2 x 2, by rows
_LEAST_OFF_NADIR_SINE = 1e-3  # azimuth is singular at nadir


@leaf
def _normal(point: Vector) -> Vector:
    return point[0] * _EQUATOR_CURVATURE, point[1] * _EQUATOR_CURVATURE, point[2] * _POLAR_CURVATURE


@leaf
def _axes(point: Vector, out: Floats) -> None:
    ground = scaled(point, 1 / math.sqrt(dot(point, _normal(point))))
    north, east, _ = body_axes(_normal(point))
    for i in range(3):
        out[0, i], out[1, i], out[2, i] = ground[i], east[i], north[i]


@filler
def ground_axes(points: Floats, out: Floats) -> None:
    """Fills (n, 3, 3) with the ground under each point as seen from the Earth's centre, and east and north
    there."""
    for n in range(len(points)):
        _axes(vector(points[n]), out[n])


@filler
def path(aim: Floats, after_s: Floats, east_km: float, north_km: float, out: Floats) -> None:
    """Fills (n, 3, 3) with the `ground_axes` of an aim's centre at these times, shifted east and north."""
    east, north = aim[VELOCITY], aim[VELOCITY + 1]
    for n in range(len(after_s)):
        axes, veered = out[n], aim[VEER] * after_s[n] / 2
        _axes((aim[CENTRE], aim[CENTRE + 1], aim[CENTRE + 2]), axes)
        point = plus(vector(axes[0]), east_km + (east - veered * north) * after_s[n], vector(axes[1]))
        _axes(plus(point, north_km + (north + veered * east) * after_s[n], vector(axes[2])), axes)


@leaf
def _origin(aim: Floats, after_s: float) -> tuple[Vector, Vector]:
    """As `model.beam.coast`."""
    position, velocity = (aim[0], aim[1], aim[2]), (aim[3], aim[4], aim[5])
    rate = math.sqrt(dot(velocity, velocity) / dot(position, position)) + TINY
    cos, sin = math.cos(rate * after_s), math.sin(rate * after_s)
    return plus(scaled(position, cos), sin / rate, velocity), plus(
        scaled(velocity, cos), -rate * sin, position
    )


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
        sine = max(math.sqrt(x * x + y * y), _LEAST_OFF_NADIR_SINE)
        first, second = (-y / sine**2, x / sine**2, 0.0), (x * z / sine, y * z / sine, -sine)
    jacobian = (dot(first, east), dot(first, north), dot(second, east), dot(second, north))
    return jacobian, dot((x, y, z), east), dot((x, y, z), north)


@filler
def outlooks(layout: int, aim: Floats, after_s: Floats, axes: Floats, out: Floats) -> None:
    """Fills (n, 6) with the `outlook` from an aim's origin at these times, of centres with these axes."""
    for n in range(len(after_s)):
        jacobian, out[n, 4], out[n, 5] = outlook(layout, _origin(aim, after_s[n])[0], axes[n])
        out[n, 0], out[n, 1], out[n, 2], out[n, 3] = jacobian


@filler
def sight(
    layout: int, aim: Floats, after_s: Floats, axes: Floats, stations_km: Floats, late_s: Floats, out: Floats
) -> None:
    """Fills (T, 4, M) with `model.power.seen_from` at each report's own time, which is `late_s` (T, M) after
    its row's. `axes` are the centre's in each row, and the stations are (1 or T, 3, M)."""
    for t in range(len(after_s)):
        (position, flight), centre = _origin(aim, after_s[t]), vector(axes[t, 0])
        slide = plus(scaled(vector(axes[t, 1]), aim[VELOCITY]), aim[VELOCITY + 1], vector(axes[t, 2]))
        places, seen, late = stations_km[min(t, len(stations_km) - 1)], out[t], late_s[t]
        fall = dot(flight, flight) / dot(position, position) / 2
        for m in range(len(late)):
            origin = plus(scaled(position, 1 - fall * late[m] ** 2), late[m], flight)
            place = places[0, m], places[1, m], places[2, m]
            ray, axis = plus(place, -1.0, origin), plus(plus(centre, late[m], slide), -1.0, origin)
            body = body_axes(origin)
            x, y, z = along(body, scaled(ray, 1 / math.sqrt(dot(ray, ray))))
            beam = along(body, scaled(axis, 1 / math.sqrt(dot(axis, axis))))
            if layout == _ANGLES:
                seen[0, m] = atan2(y * beam[0] - x * beam[1], x * beam[0] + y * beam[1])
                seen[1, m] = atan2(math.hypot(x, y), z) - atan2(math.hypot(beam[0], beam[1]), beam[2])
            else:
                tilt = (dot((x, y, z), beam) + z) / (1 + beam[2]) if layout == ROUND else 1.0
                seen[0, m], seen[1, m] = x - tilt * beam[0], y - tilt * beam[1]
            seen[2, m], seen[3, m] = log(dot(ray, ray) / dot(axis, axis)) / 2, dot(ray, _normal(place)) < 0
