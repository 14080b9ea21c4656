"""The journal, the commit and the leases, on a real Redis."""

import asyncio
from collections import Counter

import pytest
import redis.asyncio
from redis.exceptions import OutOfMemoryError, ResponseError

from streamrm.config.servers import ServiceConfig
from streamrm.errors import InputError
from streamrm.pipeline.state import State
from streamrm.radiomap.alerts import AlertState, mark_stale
from streamrm.radiomap.update import Update
from streamrm.service.leases import Lease, Replica
from streamrm.service.storage.journal import Batch, Journal, Position, recent_reports
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.store import Commit, Progress, Store, Superseded
from streamrm.times import to_rfc3339
from tests.support.feeds import NOON_NS, NOON_S, make_feed, report
from tests.support.service import until

KEYS = FeedKeys("ku")


@pytest.fixture
async def client(redis_server):
    async with redis.asyncio.Redis.from_url(redis_server.url, protocol=2) as client:
        yield client


def batch(*seconds, **rejected):
    return Batch.empty()._replace(reports=[report("A", second) for second in seconds], rejected=rejected)


def commit(second, reports=0):
    start, end = (to_rfc3339(NOON_NS + at * 10**9) for at in (second, second + 1))
    update = Update(
        feed="ku",
        window_start=start,
        window_end=end,
        status="ok",
        start="cold",
        stations=1,
        bbox=(0, 0, 1, 1),
        version="0",
    )
    events = mark_stale(AlertState(), make_feed(), NOON_NS)[1]
    progress = Progress(Position(reports), b"", {"accepted": 2})
    return Commit(state=State(), update=update, events=events, progress=progress)


async def contents(client):
    readers = {b"hash": client.hgetall, b"stream": client.xrange, b"string": client.get}
    return {key: await readers[await client.type(key)](key) for key in await client.keys()}


async def test_a_repeated_commit_changes_nothing(client):
    store, first = Store(client, "ku", ServiceConfig()), commit(0)
    await store.commit(first)
    before = await contents(client)
    await store.commit(first)
    assert await contents(client) == before
    assert [entry_id for entry_id, _ in await client.xrange(KEYS.updates)] == [
        b"%d-0" % (NOON_S * 1000 + 1000)
    ]
    assert await client.hgetall(KEYS.counts) == {b"accepted": b"2"}


async def test_of_two_replicas_only_one_can_follow_a_commit(client):
    one, other = Store(client, "ku", ServiceConfig()), Store(client, "ku", ServiceConfig())
    await one.commit(commit(0))
    assert (await other.load(make_feed())).latest == commit(0).update
    await other.commit(commit(1))
    before = await contents(client)
    with pytest.raises(Superseded):
        await one.commit(commit(2))
    assert await contents(client) == before


@pytest.mark.parametrize("name", ["updates", "events", "counts", "journal"])
async def test_a_commit_that_cannot_finish_writes_nothing(client, name):
    await client.set(KEYS.named(name), "in the way")
    with pytest.raises(ResponseError, match="WRONGTYPE"):
        await Store(client, "ku", ServiceConfig()).commit(commit(0))
    assert await client.keys() == [KEYS.named(name).encode()]


async def test_retention_bounds_the_streams_and_spares_the_unprocessed(client):
    journal = Journal(client, "ku")
    for second in range(0, 40, 2):
        await journal.append(batch(second, second + 1), "me", 100)
    store = Store(client, "ku", ServiceConfig(keep_updates=3, keep_events=2, keep_reports=4))
    for second in range(5):
        await store.commit(commit(second, reports=2 * second + 2))
    assert (await client.xlen(KEYS.updates), await client.xlen(KEYS.events)) == (3, 2)
    assert [entry.position.reports async for entry in journal.entries()] == list(range(6, 41, 2))
    assert (await journal.backlog(Position(10))).reports == 30


async def test_a_batch_written_twice_counts_once(client):
    journal, first = Journal(client, "ku"), batch(0, 1, malformed=3)
    for each in (first, batch(2), first):
        await journal.append(each, "me", 100)
    assert await recent_reports(client, "ku", 10) == [report("A", second) for second in range(3)]
    assert await client.hgetall(KEYS.counts) == {b"malformed": b"3"}


async def test_a_full_backlog_refuses_new_reports_and_counts_them(client):
    journal = Journal(client, "ku")
    assert [await journal.append(batch(at, at + 1), "me", 3) for at in (0, 2, 4)] == [0, 0, 2]
    assert await journal.end() == Position(4)
    assert await client.hgetall(KEYS.counts) == {b"overflow": b"2"}


async def test_a_journal_that_someone_emptied_carries_on_from_its_count(client):
    journal = Journal(client, "ku")
    await journal.append(batch(0, 1), "me", 100)
    await client.xtrim(KEYS.journal, 0, approximate=False)
    await journal.append(batch(2), "me", 100)
    assert await journal.end() == Position(3)


async def test_entries_come_in_order_across_pages(client):
    journal = Journal(client, "ku")
    for second in range(230):
        await journal.append(batch(second), "me", 1000)
    assert [entry.position.reports async for entry in journal.entries()] == list(range(1, 231))
    assert await recent_reports(client, "ku", 150) == [report("A", second) for second in range(80, 230)]


async def test_a_full_redis_refuses_reports_and_can_still_be_worked_off(client):
    journal = Journal(client, "ku")
    for second in range(3):
        await journal.append(batch(second), "me", 100)
    await client.config_set("maxmemory", 1)
    with pytest.raises(OutOfMemoryError):
        await journal.append(batch(3, malformed=1), "me", 100)
    await Store(client, "ku", ServiceConfig()).commit(commit(0, reports=2))
    assert await journal.shed_processed() == 1
    assert [entry.position.reports async for entry in journal.entries()] == [2, 3]
    assert await client.hgetall(KEYS.counts) == {b"accepted": b"2"}


async def test_a_silence_is_marked_once_and_only_when_due(client):
    journal = Journal(client, "ku")
    await journal.append(batch(0), "me", 100)
    assert 0 < await journal.mark_silence(3600) <= 3600
    assert await journal.end() == Position(1)
    for _ in range(2):
        await journal.mark_silence(0)
    assert [entry.position async for entry in journal.entries()] == [Position(1), Position(1, 1)]


async def test_what_a_later_release_stored_is_refused(client):
    await client.hset(KEYS.state, "version", 2)
    with pytest.raises(InputError, match=r"version 2.*upgrade"):
        await Store(client, "ku", ServiceConfig()).load(make_feed())
    with pytest.raises(InputError, match=r"version 3.*upgrade"):
        Journal(client, "ku").decode((b"1-0", {b"version": b"3"}))
    with pytest.raises(InputError, match=r"XDEL streamrm:\{ku\}:journal 1-0"):
        Journal(client, "ku").decode((b"1-0", {b"version": b"1", b"reports": b"junk"}))


@pytest.mark.parametrize(
    ("first", "second", "winner"),
    [
        (Replica(name="a"), Replica(name="b"), 0),
        (Replica(name="a"), Replica(name="a", standby=True), 0),
        (Replica(name="a"), Replica(name="a"), 1),
        (Replica(name="spare", standby=True), Replica(name="a"), 1),
    ],
    ids=["the holder stays", "a standby waits", "a restart takes over", "a standby hands back"],
)
async def test_who_gets_a_lease(client, first, second, winner):
    working = Counter()

    async def work(index):
        working[index] += 1
        try:
            await asyncio.Event().wait()
        finally:
            working[index] -= 1

    leases = [Lease(client, "lease", replica, 60) for replica in (first, second)]
    tasks = [asyncio.create_task(leases[0].run(lambda: work(0)))]
    await until(lambda: working[0])
    tasks.append(asyncio.create_task(leases[1].run(lambda: work(1))))
    await until(lambda: leases[1 - winner].held is False and +working == {winner: 1})
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
    assert not await client.exists("lease")
