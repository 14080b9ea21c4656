"""What ends without being seen to fade: passes, and alerts under a silence or a moved box."""

import itertools

import msgspec
import pytest

from streamrm.estimation.findings import Alternative
from streamrm.pipeline.replay import with_last_passes
from streamrm.pipeline.state import State
from streamrm.pipeline.step import StepResult
from streamrm.radiomap.alerts import mark_silence
from streamrm.radiomap.alerts.wording import name_duration, name_pass
from streamrm.radiomap.judgement import PassJudgement
from streamrm.reports.records import WatchPoint
from tests.support.alerts import Player, a_pass, beam, coverage

DISH = WatchPoint("dish", 0.0, 4.0, threshold_dbm=-100.0)


def wait_live(player, seconds):
    """The service's clock runs on, with no window."""
    before = len(player.events)
    for silent_s in range(seconds):
        player.state, events = mark_silence(player.state, player.feed, silent_s, 0, live=True)
        player.events += events
    return player.kinds[before:]


def test_a_pass_ends_with_its_last_judgement_when_it_is_no_longer_listed():
    player, other = Player(), a_pass("2", norad_id=300)
    assert player.play(a_pass(probability=0.4), other) + player.play(a_pass(norad_id=200), other) == []
    last_listing = player.update.window_end
    assert player.play(status="failed") == []
    assert player.play(other, windows=3) == ["ended"]
    event = msgspec.to_builtins(player.events[0])
    assert (event["subject"], event["time"], event["data"]["pass"]["norad_id"]) == ("1", last_listing, 200)
    assert event["data"]["summary"] == (
        "Pass of 2026-06-20T12:00:00Z ended after 1 min 40 s, read at up to -121.5 dBm: SAT-200 (200) 99%"
    )


def test_a_pause_within_a_pass_does_not_end_it():
    player = Player(stale_s=3600)
    player.play(a_pass())
    assert wait_live(player, 200) == []
    player.skip(200)
    assert player.play(a_pass(end_s=300)) == []


def test_a_track_listed_again_is_not_announced_twice_but_a_later_pass_of_that_number_is():
    player = Player(stale_s=3600)
    player.play(a_pass())
    assert wait_live(player, 600) == ["ended"]
    player.skip(600)
    assert player.play(a_pass()) + player.play() == []
    assert player.play(a_pass(start_s=800, end_s=900)) + player.play(a_pass(start_s=905, end_s=910)) == [
        "ended"
    ]


def test_a_pass_that_an_outage_cut_short_ends_again_with_its_final_name():
    player = Player(stale_s=3600)
    player.play(a_pass())
    assert wait_live(player, 600) == ["ended"]
    assert player.play(a_pass(end_s=500, norad_id=200)) + player.play() == ["ended"]
    first, final = player.events
    assert (first.subject, final.data.pass_.norad_id) == (final.subject, 200) and first.id != final.id


@pytest.mark.parametrize(
    ("stale_s", "gap_s"), list(itertools.product([15, 241, 300], [5, 20, 239, 240, 243, 250, 9000]))
)
def test_a_silence_gives_the_same_events_live_and_in_a_replay(stale_s, gap_s):
    live, replayed = (Player(watch=[DISH], stale_s=stale_s, expire_s=240) for _ in range(2))
    for player in (live, replayed):
        player.play(beam(), a_pass(), windows=2)
        if player is live:
            wait_live(player, gap_s + 1)
        player.skip(gap_s)
        player.play(a_pass())
        player.play()
    assert live.events == replayed.events
    assert live.kinds.count("ended") == 1


def test_the_end_of_a_replay_ends_the_open_passes_as_a_silence_would():
    player, results = Player(stale_s=3600), []
    for end_s in (50, 100):
        player.play(a_pass(end_s=end_s))
        results.append(StepResult(State(alerts=player.state), player.update, ()))
    first, last = with_last_passes(results, {"ku": player.feed})
    assert wait_live(player, 300) == ["ended"]
    assert (first, last.update, list(last.events)) == (results[0], player.update, player.events)


def test_alerts_expire_when_every_station_is_silent_only_on_request():
    for rules, ends in [({}, []), ({"expire_s": 10}, ["cleared", "recovered"])]:
        player = Player(watch=[DISH], **rules)
        player.play(beam(), windows=2)
        assert wait_live(player, 32) == [*ends, "stale"]
        assert all(event.data.reasons == ("expired",) for event in player.events[2:-1])


@pytest.mark.parametrize(
    ("bbox", "reason"), [((6.0, -3.0, 14.0, 3.0), "disabled"), ((2.0, -3.0, 10.0, 3.0), "faded")]
)
def test_alerts_that_a_moved_box_leaves_out_are_disabled(bbox, reason):
    player = Player(watch=[DISH])
    player.play(beam(), windows=2)
    player.feed, player.coverage = Player(bbox, watch=[DISH]).feed, coverage(bbox)
    assert player.play(windows=3) == ["cleared", "recovered"]
    assert {event.data.reasons for event in player.events[2:]} == {(reason,)}


def test_a_moved_box_clears_nothing_where_the_stations_are_silent():
    player, bbox = Player(watch=[DISH]), (2.0, -3.0, 10.0, 3.0)
    player.play(beam(), windows=2)
    player.feed, player.coverage = Player(bbox, watch=[DISH]).feed, coverage(bbox, without_km=150)
    assert player.play(windows=10) == []


def test_a_doubtful_pass_is_worded_with_its_rivals():
    rivals = Alternative(200, 0.25, "SAT-200"), Alternative(300, 0.02)
    doubtful = a_pass(probability=0.6, unlisted_probability=0.13, alternatives=rivals)
    unlisted, open_ = a_pass(probability=0.3, unlisted_probability=0.7), a_pass(probability=0.4)
    passes = doubtful, unlisted, open_, a_pass(norad_id=None, probability=0.0)
    assert [name_pass(PassJudgement.of(each), 0.9) for each in passes] == [
        "possibly SAT-100 (100) 60%; or SAT-200 (200) 25%, an unlisted satellite 13%, NORAD 300 (300) 2%",
        "possibly an unlisted satellite 70%; or SAT-100 (100) 30%",
        "unidentified, perhaps SAT-100 (100) 40%",
        "unidentified",
    ]


def test_durations():
    seconds = 0.2, 59.6, 61, 3601, 3720, 90_000
    assert list(map(name_duration, seconds)) == [
        "under 1 s",
        "1 min",
        "1 min 1 s",
        "1 h",
        "1 h 2 min",
        "1 d 1 h",
    ]


def test_alerts_of_a_time_that_the_clocks_have_come_back_from_end_and_are_raised_anew():
    player = Player(watch=[DISH])
    player.play(beam(), windows=2)
    player.skip(-3600)
    assert player.play(beam(), windows=2) == ["cleared", "recovered", "appeared", "exceeded"]
    assert {event.data.reasons for event in player.events[2:4]} == {("expired",)}
