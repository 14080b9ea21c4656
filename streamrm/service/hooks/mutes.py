"""Mutes: for a while, and for a reason, the hooks are not told of some alerts."""

import secrets
import time
from typing import Any

import msgspec
from msgspec.structs import replace
from redis.asyncio import Redis

from streamrm.radiomap.hotspot import LIKELY_PROBABILITY
from streamrm.service.hooks.filters import Facts
from streamrm.service.storage.keys import FeedKeys
from streamrm.times import NS_PER_S, from_rfc3339, to_rfc3339

VERSION = 1
_KEPT_NS = 7 * 86_400 * NS_PER_S  # after its end, for a hook that is behind with the events of its time


def _now() -> str:
    return to_rfc3339(time.time_ns() // 10**6 * 10**6)


class Mute(msgspec.Struct, frozen=True, kw_only=True):
    """Its times are the clock's, not the reports'. With no watch point or satellite it covers the feed."""

    version: int = VERSION
    id: str = msgspec.field(default_factory=lambda: secrets.token_hex(3))
    feed: str
    start: str = msgspec.field(default_factory=_now)
    until: str
    reason: str
    watch: str | None = None
    satellite: str | None = None
    hook: str | None = None

    def in_force(self, time_ns: int) -> bool:
        """Whether the time is from its start and before its end."""
        return from_rfc3339(self.start) <= time_ns < from_rfc3339(self.until)

    def covers(self, facts: Facts, hook: str) -> bool:
        """A satellite's mute must hide nobody else, so it covers only alerts that are all its own."""
        if self.hook not in (None, hook):
            return False
        if self.watch is not None and (facts.family, facts.subject) != ("watch", self.watch):
            return False
        if self.satellite is None:
            return True
        own = [
            each.is_among((self.satellite,)) and each.probability >= LIKELY_PROBABILITY
            for each in facts.causes
        ]
        return bool(own) and all(own) and not facts.mostly_unexplained


class Mutes:
    """One feed's, in Redis."""

    def __init__(self, redis: Redis, feed: str) -> None:
        self._redis: Any = redis
        self._key = FeedKeys(feed).named("mutes")

    async def _stored(self) -> list[Mute]:
        """One that cannot be read mutes nothing."""
        found = []
        for data in await self._redis.hvals(self._key):
            try:
                mute = msgspec.json.decode(data, type=Mute)
                readable = mute.version <= VERSION and from_rfc3339(mute.start) <= from_rfc3339(mute.until)
            except (msgspec.DecodeError, ValueError, TypeError):
                continue
            found += [mute] if readable else []
        return found

    async def in_force(self, time_ns: int | None = None) -> list[Mute]:
        """At that time or now, the first to end first."""
        found = (each for each in await self._stored() if each.in_force(time_ns or time.time_ns()))
        return sorted(found, key=lambda each: from_rfc3339(each.until))

    async def add(self, mute: Mute) -> None:
        """Stores it in place of any with its id, and drops those that ended long ago."""
        for old in await self._stored():
            if from_rfc3339(old.until) < time.time_ns() - _KEPT_NS:
                await self._redis.hdel(self._key, old.id)
        await self._redis.hset(self._key, mute.id, msgspec.json.encode(mute))

    async def end(self, mute_id: str) -> bool:
        """Returns whether it was in force."""
        found = [each for each in await self.in_force() if each.id == mute_id]
        for mute in found:
            await self.add(replace(mute, until=_now()))
        return bool(found)
