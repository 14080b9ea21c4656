"""The field: by how much the power on the ground, floor included, exceeds what the sources explain."""

import zlib

import msgspec
import numpy as np
import scipy  # which loads each part on first use: a list of sightings needs none

from streamrm.arrays import Floats
from streamrm.sky.geometry import BoundingBox, bbox_axes_deg, wrap_lon_deg

_STEP_DB = 0.25  # part of the published format
_ZLIB_LEVEL = 4  # a middling one, since this runs in every window


class Field(msgspec.Struct, frozen=True):
    """Values at the nodes of a square grid over the box, row by row from the south-west corner."""

    side: int
    grid: bytes  # zlib of little-endian int16 (2, side, side) quarter-dB, each less its western neighbour

    @classmethod
    def of(cls, excess_db: Floats, error_db: Floats) -> "Field":
        """Packs two square grids: the excess, and one standard deviation of it."""
        steps = np.rint(np.array([excess_db, error_db]) / _STEP_DB)
        return cls(
            len(excess_db), zlib.compress(np.diff(steps, prepend=0).astype("<i2").tobytes(), _ZLIB_LEVEL)
        )

    def nodes_db(self) -> Floats:
        """(2, side, side): the excess, and one standard deviation of it."""
        rises = np.frombuffer(zlib.decompress(self.grid), "<i2").reshape(2, self.side, self.side)
        return np.asarray(rises.cumsum(axis=2) * _STEP_DB)

    def at(self, bbox: BoundingBox, lat_deg: Floats, lon_deg: Floats) -> tuple[Floats, Floats]:
        """The excess and its error in dB, bilinear between nodes. Outside the box they are the edge's."""
        (south, north), (west, east) = bbox_axes_deg(bbox, 2, 2)
        row = (lat_deg - south) / (north - south)
        column = wrap_lon_deg(lon_deg - (west + east) / 2) / (east - west) + 0.5
        place = np.array(np.broadcast_arrays(row, column)).clip(0, 1) * (self.side - 1)
        excess_db, error_db = (
            scipy.ndimage.map_coordinates(nodes, place.reshape(2, -1), order=1, mode="nearest").reshape(
                place.shape[1:]
            )
            for nodes in self.nodes_db()
        )
        return excess_db, error_db
