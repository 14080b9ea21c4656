"""Reads back what a feed has committed to Redis, for the service's own event loop."""

import time
from typing import Any

import msgspec
from redis.asyncio import Redis

from streamrm.radiomap.update import Update, decode_update
from streamrm.reports.records import Feed
from streamrm.service.storage.keys import FeedKeys, update_id


class Freshness(msgspec.Struct, frozen=True):
    """How recent a feed's newest update is."""

    stale: bool
    age_s: float | None  # since the last update was committed; None before the first
    lag_s: float | None  # from its window's end to its commit: long for a backlog or a recording


async def read_freshness(redis: Redis, feed: Feed) -> Freshness:
    """A feed is stale before its first update, and after `alerts.stale_s` without one."""
    keys = FeedKeys(feed.name)
    newest_ms = stream_ms(await newest_id(redis, keys.updates))
    updated_ms: Any = await redis.hget(keys.state, "updated_ms")
    if updated_ms is None:
        return Freshness(stale=True, age_s=None, lag_s=None)
    age_s = max(time.time() - int(updated_ms) / 1e3, 0.0)
    stale = age_s > feed.config.alerts.stale_after_s(feed.config.window_s)
    return Freshness(stale, round(age_s, 1), round((int(updated_ms) - newest_ms) / 1e3, 1))


def stream_ms(entry_id: str) -> int:
    """The Unix milliseconds in a stream entry's id."""
    return int(entry_id.partition("-")[0])


async def newest_id(redis: Redis, stream: str) -> str:
    """Of the stream's last entry, or 0-0."""
    entries: Any = await redis.xrevrange(stream, count=1)
    return str(entries[0][0].decode()) if entries else "0-0"


async def read_entries(
    redis: Redis, stream: str, count: int, after: str | None = None
) -> list[tuple[str, bytes]]:
    """Ids and JSON, oldest first: the newest entries, or else the first ones that follow the id `after`."""
    entries: Any
    if after is None:
        entries = reversed(await redis.xrevrange(stream, count=count) or [])
    else:
        entries = await redis.xrange(stream, f"({after}", count=count)
    return [(entry_id.decode(), fields[b"json"]) for entry_id, fields in entries]


async def read_update(redis: Redis, feed: str, time_ns: int | None = None) -> Update | None:
    """The update whose window holds the time, or else the newest."""
    keys = FeedKeys(feed)
    if time_ns is None:
        latest = await redis.get(keys.latest)
        return None if latest is None else decode_update(latest)
    # An id is cut to the millisecond, so the window before may share this time's.
    entries: Any = await redis.xrange(keys.updates, update_id(max(time_ns, 0)), count=2)
    updates = (decode_update(fields[b"json"]) for _, fields in entries)
    return next((update for update in updates if update.period.holds(time_ns)), None)
