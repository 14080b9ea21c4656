"""How large a beam is, for choosing the grids that it is sampled on."""

import math
from typing import NamedTuple

import numpy as np

from streamrm.estimation.findings import Beam
from streamrm.estimation.model.power import LEAST_PERSPECTIVE
from streamrm.sky.geometry import to_ecef_m


class Extent(NamedTuple):
    """The radii are to half power and square to the ray: the ground's slant stretches them further."""

    origin_ecef_m: tuple[float, float, float]
    range_km: float
    height_km: float
    narrow_radius_km: float
    wide_radius_km: float


def extent_of(beam: Beam) -> Extent:
    """From the beam's fitted ellipse, or from its width if it has none."""
    origin_ecef_m = beam.shape.origin_ecef_m if beam.shape else beam.satellite_ecef_m
    centre_ecef_m = to_ecef_m(beam.lat_deg, beam.lon_deg).tolist()
    range_km = math.dist(origin_ecef_m, centre_ecef_m) / 1e3
    height_km = (math.hypot(*origin_ecef_m) - math.hypot(*centre_ecef_m)) / 1e3
    narrow_rad = wide_rad = math.radians(beam.width_deg) / 2
    if beam.shape:
        half_widths_per_rad = np.linalg.svd(np.reshape(beam.shape.matrix, (2, 2)), compute_uv=False)
        narrow_rad, wide_rad = (1 / np.maximum(half_widths_per_rad, 1)).tolist()
        wide_rad /= max(1 - math.hypot(*beam.shape.keystone) * wide_rad, LEAST_PERSPECTIVE)
    return Extent(origin_ecef_m, range_km, height_km, range_km * narrow_rad, range_km * wide_rad)
