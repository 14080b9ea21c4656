import asyncio
import json

import aiomqtt
import httpx
import msgspec
import psutil
import pytest
import yaml

from streamrm.pipeline.state import State, encode_state
from streamrm.reports.records import WatchPoint
from streamrm.service.hooks.alertmanager import AlertmanagerSender
from streamrm.service.hooks.commands import dead_letters
from streamrm.service.storage.keys import FeedKeys
from tests.support.alerts import Player, beam
from tests.support.receivers import Receiver, alertmanager
from tests.support.servers import DEPLOY


def alerts_at(server):
    return httpx.get(f"{server.url}/api/v2/alerts", trust_env=False).json()


def firing(server):
    return {(alert["labels"]["alertname"], alert["labels"]["subject"]): alert for alert in alerts_at(server)}


async def test_alertmanager_fires_is_reminded_after_restarts_and_resolves(rig, tmp_path):
    with alertmanager(tmp_path / "manager") as server:
        hook = f'type = "alertmanager"\nurl = "{server.url}"\nresend_s = 0.1\nlabels = {{ site = "north" }}'
        async with rig.delivering(hook):
            rig.commit("hotspot.appeared", "a")
            changed = rig.commit("hotspot.changed", "a")
            rig.commit("watch.exceeded", 'Dish "Süd"', time="2999-01-01T00:00:00Z")
            rig.commit("feed.stale", "ku")
            rig.commit("feed.resumed", "ku")
            await rig.drained(5, "alertmanager")
        both = {("StreamrmHotspot", "a"), ("StreamrmWatchExceeded", 'Dish "Süd"')}
        assert set(firing(server)) == both
        alert = firing(server)["StreamrmHotspot", "a"]
        assert alert["annotations"]["summary"] == changed["data"]["summary"]
        assert (alert["labels"]["site"], alert["labels"]["feed"]) == ("north", "ku")
        server.start()  # it keeps alerts in memory only
        assert not firing(server)
        async with rig.delivering(hook):
            await rig.until(lambda: set(firing(server)) == both)
            rig.commit("hotspot.cleared", "a")
            rig.commit("watch.recovered", 'Dish "Süd"', time="2999-01-01T00:00:01Z")
            await rig.drained(2, "alertmanager")
            await asyncio.sleep(0.3)
            assert not firing(server)


async def test_firing_alerts_follow_the_open_ones_whatever_was_trimmed(rig, tmp_path, monkeypatch):
    player, keys = Player(watch=[WatchPoint("dish", 0.0, 6.5, threshold_dbm=-103.0)]), FeedKeys("ku")

    def play(*sources, keep):
        before = len(player.events)
        player.play(*sources, windows=20)
        with rig.redis.pipeline() as commit:
            for event in player.events[before:]:
                commit.xadd(keys.events, {"json": msgspec.json.encode(event)})
            commit.xtrim(keys.events, keep, approximate=False)
            commit.hset(keys.state, "state", encode_state(State(alerts=player.state))).execute()
        return {("StreamrmHotspot", each.id) for each in player.hotspots}

    async def send_and_hang(self, event, body):
        await self.send_all([event])
        await asyncio.Event().wait()

    with alertmanager(tmp_path / "manager") as server:
        hook = f'type = "alertmanager"\nurl = "{server.url}"\nresend_s = 0.1'
        picky = f'{hook}\nname = "picky"\nmin_dbm = 0\nlabels = {{ picky = "yes" }}'
        monkeypatch.setattr(AlertmanagerSender, "send", send_and_hang)  # so the stop comes before the answer
        async with rig.delivering(hook, picky):
            first = play(beam(lon_deg=1.5), keep=100)
            await rig.until(lambda: set(firing(server)) == first)
        monkeypatch.undo()
        second = play(beam(lon_deg=6.5, track="2"), keep=0)
        assert len(first | second) == 2 and "cleared" in player.kinds
        async with rig.delivering(hook, picky):
            await rig.until(lambda: set(firing(server)) == second | {("StreamrmWatchExceeded", "dish")})
            await rig.until(lambda: rig.metric("events_total", "picky", outcome="lost"))
            assert all("picky" not in each["labels"] for each in alerts_at(server))
            rig.redis.hset(keys.troubles, "stale", 0)
            play(keep=100)
            await rig.until(lambda: set(firing(server)) == {("StreamrmFeedSilent", "ku")})


async def test_alertmanager_tells_its_receiver_of_the_end_even_if_the_filter_names_only_the_start(
    rig, tmp_path
):
    settings = yaml.safe_load((DEPLOY / "alertmanager/alertmanager.yml").read_text())
    with Receiver() as people:
        settings["receivers"][0]["webhook_configs"] = [{"url": people.url}]
        settings["route"] |= {"group_wait": "0s", "group_interval": "200ms"}
        (tmp_path / "settings.yml").write_text(yaml.safe_dump(settings))
        with alertmanager(tmp_path / "manager", tmp_path / "settings.yml") as server:
            url = f"{server.url}/api/v2/alerts"
            async with rig.delivering(f'type = "alertmanager"\nurl = "{url}"\nevents = ["hotspot.appeared"]'):
                rig.commit("feed.stale", "ku")
                rig.commit("hotspot.appeared", "a")
                await rig.until(lambda: people.accepted)
                rig.commit("hotspot.cleared", "a", time="2026-06-20T12:00:30Z")
                await rig.until(lambda: len(people.accepted) == 2)
    told = [(notice["status"], notice["commonLabels"]["subject"]) for notice in people.accepted]
    assert told == [("firing", "a"), ("resolved", "a")]


@pytest.mark.parametrize("own_broker", [False, True])
async def test_mqtt_publishes_each_event(rig, broker, own_broker):
    url = f'url = "{broker.url}"\n'
    hook, extra = (url + 'topic = "site/{feed}/{type}"', "") if own_broker else ("", f"[mqtt]\n{url}")
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe("#", qos=1)
        async with rig.delivering(f'type = "mqtt"\n{hook}', extra=extra), asyncio.timeout(60):
            events = [rig.commit(), rig.commit()]
            messages = [await anext(client.messages) for _ in events]
            await rig.drained(2, "mqtt")
    assert [json.loads(message.payload) for message in messages] == events
    topic = "site/ku/streamrm.hotspot.appeared" if own_broker else "streamrm/events/ku"
    assert {str(message.topic) for message in messages} == {topic}


async def test_mqtt_waits_for_its_broker(rig, broker):
    broker.stop()
    async with rig.delivering(f'type = "mqtt"\nurl = "{broker.url}"'):
        rig.commit()
        await rig.until(lambda: rig.metric("failing", "mqtt"))
        await asyncio.to_thread(broker.start)
        await rig.drained(1, "mqtt")


MODULE = """
import json, os, pathlib
HERE = pathlib.Path(__file__).parent

def record(event):
    print("printing does no harm")
    subject = event["subject"]
    if not (HERE / subject).exists():
        (HERE / subject).touch()
        while subject == "spin":
            pass
        if subject == "crash":
            os._exit(3)
        if subject == "outage":
            raise ConnectionError("the mail server is down")
    if subject == "bug":
        raise KeyError("colour")
    with (HERE / "got").open("a") as file:
        print(json.dumps(event), file=file)

async def record_later(event):
    record(event)
"""


@pytest.mark.parametrize("function", ["record", "record_later"])
async def test_a_callable_gets_every_event_though_it_spins_crashes_or_raises(rig, function):
    (rig.path.parent / "mine.py").write_text(MODULE)
    children = set(psutil.Process().children())
    async with rig.delivering(f'type = "python"\ncallable = "mine:{function}"\ntimeout_s = 1'):
        events = [rig.commit(subject=subject) for subject in ("bug", "plain", "spin", "crash", "outage")]
        await rig.drained(4, "python")
    got = [json.loads(line) for line in dict.fromkeys((rig.path.parent / "got").read_text().splitlines())]
    assert got == events[1:]
    assert [letter.error for letter in dead_letters(rig.context.config)] == ["KeyError: 'colour'"]
    assert set(psutil.Process().children()) == children
