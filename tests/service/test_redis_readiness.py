"""The service is ready only while Redis would take a report, and says why it is not."""

import pytest
import redis

from simulators.relay import Relay
from streamrm.service.embedded.children import LOOPBACK
from tests.support.servers import any_redis
from tests.support.service import STATIONS, Site, reports_of, running, sample, until

PART = 5 * STATIONS


@pytest.fixture(autouse=True)
def fresh_connections_at_every_probe(monkeypatch):
    monkeypatch.setattr("streamrm.service.storage.redis_watch._FRESH_EVERY_S", 0)


async def until_trouble(context, words):
    await until(lambda: words in (context.caveats["redis"]() or ""))
    assert "redis" in context.waiting_for()


async def test_a_redis_that_answers_but_takes_no_report_is_named(
    tmp_path, broker, redis_server, redis_client
):
    site = Site(tmp_path, broker, redis_server)
    async with running(site, roles=["intake"]) as context, running(site, roles=["web"]) as web:
        for setting, bad, good, words in (
            ("maxmemory", 1, 0, "is full"),
            ("min-replicas-to-write", 1, 0, "too few replicas"),
            ("requirepass", "changed", "", "refuses the login"),
        ):
            redis_client.config_set(setting, bad)
            await until_trouble(context, words)
            assert sample(context, "connected", server="redis") == 1 and web.ready()
            redis_client.config_set(setting, good)
        await until(context.ready)


async def test_primary_and_replica_swapped_behind_one_address(tmp_path, broker, redis_server, redis_client):
    with (
        any_redis(tmp_path / "second") as second,
        redis.Redis.from_url(second.url, protocol=2) as other,
        Relay(redis_server.port) as address,
    ):
        for client in (redis_client, other):
            client.config_set("repl-diskless-sync-delay", 0)
        other.replicaof(LOOPBACK, redis_server.port)
        await until(lambda: other.info("replication")["master_link_status"] == "up")
        site = Site(tmp_path / "site", broker, second)
        site.configure(redis={"url": f"redis://{LOOPBACK}:{address.port}"})
        async with running(site) as context:
            await site.publish(reports_of()[:PART])
            await site.counted(PART)
            redis_client.execute_command("FAILOVER", "TO", LOOPBACK, second.port)
            await until_trouble(context, "read-only replica")
            await site.publish(reports_of()[PART:])
            address.target_port = second.port
            await until(context.ready)
            await site.assert_undisturbed()


async def test_an_address_that_moves_while_the_old_server_still_takes_writes(tmp_path, broker, redis_server):
    with any_redis(tmp_path / "second") as second, Relay(redis_server.port) as address:
        site = Site(tmp_path / "site", broker, second)
        site.configure(redis={"url": f"redis://{LOOPBACK}:{address.port}"})
        async with running(site, roles=["intake"]) as context:
            address.target_port = second.port
            await until_trouble(context, "another server")
            await until(context.ready)
