"""GeoTIFF and GeoJSON, read by GDAL; and the picture that the page and the plot draw."""

import io
import json
import math
import subprocess

import msgspec
import numpy as np
import pytest
import shapely
import tifffile
from matplotlib.figure import Figure
from matplotlib.image import imread

from streamrm.radiomap.alerts.outlines import distance_km
from streamrm.radiomap.geojson import hotspots_geojson, transmitters_geojson
from streamrm.radiomap.geotiff import encode_geotiff
from streamrm.radiomap.judgement import percent
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.picture import picture_of
from streamrm.radiomap.plot import draw_map, encode_plot
from streamrm.reports.records import WatchPoint
from tests.support.alerts import BOX, beam, bump_db, coverage, ellipse, field, transmitter
from tests.support.programs import require
from tests.support.site import Publisher

FIJI = (176.0, -20.0, -176.0, -14.0)
BANDS = ["power_dbm", "error_db", "known", "total_dbm", "total_error_db"]


def gdal(program, *arguments):
    done = subprocess.run(
        [require(program), *map(str, arguments)], capture_output=True, text=True, check=True
    )
    assert done.stderr == ""
    return done.stdout


def values_at(path, lon_deg, lat_deg):
    return [
        float(word) for word in gdal("gdallocationinfo", "-valonly", "-wgs84", path, lon_deg, lat_deg).split()
    ]


def area(polygons):
    return shapely.MultiPolygon([(rings[0], rings[1:]) for rings in polygons])


def test_gdal_places_the_map(tmp_path):
    sources = beam(1.5, 2.0, tilt_deg=3), transmitter(-1.5, 6.0), field(bump_db(1.8, 2.5))
    update = Publisher().play(*sources, coverage=coverage(without_km=120, around=(-2, 6)))
    path = tmp_path / "map.tif"
    path.write_bytes(encode_geotiff(update, 80))
    info = json.loads(gdal("gdalinfo", "-json", path))
    assert info["stac"]["proj:epsg"] == 4326
    assert info["geoTransform"] == pytest.approx([0, 0.1, 0, 3, 0, -0.075])
    assert [band["description"] for band in info["bands"]] == BANDS
    assert info["metadata"][""]["window_start"] == update.window_start
    for lon_deg, lat_deg, known in [(2.25, 1.8375, 1), (6.05, -1.9875, 0)]:  # pixels' centres
        point = RadioMap(update).at(lat_deg, lon_deg)
        assert values_at(path, lon_deg, lat_deg) == pytest.approx(
            [point.power_dbm, point.error_db, known, point.total_dbm, point.total_error_db], abs=0.01
        )


def test_gdal_places_a_map_across_180(tmp_path):
    update = Publisher(bbox=FIJI).play(beam(-16.0, -178.5), beam(-18.0, 178.0, -85.0, norad_id=2))
    (tmp_path / "map.tif").write_bytes(encode_geotiff(update))
    gdal(
        "gdalwarp",
        "-q",
        "-te",
        -180,
        -20,
        180,
        -14,
        "-tr",
        0.05,
        0.05,
        tmp_path / "map.tif",
        tmp_path / "world.tif",
    )
    assert values_at(tmp_path / "world.tif", -178.5, -16)[0] == pytest.approx(-93, abs=0.2)
    assert values_at(tmp_path / "world.tif", 178, -18)[0] == pytest.approx(-85, abs=0.2)
    assert math.isnan(values_at(tmp_path / "world.tif", 0, -17)[0])


def test_a_quiet_map_is_no_data_but_known():
    bands = tifffile.imread(io.BytesIO(encode_geotiff(Publisher().play(), 8)))
    assert np.isnan(bands[[0, 1, 3, 4]]).all() and (bands[2] == 1).all()


def test_geojson_is_cut_at_180_and_wound_to_the_right_hand(tmp_path):
    path = tmp_path / "hotspots.geojson"
    path.write_bytes(
        msgspec.json.encode(hotspots_geojson(Publisher(bbox=FIJI).play(beam(-17, 179.9), windows=2)))
    )
    (feature,) = json.loads(path.read_bytes())["features"]
    east, west = sorted(shapely.geometry.shape(feature["geometry"]).geoms, key=lambda part: part.bounds)
    assert (east.bounds[0], west.bounds[2]) == (-180, 180)
    assert east.bounds[2] < -179 and west.bounds[0] > 179
    assert all(part.is_valid and part.exterior.is_ccw for part in (east, west))
    assert feature["properties"]["satellites"][0]["name"] == "SAT-100"
    assert "Feature Count: 1" in gdal("ogrinfo", "-al", "-spat", -179.9, -17.1, -179.8, -17, path)


@pytest.mark.parametrize(("bbox", "lat_deg", "lon_deg"), [(BOX, 1.0, 4.0), (FIJI, -17.0, -179.95)])
@pytest.mark.parametrize("pattern", ["airy", "array", "s1528", "sinc2"])
def test_the_pictures_lines_lie_at_their_levels(bbox, lat_deg, lon_deg, pattern):
    update = Publisher(bbox=bbox).play(beam(lat_deg, lon_deg, tilt_deg=5, pattern=pattern), windows=2)
    picture, radio_map = picture_of(update, 0.9), RadioMap(update)
    at_minus_100 = picture.bands[picture.levels_dbm.index(-100)]
    for polygons, level_dbm in [(picture.beams[0].footprint, -96.0), (at_minus_100, -100.0)]:
        assert area(polygons).contains(shapely.Point(lon_deg % 360, lat_deg))
        lon, lat = shapely.get_coordinates(area(polygons)).T
        assert radio_map.power_dbm(lat, lon) == pytest.approx(level_dbm, abs=0.3)
    assert len(picture.hotspots[0]) == 1  # in one piece


def test_a_wide_pass_is_marked_under_its_satellite_and_scaled_by_what_reaches_the_box():
    update = Publisher().play(beam(12, 16, -47.0, pattern="wide", elevation_exponent=2.0), floor_dbm=None)
    picture = picture_of(update, 0.9)
    (shape,) = picture.beams
    assert (shape.label_at, shape.satellite_at) == ((16, 12), (16, 12))
    _, south, _, north = shapely.Polygon(shape.footprint[0][0]).bounds
    horizon_deg = math.degrees(math.acos(6371 / (6371 + 550)))
    assert (south, north) == pytest.approx((12 - horizon_deg, 12 + horizon_deg), abs=0.2)
    assert picture.levels_dbm[0] < RadioMap(update).at(3, 8).total_dbm - 20


def test_the_plot_names_towns_and_watch_points():
    watch = [WatchPoint("Westerbork", 52.9, 6.6, 0, -100), WatchPoint("Effelsberg", 50.5, 6.9, 0, -100)]
    publisher = Publisher(bbox=(1.0, 49.0, 9.0, 54.0), watch=watch)
    figure = Figure()
    draw_map(figure, publisher.play(beam(52.7, 6.3)), publisher.feed)
    texts = {text.get_text() for text in figure.axes[0].texts}
    assert {"Westerbork -94.8 dBm", "Effelsberg", "Amsterdam", "Brussels"} <= texts


def test_the_scale_holds_still_and_stretches_for_a_strong_beam():
    def levels(peak_dbm, floor_dbm):
        return picture_of(Publisher().play(beam(peak_dbm=peak_dbm), floor_dbm=floor_dbm), 0.9).levels_dbm

    assert levels(-100, -110.4) == levels(-85, -109.6)
    assert levels(-55, -110)[-1] >= -55


def test_a_chance_is_never_rounded_up():
    assert [percent(p) for p in (0.29, 0.8999, 0.9, 1.0)] == ["29%", "89%", "90%", "99%"]


def test_the_plot_keeps_names_as_text():
    publisher = Publisher(bbox=FIJI, stations=[("A", -15.0, -177.0)], watch=[WatchPoint("W", -19.0, 177.0)])
    update = publisher.play(beam(-17, 180, name=r"$\frac$ 千帆", probability=0.7), beam(-17, 180), windows=2)
    assert r"$\frac$ 千帆? 70%" in encode_plot(update, publisher.feed, "svg").decode()


def test_the_plot_shows_the_beam_where_it_is():
    pixels = imread(io.BytesIO(encode_plot(Publisher().play(beam(2, 1.5)))))[..., :3]
    left = pixels[:, : pixels.shape[1] * 4 // 5]  # without the colour bar
    rows, columns = np.nonzero(left[..., 0] - left[..., 2] > 0.2)
    assert len(rows) > 5000
    assert rows.mean() < left.shape[0] / 3 and columns.mean() < left.shape[1] / 3


def test_transmitters_are_points_in_a_collection_of_their_own(tmp_path):
    update = Publisher(bbox=FIJI).play(transmitter(-17.0, -179.5), windows=2)
    path = tmp_path / "transmitters.geojson"
    path.write_bytes(msgspec.json.encode(transmitters_geojson(update)))
    listing = gdal("ogrinfo", "-al", path)
    assert "POINT (-179.5 -17)" in listing and "error_km (Real) = 7.2" in listing
    (feature,) = json.loads(msgspec.json.encode(hotspots_geojson(update)))["features"]
    assert feature["geometry"]["type"] == "MultiPolygon"
    assert feature["properties"]["transmitters"][0]["error_km"] == 7.2


def test_a_footprint_follows_the_shape_and_not_the_listed_satellite():
    shaped = beam(tilt_deg=-6, width_deg=6.0, shape=ellipse(0, 4, (18.0, 3.0), turn_deg=90))
    (shape,) = picture_of(Publisher().play(shaped), 0.9).beams
    west, south, east, north = area(shape.footprint).bounds
    across_km = [2 * 550 * math.tan(math.radians(width_deg / 2)) for width_deg in (18, 3)]
    assert [(east - west) * 111.3, (north - south) * 110.6] == pytest.approx(across_km, rel=0.03)


@pytest.mark.parametrize(
    ("bbox", "lat_deg", "lon_deg"), [(FIJI, -17.0, -179.99), ((0.0, 76.0, 30.0, 81.0), 78.2, 15.4)]
)
def test_a_transmitters_circle_has_its_error_radius(bbox, lat_deg, lon_deg):
    update = Publisher(bbox=bbox).play(transmitter(lat_deg, lon_deg, error_km=20.0))
    (shape,) = picture_of(update, 0.9).transmitters
    assert area(shape.error_circle).contains(shapely.Point(shape.place))
    ring = shapely.get_coordinates(area(shape.error_circle))[:, ::-1]
    assert [distance_km((lat_deg, lon_deg), point) for point in ring] == pytest.approx(
        [20] * len(ring), abs=0.3
    )


def test_the_bands_follow_the_total_and_the_scale_stretches_for_a_field():
    picture = picture_of(Publisher().play(field(bump_db(height_db=55.0, radius_km=100.0))), 0.9)
    assert picture.levels_dbm[-1] >= -60
    assert area(picture.bands[picture.levels_dbm.index(-70)]).contains(shapely.Point(4, 0))
    assert picture.unexplained_peak_dbm == pytest.approx(-55, abs=0.7)


def test_the_plot_names_no_neighbour_and_says_what_is_in_doubt():
    sources = beam(2, 2, probability=0.1, unlisted_probability=0.8), transmitter(-2, 6), field(bump_db())
    text = encode_plot(Publisher().play(*sources, floor_uncertain=True), None, "svg").decode()
    for words in (
        "Unlisted satellite 80%",
        "Ground transmitter 98%",
        "no source explains",
        "floor cannot be",
    ):
        assert words in text
    assert "SAT-100" not in text
