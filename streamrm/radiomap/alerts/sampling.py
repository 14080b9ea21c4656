"""The map on a grid whose lines crowd around the sources, so that a narrow beam in a wide box is resolved."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.findings import Beam, Transmitter
from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.extent import extent_of
from streamrm.radiomap.parts import SHADOWING_DB, PowerParts, power_parts
from streamrm.radiomap.update import Update
from streamrm.sky.constants import MEAN_RADIUS_M

_KM_PER_DEG = math.radians(MEAN_RADIUS_M / 1e3)
_LEAST_CELLS = 16  # along a side, for a map with no source to ask for more
_MOST_CELLS = 128  # along a side, which bounds a window's work
_WIDEST_CELL_DEG = 5.0
_CELLS_PER_RADIUS = 2.5  # of a beam at half power
_CELLS_PER_TRANSMITTER_RADIUS = 6.0  # its outline is at that radius, where a beam's lies further out
_LEAST_TRANSMITTER_RADIUS_KM = 25.0  # one found again within this is the same one
_MOST_REACH_DECADES = 4.0  # of a transmitter's core, so that a flat law cannot overflow
_WIDE_REACH_RANGES = 5  # of a wide beam's height: about as far as its horizon
_MOST_SLANT = 5  # by which the ground is taken to stretch a low beam
_SINC_ENVELOPE = 0.72  # the amplitude of sinc's side lobes at one half-width: 1 / (0.443 π)
_MOST_LOBE_DEPTH_DB = 30  # side lobes further under the peak get no fine grid
_LEAST_REACH_RADII = 2.5  # holds the whole main lobe
_LEAST_EXPONENT = 0.1  # of a transmitter's law, which is divided by it
_LEAST_COSINE = 1e-3  # of a latitude: meridians meet at a pole
_POLE_WEIGHT = 1e-9  # so that a hotspot of that node alone has a centre


@dataclass(frozen=True)
class MapGrid:
    """An update's power on a rectilinear grid whose lines are unevenly spaced."""

    lat_deg: Floats  # (rows,)
    lon_deg: Floats  # (columns,), rising past 180 where the box crosses it, with a line on 180
    weights: Floats  # (rows, columns), in proportion to the area around each node
    parts: PowerParts
    radii_km: tuple[float, ...]  # each source's own size


class _Need(NamedTuple):
    """The grid that one source needs."""

    radius_km: float  # a beam's to half power, across its narrow way
    reach_km: float
    cell_km: float


class _Span(NamedTuple):
    """Where one source needs lines along one axis."""

    centre_deg: float
    reach_deg: float
    cell_deg: float


def _beam_need(beam: Beam, level_dbm: float) -> _Need:
    _, range_km, height_km, narrow_km, wide_km = extent_of(beam)
    if beam.pattern == WIDE:
        return _Need(range_km / 2, _WIDE_REACH_RANGES * range_km, range_km / 2 / _CELLS_PER_RADIUS)
    slant = range_km / max(height_km, range_km / _MOST_SLANT)
    # The slowest side lobes, those of sinc², fall as the square of the offset, and so does a shape's skirt.
    skirt = math.sqrt(27 * max(beam.shape.side_lobes, 0)) if beam.shape else 0.0
    lobes = math.hypot(_SINC_ENVELOPE, skirt) * 10 ** (
        min(beam.peak_dbm - level_dbm, _MOST_LOBE_DEPTH_DB) / 20
    )
    return _Need(narrow_km, wide_km * slant * max(lobes, _LEAST_REACH_RADII), narrow_km / _CELLS_PER_RADIUS)


def _transmitter_need(transmitter: Transmitter, level_dbm: float) -> _Need:
    def distance_km(power_dbm: float) -> float:
        """About where its law falls to this power, and no less than its core."""
        decades = (transmitter.peak_dbm - power_dbm) / (10 * max(transmitter.exponent, _LEAST_EXPONENT))
        return float(transmitter.core_km * 10 ** min(max(decades, 0), _MOST_REACH_DECADES))

    return _Need(
        max(transmitter.error_km, _LEAST_TRANSMITTER_RADIUS_KM),
        distance_km(level_dbm - SHADOWING_DB),
        distance_km(level_dbm) / _CELLS_PER_TRANSMITTER_RADIUS,
    )


def _axis_deg(low: float, high: float, spans: list[_Span], fixed: list[float], least_cells: int) -> Floats:
    """Lines as close as the finest span over each place asks, and one through each centre."""
    ends = (centre + side * reach for centre, reach, _ in spans for side in (-1, 1))
    edges = sorted({low, high, *(end for end in ends if low < end < high)})
    widest_deg = min((high - low) / least_cells, _WIDEST_CELL_DEG)
    cells = [0.0]
    for start, end in pairwise(edges):
        over = (cell for centre, reach, cell in spans if abs((start + end) / 2 - centre) < reach)
        cells.append(cells[-1] + (end - start) / min([widest_deg, *over]))
    lines = np.interp(np.linspace(0, cells[-1], min(round(cells[-1]), _MOST_CELLS) + 1), cells, edges)
    exact = [line for line in (*fixed, *(centre for centre, _, _ in spans)) if low < line < high]
    return np.unique(np.concatenate([lines, exact]).round(4))


def _cell_sizes(axis: Floats) -> Floats:
    padded = np.concatenate([axis[:1], axis, axis[-1:]])
    return padded[2:] - padded[:-2]


def sample_map(update: Update, level_dbm: float) -> MapGrid:
    """Fine wherever a source could reach `level_dbm`, and nowhere coarser than the field."""
    west, south, east, north = update.bbox
    east += 360 * (east < west)
    needs: list[tuple[Beam | Transmitter, _Need]] = [
        *((beam, _beam_need(beam, level_dbm)) for beam in update.beams),
        *((each, _transmitter_need(each, level_dbm)) for each in update.transmitters),
    ]
    along_lat, along_lon = [], []
    for source, need in needs:
        reach_deg, cell_deg = need.reach_km / _KM_PER_DEG, need.cell_km / _KM_PER_DEG
        shrink = max(math.cos(math.radians(source.lat_deg)), _LEAST_COSINE)
        along_lat.append(_Span(source.lat_deg, reach_deg, cell_deg))
        along_lon += [
            _Span(source.lon_deg + turn, reach_deg / shrink, cell_deg / shrink) for turn in (-360, 0, 360)
        ]
    least_cells = max(update.field.side - 1 if update.field else 0, _LEAST_CELLS)
    lat_deg = _axis_deg(south, north, along_lat, [], least_cells)
    lon_deg = _axis_deg(west, east, along_lon, [180.0], least_cells)
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    weights = np.outer(_cell_sizes(lat) * np.maximum(np.cos(lat), _POLE_WEIGHT), _cell_sizes(lon))
    parts = power_parts(update, lat_deg[:, None], lon_deg)
    return MapGrid(lat_deg, lon_deg, weights, parts, tuple(need.radius_km for _, need in needs))
