"""A small simulated site, and the service running on it: in the test's own loop, or as a process."""

import asyncio
import inspect
import json
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress
from functools import cache
from unittest import mock

import msgspec
import psutil
from msgspec.structs import replace

from streamrm.config.load import load_config
from streamrm.pipeline.replay import replay, windows_of
from streamrm.reports.tables import load_feeds
from streamrm.reports.windows import Windower
from streamrm.service.connections import connect_redis_sync
from streamrm.service.embedded.servers import locate_servers
from streamrm.service.orbits.sources import OrbitSources
from streamrm.service.publishing.playback import paced_batches, publish_batches
from streamrm.service.runner import run_service
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.workers import process as worker
from streamrm.simulation.folder import write_setup
from tests.support.scenes import SMALL_SKY, make_scene

STATIONS = 40
WINDOWS = 12


@cache
def small_scene():
    return make_scene(
        duration_s=WINDOWS,
        watch_points=3,
        stations__count=STATIONS,
        region__side_km=300,
        beams__most=1,
        beams__pause_share=0,
        sky__shells=SMALL_SKY,
    )


@cache
def reports_of(feed="ku"):
    return [replace(report, feed=feed) for window in small_scene() for report in window.reports]


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value, default=str)


class Site:
    """Silence and staleness are off unless asked for, so that a slow machine changes no result."""

    def __init__(self, folder, broker=None, redis=None, feeds=("ku",), feed=None, **sections):
        self.folder = folder
        self.path = write_setup(small_scene(), folder)
        settings = {"stations": "stations.csv", "watch": "watch.csv", "alerts": {"stale_s": 3600}}
        settings |= {"bbox": small_scene().feed.config.bbox, "hotspot_dbm": -103} | (feed or {})
        self.feed_settings = settings
        self._document = {
            "orbits": {"sources": ["walker.csv"]},
            "feeds": dict.fromkeys(feeds, settings),
            "mqtt": {"url": broker.url} if broker else {"embedded_port": 0},
            "redis": {"url": redis.url} if redis else {"embedded_port": 0},
            "http": {"listen": "127.0.0.1:0"},
            "service": {"silence_s": 3600},
            "archive": {},
        }
        self.configure(**sections)

    def configure(self, **sections):
        for name, settings in sections.items():
            self._document[name] |= settings
        self.path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in self._document.items()))
        self.config = load_config(self.path)

    async def publish(self, reports):
        await publish_batches(locate_servers(self.config), paced_batches(reports, 0))

    def redis(self):
        return connect_redis_sync(locate_servers(self.config))

    def stream(self, name, feed="ku"):
        with self.redis() as client:
            return [json.loads(fields[b"json"]) for _, fields in client.xrange(FeedKeys(feed).named(name))]

    def counts(self, feed="ku"):
        with self.redis() as client:
            return {key.decode(): int(count) for key, count in client.hgetall(FeedKeys(feed).counts).items()}

    async def counted(self, total, feed="ku"):
        await until(lambda: sum(self.counts(feed).values()) >= total)

    def replayed(self, reports, *, to_the_end=False):
        """The updates and events of an undisturbed replay: of the windows that close without a silence."""
        feeds = load_feeds(self.config)
        windows = list(windows_of(enumerate(reports), feeds, lambda line, rejection: None))
        if not to_the_end:
            windower = Windower(feeds[reports[0].feed])
            for report in reports:
                windower.add(report)
            del windows[len(windower.pop_closed()) :]
        results = list(replay(windows, OrbitSources(self.config).catalogue))
        found = [result.update for result in results], [each for result in results for each in result.events]
        return json.loads(msgspec.json.encode(found))

    async def assert_undisturbed(self, feed="ku", **other_counts):
        """Waits for all of the scene's reports, and compares what is in Redis with their replay."""
        reports = reports_of(feed)
        await self.counted(len(reports) + sum(other_counts.values()), feed)
        updates, events = await asyncio.to_thread(self.replayed, reports)
        assert len(updates) >= WINDOWS - 4
        assert self.counts(feed) == {"accepted": len(reports), **other_counts}
        assert self.stream("updates", feed) == updates
        # A slow machine can make a fault last long enough for the service to tell of it.
        assert [each for each in self.stream("events", feed) if each["subject"] != "service"] == events


async def until(condition, timeout_s=90):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"timed out: {inspect.getsource(condition).strip()}"
        await asyncio.sleep(0.03)
    return result


class ThreadBackend:
    """Runs steps in the test's process, which saves the seconds that a worker takes to start."""

    def __init__(self, count):
        self.prepare, self.run = worker.load_kernels, worker.run_step

    def close(self):
        pass


@asynccontextmanager
async def running(site, *, ready=True, **options):
    """Gives the service's context. Leaving cancels the service wherever it is."""
    contexts = []

    async def note(context):
        contexts.append(context)
        await asyncio.Event().wait()

    with mock.patch("streamrm.service.workers.pool.LocalBackend", ThreadBackend):
        service = asyncio.create_task(run_service(site.config, tasks=[note], **options))
        try:
            await until(lambda: service.done() or (contexts and (contexts[0].ready() or not ready)), 350)
            if service.done():
                service.result()
            yield contexts[0]
        finally:
            service.cancel()
            with suppress(asyncio.CancelledError):
                await service


def sample(context, name, **labels):
    return context.metrics.registry.get_sample_value(f"streamrm_{name}", labels)


def streamrm(*arguments, **options):
    command = [sys.executable, "-m", "streamrm", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


class ServiceProcess:
    """`streamrm run`, killed on leaving `with` if it still runs."""

    def __init__(self, config_path, *arguments):
        self._log_path = config_path.with_name(f"service-{time.monotonic_ns()}.log")
        command = [sys.executable, "-m", "streamrm", "run", "--config", str(config_path), *arguments]
        with self._log_path.open("wb") as log:
            self.process = psutil.Popen(command, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.process.kill()
            self.process.wait()

    def logged(self, message):
        """The log's records with that message."""
        lines = self._log_path.read_text().split("\n")[:-1]
        assert all(line.startswith("{") for line in lines), "\n".join(lines)
        return [record for record in map(json.loads, lines) if record["message"] == message]

    async def ready(self):
        """Returns its URL. The first start may have to compile."""
        await until(lambda: self.logged("ready") or self.process.poll() is not None, 350)
        return self.logged("listening for HTTP")[0]["url"]

    def workers(self):
        return [child for child in self.process.children() if worker.__name__ in child.cmdline()]


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
