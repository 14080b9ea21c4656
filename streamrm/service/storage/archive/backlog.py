"""What Redis has committed and the archive has yet to take.

A commit moves an update or event that it trims too soon to an overflow stream, and spares such reports.
"""

import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec
from redis.asyncio import Redis

from streamrm.service.storage.keys import FeedKeys

STREAMS = ("updates", "events", "provenance", "reports")
_PAGE_BYTES = 2 << 20  # of each stream

# A stream's entries come as one string, since the client would spend longer on a reply of many parts than
# the archive does on storing them. The epoch names this life of the keys: marks mean nothing in another.
_READ = f"""#!lua flags=allow-oom
redis.call('HSETNX', KEYS[1], 'epoch', ARGV[1])
local epoch = redis.call('HGET', KEYS[1], 'epoch')
local function read(stream, overflow, after)
  local facts, index, bodies, size = {{}}, {{}}, {{}}, 0
  if redis.call('EXISTS', stream) == 1 then
    local info = redis.call('XINFO', 'STREAM', stream)
    for i = 1, #info, 2 do facts[info[i]] = info[i + 1] end
  end
  for _, key in ipairs({{overflow, stream}}) do
    while size < {_PAGE_BYTES} do
      local entries = redis.call('XRANGE', key, '(' .. after, '+', 'COUNT', 50)
      if #entries == 0 then break end
      for _, entry in ipairs(entries) do
        local body, fields = '', entry[2]
        for i = 1, #fields, 2 do
          if fields[i] == 'json' or fields[i] == 'reports' then body = fields[i + 1] end
        end
        after, size = entry[1], size + #body
        index[#index + 1], bodies[#bodies + 1] = after .. ' ' .. #body, body
      end
    end
  end
  local added, held = facts['entries-added'] or 0, (facts['length'] or 0) + redis.call('XLEN', overflow)
  local more = size >= {_PAGE_BYTES} and 1 or 0
  return {{table.concat(index, ' '), table.concat(bodies), added, added - held, more}}
end
local pages = {{}}
for i = 1, #ARGV - 2 do
  pages[i] = read(KEYS[2 * i], KEYS[2 * i + 1], epoch == ARGV[2] and ARGV[i + 2] or '0-0')
end
return {{epoch, pages}}
"""
_RELEASE = """#!lua flags=allow-oom
local archived, state, journal = KEYS[1], KEYS[2], KEYS[3]
if redis.call('HGET', archived, 'epoch') ~= ARGV[1] then return end
redis.call('HSET', archived, 'updates', ARGV[2], 'events', ARGV[3], 'reports', ARGV[4])
for i = 2, 3 do
  redis.call('XTRIM', KEYS[i + 2], 'MINID', ARGV[i])
  redis.call('XDEL', KEYS[i + 2], ARGV[i])
end
local function count_at(id) return tonumber(string.match(id or '0', '%d+')) end
local keep_from = math.min(count_at(redis.call('HGET', state, 'position')) - ARGV[5], count_at(ARGV[4]))
if keep_from > 0 then redis.call('XTRIM', journal, 'MINID', string.format('%d', keep_from)) end
"""


class Mark(msgspec.Struct, frozen=True):
    """How far one stream has been archived."""

    entry_id: str = "0-0"
    count: int = 0  # of all the stream's entries up to that one
    time_ns: int | None = None  # that the last one reached, on the reports' clock


class Page(NamedTuple):
    """A stream's next entries."""

    entries: list[tuple[str, bytes]]  # each with its id
    added: int  # ever
    dropped: int  # of those, from the stream's start
    more: bool


class Pages(NamedTuple):
    """The next page of each of a feed's streams, read at one instant."""

    epoch: str
    pages: dict[str, Page]  # by stream

    @property
    def more(self) -> bool:
        """Whether any stream has entries beyond its page."""
        return any(page.more for page in self.pages.values())


def _page(index: bytes, bodies: bytes, added: int, dropped: int, more: int) -> Page:
    words, entries, start = index.decode().split(), [], 0
    for entry_id, size in zip(words[::2], map(int, words[1::2]), strict=True):
        entries.append((entry_id, bodies[start : start + size]))
        start += size
    return Page(entries, added, dropped, bool(more))


class Unarchived:
    """One feed's entries in Redis that follow the archive's marks."""

    def __init__(self, redis: Redis, feed: str, keep_reports: int) -> None:
        self._keys, self._keep_reports = FeedKeys(feed), keep_reports
        self._read, self._release = redis.register_script(_READ), redis.register_script(_RELEASE)

    async def read(self, epoch: str, marks: Mapping[str, Mark]) -> Pages:
        """What follows the marks; or if they are of another epoch, the streams from their start."""
        keys = self._keys
        streams = (keys.updates, keys.events, keys.provenance, keys.journal)
        reply: Any = await self._read(
            [keys.archived, *(key for stream in streams for key in (stream, keys.overflow(stream)))],
            [uuid.uuid4().hex, epoch, *(marks.get(name, Mark()).entry_id for name in STREAMS)],
        )
        return Pages(
            reply[0].decode(), {name: _page(*page) for name, page in zip(STREAMS, reply[1], strict=True)}
        )

    async def release(self, epoch: str, marks: Mapping[str, Mark]) -> None:
        """Lets Redis drop what the archive now holds."""
        keys = self._keys
        ids = (marks.get(name, Mark()).entry_id for name in ("updates", "events", "reports"))
        await self._release(
            [
                keys.archived,
                keys.state,
                keys.journal,
                keys.overflow(keys.updates),
                keys.overflow(keys.events),
            ],
            [epoch, *ids, self._keep_reports],
        )
