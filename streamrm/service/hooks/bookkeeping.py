"""The hooks' way to Redis, which stays open when it is full: that is when they have most to tell."""

from typing import Any, cast

from redis.asyncio import Redis
from redis.commands.core import AsyncCoreCommands

_GROWING = ("HSET", "RPUSH", "SET", "XADD")  # each with one key, which comes first
_DESPITE_LIMIT = """#!lua flags=allow-oom
return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))
"""


class _Bookkeeping(AsyncCoreCommands):
    def __init__(self, redis: Redis) -> None:
        self._redis: Any = redis

    async def execute_command(self, *arguments: Any, **options: Any) -> Any:
        if arguments[0] not in _GROWING:
            return await self._redis.execute_command(*arguments, **options)
        command, key, *rest = arguments
        return await self._redis.eval(_DESPITE_LIMIT, 1, key, command, *rest)


def despite_memory_limit(redis: Redis) -> Redis:
    """A client whose writes pass `maxmemory`. What hooks keep is small, and bounded by their settings."""
    return cast(Redis, _Bookkeeping(redis))  # type: ignore[abstract]
