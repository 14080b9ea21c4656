"""What Redis loses is noticed, counted and told, and no update or alert is repeated or left open."""

import asyncio

import pytest

from streamrm.service.storage.keys import FeedKeys
from tests.support.service import STATIONS, WINDOWS, Site, reports_of, running, sample, until

KEYS = FeedKeys("ku")
TOTAL = STATIONS * WINDOWS
EARLY, LATER = 2 * STATIONS, 7 * STATIONS  # before and after the hotspot appears


@pytest.fixture
def site(tmp_path, broker, redis_server, monkeypatch):
    monkeypatch.setattr("streamrm.service.storage.journal.BLOCK_MS", 100)
    return Site(tmp_path, broker, redis_server)


async def play(site, first, end):
    await site.publish(reports_of()[first:end])
    await site.counted(end)


def copy_of(client):
    return {key: client.dump(key) for key in client.keys("streamrm:{ku}:*") if b"lease" not in key}


def put_back(client, copy):
    with client.pipeline() as at_once:
        at_once.flushall()
        for key, data in copy.items():
            at_once.restore(key, 0, data)
        at_once.execute()


def told(site):
    return [(each["type"].removeprefix("streamrm."), each["subject"]) for each in site.stream("events")]


async def assert_carried_on(site, before, kind):
    """The updates since are those of a replay, and the hotspot that was open has not appeared again."""
    await site.counted(TOTAL)
    updates, _ = await asyncio.to_thread(site.replayed, reports_of())
    assert before[-1]["hotspots"] and site.stream("updates") == updates[len(before) :]
    assert site.counts() == {"accepted": TOTAL}
    assert told(site)[0] == ("health.loss", kind) and "hotspot.appeared" not in dict(told(site))


@pytest.mark.parametrize("kind", ["emptied", "rolled_back"])
async def test_a_running_feed_mends_a_redis_that_went_back(site, redis_client, caplog, kind):
    async with running(site) as context:
        await play(site, 0, EARLY)
        copy = copy_of(redis_client) if kind == "rolled_back" else {}
        await play(site, EARLY, LATER)
        await until(lambda: sample(context, "reports_total", feed="ku", outcome="accepted") == LATER)
        before = site.stream("updates")
        put_back(redis_client, copy)
        await site.publish(reports_of()[LATER:])
        await assert_carried_on(site, before, kind)
        assert sample(context, "losses_total", feed="ku", kind=kind) == 1
    assert [each.levelname for each in caplog.records if each.message == "Redis has lost data"] == ["ERROR"]


async def test_an_older_copy_put_back_while_stopped_is_mended_at_the_start(site, redis_client):
    async with running(site) as context:
        await play(site, 0, EARLY)
        copy = copy_of(redis_client)
        await play(site, EARLY, LATER)
        await until(lambda: sample(context, "reports_total", feed="ku", outcome="accepted") == LATER)
    before = site.stream("updates")
    put_back(redis_client, copy)
    async with running(site, roles=["intake"]):
        await site.publish(reports_of()[LATER:])
        await until(lambda: redis_client.xrange(KEYS.journal, EARLY + TOTAL - LATER))
    async with running(site):
        await assert_carried_on(site, before, "rolled_back")


async def test_after_redis_was_emptied_while_stopped_a_recording_plays_again(site, redis_client):
    async with running(site):
        await play(site, 0, LATER)
    spot = site.stream("updates")[-1]["hotspots"][0]["id"]
    redis_client.flushall()
    async with running(site):
        await play(site, 0, TOTAL)
    assert site.counts() == {"accepted": TOTAL}
    assert told(site)[:2] == [("health.loss", "emptied"), ("hotspot.cleared", spot)]
    assert site.stream("events")[1]["data"]["reasons"] == ["expired"]


@pytest.mark.parametrize("more", [0, STATIONS], ids=["and no more come", "and more come"])
async def test_a_journal_deleted_with_reports_waiting_counts_them_as_lost(site, redis_client, more):
    async with running(site, roles=["intake"]):
        await site.publish(reports_of()[:LATER])
        await until(lambda: redis_client.xrange(KEYS.journal, LATER))
        redis_client.delete(KEYS.journal)
        await site.publish(reports_of()[LATER : LATER + more])
        await until(lambda: not more or redis_client.xrange(KEYS.journal, LATER + more))
        async with running(site, roles=["estimation"]) as context:
            await until(lambda: sample(context, "losses_total", feed="ku", kind="journal"))
            await play(site, LATER + more, TOTAL)
    assert site.counts() == {"lost": LATER, "accepted": TOTAL - LATER}
    assert told(site)[0] == ("health.loss", "journal")


async def test_any_key_may_be_evicted_and_updates_go_on(site, redis_client):
    evictions = [KEYS.counts], [KEYS.journal], [KEYS.state], [KEYS.state, KEYS.journal]
    async with running(site) as context:
        for index, keys in enumerate(evictions, 1):
            end = index * EARLY
            await play(site, end - EARLY, end)
            await until(
                lambda end=end: sample(context, "reports_total", feed="ku", outcome="accepted") == end
            )
            redis_client.delete(*keys)
        await play(site, end, TOTAL)
    assert site.counts() == {"accepted": TOTAL}
    assert site.stream("updates") == (await asyncio.to_thread(site.replayed, reports_of()))[0]
    assert [subject for kind, subject in told(site) if kind == "health.loss"] == [
        "counts",
        "emptied",
        "emptied",
    ]
