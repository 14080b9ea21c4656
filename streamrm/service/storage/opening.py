"""Opens the archive and Redis for reading, inside the service or from outside it."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property

from redis import Redis

from streamrm.config.root import Config
from streamrm.errors import StreamrmError
from streamrm.service.connections import REDIS_ERRORS, connect_redis_sync
from streamrm.service.embedded.servers import locate_servers
from streamrm.service.secrets import describe
from streamrm.service.storage.archive.database import Database
from streamrm.service.storage.history import FeedHistory


class Stores:
    """Both connect on first use, and may be shared between threads."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.redis_problem: str | None = None  # why it is left out
        self._redis: Redis | None = None
        self._connecting = threading.Lock()

    @cached_property
    def database(self) -> Database | None:
        """None if the archive is turned off."""
        return Database(self.config) if self.config.archive.enabled else None

    @property
    def redis(self) -> Redis | None:
        """None if it has no URL, or could not be read."""
        with self._connecting:
            if self._redis is None and self.config.redis.url and not self.redis_problem:
                self._redis = connect_redis_sync(self.config)
        return None if self.redis_problem else self._redis

    def history(self, feed: str) -> FeedHistory:
        """For one question about the feed's past."""
        return FeedHistory(feed, self.database, self.redis)

    def close(self) -> None:
        """Closes whichever were opened."""
        if self._redis:
            self._redis.close()
        if database := vars(self).get("database"):
            database.close()


@contextmanager
def open_stores(config: Config) -> Iterator[Stores]:
    """For a program other than the service, which may be stopped. One of the two stores is enough."""
    with closing(Stores(locate_servers(config))) as stores:
        try:
            _check(stores)
            yield stores
        except REDIS_ERRORS as error:
            if isinstance(error, OSError):  # the caller's own: the client wraps those of its sockets
                raise
            raise StreamrmError(_unreadable(stores, error)) from None


def _unreadable(stores: Stores, error: Exception) -> str:
    return f"Redis at {stores.config.redis.address} cannot be read: {describe(error)}"


def _check(stores: Stores) -> None:
    try:
        if stores.redis:
            stores.redis.exists("streamrm:ping")
            return
    except REDIS_ERRORS as error:
        stores.redis_problem = _unreadable(stores, error)
    if not (stores.database and stores.database.exists()):
        raise StreamrmError(
            stores.redis_problem
            or "there is no archive, the configuration has no redis.url, and its embedded server is not "
            "running: start `streamrm run` with the same configuration first"
        )
    if stores.redis_problem:
        warnings.warn(f"{stores.redis_problem.rstrip('.')}: only the archive was read", stacklevel=1)
