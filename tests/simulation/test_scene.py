import csv
import io
from collections import Counter, defaultdict
from datetime import UTC, datetime
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.special import j1
from skyfield.api import EarthSatellite, load, wgs84

from streamrm.errors import InputError
from streamrm.estimation.model.patterns import PATTERNS, footprint
from streamrm.simulation.scenario import DEMO, load_scenario
from streamrm.simulation.scene import Scene
from streamrm.sky.geometry import elevation_deg, length, look_directions, to_ecef_m
from tests.support.scenes import SMALL_SKY, make_scene

ONE_BEAM = {"beams__most": 1, "beams__pause_share": 0, "stations__fading_db": 0}


def small(kind="steady", **changes):
    return make_scene(kind, **{"sky__shells": SMALL_SKY, "watch_points": 5} | changes)


def satellite_ecef_m(scene, norad_id, time_ns):
    view = scene.catalogue.view(int(time_ns), scene.feed.config.bbox, 0)
    return view.position_ecef_m[view.norad_ids.tolist().index(norad_id)]


def readings(scene):
    by_station = defaultdict(list)
    for window in scene:
        for report in window.reports:
            by_station[report.station].append(report.rss_dbm)
    return by_station


def test_a_seed_decides_the_scene():
    def played(seed):
        return [(w.truth, w.reports) for w in small("field", seed=seed, duration_s=3)]

    assert played(5) == played(5)
    assert played(5) != played(6)


def test_changing_the_stations_leaves_the_beams_alone():
    plain, rough = small("steady", duration_s=20), small("field", duration_s=20, stations__count=30)
    assert [w.truth.beams for w in plain] == [w.truth.beams for w in rough]


def test_the_default_sky_is_as_crowded_as_starlinks():
    scene = make_scene(duration_s=1)
    views = [
        scene.catalogue.view(scene.start_ns + m * 300 * 10**9, scene.feed.config.bbox, 25) for m in range(8)
    ]
    counts = [(elevation_deg(view.position_ecef_m, to_ecef_m(48.5, 7)) > 25).sum() for view in views]
    assert 60 <= np.mean(counts) <= 70


def test_readings_match_an_airy_beam_worked_out_with_skyfield_at_each_reports_own_time():
    scene = small(duration_s=8, stations__count=60, beams__range_loss=True, **ONE_BEAM)
    last = list(scene)[-1]
    (beam,) = last.truth.beams
    rows = csv.DictReader(io.StringIO(scene.walker_csv.decode()))
    row = next(row for row in rows if row["OBJECT_NAME"] == beam.name)
    timescale = load.timescale()
    satellite = EarthSatellite.from_omm(timescale, row | {"NORAD_CAT_ID": "1"})
    for report in last.reports:
        station = scene.feed.stations[report.station]
        moment = timescale.from_datetime(datetime.fromtimestamp(report.time_ns / 1e9, UTC))
        to_station = (wgs84.latlon(station.lat_deg, station.lon_deg, station.alt_m) - satellite).at(moment)
        to_centre = (wgs84.latlon(beam.lat_deg, beam.lon_deg) - satellite).at(moment)
        x = (
            1.61634
            * np.sin(to_station.separation_from(to_centre).radians)
            / np.sin(np.radians(beam.width_deg / 2))
        )
        share = (2 * j1(x) / x * to_centre.distance().km / to_station.distance().km) ** 2
        expected_dbm = 10 * np.log10(1e-11 + 10 ** (beam.peak_dbm / 10) * share)
        assert report.rss_dbm == pytest.approx(expected_dbm, abs=0.06)
    assert max(report.rss_dbm for report in last.reports) > -105


@pytest.mark.parametrize("pattern", [*PATTERNS, "tapered", "elliptical"])
def test_the_truth_gives_the_map_for_our_patterns_and_the_foreign_ones_differ(pattern):
    scene = small(duration_s=1, watch_points=3000, beams__pattern=pattern, **ONE_BEAM)
    (window,) = scene
    (beam,) = window.truth.beams
    points = to_ecef_m(*np.array([(p.lat_deg, p.lon_deg) for p in scene.feed.watch]).T)
    satellite = satellite_ecef_m(scene, beam.norad_id, window.start_ns + 5 * 10**8)
    centre = to_ecef_m(beam.lat_deg, beam.lon_deg)
    share = footprint(PATTERNS.get(pattern, PATTERNS["airy"]), points, satellite, centre, beam.width_deg)
    true_share = (10 ** (np.array(window.truth.watch_with_floor_dbm) / 10) - 1e-11) / 10 ** (
        beam.peak_dbm / 10
    )
    assert (np.abs(share - true_share).max() < 0.01) == (pattern in PATTERNS)
    assert (true_share > 0.5).sum() == pytest.approx((share > 0.5).sum(), rel=0.15)


def test_a_satellite_fixed_beam_keeps_its_direction_and_moves_at_orbital_speed():
    scene = small("sweep", duration_s=11, stations__count=3, **ONE_BEAM)
    first, *_, last = scene
    centres = [to_ecef_m(w.truth.beams[0].lat_deg, w.truth.beams[0].lon_deg) for w in (first, last)]
    norad_id = first.truth.beams[0].norad_id
    satellites = [satellite_ecef_m(scene, norad_id, w.start_ns + 5 * 10**8) for w in (first, last)]
    assert 6e3 < length(centres[1] - centres[0]) / 10 < 8e3
    assert np.allclose(*map(look_directions, satellites, centres), atol=1e-4)


def test_crowded_beams_share_satellites_are_handed_over_and_stay_above_the_mask():
    scene = make_scene("crowded", stations__count=3, watch_points=1)
    windows = list(scene)
    holders = [{(b.lat_deg, b.lon_deg): b for b in w.truth.beams} for w in windows]
    changes = [(old[spot], new[spot]) for old, new in pairwise(holders) for spot in old.keys() & new.keys()]
    handovers = [new for old, new in changes if old.norad_id != new.norad_id]
    assert handovers and all(beam.age_s == 0.5 for beam in handovers)
    assert any(len({b.norad_id for b in w.truth.beams}) < len(w.truth.beams) for w in windows)
    assert 6 <= np.mean([len(w.truth.beams) for w in windows]) <= 8
    for window in windows[::7]:
        for beam in window.truth.beams:
            satellite = satellite_ecef_m(scene, beam.norad_id, window.start_ns + 5 * 10**8)
            assert elevation_deg(satellite, to_ecef_m(beam.lat_deg, beam.lon_deg)) >= 25
            assert beam.age_s < 45


def test_beams_can_switch_inside_a_window_and_drift():
    changes = {"beams__switch_every_s": 0, "beams__lifetime_s": [8, 9], "beams__drift_db": 3}
    beams = [w.truth.beams[0] for w in small(duration_s=30, stations__count=3, **changes, **ONE_BEAM)]
    assert len({round(beam.age_s % 1, 2) for beam in beams}) >= 3
    assert 0.5 < abs(beams[7].peak_dbm - beams[0].peak_dbm) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("lat_deg, lon_deg", [(-17, 180), (78, 15), (-90, 0), (0, -179)])
def test_any_place_has_beams_and_a_box_that_holds_its_stations(lat_deg, lon_deg):
    place = {"region__lat_deg": lat_deg, "region__lon_deg": lon_deg}
    scene = make_scene(duration_s=1, stations__layout="clustered", beams__pause_share=0, **place)
    west, south, east, north = scene.feed.config.bbox
    for station in scene.feed.stations.values():
        assert south <= station.lat_deg <= north
        assert (station.lon_deg - west) % 360 <= ((east - west) % 360 or 360)
    (window,) = scene
    assert len(window.truth.beams) == 3
    assert window.window.rss_dbm.max() > -103


def test_gains_floors_fading_and_faults_show_in_the_readings():
    scene = small("quiet", faults__silent=1, delivery={})
    by_station, calibration = readings(scene), scene.calibration
    faulty = {
        fault: np.array(by_station[name]) - sum(calibration[name]) for name, fault in scene.faults.items()
    }
    sound = np.array(
        [np.array(by_station[n]) - sum(calibration[n]) for n in by_station if n not in scene.faults]
    )
    assert np.std(list(calibration.values()), axis=0) == pytest.approx([1.5, 2.0], rel=0.12)
    assert (sound.mean(), sound.std()) == pytest.approx((0, 1), abs=0.03)
    assert Counter(scene.faults.values()) == {"stuck": 2, "hot": 2, "bursts": 2, "silent": 1}
    assert np.ptp(faulty["stuck"]) == 0
    assert faulty["hot"].mean() == pytest.approx(14, abs=0.4)
    assert (faulty["bursts"] > 10).mean() == pytest.approx(0.2, abs=0.02)
    assert len(faulty["silent"]) == 20


def test_the_link_loses_repeats_and_reorders_and_delivers_the_rest():
    windows = list(small("quiet", duration_s=40))
    arrivals = [(r.station, r.time_ns) for w in windows for r in w.reports]
    measured = {
        key for w in windows for key in zip(w.window.stations, w.window.time_ns.tolist(), strict=True)
    }
    times_ns = np.array([time_ns for _, time_ns in arrivals])
    assert set(arrivals) == measured
    assert len(measured) / (40 * 325) == pytest.approx(0.9, abs=0.01)
    assert len(arrivals) / len(measured) == pytest.approx(1.01, abs=0.003)
    assert 0.5 < (np.maximum.accumulate(times_ns) - times_ns).max() / 1e9 <= 0.9


def test_rain_weakens_the_signal_and_not_the_floor():
    def watch_dbm(**rain):
        (window,) = small(duration_s=1, watch_points=500, rain=rain, **ONE_BEAM)
        return np.array(window.truth.watch_with_floor_dbm)

    dry, wet = watch_dbm(), watch_dbm(cells=20, radius_km=40)
    assert (wet <= dry).all() and (dry - wet).max() > 3 and wet.min() >= -110


def test_a_table_gives_the_stations_in_the_region_with_their_calibration(tmp_path):
    table = tmp_path / "stations.csv"
    table.write_text("station,lat_deg,lon_deg,gain_db\nnear,48,7,3\nfar,10,7,\nantipode,-48.5,-173,\n")
    changes = {"stations__table": str(table), "stations__fading_db": 0, "beams__most": 0, "duration_s": 1}
    assert readings(small(stations__reports_per_window=2, **changes)) == {"near": [-107.0, -107.0]}
    with pytest.raises(InputError, match=r"--place=48\.0,7\.0"):
        small(region__lon_deg=100, **changes)


def test_the_demo_starts_now_has_no_end_and_soon_shows_every_kind_of_source():
    scene = Scene(load_scenario(DEMO))
    assert scene.window_count is None
    assert abs(scene.start_ns / 1e9 - datetime.now(UTC).timestamp()) < 120
    *_, window = islice(Scene(load_scenario(DEMO, {"start": "2026-06-20T12:00:00Z"})), 12)
    assert {beam.norad_id is None for beam in window.truth.beams} == {True, False}
    assert len(window.truth.transmitters) == 1
