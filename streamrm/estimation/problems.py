"""Between the product's units and the kernels': the region's plane, pattern tables and bounds."""

from functools import cache

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial import KDTree

from streamrm.arrays import Floats, Ints
from streamrm.estimation.compiled.records import TABLE_STEPS
from streamrm.estimation.model.patterns import Layout, Pattern
from streamrm.sky.geometry import body_frame, ground_point_ecef_m, unit

NEPERS_PER_DB = float(np.log(10) / 10)
FIXED = 1e18  # a prior's precision that leaves no freedom
_TABLE_HALF_WIDTHS = 128
_NEIGHBOURS = 8
_CENTRE_MARGIN_KM = 100.0  # how far beyond the stations a beam's centre may lie


@cache
def profile_table(pattern: Pattern) -> Floats:
    table = pattern.profile(np.arange(_TABLE_HALF_WIDTHS * TABLE_STEPS) / TABLE_STEPS)
    return np.append(table, table[-1])  # flat beyond its end


@cache
def blurred_table(pattern: Pattern) -> Floats:
    """The main lobe as it is, and beyond it the mean over one side lobe."""
    table = profile_table(pattern)
    mean = uniform_filter1d(table, 2 * TABLE_STEPS, mode="nearest")
    beyond = np.clip(np.arange(len(table)) / TABLE_STEPS - 1.3, 0, 1)
    return np.asarray(table + beyond * (mean - table))


def log_half_width(pattern: Pattern, width_deg: float) -> float:
    half_rad = np.radians(width_deg) / 2
    return float(np.log(half_rad if pattern.layout is Layout.ANGLES else np.sin(half_rad)))


def full_width_deg(pattern: Pattern, log_half: float) -> float:
    half = np.exp(log_half)
    return float(2 * np.degrees(half if pattern.layout is Layout.ANGLES else np.arcsin(half)))


def _under_m(point_m: Floats) -> Floats:
    return ground_point_ecef_m(2 * point_m, -point_m)


def plane_at_km(middle_ecef_m: Floats) -> Floats:
    """The plane on which beam centres are placed: its origin on the ground, east and north."""
    origin_m = _under_m(unit(middle_ecef_m) * 7e6)
    north, east, _ = body_frame(origin_m)
    return np.array([origin_m / 1e3, east, north])


def onto_plane_km(plane_km: Floats, points_ecef_m: Floats) -> Floats:
    """East and north of points, as seen from the Earth's centre."""
    origin_km = plane_km[0]
    towards_origin = np.maximum(points_ecef_m @ origin_km, 1e6)
    return np.asarray(points_ecef_m @ plane_km[1:].T * ((origin_km @ origin_km) / towards_origin)[..., None])


def off_plane_ecef_m(plane_km: Floats, east_north_km: Floats) -> Floats:
    return _under_m(1e3 * (plane_km[0] + east_north_km @ plane_km[1:]))


def beam_bounds(
    stations_on_plane_km: Floats,
    pattern: Pattern,
    width_deg: tuple[float, float],
    log_peak: tuple[float, float],
) -> Floats:
    least_km, most_km = stations_on_plane_km.min(axis=0), stations_on_plane_km.max(axis=0)
    return np.array(
        [
            [*(least_km - _CENTRE_MARGIN_KM), log_half_width(pattern, width_deg[0]), log_peak[0]],
            [*(most_km + _CENTRE_MARGIN_KM), log_half_width(pattern, width_deg[1]), log_peak[1]],
        ]
    )


def nearest_stations(stations_ecef_m: Floats) -> Ints:
    count = min(_NEIGHBOURS, len(stations_ecef_m) - 1)
    _, nearest = KDTree(stations_ecef_m).query(stations_ecef_m, k=count + 1)
    return np.ascontiguousarray(nearest[:, 1:], dtype=np.int64)
