"""Watches Redis: whether it would take a report now, and whether its settings keep the service's promises."""

import asyncio
import logging
import time
import uuid
from typing import Any, NoReturn

from redis.exceptions import (
    AuthenticationError,
    MovedError,
    NoPermissionError,
    OutOfMemoryError,
    ReadOnlyError,
    ResponseError,
)

from streamrm.errors import InputError, StreamrmError
from streamrm.service.connections import REDIS_ERRORS, connect_redis, renew_connections
from streamrm.service.context import ServiceContext
from streamrm.service.logs import Throttle
from streamrm.service.secrets import describe
from streamrm.service.storage.keys import FeedKeys

log = logging.getLogger(__name__)

_SAFE_SETTINGS = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
_FRESH_EVERY_S = 5.0
_SLOW_S = 5.0  # a probe that has taken so long counts as failed, though it goes on waiting
# A script without flags, as the journal's is, so that Redis refuses both or neither.
_PROBE = """#!lua
return redis.call('SET', KEYS[1], ARGV[1], 'PX', 30000, 'GET')
"""
FULL = "is full (maxmemory)"
_SILENT = "does not answer"
_REFUSALS = {
    "MISCONF": "cannot write to its disk",
    "NOREPLICAS": "has too few replicas to take writes",
    "max number of clients": "takes no more connections (maxclients)",
}
_PROBE_S, _PROBE_AGAIN_S = 1.0, 0.2  # after an answer, and after none


class _OtherServer(ResponseError):
    """The address has moved to another server, while the old one still takes writes."""


class RedisWatch:
    """A process that only serves the web needs no more of Redis than an answer."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._redis = context.redis
        self._config = context.config.redis
        self._connected = context.metrics.connected.labels("redis")
        self._throttle = Throttle()
        self._outages = 0
        self._inspected = False
        self._trouble: str | None = _SILENT
        self._probing_since_s: float | None = None
        self._fresh_due_s = 0.0
        # A cluster has each feed on a node of its own.
        feeds = context.config.feeds if self._config.cluster else [""]
        self._keys = [FeedKeys(feed).named(f"probe:{context.replica.instance}") for feed in feeds]
        context.caveats["redis"] = self.trouble

    @property
    def answers(self) -> bool:
        """As the service needs it to."""
        return self.trouble() is None

    def trouble(self) -> str | None:
        """In words for anyone, since `/readyz` needs no token. The log has Redis's own."""
        slow = self._probing_since_s is not None and time.monotonic() - self._probing_since_s > _SLOW_S
        return _SILENT if slow else self._trouble

    async def run(self) -> NoReturn:
        """Raises only if Redis refuses the very first login, or is of a kind that cannot serve."""
        while True:
            self._probing_since_s, answered = time.monotonic(), False
            try:
                await self._redis.exists("streamrm:ping")  # unlike PING, it needs only one node of a cluster
                answered = True
                if not self._inspected:
                    await self._inspect()
                    self._inspected = True
                if self._context.roles != {"web"}:
                    await self._write()
                self._note_answer()
            except REDIS_ERRORS as error:
                self._note_failure(error, answered)
            self._probing_since_s = None
            self._connected.set(answered)
            await asyncio.sleep(_PROBE_S if answered else _PROBE_AGAIN_S)

    async def _write(self) -> None:
        """Now and then through a new connection first, whose write the pooled ones must then see."""
        nonce = uuid.uuid4().hex.encode()
        if fresh := self._trouble is not None or time.monotonic() >= self._fresh_due_s:
            async with connect_redis(self._context.config) as client:
                for key in self._keys:
                    await client.eval(_PROBE, 1, key, nonce)
            self._fresh_due_s = time.monotonic() + _FRESH_EVERY_S
        for key in self._keys:
            if await self._redis.eval(_PROBE, 1, key, b"") != nonce and fresh:
                renew_connections(self._redis)
                raise _OtherServer("new connections lead to another server than the old ones")

    def _note_answer(self) -> None:
        if self._trouble:
            log.info("connected to Redis", extra={"redis": str(self._config.address)})
        self._trouble = None

    def _note_failure(self, error: Exception, answered: bool) -> None:
        address, reason = str(self._config.address), describe(error)
        if not self._inspected and (remedy := _remedy(error)):
            raise StreamrmError(f"cannot use Redis at {address}: {reason.rstrip('.')}: {remedy}") from None
        self._outages += self._trouble is None
        self._trouble = _in_words(error, answered)
        if not self._throttle.allows(self._outages, answered):
            return
        if answered:
            log.error("Redis cannot take reports", extra={"redis": address, "error": reason})
        else:
            log.warning("no connection to Redis", extra={"redis": address, "error": reason})

    async def _inspect(self) -> None:
        try:
            about: Any = await self._redis.info("server")
            if int(str(about.get("redis_version", "7")).split(".")[0]) < 7:
                raise InputError(f"redis.url leads to Redis {about['redis_version']}: 7.0 or later is needed")
            if about.get("redis_mode", about.get("server_mode")) == "cluster" and not self._config.cluster:
                raise InputError("redis.url leads to a node of a cluster: set redis.cluster = true")
            for name, safe in _SAFE_SETTINGS.items():
                value = (await self._redis.config_get(name)).get(name, safe)
                if value != safe:
                    fields = {"setting": name, "value": value, "safe": safe}
                    log.warning("a setting of Redis can lose acknowledged reports", extra=fields)
        except ResponseError:
            log.info("Redis does not show its settings: compare them with docs/operations.md")


def _in_words(error: Exception, answered: bool) -> str:
    if isinstance(error, OutOfMemoryError):
        return FULL
    if isinstance(error, ReadOnlyError):
        return "is a read-only replica"
    if isinstance(error, _OtherServer):
        return "has moved to another server: reconnecting"
    if isinstance(error, AuthenticationError | NoPermissionError):
        return "refuses the login, or its ACL a command"
    other = "answers, but takes no write or no new connection: see the log" if answered else _SILENT
    return next((words for sign, words in _REFUSALS.items() if sign in str(error)), other)


def _remedy(error: BaseException) -> str | None:
    """What to do about an error that waiting will not cure."""
    text = str(error)
    if isinstance(error, AuthenticationError | NoPermissionError):
        return "check redis.username, its password and its ACL"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return "check redis.ca_file"
    if "Cluster mode is not enabled" in text:
        return "remove redis.cluster"
    if isinstance(error, MovedError):
        return "set redis.cluster = true"
    if "DB index" in text or "SELECT is not allowed" in text:
        return "check the number that ends redis.url"
    return _remedy(error.__cause__) if error.__cause__ else None
