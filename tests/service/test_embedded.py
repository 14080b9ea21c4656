"""`streamrm run` as a process, on the embedded servers."""

import asyncio
import signal
import subprocess
import sys

import httpx
import psutil
import pytest

from streamrm.errors import InputError, StreamrmError
from streamrm.service.embedded.children import free_port
from streamrm.service.embedded.servers import embedded_servers, locate_servers
from tests.support.programs import find
from tests.support.service import STATIONS, ServiceProcess, Site, has_ended, reports_of, running, until

PART = 5 * STATIONS + 7


def listening_hosts(processes):
    sockets = [each for process in processes for each in process.net_connections()]
    return [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN]


async def test_a_killed_service_leaves_no_process_and_loses_no_state(tmp_path):
    site = Site(tmp_path / "a folder with spaces")
    with ServiceProcess(site.path) as service:
        await service.ready()
        await site.publish(reports_of()[:PART])
        await site.counted(PART)
        children = service.process.children(recursive=True)
        assert listening_hosts([service.process, *children]) == ["127.0.0.1"] * 3
        service.process.kill()
    await until(lambda: all(map(has_ended, children)))

    with ServiceProcess(site.path) as service:
        url = await service.ready()
        service.workers()[0].kill()
        await site.publish(reports_of()[PART:])
        await site.assert_undisturbed()
        async with httpx.AsyncClient(base_url=url, trust_env=False) as http:
            assert (await http.get("/readyz")).status_code == 200
            assert (await http.get("/api/feeds/ku/latest")).json() == site.stream("updates")[-1]
        children = service.process.children(recursive=True)
        service.process.send_signal(signal.SIGINT)
        assert service.process.wait(60) == 0
        assert service.logged("stopped")
        assert not any(child.is_running() for child in children)


@pytest.mark.parametrize(("harm", "said"), [("kill", "server died"), ("suspend", "server does not answer")])
async def test_an_embedded_server_that_dies_or_hangs_is_started_again(
    tmp_path, caplog, monkeypatch, harm, said
):
    site = Site(tmp_path)
    async with running(site) as context:
        await site.publish(reports_of()[:PART])
        await site.counted(PART)
        ports = {context.config.mqtt.address.port, context.config.redis.address.port}
        harmed = []
        monkeypatch.setattr("streamrm.service.intake.probe.PATIENCE_S", 1)
        for child in psutil.Process().children():
            if ports & {
                each.laddr.port for each in child.net_connections() if each.status == psutil.CONN_LISTEN
            }:
                getattr(child, harm)()
                harmed.append(child)
        await until(lambda: caplog.text.count(said) >= 2 and all(map(has_ended, harmed)))
        monkeypatch.undo()
        await until(context.ready)
        await site.publish(reports_of()[PART:])
        await site.counted(len(reports_of()))
        updates, _ = await asyncio.to_thread(site.replayed, reports_of())
        assert (site.counts(), site.stream("updates")) == ({"accepted": len(reports_of())}, updates)
        if harm == "kill":  # it could not save its queue
            await until(lambda: "broker" in {event["subject"] for event in site.stream("events")})


def test_other_commands_find_the_servers_only_while_they_run(tmp_path, monkeypatch):
    monkeypatch.setattr("streamrm.service.embedded.servers._LOCK_WAIT_S", 0.1)
    config = Site(tmp_path).config
    with embedded_servers(config) as embedded:
        assert locate_servers(config, config.mqtt, config.redis) == embedded.config
        with pytest.raises(StreamrmError, match="another streamrm is using"), embedded_servers(config):
            pass
    with pytest.raises(StreamrmError, match="start `streamrm run`"):
        locate_servers(config, config.mqtt)


def test_a_taken_port_is_passed_over(tmp_path, broker):
    wanted = free_port()
    site = Site(tmp_path, mqtt={"embedded_port": broker.port})
    site.configure(redis={"embedded_port": wanted})
    with embedded_servers(site.config) as embedded:
        assert embedded.config.mqtt.address.port != broker.port
        assert embedded.config.redis.address.port == wanted


def test_an_unwritable_data_folder_names_its_key(tmp_path):
    site = Site(tmp_path, service={"data_dir": "stations.csv/data"})
    with pytest.raises(InputError, match=r"service\.data_dir"), embedded_servers(site.config):
        pass


@pytest.mark.parametrize("limit", ["size=1m", "nr_inodes=3"])
def test_a_full_disk_is_named(tmp_path, limit):
    """The disk is a small one that only the service's own process sees."""
    if (
        not find("unshare")
        or subprocess.run(["unshare", "-rm", "mount", "-t", "tmpfs", "tmpfs", tmp_path]).returncode
    ):
        pytest.skip("this user may not mount a small disk")
    site = Site(tmp_path, service={"data_dir": "disk/data"})
    script = (
        f'mkdir disk; mount -t tmpfs -o {limit},size=1m tmpfs disk; cat /dev/zero > disk/filler; exec "$@"'
    )
    command = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        script,
        "sh",
        sys.executable,
        "-m",
        "streamrm",
        "run",
        "--config",
        site.path,
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert f"the disk that holds {tmp_path}/disk/data is full" in done.stderr
