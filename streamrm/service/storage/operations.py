"""What an operator asks of a service's stores from outside the service."""

from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from typing import BinaryIO

import msgspec
from redis.asyncio import Redis

from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.radiomap.period import Period
from streamrm.reports.messages import report_fields
from streamrm.reports.records import Report
from streamrm.service.connections import REDIS_ERRORS, connect_redis
from streamrm.service.embedded.servers import locate_servers
from streamrm.service.secrets import describe
from streamrm.service.storage.history import Shortfall
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.opening import open_stores


def choose_feeds(config: Config, names: Sequence[str] | None) -> list[str]:
    """The named feeds, or all."""
    for name in names or ():
        if name not in config.feeds:
            raise InputError(
                f"--feed {name!r} is not in the configuration, which has {', '.join(config.feeds)}"
            )
    return list(dict.fromkeys(names or config.feeds))


@asynccontextmanager
async def service_redis(config: Config) -> AsyncIterator[Redis]:
    """The configured Redis, or the running service's embedded one."""
    config = locate_servers(config, config.redis)
    redis = connect_redis(config)
    try:
        yield redis
    except REDIS_ERRORS as error:
        raise StreamrmError(f"cannot use Redis at {config.redis.address}: {describe(error)}") from None
    finally:
        await redis.aclose()


def export_reports(
    config: Config, feeds: Sequence[str], period: Period, out: BinaryIO
) -> tuple[int, dict[str, Shortfall]]:
    """Writes JSON Lines, each feed's in the order journalled. Returns how many, and what each feed lacks."""
    total, shortfalls = 0, {}
    with open_stores(config) as stores:
        for history in map(stores.history, feeds):
            for reports in history.reports(period):
                _write(out, encode_report_lines(reports))
                total += len(reports)
            shortfalls[history.name] = history.shortfall(period, "reports")
    return total, shortfalls


def encode_report_lines(reports: Iterable[Report]) -> bytes:
    """JSON Lines, as `replay` reads them."""
    rows = [{"feed": each.feed, "station": each.station} | report_fields(each) for each in reports]
    return msgspec.json.Encoder().encode_lines(rows)


def _write(out: BinaryIO, data: bytes) -> None:
    try:
        out.write(data)
    except OSError as error:
        raise StreamrmError(f"cannot write the export: {error.strerror}") from None


async def request_cold(config: Config, feeds: Sequence[str]) -> None:
    """Asks the service to estimate each feed's next window from nothing."""
    async with service_redis(config) as redis:
        for feed in feeds:
            await redis.set(FeedKeys(feed).cold, 1)
