import numpy as np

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
    assert player.kinds == ["exceeded", "recovered"]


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
    assert "last lit by a ground transmitter" in player.events[-1].data.summary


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
