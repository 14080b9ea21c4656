"""Keeps a running service's station and watch tables as their files have them."""

import asyncio
import logging
from functools import partial
from pathlib import Path
from typing import NoReturn

from msgspec.structs import replace

from streamrm.errors import InputError
from streamrm.reports.records import Feed
from streamrm.reports.tables import load_feeds
from streamrm.service.context import ServiceContext
from streamrm.service.tasks import in_daemon_thread

log = logging.getLogger(__name__)

_LOOK_S = 1.0

_Stamp = tuple[int, ...] | None


def _stamp(path: Path | None) -> _Stamp:
    try:
        status = path.stat() if path else None
    except OSError:
        return None
    return status and (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class Tables:
    """Puts a new `Feed` into `context.feeds`, where the other tasks notice it."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._read = self._seen = self._stamps()
        self._failing: set[str] = set()
        context.caveats["tables"] = self.trouble
        failing = context.metrics.gauge("tables_failing", "Feeds whose changed tables cannot be used.")
        failing.set_function(lambda: len(self._failing))

    def trouble(self) -> str | None:
        """A sentence for `/readyz`, while a changed table is refused."""
        return "a changed one cannot be used, so the last good one serves" if self._failing else None

    async def run(self) -> NoReturn:
        """Reloads a feed's tables once their files have changed and then stood still."""
        while True:
            await asyncio.sleep(_LOOK_S)
            seen, self._seen = self._seen, await in_daemon_thread(self._stamps)
            for name, stamps in self._seen.items():
                if self._read[name] != stamps == seen[name]:  # one that is still changing may be half written
                    self._read = self._read | {name: stamps}
                    await self._reload(name)

    def _stamps(self) -> dict[str, tuple[_Stamp, _Stamp]]:
        feeds = self._context.config.feeds
        return {name: (_stamp(feed.stations), _stamp(feed.watch)) for name, feed in feeds.items()}

    async def _reload(self, name: str) -> None:
        config, old = self._context.config, self._context.feeds[name]
        alone = replace(config, feeds={name: config.feeds[name]}, hooks=())
        try:
            new = (await in_daemon_thread(partial(load_feeds, alone)))[name]
        except InputError as error:
            self._failing.add(name)
            fields = {"feed": name, "error": str(error)}
            log.error("a changed table cannot be used: the last good one stays", extra=fields)
            return
        self._failing.discard(name)
        if new != old:
            self._context.feeds[name] = new
            gone = _names(old) - _names(new)
            about = {"feed": name, "stations": len(new.stations), "watch_points": len(new.watch)}
            about |= {"gone": len(gone), "such_as": min(gone)[1]} if gone else {}
            log.log(logging.WARNING if gone else logging.INFO, "reloaded the tables", extra=about)


def _names(feed: Feed) -> set[tuple[str, str]]:
    return {("station", name) for name in feed.stations} | {("watch", point.name) for point in feed.watch}
