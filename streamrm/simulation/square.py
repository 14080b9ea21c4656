"""The simulated region: a square on the ground, laid out in kilometres east and north of its middle."""

import numpy as np

from streamrm.arrays import Bools, Floats
from streamrm.simulation.scenario import Region
from streamrm.sky.geometry import (
    BoundingBox,
    body_frame,
    ground_point_ecef_m,
    to_ecef_m,
    to_lat_lon_deg,
    wrap_lon_deg,
)

_EDGE_NODES = 41  # along a side, at which the square's extent is measured
_MARGIN_DEG = 0.01  # of latitude, so that rounding leaves no station outside the box
_HALF_SPAN = 0.501  # of the longitudes, with a margin likewise


class Square:
    """A tangent plane has no seam, so the antimeridian and the poles need no special case."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self.half_side_km = region.side_km / 2
        self._middle_ecef_m = to_ecef_m(region.lat_deg, region.lon_deg)
        north, east, self._down = body_frame(self._middle_ecef_m)
        self._axes = np.stack([east, north])

    def to_ecef_m(self, offsets_km: Floats) -> Floats:
        """The ground under offsets (..., 2) on the plane."""
        return ground_point_ecef_m(self._middle_ecef_m + 1e3 * offsets_km @ self._axes, self._down)

    def to_offsets_km(self, points_ecef_m: Floats) -> Floats:
        """(..., 2): points projected onto the plane, east and north."""
        return np.asarray((points_ecef_m - self._middle_ecef_m) @ self._axes.T / 1e3)

    def holds(self, points_ecef_m: Floats, share_of_side: float = 1.0) -> Bools:
        """Which points lie in the square, or in one about its middle with that share of its side."""
        inside = (np.abs(self.to_offsets_km(points_ecef_m)) <= self.half_side_km * share_of_side).all(axis=-1)
        return np.asarray(inside & (points_ecef_m @ self._down < 0))  # not on the Earth's far side

    def scatter_km(self, rng: np.random.Generator, count: int, share_of_side: float = 1.0) -> Floats:
        """(count, 2): offsets drawn evenly over the square, or over that share of its side."""
        return rng.uniform(-1, 1, (count, 2)) * self.half_side_km * share_of_side

    def bbox(self) -> BoundingBox:
        """A box of latitudes and longitudes just around the square. It spans all longitudes about a pole."""
        steps_km = np.linspace(-self.half_side_km, self.half_side_km, _EDGE_NODES)
        lat_deg, lon_deg = to_lat_lon_deg(self.to_ecef_m(np.stack(np.meshgrid(steps_km, steps_km), axis=-1)))
        turns_deg = wrap_lon_deg(lon_deg - self._region.lon_deg)
        south, north = max(lat_deg.min() - _MARGIN_DEG, -90), min(lat_deg.max() + _MARGIN_DEG, 90)
        if np.ptp(turns_deg) > 180:  # a pole is inside
            edges = (-180, south, 180, 90) if north > 0 else (-180, -90, 180, north)
        else:
            west, east = wrap_lon_deg(
                self._region.lon_deg + np.ptp(turns_deg) * np.array([-_HALF_SPAN, _HALF_SPAN])
            )
            edges = (west, south, east, north)
        west, south, east, north = (round(float(edge), 3) for edge in edges)
        return west, south, east, north
