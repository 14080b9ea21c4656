"""A feed's journal: the Redis stream that holds every report from before it is acknowledged.

An entry's id is the number of reports journalled so far, so a backlog is a subtraction, and an entry that
someone else has removed shows as a gap. The feed's state has that number too, in case the whole journal goes.
"""

import secrets
import struct
from collections.abc import AsyncIterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import Redis

from streamrm.errors import InputError
from streamrm.reports.records import Report, StoredReport
from streamrm.service.connections import BLOCK_MS
from streamrm.service.storage.keys import FeedKeys
from streamrm.versions import refuse_later

JOURNAL_VERSION = 2
_PAGE_ENTRIES = 100
_PACKET_IDS = 65_535  # no broker can have more messages unacknowledged
_NONCE_BYTES, _RECEIPT_BYTES = 8, 8

_decode_rows = msgspec.msgpack.Decoder(list[StoredReport]).decode

_PRELUDE = f"""
local journal = KEYS[1]
local clock = redis.call('TIME')
local now_ms = clock[1] * 1000 + math.floor(clock[2] / 1000)
local newest = redis.call('XREVRANGE', journal, '+', '-', 'COUNT', 1)[1]
local function count_at(id) return tonumber(string.match(id or '0', '%d+')) or 0 end
local function journalled()
  local noted = redis.call('HMGET', KEYS[2], 'position', 'journalled')
  return math.max(count_at(newest and newest[1]), count_at(noted[1]), count_at(noted[2]))
end
local function add(id, ...)
  redis.call('XADD', journal, id, 'version', {JOURNAL_VERSION}, 'at_ms', string.format('%d', now_ms), ...)
end
"""
# The first line makes Redis refuse the whole script when it is out of memory.
_APPEND = f"""#!lua{_PRELUDE}
local state, counts, written = KEYS[2], KEYS[3], KEYS[4]
local receipts, reports, count, max_backlog = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
if redis.call('LPOS', written, receipts) then return 0 end
local processed = count_at(redis.call('HGET', state, 'position'))
local total = journalled()
if not newest and redis.call('EXISTS', journal) == 1 then
  total = math.max(total, count_at(redis.call('XINFO', 'STREAM', journal)[8]))  -- emptied: its last id
end
local refused = total - processed >= max_backlog and count or 0
if refused > 0 then
  redis.call('HINCRBY', counts, 'overflow', refused)
elseif count > 0 then
  add(string.format('%d-0', total + count), 'reports', reports)
  redis.call('HSET', state, 'journalled', string.format('%d', total + count))
end
for i = 5, #ARGV, 2 do redis.call('HINCRBY', counts, ARGV[i], ARGV[i + 1]) end
redis.call('LPUSH', written, receipts)
redis.call('LTRIM', written, 0, 255)
redis.call('EXPIRE', written, 30 * 86400)
return refused
"""
_MARK_SILENCE = f"""#!lua{_PRELUDE}
local quiet_ms = tonumber(ARGV[1])
if not newest or newest[2][5] ~= 'reports' then return quiet_ms end
local left_ms = newest[2][4] + quiet_ms - now_ms
if left_ms > 0 then return math.min(left_ms, quiet_ms) end
add(string.format('%d-1', count_at(newest[1])), 'silence', 1)
return quiet_ms
"""
_BACKLOG = f"""#!lua flags=no-writes{_PRELUDE}
local oldest = redis.call('XRANGE', journal, '(' .. ARGV[1], '+', 'COUNT', 1)[1]
if not oldest then return {{0, 0}} end
return {{count_at(newest[1]) - count_at(ARGV[1]), math.max(0, now_ms - oldest[2][4])}}
"""
_VANISHED = f"""#!lua flags=no-writes{_PRELUDE}
redis.call('HLEN', KEYS[3])  -- fails as the next append would
if redis.call('XRANGE', journal, '(' .. ARGV[1], '+', 'COUNT', 1)[1] then return 0 end
return math.max(0, journalled() - count_at(ARGV[1]))
"""
# What came after Redis went back is numbered from too low. It is told from the rest by its time.
_REJOIN = f"""#!lua flags=allow-oom{_PRELUDE}
local state, archived, draft = KEYS[2], KEYS[3], KEYS[4]
local known, known_ms, epoch = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3]
local total = journalled()
local start, entry = total, newest
while entry and tonumber(entry[2][4]) > known_ms do
  if entry[2][5] == 'reports' then start = count_at(entry[1]) - #cmsgpack.unpack(entry[2][6]) end
  entry = redis.call('XREVRANGE', journal, '(' .. entry[1], '-', 'COUNT', 1)[1]
end
if not entry and redis.call('HGET', archived, 'epoch') ~= epoch then return start end
local shift = known - start
if shift <= 0 then return -1 end
redis.call('DEL', draft)
repeat
  local page = redis.call('XRANGE', journal, '-', '+', 'COUNT', {_PAGE_ENTRIES})
  for _, each in ipairs(page) do
    local id, count = each[1], count_at(each[1])
    if count > start then id = string.format('%d', count + shift) .. string.match(id, '-%d+') end
    redis.call('XADD', draft, id, unpack(each[2]))
  end
  redis.call('XTRIM', journal, 'MAXLEN', redis.call('XLEN', journal) - #page)
until #page == 0
if newest then redis.call('RENAME', draft, journal) end
redis.call('HSET', state, 'journalled', string.format('%d', total + shift))
return -1
"""
_SHED = """#!lua flags=allow-oom
local position = redis.call('HGET', KEYS[2], 'position') or 0
return redis.call('XTRIM', KEYS[1], 'MINID', position) + redis.call('DEL', KEYS[3], KEYS[4])
"""


class Position(NamedTuple):
    """An entry's id."""

    reports: int = 0  # journalled up to and including the entry
    mark: int = 0  # 1 for a silence

    def __str__(self) -> str:
        return f"{self.reports}-{self.mark}"

    @classmethod
    def parse(cls, entry_id: bytes) -> "Position":
        """From an id such as b"325-0"."""
        return cls(*map(int, entry_id.split(b"-")))


class Entry(NamedTuple):
    """The reports that were journalled together."""

    position: Position
    at_ms: int  # on Redis's clock
    reports: list[Report]  # none: the feed fell silent here


class Backlog(NamedTuple):
    """The reports that wait to be processed, and how long the oldest has."""

    reports: int
    waited_s: float


class JournalExtent(NamedTuple):
    """How far the journal had come at some time."""

    reports: int = 0
    at_ms: int = 0  # on Redis's clock
    archive_epoch: str = ""


class Batch(NamedTuple):
    """What some messages held for one feed."""

    reports: list[Report]
    rejected: dict[str, int]  # by outcome
    receipts: list[int]  # 64 bits a message, to know it again if the broker sends it twice
    nonce: bytes  # to know the batch again if it is written twice

    @classmethod
    def empty(cls) -> "Batch":
        """With a nonce of its own."""
        return cls([], {}, [], secrets.token_bytes(_NONCE_BYTES))


def flattened(pairs: Mapping[Any, Any]) -> list[Any]:
    """Key, value, key, value: as Redis takes a hash."""
    return list(chain.from_iterable(pairs.items()))


class Journal:
    """Intake appends to it, and the feed's estimator reads it."""

    def __init__(self, redis: Redis, feed: str) -> None:
        self._redis = redis
        self._feed = feed
        self._keys = FeedKeys(feed)
        self._append = redis.register_script(_APPEND)
        self._mark_silence = redis.register_script(_MARK_SILENCE)
        self._vanished = redis.register_script(_VANISHED)
        self._backlog = redis.register_script(_BACKLOG)

    async def append(self, batch: Batch, client_id: str, max_backlog_reports: int) -> int:
        """Safe to repeat. Returns how many reports found the backlog full, and were only counted."""
        keys = self._keys
        rows = [StoredReport.of(report) for report in batch.reports]
        receipts = batch.nonce + struct.pack(f"<{len(batch.receipts)}Q", *batch.receipts)
        refused = await self._append(
            [keys.journal, keys.state, keys.counts, keys.receipts(client_id)],
            [
                receipts,
                msgspec.msgpack.encode(rows),
                len(rows),
                max_backlog_reports,
                *flattened(batch.rejected),
            ],
        )
        return int(refused)

    async def receipts(self, client_id: str) -> set[int]:
        """Those of the last messages written, whose acknowledgements may not have reached the broker."""
        batches: Any = await self._redis.lrange(self._keys.receipts(client_id), 0, -1)
        packed = b"".join(batch[_NONCE_BYTES:] for batch in reversed(batches))
        newest = packed[-_RECEIPT_BYTES * _PACKET_IDS :]
        return set(struct.unpack(f"<{len(newest) // _RECEIPT_BYTES}Q", newest))

    async def mark_silence(self, quiet_s: float) -> float:
        """Records a silence, once, if no report has come for so long. Returns the seconds until one could."""
        return int(await self._mark_silence([self._keys.journal], [round(quiet_s * 1000)])) / 1000

    async def shed_processed(self) -> int:
        """Drops what is kept only for export or for the archive. Returns 0 if there was nothing."""
        keys = self._keys
        overflows = keys.overflow(keys.updates), keys.overflow(keys.events)
        return int(await self._redis.eval(_SHED, 4, keys.journal, keys.state, *overflows))

    async def backlog(self, after: Position) -> Backlog:
        """What waits beyond that position."""
        reports, waited_ms = await self._backlog([self._keys.journal], [str(after)])
        return Backlog(reports, waited_ms / 1000)

    async def vanished(self, after: Position) -> int:
        """How many reports were journalled after that, if none of them is left."""
        keys = self._keys
        return int(await self._vanished([keys.journal, keys.state, keys.counts], [str(after)]))

    async def rejoin(self, known: JournalExtent) -> Position | None:
        """After Redis has gone back: numbers the new entries on from the known ones, past a gap.

        If nothing is left of the old numbers, in the journal or in the archive's marks, the new ones stay,
        and it returns the position before them.
        """
        keys = self._keys.journal, self._keys.state, self._keys.archived, self._keys.named("journal:draft")
        start = int(await self._redis.eval(_REJOIN, len(keys), *keys, *known))
        return Position(start) if start >= 0 else None

    async def end(self) -> Position | None:
        """The newest entry's position, or None if the journal is empty."""
        newest: Any = await self._redis.xrevrange(self._keys.journal, count=1)
        return Position.parse(newest[0][0]) if newest else None

    async def read(self, after: Position) -> Sequence[Any]:
        """The next entries, to `decode` one at a time. Waits a moment if there are none."""
        streams: Any = await self._redis.xread({self._keys.journal: str(after)}, _PAGE_ENTRIES, BLOCK_MS)
        return streams[0][1] if streams else ()

    async def entries(self, *, newest_first: bool = False) -> AsyncIterator[Entry]:
        """Every entry that the journal holds now."""
        edges = [str(await self.end() or Position()), "-"]
        if not newest_first:
            edges.reverse()
        read: Any = self._redis.xrevrange if newest_first else self._redis.xrange
        while page := await read(self._keys.journal, *edges, count=_PAGE_ENTRIES):
            for stored in page:
                yield self.decode(stored)
            edges[0] = f"({page[-1][0].decode()}"

    def decode(self, stored: tuple[bytes, dict[bytes, bytes]]) -> Entry:
        """One of the entries that `read` gave."""
        return decode_entry(self._feed, stored)


def decode_entry(feed: str, stored: tuple[bytes, dict[bytes, bytes]]) -> Entry:
    """Raises InputError for an entry that is damaged or of a later release."""
    entry_id, fields = stored
    try:
        refuse_later("the journal", int(fields[b"version"]), JOURNAL_VERSION)
        rows = [] if b"silence" in fields else _decode_rows(fields[b"reports"])
        return Entry(Position.parse(entry_id), int(fields[b"at_ms"]), [row.in_feed(feed) for row in rows])
    except InputError:
        raise
    except (KeyError, ValueError):
        raise InputError(
            f"a journal entry is damaged: remove it with XDEL {FeedKeys(feed).journal} {entry_id.decode()}"
        ) from None


async def recent_reports(redis: Redis, feed: str, count: int) -> list[Report]:
    """The last reports journalled, oldest first, whatever became of them."""
    newest_first: list[Report] = []
    async for entry in Journal(redis, feed).entries(newest_first=True):
        newest_first += reversed(entry.reports)
        if len(newest_first) >= count:
            break
    return newest_first[:count][::-1]
