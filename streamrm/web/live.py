"""A feed's updates and events as they are committed, as server-sent events."""

import asyncio
import re
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

import msgspec
from redis.asyncio import Redis
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from streamrm.errors import InputError
from streamrm.reports.records import Feed
from streamrm.service.connections import BLOCK_MS, REDIS_ERRORS
from streamrm.service.storage.committed import newest_id, read_freshness, stream_ms
from streamrm.service.storage.keys import FeedKeys
from streamrm.web.query import context_of, feed_of

_STATUS_INTERVAL_S = 2.0
_BATCH = 50
_MESSAGE_ID = re.compile(r"([0-9]{1,18}-[0-9]{1,18})/([0-9]{1,18}-[0-9]{1,18})")


def _message(name: str, data: bytes, positions: dict[str, str]) -> bytes:
    """Its id holds the position in both streams, so that a client can resume with Last-Event-ID."""
    return f"id: {'/'.join(positions.values())}\nevent: {name}\ndata: ".encode() + data + b"\n\n"


async def _start(redis: Redis, keys: FeedKeys, last_event_id: str | None) -> dict[str, str]:
    """A new client begins with the newest update."""
    if not last_event_id:
        before_newest = f"{max(stream_ms(await newest_id(redis, keys.updates)) - 1, 0)}-0"
        return {keys.updates: before_newest, keys.events: await newest_id(redis, keys.events)}
    if match := _MESSAGE_ID.fullmatch(last_event_id):
        return {keys.updates: match[1], keys.events: match[2]}
    raise InputError("Last-Event-ID must be the id of a message from this stream")


async def _messages(
    redis: Redis, feed: Feed, positions: dict[str, str], closing: asyncio.Event
) -> AsyncIterator[bytes]:
    """Ends when Redis fails, so that the client learns of it, and connects again."""
    updates_key = FeedKeys(feed.name).updates
    status_due_s, stale = 0.0, True
    with suppress(*REDIS_ERRORS):
        while not closing.is_set():
            if stale or time.monotonic() >= status_due_s:
                freshness = await read_freshness(redis, feed)
                status_due_s, stale = time.monotonic() + _STATUS_INTERVAL_S, freshness.stale
                yield _message("status", msgspec.json.encode(freshness), positions)
            streams: Any = await redis.xread({**positions}, count=_BATCH, block=BLOCK_MS)  # type: ignore[dict-item]
            for key, entries in streams:
                name = "update" if key.decode() == updates_key else "event"
                for entry_id, fields in entries:
                    positions[key.decode()] = entry_id.decode()
                    yield _message(name, fields[b"json"], positions)


class _Stream(StreamingResponse):
    """Holds one of a limited number of places for as long as it is open."""

    media_type = "text/event-stream"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        places: asyncio.Semaphore = scope["app"].state.stream_places
        if places.locked():
            raise HTTPException(503, "too many live streams are open: close one, or run another web process")
        async with places:
            await super().__call__(scope, receive, send)


async def live(request: Request) -> Response:
    """The stream of a feed's updates, events and freshness."""
    redis, feed = context_of(request).redis, feed_of(request)
    positions = await _start(redis, FeedKeys(feed.name), request.headers.get("last-event-id"))
    messages = _messages(redis, feed, positions, request.app.state.closing)
    return _Stream(messages, headers={"X-Accel-Buffering": "no"})  # or nginx would hold the messages back
