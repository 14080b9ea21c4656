"""A feed's results and memory in Redis, changed only by one atomic commit."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import Redis

from streamrm.config.servers import ServiceConfig
from streamrm.errors import InputError
from streamrm.pipeline.state import State, decode_state, encode_state
from streamrm.radiomap.alerts import Event
from streamrm.radiomap.update import Update, decode_update, encode_update
from streamrm.reports.records import Feed
from streamrm.reports.windows import Windower
from streamrm.service.journal import Position, flattened
from streamrm.service.keys import FeedKeys, update_id
from streamrm.times import from_rfc3339

STORE_VERSION = 1

# Allowed when Redis is out of memory, because working off the journal is what frees some.
_COMMIT = """#!lua flags=allow-oom
local state, counts, latest, updates, events, journal, cold = unpack(KEYS)
local commit = cmsgpack.unpack(ARGV[1])
local token = redis.call('HGET', state, 'token') or ''
if token == commit.token then return 1 end
if token ~= commit.follows then return 0 end

-- Redis undoes nothing, so whatever could fail must do so before the first write, or be that write.
redis.call('HLEN', counts)
redis.call('XLEN', events)
redis.call('XLEN', journal)
if commit.update then
  redis.call('XADD', updates, 'MAXLEN', commit.keep_updates, commit.update_id, 'json', commit.update)
  redis.call('SET', latest, commit.update)
  local clock = redis.call('TIME')
  redis.call('HSET', state, 'updated_ms', string.format('%d', clock[1] * 1000 + clock[2] / 1000))
  redis.pcall('PUBLISH', commit.live, commit.update)
end
for _, event in ipairs(commit.events) do
  redis.call('XADD', events, 'MAXLEN', commit.keep_events, '*', 'json', event)
end
for i = 1, #commit.counts, 2 do redis.call('HINCRBY', counts, commit.counts[i], commit.counts[i + 1]) end
redis.call('HSET', state, 'token', commit.token, unpack(ARGV, 2))
if commit.keep_from then redis.call('XTRIM', journal, 'MINID', commit.keep_from) end
if commit.ran_cold then redis.call('DEL', cold) end
return 1
"""
_LOAD = """#!lua flags=no-writes
local newest = redis.call('XREVRANGE', KEYS[2], '+', '-', 'COUNT', 1)[1]
return {redis.call('HGETALL', KEYS[1]), newest and newest[2][2] or false}
"""


class Superseded(Exception):
    """The store has moved on without this process, which must load it again."""


class Progress(NamedTuple):
    """How far the journal has been worked off."""

    position: Position
    checkpoint: bytes  # the open windows at that position
    outcomes: Mapping[str, int]  # since the last progress


class Stored(NamedTuple):
    state: State
    windower: Windower
    position: Position
    latest: Update | None
    updated_s: float


@dataclass(frozen=True, kw_only=True)
class Commit:
    """Whatever is left out stays as it is."""

    state: State | None = None
    update: Update | None = None
    events: Sequence[Event] = ()
    progress: Progress | None = None
    ran_cold: bool = False  # on request
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


class Store:
    def __init__(self, redis: Redis, feed: str, settings: ServiceConfig) -> None:
        self._redis = redis
        self._keys = FeedKeys(feed)
        self._settings = settings
        self._script = redis.register_script(_COMMIT)
        self._token = ""  # of the commit that the next must follow

    async def load(self, feed: Feed) -> Stored:
        flat, latest = await self._redis.eval(_LOAD, 2, self._keys.state, self._keys.updates)
        fields: dict[bytes, bytes] = dict(zip(flat[::2], flat[1::2], strict=True))
        version = int(fields.get(b"version", STORE_VERSION))
        if version > STORE_VERSION:
            raise InputError(
                f"the store has version {version}, and this release reads {STORE_VERSION}: upgrade"
            )
        self._token = fields.get(b"token", b"").decode()
        try:
            state = decode_state(fields[b"state"]) if b"state" in fields else State()
            windower = Windower(feed, fields.get(b"windows"))
        except InputError as error:
            raise InputError(
                f"{error}. To start the feed afresh: HDEL {self._keys.state} state windows"
            ) from None
        return Stored(
            state=state,
            windower=windower,
            position=Position.parse(fields.get(b"position", b"0-0")),
            latest=decode_update(latest) if latest else None,
            updated_s=int(fields.get(b"updated_ms", 0)) / 1000,
        )

    async def commit(self, commit: Commit) -> None:
        """All or nothing, and safe to repeat. Raises Superseded unless it follows the last commit."""
        keys = self._keys
        if not await self._script(
            [keys.state, keys.counts, keys.latest, keys.updates, keys.events, keys.journal, keys.cold],
            [msgspec.msgpack.encode(self._orders(commit)), *flattened(_fields(commit))],
        ):
            raise Superseded
        self._token = commit.token

    async def position(self) -> Position:
        stored: Any = await self._redis.hget(self._keys.state, "position")
        return Position.parse(stored or b"0-0")

    async def check_current(self) -> None:
        if (await self._redis.hget(self._keys.state, "token") or b"") != self._token.encode():
            raise Superseded

    async def cold_requested(self) -> bool:
        return bool(await self._redis.exists(self._keys.cold))

    def _orders(self, commit: Commit) -> dict[str, Any]:
        """Text throughout: Redis's own MessagePack reader knows no binary type."""
        orders = {
            "token": commit.token,
            "follows": self._token,
            "events": [msgspec.json.encode(event).decode() for event in commit.events],
            "counts": [str(item) for item in flattened(commit.progress.outcomes)] if commit.progress else [],
            "ran_cold": commit.ran_cold,
            "live": self._keys.live,
            "keep_updates": str(self._settings.keep_updates),
            "keep_events": str(self._settings.keep_events),
        }
        if commit.update:
            orders["update"] = encode_update(commit.update).decode()
            orders["update_id"] = update_id(from_rfc3339(commit.update.window_end))
        if commit.progress:
            orders["keep_from"] = str(max(0, commit.progress.position.reports - self._settings.keep_reports))
        return orders


def _fields(commit: Commit) -> dict[str, Any]:
    fields: dict[str, Any] = {"version": STORE_VERSION}
    if commit.state is not None:
        fields["state"] = encode_state(commit.state)
    if commit.progress:
        fields |= {"position": str(commit.progress.position), "windows": commit.progress.checkpoint}
    return fields
