"""One download for all who share a Redis: they often share an address too, which CelesTrak counts by."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from redis.exceptions import ResponseError

from streamrm.config.root import Config
from streamrm.service.connections import REDIS_ERRORS, connect_redis_sync
from streamrm.service.secrets import describe

log = logging.getLogger(__name__)

_TURN_S = 330.0  # longer than any download may take
_KEEP_S = 30 * 86_400
_POLL_S = 0.25


class SharingAway(Exception):
    """Redis does not answer, so nobody knows whether another process has just asked."""


class SharedRecord:
    """One URL's record in Redis. A Redis that answers and refuses leaves each process to itself."""

    def __init__(self, config: Config, name: str) -> None:
        self.key = f"streamrm:orbits:{name}"
        self._config = config
        self._redis: Any = None

    @contextmanager
    def turn(self) -> Iterator[bytes]:
        """Waits for any other process's download, and gives the record, or nothing."""
        try:
            self._redis = connect_redis_sync(self._config)
            lock = self._redis.lock(f"{self.key}:turn", timeout=_TURN_S, sleep=_POLL_S)
            stored = b""
            with suppress(ResponseError):
                lock.acquire()
            with suppress(ResponseError):
                stored = self._redis.get(self.key) or b""
        except REDIS_ERRORS as error:
            raise SharingAway(describe(error)) from None
        try:
            yield stored
        finally:
            with suppress(*REDIS_ERRORS):
                lock.release()
            self._redis.close()

    def write(self, data: bytes) -> None:
        """During a turn."""
        try:
            self._redis.set(self.key, data, ex=_KEEP_S)
        except REDIS_ERRORS as error:
            log.warning("cannot share a download through Redis", extra={"error": describe(error)})
