"""The tracker's stations: faulty, calibrated, few, and coming and going."""

import dataclasses

import numpy as np
import pytest

from streamrm.radiomap.update import decode_update, encode_update
from streamrm.sky.geometry import to_ecef_m
from tests.support.scenes import make_scene
from tests.support.tracking import ONE_BEAM, lasting, louder, only, run, tabulate


def test_one_loud_station_makes_no_source():
    def shout(index, window):
        return louder(window, 30 * (np.array(window.stations) == "S100") * (index >= 3))

    updates = run(make_scene(duration_s=20, seed=29, beams__most=0), alter=shout).updates
    assert not any(update.beams or update.transmitters or update.hotspots for update in updates)
    assert [suspect.station for suspect in updates[-1].suspect_stations] == ["S100"]


def test_a_repaired_station_is_learned_anew():
    def deafened(index, window):
        return louder(window, -12 * (np.array(window.stations) == "S100") * (index < 40))

    updates = run(make_scene(duration_s=60, seed=36, beams__most=0), alter=deafened).updates
    assert [(each.station, each.reason) for each in updates[39].suspect_stations] == [("S100", "deaf")]
    assert updates[-1].suspect_stations == ()


def test_coarse_readings_are_not_taken_for_stuck():
    def rounded(index, window):
        return dataclasses.replace(window, rss_dbm=window.rss_dbm.round())

    scene = make_scene(duration_s=30, seed=30, beams__most=0, stations__fading_db=0.3)
    last = run(scene, alter=rounded).updates[-1]
    assert len(last.suspect_stations) <= 3 and not last.beams


def test_readings_that_are_all_equal_show_nothing():
    def flat(index, window):
        return dataclasses.replace(window, rss_dbm=np.full(len(window.stations), -110.0))

    updates = run(make_scene(duration_s=30, seed=42, beams__most=0, stations__count=60), alter=flat).updates
    assert updates[0].status == "ok" and updates[0].floor_dbm == pytest.approx(-110, abs=0.5)
    for update in updates:
        assert not (update.beams or update.transmitters or update.hotspots)
        assert decode_update(encode_update(update)) == update  # a NaN would not come back


def test_known_calibration_is_used_from_the_first_window():
    spreads = {"stations__gain_spread_db": 3.0, "stations__floor_spread_db": 3.0}
    scene = make_scene(duration_s=1, seed=31, **ONE_BEAM, **spreads)
    unknown_db, calibration = run(scene).figures()["map_rmse_db"], scene.calibration
    tabulate(scene, lambda name: dict(zip(("gain_db", "floor_dbm"), calibration[name], strict=True)))
    assert run(scene).figures()["map_rmse_db"] < min(0.15, unknown_db / 2)


@pytest.mark.parametrize("count", [6, 8, 10])
def test_a_handful_of_stations_see_a_beam_come_and_are_not_sure_of_a_wrong_name(count):
    small = {"duration_s": 12, "seed": 43, "stations__count": count, "region__side_km": 120}
    quiet = [each.window for each in make_scene(beams__most=0, **small)]
    scene = make_scene(beams__width_deg=[12, 14], **small, **ONE_BEAM, **lasting(30))
    played = run(scene, alter=lambda index, window: quiet[index] if index < 5 else window)
    assert {update.status for update in played.updates} == {"ok"}
    assert not any(update.beams or update.transmitters or update.hotspots for update in played.updates[:5])
    found = played.figures(first=7)
    assert played.updates[-1].hotspots and found["missed"] < 0.25 and not found["sure_wrong"]


@pytest.mark.parametrize("table", ["places", "floors", "none"])
def test_stations_may_join_move_vanish_and_come_back(table):
    def alter(index, window):
        rows = np.arange(min(200 + 25 * index, 325))
        window = only(window, rows[rows % 3 != 1] if 6 <= index < 10 else rows)
        wanderer_m = to_ecef_m(48.5, 7.0 + index / 100)
        return dataclasses.replace(
            window, position_ecef_m=np.vstack([wanderer_m, window.position_ecef_m[1:]])
        )

    scene = make_scene(duration_s=13, seed=32, **ONE_BEAM)
    if table == "floors":
        tabulate(scene, lambda name: {"floor_dbm": -110.0} if name[-1] in "02468" else {})
    if table == "none":
        scene.feed = dataclasses.replace(scene.feed, stations={})
    played = run(scene, alter=alter)
    assert [played.updates[index].stations for index in (0, 5, 6, 12)] == [200, 325, 217, 325]
    assert played.tracks() == [["1"]] * 13
    assert played.updates[-1].beams[0].norad_id == played.truths[-1].beams[0].norad_id
    assert len(played.updates[-1].suspect_stations) <= 2 and played.figures()["map_rmse_db"] < 0.5


def without_power(window, rows):
    frequency_hz = np.where(rows, 2e9, window.frequency_hz)
    return dataclasses.replace(
        window, rss_dbm=np.where(rows, np.nan, window.rss_dbm), frequency_hz=frequency_hz
    )


def test_reports_without_power_leave_the_others_to_make_the_map():
    def thinned(index, window):
        names, every_third = np.array(window.stations), np.arange(len(window.stations)) % 3 == index % 3
        return without_power(window, every_third | (names == "S100") | ((names == "S101") & (index >= 2)))

    scene = make_scene(duration_s=14, seed=31, stations__reports_per_window=2, **ONE_BEAM, **lasting(14))
    played = run(scene, alter=thinned)
    assert played.figures()["found"] == 1 and played.figures()["map_rmse_db"] < 0.3
    assert [(each.station, each.reason) for each in played.updates[-1].suspect_stations] == [
        ("S101", "silent")
    ]


def test_a_window_without_any_power_is_unknown_and_ends_no_track():
    def blanked(index, window):
        return without_power(window, np.full(len(window.stations), index in (0, 4)))

    played = run(make_scene(duration_s=7, seed=31, **ONE_BEAM, **lasting(7)), alter=blanked)
    for update in (played.updates[0], played.updates[4]):
        assert update.status == "too_few_stations" and update.coverage is None
    assert played.tracks() == [[], ["1"], ["1"], ["1"], [], ["1"], ["1"]]
    assert played.updates[1].floor_dbm == pytest.approx(-110, abs=1)
