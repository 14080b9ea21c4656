"""Keeps an alert from a hook for as long as it is muted, or short of the hook's filters.

Its opening event waits, and goes out when that changes. From then on the hook hears the rest of the alert.
"""

import time
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import Redis

from streamrm.config.alerts import AlertsConfig
from streamrm.radiomap.alerts import Event
from streamrm.service.hooks.filters import Facts, alert_key, concerns, facts_now, meets, opens, resolves
from streamrm.service.hooks.hook import Hook, decode_event
from streamrm.service.hooks.ledger import VERSION, Ledger, Waiting
from streamrm.service.hooks.mutes import Mutes
from streamrm.service.storage.committed import newest_id, read_update
from streamrm.service.storage.keys import FeedKeys


class _Held(msgspec.Struct, frozen=True):
    order: tuple[int, ...]  # of the opening event
    opening: bytes
    last: bytes
    told: bool = False  # of the opening, so that only `last` is still owed
    version: int = VERSION


class Passage(NamedTuple):
    """An event that the hook is to get now, and the alert whose opening it is, if it was held."""

    waiting: Waiting
    held_as: str | None = None


class Gate:
    """For one hook on one feed."""

    def __init__(self, redis: Redis, feed: str, hook: Hook, ledger: Ledger, rules: AlertsConfig) -> None:
        self._redis: Any = redis
        self._feed, self._hook, self._ledger, self._rules = feed, hook, ledger, rules
        self._mutes = Mutes(redis, feed)
        self._held: dict[str, _Held] = {}

    @property
    def is_holding(self) -> bool:
        """Whether any alert is being kept from the hook."""
        return bool(self._held)

    async def open(self) -> None:
        """Reads the held alerts from Redis."""
        stored = await self._redis.hgetall(self._ledger.held_key)
        self._held = {key.decode(): msgspec.msgpack.decode(data, type=_Held) for key, data in stored.items()}

    async def note_passed(self, alert: str) -> None:
        """The last event that was held follows the opening, whose names it may have corrected."""
        held = self._held[alert]
        if held.last == held.opening:
            await self._forget(alert)
        else:
            await self._hold(alert, _Held(held.order, held.last, held.last, told=True))

    async def _forget(self, alert: str) -> None:
        await self._redis.hdel(self._ledger.held_key, alert)
        self._held.pop(alert, None)

    async def _hold(self, alert: str, held: _Held) -> None:
        await self._redis.hset(self._ledger.held_key, alert, msgspec.msgpack.encode(held))
        self._held[alert] = held

    async def _is_muted(self, facts: Facts, time_ns: int) -> bool:
        return any(mute.covers(facts, self._hook.name) for mute in await self._mutes.in_force(time_ns))

    def _released(self, alert: str) -> Passage:
        held = self._held[alert]
        return Passage(Waiting(held.order, held.opening, time.time() - held.order[0] / 1000, 1), alert)

    async def admit(self, event: Event, waiting: Waiting) -> list[Passage]:
        """What the event lets through, in order. Asking again, before they are delivered, is safe."""
        facts, alert, hook = Facts.of(event), alert_key(event), self._hook.config
        if not concerns(hook, facts):
            return []
        held, muted = self._held.get(alert), await self._is_muted(facts, waiting.order[0] * 1_000_000)
        if held and held.told:  # this event is newer
            await self._forget(alert)
            held = None
        if held is None and not opens(event.type) and facts.family != "pass":
            # Whoever was told of an alert must hear of its end, and of a wrong name.
            owed = resolves(event.type) or "corrected" in event.data.reasons
            return [Passage(waiting)] if owed or not muted else []
        if held and opens(event.type):  # the last one's end was trimmed from the stream
            await self._forget(alert)
            held = None
        if meets(hook, facts) and not muted:
            if held:
                await self._hold(alert, _Held(held.order, held.opening, held.opening))
            return [*([self._released(alert)] if held else []), Passage(waiting)]
        if resolves(event.type):
            await self._forget(alert)
        elif facts.family != "pass":
            opening = (held.order, held.opening) if held else (waiting.order, waiting.body)
            await self._hold(alert, _Held(*opening, waiting.body))
        return []

    async def due(self) -> Passage | None:
        """A held opening whose alert has now lasted long enough, grown strong enough or outlived its mute."""
        update = await read_update(self._redis, self._feed) if self._held else None
        if not self._held or not self._ledger.has_passed(
            await newest_id(self._redis, FeedKeys(self._feed).events)
        ):
            return None  # an event that is on its way may end it
        for alert, held in list(self._held.items()):
            event = decode_event(held.last)
            listed = {each.id for each in update.hotspots} if update else None
            if event is None or (event.data.hotspot and listed is not None and event.subject not in listed):
                await self._forget(alert)
                continue
            if held.told:
                return self._released(alert)
            facts = facts_now(event, update, self._rules.hysteresis_db)
            if facts and meets(self._hook.config, facts) and not await self._is_muted(facts, time.time_ns()):
                return self._released(alert)
        return None
