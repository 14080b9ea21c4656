"""Loads a feed's store, and mends it if Redis has lost what this replica committed."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import NoReturn

from msgspec.structs import replace

from streamrm.errors import InputError
from streamrm.pipeline.state import State, decode_state
from streamrm.radiomap.alerts import AlertState, Event, end_alerts
from streamrm.radiomap.alerts.blindness import loss_event
from streamrm.reports.records import Feed
from streamrm.service.connections import REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.storage.backup import Backup, BackupFile
from streamrm.service.storage.journal import Journal
from streamrm.service.storage.store import Commit, Progress, Store, Stored, opened
from streamrm.times import to_rfc3339

log = logging.getLogger(__name__)

_WATCH_S = 0.5
_SAVE_EVERY_S = 60.0
_SAVE_ALERTS_S = 2.0  # the least time between the saves that events bring forward
_LAST_SAVE_S = 0.9  # with the archive's last write, under the five seconds that a task has to stop
_LOSSES = {
    "emptied": "Redis was emptied, or evicted the feed's state",
    "rolled_back": "Redis went back to an older copy",
    "counts": "its counts were deleted or evicted",
}


class Recovery:
    """Keeps a copy of one feed's last commit outside Redis, and compares the two at each load."""

    def __init__(self, context: ServiceContext, feed: str, store: Store, journal: Journal) -> None:
        self._feed, self._store, self._journal = feed, store, journal
        self._metrics = context.metrics
        self._file = BackupFile(context.config, feed)
        self._saved: Backup | None = None
        self._saved_s = -_SAVE_EVERY_S
        self._save_due_s = 0.0

    async def load(self, feed: Feed) -> Stored:
        """The feed's store, restored from the copy if Redis has gone back."""
        remembered = self._store.backup
        ours = remembered or self._file.read()
        stored = await self._store.load(feed)
        found = stored.backup
        if ours and found.revision < ours.revision:
            return await self._restore(feed, stored, ours, restarted=remembered is None)
        if ours and found.first_revision > ours.revision > 0:
            return await self._give_way(feed, stored, ours)
        self._store.backup = replace(found, counts=remembered.counts) if remembered else found
        if ours and not found.state:  # it was started afresh by hand, and the hooks still know its alerts
            stored = stored._replace(state=State(alerts=_alerts_of(ours)))
            if stored.state != State():
                await self._store.commit(Commit(state=stored.state))
        return stored

    async def _restore(self, feed: Feed, stored: Stored, ours: Backup, *, restarted: bool) -> Stored:
        """Goes on from the last commit, so that no update or event is repeated and every alert can end."""
        kind = "rolled_back" if stored.backup.revision else "emptied"
        if restarted and kind == "emptied":  # perhaps meant, to play a recording again
            mended = stored._replace(state=State(alerts=_alerts_of(ours)))
            ours = replace(stored.backup, first_revision=ours.first_revision)
            progress = Progress(mended.position, b"", {})
        else:
            mended, lost = opened(ours, feed), 0
            if (start := await self._journal.rejoin(ours.journal)) is not None:
                lost = max(ours.journal.reports - ours.position.reports, 0)
                mended, ours = mended._replace(position=start), replace(ours, journal=stored.backup.journal)
            progress = Progress(mended.position, ours.windows, {"lost": lost} if lost else {})
        lost = progress.outcomes.get("lost", 0)
        event = self._event(kind, lost)
        await self._store.commit(Commit(state=mended.state, progress=progress, events=[event]), after=ours)
        self._metrics.reports.labels(self._feed, "lost").inc(lost)
        self._count(kind)
        return mended

    async def _give_way(self, feed: Feed, stored: Stored, ours: Backup) -> Stored:
        """Another replica has begun the feed anew, knowing nothing of the alerts that were open."""
        alerts = _alerts_of(ours)
        _, ended = end_alerts(alerts, feed, alerts.last_end_ns or 0)
        await self._store.commit(Commit(events=[self._event("emptied"), *ended]), after=stored.backup)
        self._count("emptied")
        return stored

    async def tell_of_counts(self) -> None:
        """After a commit that found them lower than it had left them, and raised them again."""
        await self._store.commit(Commit(events=[self._event("counts")]))
        self._count("counts")

    def _event(self, kind: str, lost: int = 0) -> Event:
        what = _LOSSES[kind] + (f", with at least {lost:,} reports waiting" if lost else "")
        return loss_event(self._feed, kind, to_rfc3339(time.time_ns()), what)

    def _count(self, kind: str) -> None:
        self._metrics.losses.labels(self._feed, kind).inc()
        self._metrics.events.labels(self._feed).inc()
        self._save_due_s = 0.0
        log.error("Redis has lost data", extra={"feed": self._feed, "kind": kind, "detail": _LOSSES[kind]})

    def note_events(self) -> None:
        """A backup that lacked them would have a restart repeat them."""
        self._save_due_s = min(self._save_due_s, self._saved_s + _SAVE_ALERTS_S)

    async def keep_backup(self) -> NoReturn:
        """Saves the copy every minute, and sooner after an event."""
        while True:
            await asyncio.sleep(_WATCH_S)
            with suppress(*REDIS_ERRORS):
                await self._store.note_journal()
            if time.monotonic() >= self._save_due_s:
                await self._save()

    async def finish(self) -> None:
        """Saves the copy once more, if that is quick."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LAST_SAVE_S):
                await self._save()

    async def _save(self) -> None:
        backup = self._store.backup
        if backup and backup.revision and backup != self._saved:
            self._saved, self._saved_s = backup, time.monotonic()
            self._save_due_s = self._saved_s + _SAVE_EVERY_S
            await self._file.write(backup)


def _alerts_of(backup: Backup) -> AlertState:
    with suppress(InputError):
        return decode_state(backup.state).alerts
    return AlertState()
