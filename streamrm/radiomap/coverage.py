"""Where a map rests on nearby stations: a small grid, and their places if the box is too large for it."""

import msgspec
import numpy as np
import scipy  # which loads each part on first use: a list of sightings needs none
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats, Ints
from streamrm.sky.geometry import BoundingBox, bbox_axes_deg, length, to_ecef_m

_SIDE = 48  # nodes: 288 bytes in each update
_CELLS_IN_REACH = 8  # so that rounding a station to its cell hardly moves the edge
_SMALLEST_CELL_M = 200.0  # so that the Earth's radius in cells fits 16 bits


class Coverage(msgspec.Struct, frozen=True, omit_defaults=True):
    """One bit for each node of a square grid over the box, row by row from the south-west corner.

    Nodes further apart than the reach can miss every station. Then `sites` decides: the Earth-fixed x, y
    and z of each cell that has a station, in cells, as little-endian 16-bit integers.
    """

    reach_km: float
    side: int
    bits: bytes
    sites: bytes = b""

    def covers(self, bbox: BoundingBox, lat_deg: Floats, lon_deg: Floats) -> Bools:
        """Whether a station is within reach of each point. Points outside the box are not covered."""
        (south, north), (west, east) = bbox_axes_deg(bbox, 2, 2)
        last = self.side - 1
        row = np.rint((lat_deg - south) / (north - south) * last).astype(int)
        from_middle_deg = (lon_deg - (west + east) / 2 + 180) % 360 - 180
        column = np.rint((from_middle_deg / (east - west) + 0.5) * last).astype(int)
        inside = (row >= 0) & (row <= last) & (column >= 0) & (column <= last)
        if self.sites:
            points_ecef_m = to_ecef_m(lat_deg, lon_deg)
            return np.asarray(inside & _near(self.sites_ecef_m(), points_ecef_m, self.reach_km))
        nodes = np.unpackbits(np.frombuffer(self.bits, np.uint8)).astype(bool)
        return np.asarray(inside & nodes[np.where(inside, row * self.side + column, 0)])

    def sites_ecef_m(self) -> Floats:
        """Empty where the grid is fine enough."""
        return np.asarray(_cells(self.sites) * _cell_m(self.reach_km), np.float64)

    def joined(self, earlier: "Coverage") -> "Coverage":
        """What either covers, of one box. The earlier is dropped if it was measured another way."""
        if self.side != earlier.side or (self.sites and self.reach_km != earlier.reach_km):
            return self
        bits = int.from_bytes(earlier.bits) | int.from_bytes(self.bits)
        sites = self.sites and _packed(_cells(self.sites + earlier.sites))
        return replace(self, bits=bits.to_bytes(len(self.bits)), sites=sites)


def _cell_m(reach_km: float) -> float:
    return max(reach_km * 1e3 / _CELLS_IN_REACH, _SMALLEST_CELL_M)


def _cells(sites: bytes) -> Ints:
    return np.frombuffer(sites, "<i2").reshape(-1, 3).astype(np.int64)


def _packed(cells: Ints) -> bytes:
    return np.unique(cells, axis=0).astype("<i2").tobytes()


def _near(stations_ecef_m: Floats, points_ecef_m: Floats, reach_km: float) -> Bools:
    points_ecef_m = np.nan_to_num(points_ecef_m)  # the Earth's centre, which no station is near
    distance_m, _ = scipy.spatial.KDTree(stations_ecef_m).query(
        points_ecef_m, distance_upper_bound=reach_km * 1e3
    )
    return np.asarray(np.isfinite(distance_m))


def measure_coverage(bbox: BoundingBox, stations_ecef_m: Floats, reach_km: float) -> Coverage:
    """Marks the grid's nodes within reach of a station, and adds `sites` if the grid is too coarse."""
    lat_deg, lon_deg = bbox_axes_deg(bbox, _SIDE, _SIDE)
    nodes_ecef_m = to_ecef_m(lat_deg[:, None], lon_deg)
    bits = np.packbits(_near(stations_ecef_m, nodes_ecef_m.reshape(-1, 3), reach_km)).tobytes()
    coverage = Coverage(round(reach_km, 1), _SIDE, bits)
    if max(length(np.diff(nodes_ecef_m, axis=axis)).max() for axis in (0, 1)) <= reach_km * 1e3:
        return coverage
    cells = np.rint(stations_ecef_m / _cell_m(coverage.reach_km)).astype(np.int64)
    return replace(coverage, sites=_packed(cells))
