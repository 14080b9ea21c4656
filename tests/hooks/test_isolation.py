"""What goes wrong around a hook, or with another hook, does not silence it."""

import base64

import msgspec
import pytest

from streamrm.config.hooks import HookConfig
from streamrm.service.hooks import check_hooks
from streamrm.service.storage.keys import FeedKeys
from tests.support.receivers import Receiver, webhook
from tests.support.service import Site, reports_of, running, until

POSITIONS = "streamrm:{ku}:hooks"


async def test_hooks_deliver_hold_gather_and_bury_while_redis_is_full(rig):
    def commit_while_full(**options):
        rig.redis.config_set("maxmemory", 0)
        events = [rig.commit(**options), rig.commit("feed.stale", "ku")]
        rig.redis.config_set("maxmemory", 1)
        return events

    with (
        Receiver() as plain,
        Receiver() as people,
        Receiver() as picky,
        Receiver(lambda _: (400, {})) as rude,
    ):
        hooks = [webhook(plain), webhook(rude), webhook(picky, "min_dbm = 0")]
        hooks.append(f'type = "notify"\nurl = "{people.url.replace("http", "json")}"\ngather_s = 0')
        events = commit_while_full()
        async with rig.delivering(*hooks):
            for hook, count in (("webhook", 2), ("webhook-3", 1), ("notify", 2)):
                await rig.drained(count, hook)
            await rig.drained(2, "webhook-2", "dead")
    assert (plain.accepted, picky.accepted) == (events, events[1:])
    assert rig.redis.xlen(FeedKeys("ku").named("dead_letters")) == 2


@pytest.mark.parametrize(
    ("part", "damage", "advice"),
    [
        ("position", b"\xff{", "HDEL streamrm:{ku}:hooks"),
        ("position", b'{"hook": "webhook", "entry_id": "soon", "count": 0}', "HDEL streamrm:{ku}:hooks"),
        ("position", b'{"version": 2, "hook": "webhook", "entry_id": "0-0", "count": 0}', "upgrade"),
        ("held", b"\xc1", "DEL streamrm:{ku}:firing"),
        ("type", b"text", "DEL streamrm:{ku}:firing"),
    ],
)
async def test_damage_stops_one_hook_until_it_is_mended(rig, caplog, part, damage, advice):
    with Receiver() as harmed, Receiver() as other:
        hooks = webhook(harmed), webhook(other)
        async with rig.delivering(*hooks):
            await rig.until(lambda: rig.redis.hlen(POSITIONS) == 2)
        stored = rig.redis.hgetall(POSITIONS)
        (identity,) = (key for key in stored if msgspec.json.decode(stored[key])["hook"] == "webhook")
        key, field = (POSITIONS, identity) if part == "position" else (b"streamrm:{ku}:held:" + identity, "a")
        rig.redis.set(key, damage) if part == "type" else rig.redis.hset(key, field, damage)
        async with rig.delivering(*hooks):
            event = rig.commit()
            await rig.drained(1, "webhook-2")
            await rig.until(lambda: rig.metric("failing") == 1)
            assert advice in rig.context.caveats["hooks"]() and not harmed.requests
            rig.redis.hdel(key, field) if part == "position" else rig.redis.delete(key)
            await rig.drained(1)
            await rig.until(lambda: not rig.context.caveats["hooks"]() and rig.metric("failing") == 0)
    assert harmed.accepted == other.accepted == [event]
    assert "a hook has stopped" in caplog.text


async def test_two_deployments_on_one_redis_each_run_their_hooks(tmp_path, broker, redis_server):
    with Receiver() as ours, Receiver() as theirs:
        sites = []
        for feed, receiver in (("ku", ours), ("vhf", theirs)):
            site = Site(tmp_path / feed, broker, redis_server, feeds=(feed,), mqtt={"client_id": feed})
            site.config = msgspec.structs.replace(site.config, hooks=(hook_to(receiver),))
            sites.append(site)
        async with running(sites[0]), running(sites[1]):
            await sites[0].publish(reports_of("ku") + reports_of("vhf"))
            await until(lambda: ours.accepted and theirs.accepted)
    assert [{each["data"]["feed"] for each in got.accepted} for got in (ours, theirs)] == [{"ku"}, {"vhf"}]


def hook_to(receiver):
    return HookConfig(type="webhook", url=receiver.url)


@pytest.mark.parametrize(("size", "warned"), [(2, True), (23, True), (24, False), (64, False), (65, True)])
def test_a_secret_of_an_unusual_size_is_warned_of(rig, monkeypatch, size, warned):
    monkeypatch.setenv("SECRET", "abc" if size == 2 else "whsec_" + base64.b64encode(bytes(size)).decode())
    doubts = check_hooks(rig.configure(webhook(Receiver(), 'secret_env = "SECRET"')))
    assert [f"a key of {size} bytes" in doubt for doubt in doubts] == [True] * warned
