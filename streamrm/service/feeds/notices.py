"""Events that the service raises about a feed from outside its commits, which may be what has failed."""

from collections.abc import Sequence
from typing import Any

import msgspec
from redis.asyncio import Redis

from streamrm.radiomap.alerts import Event
from streamrm.service.storage.keys import FeedKeys

# Allowed when Redis is out of memory, which is one of the things to tell.
_BEGIN = """#!lua flags=allow-oom
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 1 then return 0 end
redis.call('XADD', KEYS[2], '*', 'json', ARGV[2])
return redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
"""
_END = """#!lua flags=allow-oom
redis.call('XADD', KEYS[2], '*', 'json', ARGV[2])
redis.call('HDEL', KEYS[1], ARGV[1])
"""
_ADD = """#!lua flags=allow-oom
for _, event in ipairs(ARGV) do redis.call('XADD', KEYS[1], '*', 'json', event) end
"""


class Notices:
    """A lasting trouble is open from its event to that of its end, also across restarts and replicas."""

    def __init__(self, redis: Redis, feed: str) -> None:
        self._redis: Any = redis
        self._keys = FeedKeys(feed)
        self.open: dict[str, int] = {}  # since when, in Unix milliseconds, by name

    async def load(self) -> None:
        """Reads which troubles are open."""
        stored = await self._redis.hgetall(self._keys.troubles)
        self.open = {name.decode(): int(since_ms) for name, since_ms in stored.items()}

    async def begin(self, name: str, since_ms: int, event: Event) -> bool:
        """Returns whether it was news."""
        told = await self._run(_BEGIN, name, msgspec.json.encode(event), since_ms)
        self.open.setdefault(name, since_ms)
        return bool(told)

    async def end(self, name: str, event: Event) -> None:
        """Told even if Redis has meanwhile forgotten the beginning."""
        await self._run(_END, name, msgspec.json.encode(event))
        self.open.pop(name, None)

    async def tell(self, events: Sequence[Event]) -> None:
        """Adds events that open and close no trouble."""
        await self._redis.eval(_ADD, 1, self._keys.events, *map(msgspec.json.encode, events))

    async def _run(self, script: str, *arguments: object) -> Any:
        return await self._redis.eval(script, 2, self._keys.troubles, self._keys.events, *arguments)
