"""A feed's results and memory in Redis, changed only by one atomic commit."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import Redis

from streamrm.config.archive import ArchiveConfig
from streamrm.config.servers import ServiceConfig
from streamrm.errors import InputError
from streamrm.pipeline.state import State, decode_state, encode_state
from streamrm.radiomap.alerts import Event
from streamrm.radiomap.update import Update, decode_update, encode_update
from streamrm.reports.records import Feed
from streamrm.reports.windows import Windower
from streamrm.service.journal import Position, flattened
from streamrm.service.keys import FeedKeys, update_id
from streamrm.service.storage.provenance import Provenance
from streamrm.times import from_rfc3339

STORE_VERSION = 1

# Allowed when Redis is out of memory, because working off the journal is what frees some.
_COMMIT = """#!lua flags=allow-oom
local state, counts, latest, updates, events, journal, cold, provenance, archived = unpack(KEYS)
local overflows = {updates = KEYS[10], events = KEYS[11]}
local commit = cmsgpack.unpack(ARGV[1])
local token = redis.call('HGET', state, 'token') or ''
if token == commit.token then return 1 end
if token ~= commit.follows then return 0 end

-- What the archive has yet to take moves aside, up to a limit. Its keys must never fail a commit.
local function set_aside(name, stream, excess)
  if not commit.archiving then return redis.call('DEL', overflows[name]) end
  local last = redis.call('XRANGE', stream, '-', '+', 'COUNT', excess)[excess][1]
  local after = '(' .. (redis.call('HGET', archived, name) or '0-0')
  for _, entry in ipairs(redis.call('XRANGE', stream, after, last)) do
    redis.call('XADD', overflows[name], 'MAXLEN', commit.archiving.entries, entry[1], unpack(entry[2]))
  end
end
local function trim(name, stream, keep)
  local excess = redis.call('XLEN', stream) - keep
  if excess <= 0 then return end
  pcall(set_aside, name, stream, excess)
  redis.call('XTRIM', stream, 'MAXLEN', keep)
end
local function unarchived_from()
  local count = tonumber(string.match(redis.call('HGET', archived, 'reports') or '0', '%d+'))
  return math.max(count, commit.keep_from - commit.archiving.reports)
end
local function note_provenance()
  local newest = redis.call('XREVRANGE', provenance, '+', '-', 'COUNT', 1)[1]
  if newest and newest[2][2] == commit.provenance then return end
  redis.call('XADD', provenance, 'MAXLEN', 1000, commit.update_id, 'json', commit.provenance)
end

-- Redis undoes nothing, so whatever could fail must do so before the first write, or be that write.
redis.call('HLEN', counts)
redis.call('XLEN', events)
redis.call('XLEN', journal)
if commit.update then
  redis.call('XADD', updates, commit.update_id, 'json', commit.update)
  trim('updates', updates, commit.keep_updates)
  if commit.provenance then pcall(note_provenance) end
  redis.call('SET', latest, commit.update)
  local clock = redis.call('TIME')
  redis.call('HSET', state, 'updated_ms', string.format('%d', clock[1] * 1000 + clock[2] / 1000))
  redis.pcall('PUBLISH', commit.live, commit.update)
end
for _, event in ipairs(commit.events) do redis.call('XADD', events, '*', 'json', event) end
trim('events', events, commit.keep_events)
for i = 1, #commit.counts, 2 do redis.call('HINCRBY', counts, commit.counts[i], commit.counts[i + 1]) end
redis.call('HSET', state, 'token', commit.token, unpack(ARGV, 2))
if commit.keep_from then
  local from = tonumber(commit.keep_from)
  if commit.archiving then
    local known, unarchived = pcall(unarchived_from)
    if known then from = math.min(from, unarchived) end
  end
  redis.call('XTRIM', journal, 'MINID', string.format('%d', from))
end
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
    provenance: Provenance | None = None  # of the update
    ran_cold: bool = False  # on request
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


class Store:
    def __init__(
        self, redis: Redis, feed: str, settings: ServiceConfig, archive: ArchiveConfig | None = None
    ) -> None:
        self._archive = archive if archive and archive.enabled else None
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
            [
                *(keys.state, keys.counts, keys.latest, keys.updates, keys.events, keys.journal, keys.cold),
                *(keys.provenance, keys.archived, keys.overflow(keys.updates), keys.overflow(keys.events)),
            ],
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
        if commit.provenance:
            orders["provenance"] = msgspec.json.encode(commit.provenance).decode()
        if archive := self._archive:
            limits = {"entries": archive.max_backlog_updates, "reports": archive.max_backlog_reports}
            orders["archiving"] = {name: str(limit) for name, limit in limits.items()}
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
