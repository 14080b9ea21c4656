import math

import numpy as np
import pytest
import shapely

from streamrm.radiomap.map import RadioMap
from streamrm.sky.geometry import bbox_axes_deg, wrap_lon_deg
from tests.support.alerts import BOX, HEIGHT_KM, Player, beam, ellipse, field, rough_db, transmitter

HALF_POWER_DBM = -103 + 10 * math.log10(2)


def region(hotspot):
    return shapely.geometry.shape({"type": "MultiPolygon", "coordinates": hotspot.outline})


def found(bbox, *beams):
    player = Player(bbox, confirm_windows=1)
    player.play(*beams)
    return player


@pytest.mark.parametrize(
    ("bbox", "lat_deg", "lon_deg", "width_deg"),
    [
        (BOX, 0.0, 4.0, 8.0),
        ((176.0, -20.0, -176.0, -14.0), -17.0, -179.9, 8.0),
        ((176.0, -20.0, 180.0, -14.0), -17.0, 178.0, 8.0),
        ((-180.0, -60.0, 180.0, 60.0), 10.0, 179.9, 8.0),
        ((0.0, 76.0, 30.0, 81.0), 78.2, 15.4, 8.0),
        ((-180.0, 85.0, 180.0, 90.0), 89.9, 40.0, 8.0),
        ((-180.0, -90.0, 180.0, -85.0), -90.0, 0.0, 8.0),
        ((-30.0, 20.0, 40.0, 70.0), 47.31, 8.77, 0.3),
    ],
)
def test_a_beam_twice_the_threshold_lights_its_half_power_circle(bbox, lat_deg, lon_deg, width_deg):
    (hotspot,) = found(bbox, beam(lat_deg, lon_deg, HALF_POWER_DBM, width_deg=width_deg)).hotspots
    radius_km = HEIGHT_KM * math.tan(math.radians(width_deg / 2))
    assert hotspot.area_km2 == pytest.approx(math.pi * radius_km**2, rel=0.08)
    assert hotspot.peak_dbm == pytest.approx(HALF_POWER_DBM, abs=0.01)
    assert hotspot.lat_deg == lat_deg
    assert region(hotspot).is_valid
    assert region(hotspot).intersects(shapely.Point(lon_deg, lat_deg))


def test_an_outline_is_cut_at_180_degrees():
    (hotspot,) = found((176.0, -20.0, -176.0, -14.0), beam(-17.0, -179.9)).hotspots
    west, east = region(hotspot).geoms
    assert (west.bounds[2], east.bounds[0]) == (180, -180)
    assert west.bounds[0] > 179 and east.bounds[2] < -179
    assert hotspot.lon_deg == -179.9


@pytest.mark.parametrize("pattern", ["airy", "array", "s1528"])
def test_side_lobes_belong_to_their_beams_hotspot(pattern):
    (hotspot,) = found(BOX, beam(peak_dbm=-80.0, pattern=pattern)).hotspots
    assert region(hotspot).contains(shapely.Point(4.0 + 3.2 * 38.5 / 111.2, 0.0))


def test_a_beam_centred_outside_the_box_lights_its_edge():
    (hotspot,) = found(BOX, beam(0.0, -0.2)).hotspots
    assert (hotspot.lon_deg, region(hotspot).bounds[0]) == (0, 0)
    assert -95 < hotspot.peak_dbm < -93.5


def test_two_weak_beams_can_reach_the_threshold_together():
    pair = beam(0, 3.85, -105.0), beam(0, 4.15, -105.0, track="2", norad_id=200)
    assert not found(BOX, pair[0]).hotspots
    (hotspot,) = found(BOX, *pair).hotspots
    assert {satellite.norad_id for satellite in hotspot.satellites} == {100, 200}


def test_a_satellite_with_two_beams_is_listed_once():
    beams = beam(0, 3.8, -90.0, probability=0.6), beam(0, 4.2, -93.0, track="2", probability=0.8)
    ((satellite,),) = (hotspot.satellites for hotspot in found(BOX, *beams).hotspots)
    assert (satellite.norad_id, satellite.probability, satellite.power_dbm) == (100, 0.8, -90.0)


def beams_anywhere(seed):
    """Seeded here: Hypothesis also draws on the constants of whichever modules happen to be loaded."""
    random = np.random.default_rng(seed)
    numbers = random.uniform((-2.5, -4, -108, 5, 0), (2.5, 4, -80, 16, 6), (seed % 5 + 1, 5)).tolist()
    return [(*row, str(random.choice(["airy", "array", "s1528"]))) for row in numbers]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("middle", [(0, 4), (-45, 180), (75, -179)])
def test_outlines_agree_with_the_map(middle, seed):
    drawn = beams_anywhere(seed)
    lat_deg, lon_deg = middle
    bbox = (float(wrap_lon_deg(lon_deg - 4)), lat_deg - 3, float(wrap_lon_deg(lon_deg + 4)), lat_deg + 3)
    beams = [
        beam(lat_deg + north, float(wrap_lon_deg(lon_deg + east)), peak, track=str(number), **others)
        for number, (north, east, peak, *rest) in enumerate(drawn)
        for others in [dict(zip(("width_deg", "tilt_deg", "pattern"), rest, strict=True))]
    ]
    player = found(bbox, *beams)
    regions = [region(hotspot) for hotspot in player.hotspots]
    assert len(regions) <= len(beams)
    for polygon in (polygon for each in regions for polygon in each.geoms):
        assert polygon.is_valid and polygon.exterior.is_ccw
        assert not any(hole.is_ccw for hole in polygon.interiors)
    lats, lons = bbox_axes_deg(bbox, 62, 62)
    lons, lats = np.meshgrid(wrap_lon_deg(lons[1:-1]), lats[1:-1])
    inside = shapely.intersects_xy(shapely.union_all(regions), lons, lats)
    power_dbm = RadioMap(player.update).power_dbm(lats, lons)
    # The ITU mask falls 7.6 dB in a step, which the grid can place only to within a cell.
    cells_deg = [0.02 * each.width_deg for each in beams if each.pattern == "s1528"]
    judged = np.ones_like(inside)
    if cells_deg and regions:
        gaps_deg = shapely.distance(shapely.union_all(regions).boundary, shapely.points(lons, lats))
        judged = gaps_deg > max(cells_deg) / np.cos(np.radians(abs(lat_deg) + 3))
    assert inside[judged & (power_dbm > -101.5)].all()
    assert (power_dbm[inside & judged] < -106).sum() <= 0.02 * inside.sum()  # a thin null can be missed


@pytest.mark.parametrize("turn_deg", [0, 40, 90])
def test_an_elliptical_beam_is_traced_from_its_shape(turn_deg):
    shape = ellipse(47.3, 8.8, (6.0, 1.0), turn_deg, taper=1.0)
    shaped = beam(47.3, 8.8, HALF_POWER_DBM, tilt_deg=9.0, width_deg=2.4, shape=shape)
    (hotspot,) = found((-30.0, 20.0, 40.0, 70.0), shaped).hotspots
    radii_km = HEIGHT_KM * np.tan(np.radians([3.0, 0.5]))
    assert hotspot.area_km2 == pytest.approx(math.pi * radii_km.prod(), rel=0.08)


@pytest.mark.parametrize(
    ("bbox", "lat_deg", "lon_deg"),
    [(BOX, 0.3, 4.1), ((-180.0, -60.0, 180.0, 60.0), 10.0, 179.9), ((0.0, 76.0, 30.0, 81.0), 78.2, 15.4)],
)
@pytest.mark.parametrize("peak_dbm", [-95.0, -65.0])
def test_a_transmitter_lights_the_circle_where_its_law_reaches_the_threshold(
    bbox, lat_deg, lon_deg, peak_dbm
):
    (hotspot,) = found(bbox, transmitter(lat_deg, lon_deg, peak_dbm)).hotspots
    assert hotspot.area_km2 == pytest.approx(math.pi * 5**2 * (10 ** ((peak_dbm + 103) / 15) - 1), rel=0.08)
    assert (hotspot.peak_dbm, hotspot.lat_deg, hotspot.lon_deg) == (peak_dbm, lat_deg, lon_deg)


@pytest.mark.parametrize("bbox", [BOX, (176.0, 62.0, -176.0, 68.0)])
@pytest.mark.parametrize("lower_db", [0, 8, 14])
def test_no_hot_place_of_a_mixed_map_is_left_out(bbox, lower_db):
    west, south = bbox[:2]
    sources = beam(south + 2, west + 2, -90.0), transmitter(south + 4, west + 3.9)
    player = found(bbox, *sources, field(rough_db(lower_db) - lower_db))
    regions = [region(hotspot) for hotspot in player.hotspots]
    assert all(polygon.is_valid for each in regions for polygon in each.geoms) and len(regions) <= 3
    lats, lons = bbox_axes_deg(bbox, 90, 90)
    lons, lats = np.meshgrid(wrap_lon_deg(lons[1:-1]), lats[1:-1])
    inside = shapely.intersects_xy(shapely.union_all(regions), lons, lats)
    total_dbm = RadioMap(player.update).total_dbm(lats, lons)
    assert inside[total_dbm > -101.5].all()
    assert (total_dbm[inside] < -106).mean() <= 0.02
