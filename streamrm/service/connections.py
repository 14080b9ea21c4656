"""Clients for the broker and for Redis, with their TLS settings and passwords."""

import asyncio
import socket
import ssl
from collections.abc import Iterator
from typing import Any, cast
from weakref import WeakKeyDictionary

import aiomqtt
import redis
import redis.asyncio
import redis.asyncio.retry
import redis.retry
from redis.backoff import NoBackoff
from redis.exceptions import ReadOnlyError, RedisClusterException, RedisError

from streamrm.config.root import Config
from streamrm.config.servers import RedisConfig, ServerConfig
from streamrm.errors import InputError
from streamrm.service.secrets import read_login

REDIS_ERRORS = (RedisError, RedisClusterException, OSError)
TIMEOUT_S = 10.0
BLOCK_MS = 1000  # for a blocking read, which the socket's timeout would otherwise cut
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
_MOST_CONNECTIONS = 10_000  # to Redis: every feed, hook and browser may hold one in a blocking read
_PAUSES_S = (0.05, 0.1, 0.2, 0.5, 1.0)  # a restart costs little time, and an outage few attempts
REDIS_PAUSE_S = 0.5  # before work that Redis broke off starts over


class _Cancellable:
    """redis-py sends through `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation."""

    async def execute_command(self, *arguments: Any, **options: Any) -> Any:
        task = asyncio.current_task()
        assert task
        cancellations = task.cancelling()
        try:
            return await super().execute_command(*arguments, **options)  # type: ignore[misc]
        finally:
            if task.cancelling() > cancellations:
                raise asyncio.CancelledError


class _Redis(_Cancellable, redis.asyncio.Redis):  # type: ignore[misc]
    """After a failover its connections lead to the old primary, so it makes them anew.

    Each is closed by the command that holds it: redis-py does not expect another task to.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.generation = 0
        self._generations: WeakKeyDictionary[Any, int] = WeakKeyDictionary()

    async def parse_response(self, connection: Any, *arguments: Any, **options: Any) -> Any:
        self._generations.setdefault(connection, self.generation)
        try:
            return await super().parse_response(connection, *arguments, **options)
        except ReadOnlyError:
            self.generation += 1
            raise
        finally:
            if self._generations[connection] != self.generation:
                del self._generations[connection]
                await connection.disconnect(nowait=True)


class _RedisCluster(_Cancellable, redis.asyncio.RedisCluster): ...  # type: ignore[misc]


def connect_redis(config: Config) -> redis.asyncio.Redis:
    """A client that connects on first use, gives bytes and never retries: a retry could write twice.

    A cluster's client is typed as a plain one. Keep each command to the keys of one feed.
    """
    options = _redis_options(config.redis)
    options["retry"] = redis.asyncio.retry.Retry(NoBackoff(), 0)
    if config.redis.cluster:
        return cast(redis.asyncio.Redis, _RedisCluster(require_full_coverage=False, **options))
    return _Redis(db=config.redis.database, **options)


def renew_connections(client: redis.asyncio.Redis) -> None:
    """Each ends after its next command. A cluster's client follows its nodes by itself."""
    if isinstance(client, _Redis):
        client.generation += 1


def connect_redis_sync(config: Config) -> redis.Redis:
    """As `connect_redis`, for code without an event loop."""
    options = _redis_options(config.redis)
    options["retry"] = redis.retry.Retry(NoBackoff(), 0)
    if config.redis.cluster:
        return cast(redis.Redis, redis.RedisCluster(require_full_coverage=False, **options))
    return redis.Redis(db=config.redis.database, **options)


def _redis_options(server: RedisConfig) -> dict[str, Any]:
    username, password = read_login(server)
    options = {
        "host": server.address.host,
        "port": server.address.port,
        "username": username,
        "password": password,
        "protocol": 2,
        "socket_timeout": TIMEOUT_S,
        "socket_connect_timeout": TIMEOUT_S,
        "max_connections": _MOST_CONNECTIONS,
    }
    if tls_context(server) is None:
        return options
    files = {"ssl_ca_certs": server.ca_file, "ssl_certfile": server.cert_file, "ssl_keyfile": server.key_file}
    return options | {"ssl": True} | {option: str(path) for option, path in files.items() if path}


def mqtt_client(config: Config, **options: Any) -> aiomqtt.Client:
    """A client for publishing, to be entered with `async with`. `options` go to aiomqtt."""
    username, password = read_login(config.mqtt)
    options.setdefault("timeout", TIMEOUT_S)
    if path := config.mqtt.websocket_path:
        options |= {"transport": "websockets", "websocket_path": path}
    return aiomqtt.Client(
        config.mqtt.address.host,
        config.mqtt.address.port,
        username=username,
        password=password,
        tls_context=tls_context(config.mqtt),
        socket_options=[NO_DELAY],
        **options,
    )


def tls_context(server: ServerConfig) -> ssl.SSLContext | None:
    """None for a plain connection. The server's certificate and name are always checked."""
    if not server.address.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=server.ca_file)
    except OSError as error:
        raise InputError(
            f"{server.scheme}.ca_file: {server.ca_file} must be a PEM certificate: {error.strerror}"
        ) from None
    try:
        if server.cert_file:
            # Without a password OpenSSL would prompt for one on the terminal.
            context.load_cert_chain(server.cert_file, server.key_file, password="")
    except OSError as error:
        raise InputError(
            f"{server.scheme}.cert_file and key_file must be a PEM certificate ({server.cert_file}) and its "
            f"unencrypted key ({server.key_file or server.cert_file}): {error.strerror}"
        ) from None
    return context


def pauses_s() -> Iterator[float]:
    """How long to wait before each further attempt on a server."""
    yield from _PAUSES_S
    while True:
        yield _PAUSES_S[-1]
