import msgspec
import numpy as np
import pytest

from streamrm.estimation.findings import Alternative
from streamrm.radiomap.alerts import AlertState
from streamrm.reports.records import WatchPoint
from tests.support.alerts import Player, beam, coverage, field, transmitter

DISH = WatchPoint("dish", 0.0, 4.0, threshold_dbm=-100.0)


def watching(*points, **rules):
    return Player(hotspot_dbm=None, watch=points or [DISH], **rules)


def exceeded(**rules):
    player = watching(**rules)
    assert player.play(beam(), windows=2) == ["exceeded"]
    return player


def test_each_point_has_its_own_threshold_or_the_feeds():
    points = DISH, WatchPoint("tough", 0.0, 4.0, threshold_dbm=-80.0), WatchPoint("plain", 0.0, 4.0)
    for rules, names in [({}, ["dish"]), ({"watch_dbm": -95.0}, ["dish", "plain"])]:
        player = watching(*points, **rules)
        player.play(beam(), windows=4)
        assert [event.subject for event in player.events] == names


def test_the_event_names_only_the_satellites_that_light_the_point():
    player = watching()
    player.play(beam(), beam(2.0, 7.0, -85.0, track="2", norad_id=200), windows=2)
    (event,) = player.events
    assert [satellite.norad_id for satellite in event.data.watch.satellites] == [100]
    assert event.data.summary == "dish is at -93.0 dBm, over its -100 dBm, from SAT-100 (99%)"


def test_recovery_needs_the_hysteresis_and_tells_the_peak():
    player = exceeded()
    assert player.play(beam(peak_dbm=-90.0)) + player.play(beam(peak_dbm=-101.5), windows=40) == []
    assert player.play(windows=2) == []
    assert player.play() == ["recovered"]
    assert player.events[-1].data.watch.peak_dbm == -90.0


def test_one_window_over_the_threshold_is_not_announced():
    player = watching()
    for _ in range(3):
        assert player.play(beam()) + player.play() == []


def test_the_lobes_of_a_passing_beam_are_one_excess():
    player = watching()
    for lon_deg in np.arange(0.5, 9.0, 7 / 111.2).tolist():
        player.play(beam(0.0, lon_deg, -75.0))
    assert player.kinds == ["exceeded", "changed", "changed", "recovered"]
    assert {event.data.reasons for event in player.events[1:3]} == {("stronger",)}


def test_no_data_recovers_nothing():
    player = exceeded()
    assert player.play(windows=10, status="failed") == []
    player.coverage = coverage(without_km=80)
    assert player.play(windows=10) == []
    player.coverage = coverage()
    assert player.play(windows=3) == ["recovered"]


def test_a_point_far_from_stations_is_judged_by_those_under_its_beam():
    player = watching(WatchPoint("ship", 0.0, -0.3, threshold_dbm=-100.0))
    assert player.play(beam(0.0, 0.2, -85.0), windows=2) == ["exceeded"]
    player.coverage = coverage(without_km=100, around=(0.0, 0.2))
    assert player.play(windows=10) == []
    player.coverage = coverage()
    assert player.play(windows=3) == ["recovered"]


def test_a_point_that_nobody_can_judge_expires_on_request():
    player = exceeded(expire_s=5)
    assert player.play(windows=5, status="failed") == ["recovered"]
    assert player.events[-1].data.reasons == ("expired",)


def test_a_point_taken_out_of_the_table_is_closed():
    player = exceeded()
    player.feed = Player(hotspot_dbm=None).feed
    assert player.play(beam(), windows=2) == ["recovered"]
    assert player.events[-1].data.reasons == ("disabled",)


def test_a_transmitter_exceeds_a_point_and_a_weak_beam_there_is_not_blamed():
    player = watching()
    assert player.play(transmitter(0.2, 4.0), beam(peak_dbm=-102.0), windows=2) == ["exceeded"]
    (event,) = player.events
    assert event.data.summary.endswith("from a ground transmitter near 0.20°N 4.00°E (within 8 km)")
    assert (event.data.watch.satellites, event.data.watch.unexplained_share) == ((), 0)
    assert event.data.watch.power_dbm == player.update.watch_total["dish"] > player.update.watch["dish"]
    assert player.play(beam(peak_dbm=-103.0), windows=3) == ["recovered"]
    assert "a peak of -94.0 dBm from a ground transmitter" in player.events[-1].data.summary


def test_unexplained_power_exceeds_a_point_and_names_nobody():
    player = watching()
    player.play(field(12.0), beam(peak_dbm=-106.0), windows=2)
    (event,) = player.events
    assert event.data.summary == "dish is at -92.6 dBm, over its -100 dBm, from unexplained power (95% of it)"
    assert event.data.watch.satellites == ()


def test_a_beam_that_exceeds_a_point_alone_is_named_beside_what_is_unexplained():
    player = watching()
    player.play(field(1.0), beam(), windows=2)
    assert player.events[0].data.summary.endswith("from SAT-100 (99%), and unexplained power (21% of it)")


def test_a_field_that_hops_on_and_off_a_point_is_one_excess():
    player = watching()
    for excess_db in (20.0, 5.0) * 4:
        player.play(field(excess_db), windows=15)
    assert player.kinds == ["exceeded"]
    assert player.play(field(5.0), windows=15) == ["recovered"]


def test_the_peak_is_laid_at_the_door_of_the_satellite_that_made_it():
    player = watching()
    player.play(beam(peak_dbm=-90.3), windows=3)
    player.play(beam(peak_dbm=-98.5, track="2", norad_id=200), windows=62)
    assert player.play(windows=3) == ["recovered"]
    data = player.events[-1].data
    assert data.summary == (
        "dish is back under its -100 dBm, after an excess of 1 min 5 s with a peak of -90.3 dBm "
        "from SAT-100 (99%); last lit by SAT-200 (99%)"
    )
    assert [(each.norad_id, each.power_dbm) for each in data.watch.satellites] == [(100, -90.3), (200, -98.5)]
    assert ([each.norad_id for each in data.watch.peak.satellites], data.duration_s) == ([100], 65)


def test_a_peak_before_the_confirmation_names_its_own_cause():
    player = watching()
    player.play(transmitter(0.1, 4.0))
    player.play(beam(peak_dbm=-98.5))
    (event,) = player.events
    assert "from SAT-100 (99%), after a peak of -86.5 dBm from a ground transmitter" in event.data.summary


@pytest.mark.parametrize("lon_deg", [4.0, 7.0], ids=["while it lights the point", "after it has moved on"])
def test_a_corrected_name_is_announced_once_and_the_peak_takes_it(lon_deg):
    player = exceeded()
    assert player.play(beam(0.0, lon_deg, -95.0, norad_id=200), windows=20) == ["changed"]
    assert player.events[-1].data.reasons == ("corrected",)
    assert player.events[-1].data.summary.endswith("corrected to SAT-200 (99%) from SAT-100 (99%)")
    player.play(windows=3)
    assert player.events[-1].data.summary.endswith("with a peak of -93.0 dBm from SAT-200 (99%)")


def test_a_name_that_is_withdrawn_is_a_correction():
    player = exceeded()
    assert player.play(beam(probability=0.05, unlisted_probability=0.6), windows=20) == ["changed"]
    assert "corrected to an unlisted satellite (60%) from SAT-100" in player.events[-1].data.summary


def test_unsure_names_that_trade_places_are_no_news_but_a_sure_one_is():
    player = watching()
    for first, second in [(100, 200), (200, 100)] * 3:
        player.play(
            beam(norad_id=first, probability=0.55, alternatives=(Alternative(second, 0.4),)), windows=6
        )
    assert player.kinds == ["exceeded"]
    assert player.play(beam(), windows=20) == ["changed"]
    assert player.events[-1].data.reasons == ("satellite",)


def test_a_track_number_used_again_after_a_cold_start_does_not_rename_the_peak():
    player = exceeded()
    player.start = "cold"
    player.play(beam(peak_dbm=-98.0, norad_id=200))
    player.start = "warm"
    player.play(beam(peak_dbm=-98.0, norad_id=200), windows=5)
    player.play(windows=3)
    assert [event.data.reasons for event in player.events] == [(), ("satellite",), ("faded",)]
    assert "peak of -93.0 dBm from SAT-100" in player.events[-1].data.summary


def test_only_a_large_further_rise_is_announced():
    player = exceeded()
    assert player.play(beam(peak_dbm=-90.0), windows=40) == []
    assert player.play(beam(peak_dbm=-85.0), windows=40) == ["changed"]
    assert player.events[-1].data.summary.startswith("dish is at -85.0 dBm")
    assert player.play(beam(peak_dbm=-95.0), windows=40) + player.play(beam(peak_dbm=-84.0), windows=40) == []


def test_a_peak_stored_by_the_first_release_is_blamed_on_nobody():
    player = exceeded()
    stored = msgspec.to_builtins(player.state)
    for key in ("last", "peak", "told"):
        del stored["watch"]["dish"][key]
    del stored["passes"]
    stored["watch"]["dish"]["reading"]["peak_dbm"] = -80.0
    player.state = msgspec.convert(stored, AlertState)
    assert player.play(beam(), windows=5) + player.play(windows=3) == ["recovered"]
    assert player.events[-1].data.summary.endswith("with a peak of -80.0 dBm; last lit by SAT-100 (99%)")
