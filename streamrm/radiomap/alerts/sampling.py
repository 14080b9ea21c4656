"""The map on a grid whose lines crowd around the beams, so that a narrow beam in a wide box is resolved."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.findings import Beam
from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.map import beam_power_mw
from streamrm.sky.geometry import MEAN_RADIUS_M, BoundingBox, to_ecef_m

_KM_PER_DEG = math.radians(MEAN_RADIUS_M / 1e3)
_LEAST_CELLS = 16
_MOST_CELLS = 128
_WIDEST_CELL_DEG = 5.0
_CELLS_PER_RADIUS = 2.5


@dataclass(frozen=True)
class Samples:
    lat_deg: Floats  # (rows,)
    lon_deg: Floats  # (columns,), rising past 180 where the box crosses it, with a line on 180
    beam_mw: Floats  # (beams, rows, columns)
    total_mw: Floats  # (rows, columns)
    radii_km: tuple[float, ...]  # each beam's, to half power, across its narrow way


class _Stretch(NamedTuple):
    """Where one beam needs lines along one axis."""

    centre_deg: float
    reach_deg: float
    cell_deg: float


def _radius_and_reach_km(beam: Beam, centre_ecef_m: list[float], level_dbm: float) -> tuple[float, float]:
    range_km = math.dist(beam.satellite_ecef_m, centre_ecef_m) / 1e3
    if beam.pattern == WIDE:
        return range_km / 2, 5 * range_km
    height_km = (math.hypot(*beam.satellite_ecef_m) - math.hypot(*centre_ecef_m)) / 1e3
    radius_km = range_km * math.radians(beam.width_deg) / 2
    slant = range_km / max(height_km, range_km / 5)
    # The slowest side lobes, those of sinc², fall as the square of the offset.
    lobes = 0.72 * 10 ** (min(beam.peak_dbm - level_dbm, 30) / 20)
    return radius_km, radius_km * slant * max(lobes, 2.5)


def _axis_deg(low: float, high: float, stretches: list[_Stretch], fixed: list[float]) -> Floats:
    """Lines as close as the finest stretch over each place asks, and one through each centre."""
    ends = (centre + side * reach for centre, reach, _ in stretches for side in (-1, 1))
    edges = sorted({low, high, *(end for end in ends if low < end < high)})
    widest_deg = min((high - low) / _LEAST_CELLS, _WIDEST_CELL_DEG)
    cells = [0.0]
    for start, end in pairwise(edges):
        over = (cell for centre, reach, cell in stretches if abs((start + end) / 2 - centre) < reach)
        cells.append(cells[-1] + (end - start) / min([widest_deg, *over]))
    lines = np.interp(np.linspace(0, cells[-1], min(round(cells[-1]), _MOST_CELLS) + 1), cells, edges)
    exact = [line for line in (*fixed, *(centre for centre, _, _ in stretches)) if low < line < high]
    return np.unique(np.concatenate([lines, exact]).round(4))


def sample_map(beams: tuple[Beam, ...], bbox: BoundingBox, level_dbm: float) -> Samples:
    """Fine wherever a beam could reach `level_dbm`."""
    west, south, east, north = bbox
    east += 360 * (east < west)
    centres_ecef_m = to_ecef_m([beam.lat_deg for beam in beams], [beam.lon_deg for beam in beams]).tolist()
    along_lat, along_lon, radii_km = [], [], []
    for beam, centre_ecef_m in zip(beams, centres_ecef_m, strict=True):
        radius_km, reach_km = _radius_and_reach_km(beam, centre_ecef_m, level_dbm)
        reach_deg, cell_deg = reach_km / _KM_PER_DEG, radius_km / _KM_PER_DEG / _CELLS_PER_RADIUS
        shrink = max(math.cos(math.radians(beam.lat_deg)), 1e-3)
        radii_km.append(radius_km)
        along_lat.append(_Stretch(beam.lat_deg, reach_deg, cell_deg))
        along_lon += [
            _Stretch(beam.lon_deg + turn, reach_deg / shrink, cell_deg / shrink) for turn in (-360, 0, 360)
        ]
    lat_deg, lon_deg = _axis_deg(south, north, along_lat, []), _axis_deg(west, east, along_lon, [180.0])
    nodes_ecef_m = to_ecef_m(lat_deg[:, None], lon_deg)
    beam_mw = np.stack([beam_power_mw(beam, nodes_ecef_m) for beam in beams])
    return Samples(lat_deg, lon_deg, beam_mw, beam_mw.sum(axis=0), tuple(radii_km))
