"""A feed that cannot see is not ready or says why, tells the hooks once, and leaves its alerts standing."""

import asyncio

import psutil
import pytest
from msgspec.structs import replace

from streamrm.config.hooks import HookConfig
from streamrm.reports.tables import load_feeds
from streamrm.service.connections import connect_redis
from streamrm.service.context import ServiceContext
from streamrm.service.feeds.retirement import retire_dropped_feeds
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.workers import backends
from streamrm.service.workers import process as worker
from streamrm.service.workers.backends import LocalBackend
from tests.support.service import STATIONS, WINDOWS, Site, has_ended, reports_of, running, sample, until

KEYS = FeedKeys("ku")
TOTAL = STATIONS * WINDOWS
PART = 7 * STATIONS  # the hotspot is open


@pytest.fixture
def site(tmp_path, broker, redis_server):
    return Site(tmp_path, broker, redis_server)


@pytest.fixture(autouse=True)
def quick_looks(monkeypatch):
    monkeypatch.setattr("streamrm.service.feeds.supervision._WATCH_S", 0.05)
    monkeypatch.setattr("streamrm.service.storage.journal.BLOCK_MS", 100)


def set_feed(site, **settings):
    site.configure(feeds={"ku": site.feed_settings | settings})


def told(site, *kinds, feed="ku"):
    events = site.stream("events", feed)
    return [each for each in events if each["type"].removeprefix("streamrm.").startswith(kinds)]


def kinds_of(events):
    return [each["type"].rpartition(".")[2] for each in events]


async def open_a_hotspot(site):
    await site.publish(reports_of()[:PART])
    await site.counted(PART)
    return site.stream("updates")[-1]["hotspots"][0]["id"]


def test_only_a_hook_that_asks_gets_the_health_events():
    def wants(*events):
        return HookConfig(type="mqtt", events=events).wants("streamrm.health.blind")

    assert [wants(), wants("*"), wants("feed.*"), wants("*", "health.*")] == [False, False, False, True]


async def test_a_damaged_state_is_not_ready_and_is_told_once_until_it_is_mended(
    site, redis_client, monkeypatch
):
    monkeypatch.setattr("streamrm.service.feeds.estimator._RETRY_S", 0.1)
    async with running(site):
        spot = await open_a_hotspot(site)
    redis_client.hset(KEYS.state, "state", b"\xc1")
    set_feed(site, alerts={"stale_s": 0.5})
    for _ in range(2):
        async with running(site, ready=False) as context:
            await until(lambda: sample(context, "feed_blind", feed="ku", cause="service"))
            await until(lambda: told(site, "feed.stale"))
            assert "estimator" in context.waiting_for() and "damaged" in context.caveats["estimator"]()
    assert all("damaged" in each["data"]["summary"] for each in told(site, "health", "feed"))
    set_feed(site)
    async with running(site, ready=False) as context:
        redis_client.hdel(KEYS.state, "state", "windows")
        await until(context.ready)
        await site.publish(reports_of()[PART:])
        await until(lambda: told(site, "feed.resumed") and told(site, "health.restored"))
    assert (kinds_of(told(site, "health")), kinds_of(told(site, "feed"))) == (
        ["blind", "restored"],
        ["stale", "resumed"],
    )
    assert [each["id"] for each in site.stream("updates")[-1]["hotspots"]] == [spot]


async def test_a_key_of_the_wrong_kind_and_a_full_redis_are_told(site, redis_client, monkeypatch):
    monkeypatch.setattr("streamrm.service.feeds.supervision._PATIENCE_S", 0.1)
    async with running(site) as context:
        redis_client.set(KEYS.counts, "in the way")
        await until(lambda: told(site, "health"))
        assert "damaged key" in context.caveats["estimator"]() and not context.ready()
        redis_client.delete(KEYS.counts)
        await until(lambda: len(told(site, "health")) == 2)
        redis_client.config_set("maxmemory", 1)
        await until(lambda: len(told(site, "health")) == 3)
        redis_client.config_set("maxmemory", 0)
        await until(lambda: len(told(site, "health")) == 4)
    assert kinds_of(told(site, "health")) == ["blind", "restored"] * 2
    assert "Redis is full" in told(site, "health")[2]["data"]["summary"]


async def test_a_stopped_worker_is_not_ready_is_told_and_is_replaced(site, monkeypatch):
    monkeypatch.setattr("tests.support.service.ThreadBackend", LocalBackend)
    monkeypatch.setattr("streamrm.service.feeds.supervision._PATIENCE_S", 0.1)
    monkeypatch.setattr(backends, "_STUCK_LIMIT_S", 3600)
    monkeypatch.setattr(backends, "_STUCK_S", 1)
    async with running(site) as context:
        (process,) = [each for each in psutil.Process().children() if worker.__name__ in each.cmdline()]
        process.suspend()
        await until(lambda: context.caveats["estimator"]() == "a worker is stopped or stuck")
        assert "estimator" in context.waiting_for()
        await site.publish(reports_of())
        await until(lambda: told(site, "health.blind"))
        monkeypatch.setattr(backends, "_STUCK_LIMIT_S", 1)
        await until(lambda: has_ended(process))
        monkeypatch.setattr(backends, "_STUCK_LIMIT_S", 3600)
        await site.counted(TOTAL)
        await until(lambda: context.ready() and kinds_of(told(site, "health"))[-1] == "restored")
    assert "a worker is stopped" in told(site, "health")[0]["data"]["summary"]
    assert site.stream("updates") == (await asyncio.to_thread(site.replayed, reports_of()))[0]


async def test_elements_that_expire_are_logged_and_shown_at_the_first_blind_window(site, caplog):
    site.configure(orbits={"max_age_days": (43_200 + 6) / 86_400})
    async with running(site) as context:
        await site.publish(reports_of())
        await site.counted(TOTAL)
        await until(lambda: sample(context, "feed_blind", feed="ku", cause="elements"))
        assert sample(context, "element_sets_unusable", feed="ku") > 0
    first = next(each for each in site.stream("updates") if each["status"] == "no_satellites")
    assert [each["time"] for each in told(site, "health")] == [first["window_end"]]
    assert "no element set is usable" in caplog.text and not told(site, "hotspot.cleared")


async def test_a_silence_expires_alerts_on_request_and_names_refused_reports(site):
    async with running(site):
        spot = await open_a_hotspot(site)
    site.configure(service={"silence_s": 0.1})
    set_feed(site, lateness_s=0, alerts={"stale_s": 3.1, "expire_s": 1})
    async with running(site):
        while not told(site, "feed.stale"):
            await site.publish([replace(reports_of()[0], station="stranger")])
            await asyncio.sleep(0.1)
    cleared = told(site, "hotspot.cleared")[0]
    assert (cleared["subject"], cleared["data"]["reasons"]) == (spot, ["expired"])
    assert told(site, "feed.stale")[0]["data"]["summary"].endswith("refused as unknown_station")


async def test_a_moved_box_disables_its_hotspot_with_a_warning(site, caplog):
    async with running(site):
        spot = await open_a_hotspot(site)
    set_feed(site, bbox=[20, 40, 24, 44])
    async with running(site):
        await site.publish(reports_of()[PART:])
        await site.counted(TOTAL)
    assert [(e["subject"], e["data"]["reasons"]) for e in told(site, "hotspot.cleared")] == [
        (spot, ["disabled"])
    ]
    assert "bbox has changed" in caplog.text


async def test_a_renamed_feeds_alerts_are_disabled_but_not_by_another_deployment(
    site, tmp_path, broker, redis_server, caplog
):
    async with running(site):
        spot = await open_a_hotspot(site)
    other = Site(tmp_path / "other", broker, redis_server, feeds=("ka",))
    context = ServiceContext(
        config=other.config, feeds=load_feeds(other.config), redis=connect_redis(other.config)
    )
    async with context.redis:
        await retire_dropped_feeds(context, ["ka"])
    assert not told(site, "hotspot.cleared")
    async with running(Site(tmp_path, broker, redis_server, feeds=("north",))):
        await until(lambda: "a feed has left the configuration" in caplog.text)
    (cleared,) = told(site, "hotspot.cleared")
    assert (cleared["subject"], cleared["data"]["reasons"]) == (spot, ["disabled"])
    assert told(site, "hotspot", feed="north") == [cleared]  # where the hooks are listening
