"""A feed's results and memory in Redis, changed only by one atomic commit."""

import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace
from redis.asyncio import Redis

from streamrm.config.archive import ArchiveConfig
from streamrm.config.servers import ServiceConfig
from streamrm.errors import InputError
from streamrm.pipeline.state import State, decode_state, encode_state
from streamrm.radiomap.alerts import Event
from streamrm.radiomap.update import Update, decode_update, encode_update
from streamrm.reports.records import Feed
from streamrm.reports.windows import Windower
from streamrm.service.storage.archive.provenance import Provenance
from streamrm.service.storage.backup import Backup
from streamrm.service.storage.journal import JournalExtent, Position, flattened
from streamrm.service.storage.keys import FeedKeys, update_id
from streamrm.times import from_rfc3339
from streamrm.versions import refuse_later

STORE_VERSION = 1

# Allowed when Redis is out of memory, because working off the journal is what frees some.
_COMMIT = """#!lua flags=allow-oom
local state, counts, latest, updates, events, journal, cold, provenance, archived = unpack(KEYS)
local overflows = {updates = KEYS[10], events = KEYS[11]}
local commit = cmsgpack.unpack(ARGV[1])
local token = redis.call('HGET', state, 'token') or ''
if token == commit.token then return {0, redis.call('HGETALL', counts)} end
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
  -- Ids cannot follow clocks that have come back from a leap: they then count on from the last one.
  local newest = redis.call('XREVRANGE', updates, '+', '-', 'COUNT', 1)[1]
  local newest_ms = newest and string.match(newest[1], '%d+')
  local behind = newest and tonumber(newest_ms) >= tonumber(string.match(commit.update_id, '%d+'))
  redis.call('XADD', updates, behind and newest_ms .. '-*' or commit.update_id, 'json', commit.update)
  trim('updates', updates, commit.keep_updates)
  if commit.provenance then pcall(note_provenance) end
  redis.call('SET', latest, commit.update)
  local clock = redis.call('TIME')
  redis.call('HSET', state, 'updated_ms', string.format('%d', clock[1] * 1000 + clock[2] / 1000))
  redis.pcall('PUBLISH', commit.live, commit.update)
end
for _, event in ipairs(commit.events) do redis.call('XADD', events, '*', 'json', event) end
trim('events', events, commit.keep_events)
local fallen = 0
for outcome, least in pairs(commit.least_counts) do
  if (tonumber(redis.call('HGET', counts, outcome)) or 0) < tonumber(least) then
    fallen = 1
    redis.call('HSET', counts, outcome, least)
  end
end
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
return {fallen, redis.call('HGETALL', counts)}
"""
_LOAD = """#!lua flags=no-writes
local newest = redis.call('XREVRANGE', KEYS[2], '+', '-', 'COUNT', 1)[1]
local clock = redis.call('TIME')
return {redis.call('HGETALL', KEYS[1]), newest and newest[2][2] or false, clock[1] * 1000 + clock[2] / 1000}
"""
_JOURNAL_EXTENT = """#!lua flags=no-writes
local clock, noted = redis.call('TIME'), redis.call('HMGET', KEYS[1], 'revision', 'journalled')
local now_ms = clock[1] * 1000 + clock[2] / 1000
return {tonumber(noted[1]) or 0, tonumber(noted[2]) or 0, now_ms, redis.call('HGET', KEYS[2], 'epoch')}
"""


class Superseded(Exception):
    """The store has moved on without this process, which must load it again."""


class Progress(NamedTuple):
    """How far the journal has been worked off."""

    position: Position
    checkpoint: bytes  # the open windows at that position
    outcomes: Mapping[str, int]  # since the last progress
    at_ms: int = 0  # when the entry at that position was journalled


class Stored(NamedTuple):
    """All that a feed's estimation goes on from."""

    state: State
    windower: Windower
    position: Position
    latest: Update | None
    updated_s: float
    backup: Backup  # the same, as it is stored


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
    """One feed's. Each commit must follow the last that this has loaded or made."""

    def __init__(
        self,
        redis: Redis,
        feed: str,
        settings: ServiceConfig,
        archive: ArchiveConfig | None = None,
        *,
        deployment: str = "",
    ) -> None:
        self.backup: Backup | None = None  # as of the last commit
        self.counts_had_fallen = False  # at the last commit, which raised them again
        self._deployment = deployment
        self._archive = archive if archive and archive.enabled else None
        self._redis = redis
        self._keys = FeedKeys(feed)
        self._settings = settings
        self._script = redis.register_script(_COMMIT)
        self._token = ""  # of the commit that the next must follow

    async def load(self, feed: Feed) -> Stored:
        """Raises InputError, with what to do, for a store that is damaged or of a later release."""
        flat, latest, now_ms = await self._redis.eval(_LOAD, 2, self._keys.state, self._keys.updates)
        fields: dict[bytes, bytes] = dict(zip(flat[::2], flat[1::2], strict=True))
        try:
            numbers = b"version", b"updated_ms", b"revision", b"first_revision", b"journalled"
            version, updated_ms, revision, first_revision, journalled = (
                int(fields.get(n, 0)) for n in numbers
            )
            token, position = (
                fields.get(b"token", b"").decode(),
                Position.parse(fields.get(b"position", b"0-0")),
            )
        except (ValueError, TypeError):
            raise InputError(
                f"the store is damaged. To start the feed afresh: DEL {self._keys.state} {self._keys.journal}"
            ) from None
        refuse_later("the store", version, STORE_VERSION)
        self._token = token
        backup = Backup(
            revision=revision or int(bool(token)),  # release 0.1.0 kept none
            first_revision=first_revision or int(bool(token)),
            state=fields.get(b"state", b""),
            windows=fields.get(b"windows", b""),
            latest=latest or b"",
            position=position,
            journal=JournalExtent(max(position.reports, journalled), now_ms),
        )
        return opened(backup, feed)._replace(updated_s=updated_ms / 1000)

    async def commit(self, commit: Commit, *, after: Backup | None = None) -> None:
        """All or nothing, and safe to repeat. Raises Superseded unless it follows the last commit.

        `after` stands in for that commit, in a store that no longer has it.
        """
        keys, before = self._keys, after or self.backup or Backup()
        orders, backup = self._orders(commit), _advanced(before, commit)
        orders["least_counts"] = {outcome: str(count) for outcome, count in before.counts.items()}
        answer: Any = await self._script(
            [
                *(keys.state, keys.counts, keys.latest, keys.updates, keys.events, keys.journal, keys.cold),
                *(keys.provenance, keys.archived, keys.overflow(keys.updates), keys.overflow(keys.events)),
            ],
            [msgspec.msgpack.encode(orders), *flattened(self._fields(commit, backup))],
        )
        if not answer:
            raise Superseded
        self._token, self.counts_had_fallen = commit.token, bool(answer[0])
        journal = backup.journal if after or not self.backup else max(backup.journal, self.backup.journal)
        latest = orders.get("update", "").encode() or backup.latest
        self.backup = replace(backup, counts=_counts(answer[1]), journal=journal, latest=latest)

    async def note_journal(self) -> None:
        """Keeps in the backup how far the journal has come, to know what a loss takes."""
        keys = self._keys
        revision, reports, at_ms, epoch = await self._redis.eval(
            _JOURNAL_EXTENT, 2, keys.state, keys.archived
        )
        if self.backup and self.backup.revision and revision == self.backup.revision:
            known = self.backup.journal
            seen = JournalExtent(reports, at_ms) if reports > known.reports else known
            self.backup = replace(self.backup, journal=seen._replace(archive_epoch=(epoch or b"").decode()))

    async def position(self) -> Position:
        """The journal's last entry that has been processed and committed."""
        stored: Any = await self._redis.hget(self._keys.state, "position")
        return Position.parse(stored or b"0-0")

    async def counts(self) -> dict[str, int]:
        """The feed's reports so far, by outcome."""
        return _counts(flattened(await self._redis.hgetall(self._keys.counts)))

    async def check_current(self) -> None:
        """Raises Superseded if the last commit in Redis is not the last that this knows."""
        if (await self._redis.hget(self._keys.state, "token") or b"") != self._token.encode():
            raise Superseded

    async def cold_requested(self) -> bool:
        """Whether `streamrm rerun` has asked for a cold start that has not yet run."""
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

    def _fields(self, commit: Commit, backup: Backup) -> dict[str, Any]:
        fields: dict[str, Any] = {"version": STORE_VERSION, "deployment": self._deployment}
        fields |= {"revision": backup.revision, "first_revision": backup.first_revision}
        if commit.state is not None:
            fields["state"] = backup.state
        if commit.progress:
            fields |= {"position": str(backup.position), "windows": backup.windows}
        return fields


def _counts(flat: Sequence[bytes]) -> dict[str, int]:
    return {name.decode(): int(n) for name, n in zip(flat[::2], flat[1::2], strict=True) if n.isdigit()}


def _advanced(backup: Backup, commit: Commit) -> Backup:
    revision = max(backup.revision + 1, time.time_ns() // 1_000_000)
    backup = replace(backup, revision=revision, first_revision=backup.first_revision or revision)
    if commit.state is not None:
        backup = replace(backup, state=encode_state(commit.state))
    if progress := commit.progress:
        reached = backup.journal._replace(reports=progress.position.reports, at_ms=progress.at_ms)
        journal = max(backup.journal, reached) if progress.at_ms else backup.journal
        backup = replace(backup, position=progress.position, windows=progress.checkpoint, journal=journal)
    return backup


def opened(backup: Backup, feed: Feed) -> Stored:
    """Raises InputError that says what to do, if a part cannot be read."""
    keys = FeedKeys(feed.name)
    try:
        state = decode_state(backup.state) if backup.state else State()
        windower = Windower(feed, backup.windows)
    except InputError as error:
        raise InputError(f"{error}. To start the feed afresh: HDEL {keys.state} state windows") from None
    try:
        latest = decode_update(backup.latest) if backup.latest else None
    except InputError as error:
        raise InputError(f"{error}. Remove the last entry of {keys.updates} with XDEL") from None
    return Stored(state, windower, backup.position, latest, backup.revision / 1000, backup)
