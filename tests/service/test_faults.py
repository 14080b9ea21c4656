"""Each fault leaves the counts exact, and the updates and events those of an undisturbed replay."""

import asyncio
import os
import random
import signal
from itertools import count

import pytest
from msgspec.structs import replace
from redis.exceptions import TimeoutError as RedisTimeout

from streamrm.service.connections import mqtt_client
from streamrm.service.intake.receiver import Intake
from streamrm.service.intake.subscription import Subscription
from streamrm.service.storage.journal import Journal
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.store import Store
from streamrm.service.workers import process as worker
from tests.support.servers import mosquitto
from tests.support.service import STATIONS, WINDOWS, Site, reports_of, running, sample, until

KEYS = FeedKeys("ku")
TOTAL = STATIONS * WINDOWS
PART = 5 * STATIONS + STATIONS // 2  # ends in the middle of a window


@pytest.fixture
def lasting_broker(tmp_path):
    """Mosquitto, since the embedded broker's sessions end with it."""
    with mosquitto(tmp_path / "broker") as server:
        yield server


@pytest.fixture
def site(tmp_path, broker, redis_server):
    return Site(tmp_path, broker, redis_server)


async def journalled(redis_client, reports):
    await until(lambda: redis_client.xrange(KEYS.journal, reports))


async def test_stops_at_random_moments(tmp_path, lasting_broker, redis_server):
    site, chance = Site(tmp_path, lasting_broker, redis_server), random.Random(7)
    for first in range(0, TOTAL, 80):
        async with running(site):
            await site.publish(reports_of()[first : first + 80])
            await asyncio.sleep(chance.uniform(0, 0.03))
    async with running(site):
        await site.assert_undisturbed()


async def test_what_was_written_but_not_acknowledged_counts_once(
    tmp_path, lasting_broker, redis_server, redis_client, monkeypatch
):
    site = Site(tmp_path, lasting_broker, redis_server)
    with monkeypatch.context() as patch:
        patch.setattr(Subscription, "acknowledge", lambda *_: None)
        async with running(site, roles=["intake"]), mqtt_client(site.config) as client:
            await client.publish("streamrm/reports/ku/junk", "junk", qos=1)
            await site.publish(reports_of()[:100])
            await journalled(redis_client, 100)
    await site.publish(reports_of()[100:])
    async with running(site):
        await site.assert_undisturbed(malformed=1)


async def test_answers_from_redis_that_get_lost(site, monkeypatch):
    def losing_every_other_answer(write):
        calls = count()

        async def lossy(*arguments):
            answer = await write(*arguments)
            if next(calls) % 2 == 0:
                raise RedisTimeout
            return answer

        return lossy

    monkeypatch.setattr(Journal, "append", losing_every_other_answer(Journal.append))
    monkeypatch.setattr(Store, "commit", losing_every_other_answer(Store.commit))
    async with running(site) as context:
        await site.publish(reports_of())
        await site.assert_undisturbed()
        await until(lambda: sample(context, "reports_total", feed="ku", outcome="accepted") == TOTAL)


async def test_redis_killed_and_restarted(site, redis_server):
    async with running(site) as context:
        await site.publish(reports_of()[:PART])
        redis_server.kill()
        await site.publish(reports_of()[PART:])
        await until(lambda: context.waiting_for() == ["redis"])
        redis_server.start()
        await until(context.ready)
        await site.assert_undisturbed()


async def test_redis_out_of_memory(site, redis_client, caplog):
    async with running(site):
        await site.publish(reports_of()[:PART])
        redis_client.config_set("maxmemory", 1)
        await site.publish(reports_of()[PART:])
        await until(lambda: "intake waits" in caplog.text)
        redis_client.config_set("maxmemory", 0)
        await site.assert_undisturbed()


async def test_a_redis_that_stays_full_sheds_only_processed_reports(site, redis_client, caplog, monkeypatch):
    monkeypatch.setattr("streamrm.service.intake.receiver._SHED_AFTER_S", 0)
    async with running(site):
        for first, end in ((0, STATIONS), (STATIONS, PART)):
            await site.publish(reports_of()[first:end])
            await site.counted(end)
        redis_client.config_set("maxmemory", 1)
        await site.publish(reports_of()[PART:])
        await until(lambda: "dropped the journal's processed reports" in caplog.text)
        assert redis_client.xlen(KEYS.journal) == 1
        redis_client.config_set("maxmemory", 0)
        await site.assert_undisturbed()


async def test_the_broker_restarted(tmp_path, lasting_broker, redis_server):
    site = Site(tmp_path, lasting_broker, redis_server)
    async with running(site) as context:
        await site.publish(reports_of()[:PART])
        lasting_broker.stop()
        await until(lambda: context.waiting_for() == ["broker"])
        lasting_broker.start()
        await site.publish(reports_of()[PART:])
        await site.assert_undisturbed()


async def test_a_stalled_broker_is_no_silence_and_is_redialled(
    tmp_path, broker, redis_server, redis_client, monkeypatch
):
    monkeypatch.setattr("streamrm.service.intake.subscription.TIMEOUT_S", 3)
    site = Site(tmp_path, broker, redis_server, feed={"lateness_s": 1}, service={"silence_s": 1})
    async with running(site, roles=["intake"]) as context:
        await site.publish(reports_of()[:PART])
        await journalled(redis_client, PART)
        os.kill(broker.pid, signal.SIGSTOP)
        try:
            await until(lambda: not context.ready())
        finally:
            os.kill(broker.pid, signal.SIGCONT)
        assert redis_client.xrevrange(KEYS.journal, count=1)[0][0] == b"%d-0" % PART
        await until(context.ready)


async def test_a_backlog_shows_as_lag_and_is_worked_off_in_order(site, redis_client, monkeypatch):
    gate, commit = asyncio.Event(), Store.commit

    async def held_commit(*arguments):
        await gate.wait()
        await commit(*arguments)

    monkeypatch.setattr(Store, "commit", held_commit)
    site.configure(service={"keep_reports": 1})
    async with running(site) as context:
        await site.publish(reports_of())
        await until(lambda: (sample(context, "lag_seconds", feed="ku") or 0) > 0.3)
        assert sample(context, "backlog_reports", feed="ku") > 0
        gate.set()
        await site.assert_undisturbed()
        await until(lambda: sample(context, "lag_seconds", feed="ku") == 0)


async def test_an_entry_that_closes_many_windows_survives_a_stop_among_them(site, redis_client, monkeypatch):
    write, commit = Intake._journal, Store.commit
    gathered = []

    async def all_at_once(intake, messages):
        gathered.extend(messages)
        if len(gathered) == TOTAL:
            await write(intake, gathered)

    async def only_three(store, each):
        if redis_client.xlen(KEYS.updates) == 3:
            await asyncio.Event().wait()
        await commit(store, each)

    with monkeypatch.context() as patch:
        patch.setattr(Intake, "_journal", all_at_once)
        patch.setattr(Store, "commit", only_three)
        async with running(site):
            await site.publish(reports_of())
            await until(lambda: redis_client.xlen(KEYS.updates) == 3)
    assert redis_client.xlen(KEYS.journal) == 1
    async with running(site, roles=["estimation"]):
        await site.assert_undisturbed()


async def test_reports_trimmed_by_someone_else_are_counted_as_lost(site, redis_client, caplog):
    async with running(site, roles=["intake"]):
        await site.publish(reports_of()[:STATIONS])
        await journalled(redis_client, STATIONS)
        redis_client.xtrim(KEYS.journal, 0, approximate=False)
        await site.publish(reports_of()[STATIONS:])
        async with running(site, roles=["estimation"]):
            await site.counted(TOTAL)
            await until(lambda: "removed unprocessed reports" in caplog.text)
    assert site.counts() == {"lost": STATIONS, "accepted": TOTAL - STATIONS}


async def test_one_feeds_failure_leaves_the_other_running(
    tmp_path, broker, redis_server, redis_client, caplog
):
    site = Site(tmp_path, broker, redis_server, feeds=("ka", "ku"))
    redis_client.hset(FeedKeys("ka").state, "state", b"\xc1")
    async with running(site, ready=False) as context:
        await until(lambda: context.waiting_for() == ["estimator"] and context.caveats["estimator"]())
        await site.publish(reports_of("ka") + reports_of("ku"))
        await site.assert_undisturbed("ku")
        assert sample(context, "feed_errors_total", feed="ka") >= 1
        await until(lambda: sample(context, "backlog_reports", feed="ka") == TOTAL)
    assert any("HDEL streamrm:{ka}:state" in getattr(record, "error", "") for record in caplog.records)


async def test_a_window_that_breaks_the_estimator_fails_and_the_next_starts_cold(site, monkeypatch):
    step, calls = worker.step, count()
    monkeypatch.setattr(
        worker, "step", lambda *given, cold: 1 / 0 if next(calls) == 3 else step(*given, cold=cold)
    )
    async with running(site):
        await site.publish(reports_of())
        await site.counted(TOTAL)
    assert [(update["status"], update["start"]) for update in site.stream("updates")[2:6]] == [
        ("ok", "warm"),
        ("failed", "cold"),
        ("ok", "cold"),
        ("ok", "warm"),
    ]


async def test_a_changed_table_and_configuration_keep_what_still_applies(site):
    async with running(site):
        await site.publish(reports_of()[:PART])
        await site.counted(PART)
    before = site.stream("updates")
    table = site.folder / "stations.csv"
    header, gone, *rest = table.read_text().splitlines()
    name = gone.split(",")[0]
    table.write_text("\n".join([header, *rest, gone.replace(name, "renamed")]) + "\n")
    site.configure(feeds={"ku": site.feed_settings | {"hotspot_dbm": -102.5}})
    async with running(site):
        await site.publish(
            [replace(r, station="renamed") if r.station == name else r for r in reports_of()[PART:]]
        )
        await site.counted(TOTAL)
    after = site.stream("updates")[len(before) :]
    assert (after[0]["window_start"], after[0]["start"]) == (before[-1]["window_end"], "warm")
    assert after[-1]["stations"] == STATIONS
    assert (
        [spot["id"] for spot in after[-1]["hotspots"]]
        == [spot["id"] for spot in before[-1]["hotspots"]]
        != []
    )
