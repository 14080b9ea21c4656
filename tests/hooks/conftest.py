import asyncio
import itertools
from contextlib import asynccontextmanager, suppress

import msgspec
import pytest

from streamrm.config.load import load_config
from streamrm.radiomap.alerts import EventData
from streamrm.radiomap.alerts.events import make_event
from streamrm.service.connections import connect_redis
from streamrm.service.context import ServiceContext
from streamrm.service.hooks import deliver_events
from streamrm.service.storage.keys import FeedKeys

FEEDS = "".join(f"[feeds.{name}]\nbbox = [0, 0, 1, 1]\n" for name in ("ku", "ka"))


class Rig:
    """A real Redis, into which events are committed as the service would."""

    def __init__(self, folder, server, client):
        self.feeds = {}
        self.path, self.server, self.redis = folder / "streamrm.toml", server, client
        self._serial = itertools.count()

    def configure(self, *hooks, extra=""):
        """Each hook is the text of its table."""
        tables = "".join(f"[[hooks]]\nmax_backoff_s = 0.05\n{hook}\n" for hook in hooks)
        servers = f'[orbits]\nsources = ["none.csv"]\n[redis]\nurl = "{self.server.url}"\n'
        self.path.write_text(servers + FEEDS + extra + tables)
        return load_config(self.path)

    def commit(self, kind="hotspot.appeared", subject=None, feed="ku", time="2026-06-20T12:00:00Z", **trim):
        serial = next(self._serial)
        data = EventData(schema=1, feed=feed, summary=f"Zürich event {serial}")
        body = msgspec.json.encode(make_event(kind, subject or f"spot-{serial}", time, data))
        self.redis.xadd(FeedKeys(feed).events, {"json": body}, **trim)
        return msgspec.json.decode(body)

    @asynccontextmanager
    async def delivering(self, *hooks, extra=""):
        config = self.configure(*hooks, extra=extra)
        async with connect_redis(config) as client:
            self.context = ServiceContext(config=config, feeds=self.feeds, redis=client)
            self._task = asyncio.create_task(deliver_events(self.context))
            try:
                yield
            finally:
                self._task.cancel()
                with suppress(asyncio.CancelledError):
                    await self._task

    def metric(self, name, hook="webhook", **labels):
        return self.context.metrics.registry.get_sample_value(
            f"streamrm_hook_{name}", {"hook": hook} | labels
        )

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition():
                assert not self._task.done(), self._task.exception()
                await asyncio.sleep(0.02)

    async def drained(self, count, hook="webhook", outcome="delivered"):
        await self.until(lambda: (self.metric("events_total", hook, outcome=outcome) or 0) >= count)
        await self.until(lambda: self.metric("backlog_events", hook) == 0)


@pytest.fixture
def rig(tmp_path, redis_server, redis_client):
    return Rig(tmp_path, redis_server, redis_client)
