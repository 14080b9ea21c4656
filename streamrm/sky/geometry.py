"""WGS 84 positions and the paper's look geometry. Vectors lie along the last axis, and arrays broadcast."""

import numpy as np
from numpy.typing import ArrayLike

from streamrm.arrays import Bools, Floats
from streamrm.sky.constants import EQUATOR_RADIUS_M, POLAR_RADIUS_M

_ECCENTRICITY_SQUARED = 1 - (POLAR_RADIUS_M / EQUATOR_RADIUS_M) ** 2
_AXES_M = np.array([EQUATOR_RADIUS_M, EQUATOR_RADIUS_M, POLAR_RADIUS_M])

BoundingBox = tuple[float, float, float, float]
_STATIONS_TOGETHER = 500  # their angles to all the satellites then stay in the processor's cache


def dot(a: Floats, b: Floats) -> Floats:
    """The scalar product along the last axis."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def length(vectors: Floats) -> Floats:
    """The Euclidean norm along the last axis."""
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def unit(vectors: Floats) -> Floats:
    """Scaled to a length of 1. A zero vector gives NaN."""
    return vectors / length(vectors)[..., None]


def to_ecef_m(lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> Floats:
    """(..., 3): Earth-fixed positions from geodetic coordinates, with heights over the WGS 84 ellipsoid."""
    lat, lon, height_m = np.radians(lat_deg), np.radians(lon_deg), np.asarray(alt_m)
    sine = np.sin(lat)
    normal_m = EQUATOR_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * sine**2)
    from_axis_m = (normal_m + height_m) * np.cos(lat)
    x_m = from_axis_m * np.cos(lon)
    out = np.empty((*x_m.shape, 3))
    out[..., 0], out[..., 1] = x_m, from_axis_m * np.sin(lon)
    out[..., 2] = (normal_m * (1 - _ECCENTRICITY_SQUARED) + height_m) * sine
    return out


def local_up(ground_ecef_m: Floats) -> Floats:
    """The ellipsoid's normal, for points near its surface."""
    return unit(ground_ecef_m / _AXES_M**2)


def to_lat_lon_deg(ground_ecef_m: Floats) -> tuple[Floats, Floats]:
    """Exact on the surface, and off by at most 3.4 m for each kilometre of height."""
    up = local_up(ground_ecef_m)
    return np.degrees(np.arcsin(up[..., 2])), np.degrees(np.arctan2(up[..., 1], up[..., 0]))


def ground_point_ecef_m(satellite_ecef_m: Floats, direction: Floats) -> Floats:
    """Where a ray meets the ellipsoid; for a ray that misses, the ground under its closest approach."""
    origin, ray = satellite_ecef_m / _AXES_M, unit(direction / _AXES_M)
    closest = -dot(origin, ray)
    half_chord = np.sqrt(np.maximum(closest**2 - dot(origin, origin) + 1, 0))
    return np.asarray(unit(origin + (closest - half_chord)[..., None] * ray) * _AXES_M)


def body_frame(satellite_ecef_m: Floats) -> Floats:
    """Rows x (north), y (east) and z (nadir). Over a pole, x lies along the prime meridian."""
    nadir = -unit(satellite_ecef_m)
    lon = np.arctan2(satellite_ecef_m[..., 1], satellite_ecef_m[..., 0])
    cos, sin, frame = np.cos(lon), np.sin(lon), np.zeros((*nadir.shape, 3))
    frame[..., 0, 0], frame[..., 0, 1] = cos * nadir[..., 2], sin * nadir[..., 2]
    frame[..., 0, 2] = -sin * nadir[..., 1] - cos * nadir[..., 0]
    frame[..., 1, 0], frame[..., 1, 1], frame[..., 2, :] = -sin, cos, nadir
    return frame


def look_directions(satellite_ecef_m: Floats, ground_ecef_m: Floats) -> Floats:
    """Unit vectors from the satellite to the ground, in its body frame."""
    towards = unit(ground_ecef_m - satellite_ecef_m)
    return np.asarray(np.einsum("...ij,...j->...i", body_frame(satellite_ecef_m), towards))


def look_angles_rad(directions: Floats) -> tuple[Floats, Floats]:
    """Azimuth (0 to 2π) and off-nadir angle of body-frame directions."""
    x, y, z = np.moveaxis(directions, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(np.hypot(x, y), z)


def elevation_deg(satellite_ecef_m: Floats, ground_ecef_m: Floats) -> Floats:
    """The geometric angle over the ellipsoid's horizon, without refraction."""
    sine = dot(unit(satellite_ecef_m - ground_ecef_m), local_up(ground_ecef_m))
    return np.degrees(np.arcsin(np.clip(sine, -1, 1)))


def visible(
    satellites_ecef_m: Floats,
    stations_ecef_m: Floats,
    *,
    min_elevation_deg: float = 0.0,
    max_off_nadir_deg: float = 90.0,
    min_stations: int = 1,
) -> Bools:
    """The paper's screen with an elevation mask: which of (N, 3) satellites enough of (M, 3) stations see."""
    least_sine, least_cosine = np.sin(np.radians(min_elevation_deg)), np.cos(np.radians(max_off_nadir_deg))
    seen_by, parts = (
        np.zeros(len(satellites_ecef_m), np.int64),
        len(stations_ecef_m) // _STATIONS_TOGETHER + 1,
    )
    for part in range(parts):  # each is spread over the network, so the first settles most of those in view
        unsettled = np.flatnonzero(seen_by < min_stations)
        satellites_m, stations_m = satellites_ecef_m[unsettled], stations_ecef_m[part::parts]
        up, radius_m, product = (
            local_up(stations_m),
            length(satellites_m)[:, None],
            satellites_m @ stations_m.T,
        )
        range_m = np.sqrt(np.maximum(radius_m**2 - 2 * product + dot(stations_m, stations_m), 0))
        high_enough = satellites_m @ up.T - dot(stations_m, up) >= range_m * least_sine
        near_nadir = radius_m - product / radius_m >= range_m * least_cosine
        seen_by[unsettled] += (high_enough & near_nadir).sum(axis=1)
    return np.asarray(seen_by >= min_stations)


def bbox_axes_deg(bbox: BoundingBox, rows: int, columns: int) -> tuple[Floats, Floats]:
    """Latitudes and longitudes from edge to edge. Longitudes rise past 180 where the box crosses it."""
    west, south, east, north = bbox
    return np.linspace(south, north, rows), np.linspace(west, east + 360 * (east < west), columns)


def wrap_lon_deg(lon_deg: ArrayLike) -> Floats:
    """The same meridian, from -180 up to but not including 180."""
    return (np.asarray(lon_deg, dtype=np.float64) + 180) % 360 - 180
