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
from streamrm.sky.geometry import MEAN_RADIUS_M

_KM_PER_DEG = math.radians(MEAN_RADIUS_M / 1e3)
_LEAST_CELLS = 16
_MOST_CELLS = 128
_WIDEST_CELL_DEG = 5.0
_CELLS_PER_RADIUS = 2.5
_CELLS_PER_TRANSMITTER_RADIUS = 6.0  # its outline is at that radius, where a beam's lies further out
_LEAST_TRANSMITTER_RADIUS_KM = 25.0  # one found again within this is the same one
_MOST_REACH_DECADES = 4.0


@dataclass(frozen=True)
class Samples:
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


class _Stretch(NamedTuple):
    """Where one source needs lines along one axis."""

    centre_deg: float
    reach_deg: float
    cell_deg: float


def _beam_need(beam: Beam, level_dbm: float) -> _Need:
    _, range_km, height_km, narrow_km, wide_km = extent_of(beam)
    if beam.pattern == WIDE:
        return _Need(range_km / 2, 5 * range_km, range_km / 2 / _CELLS_PER_RADIUS)
    slant = range_km / max(height_km, range_km / 5)
    # The slowest side lobes, those of sinc², fall as the square of the offset, and so does a shape's skirt.
    skirt = math.sqrt(27 * max(beam.shape.side_lobes, 0)) if beam.shape else 0.0
    lobes = math.hypot(0.72, skirt) * 10 ** (min(beam.peak_dbm - level_dbm, 30) / 20)
    return _Need(narrow_km, wide_km * slant * max(lobes, 2.5), narrow_km / _CELLS_PER_RADIUS)


def _transmitter_need(transmitter: Transmitter, level_dbm: float) -> _Need:
    def distance_km(power_dbm: float) -> float:
        """About where its law falls to this power, and no less than its core."""
        decades = (transmitter.peak_dbm - power_dbm) / (10 * max(transmitter.exponent, 0.1))
        return float(transmitter.core_km * 10 ** min(max(decades, 0), _MOST_REACH_DECADES))

    return _Need(
        max(transmitter.error_km, _LEAST_TRANSMITTER_RADIUS_KM),
        distance_km(level_dbm - SHADOWING_DB),
        distance_km(level_dbm) / _CELLS_PER_TRANSMITTER_RADIUS,
    )


def _axis_deg(
    low: float, high: float, stretches: list[_Stretch], fixed: list[float], least_cells: int
) -> Floats:
    """Lines as close as the finest stretch over each place asks, and one through each centre."""
    ends = (centre + side * reach for centre, reach, _ in stretches for side in (-1, 1))
    edges = sorted({low, high, *(end for end in ends if low < end < high)})
    widest_deg = min((high - low) / least_cells, _WIDEST_CELL_DEG)
    cells = [0.0]
    for start, end in pairwise(edges):
        over = (cell for centre, reach, cell in stretches if abs((start + end) / 2 - centre) < reach)
        cells.append(cells[-1] + (end - start) / min([widest_deg, *over]))
    lines = np.interp(np.linspace(0, cells[-1], min(round(cells[-1]), _MOST_CELLS) + 1), cells, edges)
    exact = [line for line in (*fixed, *(centre for centre, _, _ in stretches)) if low < line < high]
    return np.unique(np.concatenate([lines, exact]).round(4))


def _cell_sizes(axis: Floats) -> Floats:
    padded = np.concatenate([axis[:1], axis, axis[-1:]])
    return padded[2:] - padded[:-2]


def sample_map(update: Update, level_dbm: float) -> Samples:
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
        shrink = max(math.cos(math.radians(source.lat_deg)), 1e-3)
        along_lat.append(_Stretch(source.lat_deg, reach_deg, cell_deg))
        along_lon += [
            _Stretch(source.lon_deg + turn, reach_deg / shrink, cell_deg / shrink) for turn in (-360, 0, 360)
        ]
    least_cells = max(update.field.side - 1 if update.field else 0, _LEAST_CELLS)
    lat_deg = _axis_deg(south, north, along_lat, [], least_cells)
    lon_deg = _axis_deg(west, east, along_lon, [180.0], least_cells)
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    weights = np.outer(_cell_sizes(lat) * np.maximum(np.cos(lat), 1e-9), _cell_sizes(lon))
    parts = power_parts(update, lat_deg[:, None], lon_deg)
    return Samples(lat_deg, lon_deg, weights, parts, tuple(need.radius_km for _, need in needs))
