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
from streamrm.estimation.findings import Beam, Transmitter
from streamrm.estimation.model.patterns import WIDE
from streamrm.estimation.model.power import beam_power_mw
from streamrm.radiomap.extent import extent_of
from streamrm.radiomap.hotspot import LIKELY_PROBABILITY, Outline
from streamrm.radiomap.judgement import PassJudgement, percent
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.parts import unexplained_peak_dbm
from streamrm.radiomap.update import Update
from streamrm.sky.constants import MEAN_RADIUS_M
from streamrm.sky.geometry import BoundingBox, bbox_axes_deg, elevation_deg, length, to_ecef_m, wrap_lon_deg

Certainty = Literal["sure", "unsure", "unnamed", "unlisted"]
Ring = list[list[float]]
Area = list[list[Ring]]  # polygons, each an outer ring and then its holes

_BAND_COUNT = 14
_BAND_STEP_DB = 2.5
_FEWEST_NODES, _MOST_NODES = 120, 360
_NODES_ACROSS_A_BEAM = 14
_CORES_ACROSS_A_TRANSMITTER = 8  # its steep part, which needs as many nodes as a beam
_FOOTPRINT_NODES = 61
_KM_PER_DEG = math.radians(MEAN_RADIUS_M / 1e3)
_HORIZON_KM = 3000.0  # about how far off a low satellite can be heard
_NO_POWER_DBM = -999.0
_SCALED_PERCENTILE = 99  # a transmitter's sharp peak may run off the scale
_USUAL_PEAK_DBM = -90.0  # sets the scale of a map with neither a floor nor a source
_USUAL_PEAK_OVER_FLOOR_DB = 20  # sets the scale of a map with no floor
_SCALE_ROUNDING_DB = 5  # the scale starts on a multiple of this, one under the floor
_TOLERANCES_PER_CELL = 25  # a contour is simplified by no more than this part of a cell
_MOST_REACH_DEG = 25.0  # of the grid about one source
_LEAST_ELEVATION_DEG = 5.0  # a footprint stretches without limit at the horizon
_LEAST_CIRCLE_KM = 0.1  # an error of zero would leave no grid to draw on


@dataclass(frozen=True)
class BeamShape:
    """A beam's outline and label on the map."""

    title: str
    certainty: Certainty
    chance: str  # that the title is right; empty where it claims nothing
    label_at: tuple[float, float]
    footprint: Area  # where the power is at least half the centre's, or a `wide` pass's satellite is up
    satellite_at: tuple[float, float] | None  # the point under a `wide` pass's satellite


@dataclass(frozen=True)
class TransmitterShape:
    """A ground transmitter's mark, 95% circle and label on the map."""

    title: str
    certainty: Certainty
    chance: str
    label_at: tuple[float, float]
    place: tuple[float, float]
    error_circle: Area


@dataclass(frozen=True)
class Picture:
    """The layers of one update's map, from the bottom up."""

    levels_dbm: list[float]
    bands: list[Area]  # where the total reaches each level, so each lies on top of the one before
    unknown: Area
    hotspots: list[Area]
    beams: list[BeamShape]
    transmitters: list[TransmitterShape]
    unexplained_peak_dbm: float | None


def unwrap_lon_deg(lon_deg: float, bbox: BoundingBox) -> float:
    """The same meridian, on the turn of the Earth that is nearest to the box."""
    middle_deg = bbox_axes_deg(bbox, 1, 2)[1].mean()
    return float(middle_deg + wrap_lon_deg(lon_deg - middle_deg))


def view_of(bbox: BoundingBox, *, wide: bool) -> BoundingBox:
    """What a map should show: the box, or for a `wide` feed all the ground that its satellites pass over."""
    (south, north), (west, east) = (axis.tolist() for axis in bbox_axes_deg(bbox, 2, 2))
    up_deg = _HORIZON_KM / _KM_PER_DEG if wide else 0.0
    across_deg = min(up_deg / math.cos(math.radians((south + north) / 2)), (360 - (east - west)) / 2)
    return west - across_deg, max(south - up_deg, -90), east + across_deg, min(north + up_deg, 90)


def picture_of(update: Update, sure_probability: float) -> Picture:
    """Contours the update's map. A name with less than `sure_probability` gets a question mark."""
    radio_map = RadioMap(update)
    side = _nodes_per_side(update)
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, side, side)
    total_dbm = np.maximum(radio_map.total_dbm(lat_deg[:, None], lon_deg), _NO_POWER_DBM)
    levels_dbm = _levels_dbm(update, total_dbm)
    return Picture(
        levels_dbm=levels_dbm,
        bands=[_area_above(lat_deg, lon_deg, total_dbm, level_dbm) for level_dbm in levels_dbm],
        unknown=_unknown_area(radio_map),
        hotspots=[_joined(hotspot.outline, update.bbox) for hotspot in update.hotspots],
        beams=[_beam_shape(beam, update.bbox, sure_probability) for beam in update.beams],
        transmitters=[
            _transmitter_shape(each, update.bbox, sure_probability) for each in update.transmitters
        ],
        unexplained_peak_dbm=unexplained_peak_dbm(update),
    )


def _levels_dbm(update: Update, total_dbm: Floats) -> list[float]:
    """Tied to the noise floor, so that a colour keeps its meaning from one window to the next."""
    peaks_dbm = [beam.peak_dbm for beam in update.beams if beam.pattern != WIDE]
    if update.transmitters or update.field or len(peaks_dbm) < len(update.beams):
        peaks_dbm.append(float(np.percentile(total_dbm, _SCALED_PERCENTILE)))
    peaks_dbm = [peak_dbm for peak_dbm in peaks_dbm if peak_dbm > _NO_POWER_DBM]
    floor_dbm = (
        max(peaks_dbm, default=_USUAL_PEAK_DBM) - _USUAL_PEAK_OVER_FLOOR_DB
        if update.floor_dbm is None
        else update.floor_dbm
    )
    lowest_dbm = _SCALE_ROUNDING_DB * round(floor_dbm / _SCALE_ROUNDING_DB) - _SCALE_ROUNDING_DB
    span_db = max(peaks_dbm, default=floor_dbm) - lowest_dbm
    step_db = _BAND_STEP_DB * max(1, math.ceil(span_db / (_BAND_STEP_DB * (_BAND_COUNT + 2))))
    return [lowest_dbm + step_db * index for index in range(_BAND_COUNT)]


def _nodes_per_side(update: Update) -> int:
    breadths_km = [2 * extent_of(beam).narrow_radius_km for beam in update.beams if beam.pattern != WIDE]
    breadths_km += [_CORES_ACROSS_A_TRANSMITTER * each.core_km for each in update.transmitters]
    narrowest_deg = min(breadths_km, default=np.inf) / _KM_PER_DEG
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, 2, 2)
    side_deg = max(np.ptp(lat_deg), np.ptp(lon_deg) * np.cos(np.radians(lat_deg.mean())))
    return int(np.clip(side_deg / narrowest_deg * _NODES_ACROSS_A_BEAM, _FEWEST_NODES, _MOST_NODES))


def _area_above(lat_deg: Floats, lon_deg: Floats, values: Floats, level: float) -> Area:
    contours = contourpy.contour_generator(lon_deg, lat_deg, values, fill_type="OuterOffset")
    points, offsets, *_ = contours.filled(level, np.inf)
    tolerance_deg = min(lat_deg[1] - lat_deg[0], lon_deg[1] - lon_deg[0]) / _TOLERANCES_PER_CELL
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
    if update.coverage and update.coverage.sites:  # its grid is too coarse to show them
        side = _MOST_NODES
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, side, side)
    return _area_above(lat_deg, lon_deg, np.where(radio_map.known(lat_deg[:, None], lon_deg), 0.0, 1.0), 0.5)


def _axes_around(lat_deg: float, lon_deg: float, reach_km: float) -> tuple[Floats, Floats]:
    reach_deg = min(reach_km / _KM_PER_DEG, _MOST_REACH_DEG)
    south, north = max(lat_deg - reach_deg, -90), min(lat_deg + reach_deg, 90)
    steps_deg = np.linspace(-reach_deg, reach_deg, _FOOTPRINT_NODES)
    shrink = max(np.cos(np.radians(lat_deg)), reach_deg / 180)
    return np.linspace(south, north, _FOOTPRINT_NODES), lon_deg + steps_deg / shrink


def _footprint(beam: Beam, centre_lon_deg: float) -> Area:
    extent = extent_of(beam)
    elevation = elevation_deg(np.array(extent.origin_ecef_m), to_ecef_m(beam.lat_deg, beam.lon_deg))
    reach_km = 2 * extent.wide_radius_km / np.sin(np.radians(max(float(elevation), _LEAST_ELEVATION_DEG)))
    lat_deg, lon_deg = _axes_around(beam.lat_deg, centre_lon_deg, reach_km)
    share = beam_power_mw(beam, to_ecef_m(lat_deg[:, None], lon_deg)) / 10 ** (beam.peak_dbm / 10)
    return _area_above(lat_deg, lon_deg, share, 0.5)


def _horizon(beam: Beam, centre_lon_deg: float) -> Area:
    """Traced over the whole Earth, since it may hold a pole."""
    lat_deg, lon_deg = np.linspace(-90, 90, 181), centre_lon_deg + np.linspace(-180, 180, 241)
    elevations_deg = elevation_deg(np.array(beam.satellite_ecef_m), to_ecef_m(lat_deg[:, None], lon_deg))
    return _area_above(lat_deg, lon_deg, elevations_deg, 0.0)


def _circle(centre_lat_deg: float, centre_lon_deg: float, radius_km: float) -> Area:
    lat_deg, lon_deg = _axes_around(centre_lat_deg, centre_lon_deg, 1.5 * radius_km)
    offsets_m = to_ecef_m(lat_deg[:, None], lon_deg) - to_ecef_m(centre_lat_deg, centre_lon_deg)
    return _area_above(lat_deg, lon_deg, -length(offsets_m) / 1e3, -radius_km)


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


def label_of(beam: Beam | PassJudgement, sure_probability: float) -> tuple[str, Certainty, str]:
    """A name that is more likely wrong than right is not put on the map."""
    name = beam.name or f"NORAD {beam.norad_id}"
    if beam.unlisted_probability >= LIKELY_PROBABILITY:
        return "Unlisted satellite", "unlisted", percent(beam.unlisted_probability)
    if beam.probability < LIKELY_PROBABILITY:
        return "Unidentified", "unnamed", ""
    if beam.probability < sure_probability:
        return f"{name}?", "unsure", percent(beam.probability)
    return name, "sure", percent(beam.probability)


def _inside(lon_deg: float, lat_deg: float, bbox: BoundingBox) -> tuple[float, float]:
    """A source may be outside the box."""
    (south, north), (west, east) = bbox_axes_deg(bbox, 2, 2)
    return float(np.clip(lon_deg, west, east)), float(np.clip(lat_deg, south, north))


def _beam_shape(beam: Beam, bbox: BoundingBox, sure_probability: float) -> BeamShape:
    lon_deg = unwrap_lon_deg(beam.lon_deg, bbox)
    label = label_of(beam, sure_probability)
    if beam.pattern == WIDE:
        label_at = _inside(lon_deg, beam.lat_deg, view_of(bbox, wide=True))
        return BeamShape(*label, label_at, _horizon(beam, lon_deg), (lon_deg, beam.lat_deg))
    return BeamShape(*label, _inside(lon_deg, beam.lat_deg, bbox), _footprint(beam, lon_deg), None)


def _transmitter_shape(
    transmitter: Transmitter, bbox: BoundingBox, sure_probability: float
) -> TransmitterShape:
    lat_deg, lon_deg = transmitter.lat_deg, unwrap_lon_deg(transmitter.lon_deg, bbox)
    sure = transmitter.probability >= sure_probability
    return TransmitterShape(
        title="Ground transmitter" if sure else "Ground transmitter?",
        certainty="sure" if sure else "unsure",
        chance=percent(transmitter.probability),
        label_at=_inside(lon_deg, lat_deg + transmitter.error_km / _KM_PER_DEG, bbox),  # clear of the circle
        place=(lon_deg, lat_deg),
        error_circle=_circle(lat_deg, lon_deg, max(transmitter.error_km, _LEAST_CIRCLE_KM)),
    )
