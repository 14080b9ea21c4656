"""What Redis remembers of one hook on one feed: how far it has read, what is firing, and what failed."""

from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec.structs import replace
from redis.asyncio import Redis

from streamrm.errors import InputError
from streamrm.service.storage.keys import FeedKeys
from streamrm.versions import refuse_later

VERSION = 1
# A new hook gets the events committed while the service was starting, but not the stream's whole past.
_LOOK_BACK_MS = 300_000

# Counts and entry come from one moment, so that what trimming took is known exactly.
_LOOK = """
local now_ms = redis.call('TIME')[1] * 1000
if redis.call('EXISTS', KEYS[1]) == 0 then return {now_ms, 0, 0, {}} end
local info, facts = redis.call('XINFO', 'STREAM', KEYS[1]), {}
for i = 1, #info, 2 do facts[info[i]] = info[i + 1] end
local entries = redis.call('XRANGE', KEYS[1], '(' .. ARGV[1], '+', 'COUNT', ARGV[2])
if ARGV[2] ~= '1' then return {now_ms, facts['entries-added'], #entries, {}} end
return {now_ms, facts['entries-added'], facts['length'], entries}
"""
_OWN_KEYS = ("firing", "held", "outbox", "sent")  # each is followed by the hook's identity
_ALL = 2**31 - 1


class HookPosition(msgspec.Struct, frozen=True, kw_only=True):
    """How far a hook has got in a feed's stream of events, as it is stored."""

    version: int = VERSION
    hook: str
    entry_id: Annotated[
        str, msgspec.Meta(pattern=r"^[0-9]{1,18}-[0-9]{1,18}\Z")
    ]  # of the last one dealt with
    count: Annotated[int, msgspec.Meta(ge=0, le=2**53)]  # of all the stream's entries up to that one


class Waiting(NamedTuple):
    """The next event for a hook."""

    order: tuple[int, ...]  # its entry's id: when it was committed, in milliseconds, and a sequence number
    body: bytes
    age_s: float
    backlog: int  # itself included


def dead_letters_key(feed: str) -> str:
    """The stream of the events that the feed's hooks gave up on."""
    return FeedKeys(feed).named("dead_letters")


class Ledger:
    """Reads and writes one hook's keys of one feed. Call `open` first."""

    def __init__(self, redis: Redis, feed: str, hook: str, identity: str) -> None:
        self._redis: Any = redis  # its annotations do not tell the asynchronous client from the other
        self._feed, self._keys = feed, FeedKeys(feed)
        self._positions_key, self._identity = self._keys.named("hooks"), identity
        self.own_keys = [self._keys.named(f"{name}:{identity}") for name in _OWN_KEYS]
        self._firing_key, self.held_key, self.outbox_key, self.sent_key = self.own_keys
        self._position = HookPosition(hook=hook, entry_id="0-0", count=0)

    async def open(self, identities: set[str]) -> None:
        """Takes up the hook's position, or that of its namesake which is no longer among `identities`."""
        positions = await self._positions()
        hook = self._position.hook
        former = next((key for key in positions if key not in identities and positions[key].hook == hook), "")
        if self._identity in positions:
            await self._save(replace(positions[self._identity], hook=hook))
        elif former:
            await self._take_over(former, positions[former])
        else:
            now_ms, *_ = await self._look(1)
            self._position = replace(self._position, entry_id=f"{now_ms - _LOOK_BACK_MS}-0")
            await self._recount()

    async def _positions(self) -> dict[str, HookPosition]:
        """Another hook's damaged one is that hook's trouble."""
        if await self._redis.type(self._positions_key) not in (b"hash", b"none"):
            raise InputError(f"the hooks' positions are damaged: DEL {self._positions_key}")
        positions = {}
        for key, stored in (await self._redis.hgetall(self._positions_key)).items():
            identity = key.decode(errors="replace")
            try:
                positions[identity] = self._decode(stored)
            except InputError:
                if identity == self._identity:
                    raise
        return positions

    def _decode(self, stored: bytes) -> HookPosition:
        try:
            position = msgspec.json.decode(stored, type=HookPosition)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise InputError(
                f"its position is damaged ({error}). To go on from five minutes ago: "
                f"HDEL {self._positions_key} {self._identity}"
            ) from None
        refuse_later(f"its position in {self._positions_key}", position.version, VERSION)
        return position

    async def _take_over(self, former: str, position: HookPosition) -> None:
        for name in _OWN_KEYS:
            old, new = (self._keys.named(f"{name}:{identity}") for identity in (former, self._identity))
            if await self._redis.exists(old):
                await self._redis.rename(old, new)
        await self._save(position)
        await self._redis.hdel(self._positions_key, former)

    async def _look(self, count: int) -> Any:
        return await self._redis.eval(_LOOK, 1, self._keys.events, self._position.entry_id, count)

    async def _recount(self) -> None:
        _, added, ahead, _ = await self._look(_ALL)
        await self._save(replace(self._position, count=added - ahead))

    async def _save(self, position: HookPosition) -> None:
        await self._redis.hset(self._positions_key, self._identity, msgspec.json.encode(position))
        self._position = position

    async def peek(self) -> tuple[Waiting | None, int]:
        """The next event, and how many were trimmed from the stream before the hook got to them."""
        now_ms, added, length, entries = await self._look(1)
        if added - self._position.count < len(entries):  # the stream was deleted or rolled back
            await self._recount()
        lost = max(added - length - self._position.count, 0)
        if lost:
            await self._save(replace(self._position, count=added - length))
        if not entries:
            return None, lost
        entry_id, fields = entries[0]
        order = tuple(map(int, entry_id.split(b"-")))
        body = dict(zip(fields[::2], fields[1::2], strict=True)).get(b"json", b"")
        return Waiting(order, body, (now_ms - order[0]) / 1e3, added - self._position.count), lost

    def has_passed(self, entry_id: str) -> bool:
        """Whether the hook has dealt with all events up to that entry."""
        ours, theirs = (tuple(map(int, each.split("-"))) for each in (self._position.entry_id, entry_id))
        return ours >= theirs

    async def pass_over(self, waiting: Waiting) -> None:
        """Moves the position past an event that has been dealt with."""
        entry_id = "-".join(map(str, waiting.order))
        await self._save(replace(self._position, entry_id=entry_id, count=self._position.count + 1))

    async def bury(self, body: bytes, error: str, keep: int) -> None:
        """Makes the event a dead letter. About the last `keep` are kept."""
        letter = {"version": VERSION, "hook": self._position.hook, "identity": self._identity}
        await self._redis.xadd(
            dead_letters_key(self._feed), letter | {"error": error, "json": body}, maxlen=keep
        )

    async def set_firing(self, alert: str, body: bytes | None) -> None:
        """Notes a firing alert's last event, or with None that it has ended."""
        if body is None:
            await self._redis.hdel(self._firing_key, alert)
        else:
            await self._redis.hset(self._firing_key, alert, body)

    async def firing(self) -> list[bytes]:
        """The last event of each firing alert."""
        return list(await self._redis.hvals(self._firing_key))
