"""What there is to draw of an update, as shapes. The page and the plot both draw from this.

Coordinates are (longitude, latitude), and longitudes run on past 180 where the box crosses it.
"""

import math
from dataclasses import dataclass
from typing import Literal

import contourpy
import numpy as np
import shapely
from shapely.affinity import translate

from streamrm.arrays import Floats
from streamrm.estimation.findings import Beam
from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.hotspot import Outline
from streamrm.radiomap.map import RadioMap, beam_power_mw
from streamrm.radiomap.update import Update
from streamrm.sky.geometry import (
    MEAN_RADIUS_M,
    BoundingBox,
    bbox_axes_deg,
    elevation_deg,
    length,
    to_ecef_m,
    wrap_lon_deg,
)

Certainty = Literal["sure", "unsure", "unnamed"]
Ring = list[list[float]]
Area = list[list[Ring]]  # polygons, each an outer ring and then its holes

_BAND_COUNT = 14
_BAND_STEP_DB = 2.5
_FEWEST_NODES, _MOST_NODES = 120, 360
_NODES_ACROSS_A_BEAM = 14
_FOOTPRINT_NODES = 61
_METRES_PER_DEG = math.radians(MEAN_RADIUS_M)


@dataclass(frozen=True)
class BeamShape:
    title: str
    certainty: Certainty
    label_at: tuple[float, float]
    footprint: Area  # where the power is at least half the centre's; empty for a `wide` pass


@dataclass(frozen=True)
class Picture:
    levels_dbm: list[float]
    bands: list[Area]  # where the power reaches each level, so each lies on top of the one before
    unknown: Area
    hotspots: list[Area]
    beams: list[BeamShape]


def percent(probability: float) -> str:
    """Rounded down and never 100, so that it claims no more than the estimate does."""
    return f"{min(math.floor(probability * 100 + 1e-9), 99)}%"


def unwrap_lon_deg(lon_deg: float, bbox: BoundingBox) -> float:
    """The same meridian, on the turn of the Earth that is nearest to the box."""
    middle_deg = bbox_axes_deg(bbox, 1, 2)[1].mean()
    return float(middle_deg + wrap_lon_deg(lon_deg - middle_deg))


def picture_of(update: Update, sure_probability: float) -> Picture:
    radio_map = RadioMap(update)
    side = _nodes_per_side(update)
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, side, side)
    power_dbm = np.maximum(radio_map.power_dbm(lat_deg[:, None], lon_deg), -999.0)
    levels_dbm = _levels_dbm(update)
    return Picture(
        levels_dbm=levels_dbm,
        bands=[_area_above(lat_deg, lon_deg, power_dbm, level_dbm) for level_dbm in levels_dbm],
        unknown=_unknown_area(radio_map),
        hotspots=[_joined(hotspot.outline, update.bbox) for hotspot in update.hotspots],
        beams=[_beam_shape(beam, update.bbox, sure_probability) for beam in update.beams],
    )


def _levels_dbm(update: Update) -> list[float]:
    """Tied to the noise floor, so that a colour keeps its meaning from one window to the next."""
    peaks_dbm = [beam.peak_dbm for beam in update.beams]
    floor_dbm = max(peaks_dbm, default=-90.0) - 20 if update.floor_dbm is None else update.floor_dbm
    lowest_dbm = 5 * round(floor_dbm / 5) - 5
    span_db = max(peaks_dbm, default=floor_dbm) - lowest_dbm
    step_db = _BAND_STEP_DB * max(1, math.ceil(span_db / (_BAND_STEP_DB * (_BAND_COUNT + 2))))
    return [lowest_dbm + step_db * index for index in range(_BAND_COUNT)]


def _breadth_deg(beam: Beam) -> float:
    """The footprint's short axis, in degrees of latitude."""
    range_m = length(np.array(beam.satellite_ecef_m) - to_ecef_m(beam.lat_deg, beam.lon_deg))
    return float(range_m * np.radians(beam.width_deg) / _METRES_PER_DEG)


def _nodes_per_side(update: Update) -> int:
    narrowest_deg = min((_breadth_deg(beam) for beam in update.beams if beam.pattern != WIDE), default=np.inf)
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, 2, 2)
    side_deg = max(np.ptp(lat_deg), np.ptp(lon_deg) * np.cos(np.radians(lat_deg.mean())))
    return int(np.clip(side_deg / narrowest_deg * _NODES_ACROSS_A_BEAM, _FEWEST_NODES, _MOST_NODES))


def _area_above(lat_deg: Floats, lon_deg: Floats, values: Floats, level: float) -> Area:
    contours = contourpy.contour_generator(lon_deg, lat_deg, values, fill_type="OuterOffset")
    points, offsets, *_ = contours.filled(level, np.inf)
    tolerance_deg = min(lat_deg[1] - lat_deg[0], lon_deg[1] - lon_deg[0]) / 25
    return [
        [
            _simplified(ring, tolerance_deg)
            for ring in np.split(np.asarray(vertices), np.asarray(starts)[1:-1])
        ]
        for vertices, starts in zip(points, offsets, strict=True)
    ]


def _simplified(ring: Floats, tolerance_deg: float) -> Ring:
    simple = shapely.simplify(shapely.linestrings(ring), tolerance_deg, preserve_topology=False)
    return list(shapely.get_coordinates(simple).round(4).tolist())


def _unknown_area(radio_map: RadioMap) -> Area:
    update = radio_map.update
    side = update.coverage.side if update.coverage else 2
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, side, side)
    return _area_above(lat_deg, lon_deg, np.where(radio_map.known(lat_deg[:, None], lon_deg), 0.0, 1.0), 0.5)


def _footprint(beam: Beam, centre_lon_deg: float) -> Area:
    elevation = elevation_deg(np.array(beam.satellite_ecef_m), to_ecef_m(beam.lat_deg, beam.lon_deg))
    reach_deg = min(_breadth_deg(beam) / np.sin(np.radians(max(float(elevation), 5.0))), 25.0)
    steps_deg = np.linspace(-reach_deg, reach_deg, _FOOTPRINT_NODES)
    south, north = max(beam.lat_deg - reach_deg, -90), min(beam.lat_deg + reach_deg, 90)
    lat_deg = np.linspace(south, north, _FOOTPRINT_NODES)
    lon_deg = centre_lon_deg + steps_deg / max(np.cos(np.radians(beam.lat_deg)), reach_deg / 180)
    share = beam_power_mw(beam, to_ecef_m(lat_deg[:, None], lon_deg)) / 10 ** (beam.peak_dbm / 10)
    return _area_above(lat_deg, lon_deg, share, 0.5)


def _joined(outline: Outline, bbox: BoundingBox) -> Area:
    """Undoes the cut at 180°, which would be drawn as an edge."""
    parts = []
    for shell, *holes in outline:
        part = shapely.Polygon(shell, holes)
        middle_deg = (part.bounds[0] + part.bounds[2]) / 2
        turn_deg = 360 * round((unwrap_lon_deg(middle_deg, bbox) - middle_deg) / 360)
        parts.append(translate(part, turn_deg).buffer(0))
    polygons = shapely.get_parts(shapely.union_all(parts))
    return [[shapely.get_coordinates(ring).tolist() for ring in shapely.get_rings(p)] for p in polygons if p]


def _title(beam: Beam, sure_probability: float) -> tuple[str, Certainty]:
    """A name that is more likely wrong than right is not put on the map."""
    name = beam.name or f"NORAD {beam.norad_id}"
    if beam.probability >= sure_probability:
        return name, "sure"
    return (f"{name}?", "unsure") if beam.probability >= 0.5 else ("Unidentified", "unnamed")


def _beam_shape(beam: Beam, bbox: BoundingBox, sure_probability: float) -> BeamShape:
    lon_deg = unwrap_lon_deg(beam.lon_deg, bbox)
    (south, north), (west, east) = bbox_axes_deg(bbox, 2, 2)
    # A beam's centre may be outside the box, and a `wide` pass's usually is.
    label_at = (float(np.clip(lon_deg, west, east)), float(np.clip(beam.lat_deg, south, north)))
    footprint = [] if beam.pattern == WIDE else _footprint(beam, lon_deg)
    return BeamShape(*_title(beam, sure_probability), label_at, footprint)
