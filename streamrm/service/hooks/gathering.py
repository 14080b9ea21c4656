"""A `notify` hook's courier. Events wait in an outbox in Redis, and leave it together as one message."""

import asyncio
import math
import time
from contextlib import suppress
from datetime import datetime, timedelta, tzinfo
from functools import partial
from typing import Any

import msgspec
from msgspec.structs import replace

from streamrm.radiomap.alerts import Event
from streamrm.radiomap.map import RadioMap
from streamrm.reports.records import Feed
from streamrm.service.connections import REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.hooks.courier import LEAST_ATTEMPTS, Courier
from streamrm.service.hooks.hook import Hook, decode_event
from streamrm.service.hooks.ledger import VERSION, Waiting
from streamrm.service.hooks.metrics import HookMetrics
from streamrm.service.hooks.notify import NotifySender
from streamrm.service.hooks.sender import DeliveryError
from streamrm.service.storage.committed import read_freshness, read_update

GATHER_S = 300.0
_LAST_MESSAGE_S = 4.0  # a task that takes five to stop is cancelled again
_MOST_NAMED = 5


def next_digest_s(after_s: float, clock: str, zone: tzinfo) -> float:
    """The first time after `after_s` at which the zone's clocks show HH:MM."""
    hour, minute = map(int, clock.split(":"))
    today = datetime.fromtimestamp(after_s, zone).replace(
        hour=hour, minute=minute, second=0, microsecond=0, fold=0
    )
    return min(due_s for days in (0, 1) if (due_s := (today + timedelta(days)).timestamp()) > after_s)


def _named(points: list[str]) -> str:
    return ", ".join(points) if 0 < len(points) <= _MOST_NAMED else f"{len(points)} watch points"


def _without_outline(event: Event) -> bytes:
    """It is most of a hotspot's event, and a day's events may have to wait."""
    hotspot = event.data.hotspot and replace(event.data.hotspot, outline=())
    return msgspec.json.encode(replace(event, data=replace(event.data, hotspot=hotspot)))


class GatheringCourier(Courier):
    """Sends the first alert at once, and then at most one message every `gather_s`; or a daily digest."""

    def __init__(
        self, hook: Hook, identities: set[str], context: ServiceContext, metrics: HookMetrics
    ) -> None:
        super().__init__(hook, identities, context, metrics)
        assert isinstance(hook.sender, NotifySender)
        self._sender, self._context = hook.sender, context
        self._redis: Any = context.redis
        self._sent_s = 0.0  # on the clock, since it must outlast the process
        self._retry_s = 0.0
        self._gathered: dict[str, int] = {}  # by feed

    async def run(self) -> None:
        """When it is cancelled, it sends what has gathered."""
        try:
            await super().run()
        except asyncio.CancelledError:
            # Nobody may start the service again for hours, and what has gathered is news now.
            if self._outstanding() and not self.hook.config.digest_at:
                with suppress(TimeoutError, *REDIS_ERRORS):
                    async with asyncio.timeout(_LAST_MESSAGE_S):
                        await self._send_gathered()
            raise

    async def _open(self) -> None:
        await super()._open()
        for feed, ledger in self._ledgers.items():
            self._gathered[feed] = await self._redis.llen(ledger.outbox_key)
            self._sent_s = max(self._sent_s, float(await self._redis.get(ledger.sent_key) or 0))
        if self.hook.config.digest_at and not self._sent_s:
            await self._note_sent()

    async def _note_sent(self) -> None:
        self._sent_s = time.time()
        for ledger in self._ledgers.values():
            await self._redis.set(ledger.sent_key, self._sent_s)

    def _outstanding(self) -> int:
        return sum(self._gathered.values())

    def _due_s(self) -> float:
        config, sent_s = self.hook.config, min(self._sent_s, time.time())  # the clock may have been set back
        self._sent_s = sent_s
        if config.digest_at:
            return next_digest_s(sent_s, config.digest_at, self._sender.composer.zone)
        gather_s = GATHER_S if config.gather_s is None else config.gather_s
        return sent_s + gather_s if self._outstanding() else math.inf

    def _chore_in_s(self) -> float:
        return max(self._due_s() - time.time(), self._retry_s - time.monotonic())

    async def _settle(self, feed: str, waiting: Waiting) -> bool:
        event = decode_event(waiting.body)
        if event is None:
            return await super()._settle(feed, waiting)
        entry = msgspec.msgpack.encode((VERSION, time.time(), _without_outline(event)))
        self._gathered[feed] = await self._redis.rpush(self._ledgers[feed].outbox_key, entry)
        return True

    async def _do_chore(self) -> None:
        await self._send_gathered()

    async def _send_gathered(self) -> None:
        """The outbox is emptied last, so a crash repeats a message and never skips one."""
        outboxes = {
            feed: list(map(msgspec.msgpack.decode, await self._redis.lrange(ledger.outbox_key, 0, -1)))
            for feed, ledger in self._ledgers.items()
        }
        self._gathered = {feed: len(entries) for feed, entries in outboxes.items()}
        events = [
            event for entries in outboxes.values() for *_, body in entries if (event := decode_event(body))
        ]
        preface = (
            [await self._state_of(feed) for feed in self.hook.feeds] if self.hook.config.digest_at else []
        )
        if not (events or preface):
            return await self._take_out(self._gathered)
        if error := await self.hook.attempt(partial(self._sender.send_all, events, preface)):
            self._failed(error)
            self._retry_s = time.monotonic() + self._pause_s(error, self._failures)
            return await self._give_up(outboxes, error)
        self._succeeded()
        self._metrics.count(self.hook.name, "delivered", self._outstanding())
        await self._note_sent()
        await self._take_out(self._gathered)

    async def _take_out(self, counts: dict[str, int]) -> None:
        for feed, count in list(counts.items()):
            await self._redis.ltrim(self._ledgers[feed].outbox_key, count, -1)
            self._gathered[feed] -= count

    async def _give_up(self, outboxes: dict[str, list[Any]], error: DeliveryError) -> None:
        """On the events whose message has been overdue for `give_up_s`."""
        before_s = time.time() - self.hook.config.give_up_s
        if self._failures < LEAST_ATTEMPTS or self._due_s() > before_s:
            return
        for feed, entries in outboxes.items():
            old = [body for _, gathered_s, body in entries if gathered_s <= before_s]
            for body in old:
                await self._bury(feed, body, error)
            await self._take_out({feed: len(old)})

    async def _state_of(self, name: str) -> str:
        """A digest with no alerts must not read as all clear while one is still open, or the feed is dead."""
        feed = self._context.feeds.get(name) or Feed(name, self._context.config.feeds[name], {})
        update = await read_update(self._redis, name)
        if update is None:
            return f"Feed {name} has had no update yet."
        as_of = self._sender.composer.clock(update.period.end_ns)
        if (await read_freshness(self._redis, feed)).stale:
            return f"Feed {name} has had no update since {as_of}."
        if update.coverage is None:
            return f"Feed {name} has no estimate at {as_of}."
        radio_map, over, unknown = RadioMap(update), [], []
        for point in feed.watch:
            power_dbm, limit_dbm = update.watch_total.get(point.name), point.alert_dbm(feed.config.alerts)
            if not radio_map.known(point.lat_deg, point.lon_deg):
                unknown.append(point.name)
            elif power_dbm is not None and limit_dbm is not None and power_dbm >= limit_dbm:
                over.append(point.name)
        state = f"Feed {name} at {as_of}. Hotspots: {len(update.hotspots)}. Over threshold: {_named(over)}."
        return f"{state} Unknown: {_named(unknown)}." if unknown else state
