"""The service's task that feeds the archive. Nothing waits for it, and no error leaves it."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import NoReturn, TypeVar

from streamrm.reports.records import Feed
from streamrm.service.connections import REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.logs import Throttle
from streamrm.service.secrets import describe
from streamrm.service.storage.archive.backlog import Unarchived
from streamrm.service.storage.archive.database import ArchiveError, Database
from streamrm.service.storage.archive.expiry import expire
from streamrm.service.storage.archive.provenance import Document, Provenance, Settings, elements_document
from streamrm.service.storage.archive.writer import (
    ArchiveProgress,
    Overtaken,
    Written,
    load_progress,
    write_batch,
)
from streamrm.service.tasks import in_daemon_thread
from streamrm.sky.catalogue import Catalogue

log = logging.getLogger(__name__)

_T = TypeVar("_T")
WRITE_EVERY_S = 5.0  # a write costs much the same for one window as for five
_SLOW_S = 30.0
_LAST_WRITE_S = 4.0  # a task that takes five to stop is cancelled again
_EXPIRE_EVERY_S = 600.0
_LOST_KINDS = ("updates", "events", "reports")


class Archiver:
    """One for a process. Its feeds take turns at the database."""

    def __init__(self, context: ServiceContext, database: Database) -> None:
        self.context, self.database = context, database
        self.feeds: dict[str, FeedArchiver] = {}  # those that this process estimates now
        self._turn = asyncio.Lock()
        self._elements: tuple[Catalogue, Document] | None = None
        metrics = context.metrics
        failing = metrics.gauge("archive_failing", "1 while the archive cannot be written, or is far behind.")
        failing.set_function(lambda: self.trouble() is not None)
        lag = metrics.gauge("archive_lag_seconds", "Time since the archive last held all that was committed.")
        lag.set_function(self._lag_s)
        self.lost = metrics.counter("archive_lost", "What left Redis before it was archived.", "feed", "kind")
        context.caveats["archive"] = self.trouble

    def _lag_s(self) -> float:
        return max((time.monotonic() - each.caught_up_s for each in self.feeds.values()), default=0.0)

    def trouble(self) -> str | None:
        """In words for anyone, since `/readyz` needs no token. The log has the cause."""
        if any(each.failing for each in self.feeds.values()):
            return "cannot be written: see the log"
        return f"{self._lag_s():.0f} s behind" if self._lag_s() > _SLOW_S else None

    async def in_turn(self, work: Callable[[], _T]) -> _T:
        """Runs blocking work on the database, off the event loop, once no other feed's is running."""
        async with self._turn:
            return await in_daemon_thread(work)

    async def elements(self, catalogue: Catalogue) -> Document:
        """The catalogue as a document, which is encoded once for each reload."""
        if self._elements is None or self._elements[0] is not catalogue:
            self._elements = catalogue, await in_daemon_thread(partial(elements_document, catalogue))
        return self._elements[1]

    async def run(self) -> NoReturn:
        """Keeps the archive to its days."""
        keep_s = self.context.config.archive.keep_days * 86_400
        while True:
            with suppress(ArchiveError):  # the feeds' writes show it
                while await self.in_turn(partial(expire, self.database, math.floor(time.time() - keep_s))):
                    pass
            await asyncio.sleep(min(_EXPIRE_EVERY_S, max(keep_s / 10, 1.0)))


@contextmanager
def open_archiver(context: ServiceContext) -> Iterator[Archiver | None]:
    """None if the archive is turned off."""
    if not context.config.archive.enabled:
        yield None
        return
    with closing(Database(context.config)) as database:
        yield Archiver(context, database)


class FeedArchiver:
    """Copies one feed's streams, for as long as this process estimates it."""

    def __init__(self, archiver: Archiver, feed: Feed) -> None:
        self.caught_up_s, self.failing = time.monotonic(), False
        self._archiver, self._feed = archiver, feed
        config = archiver.context.config
        self._backlog = Unarchived(archiver.context.redis, feed.name, config.service.keep_reports)
        self._settings = Document.of(Settings.of(feed, config))
        self._in_force: list[Document] = []
        self._unwritten: set[Document] = set()
        self._progress: ArchiveProgress | None = None
        self._throttle = Throttle()
        for kind in _LOST_KINDS:
            archiver.lost.labels(feed.name, kind)

    async def provenance(self, catalogue: Catalogue) -> Provenance:
        """To be committed with a window that this catalogue served."""
        documents = [self._settings, await self._archiver.elements(catalogue)]
        if documents != self._in_force:
            self._in_force = documents
            self._unwritten.update(documents)
        return Provenance(*(each.digest for each in documents))

    async def run(self, catalogue: Catalogue) -> NoReturn:
        """Copies what is new, every few seconds."""
        # Before any window: a process that was killed may have committed some that these documents served.
        await self.provenance(catalogue)
        self.caught_up_s, self._archiver.feeds[self._feed.name] = time.monotonic(), self
        while True:
            await self.catch_up()
            await asyncio.sleep(WRITE_EVERY_S)

    async def finish(self) -> None:
        """After the last commit. What cannot be written soon waits in Redis for the next start."""
        self._archiver.feeds.pop(self._feed.name, None)
        try:
            async with asyncio.timeout(_LAST_WRITE_S):
                await self.catch_up()
        except TimeoutError:
            log.warning("the archive is behind: the next start goes on", extra={"feed": self._feed.name})

    async def catch_up(self) -> None:
        """Copies all that is waiting, or notes why it cannot."""
        fields = {"feed": self._feed.name}
        try:
            while await self._copy():
                pass
        except REDIS_ERRORS:
            self._progress = None
            return  # the feed's estimator logs it
        except Exception as error:
            self.failing, self._progress = True, None
            if self._throttle.allows("error"):
                unexpected = not isinstance(error, ArchiveError)
                log.error("cannot archive", extra=fields | {"error": describe(error)}, exc_info=unexpected)
            return
        if self.failing:
            log.info("the archive works again", extra=fields)
        self.caught_up_s, self.failing = time.monotonic(), False

    async def _copy(self) -> bool:
        """One batch. Returns whether more is waiting."""
        database, in_turn = self._archiver.database, self._archiver.in_turn
        loading = self._progress is None
        if self._progress is None:
            self._progress = await in_turn(partial(load_progress, database, self._feed.name))
            self._unwritten.update(self._in_force)  # it may be a new database
        progress, documents = self._progress, set(self._unwritten)
        batch = await self._backlog.read(progress.epoch, progress.marks)
        if documents or any(page.entries for page in batch.pages.values()):
            try:
                written = await in_turn(
                    partial(write_batch, database, self._feed, progress, batch, documents)
                )
            except Overtaken:
                self._progress = None
                return True
            self._progress = written.progress
            self._unwritten -= documents
            self._tell(written)
        if loading or self._progress is not progress:
            await self._backlog.release(self._progress.epoch, self._progress.marks)
        return batch.more

    def _tell(self, written: Written) -> None:
        fields = {"feed": self._feed.name}
        for kind, count in written.lost.items():
            self._archiver.lost.labels(self._feed.name, kind).inc(count)
            log.error("the archive has a gap", extra=fields | {"kind": kind, "lost": count})
        if written.repeated and self._throttle.allows("repeated"):
            log.warning("the archive already holds these windows' times, and keeps the first", extra=fields)
