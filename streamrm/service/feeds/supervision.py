"""Watches one feed's estimation from beside it: whether a report would become an update, and if not, why."""

import asyncio
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NoReturn

from streamrm.radiomap.alerts import AlertState, Event, mark_stale, resumption
from streamrm.radiomap.alerts.blindness import blind_event, restored_event
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.service.connections import REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.feeds.notices import Notices
from streamrm.service.storage.committed import newest_id, stream_ms
from streamrm.service.storage.journal import Journal, Position
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.redis_watch import FULL
from streamrm.service.storage.store import Store
from streamrm.service.workers.pool import Workers
from streamrm.times import to_rfc3339

log = logging.getLogger(__name__)

_WATCH_S = 0.5
_PATIENCE_S = 5.0  # with a trouble that often passes by itself
_LONGEST_STEP_S = 30.0  # or three windows
_LONGEST_STEP_WINDOWS = 3  # if those are longer
_CAUSE, _STALE = "service", "stale"
_OF_SILENCE = ("streamrm.feed.stale", "streamrm.feed.resumed")


class Supervisor:
    """Its words are for anyone, since `/readyz` needs no token. The log has the errors themselves."""

    def __init__(self, context: ServiceContext, feed: Feed, store: Store, workers: Workers) -> None:
        self.position: Position | None = None  # all up to here is in a commit or an open window
        self.loaded = self._has_notices = False
        self._alerts = AlertState()
        self._context, self._feed, self._store, self._workers = context, feed, store, workers
        self._journal, self._notices = Journal(context.redis, feed.name), Notices(context.redis, feed.name)
        self._stopped: str | None = None
        self._refused_since_s: float | None = None
        self._full_since_s: float | None = None
        self._step_since_s: float | None = None
        self._slow_step: str | None = None
        self._backlog_is_full = False
        self._updated_s = time.monotonic()
        self._newest: Update | None = None  # since the silence that this told of

    def reset(self) -> None:
        """On taking the feed, which another replica may have had meanwhile."""
        self.position, self._stopped, self._newest = None, None, None
        self.loaded = self._has_notices = False
        self._updated_s = time.monotonic()

    async def load_notices(self) -> None:
        """Learns, once, which troubles the hooks have been told of."""
        if not self._has_notices:
            await self._notices.load()
            self._has_notices = True

    def note_alerts(self, alerts: AlertState) -> None:
        """As they were loaded or committed."""
        self.loaded, self._alerts = True, alerts

    def note_stop(self, why: str) -> None:
        """The feed has stopped on an error, until it next makes progress."""
        self._stopped = why

    def note_refusal(self) -> None:
        """A command of the feed has failed. Unless Redis fails for all, one of its keys is amiss."""
        if self._redis_trouble():
            self._refused_since_s = None
        elif self._refused_since_s is None:
            self._refused_since_s = time.monotonic()
        elif time.monotonic() - self._refused_since_s > _PATIENCE_S:
            self._stopped = "Redis refuses its commands, as it does for a damaged key: see the log"

    def note_progress(self, update: Update | None = None) -> None:
        """A commit has succeeded, or there was nothing to commit."""
        self._stopped = self._refused_since_s = None
        if update:
            self._updated_s, self._newest = time.monotonic(), update

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """Around a step, so that one that hangs is noticed."""
        self._step_since_s = time.monotonic()
        try:
            yield
        finally:
            self._step_since_s = self._slow_step = None

    def trouble(self) -> str | None:
        """Why a report would not become an update, or None if it would."""
        if self._backlog_is_full and not self._halt():
            return "its backlog has reached service.max_backlog_reports, so new reports are dropped"
        return self._halt()

    def blindness(self) -> str | None:
        """The feed's own trouble, or a full Redis: the one fault of Redis that can be told through it."""
        is_full = self._full_since_s is not None and time.monotonic() - self._full_since_s > _PATIENCE_S
        return self.trouble() or (f"Redis {FULL}, so reports wait in the broker" if is_full else None)

    def untold(self, events: Sequence[Event]) -> Sequence[Event]:
        """Without those of a silence that this has told of, and whose end it will tell."""
        return [each for each in events if not (_STALE in self._notices.open and each.type in _OF_SILENCE)]

    async def run(self) -> NoReturn:
        """On its own, so that it goes on while a step is stuck."""
        while True:
            await asyncio.sleep(_WATCH_S)
            self._time_troubles()
            with suppress(*REDIS_ERRORS, ValueError):  # the estimator names a damaged position
                await self._measure_backlog()
            with suppress(*REDIS_ERRORS):
                await self._tell_blindness()
                await self._tell_silence()
            causes = {*self._alerts.blindness, *([_CAUSE] if self.blindness() else [])}
            self._context.metrics.show_blindness(self._feed.name, causes)

    def _halt(self) -> str | None:
        return self._stopped or self._slow_step

    def _redis_trouble(self) -> str | None:
        return self._context.caveats.get("redis", lambda: None)()

    def _time_troubles(self) -> None:
        now_s = time.monotonic()
        self._full_since_s = (self._full_since_s or now_s) if self._redis_trouble() == FULL else None
        if self._step_since_s is None or self._slow_step:
            return
        longest_s = max(_LONGEST_STEP_S, _LONGEST_STEP_WINDOWS * self._feed.config.window_s)
        if now_s - self._step_since_s > longest_s:
            self._slow_step = f"a step has taken over {longest_s:g} s"
        elif now_s - self._step_since_s > _PATIENCE_S:
            self._slow_step = self._workers.trouble

    async def _measure_backlog(self) -> None:
        backlog = await self._journal.backlog(self.position or await self._store.position())
        self._backlog_is_full = backlog.reports >= self._context.config.service.max_backlog_reports
        self._context.metrics.backlog.labels(self._feed.name).set(backlog.reports)
        self._context.metrics.lag.labels(self._feed.name).set(backlog.waited_s)

    async def _tell_blindness(self) -> None:
        now_ms, name, why = time.time_ns() // 1_000_000, self._feed.name, self.blindness()
        now, since_ms = to_rfc3339(now_ms * 1_000_000), self._notices.open.get(_CAUSE)
        if why and since_ms is None:
            await self._begin(_CAUSE, now_ms, blind_event(name, _CAUSE, now, why))
        elif not why and since_ms is not None and self.loaded and not self._redis_trouble():
            await self._end(_CAUSE, restored_event(name, _CAUSE, now, max(now_ms - since_ms, 0) / 1e3))

    async def _tell_silence(self) -> None:
        """A feed that has stopped has no windows, and cannot say so itself."""
        config, since_ms = self._feed.config, self._notices.open.get(_STALE)
        if since_ms is not None:
            if self._newest:
                gap_s = max(self._newest.period.start_ns / 1e9 - since_ms / 1e3, 0) if since_ms else None
                await self._end(_STALE, resumption(self._feed.name, self._newest.window_end, gap_s))
            return
        is_stale = time.monotonic() - self._updated_s >= config.alerts.stale_after_s(config.window_s)
        if is_stale and not self._alerts.stale and (why := self._halt()):
            last_ms = stream_ms(await newest_id(self._context.redis, FeedKeys(self._feed.name).updates))
            state, self._newest = AlertState(last_end_ns=last_ms * 1_000_000 or None), None
            await self._begin(_STALE, last_ms, *mark_stale(state, self._feed, time.time_ns(), why)[1])

    async def _begin(self, name: str, since_ms: int, event: Event) -> None:
        if await self._notices.begin(name, since_ms, event):
            count_event(self._context, event)

    async def _end(self, name: str, event: Event) -> None:
        await self._notices.end(name, event)
        count_event(self._context, event)


def count_event(context: ServiceContext, event: Event) -> None:
    """In the log and the metrics, once it is in Redis."""
    level = logging.WARNING if event.type == "streamrm.health.blind" else logging.INFO
    context.metrics.events.labels(event.data.feed).inc()
    log.log(level, "%s", event.data.summary, extra={"feed": event.data.feed, "event": event.type})
