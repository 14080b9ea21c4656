"""A change of tables, of window_s or of the stations' clocks loses no report."""

from itertools import pairwise

import pytest
from msgspec.structs import replace

from streamrm.radiomap.period import ALL_TIME
from streamrm.service.storage.archive.database import Database
from streamrm.service.storage.history import FeedHistory
from tests.support.service import STATIONS, WINDOWS, Site, reports_of, running, sample, until

TOTAL = STATIONS * WINDOWS
PART = 6 * STATIONS


@pytest.fixture
def site(tmp_path, broker, redis_server):
    return Site(tmp_path, broker, redis_server)


async def test_tables_are_reloaded_and_a_bad_one_leaves_the_last_good_one(site, monkeypatch):
    monkeypatch.setattr("streamrm.service.feeds.tables._LOOK_S", 0.1)
    stations, watch = site.folder / "stations.csv", site.folder / "watch.csv"
    table, newcomer = stations.read_text(), reports_of()[0].station
    stations.write_text("".join(row for row in table.splitlines(True) if not row.startswith(f"{newcomer},")))
    async with running(site) as context:
        await site.publish(reports_of()[:PART])
        await site.counted(PART)
        stations.write_text(table + "S999,north,east\n")
        await until(lambda: sample(context, "tables_failing") == 1)
        assert len(context.feeds["ku"].stations) == STATIONS - 1
        watch.write_text("name,lat_deg,lon_deg\ndish,48.5,7.0\n")
        stations.write_text(table)
        await until(lambda: len(context.feeds["ku"].stations) == STATIONS)
        await site.publish(reports_of()[PART:])
        await site.counted(TOTAL)
        assert sample(context, "tables_failing") == 0
    assert site.counts() == {"accepted": TOTAL - 6, "unknown_station": 6}
    updates = site.stream("updates")
    assert [each["stations"] for each in updates] == [STATIONS - 1] * 6 + [STATIONS] * (len(updates) - 6)
    assert list(updates[-1]["watch"]) == ["dish"] and {each["start"] for each in updates[1:]} == {"warm"}


async def test_window_s_changed_across_a_restart_leaves_each_report_in_a_window(site):
    async with running(site):
        await site.publish(reports_of()[:PART])
        await site.counted(PART)
    site.configure(feeds={"ku": site.feed_settings | {"window_s": 10, "lateness_s": 1}})
    async with running(site):
        await site.publish(reports_of()[PART:])
        await site.counted(TOTAL)
    assert site.counts() == {"accepted": TOTAL}
    updates = site.stream("updates")
    assert all(one["window_end"] == other["window_start"] for one, other in pairwise(updates))
    assert (updates[-1]["window_end"][17:], updates[-1]["status"]) == ("10Z", "ok") and updates[-1]["beams"]


async def test_a_feed_returns_from_a_leap_that_it_has_published(site, monkeypatch):
    monkeypatch.setattr("streamrm.reports.quorum._LEAP_TRIAL_NS", 10**9)
    ahead = slice(2 * STATIONS, 7 * STATIONS)
    reports = list(reports_of())
    reports[ahead] = [replace(each, time_ns=each.time_ns + 3600 * 10**9) for each in reports[ahead]]
    async with running(site):
        await site.publish(reports)
        await site.counted(TOTAL)
    times = [each["window_start"][11:19] for each in site.stream("updates")]
    assert times == [f"{13 if 2 <= second < 7 else 12}:00:{second:02}" for second in range(len(times))]
    assert len(times) >= 9 and site.counts()["accepted"] >= TOTAL - STATIONS // 2
    archived = FeedHistory("ku", Database(site.config), None).updates(ALL_TIME)
    assert [each.window_start[11:19] for each in archived] == sorted(times)
