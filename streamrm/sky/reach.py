"""Which satellites are above an elevation mask somewhere in a region."""

import numpy as np

from streamrm.arrays import Bools, Floats
from streamrm.sky.constants import POLAR_RADIUS_M
from streamrm.sky.geometry import (
    BoundingBox,
    dot,
    elevation_deg,
    length,
    to_ecef_m,
    to_lat_lon_deg,
    wrap_lon_deg,
)

_FLATTENING_SLACK_RAD = np.radians(0.5)  # the screen takes the Earth for a sphere
_MASK_SLACK_DEG = 0.01


def _nearest_ground_ecef_m(satellite_ecef_m: Floats, bbox: BoundingBox) -> Floats:
    """The point of the box that is nearest to the point under each satellite."""
    west, south, east, north = bbox
    half_span_deg = (east - west + 360 * (east < west)) / 2
    lat_deg, lon_deg = to_lat_lon_deg(satellite_ecef_m)
    from_middle_deg = wrap_lon_deg(lon_deg - west - half_span_deg)
    inside_deg = np.clip(from_middle_deg, -half_span_deg, half_span_deg)
    lat, outside = np.radians(lat_deg), np.radians(from_middle_deg - inside_deg)
    on_meridian_deg = np.degrees(np.arctan2(np.sin(lat), np.cos(lat) * np.cos(outside)))
    middle_deg = (south + north) / 2
    nearest_lat_deg = np.clip(middle_deg + wrap_lon_deg(on_meridian_deg - middle_deg), south, north)
    return to_ecef_m(nearest_lat_deg, west + half_span_deg + inside_deg)


def in_reach(satellite_ecef_m: Floats, bbox: BoundingBox, min_elevation_deg: float) -> Bools:
    """Which satellites are above the mask at the point of the box nearest to them."""
    highest_deg = elevation_deg(satellite_ecef_m, _nearest_ground_ecef_m(satellite_ecef_m, bbox))
    return highest_deg >= min_elevation_deg - _MASK_SLACK_DEG


def may_come_in_reach(
    satellite_ecef_m: Floats, travel_m: Floats, bbox: BoundingBox, min_elevation_deg: float
) -> Bools:
    """False only for satellites that stay out of reach wherever `travel_m` takes them."""
    ground_ecef_m = _nearest_ground_ecef_m(satellite_ecef_m, bbox)
    radius_m = length(satellite_ecef_m)
    cosine = dot(satellite_ecef_m, ground_ecef_m) / (radius_m * length(ground_ecef_m))
    mask_rad = np.radians(min_elevation_deg)
    footprint_rad = np.arccos(POLAR_RADIUS_M * np.cos(mask_rad) / (radius_m + travel_m)) - mask_rad
    limit_rad = footprint_rad + travel_m / POLAR_RADIUS_M + _FLATTENING_SLACK_RAD
    return np.asarray(cosine >= np.cos(limit_rad))
