"""TLS, passwords and the shipped ACL, against Mosquitto and Redis themselves."""

import asyncio
import getpass
import logging
import os
import re
import shutil
import subprocess
from functools import partial

import pytest
import trustme
from msgspec.structs import replace
from prometheus_client import generate_latest

from streamrm.config.load import load_config
from streamrm.config.servers import MqttConfig
from streamrm.errors import InputError, StreamrmError
from streamrm.reports.messages import encode_message
from streamrm.service.connections import mqtt_client
from streamrm.service.embedded.children import ChildServer, free_port
from streamrm.service.logs import LogFormatter
from streamrm.service.publishing.playback import paced_batches, publish_batches
from streamrm.service.runner import run_service
from streamrm.service.secrets import read_secret
from streamrm.service.storage.journal import recent_reports
from tests.support import servers
from tests.support.manual import code_blocks, read_page, section
from tests.support.programs import require
from tests.support.service import Site, reports_of, running, until

MQTT_PASSWORD, REDIS_PASSWORD, WRONG_PASSWORD = (
    "mqtt-h0rse-staple",
    "redis-h0rse/staple",
    "wrong-h0rse-staple",
)
SECURITY = section(read_page("operations.md"), "Security")
REDIS_ACL = re.search("`(~streamrm[^`]*)`", SECURITY)[1]


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The folder of certificates, and both servers, which demand a certificate and a password."""
    folder = tmp_path_factory.mktemp("secured")
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    trustme.CA().cert_pem.write_to_path(folder / "other-ca.pem")
    for name, identity in {"server": "127.0.0.1", "client": "streamrm.example"}.items():
        issued = authority.issue_cert(identity)
        issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        issued.private_key_pem.write_to_path(folder / f"{name}.key")
    (folder / "redis-password").write_text(f"{REDIS_PASSWORD}\n")
    users = ["streamrm", *{report.station for report in reports_of()}]
    (folder / "passwords").write_text("".join(f"{user}:{MQTT_PASSWORD}\n" for user in users))
    subprocess.run([require("mosquitto_passwd"), "-U", folder / "passwords"], check=True)
    broker = servers.mosquitto(
        folder / "broker",
        cafile=folder / "ca.pem",
        certfile=folder / "server.pem",
        keyfile=folder / "server.key",
        require_certificate="true",
        allow_anonymous="false",
        password_file=folder / "passwords",
        acl_file=servers.DEPLOY / "mosquitto/acl",
    )
    redis = servers.redis_server(
        folder / "redis",
        tls=True,
        tls_ca_cert_file=folder / "ca.pem",
        tls_cert_file=folder / "server.pem",
        tls_key_file=folder / "server.key",
        appendfsync="everysec",
        requirepass="not-for-the-service",
        user=f"streamrm on >{REDIS_PASSWORD} {REDIS_ACL}",
    )
    with broker, redis:
        yield folder, broker, redis


@pytest.fixture
def site(secured, tmp_path, monkeypatch):
    folder, broker, redis = secured
    monkeypatch.setenv("MQTT_PASSWORD", MQTT_PASSWORD)
    login = {"username": "streamrm", "ca_file": folder / "ca.pem"}
    login |= {"cert_file": folder / "client.pem", "key_file": folder / "client.key"}
    site = Site(tmp_path, broker, redis)
    site.configure(
        mqtt={"url": broker.url.replace("mqtt", "mqtts"), "password_env": "MQTT_PASSWORD", **login},
        redis={
            "url": redis.url.replace("redis", "rediss"),
            "password_file": folder / "redis-password",
            **login,
        },
    )
    return site


def as_station(config, station):
    return replace(config, mqtt=replace(config.mqtt, username=station))


@pytest.mark.parametrize("sharing", [{}, {"shared_group": "intake"}], ids=["alone", "shared"])
async def test_a_station_speaks_only_for_itself_and_no_secret_shows(site, caplog, sharing):
    caplog.set_level(logging.DEBUG, "streamrm")
    site.configure(mqtt=sharing)
    own, other = reports_of()[:2]
    own = replace(own, time_ns=own.time_ns + len(sharing))
    forged = encode_message([other])[1].replace(b"{", b'{"station":"%s",' % other.station.encode())
    async with running(site) as context:
        before = site.counts().get("wrong_sender", 0)
        async with mqtt_client(as_station(site.config, own.station)) as client:
            await client.publish(*encode_message([other]), qos=1)  # the broker drops it without a word
            await client.publish(encode_message([own])[0], forged, qos=1)
        await publish_batches(as_station(site.config, own.station), paced_batches([own], 0))
        with site.redis() as redis:
            await until(lambda: redis.xrange("streamrm:{ku}:journal", 1 + len(sharing)))
        journalled = await recent_reports(context.redis, "ku", 10)
        assert (journalled[-1], {report.station for report in journalled}) == (own, {own.station})
        assert site.counts()["wrong_sender"] == before + 1
        shown = generate_latest(context.metrics.registry).decode() + repr([vars(r) for r in caplog.records])
    assert "subscribed" in shown
    assert "h0rse" not in shown


async def test_the_manuals_redis_user_may_check_the_settings(site, caplog):
    async with running(site, roles=["intake"]):
        assert [record.setting for record in caplog.records if hasattr(record, "setting")] == ["appendfsync"]


async def test_the_manuals_steps_let_stations_in_and_keep_their_reports_through_a_restart(
    secured, redis_server, redis_client, tmp_path, monkeypatch
):
    """Only the folders, the ports and the broker's user differ."""
    etc, ports = tmp_path / "etc", (free_port(), free_port())
    places = {"/etc/mosquitto": etc, "/var/lib/mosquitto": etc, "chown mosquitto": f"chown {os.getuid()}"}
    places |= {"listener 1883": f"listener {ports[0]}", "listener 8883": f"listener {ports[1]} 127.0.0.1"}

    def localised(text):
        return re.sub("|".join(places), lambda found: str(places[found[0]]), text)

    etc.mkdir()
    for name in ("server.pem", "server.key"):
        shutil.copy(secured[0] / name, etc)
    ((_, steps),) = code_blocks(SECURITY, "sh")
    steps += f"mosquitto_passwd -b /etc/mosquitto/passwords A%2FB {MQTT_PASSWORD}"
    for variable in ("SERVICE_PASSWORD", "STATION_PASSWORD"):
        monkeypatch.setenv(variable, MQTT_PASSWORD)
    follow = partial(
        subprocess.run, ["sh", "-ec", localised(steps)], cwd=servers.DEPLOY / "mosquitto", check=True
    )
    await asyncio.to_thread(follow)
    settings = etc / "mosquitto.conf"
    settings.write_text(f"user {getpass.getuser()}\n{localised(settings.read_text())}")
    child = ChildServer("mosquitto", [require("mosquitto"), "-c", str(settings)], ports[1], etc)
    login = {
        "url": f"mqtt://127.0.0.1:{ports[0]}",
        "username": "streamrm",
        "password_env": "SERVICE_PASSWORD",
    }
    site = Site(tmp_path / "site", None, redis_server, mqtt=login)
    table = site.folder / "stations.csv"
    table.write_text(table.read_text().replace("S000", "A/B"))
    outside = MqttConfig(
        url=f"mqtts://127.0.0.1:{ports[1]}", password_env="STATION_PASSWORD", ca_file=secured[0] / "ca.pem"
    )
    reports = {
        "S017": replace(reports_of()[0], station="S017"),
        "A%2FB": replace(reports_of()[0], station="A/B"),
    }
    with servers.Server("mqtt", child) as broker:
        async with running(site, roles=["intake"]):
            pass
        broker.start()
        for user, report in reports.items():
            # Under the service's id, a clean start would empty its queue.
            async with mqtt_client(
                replace(site.config, mqtt=replace(outside, username=user)), identifier="streamrm"
            ) as station:
                await station.publish(*encode_message([report]), qos=1)
        async with running(site, roles=["intake"]) as context:
            await until(lambda: redis_client.xrange("streamrm:{ku}:journal", 2))
            assert await recent_reports(context.redis, "ku", 10) == list(reports.values())
        anonymous = replace(site.config, mqtt=MqttConfig(url=login["url"]))
        with pytest.raises(StreamrmError, match="Not authorized"):
            await publish_batches(anonymous, paced_batches(reports.values(), 0))


@pytest.mark.parametrize(
    ("server", "changes", "complaint"),
    [
        ("mqtt", {"password_env": "WRONG_PASSWORD"}, r"check mqtt\.username and its password"),
        ("mqtt", {"ca_file": "other-ca.pem"}, r"check mqtt\.ca_file"),
        ("redis", {"password_env": "WRONG_PASSWORD", "password_file": None}, r"check redis\.username"),
        ("redis", {"ca_file": "other-ca.pem"}, r"check redis\.ca_file"),
    ],
)
async def test_a_refused_login_stops_the_service_and_names_the_key(
    site, secured, monkeypatch, server, changes, complaint
):
    monkeypatch.setenv("WRONG_PASSWORD", WRONG_PASSWORD)
    changes = {key: secured[0] / value if key == "ca_file" else value for key, value in changes.items()}
    config = replace(site.config, **{server: replace(getattr(site.config, server), **changes)})
    with pytest.raises(StreamrmError, match=complaint) as refusal:
        await asyncio.wait_for(run_service(config, roles=["intake"]), 60)
    assert "h0rse" not in str(refusal.value)


@pytest.mark.parametrize(("server", "missing"), [("mqtt", "broker"), ("redis", "Redis")])
async def test_without_a_client_certificate_the_service_is_not_ready(site, caplog, server, missing):
    bare = replace(getattr(site.config, server), cert_file=None, key_file=None)
    site.config = replace(site.config, **{server: bare})
    async with running(site, roles=["intake"], ready=False) as context:
        await until(lambda: any("no connection" in line and missing in line for line in caplog.messages))
        assert missing.lower() in context.waiting_for()


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ('[redis]\nurl = "redis://:h0rse@127.0.0.1:port"', "redis://HOST:PORT"),
        ('[redis]\nurl = "redis://:h0rse/x@127.0.0.1"', "redis://HOST:PORT"),
        ('[redis]\nurl = "redis://:h0rse@127.0.0.1/first"', "database number"),
        ('[mqtt]\nurl = "http://me:h0rse@127.0.0.1"', "mqtts://HOST:PORT for TLS"),
        ('[mqtt]\nurl = "mqtt://me:h0rse@127.0.0.1"\nca_file = "ca.pem"', "starts with mqtts://"),
        ('[mqtt]\nurl = "mqtt://me:h0rse@127.0.0.1', "line"),
        ('[mqtt]\npassword = "h0rse"', "password_"),
        ('[redis]\npassword_env = "h0rse"', "embedded server takes no"),
    ],
)
def test_a_bad_server_setting_is_refused_without_quoting_the_password(tmp_path, settings, complaint):
    path = tmp_path / "streamrm.toml"
    path.write_text(f'[orbits]\nsources = ["a"]\n[feeds.ku]\nbbox = [0, 0, 1, 1]\n{settings}\n')
    with pytest.raises(InputError, match=complaint) as refusal:
        load_config(path)
    assert "h0rse" not in str(refusal.value)


def test_a_missing_secret_names_its_key(tmp_path):
    with pytest.raises(InputError, match=r"mqtt\.password_env names NOT_SET_ANYWHERE"):
        read_secret("NOT_SET_ANYWHERE", None, "mqtt.password")
    with pytest.raises(InputError, match=r"mqtt\.password_env names an environment variable"):
        read_secret("h0rse", None, "mqtt.password")
    with pytest.raises(InputError, match=r"redis\.password_file: .*No such file"):
        read_secret(None, tmp_path / "absent", "redis.password")


@pytest.mark.parametrize("as_json", [True, False])
def test_logs_hide_secrets_and_control_characters(monkeypatch, as_json):
    monkeypatch.setenv("A_SECRET", 'h0rse"\\')
    secret = read_secret("A_SECRET", None, "a")
    error = ValueError(secret)
    fields = {
        "msg": "saw %s",
        "args": (secret,),
        "topic": f"\x1b[2J{secret}",
        "exc_info": (ValueError, error, None),
    }
    line = LogFormatter(as_json).format(logging.makeLogRecord(fields | {"levelname": "INFO"}))
    assert (line.count("***"), "h0rse" in line, "\x1b" in line) == (3, False, False)
