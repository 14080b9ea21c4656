"""Gives a job to one process at a time. A lease saves work; it is the commit that keeps results right."""

import asyncio
import json
import logging
import uuid
from collections.abc import Callable, Collection, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from redis.asyncio import Redis

from streamrm.service.connections import REDIS_ERRORS
from streamrm.service.logs import Throttle
from streamrm.service.secrets import describe
from streamrm.service.tasks import until_first_ends

log = logging.getLogger(__name__)

_CLAIM = """#!lua flags=allow-oom
local me, lasts_ms, outranked = ARGV[1], ARGV[2], {unpack(ARGV, 3)}
local holder = redis.call('GET', KEYS[1])
local mine = not holder or holder == me
for _, prefix in ipairs(outranked) do
  mine = mine or string.sub(holder, 1, #prefix) == prefix
end
if not mine then return holder end
redis.call('SET', KEYS[1], me, 'PX', lasts_ms)
return me
"""
_RELEASE = """#!lua flags=allow-oom
if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end
"""
_CHECKS_PER_LEASE = 4  # so that a few may fail before it runs out
_FIRST_CHECK_S, _LONGEST_CHECK_S = 0.2, 1.0  # until Redis has first answered, and then
_RELEASE_S = 1.0  # a stop waits no longer, since the lease runs out by itself


@dataclass(frozen=True, kw_only=True)
class Replica:
    """This process, among those that share a Redis."""

    name: str = "main"
    standby: bool = False  # takes only what nobody holds, and hands it back
    instance: str = field(default_factory=lambda: uuid.uuid4().hex)


class Lease:
    """With `feeds`, those that the holder will serve, a second deployment can be told from a replica."""

    def __init__(
        self, redis: Redis, key: str, replica: Replica, lasts_s: float, feeds: Collection[str] = ()
    ) -> None:
        self.held: bool | None = None  # None until Redis has answered
        self._feeds = frozenset(feeds)
        self._holder = ""
        self._redis = redis
        self._key = key
        self._replica = replica
        self._lasts_s = lasts_s
        self._check_s = min(_LONGEST_CHECK_S, lasts_s / _CHECKS_PER_LEASE)
        self._me = f"{'standby' if replica.standby else 'primary'} {replica.name} {replica.instance}"
        self._me += f" {json.dumps(sorted(feeds))}" if feeds else ""
        self._claim_script = redis.register_script(_CLAIM)
        self._throttle = Throttle()

    @property
    def unserved_feeds(self) -> frozenset[str]:
        """Those of ours that the holder does not have."""
        try:
            return self._feeds - set(json.loads(self._holder.split(" ", 3)[3]))
        except (IndexError, ValueError, TypeError):  # it does not say
            return frozenset()

    @property
    def is_with_stranger(self) -> bool:
        """The holder has none of our feeds."""
        return bool(self._feeds) and self.unserved_feeds == self._feeds

    async def run(self, job: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Runs the job whenever the lease is held. Never returns."""
        try:
            while True:
                await self._until(held=True)
                await until_first_ends(job(), self._until_lost())
        finally:
            await self._release()

    async def _until_lost(self) -> None:
        await asyncio.sleep(self._check_s)
        await self._until(held=False)

    async def _until(self, *, held: bool) -> None:
        while True:
            await self._claim()
            if self.held is held:
                return
            await asyncio.sleep(_FIRST_CHECK_S if self.held is None else self._check_s)

    async def _claim(self) -> None:
        try:
            await self._ask(*([] if self._replica.standby else ["standby "]))
            # A restart takes over from its dead self at once. Only once, or two of a name would take turns.
            if self.held is None and self._holder_is_namesake():
                await self._ask(self._holder)
        except REDIS_ERRORS as error:
            if self._throttle.allows():
                log.warning("cannot claim a lease", extra={"lease": self._key, "error": describe(error)})
            return
        held = self._holder == self._me
        if held is not self.held:
            log.info("took the lease" if held else "standing by for the lease", extra={"lease": self._key})
        self.held = held

    async def _ask(self, *outranked: str) -> None:
        holder = await self._claim_script([self._key], [self._me, round(self._lasts_s * 1000), *outranked])
        self._holder = holder.decode(errors="replace")

    def _holder_is_namesake(self) -> bool:
        if self._replica.standby or self._holder == self._me or self.is_with_stranger:
            return False
        return self._holder.startswith(f"primary {self._replica.name} ")

    async def _release(self) -> None:
        if self.held:
            with suppress(*REDIS_ERRORS):
                async with asyncio.timeout(_RELEASE_S):
                    await self._redis.eval(_RELEASE, 1, self._key, self._me)
