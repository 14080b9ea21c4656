from collections import Counter
from itertools import pairwise

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrm.errors import InputError
from streamrm.reports import windows
from streamrm.reports.windows import HELD, Windower
from streamrm.sky.geometry import to_ecef_m
from tests.support.feeds import NOON_NS, make_feed, report

HOUR_S = 3600


class Run:
    """Drives a windower, and keeps each window's stations by its second and every final outcome."""

    def __init__(self, feed, *, live=False):
        self.feed, self.windower, self.live = feed, Windower(feed), live
        self.windows, self.outcomes, self.order = {}, Counter(), []

    def add(self, station, seconds, arrival_s=None):
        received_ns = report(station, seconds if arrival_s is None else arrival_s).time_ns
        outcome = self.windower.add(report(station, seconds), received_ns if self.live else None)
        self.outcomes[outcome] += outcome != HELD
        self._take(self.windower.pop_closed())

    def play(self, seconds, stations=None, offsets_s=None):
        stations = stations or list(self.feed.stations)
        for second in seconds:
            for index, station in enumerate(stations):
                true_s = second + index / len(stations)
                self.add(station, true_s + (offsets_s or {}).get(station, 0), true_s)
        return self

    def flush(self, final=False):
        self._take(self.windower.flush(final=final))
        return self

    def _take(self, closed):
        self.outcomes.update(outcome for _, outcome in self.windower.pop_settled())
        self.outcomes = +self.outcomes
        for window in closed:
            self.order.append((window.start_ns - NOON_NS) // 10**9)
            self.windows[self.order[-1]] = window.stations

    @property
    def sizes(self):
        return {second: len(stations) for second, stations in self.windows.items()}


def names(first, last):
    return [f"S{index}" for index in range(first, last)]


def test_a_window_closes_when_most_stations_are_past_its_end_and_the_lateness():
    run = Run(make_feed(9)).play(range(3))
    for station in names(0, 4):
        run.add(station, 3.0)
    assert run.order == []
    run.add("S4", 3.0)
    assert run.sizes == {0: 9}


def test_a_window_holds_its_reports_by_station_then_time_with_their_positions():
    windower = Windower(make_feed(window_s=5.0))
    for each in (report("B", 6, -91), report("A", 9, -92), report("A", 5, -93, (1.0, 2.0, 3.0))):
        windower.add(each)
    (window,) = windower.flush()
    assert (window.start_ns, window.end_ns) == (NOON_NS + 5 * 10**9, NOON_NS + 10 * 10**9)
    assert window.stations == ("A", "A", "B")
    assert window.rss_dbm.tolist() == [-93, -92, -91]
    np.testing.assert_allclose(window.position_ecef_m, to_ecef_m([1, 48, 48.01], [2, 7, 7], [3, 250, 250]))


def test_duplicates_late_reports_and_unlisted_stations_change_no_window():
    run = Run(make_feed(5)).play(range(6))
    run.add("S0", 5.0)
    run.add("S0", 1.5)
    run.add("gone", 5.0)
    run.flush()
    assert run.outcomes == {"accepted": 30, "duplicate": 1, "late": 1, "unknown_station": 1}
    assert run.sizes == dict.fromkeys(range(6), 5)


def test_a_report_within_the_lateness_is_in_its_window():
    run = Run(make_feed(5)).play(range(8))
    run.add("S0", 5.5)
    assert run.flush().sizes[5] == 6


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("count", [3, 4, 12, 60])
@pytest.mark.parametrize("position", [0, -1])
@pytest.mark.parametrize("offset_s", [HOUR_S, 24 * HOUR_S, -HOUR_S, 120])
def test_a_clock_wrong_from_the_start_closes_nothing_and_blocks_nothing(count, position, offset_s, live):
    wrong = names(0, count)[position]
    run = Run(make_feed(count), live=live).play(range(40), offsets_s={wrong: offset_s})
    assert run.order[-1] >= 35
    run.flush().flush(final=True)
    assert run.sizes == dict.fromkeys(range(40), count - 1)
    assert run.outcomes == {"accepted": 40 * (count - 1), "future" if offset_s > 0 else "late": 40}


@pytest.mark.parametrize("count", [2, 3, 30])
@pytest.mark.parametrize("offset_s", [HOUR_S, -HOUR_S])
def test_a_clock_that_goes_wrong_and_is_mended(count, offset_s):
    run = Run(make_feed(count)).play(range(10)).play(range(10, 90), offsets_s={"S0": offset_s})
    assert run.order[-1] >= 85
    run.play(range(90, 100)).flush(final=True)
    assert run.sizes == {second: count - (10 <= second < 90) for second in range(100)}


def all_clocks(count, offset_s):
    return dict.fromkeys(names(0, count), offset_s)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3, 30])
@pytest.mark.parametrize("lasts_s", [1, 5, 200])
def test_when_all_clocks_leap_and_come_back_so_does_the_feed(count, lasts_s, live):
    back_s = 10 + lasts_s
    run = Run(make_feed(count), live=live).play(range(10))
    run.play(range(10, back_s), offsets_s=all_clocks(count, HOUR_S)).play(range(back_s, back_s + 80))
    assert run.order[-1] >= back_s + 75
    assert run.flush(final=True).sizes == dict.fromkeys([*range(10), *range(back_s, back_s + 80)], count)
    assert run.outcomes == {"accepted": 90 * count, "future": lasts_s * count}


@pytest.mark.parametrize("receiver", ["none", "sound", "leaps too"])
@pytest.mark.parametrize("count", [1, 2, 3, 30])
def test_the_feed_returns_from_a_leap_that_it_had_come_to_believe(count, receiver):
    run = Run(make_feed(count), live=receiver != "none").play(range(10))
    if receiver == "leaps too":
        run.play(range(HOUR_S + 10, HOUR_S + 410))
    else:
        run.play(range(10, 410), offsets_s=all_clocks(count, HOUR_S))
    run.windower = Windower(run.feed, run.windower.checkpoint())
    run.play(range(410, 450))
    assert 445 <= run.order[-1] < 450 and len(set(run.order)) == len(run.order)
    assert [run.flush(final=True).sizes[second] for second in range(411, 450)] == [count] * 39
    assert run.outcomes["late"] <= count // 2 and run.outcomes["accepted"] == sum(run.sizes.values())


@pytest.mark.parametrize(("live", "backlog"), [(True, range(10, 500)), (False, range(5, 60))])
def test_a_backlog_from_an_outage_does_not_take_the_feed_back(live, backlog):
    run = Run(make_feed(5), live=live).play([*range(10), *range(HOUR_S, HOUR_S + 400)])
    for second in backlog:
        for station in names(0, 5):
            run.add(station, second, HOUR_S + 400)
    assert run.outcomes["late"] == 5 * len(backlog) and run.order == sorted(run.order)


def test_clocks_that_start_ahead_together_and_are_set_right():
    run = Run(make_feed(10)).play([HOUR_S]).play(range(1, 20))
    assert [run.sizes[second] for second in range(2, 15)] == [10] * 13


def test_the_receivers_clock_may_leap_and_come_back_with_the_stations():
    run = Run(make_feed(10), live=True).play(range(10)).play([HOUR_S + 10]).play(range(11, 30))
    assert [run.sizes[second] for second in range(12, 25)] == [10] * 13


def test_a_leap_that_lasts_is_believed_and_loses_nothing():
    run = Run(make_feed(5)).play(range(10)).play(range(HOUR_S, HOUR_S + 310))
    assert run.order[-1] >= HOUR_S + 305 and run.outcomes == {"accepted": 5 * 320}


def test_a_crowd_of_waiting_reports_ends_a_leaps_trial(monkeypatch):
    monkeypatch.setattr(windows, "MAX_OPEN_REPORTS", 500)
    run = Run(make_feed(5)).play(range(10)).play(range(HOUR_S, HOUR_S + 150))
    assert run.outcomes == {"accepted": 5 * 160}


@pytest.mark.parametrize("slow_s", [0, 24 * HOUR_S])
def test_an_outage_that_the_receiver_sat_through_needs_no_trial(slow_s):
    run = Run(make_feed(5), live=True)
    run.play([*range(10), *range(HOUR_S, HOUR_S + 10)], offsets_s=all_clocks(5, -slow_s))
    assert run.order[-1] >= HOUR_S + 5 - slow_s


def test_of_two_live_stations_the_one_that_agrees_with_the_receiver_leads():
    run = Run(make_feed(2), live=True).play(range(30), offsets_s={"S0": -HOUR_S})
    assert [run.windows[second] for second in range(25)] == [("S1",)] * 25


def test_a_clock_a_little_fast_does_not_close_windows_at_a_silence():
    run = Run(make_feed(10)).play(range(20), offsets_s={"S9": 18}).flush()
    run.play(range(20, 30), offsets_s={"S9": 18})
    assert "late" not in run.outcomes


def test_a_wrong_clock_that_is_last_before_a_silence_closes_nothing():
    run = Run(make_feed(10)).play(range(5)).flush()
    run.add("S3", HOUR_S)
    run.flush().play(range(5, 25)).flush()
    assert run.sizes == dict.fromkeys(range(25), 10)
    assert run.outcomes["future"] == 1


@pytest.mark.parametrize("count", [5, 30])
def test_wrong_times_in_the_last_rows_get_no_windows(count):
    run = Run(make_feed(count)).play(range(5)).play([HOUR_S], ["S1"]).play([2 * HOUR_S], ["S2"])
    assert run.flush(final=True).outcomes["future"] == 2
    assert run.order == list(range(5))


def test_a_station_that_outlasts_the_others_keeps_its_last_reports():
    run = Run(make_feed(5)).play(range(5)).play(range(5, 100), ["S1"]).flush(final=True)
    assert run.order == list(range(100))


def test_a_burst_from_a_wrong_clock_closes_nothing():
    run = Run(make_feed(10)).play(range(5)).play(range(HOUR_S, HOUR_S + 150), ["S3"]).play(range(5, 30))
    assert run.flush(final=True).sizes == dict.fromkeys(range(30), 10)


@pytest.mark.parametrize("bad_at", [0, 1, 10])
def test_one_station_survives_one_wrong_time(bad_at):
    run = Run(make_feed(1))
    for second in range(30):
        if second == bad_at:
            run.add("S0", 24 * HOUR_S)
        run.add("S0", second)
    assert run.order == list(range(27))
    assert run.flush(final=True).outcomes == {"accepted": 30, "future": 1}


@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_a_gap_of_hours_loses_nothing(count):
    seconds = [*range(5), 2 * HOUR_S, *range(5 * HOUR_S, 5 * HOUR_S + 5), 9 * HOUR_S]
    run = Run(make_feed(count)).play(seconds).flush(final=True)
    assert run.sizes == dict.fromkeys(seconds, count)


@pytest.mark.parametrize("count", [2, 6, 30])
def test_stations_that_speak_only_now_and_then_lose_nothing(count):
    run, rng = Run(make_feed(count)), np.random.default_rng(1)
    for index in range(40):
        run.play(range(index * HOUR_S, index * HOUR_S + 300, 30), [f"S{rng.integers(count)}"])
    assert run.flush(final=True).outcomes == {"accepted": 400}


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("count", [2, 3, 8])
def test_stations_that_hear_irregular_packets_of_different_passes_lose_nothing(count, live):
    rng, packets = np.random.default_rng(count), set()
    for rise_s in np.cumsum(rng.choice([300, 2 * HOUR_S, 30 * HOUR_S], 12)):
        for index in rng.choice(count, rng.integers(1, 3), replace=False):
            gaps_s = rng.exponential(rng.choice([3, 15, 60]), rng.integers(1, 30))
            packets |= {(at_s, f"S{index}") for at_s in rise_s + rng.uniform(0, 400) + np.cumsum(gaps_s)}
    run, last_s = Run(make_feed(count, window_s=5.0), live=live), 0
    for at_s, station in sorted(packets):
        if live and at_s - last_s > 10:
            run.flush()
        run.add(station, last_s := at_s)
    assert run.flush(final=not live).outcomes == {"accepted": len(packets)}


def test_a_live_station_alone_after_a_gap_is_published_at_the_silence():
    run = Run(make_feed(6), live=True).play(range(3)).flush().play([HOUR_S], ["S2"]).flush()
    assert run.windows[HOUR_S] == ("S2",)


@pytest.mark.parametrize(("count", "left", "within_s"), [(2, 1, 20), (4, 2, 20), (100, 50, 20), (100, 1, 40)])
def test_windows_go_on_closing_when_stations_fall_silent(count, left, within_s):
    run = Run(make_feed(count), live=True).play(range(12)).play(range(12, 12 + within_s), names(0, left))
    assert run.order[-1] >= 12 + within_s - 4
    run.play(range(12 + within_s, 60)).flush()
    assert set(run.outcomes) == {"accepted"}
    assert run.sizes[59] == count


@pytest.mark.parametrize("speaking", [1, 3, 20])
def test_it_starts_with_few_of_the_listed_stations(speaking):
    run = Run(make_feed(300), live=True).play(range(25), names(0, speaking))
    assert run.order == list(range(len(run.order)))
    assert run.order[-1] >= 20


def test_stations_with_no_table_place_themselves():
    windower = Windower(make_feed(0))
    for second in range(20):
        for index in range(4):
            windower.add(report(f"car{index}", second, position=(48.0, index, 0.0)))
    assert [len(window.stations) for window in windower.pop_closed()] == [4] * 17


def test_the_first_backlog_to_arrive_does_not_make_the_others_late():
    run = Run(make_feed(3)).play(range(10)).flush().play(range(10, 70), ["S0"])
    run.play(range(10, 70), ["S1", "S2"]).flush()
    assert run.outcomes["accepted"] >= 10 * 3 + 60 * 3 - 60
    assert min(run.sizes.values()) >= 2


def test_a_flood_from_one_station_is_bounded_and_costs_the_others_nothing(monkeypatch):
    monkeypatch.setattr(windows, "MAX_OPEN_REPORTS_PER_STATION", 100)
    run = Run(make_feed(5)).play(range(5))
    for index in range(1, 1000):
        run.add("S0", 4 + index / 1000)
    run.play(range(5, 15)).flush()
    assert 850 < run.outcomes["overflow"] < 910
    assert all(set(names(1, 5)) <= set(stations) for stations in run.windows.values())


def test_memory_stays_flat_under_a_wrong_clock_and_ever_new_stations():
    windower, sizes = Windower(make_feed(5)), []
    for second in range(600):
        for station in names(0, 5):
            windower.add(report(station, second + HOUR_S * (station == "S0")), report("", second).time_ns)
        windower.add(report(f"new{second:03}", second, position=(48.0, 7.0, 0.0)))
        windower.pop_closed(), windower.pop_settled()
        sizes.append(len(windower.checkpoint()))
    assert max(sizes[400:]) <= 1.1 * max(sizes[:200])


def test_the_accepted_reports_of_a_station_that_has_left_the_table_reach_their_windows():
    run = Run(make_feed(3)).play(range(9))
    run.windower = Windower(make_feed(2), run.windower.checkpoint())
    run.add("S2", 8.9)
    assert run.flush().sizes == dict.fromkeys(range(9), 3)
    assert run.outcomes == {"accepted": 27, "unknown_station": 1}


@pytest.mark.parametrize(("before_s", "after_s"), [(1, 10), (10, 1), (10, 3), (4, 0.7), (1, 600)])
def test_a_changed_window_s_leaves_every_report_in_a_window_and_no_time_in_two(before_s, after_s):
    windower, closed = Windower(make_feed(5, window_s=before_s)), []
    for second in range(70):
        if second == 27:
            windower = Windower(make_feed(5, window_s=after_s), windower.checkpoint())
            assert windower.add(report("S0", (closed[-1].end_ns - NOON_NS) / 1e9 - 0.01)) == "late"
        assert {windower.add(report(name, second)) for name in names(0, 5)} <= {"accepted", HELD}
        closed += windower.pop_closed()
    closed += windower.flush(final=True)
    assert sum(len(window.stations) for window in closed) == 5 * 70
    assert all(one.end_ns <= other.start_ns for one, other in pairwise(closed))
    assert all(each.start_ns <= each.time_ns.min() and each.time_ns.max() < each.end_ns for each in closed)


@pytest.mark.parametrize(
    ("data", "message"), [(b"\xc1", "damaged"), (msgspec.msgpack.encode({"version": 99}), "upgrade")]
)
def test_an_unreadable_checkpoint_says_why(data, message):
    with pytest.raises(InputError, match=message):
        Windower(make_feed(), data)


_STEPS = st.lists(
    st.tuples(
        st.sampled_from(["add"] * 8 + ["live", "flush"]),
        st.integers(0, 11),
        st.sampled_from([0, 0, 0.25, 1, 1, 50]),
        st.sampled_from([0] * 6 + [-1.5, -10, -HOUR_S, 10, HOUR_S]),
    ),
    min_size=20,
    max_size=200,
)


def _history(feed, steps, restart):
    windower, clock_s, calls, closed, settled = Windower(feed), 0, [], [], []
    for action, index, advance_s, offset_s in steps:
        clock_s += advance_s
        if action == "flush":
            closed += windower.flush()
        else:
            sent = report(f"S{index % len(feed.stations)}", clock_s + offset_s)
            calls.append(
                (sent, windower.add(sent, report("", clock_s).time_ns if action == "live" else None))
            )
        closed += windower.pop_closed()
        settled += windower.pop_settled()
        if restart:
            windower = Windower(feed, windower.checkpoint())
    closed += windower.flush(final=True)
    rows = [(w.start_ns, *key) for w in closed for key in zip(w.stations, w.time_ns.tolist(), strict=True)]
    return calls, settled + windower.pop_settled(), [window.start_ns for window in closed], rows


@pytest.mark.slow
@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(st.sampled_from([1, 2, 3, 12]), _STEPS)
def test_every_report_is_in_one_window_or_refused_whatever_the_restarts(count, steps):
    calls, settled, starts_ns, rows = history = _history(make_feed(count), steps, restart=False)
    assert history == _history(make_feed(count), steps, restart=True)
    went_back = [later - earlier for earlier, later in pairwise(starts_ns) if later <= earlier]
    assert all(back_ns < -30 * 10**9 for back_ns in went_back)  # only from a leap
    assert Counter(sent for sent, outcome in calls if outcome == HELD) == Counter(sent for sent, _ in settled)
    accepted = [(sent.station, sent.time_ns) for sent, outcome in calls + settled if outcome == "accepted"]
    assert sorted(accepted) == sorted(row[1:] for row in rows)
    assert went_back or len(accepted) == len(set(accepted))
    assert all(0 <= time_ns - start_ns < 10**9 for start_ns, _, time_ns in rows)
