"""Brokers as operators meet them: what still works, and what the service says when something does not."""

import socket
from contextlib import ExitStack

import pytest
import trustme

from streamrm.reports.messages import encode_message
from streamrm.service.connections import mqtt_client
from streamrm.service.embedded.children import LOOPBACK, free_port
from streamrm.service.leases import Replica
from streamrm.service.publishing.bridge import Bridge
from tests.support.servers import mosquitto
from tests.support.service import Site, reports_of, running, sample, until

SOME = 30


@pytest.fixture(autouse=True)
def eager_probe(monkeypatch):
    monkeypatch.setattr("streamrm.service.intake.probe.EVERY_S", 0.2)


def intake(site, **options):
    return running(site, roles=["intake"], **options)


async def journalled(redis_client, count, feed="ku"):
    key = f"streamrm:{{{feed}}}:journal"
    await until(lambda: redis_client.xrange(key, count))
    assert redis_client.xrevrange(key, count=1)[0][0] == b"%d-0" % count


def add_settings(broker, *lines):
    with (broker.folder / "mosquitto.conf").open("a") as settings:
        settings.writelines(f"{line}\n" for line in lines)
    return broker


async def test_retained_deliveries_are_ignored(tmp_path, broker, redis_server, redis_client):
    site = Site(tmp_path, broker, redis_server)
    for start in range(3):
        async with intake(site), mqtt_client(site.config) as client:
            for report in reports_of()[: 5 * (start == 0)]:
                await client.publish(*encode_message([report]), qos=1, retain=True)
            await site.publish(reports_of()[5 + start : 6 + start])
            await journalled(redis_client, 6 + start)
    assert site.counts() == {"ignored": 10}


async def test_a_broker_with_only_qos_0_works_with_warnings(tmp_path, redis_server, redis_client, caplog):
    with mosquitto(tmp_path / "broker", max_qos=0) as broker:
        site, said = Site(tmp_path, broker, redis_server), []
        async with intake(site) as context:
            await site.publish(reports_of()[:SOME])
            await Bridge(site.config, said.append, wait_s=60).run(reports_of()[SOME : SOME + 1])
            await journalled(redis_client, SOME + 1)
            assert "QoS 0" in context.caveats["broker"]()
    assert "grants only QoS 0" in caplog.text and "allows only QoS 0" in caplog.text
    assert "allows only QoS 0" in " ".join(said)


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_websockets(tmp_path, redis_server, redis_client, scheme):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    tls = [f"certfile {tmp_path}/server.pem", f"keyfile {tmp_path}/server.pem"] * (scheme == "wss")
    listener = [f"listener {port} {LOOPBACK}", "socket_domain ipv4", "protocol websockets", *tls]
    settings = {"url": f"{scheme}://{LOOPBACK}:{port}/mqtt"} | ({"ca_file": "ca.pem"} if tls else {})
    with add_settings(mosquitto(tmp_path / "broker"), *listener) as broker:
        site = Site(tmp_path, broker, redis_server, mqtt=settings)
        async with intake(site):
            await site.publish(reports_of())
            await journalled(redis_client, len(reports_of()))


async def test_a_login_that_may_not_read_is_suspected_after_a_silent_start(
    tmp_path, redis_server, caplog, monkeypatch
):
    monkeypatch.setattr("streamrm.service.intake.reception.SILENT_START_S", 0)
    caplog.set_level("INFO", "streamrm")
    (tmp_path / "acl").write_text("topic write streamrm/reports/#\n")
    with mosquitto(tmp_path / "broker", acl_file=tmp_path / "acl") as broker:
        site = Site(tmp_path, broker, redis_server, feed={"window_s": 0.1})
        async with intake(site) as context:
            await site.publish(reports_of()[:SOME])
            await until(lambda: "broker's ACL lets this login read" in caplog.text)
            assert "allowed to read" in context.caveats["broker"]()
            (tmp_path / "acl").write_text("topic readwrite streamrm/reports/#\n")
            broker.start()
            await until(lambda: caplog.text.count("subscribed") == 2)
            await site.publish(reports_of()[:SOME])
            await until(lambda: not context.caveats["broker"]())


async def test_a_silent_start_blames_no_login_on_the_embedded_broker(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("streamrm.service.intake.reception.SILENT_START_S", 0)
    async with running(Site(tmp_path, feed={"window_s": 0.1})) as context:
        await until(lambda: "only it can reach the embedded broker" in caplog.text)
        assert context.caveats["broker"]() == "no message has come since the start"


async def test_a_broker_that_takes_no_new_connection_is_not_ready(tmp_path, redis_server):
    with mosquitto(tmp_path / "broker", max_connections=3) as broker:
        async with intake(Site(tmp_path, broker, redis_server)) as context:
            await until(lambda: "streamrm-" in broker.log_path.read_text())
            with ExitStack() as stations:

                def crowd():
                    stations.enter_context(socket.create_connection((LOOPBACK, broker.port)))
                    return context.waiting_for() == ["broker"]

                await until(crowd)
                assert "no new connection" in context.caveats["broker"]()
                await until(lambda: crowd() and sample(context, "connected", server="mqtt") == 0)
            await until(context.ready)


async def test_the_probe_spares_a_session_that_is_named_by_the_login(
    tmp_path, redis_server, redis_client, caplog
):
    caplog.set_level("INFO")
    with mosquitto(tmp_path / "broker", use_username_as_clientid="true") as broker:
        site = Site(tmp_path, broker, redis_server, mqtt={"username": "service"})
        async with intake(site) as context:
            await until(lambda: "no second connection can probe it" in caplog.text)
            site.configure(mqtt={"username": "station"})
            await site.publish(reports_of()[:SOME])
            await journalled(redis_client, SOME)
            await until(context.ready)
            assert sample(context, "losses_total", feed="ku", kind="broker") == 0


@pytest.mark.parametrize("persistence", ["true", "false"])
async def test_a_forgotten_session_is_noticed_while_running_and_at_a_start(
    tmp_path, redis_server, redis_client, caplog, persistence
):
    forgets = persistence == "false"
    with mosquitto(tmp_path / "broker", persistence=persistence) as broker:
        site = Site(tmp_path, broker, redis_server)
        async with intake(site) as context:
            await until(lambda: redis_client.exists("streamrm:session:streamrm"))
            assert sample(context, "losses_total", feed="ku", kind="broker") == 0
            broker.stop()
            await until(lambda: not context.ready())
            broker.start()
            await until(context.ready)
            assert sample(context, "losses_total", feed="ku", kind="broker") == forgets
            await until(lambda: len(site.stream("events")) == forgets)
        broker.start()
        await site.publish(reports_of()[:SOME])
        async with intake(site) as context:
            await site.publish(reports_of()[SOME : 2 * SOME])
            await journalled(redis_client, SOME if forgets else 2 * SOME)
            await until(lambda: sample(context, "losses_total", feed="ku", kind="broker") == forgets)
            await until(lambda: len(site.stream("events")) == 2 * forgets)
    assert ("forgotten intake's session" in caplog.text) == forgets
    told = {(event["type"], event["subject"]) for event in site.stream("events")}
    assert told == ({("streamrm.health.loss", "broker")} if forgets else set())


async def test_a_shared_group_is_told_its_limit(tmp_path, broker, redis_server, caplog):
    async with intake(Site(tmp_path, broker, redis_server, mqtt={"shared_group": "intake"})):
        assert "forgets shared subscriptions" in caplog.text


async def test_a_second_deployment_with_the_same_id_and_redis_waits_and_says_why(
    tmp_path, broker, redis_server, redis_client, caplog
):
    first = Site(tmp_path / "first", broker, redis_server)
    second = Site(tmp_path / "second", broker, redis_server, feeds=("vhf",))
    async with intake(first) as ours, intake(second, ready=False) as theirs:
        await until(lambda: "intake stands by" in caplog.text)
        await first.publish([*reports_of("vhf")[:1], *reports_of()[:SOME]])
        await journalled(redis_client, SOME)
        assert ours.ready() and "broker" in theirs.waiting_for()
        assert "'vhf' reads as mqtt.client_id 'streamrm'" in theirs.caveats["broker"]()
    (rejection,) = (record for record in caplog.records if record.msg == "rejected a report")
    assert rejection.client_id == "streamrm" and "mqtt.client_id" in rejection.hint


async def test_two_deployments_that_throw_each_other_out_name_the_id(tmp_path, broker, redis_server, caplog):
    first = Site(tmp_path / "first", broker, redis_server)
    second = Site(tmp_path / "second", broker, redis_server)
    second.configure(redis={"url": f"{redis_server.url}/1"})
    async with intake(first) as ours, intake(second, ready=False):
        await until(lambda: "its own mqtt.client_id" in caplog.text)
        await until(lambda: "mqtt.client_id 'streamrm'" in ours.caveats["broker"]() and not ours.ready())


async def test_a_standby_that_hands_back_drops_its_series(tmp_path, broker, redis_server):
    site = Site(tmp_path, broker, redis_server, service={"takeover_s": 2})
    async with intake(site, replica=Replica(name="spare", standby=True)) as spare:
        await until(lambda: sample(spare, "connected", server="mqtt") == 1)
        async with intake(site) as primary:
            await until(lambda: sample(spare, "connected", server="mqtt") is None)
            await until(lambda: primary.ready() and spare.ready())


async def test_one_feeds_damaged_journal_holds_up_no_other(tmp_path, broker, redis_server, redis_client):
    site = Site(tmp_path, broker, redis_server, feeds=("ka", "ku"))
    redis_client.set("streamrm:{ka}:journal", "text")
    async with intake(site):
        await site.publish(reports_of("ka")[:SOME] + reports_of()[:SOME])
        await journalled(redis_client, SOME)
        await until(lambda: site.counts("ka") == {"lost": SOME})
        redis_client.delete("streamrm:{ka}:journal")
        await site.publish(reports_of("ka")[SOME : SOME + 1])
        await journalled(redis_client, 1, "ka")
