"""The real HTTP server over a real Redis, with updates of the test's own choosing."""

import asyncio
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import replace

import httpx
import msgspec
import redis

from streamrm.config.archive import ArchiveConfig
from streamrm.config.http import HttpConfig
from streamrm.config.orbits import OrbitsConfig
from streamrm.config.root import Config
from streamrm.config.servers import RedisConfig, ServiceConfig
from streamrm.radiomap.update import encode_update
from streamrm.reports.records import Station
from streamrm.service.connections import connect_redis
from streamrm.service.context import ServiceContext
from streamrm.service.storage.keys import FeedKeys, update_id
from streamrm.web.server import listen, serve, url_of
from tests.support.alerts import BOX, Player

FLOOR_DBM = -110.0


class Publisher:
    """Plays beams through the alerts, and writes each window under the documented keys."""

    def __init__(self, client=None, name="ku", bbox=BOX, stations=(), pattern="auto", **options):
        self.player = Player(bbox, **options)
        config = msgspec.structs.replace(self.player.feed.config, pattern=pattern)
        table = {row[0]: Station(*row) for row in stations}
        self.feed = self.player.feed = replace(self.player.feed, name=name, config=config, stations=table)
        self.client, self.keys, self.updates = client, FeedKeys(name), []

    def play(self, *beams, windows=1, status="ok", **changes):
        for _ in range(windows):
            before = len(self.player.events)
            self.player.play(*beams, status=status)
            changes = {"floor_dbm": FLOOR_DBM} | changes | {"hotspots": self.player.hotspots}
            self.updates.append(msgspec.structs.replace(self.player.update, **changes))
            if self.client:
                self._commit(self.updates[-1], self.player.events[before:])
        return self.updates[-1]

    def age(self, seconds):
        self.client.hset(self.keys.state, "updated_ms", round((time.time() - seconds) * 1e3))

    def _commit(self, update, events):
        with self.client.pipeline() as commit:
            commit.set(self.keys.latest, encode_update(update))
            commit.xadd(self.keys.updates, {"json": encode_update(update)}, update_id(self.player.time_ns))
            for event in events:
                commit.xadd(self.keys.events, {"json": msgspec.json.encode(event)})
            commit.hset(self.keys.state, "updated_ms", time.time_ns() // 10**6)
            commit.execute()


def live_publisher(client, **options):
    publisher = Publisher(client, **options)
    publisher.player.time_ns = int(time.time()) * 10**9
    return publisher


class Site:
    """Serves from a thread. `get` asks it."""

    def __init__(self, redis_url, feeds, http, data_dir=None, archive=None, **context):
        config = Config(
            orbits=OrbitsConfig(sources=("unused",)),
            feeds={feed.name: feed.config for feed in feeds},
            redis=RedisConfig(url=redis_url),
            http=http,
            service=ServiceConfig(data_dir=data_dir),
            archive=archive or ArchiveConfig(enabled=data_dir is not None),
        )
        named = {feed.name: feed for feed in feeds}
        self.context = ServiceContext(config=config, feeds=named, redis=connect_redis(config), **context)
        self._listener = listen(http)
        self.url = url_of(self._listener)
        self.http = httpx.Client(base_url=self.url, timeout=30, trust_env=False, verify=False)
        self._loop = asyncio.new_event_loop()
        self._serving = self._loop.create_task(self._serve())
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[self._serving])
        self._thread.start()
        self.get("/healthz")

    def get(self, path, headers=None, **parameters):
        return self.http.get(path, params=parameters, headers=headers)

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._serving.cancel)
            self._thread.join()
            self._loop.close()

    async def _serve(self):
        with suppress(asyncio.CancelledError):
            await serve(self.context, self._listener)
        await self.context.redis.aclose()


@contextmanager
def site(redis_url, *feeds, http=None, **context):
    running = Site(redis_url, feeds, HttpConfig(**{"listen": "127.0.0.1:0"} | (http or {})), **context)
    try:
        yield running
    finally:
        running.stop()
        running.http.close()


@contextmanager
def emptied(server):
    with redis.Redis.from_url(server.url, protocol=2) as client:
        client.flushall()
        yield client
