"""The outline of part of a sampled map, with its area and centre."""

import math
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from contourpy import FillType, contour_generator

from streamrm.arrays import Bools, Floats, Ints
from streamrm.radiomap.alerts.sampling import MapGrid
from streamrm.radiomap.hotspot import Outline, Ring
from streamrm.sky.constants import MEAN_RADIUS_M

EARTH_RADIUS_KM = MEAN_RADIUS_M / 1e3
_DECIMALS = 4  # 11 m
_JUST_UNDER_ONE = 1 - 1e-9  # a contour leaves out what is exactly at its lower level


class Contour(NamedTuple):
    """Where a map reaches a level. The outline is empty if that is too small to draw."""

    outline: Outline
    area_km2: float
    centre: tuple[float, float]  # lat_deg, lon_deg


def _polygons(lon_deg: Floats, lat_deg: Floats, field: Floats) -> list[list[Floats]]:
    """Where the field reaches 1: each polygon's outer ring, anticlockwise, then its holes."""
    if len(lon_deg) < 2:
        return []
    generator = contour_generator(lon_deg, lat_deg, field, fill_type=FillType.OuterOffset)
    points, offsets = cast(tuple[list[Floats], list[Ints]], generator.filled(_JUST_UNDER_ONE, np.inf))
    return [
        [vertices[start:end] for start, end in pairwise(starts)]
        for vertices, starts in zip(points, offsets, strict=True)
    ]


def _signed_area_km2(ring: Floats) -> float:
    """The shoelace formula on an equal-area projection."""
    x, y = np.radians(ring[:, 0] - ring[0, 0]), np.sin(np.radians(ring[:, 1]))
    y = y - y[0]
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 * EARTH_RADIUS_KM**2


def _centre(grid: MapGrid, inside: Bools) -> tuple[float, float]:
    """Averaged as vectors, which holds across 180° and around a pole."""
    lat, lon = np.radians(grid.lat_deg), np.radians(grid.lon_deg)
    weights = inside * grid.weights
    from_axis = np.cos(lat) @ weights
    x, y, z = from_axis @ np.cos(lon), from_axis @ np.sin(lon), np.sin(lat) @ weights.sum(axis=1)
    return round(math.degrees(math.atan2(z, math.hypot(x, y))), 3), round(math.degrees(math.atan2(y, x)), 3)


def trace(grid: MapGrid, inside: Bools, level_mw: float) -> Contour:
    """The contour at a level. `inside` picks which of the nodes that reach it belong."""
    # Amplitude is nearly straight across a beam's flank, where decibels plunge into the first null.
    field = np.sqrt(grid.parts.total_mw / level_mw)
    field[(field >= 1) & ~inside] = 0
    lon_deg = grid.lon_deg
    west, east = lon_deg <= 180, lon_deg >= 180
    polygons = _polygons(lon_deg[west], grid.lat_deg, field[:, west])
    polygons += _polygons(lon_deg[east] - 360, grid.lat_deg, field[:, east])
    outline, area_km2 = [], 0.0
    for polygon in polygons:
        rings = [ring.round(_DECIMALS) for ring in polygon]
        areas_km2 = [_signed_area_km2(ring) for ring in rings]
        if areas_km2[0] > 0:  # rounding can flatten a speck
            outline.append(tuple(_ring(ring) for ring, area in zip(rings, areas_km2, strict=True) if area))
            area_km2 += sum(areas_km2)
    return Contour(tuple(outline), round(area_km2, 1), _centre(grid, inside))


def _ring(vertices: Floats) -> Ring:
    return tuple(zip(*vertices.T.tolist(), strict=True))


def distance_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    """The great-circle distance between two (lat_deg, lon_deg), by the haversine formula."""
    lat_a, lon_a, lat_b, lon_b = map(math.radians, (*a, *b))
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(min(math.sqrt(math.sin((lat_b - lat_a) / 2) ** 2 + across), 1))
