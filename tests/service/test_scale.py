"""Several processes, several Redis nodes, several workers."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

import httpx
import psutil
import pytest
import redis
from redis.crc import key_slot

from streamrm.errors import InputError, StreamrmError
from streamrm.reports.messages import report_fields
from streamrm.service.embedded.children import LOOPBACK, ChildServer, free_port
from streamrm.service.leases import Replica
from streamrm.service.runner import run_service
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.workers import process as worker
from tests.support import servers
from tests.support.service import (
    STATIONS,
    WINDOWS,
    ServiceProcess,
    Site,
    reports_of,
    running,
    sample,
    streamrm,
    until,
)

TOTAL = STATIONS * WINDOWS
PART = 5 * STATIONS + 7


async def test_roles_as_processes_and_a_standby_that_takes_over(tmp_path, broker, redis_server):
    site = Site(tmp_path, broker, redis_server, service={"takeover_s": 2})
    spare = {"roles": ["estimation"], "replica": Replica(name="spare", standby=True)}
    with (
        ServiceProcess(site.path, "--role", "intake") as intake,
        ServiceProcess(site.path, "--role", "estimation") as estimation,
        ServiceProcess(site.path, "--role", "web") as web,
    ):
        urls = [await process.ready() for process in (intake, estimation, web)]
        await site.publish(reports_of()[:PART])
        await site.counted(PART)
        before = len(site.stream("updates"))
        async with running(site, **spare) as standby:
            await site.publish(reports_of()[PART : PART + STATIONS])
            estimation.process.kill()
            await site.publish(reports_of()[PART + STATIONS :])
            await site.assert_undisturbed()
            assert (
                0
                < sample(standby, "updates_total", feed="ku", status="ok")
                <= len(site.stream("updates")) - before
            )
        async with httpx.AsyncClient(trust_env=False) as http:
            assert (await http.get(f"{urls[2]}api/feeds/ku/latest")).json() == site.stream("updates")[-1]
            assert 'streamrm_connected{server="mqtt"} 1.0' in (await http.get(f"{urls[0]}metrics")).text


async def test_intake_spreads_over_a_shared_subscription(tmp_path, redis_server, redis_client):
    with servers.mosquitto(tmp_path / "broker") as broker:
        site = Site(tmp_path, broker, redis_server, mqtt={"shared_group": "intake"})
        async with running(site), running(site, roles=["intake"], replica=Replica(name="second")):
            for first in range(0, TOTAL, STATIONS):  # neither intake gets more than lateness_s ahead
                await site.publish(reports_of()[first : first + STATIONS])
                await until(lambda end=first + STATIONS: redis_client.xrange(FeedKeys("ku").journal, end))
            await site.assert_undisturbed()
    assert redis_client.exists(*map(FeedKeys("ku").receipts, ["streamrm-main", "streamrm-second"])) == 2


async def test_feeds_divide_among_replicas_and_only_one_takes_reports_in(tmp_path, broker, redis_server):
    site = Site(
        tmp_path, broker, redis_server, ("ku", "ka"), service={"replicas": {"a": ["ku"], "b": ["ka"]}}
    )
    async with running(site, replica=Replica(name="a")) as a, running(site, replica=Replica(name="b")) as b:
        await site.publish(reports_of("ku") + reports_of("ka"))
        await site.assert_undisturbed("ku")
        await site.assert_undisturbed("ka")
        owned = [sample(context, "feed_owned", feed=feed) for context in (a, b) for feed in ("ku", "ka")]
    assert owned == [1, None, None, 1]


@pytest.mark.parametrize(
    ("replicas", "name", "complaint"),
    [
        ({"a": ["ku"]}, "a", "'ka' to no replica"),
        ({"a": ["ku", "ka", "kx"]}, "a", "'kx', which is no feed"),
        ({"a": ["ku", "ka"]}, "main", r"--name must be one of service.replicas \(a\)"),
        ({}, "two words", "--name must be 1 to 64"),
    ],
)
async def test_a_bad_division_is_refused(tmp_path, redis_server, replicas, name, complaint):
    site = Site(tmp_path, None, redis_server, ("ku", "ka"), service={"replicas": replicas})
    with pytest.raises(InputError, match=complaint):
        await run_service(site.config, roles=["estimation"], replica=Replica(name=name))


async def test_a_single_role_needs_real_servers(tmp_path):
    with pytest.raises(InputError, match=r"need redis\.url"):
        await run_service(Site(tmp_path).config, roles=["web"])


def is_whole(clients):
    return all(client.cluster("INFO")["cluster_state"] == "ok" for client in clients)


async def test_feeds_on_two_nodes_of_a_redis_cluster(tmp_path, broker):
    bus_ports = [free_port(), free_port()]
    slots = [key_slot(FeedKeys(feed).state.encode()) for feed in ("ku", "ka")]
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(
                servers.redis_server(tmp_path / str(bus), cluster_enabled="yes", cluster_port=bus)
            )
            for bus in bus_ports
        ]
        clients = [stack.enter_context(redis.Redis(LOOPBACK, node.port, protocol=2)) for node in nodes]
        for epoch, owned in enumerate([(0, min(slots)), (min(slots) + 1, 16383)]):
            clients[epoch].execute_command("CLUSTER", "ADDSLOTSRANGE", *owned)
            clients[epoch].execute_command("CLUSTER", "SET-CONFIG-EPOCH", epoch + 1)
        clients[0].execute_command("CLUSTER", "MEET", LOOPBACK, nodes[1].port, bus_ports[1])
        await until(lambda: is_whole(clients))

        site = Site(tmp_path, broker, nodes[0], ("ku", "ka"))
        with pytest.raises((StreamrmError, InputError), match=r"set redis\.cluster = true"):
            await run_service(site.config, roles=["web"])
        site.configure(redis={"cluster": True})
        async with running(site):
            await site.publish(reports_of("ku")[:PART] + reports_of("ka")[:PART])
            nodes[1].kill()
            nodes[1].start()
            await site.publish(reports_of("ku")[PART:] + reports_of("ka")[PART:])
            await until(lambda: is_whole(clients))
            await site.assert_undisturbed("ku")
            await site.assert_undisturbed("ka")
        assert [len(client.keys("*:updates")) for client in clients] == [1, 1]


@pytest.fixture
def dask_cluster(tmp_path):
    """A scheduler's address, and three workers that nothing restarts."""
    distributed = pytest.importorskip("distributed")
    port = free_port()
    address = f"tcp://{LOOPBACK}:{port}"
    local = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    dask = [sys.executable, "-m", "dask"]
    with ExitStack() as stack:
        stack.enter_context(
            servers.Server(
                "tcp", ChildServer("dask", [*dask, "scheduler", "--port", str(port), *local], port, tmp_path)
            )
        )
        command = [*dask, "worker", address, "--no-nanny", "--nthreads", "1", *local]
        workers = [psutil.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in range(3)]
        for each in workers:
            stack.callback(lambda each=each: each.poll() is None and (each.kill(), each.wait()))
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(3, timeout=120)
            yield address, client


def doom_one_worker(client, marker):
    """The first worker to begin another step is killed in it, and leaves the marker."""

    def sabotage():
        step = worker.step

        def fatal_step(*arguments, cold):
            with suppress(FileExistsError):
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            return step(*arguments, cold=cold)

        worker.step = fatal_step

    client.run(sabotage)


async def test_run_and_replay_on_dask_each_lose_a_worker(tmp_path, broker, redis_server, dask_cluster):
    address, client = dask_cluster
    site = Site(tmp_path, broker, redis_server, ("ku", "ka"), service={"dask_scheduler": address})
    async with running(site):
        await site.publish(reports_of()[:PART])
        await site.counted(PART)
        doom_one_worker(client, tmp_path / "killed in run")
        await site.publish(reports_of()[PART:])
        await site.assert_undisturbed()

    recording, out = tmp_path / "reports.jsonl", tmp_path / "updates.jsonl"
    reports = [each for pair in zip(reports_of("ku"), reports_of("ka"), strict=True) for each in pair]
    rows = [{"feed": each.feed, "station": each.station} | report_fields(each) for each in reports]
    recording.write_text("".join(json.dumps(row) + "\n" for row in rows))
    doom_one_worker(client, tmp_path / "killed in replay")
    replaying = streamrm("replay", recording, "--config", site.path, "--out", out)
    assert replaying.returncode == 0, replaying.stderr
    assert len(list(tmp_path.glob("killed in *"))) == 2
    updates = [json.loads(line) for line in out.read_text().splitlines()]
    for feed in ("ku", "ka"):
        expected, _ = site.replayed(reports_of(feed), to_the_end=True)
        assert [each for each in updates if each["feed"] == feed] == expected
