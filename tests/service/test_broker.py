"""The embedded broker, as clients of each version of MQTT meet it."""

import asyncio
import random
import socket
import sys
from contextlib import suppress

import aiomqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamrm.config.servers import MqttConfig
from streamrm.service.embedded import broker as package
from streamrm.service.embedded.broker import sessions
from streamrm.service.embedded.broker.connection import Broker, Connection
from streamrm.service.embedded.children import LOOPBACK, ChildServer, free_port
from streamrm.service.embedded.servers import embedded_broker
from streamrm.service.intake.probe import knock
from streamrm.service.intake.subscription import Unavailable, subscribe
from tests.support.servers import Server

VERSIONS = list(aiomqtt.ProtocolVersion)
LOGIN = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"  # clean, with no id and no keep-alive


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Server("mqtt", embedded_broker(tmp_path_factory.mktemp("broker"), free_port())) as server:
        yield server


def client(broker, **options):
    return aiomqtt.Client(LOOPBACK, broker.port, timeout=60, **options)


async def heard(listener):
    message = await asyncio.wait_for(anext(listener.messages), 60)
    return message.topic.value, message.payload


async def take(subscription, count):
    messages = []
    while len(messages) < count or not subscription.subscribed:
        messages += await subscription.receive()
    return messages


@pytest.mark.parametrize("listening", VERSIONS)
@pytest.mark.parametrize("sending", VERSIONS)
async def test_ordinary_ids_and_topics_pass_between_all_versions(broker, listening, sending):
    note = Properties(PacketTypes.PUBLISH)
    note.UserProperty = ("antenna", "yagi")
    async with client(broker, protocol=listening) as listener:
        await listener.subscribe([("état/+", 1), ("+/S000", 0), ("$own/#", 1)])
        for qos, name in enumerate(["site/S001", "site/S001", "größe #1+$"]):
            async with client(
                broker, protocol=sending, identifier=name, username="u", password="p"
            ) as sender:
                await sender.publish(
                    "état/S000", b"x" * 200 * qos, qos, properties=note if sending == 5 else None
                )
                await sender.publish("état/S000/deeper", "unheard", qos)
                assert await heard(listener) == ("état/S000", b"x" * 200 * qos)
        await listener.unsubscribe(["état/+", "+/S000"])
        await listener.publish("état/S000", "unheard", 1)
        await listener.publish("$own", "last", 1)
        assert await heard(listener) == ("$own", b"last")


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_second_connection_takes_over_and_the_first_ones_will_is_sent(broker, version):
    async with client(broker) as listener:
        await listener.subscribe("gone/#", 1)
        async with client(broker, protocol=version, identifier="polite", will=aiomqtt.Will("gone/0", "no")):
            pass
        with suppress(aiomqtt.MqttError):
            async with (
                client(broker, protocol=version, identifier="a/b", will=aiomqtt.Will("gone/1", "yes", 1)),
                client(broker, protocol=version, identifier="a/b"),
            ):
                pass
        assert await heard(listener) == ("gone/1", b"yes")


async def test_retained_messages_are_marked_and_can_be_cleared(broker):
    async with client(broker) as own:
        for topic, payload in (("kept/a", "old"), ("kept/a", ""), ("kept/b", "old"), ("kept/b", "new")):
            await own.publish(topic, payload, 1, retain=True)
        await own.subscribe("kept/#", 1)
        await own.publish("kept/c", "live", 1, retain=True)
        messages = [await anext(own.messages) for _ in range(2)]
    assert [(each.payload, each.retain) for each in messages] == [(b"new", True), (b"live", False)]


async def test_a_group_shares_its_messages(broker):
    async with client(broker) as one, client(broker) as other:
        for member in (one, other):
            await member.subscribe("$share/intake/shared/#", 1)
        for number in range(4):
            await one.publish("shared/a", number, 1)
        got = [(await heard(member))[1] for member in (one, one, other, other)]
    assert sorted(got) == [b"0", b"1", b"2", b"3"]


async def test_broken_packets_end_only_their_own_connection(broker):
    chance = random.Random(3)
    kinds = [bytes([kind << 4 | 2, 6]) + chance.randbytes(6) for kind in range(16) for _ in range(4)]
    broken = [b"GET / HTTP/1.1\r\n" * 9, LOGIN + b"\x30\xff\xff\xff\x7f", LOGIN + b"\x30\x03\x00\x01\xff"]
    async with client(broker) as listener:
        await listener.subscribe("after", 1)
        for data in [*broken, *(LOGIN + each for each in kinds)]:
            with socket.create_connection((LOOPBACK, broker.port), timeout=60) as raw:
                raw.sendall(data + (b"" if data in broken[1:] else LOGIN))
                with suppress(ConnectionResetError):
                    while raw.recv(100):
                        pass
        await listener.publish("after", "fine", 1)
        assert await heard(listener) == ("after", b"fine")


async def test_intakes_queue_starts_before_it_and_outlives_a_stop(tmp_path):
    with Server("mqtt", embedded_broker(tmp_path, free_port(), "intake")) as broker:
        server = MqttConfig(url=broker.url)
        async with client(broker) as station:
            for topic in ("r/0", "other", "r/1"):
                await station.publish(topic, "", 1)
        async with subscribe(server, "intake", ["r/#"]) as first:
            done, pending = await take(first, 2)
            first.acknowledge([done])
            await knock(server, "after-the-acknowledgement")
        async with client(broker) as station:
            await station.publish("r/2", "", 1)
        broker.start()
        async with subscribe(server, "intake", ["r/#"]) as second:
            again, new = await take(second, 2)
    assert (done.topic, first.resumed, second.resumed) == ("r/0", False, True)
    assert (again.topic, again.mid, again.dup) == ("r/1", pending.mid, True)
    assert (new.topic, new.dup) == ("r/2", False)


async def test_a_full_queue_acknowledges_nothing_until_intake_takes_it(monkeypatch):
    monkeypatch.setattr(sessions, "QUEUE_BYTES", 1000)
    state = Broker(sessions.Router("intake"), max_clients=10)
    async with await asyncio.get_running_loop().create_server(lambda: Connection(state), LOOPBACK) as running:
        port = running.sockets[0].getsockname()[1]
        server = MqttConfig(url=f"mqtt://{LOOPBACK}:{port}")
        reader, writer = await asyncio.open_connection(LOOPBACK, port)
        writer.write(LOGIN + b"".join(b"\x32\x05\x00\x01r\x00" + bytes([n]) for n in range(1, 10)))
        acknowledged = (await reader.read()).count(b"\x40\x02")
        writer.close()
        with pytest.raises(Unavailable):
            await knock(server, "station")
        async with subscribe(server, "intake", ["r"]) as intake:
            assert len(await take(intake, acknowledged)) == acknowledged == 5
            await knock(server, "station")


@pytest.mark.parametrize(("limit", "admitted"), [("-Sn", 150), ("-n", 100 - 64)])
async def test_the_limit_on_open_files_is_raised_or_named(tmp_path, limit, admitted):
    port = free_port()
    command = ["sh", "-c", f'ulimit {limit} 100; exec "$@"', "sh", sys.executable, "-m", package.__name__]
    with Server("mqtt", ChildServer("broker", [*command, str(port), ""], port, tmp_path)) as broker:
        await knock(MqttConfig(url=broker.url), "after-the-check-of-the-port")
        stations, answers = [], []
        for _ in range(150):
            stations.append(socket.create_connection((LOOPBACK, port), timeout=60))
            stations[-1].sendall(LOGIN)
            answers.append(stations[-1].recv(4)[3])
        assert answers == [0] * admitted + [3] * (150 - admitted)
        assert ("ulimit -n" in broker.last_words()) == (admitted < 150)
        for station in stations:
            station.close()
