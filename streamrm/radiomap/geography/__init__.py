"""Coasts, lakes, borders and towns for any view, from a file in the package. CREDITS.md names its sources."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import shapely

from streamrm.arrays import Floats
from streamrm.sky.geometry import BoundingBox, wrap_lon_deg

FILE = Path(__file__).parent / "world.npz"
STEP_DEG = 0.002  # of the stored coordinates
CREDIT = "Natural Earth; towns: GeoNames, CC BY 4.0"

_MARGIN = 0.1  # of the view: lines are cut this far outside it
_TOWN_ROOM_PX = (130, 55)  # that each town has to itself, across and up
_MOST_TOWNS = 24

Line = list[list[float]]  # (longitude, latitude)
_LEAST_MARGIN_DEG = 1.0  # for a small view


@dataclass(frozen=True)
class Town:
    """A label for the map. Its longitude is on the view's turn of the Earth, and may pass 180."""

    name: str
    lon_deg: float
    lat_deg: float


@dataclass(frozen=True)
class Geography:
    """The background of one view, simplified to what its pixels can show."""

    land: list[Line]  # closed rings
    lakes: list[Line]  # closed rings, which lie on top of the land
    borders: list[Line]
    towns: list[Town]


@cache
def _layer(name: str) -> tuple[list[Floats], Floats]:
    """Its lines, and the bounds of each."""
    with np.load(FILE) as stored:
        points_deg = stored[f"{name}_steps"].cumsum(axis=1).T * STEP_DEG
        lines = np.split(points_deg, stored[f"{name}_counts"].cumsum()[:-1])
    return lines, np.array([(*line.min(axis=0), *line.max(axis=0)) for line in lines])


@cache
def _all_towns() -> tuple[list[str], Floats]:
    with np.load(FILE) as stored:
        return stored["town_names"].tobytes().decode().split("\n"), stored["town_places"] * STEP_DEG


def _lines(name: str, view: BoundingBox, pixel_deg: float) -> list[Line]:
    """Points outside the view are moved to its margin, which keeps a ring closed and its inside the same."""
    lines, bounds = _layer(name)
    margin_deg = max(_MARGIN * (view[2] - view[0]), _LEAST_MARGIN_DEG)
    low, high = np.array(view[:2]) - margin_deg, np.array(view[2:]) + margin_deg
    large = (bounds[:, 2:] - bounds[:, :2]).max(axis=1) > 2 * pixel_deg
    found = []
    for turn in np.array([(-360, 0), (0, 0), (360, 0)]):
        near = ((bounds[:, :2] + turn < high) & (bounds[:, 2:] + turn > low)).all(axis=1)
        for index in np.flatnonzero(near & large):
            line = shapely.linestrings(np.clip(lines[index] + turn, low, high))
            simple = shapely.simplify(line, pixel_deg / 2, preserve_topology=False)
            found.append(shapely.get_coordinates(simple).round(3).tolist())
    return [line for line in found if len(line) > 1]


def _towns(view: BoundingBox, pixel_deg: float) -> list[Town]:
    """The largest in view that leave room for each other's names."""
    names, (lon_deg, lat_deg) = _all_towns()
    west, south, east, north = view
    lon_deg = (west + east) / 2 + wrap_lon_deg(lon_deg - (west + east) / 2)
    free = np.flatnonzero((west < lon_deg) & (lon_deg < east) & (south < lat_deg) & (lat_deg < north))
    towns: list[Town] = []
    while len(free) and len(towns) < _MOST_TOWNS:
        town = Town(names[free[0]], round(float(lon_deg[free[0]]), 3), round(float(lat_deg[free[0]]), 3))
        across_px = np.abs(lon_deg[free] - town.lon_deg) / pixel_deg
        up_px = np.abs(lat_deg[free] - town.lat_deg) / pixel_deg / np.cos(np.radians(town.lat_deg))
        free = free[(across_px > _TOWN_ROOM_PX[0]) | (up_px > _TOWN_ROOM_PX[1])]
        towns.append(town)
    return towns


def geography_of(view: BoundingBox, width_px: float) -> Geography:
    """In as much detail as a picture of this width shows. Longitudes run on past 180, in and out."""
    pixel_deg = (view[2] - view[0]) / width_px
    land, lakes, borders = (_lines(name, view, pixel_deg) for name in ("land", "lakes", "borders"))
    return Geography(land, lakes, borders, _towns(view, pixel_deg))
